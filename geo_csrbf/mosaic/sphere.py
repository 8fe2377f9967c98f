"""A fit on the sphere: a tiled spline on each chart, blended into one model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array, Points
from geo_csrbf.engine import Lines, PointBlocks, Portion, Spline, fit_splines
from geo_csrbf.errors import DataError
from geo_csrbf.graph import Graph, hold
from geo_csrbf.lines import Drawing
from geo_csrbf.mosaic import margins
from geo_csrbf.mosaic.blend import Mosaic, Part
from geo_csrbf.mosaic.chart_lines import lines_on_chart
from geo_csrbf.mosaic.charts import Cap, Panel, atlas, directions
from geo_csrbf.mosaic.outlying import InverseDistance, through_sites
from geo_csrbf.mosaic.pooling import pooled_figures, with_one_coefficient
from geo_csrbf.mosaic.revisits import count_epochs

_FEWEST_POINTS = 10
"""Fewer cannot show a chart's spline how much the surface varies."""
_total = partial(np.sum, axis=0)


def fit_sphere(
    blocks: PointBlocks,
    settings: Settings,
    radius: float,
    *,
    stack: bool = False,
    drawing: Drawing | None = None,
    names: Sequence[str] = (),
) -> list[Mosaic | None]:
    """As `engine.fit_splines`, for longitudes and latitudes in degrees.

    Lengths are in the units of the sphere's ``radius``. The fit is isotropic, and any trend is a
    constant.
    """
    counts = blocks.reduce(partial(margins.count_cells, n_epochs=count_epochs(blocks)), _total)
    charts = atlas(radius, margins.blend_width(counts))
    owned = blocks.reduce(partial(_owned, charts), _total)
    # The fullest first: it judges the options, and speaks for the others in the summary.
    order = np.argsort(-owned.sum(axis=1), kind="stable")
    charts, owned = [charts[k] for k in order], owned[order]
    # A plane on a chart is no function of the sphere, and would run away across an empty ocean.
    # Nor is a chart's stretch: one direction cannot suit a quarter of the globe.
    settings = replace(settings, trend=settings.trend and 0, anisotropy=None)
    each = []
    for k, chart in enumerate(charts):
        own = _on_chart(blocks, chart, margins.shares_taken(chart, counts))
        lines = lines_on_chart(drawing, chart, own) if drawing and own.count else None
        # However few points a slice has, the chart with most of them gives it a spline.
        # One with none of its own would carry the slopes of its distorted rim all the way across.
        # It needs a spline all the same if barriers divide it, since nothing else heeds those.
        is_wanted = (owned[k] >= 1) | bool(lines and lines.linework.has_regions)
        fewest = np.select([owned.argmax(axis=0) == k, is_wanted], [1, _FEWEST_POINTS], np.inf)
        each.append(
            _fit_chart(
                own, chart, radius, settings, fewest, stack, k == 0, blocks.count, lines, names
            )
        )
    return [
        _joined(blocks, k, charts, [fits[k] for fits in each], owned[:, k]) if count else None
        for k, count in enumerate(blocks.observed)
    ]


def _owned(charts: Sequence[Panel | Cap], block: Points) -> Array:
    """(charts, slices): the sum of each chart's weights at the points."""
    return np.array([chart.zone.jet(block.xy, 0)[0] for chart in charts]) @ ~np.isnan(block.values)


def _on_chart(blocks: PointBlocks, chart: Panel | Cap, shares: Array) -> PointBlocks:
    if blocks.local is not None:
        return PointBlocks.from_points(margins.on_chart(chart, shares, blocks.local))
    graph = Graph()
    take, table = graph.task(margins.on_chart, chart), graph.shared(shares)
    return PointBlocks(hold(graph.delayed(*(take(table, block) for block in blocks.blocks))))


