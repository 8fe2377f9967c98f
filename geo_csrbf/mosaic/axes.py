"""The plane in which two axes of different units are comparable, and how it is found."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
import shapely

from geo_csrbf.core.boxes import bounds_of, diagonal, padded
from geo_csrbf.core.evaluation import jets
from geo_csrbf.core.evaluation.jets import DX, DY, VALUE
from geo_csrbf.core.features import CENSORED, TIME
from geo_csrbf.core.linalg.blas import single_threaded
from geo_csrbf.core.model import Model, Settings
from geo_csrbf.core.points import Array, Bounds, Points
from geo_csrbf.core.sites import place_order
from geo_csrbf.engine import (
    Lines,
    PointBlocks,
    Residuals,
    Sampler,
    Shape,
    estimate_shape,
    evidence_for,
    problem_of,
    shapes_surface,
    with_labels,
)
from geo_csrbf.lines import Drawing
from geo_csrbf.lines.drawing import linework_of
from geo_csrbf.mosaic.blend import Mosaic

_FEWEST_POINTS = 12
"""Fewer leave too little beyond the trend to tell one shape from another."""
_MOST_SLICES = 6
"""The plane of a stack is found from up to this many of its slices."""
_ENOUGH_POINTS = 1_500
"""Further slices are taken only until they hold this many points."""

_total = partial(np.sum, axis=0)


@dataclass(frozen=True)
class SectionChart:
    """A `Chart`. With (x, y) from ``origin``, it gives (x / ratio, y − dip x) / unit."""

    origin: tuple[float, float]
    ratio: float
    """Along the layers, this many units of x count as much as one unit of y does across them."""
    dip: float = 0.0
    """The layers rise by this many units of y for each unit of x."""
    unit: float = 1.0
    """A length of 1 on the chart is this many units of y."""

    @classmethod
    def standardising(cls, blocks: PointBlocks) -> SectionChart:
        """The chart on which the points have a standard deviation of 1 along each axis."""
        low, high = np.reshape(blocks.bounds, (2, 2))
        middle = (low + high) / 2
        sums, squares = blocks.reduce(partial(_moments, middle), _total) / blocks.count
        across, up = np.where(high > low, np.sqrt(squares - sums**2), 1.0).tolist()
        return cls((float(middle[0]), float(middle[1])), across / up, 0.0, up)

    def shaped(self, shape: Shape) -> SectionChart:
        """This chart, which has no dip, followed by the map of a shape."""
        return replace(self, ratio=self.ratio * shape.ratio, dip=shape.dip / self.ratio)

    def forward(self, xy: Array) -> Array:
        # A product of matrices might round two copies of one place differently.
        x, y = xy[:, 0] - self.origin[0], xy[:, 1] - self.origin[1]
        return np.column_stack([x / self.ratio, y - self.dip * x]) / self.unit

    def backward(self, uv: Array) -> Array:
        x = uv[:, 0] * self.unit * self.ratio
        return np.column_stack([x, uv[:, 1] * self.unit + self.dip * x]) + self.origin

    def jet(self, xy: Array, order: int) -> Array:
        out = np.zeros((jets.LENGTHS[order], len(xy), 2))
        out[VALUE] = self.forward(xy)
        if order:
            out[DX] = np.array([1 / self.ratio, -self.dip]) / self.unit
            out[DY] = 0.0, 1 / self.unit
        return out

    def box(self, bounds: Bounds) -> Bounds:
        corners = np.array(bounds)[[[0, 1], [0, 3], [2, 1], [2, 3]]]
        box = bounds_of(self.forward(corners))
        return padded(box, 1e-9 * diagonal(box))

    def blocks(self, blocks: PointBlocks) -> PointBlocks:
        """The same points, on the chart."""
        return blocks.changed([self._points] * len(blocks.blocks))

    def drawing(self, drawing: Drawing) -> Drawing:
        """The same lines, on the chart."""
        barriers, breaklines = (
            [shapely.transform(line, self._vertices, include_z=line.has_z) for line in lines]
            for lines in (drawing.barriers, drawing.breaklines)
        )
        at = drawing.covariates_at
        covariates_at = at and partial(_at_places_of, at, self)
        return replace(
            drawing, barriers=barriers, breaklines=breaklines, covariates_at=covariates_at
        )

    def _points(self, block: Points) -> Points:
        block = replace(block, xy=self.forward(block.xy))
        return block.take(place_order(block.xy))

    def _vertices(self, xyz: Array) -> Array:
        return np.hstack([self.forward(xyz), xyz[:, 2:]])


def axes_of(model: Model | None) -> SectionChart | None:
    """The chart of a model that was fitted with ``anisotropy="axes"``."""
    chart = model.parts[0].chart if isinstance(model, Mosaic) else None
    return chart if isinstance(chart, SectionChart) else None


def find_axes(
    blocks: PointBlocks, settings: Settings, drawing: Drawing | None = None
) -> SectionChart:
    """The chart on which the values are most nearly isotropic. The slices of a stack share it."""
    start = SectionChart.standardising(blocks)
    with single_threaded():
        return start.shaped(estimate_shape(_sampler(blocks, start, settings, drawing), settings))


def ratio_of_sample(points: Points, fitted: Array, settings: Settings) -> tuple[float, float]:
    """The `SectionChart.ratio` of a few hundred points with level layers, and the evidence for it.

    That is `evidence_for` it against the plane that the matrix ``fitted`` maps the points to.
    """
    blocks = PointBlocks.from_points(points)
    start = SectionChart.standardising(blocks)
    sampler = _sampler(blocks, start, settings, None)
    shape = estimate_shape(sampler, settings, fit_dip=False)
    other = Shape().stretched(fitted @ np.diag([start.ratio, 1.0]))
    evidence = evidence_for(shape, other, sampler, settings) if sampler(shape) else 0.0
    return start.shaped(shape).ratio, evidence


def _sampler(
    blocks: PointBlocks, start: SectionChart, settings: Settings, drawing: Drawing | None
) -> Sampler:
    def on_chart(own: PointBlocks, shape: Shape) -> Residuals | None:
        chart = start.shaped(shape)
        own, lines = chart.blocks(own), None
        if drawing:
            # A throw must not pass for roughness. The heights of breaklines are not needed here.
            drawn = chart.drawing(drawing)
            lines = Lines(linework_of(drawn.barriers, drawn.breaklines, own.median_spacing)[0])
            lines = lines if shapes_surface(lines, own) else None
        problem = problem_of(with_labels(own, lines), settings, None, own.origin)
        if problem.least_squares.is_exact:
            return None
        return Residuals(problem.blocks, problem.least_squares.fixed, lines and lines.linework)

    slices = []
    for own in map(blocks.variable, _telling_slices(blocks.observed)):
        own = own.changed([_plain] * len(own.blocks))
        if own.count >= _FEWEST_POINTS and np.ptp(np.reshape(own.bounds, (2, 2)), axis=0).all():
            slices.append(own)
    # Whether the trend fits exactly must not be decided by the rounding of each plane.
    slices = [own for own in slices if on_chart(own, Shape())]
    return lru_cache(1)(lambda shape: list(filter(None, (on_chart(own, shape) for own in slices))))


def _telling_slices(counts: Array) -> Sequence[int]:
    """Some of the fuller slices, spread through the stack."""
    full = np.flatnonzero(counts >= max(counts.max() / 2, _FEWEST_POINTS))
    wanted = min(len(full), _MOST_SLICES, -(-_ENOUGH_POINTS // counts.max()))
    return full[((np.arange(wanted) + 0.5) / max(wanted, 1) * len(full)).astype(int)].tolist()


def _plain(block: Points) -> Points:
    """The measured points, without their times. A detection limit says little of the layers."""
    return block.take(block.censoring == 0).without_feature(CENSORED).without_feature(TIME)


def _moments(middle: Array, block: Points) -> Array:
    offsets = block.xy - middle
    return np.array([offsets.sum(axis=0), np.square(offsets).sum(axis=0)])


def _at_places_of(function: Callable[[Array], Array], chart: SectionChart, uv: Array) -> Array:
    return function(chart.backward(uv))
