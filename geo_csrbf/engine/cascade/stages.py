"""The stages of the cascade: which levels each solves, and on what cells."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.covariance.averaging import variance_left
from geo_csrbf.core.covariance.levels import NOISE_FLOOR
from geo_csrbf.core.kriging.trend import Trend
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import Sites
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.model.scales import EXACT_POINTS, above_noise

_CELLS_PER_RADIUS = (8, 10, 14)
"""A radius spans this many cells on the first coarse level, on the second, and on all the rest.
Finer cells fill gaps better, at a cost that grows as the sixth power of these numbers."""
_CELLS_PER_RADIUS_IF_SMOOTH = (10, 16, 20)
"""A kernel that is smoother than C² has these instead. Its fit is so precise that the curvature
within the usual cells would add a tenth to the error."""
MANY_POINTS = 250_000
"""Beyond this many points the coarse levels take seconds, so larger cells are worth their loss."""
_CELLS_PER_RADIUS_FOR_MANY = (6, 8, 12)
"""With `MANY_POINTS`, these may take the place of `_CELLS_PER_RADIUS`."""
_CELLS_PER_RADIUS_WITHOUT_GAPS = 4.5
"""With `MANY_POINTS`, a level without gaps may have as few cells as this to a radius, because
finer levels have points everywhere with which to correct what the cells miss."""
_GAP_SQUARES_PER_RADIUS = 2.5
"""A level has no gaps if every square of side radius / 2.5 holds a point."""
_MAX_CORRECTABLE_STEP = 150
"""The largest cells miss about one part in this many of a level's variance, and the part grows as
the cube of their side. So the next finer level can correct them if it is fewer times lighter."""
_FAINT_SIGNAL = 5
"""A level whose `above_noise` ratio is below this holds too little for its cells to matter."""
_STRONG_SIGNAL = 30
"""A level whose ratio is above this takes up nearly all that the next coarser one missed."""
_MAX_SHARED_CELLS = 300
"""The coarsest levels share the first solve as long as it has no more cells than this."""
_CELLS_ACROSS = 1.4
"""It has at least this many cells across the points, wherever they are narrowest. The thinnest
strip that has a slope across it then has some 3,000 cells."""
_ONE_LEVEL_OVERLAP = 1.75
"""A margin of this many radii keeps the tiles of a single level within 2% of one global solve."""
_CASCADE_OVERLAP = 1.0
"""A cascade needs a margin of only this many radii, since each level holds a small part of the
variance."""
_OVERLAP_WITHOUT_GAPS = 0.7
"""A margin of this many radii is enough where there is no gap for a tile to see across."""
_NODES_PER_CELL = 1.5
"""With this many nodes to a cell's side, a lattice misses far less of a level than the cells do."""
_FAINT_SUBGRID = 0.02
"""Subgrid levels with less than this share of the noise's variance are not solved for. They would
move the surface by no more than that share of a residual, and cost a twentieth of a large job."""
_MIN_RESOLVED_CELLS = 1.5
"""A level whose radius is fewer cells than this hardly links their means, and counts as noise."""


class Portion(NamedTuple):
    """The larger fit of which some points are one part."""

    total: int
    """The number of points in the whole fit."""
    is_used: Callable[[Array], Array]
    """Says for each place whether this part has weight there. Gaps elsewhere do not matter."""
    in_space: Callable[[Array], Array]
    """Gives the true positions (n, 3) of places. A chart of the sphere magnifies its rim up to
    three times, and a likelihood that believed those distances would find too little variance."""


