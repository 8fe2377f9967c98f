"""The heights that were given on breaklines: as further points, and as offsets in corridors."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.evaluation.triangles import Located
from geo_csrbf.core.features import IS_HEIGHT, NO_LABEL, ON_LINE, ON_RIM, REGION, TIME, TRACK
from geo_csrbf.core.keys import GOLDEN_RATIO
from geo_csrbf.core.neighbours import nearest
from geo_csrbf.core.points import Array, Points
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.model.fixed_effects import FixedEffects
from geo_csrbf.engine.model.line_mesh import LineMesh
from geo_csrbf.engine.model.lines import Lines, Linework, placed
from geo_csrbf.engine.model.scales import EXACT_POINTS
from geo_csrbf.engine.model.solution import Query

_WEIGHT = 4.0
"""Each has this many times the largest weight of a point. The mesh makes up what the solution then
misses, so they need not be exact, and more weight would spread a line's own errors far from it."""
_AT_A_VERTEX = 1e-3
"""A point within this share of a vertex's reach is that vertex: 7 mm among points 5 m apart."""
_AS_POINTS = 60
"""About this many heights count as points. That fixes a standard deviation to a tenth."""
_TIMES_PER_DURATION = 4
"""In a fit over space and time a height is repeated this often in the duration of the field, which
changes little in between. They stay fewer than the points, unless those are few."""

_NEIGHBOURS = 4
"""A covariate that is not known on a breakline is the mean of this many points around it."""


def with_offsets(lines: Lines, blocks: PointBlocks, fixed: FixedEffects) -> Lines:
    """With the covariates and the offsets of the mesh. ``fixed`` is a first fit to the points."""
    drawn, n_covariates = lines.drawn, len(fixed.slopes)
    assert drawn is not None
    vertices = drawn.mesh.vertices
    covariates = np.full((len(vertices.xy), n_covariates), np.nan)
    if n_covariates and lines.covariates_at:
        covariates = lines.covariates_at(vertices.xy)
    extra_std = drawn.extra_height_std.copy()
    if len(rows := np.flatnonzero(np.isnan(covariates).any(axis=1))):
        around = blocks.reduce(
            partial(_neighbours, vertices.xy[rows]), _nearest_of_parts
        ).covariates
        is_unknown = np.isnan(covariates[rows])
        covariates[rows] = np.where(is_unknown, around.mean(axis=1), covariates[rows])
        # A height says less about the rest of the surface if its covariates' effect is uncertain.
        effects = (around * is_unknown[:, None]) @ fixed.slopes
        extra_std[rows] = np.hypot(extra_std[rows], effects.std(axis=1))
    rim = np.flatnonzero(vertices.in_corridor)
    on_rim, usual = drawn.on_rims[rim], np.tile(fixed.covariate_means, (len(rim), 1))
    trend = fixed.evaluate(vertices.xy[rim], usual, lines.linework.labels_of(vertices.inner[rim]))
    offsets, covariate_offsets = np.zeros(len(vertices.xy)), np.zeros_like(covariates)
    offsets[rim] = on_rim @ np.nan_to_num(vertices.heights[: on_rim.shape[1]]) - trend[0]
    covariate_offsets[rim] = on_rim @ covariates[: on_rim.shape[1]] - usual
    vertices = vertices._replace(
        offsets=offsets, covariates=covariates, covariate_offsets=covariate_offsets
    )
    mesh = replace(drawn.mesh, vertices=vertices)
    return lines._replace(drawn=drawn._replace(mesh=mesh, extra_height_std=extra_std))


def without_offsets(linework: Linework, mesh: LineMesh, block: Points) -> Points:
    """The points as the solvers take them: with their features, and less the offsets."""
    query, offsets, in_corridor = placed(
        linework, mesh, Query(block.xy, block.covariates, block.features)
    )
    on_line = np.zeros(len(block), np.int64)
    in_ribbon = mesh.in_ribbon(block.xy, linework.off_cuts(block.xy))
    rows = in_ribbon.rows[_are_on_lines(mesh, in_ribbon, block.xy)]
    on_line[rows] = np.where(np.isin(rows, in_corridor.rows if in_corridor else []), ON_RIM, 1)
    features = {**query.features, ON_LINE: on_line}
    values = block.values - offsets[:, None]
    return replace(block, values=values, covariates=query.covariates, features=features)


