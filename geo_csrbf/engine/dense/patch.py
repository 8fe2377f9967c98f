"""One patch: the model solved densely for one square of the plane.

A patch sees the points in and beside its square one by one, and those farther off as the means of
cells. All that lies beyond, be it a wide level, the trend's error or the throw of a distant
barrier, is nearly a plane within the patch, so the patch estimates a plane of its own.
"""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from geo_csrbf.core.boxes import Box, diagonal, inside, padded
from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.covariance.process import Process
from geo_csrbf.core.features import REGION, Features, parts_of
from geo_csrbf.core.points import Array, from_origin
from geo_csrbf.core.sites import Sites
from geo_csrbf.engine.dense.layout import Layout
from geo_csrbf.engine.dense.residual_sites import part_constants, sides_of
from geo_csrbf.engine.dense.solution import DenseSolution, Domain
from geo_csrbf.engine.model.description import Description
from geo_csrbf.engine.model.fixed_effects import FixedEffects
from geo_csrbf.engine.model.lines import Linework, Sides
from geo_csrbf.engine.model.terms import PLANE, has_lines, vague_slope_variance, with_line_effects

_MAX_DETAIL = 450
"""Beside much denser points, the margin of detail holds the means of up to this many cells."""
_FIRST_CELLS_PER_SIDE = 40
"""The search for their size starts from cells that are surely small enough to lose nothing."""
_CELL_GROWTH = 1.3
"""It grows them by this factor, and so ends with at least half the number allowed."""
_MAX_SPLITS = 2
"""The cells of the context grow until covariates split each into no more than this many means."""

_SPANNING = 2.0
"""A level this many times as wide as a patch stands in for all wider ones."""
_REGION_TREND = "region_trend"
"""The coordinate whose linear effect is the error of each region's trend. It holds the monomials
over the root of the region's number of points, since that is how the error falls."""


def solve_patch(model: Description, layout: Layout, number: int, sites: Sites) -> DenseSolution:
    """``sites`` are all the residual sites in the context of the square of this number."""
    assert model.process is not None
    square, margins = layout.squares[number], layout.margins
    side = square[2] - square[0]
    box = padded(square, margins.context * side)
    lines = model.linework.near(box) if model.linework and has_lines(model.process) else None
    site_spacing = (1 + 2 * margins.context) * side / np.sqrt(len(sites))
    sides = sides_of(lines, box, sites.xy, max(layout.cell, site_spacing))

    is_close = inside(sites.xy, square, margins.detail * side)
    detail, context = (sites.take(np.flatnonzero(mask)) for mask in (is_close, ~is_close))
    cell, origin = layout.cell, model.fixed.origin
    # A margin that `overlap` has widened may hold more cells, in proportion to its area.
    most_cells = _MAX_DETAIL * max(margins.detail + 0.5, 1.0) ** 2
    scales, context_cell = model.process.covariate_scales, side / margins.context_cells
    while (detail.count_cells(cell, scales, origin) if cell else len(detail)) > most_cells:
        cell = max(_CELL_GROWTH * cell, side / _FIRST_CELLS_PER_SIDE)
    # A covariate that is a coordinate may split each cell into many.
    most_cells = _MAX_SPLITS * context.count_cells(context_cell, {}, origin) if scales else np.inf
    while scales and context.count_cells(context_cell, scales, origin) > most_cells:
        context_cell *= _CELL_GROWTH
    merged = partial(_cell_means, lines, sides, model.process, origin, box)
    sites = Sites.concatenate([merged(detail, cell), merged(context, context_cell)])
    name = tuple(np.round((square - np.tile(origin, 2)) / side, 3).tolist())
    return patch_of(model, sites, sides, box, cell=cell, name=name)


def patch_of(
    model: Description, sites: Sites, sides: Sides, box: Box, **more: Any
) -> DenseSolution:
    """The patch of some sites within ``box``, which have their ``sides`` of the lines already.

    ``more`` are further fields of its `Domain`.
    """
    centre = np.add(box[:2], box[2:]) / 2
    trends = partial(_trend_features, model.fixed, centre)
    sites = sites.with_features(trends(sites.xy, sites.features))
    parts = np.unique(parts_of(sites.features, len(sites)))
    domain = Domain(
        box,
        local_features=lambda xy, given: {**sides(xy), **trends(xy, given)},
        basis=partial(part_constants, parts),
        **more,
    )
    return DenseSolution(model, _local_process(model, sites, domain), sites, domain)


def _trend_features(fixed: FixedEffects, centre: Array, xy: Array, given: Features) -> Features:
    features = {PLANE: from_origin(xy, centre)}
    if (regions := fixed.regions) is not None:
        n_points = regions.n_points[regions.rows_of(given[REGION])]
        features[_REGION_TREND] = fixed.monomials(xy, given) / np.sqrt(n_points)[:, None]
    return features


def _cell_means(
    lines: Linework | None,
    sides: Sides,
    process: Process,
    origin: Array,
    box: Box,
    sites: Sites,
    cell: float,
) -> Sites:
    """The sites with their sides of the lines, merged in cells unless ``cell`` is 0.

    Cells are taken in the coordinates too, so that no mean reaches across a barrier.
    """
    scales = process.coordinate_scales
    if cell and lines:
        # Sides are costly, and only the points in cells that a line crosses need their own.
        alone = lines.in_crossed_cells(sites.xy, cell, origin, box)
        sites = sites.by_cell(cell, scales, alone, origin)
    sites = sites.with_features(sides(sites.xy))
    return sites.by_cell(cell, scales, origin=origin) if cell else sites


def _local_process(model: Description, sites: Sites, domain: Domain) -> Process:
    """The model's process, with a plane and throws that are vague beside the patch's own values.

    The plane is a random effect, so that a region with only a point or two is still well posed.
    """
    process, width = model.process, diagonal(domain.box)
    assert process is not None
    constants, residual = domain.basis(sites.xy, sites.features), sites.values[:, 0]
    centred = residual - (constants @ residual / constants.sum(axis=1)) @ constants
    mean_square = float(np.mean(centred**2)) / model.variance.overall
    variance = vague_slope_variance(process, mean_square, width)
    if process.has_time and not has_lines(process):
        # Its sites reach far enough for the wide levels, and a free plane would run away in gaps.
        return process
    process = with_line_effects(process, variance).with_linear_effects(
        {PLANE: variance, _REGION_TREND: vague_slope_variance(process, mean_square, 1.0)}
    )
    if process.has_time:
        # A wide level that changes from day to day is no part of one plane.
        return process
    for name, scale in process.covariate_scales.items():
        width = max(width, scale * float(np.ptp(sites.features[name])))
    kept = int(np.searchsorted(process.levels.radii, _SPANNING * width)) + 1
    value_levels = process.value_levels and _lumped(process.value_levels, kept)
    return replace(process.with_levels(_lumped(process.levels, kept)), value_levels=value_levels)


@lru_cache(maxsize=32)
def _lumped(levels: Covariance, count: int) -> Covariance:
    """The first ``count`` levels, of which the last is as rough as all from it on.

    Over short distances a level's roughness goes as its weight over the cube of its radius.
    """
    if count >= len(levels.radii):
        return levels
    radii, weights, last = np.array(levels.radii), np.array(levels.weights), count - 1
    weights[last] = weights[last:] @ (radii[last] / radii[last:]) ** 3
    return replace(levels, weights=tuple(weights.tolist())).part(0, count)
