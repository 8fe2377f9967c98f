"""From points and lines to the `Problem` that estimation and the solvers take."""

from functools import partial

import numpy as np

from geo_csrbf.core.features import OUTSIDE, REGION
from geo_csrbf.core.keys import distinct
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array, Points
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.dense.heights import heights_as_points, with_offsets, without_offsets
from geo_csrbf.engine.estimation.least_squares import fit_least_squares
from geo_csrbf.engine.model.lines import Lines, Linework
from geo_csrbf.engine.solve import Problem

_SPARE_POINTS = 7
"""With fewer points than this beyond the fixed effects, some heights on breaklines count as points.
So few could all lie at one level, and then make a dome between the lines seem impossible."""


def with_labels(blocks: PointBlocks, lines: Lines | None) -> PointBlocks:
    """The points with the labels of their regions and faces, if the lines close off any."""
    if not (lines and (lines.linework.has_regions or lines.linework.has_faces)):
        return blocks
    return blocks.changed([partial(_labelled, lines.linework)] * len(blocks.blocks), now=True)


def problem_of(
    blocks: PointBlocks, settings: Settings, lines: Lines | None, origin: Array
) -> Problem:
    """``blocks`` hold one variable, and have been through `with_labels`."""
    fit = partial(fit_least_squares, degree=settings.trend, origin=origin)
    least_squares = fit(blocks)
    if lines is None:
        return Problem(blocks, least_squares, settings)
    regions = _regions_with_a_surface(blocks, lines)
    if lines.mesh is not None:
        lines = with_offsets(lines, blocks, least_squares.fixed)
    if (mesh := lines.mesh) and lines.has_heights:
        changes = [partial(without_offsets, lines.linework, mesh.near(box)) for box in blocks.boxes]
        blocks = blocks.changed(changes, now=True)
        least_squares = fit(blocks)
    n_spare = blocks.count - least_squares.fixed.n_coefficients
    if lines.has_heights and (least_squares.is_exact or n_spare < _SPARE_POINTS):
        more = heights_as_points(lines, blocks, regions)
        blocks = PointBlocks.from_points(Points.concatenate([blocks.gather(), more]))
        least_squares = fit(blocks)
    return Problem(blocks, least_squares, settings, lines, regions)


def _regions_with_a_surface(blocks: PointBlocks, lines: Lines) -> Array | None:
    """Those with points, and enclosed ones with heights. None if there are no regions.

    Heights alone give no surface outside all the barriers, as to the land around a lake.
    """
    if not lines.linework.has_regions:
        return None
    regions: Array = blocks.reduce(
        lambda block: distinct(block.features[REGION]),
        lambda parts: distinct(np.concatenate(parts)),
    )
    if lines.mesh is None:
        return regions
    vertices = lines.mesh.vertices
    with_heights = lines.linework.labels_of(vertices.inner[np.isfinite(vertices.heights)])[REGION]
    return np.union1d(regions, with_heights[with_heights != OUTSIDE])


def _labelled(linework: Linework, block: Points) -> Points:
    return block.with_features(linework.labels_of(block.xy))