@dataclass(frozen=True)
class Stage:
    """One pass of band solves. It keeps one level, or several if they share a solve."""

    covariance: Covariance
    """All the levels, with their weights in multiples of that of the finest."""
    first: int
    stop: int
    """The stage keeps the levels from ``first`` up to, but not including, ``stop``."""
    cell: float
    """The side of the cells whose means are solved. It is 0 if the points themselves are."""
    overlap: float
    """The width of a tile's margin, in radii."""
    without_gaps: bool = False
    """Whether the points leave no gap that this level would have to fill."""

    @property
    def kept(self) -> Covariance:
        return self.covariance.part(self.first, self.stop)

    @property
    def radius(self) -> float:
        """The radius of the coarsest level that the stage keeps."""
        return self.covariance.radii[self.stop - 1]

    @property
    def lattice_step(self) -> float:
        """The spacing of the lattice that may stand for a coarse level, in fits and in draws."""
        return self.cell / _NODES_PER_CELL

    @property
    def margin(self) -> float:
        return self.overlap * self.radius

    @property
    def least_side(self) -> float:
        """The shortest side of a tile. Narrower ones have narrower bands, but are mostly margin."""
        if self.without_gaps:
            radii = 2
        elif self.cell:
            radii = 3
        else:
            radii = 4
        return max(radii * self.radius, 2.25 * self.margin)

    @property
    def blend(self) -> float:
        """Half the width of the strip in which neighbouring tiles are blended."""
        return self.radius * float(np.clip(self.overlap / 3, 0.05, 0.5))

    @property
    def banded(self) -> Covariance:
        """The levels in the band matrix. Those too narrow for the cells count as noise instead."""
        return self.covariance.part(self._n_unresolved, self.stop)

    def cell_noise(self, cells: Sites, smoothing: float) -> Array:
        """Return the part of the variance of each cell's mean that is not in the band matrix."""
        radii, weights = self.covariance.radii, self.covariance.weights
        variance = smoothing / cells.weight + NOISE_FLOOR * sum(weights[: self.stop])
        for level in range(self._n_unresolved):
            variance = variance + weights[level] * variance_left(cells, radii[level])
        return variance

    @property
    def _n_unresolved(self) -> int:
        """The number of levels, from the finest, that are too narrow for the cells."""
        if not self.cell:
            return self.first
        too_narrow = int(np.searchsorted(self.covariance.radii, _MIN_RESOLVED_CELLS * self.cell))
        return min(too_narrow, self.first)


def stages_of(
    covariance: Covariance,
    n_subgrid: int,
    blocks: PointBlocks,
    overlap: float | None,
    noise: float,
    portion: Portion | None = None,
) -> list[Stage]:
    """List the stages from coarse to fine.

    ``overlap`` is the user's, or None for the default. ``noise`` is `Process.typical_noise`.
    """
    n_levels = len(covariance.radii)
    if n_levels == 1:
        return [Stage(covariance, 0, 1, cell=0.0, overlap=overlap or _ONE_LEVEL_OVERLAP)]
    if blocks.count <= EXACT_POINTS:
        return [Stage(covariance, 0, n_levels, cell=0.0, overlap=overlap or _CASCADE_OVERLAP)]

    # The subgrid levels are solved with the finest of the others, and have no part in the layout.
    resolved = covariance.part(n_subgrid)
    radii, n_levels = np.array(resolved.radii), len(resolved.radii)
    without_gaps = np.zeros(n_levels, bool)
    usual = _CELLS_PER_RADIUS_IF_SMOOTH if covariance.is_smooth else _CELLS_PER_RADIUS
    cells_per_radius = _for_each_level(usual, n_levels)
    if (portion.total if portion else blocks.count) > MANY_POINTS:
        without_gaps[1:] = _all_squares_occupied(
            blocks, radii[1:] / _GAP_SQUARES_PER_RADIUS, portion
        )
        cells_per_radius = _fewer_cells(resolved, noise, cells_per_radius, without_gaps)
    cells = (radii / cells_per_radius).tolist()
    overlap = overlap or (_OVERLAP_WITHOUT_GAPS if without_gaps[1] else _CASCADE_OVERLAP)

    # The first stage starts at the finest level that has few cells, and keeps all coarser ones.
    xmin, ymin, xmax, ymax = blocks.bounds
    n_cells = [((xmax - xmin) / cell + 1) * ((ymax - ymin) / cell + 1) for cell in cells]
    with_few_cells = (j for j in range(1, n_levels) if n_cells[j] <= _MAX_SHARED_CELLS)
    first_shared = next(with_few_cells, n_levels - 1)
    stages: list[Stage] = []
    for level in range(first_shared, 0, -1):
        stop = n_levels if level == first_shared else level + 1
        kept = n_subgrid + level, n_subgrid + stop
        cell = cells[level] if stages else _parting_the_width(cells[level], blocks)
        stages.append(Stage(covariance, *kept, cell, overlap, bool(without_gaps[level])))
    n_faint = np.count_nonzero(np.cumsum(covariance.weights[:n_subgrid]) < _FAINT_SUBGRID * noise)
    return [*stages, Stage(covariance, int(n_faint), n_subgrid + 1, cell=0.0, overlap=overlap)]


def _parting_the_width(cell: float, blocks: PointBlocks) -> float:
    """The first stage fits the trend, and cells that span a thin strip hide the slope across it."""
    trend = Trend.about(np.zeros(2), np.cov(blocks.sample.T, bias=True), 1)
    # A cell that holds every point corrects no slope at all, and leaves those of least squares.
    if trend.dimensions < 2 or cell > blocks.extent:
        return cell
    across = trend.axes[0] / np.linalg.norm(trend.axes[0])
    width = np.ptp(blocks.sample @ across)
    if width < _CELLS_ACROSS * cell:
        # The sample may have missed sparse points around a dense line.
        width = max(width, np.ptp(blocks.outline() @ across))
    return float(min(cell, width / _CELLS_ACROSS))


