"""Which squares of a very large fit with lines are left to the cascade, which is much quicker.

The cascade knows nothing of the lines, so a jump makes it ring. How far depends on the throw, the
noise and the weights of the levels. It is therefore given the squares away from the lines, and then
loses those in which it is seen to miss the points.
"""

from dataclasses import replace

import numpy as np
import scipy

from geo_csrbf.core.keys import cell_keys, unpacked_keys
from geo_csrbf.core.points import Array, Points
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.dense.layout import Layout
from geo_csrbf.engine.estimation.plan import Plan
from geo_csrbf.engine.fitted.local_spline import LocalSpline
from geo_csrbf.engine.fitted.spline import Spline
from geo_csrbf.engine.model.lines import Linework
from geo_csrbf.engine.model.solution import Query
from geo_csrbf.engine.model.terms import LINE_FEATURES
from geo_csrbf.graph import Graph

_RINGING_RADII = 2.0
"""Even a small jump makes the cascade ring for this many of the radii that it resolves."""
_MISFIT = 3.5
"""A cell's mean residual is a misfit at this many standard errors. By chance it would be in one
cell of 2,000 if the cascade did not follow the noise at all, and is in far fewer as it is."""
_MARGIN_CELLS = 1.9
"""Ringing that is too slight to detect goes on for about this many cells from the middle of one."""
_MOST_NOISE = 4.0
"""Scatter within a cell counts as its own noise, up to this many times the fit's variance."""


def away_from_lines(layout: Layout, plan: Plan, linework: Linework, extent: float) -> Layout:
    """The layout without patches far from every line, if the cascade can serve there at all."""
    process = plan.process
    is_plain_elsewhere = len(process.surface) == 1 and process.surface[0].features <= LINE_FEATURES
    # A barrier's throw shows far from it, and only levels as wide as the survey can follow that.
    if not (is_plain_elsewhere and process.levels.radius >= extent):
        return layout
    # This is a radius and a half under light smoothing, and grows as the smoothing does.
    ringing = _RINGING_RADII * plan.resolved_radius - process.radius / 2
    # A square has weight as far as the corners of its blend, and a little is added for rounding.
    reach = np.maximum(ringing, (np.sqrt(2) * layout.margins.blend + 0.05) * layout.side_lengths)
    return replace(layout, is_patch=linework.touches(layout.unbounded(2 * extent), reach))


def without_ringing(layout: Layout, cascade: Spline, blocks: PointBlocks) -> Layout:
    """With patches wherever ``cascade`` has a misfit, and a little way round."""
    model, graph = cascade.model, Graph()
    assert model.process is not None
    cell = float(np.median(layout.side_lengths)) / 2
    noise = model.variance.overall * model.process.smoothing
    task = graph.task(_residual_sums, model.fixed.origin, cell)
    each = [
        task(block, cascade.near(box, with_sites=False))
        for box, block in zip(blocks.boxes, blocks.blocks, strict=True)
    ]
    keys, sums = map(np.concatenate, zip(*graph.compute(*each), strict=True))
    keys, cells = np.unique(keys, return_inverse=True)
    count, weight, total, squares = (np.bincount(cells, column) for column in sums.T)
    between = total**2 / weight
    variance = np.clip((squares - between) / np.maximum(count - 1, 1), noise, _MOST_NOISE * noise)
    misfits = (unpacked_keys(keys[between > _MISFIT**2 * variance]) + 0.5) * cell
    centres = (layout.squares[:, :2] + layout.squares[:, 2:]) / 2 - model.fixed.origin
    distances = scipy.spatial.KDTree(misfits).query(centres, p=np.inf)[0]
    is_ringing = distances < layout.side_lengths / 2 + _MARGIN_CELLS * cell
    return replace(layout, is_patch=layout.is_patch | is_ringing)


def _residual_sums(
    origin: Array, cell: float, block: Points, local: LocalSpline
) -> tuple[Array, Array]:
    """The keys of the cells, and in each the sums of 1, w, w r and w r² for the residuals r."""
    assert local.cascade is not None
    query = Query(block.xy, block.covariates, block.features)
    residual = block.values[:, 0] - local.values(local.cascade, query)[0]
    keys, cells = np.unique(cell_keys(block.xy, cell, origin), return_inverse=True)
    terms = None, block.weights, block.weights * residual, block.weights * residual**2
    return keys, np.column_stack([np.bincount(cells, term) for term in terms])
