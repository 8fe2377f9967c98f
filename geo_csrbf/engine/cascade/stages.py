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
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import Sites
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.model.scales import EXACT_POINTS, above_noise

_CELLS_A_RADIUS = {False: (8, 10, 14), True: (6, 8, 12)}
"""On the first coarse level, the second, and the rest; for few points and for many.

Finer cells fill gaps better, at a cost that grows as the sixth power of these.
"""
_CELLS_WITHOUT_GAPS, _GAP = 4.5, 2.5
"""Cells to a radius where no square of the radius over the second is empty. Whatever they miss of
a level, finer levels then have the points to mend."""
_MENDABLE = 150
"""They also need the weight for it. Those cells miss about one part in this many of a level's
variance, and the part goes as the cube of their side."""
_FAINT, _MENDING = 5, 30
"""See `above_noise`. Below the first a level holds too little for its cells to matter, and above
the second it takes up nearly all that the next coarser one missed."""
MANY_POINTS = 250_000
"""Beyond this the coarse levels take seconds, and larger cells are worth their small loss."""
_SHARED_CELLS = 300
"""Levels share the first solve as long as its cells are no more than this."""
_ONE_LEVEL_OVERLAP, _CASCADE_OVERLAP = 1.75, 1.0
"""In radii. The first keeps tiles within 2% of one global solve. Each level of a cascade holds a
small part of the variance, so a narrower margin does as well."""
_NARROW_OVERLAP = 0.7
"""Enough where there is no gap for a tile to see across."""
_NODES_A_CELL = 1.5
"""Along each axis. The lattice then misses far less of a level than its cells did."""
_RESOLVED_CELLS = 1.5
"""A component with a radius of fewer cells hardly links their means."""


class Portion(NamedTuple):
    """Says of some points that they are one part of a larger fit."""

    total: int
    """Points in the whole."""
    is_used: Callable[[Array], Array]
    """Whether the part has weight at each place. Gaps elsewhere do not matter."""


@dataclass(frozen=True)
class Stage:
    """One pass of band solves. It keeps one level, or several if they share a solve."""

    covariance: Covariance
    """All the components, in multiples of the finest."""
    first: int
    stop: int
    """The components kept are ``first`` to ``stop``, exclusive."""
    cell: float
    """The side of the cells whose means are solved; 0 for the points themselves."""
    overlap: float
    without_gaps: bool = False
    """Whether the points leave no gap that this level would have to fill."""

    @property
    def kept(self) -> Covariance:
        return self.covariance.part(self.first, self.stop)

    @property
    def radius(self) -> float:
        return self.covariance.radii[self.stop - 1]

    @property
    def lattice_step(self) -> float:
        """Of the lattice that may stand for a coarse level, in the fit and in its draws."""
        return self.cell / _NODES_A_CELL

    @property
    def margin(self) -> float:
        return self.overlap * self.radius

    @property
    def least_side(self) -> float:
        """Of a tile. Narrower tiles have narrower bands, but are mostly margin."""
        radii = 2 if self.without_gaps else 3 if self.cell else 4
        return max(radii * self.radius, 2.25 * self.margin)

    @property
    def blend(self) -> float:
        """Half the width of the strip in which neighbouring tiles are blended."""
        return self.radius * float(np.clip(self.overlap / 3, 0.05, 0.5))

    @property
    def banded(self) -> Covariance:
        """The components in the band. Those too narrow for the cells count as noise."""
        return self.covariance.part(self._narrow, self.stop)

    def cell_noise(self, cells: Sites, smoothing: float) -> Array:
        """The variance of each cell's mean that is not in the band."""
        radii, weights = self.covariance.radii, self.covariance.weights
        variance = smoothing / cells.weight + NOISE_FLOOR * sum(weights[: self.stop])
        return sum(
            (weights[j] * variance_left(cells, radii[j]) for j in range(self._narrow)), variance
        )

    @property
    def _narrow(self) -> int:
        return min(
            int(np.searchsorted(self.covariance.radii, _RESOLVED_CELLS * self.cell)), self.first
        )