def _for_each_level(of_coarse_levels: tuple[int, ...], n_levels: int) -> Array:
    """Repeat the last entry for all coarser levels. The finest level's own entry is never used."""
    return np.take(of_coarse_levels, np.arange(n_levels) - 1, mode="clip")


def _fewer_cells(covariance: Covariance, noise: float, usual: Array, without_gaps: Array) -> Array:
    """Return the cells to each level's radius for `MANY_POINTS`, given the ``usual`` numbers.

    A level gets fewer if it is faint, or if the next finer level can correct what they miss.
    """
    with_gaps = _for_each_level(_CELLS_PER_RADIUS_FOR_MANY, len(usual))
    fewest = np.where(without_gaps, _CELLS_PER_RADIUS_WITHOUT_GAPS, with_gaps)
    signal_to_noise = above_noise(covariance, noise, covariance.radii[0])
    weight_steps = np.append(1.0, np.divide(covariance.weights[1:], covariance.weights[:-1]))
    finer_is_strong = np.append(False, signal_to_noise[:-1] > _STRONG_SIGNAL)
    is_corrected = finer_is_strong & (weight_steps < _MAX_CORRECTABLE_STEP)
    cells_per_radius = np.where(is_corrected | (signal_to_noise < _FAINT_SIGNAL), fewest, usual)
    # The finest level chooses its own λ. It corrects as soon as it stands above the noise, and by
    # more than its weight says, so the first coarse level's cells need only shrink by degrees.
    if signal_to_noise[0] > 1:
        refinement = np.cbrt(weight_steps[1] / _MAX_CORRECTABLE_STEP)
        enough = np.ceil(2 * _CELLS_PER_RADIUS_WITHOUT_GAPS * refinement) / 2
        cells_per_radius[1] = np.clip(enough, fewest[1], cells_per_radius[1])
    return cells_per_radius


def aggregation_error(stages: list[Stage], noise: float) -> float:
    """Return the variance that large cells leave to the finest level, over that level's weight.

    It is 0 unless the last coarse stage has no gaps, and the finest level stands above the noise.
    """
    if len(stages) < 2 or not stages[-2].without_gaps:
        return 0.0
    stage = stages[-2]
    resolved = stage.covariance.part(stage.first - 1)
    radii, weights = resolved.radii, resolved.weights
    if above_noise(resolved, noise, radii[0])[0] <= 1:
        return 0.0
    relative_cell = _CELLS_PER_RADIUS_WITHOUT_GAPS * stage.cell / radii[1]
    share_missed = relative_cell**3 / _MAX_CORRECTABLE_STEP
    return share_missed * weights[1] / weights[0]


def _all_squares_occupied(blocks: PointBlocks, sides: Array, portion: Portion | None) -> Array:
    """Say for each of the ascending ``sides`` whether every square of that side holds a point."""
    low, high = np.reshape(blocks.bounds, (2, 2))
    extent = high - low
    shapes = np.maximum(extent // sides[:, None], 1).astype(np.int64)
    # More squares than points cannot all be occupied, and need not be looked at.
    all_occupied = shapes.prod(axis=1) <= blocks.count
    if not all_occupied.any():
        return all_occupied
    # Each side is about three times the last, so the finest squares are merged into the others.
    finest = shapes[all_occupied][0]
    in_block = partial(_occupied_squares, low, extent / finest, finest)
    occupied = blocks.reduce(in_block, np.logical_or.reduce)
    if portion:
        empty = np.argwhere(~occupied)
        occupied[*empty.T] = ~portion.is_used(low + (empty + 0.5) * extent / finest)
    for k in np.flatnonzero(all_occupied):
        merged = occupied
        for axis, n_squares in enumerate(shapes[k]):
            starts = np.arange(n_squares) * finest[axis] // n_squares
            merged = np.logical_or.reduceat(merged, starts, axis)
        all_occupied[k] = merged.all()
    return all_occupied


def _occupied_squares(low: Array, size: Array, shape: Array, block: Points) -> Array:
    """Mark the squares that hold a point, in a lattice of this ``shape`` that starts at ``low``."""
    occupied = np.zeros(shape, bool)
    along_x, along_y = (
        ((block.xy[:, axis] - low[axis]) / (size[axis] or 1)).astype(np.intp).clip(0, n - 1)
        for axis, n in enumerate(shape)
    )
    occupied[along_x, along_y] = True
    return occupied