def _are_on_lines(mesh: LineMesh, in_ribbon: Located, xy: Array) -> Array:
    """Whether each place is at a vertex with a height, to within the rounding of a drawing."""
    vertices, corners = mesh.vertices, in_ribbon.vertices
    distances = np.linalg.norm(vertices.xy[corners] - xy[in_ribbon.rows, None], axis=2)
    is_at = (distances < _AT_A_VERTEX * vertices.reach[corners]) & np.isfinite(
        vertices.heights[corners]
    )
    return np.asarray(is_at.any(axis=1))


def height_points(
    lines: Lines, blocks: PointBlocks, noise_variance: float, regions: Array | None, cell: float
) -> Points:
    """Sample the heights as points on each side of the lines, in the ``regions`` with a surface.

    There are about two to each cell of side ``cell``. ``noise_variance`` is that of a point of
    weight 1.
    """
    drawn = lines.drawn
    assert drawn is not None
    rows, vertices = drawn.sample(max(drawn.step, cell / 2)), drawn.mesh.vertices
    query = drawn.mesh.at_vertices(rows, lines.linework.labels_of(vertices.inner[rows]))
    max_point_weight: float = blocks.reduce(lambda block: block.weights.max(), max)
    variance = 1 / (_WEIGHT * max_point_weight) + drawn.extra_height_std[rows] ** 2 / noise_variance
    features = {**query.features, IS_HEIGHT: np.ones(len(rows), np.int64)}
    if blocks.has_tracks:
        features[TRACK] = np.full(len(rows), NO_LABEL)
    values = (vertices.heights - vertices.offsets)[rows]
    points = Points.of(query.xy, values, 1 / variance, query.covariates, features=features)
    return points if regions is None else points.take(np.isin(features[REGION], regions))


def through_time(heights: Points, blocks: PointBlocks, duration: float) -> Points:
    """The heights, repeated through the times of the points. Neighbours get staggered times.

    The mesh makes up what the solution misses between those times.
    """
    first, last = blocks.reduce(_time_range, lambda parts: (min(parts)[0], np.max(parts)))
    most = max(EXACT_POINTS, blocks.count // 2) // max(len(heights), 1)
    count = int(max(min(np.ceil(_TIMES_PER_DURATION * (last - first) / duration), most), 1))
    turns = np.arange(count)[:, None] + (np.arange(len(heights)) * GOLDEN_RATIO) % 1
    repeated = heights.take(np.tile(np.arange(len(heights)), count))
    return repeated.with_features({TIME: first + (last - first) * turns.ravel() / count})


def _time_range(block: Points) -> tuple[float, float]:
    return block.features[TIME].min(), block.features[TIME].max()


def loose_height_points(lines: Lines, regions: Array | None) -> Points:
    """As `height_points`, from `Lines.loose_heights`."""
    points = lines.loose_heights
    assert points is not None
    labels = lines.linework.labels_of(points.xy)
    points = points.with_features({**labels, IS_HEIGHT: np.ones(len(points), np.int64)})
    return points if regions is None else points.take(np.isin(labels[REGION], regions))


def heights_as_points(lines: Lines, blocks: PointBlocks, regions: Array | None) -> Points:
    """A few heights as ordinary points, for a fit whose own points cannot show any variance."""
    assert lines.drawn is not None
    n_heights = len(lines.drawn.sample(lines.drawn.step))
    cell = 2 * lines.drawn.step * n_heights / _AS_POINTS
    points = height_points(lines, blocks, np.inf, regions, cell).without_feature(IS_HEIGHT)
    points = through_time(points, blocks, np.inf) if blocks.has_times else points
    return replace(points, weights=points.weights / _WEIGHT)


class _Neighbours(NamedTuple):
    squared_distances: Array
    """(seeds, neighbours)"""
    covariates: Array
    """(seeds, neighbours, covariates)"""


def _neighbours(seeds: Array, block: Points) -> _Neighbours:
    rows = nearest(block.xy, seeds, _NEIGHBOURS)
    squares = np.square(block.xy[rows] - seeds[:, None]).sum(axis=2)
    return _Neighbours(squares, block.covariates[rows])


def _nearest_of_parts(parts: Sequence[_Neighbours]) -> _Neighbours:
    squares, covariates = (np.concatenate(each, axis=1) for each in zip(*parts, strict=True))
    order = np.argsort(squares, axis=1, kind="stable")[:, :_NEIGHBOURS]
    seeds = np.arange(len(order))[:, None]
    return _Neighbours(squares[seeds, order], covariates[seeds, order])