def _fit_chart(
    blocks: PointBlocks,
    chart: Panel | Cap,
    sphere_radius: float,
    settings: Settings,
    fewest: Array,
    stack: bool,
    fullest: bool,
    total: int,
    lines: Lines | None,
    names: Sequence[str],
) -> list[Spline | Points | None]:
    """For each slice a spline, or else its few points, if it has any."""
    enough = (blocks.observed >= fewest) & bool(blocks.count and (fullest or blocks.extent))
    if blocks.has_times and not fullest and enough.any():
        # However long their series, a few stations cannot show how places differ.
        enough &= len(blocks.sample) >= _FEWEST_POINTS
    splines: Sequence[Spline | None] = [None] * len(enough)
    if enough.any():
        if settings.radius and not fullest:
            # A radius that suits most of the points may be too small for a sparse chart.
            least = blocks.median_spacing
            radii = {max(radius, least) for radius in settings.radius}
            settings = replace(settings, radius=tuple(sorted(radii)))
        blank = [partial(_only, enough)] * len(blocks.blocks)
        portion = Portion(
            total,
            lambda uv: chart.zone.beyond(chart.backward(uv)) == 0,
            partial(_in_space, chart, sphere_radius),
        )
        try:
            splines = fit_splines(
                blocks if enough.all() else blocks.changed(blank),
                settings,
                stack=stack,
                lines=lines,
                portion=portion,
                names=names,
            )
        except DataError as error:
            raise DataError(f"On the sphere, among the points {chart.name}: {error}") from error
    return [
        spline or (blocks.variable(k).gather() if blocks.observed[k] else None)
        for k, spline in enumerate(splines)
    ]


def _in_space(chart: Panel | Cap, radius: float, uv: Array) -> Array:
    return radius * directions(chart.backward(uv))


def _only(slices: Array, block: Points) -> Points:
    return replace(block, values=np.where(slices, block.values, np.nan))


def _joined(
    blocks: PointBlocks,
    position: int,
    charts: Sequence[Panel | Cap],
    fits: Sequence[Any],
    owned: Array,
) -> Mosaic | None:
    order = np.argsort(-owned, kind="stable")
    fitted = [k for k in order if isinstance(fits[k], Spline)]
    if not fitted:
        return None
    splines = with_one_coefficient([fits[k] for k in fitted], owned[fitted])
    parts = [Part(s, charts[k].zone, charts[k]) for k, s in zip(fitted, splines, strict=True)]
    figures = pooled_figures(parts, owned[fitted]) | {"n": int(blocks.observed[position])}
    if sparse := [k for k in order if k not in fitted]:
        slopes = np.array(figures["coefficients"], dtype=float)
        level = _level(blocks, position, slopes)
        for k in sparse:
            model = _sparse_model(fits[k], charts[k].scale, slopes, figures, *level)
            parts.append(Part(model, charts[k].zone, charts[k]))
    return Mosaic(tuple(parts), figures)


def _level(blocks: PointBlocks, position: int, slopes: Array) -> tuple[float, float]:
    """The mean and the standard deviation of a slice, less the covariates' terms."""
    count = blocks.observed[position]
    mean = blocks.reduce(partial(_power_sum, position, slopes, 0.0, 1), _total) / count
    squares = blocks.reduce(partial(_power_sum, position, slopes, mean, 2), _total)
    return float(mean), float(np.sqrt(squares / (count - 1))) if count > 1 else np.nan


def _power_sum(position: int, slopes: Array, centre: float, power: int, block: Points) -> float:
    return np.nansum((block.values[:, position] - block.covariates @ slopes - centre) ** power)


def _sparse_model(
    points: Points | None,
    scale: float,
    slopes: Array,
    figures: dict[str, Any],
    mean: float,
    spread: float,
) -> InverseDistance:
    """Through a chart's few points; with none, the mean of all the others."""
    if points is None:
        # So far off the chart that nowhere on it is better known than by the spread.
        points = Points.of([[1e3 * scale, 0]], [mean], covariates=np.zeros((1, len(slopes))))
    # Far away the guess is as variable as the truth, and independent of it: twice the variance.
    length = min(figures["spacing"], scale)
    return through_sites(points, figures, length, np.sqrt(2) * spread)