def stages_of(
    covariance: Covariance,
    blocks: PointBlocks,
    overlap: float | None,
    smoothing: float,
    portion: Portion | None = None,
) -> list[Stage]:
    """Coarse to fine."""
    count = len(covariance.radii)
    if count == 1:
        return [Stage(covariance, 0, 1, 0.0, overlap or _ONE_LEVEL_OVERLAP)]
    if blocks.count <= EXACT_POINTS:
        return [Stage(covariance, 0, count, 0.0, overlap or _CASCADE_OVERLAP)]
    radii, full = np.array(covariance.radii), np.zeros(count, bool)
    per = np.take(_CELLS_A_RADIUS[False], np.arange(count) - 1, mode="clip")
    if (portion.total if portion else blocks.count) > MANY_POINTS:
        full[1:] = _without_gaps(blocks, radii[1:] / _GAP, portion)
        per = _fewer_cells(covariance, smoothing, per, full)
    cells = (radii / per).tolist()
    sides = np.subtract(blocks.bounds[2:], blocks.bounds[:2])
    few = [j for j in range(1, count) if np.prod(sides / cells[j] + 1) <= _SHARED_CELLS]
    shared = few[0] if few else count - 1
    overlap = overlap or (_NARROW_OVERLAP if full[1] else _CASCADE_OVERLAP)
    return [
        *(
            Stage(covariance, j, count if j == shared else j + 1, cells[j], overlap, bool(full[j]))
            for j in range(shared, 0, -1)
        ),
        Stage(covariance, 0, 1, 0.0, overlap),
    ]


def _fewer_cells(covariance: Covariance, smoothing: float, usual: Array, full: Array) -> Array:
    """Cells to each level's radius, among many points. ``full`` marks the levels without gaps."""
    coarse = np.arange(len(usual)) - 1
    fewest = np.where(
        full, _CELLS_WITHOUT_GAPS, np.take(_CELLS_A_RADIUS[True], coarse, mode="clip")
    )
    ratios = above_noise(covariance, smoothing, covariance.radii[0])
    steps = np.append(1.0, np.divide(covariance.weights[1:], covariance.weights[:-1]))
    mended = np.append(False, ratios[:-1] > _MENDING) & (steps < _MENDABLE)
    cells = np.where(mended | (ratios < _FAINT), fewest, usual)
    # The finest level chooses its own λ. It mends as soon as it stands above the noise, and can
    # mend more than its weight says, so the cells need only grow finer by degrees.
    if ratios[0] > 1:
        enough = np.ceil(2 * _CELLS_WITHOUT_GAPS * np.cbrt(steps[1] / _MENDABLE)) / 2
        cells[1] = np.clip(enough, fewest[1], cells[1])
    return cells


def aggregation_error(stages: list[Stage], smoothing: float) -> float:
    """What large cells leave to the finest level, in multiples of its own weight; 0 if that
    level is too faint to take it up."""
    if len(stages) < 2 or not (stage := stages[-2]).without_gaps:
        return 0.0
    radii, weights = stage.covariance.radii, stage.covariance.weights
    if above_noise(stage.covariance, smoothing, radii[0])[0] <= 1:
        return 0.0
    missed = (_CELLS_WITHOUT_GAPS * stage.cell / radii[1]) ** 3 / _MENDABLE
    return missed * weights[1] / weights[0]


def _without_gaps(blocks: PointBlocks, sides: Array, portion: Portion | None) -> Array:
    """For each side, whether every square that large within the bounds holds a point."""
    low, high = np.reshape(blocks.bounds, (2, 2))
    shapes = np.maximum((high - low) // sides[:, None], 1).astype(np.int64)
    possible = shapes.prod(axis=1) <= blocks.count
    if not possible.any():
        return possible
    # Each side is about three times the last, so the finest squares tell of the others too.
    shape = shapes[possible][0]
    held = blocks.reduce(partial(_held, low, (high - low) / shape, shape), np.logical_or.reduce)
    if portion:
        empty = np.argwhere(~held)
        held[*empty.T] = ~portion.is_used(low + (empty + 0.5) * (high - low) / shape)
    for k in np.flatnonzero(possible):
        starts = (np.arange(n) * total // n for n, total in zip(shapes[k], shape, strict=True))
        possible[k] = np.logical_or.reduceat(
            np.logical_or.reduceat(held, next(starts)), next(starts), 1
        ).all()
    return possible


def _held(low: Array, size: Array, shape: Array, block: Points) -> Array:
    held = np.zeros(shape, bool)
    i, j = (
        ((block.xy[:, k] - low[k]) / (size[k] or 1)).astype(np.intp).clip(0, shape[k] - 1)
        for k in (0, 1)
    )
    held[i, j] = True
    return held
