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
_CELLS_PER_SIDE = 2
"""Residuals are summed in this many cells along the side of a square."""
_MEAN_MISFIT = 4.0
"""A cell is a misfit if its mean residual is this many standard errors, as under a slow swell."""
_SCATTER_MISFIT = 2.5
"""A cell is also a misfit if its mean squared residual is this many times the noise variance,
as under short waves. For twenty points each test has a chance of under one in 5,000."""
_MARGIN = 1.0
"""Ringing that is too slight to detect goes on for about this many sides of a square."""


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


def without_ringing(layout: Layout, cascade: Spline, blocks: PointBlocks, noise: float) -> Layout:
    """With the patches spread outward for as long as ``cascade`` has misfits beside them.

    ``noise`` is the variance of a point of weight 1.
    """
    model, graph = cascade.model, Graph()
    cell = float(np.median(layout.side_lengths)) / _CELLS_PER_SIDE
    task = graph.task(_residual_sums, model.fixed.origin, cell)
    each = [
        task(block, cascade.near(box, with_sites=False))
        for box, block in zip(blocks.boxes, blocks.blocks, strict=True)
    ]
    keys, sums = map(np.concatenate, zip(*graph.compute(*each), strict=True))
    keys, cells = np.unique(keys, return_inverse=True)
    count, weight, total, sum_of_squares = (np.bincount(cells, column) for column in sums.T)
    is_misfit = total**2 / weight > _MEAN_MISFIT**2 * noise
    is_misfit |= sum_of_squares > _SCATTER_MISFIT * noise * np.maximum(count, np.median(count))
    misfits = (unpacked_keys(keys[is_misfit]) + 0.5) * cell + model.fixed.origin
    centres = (layout.squares[:, :2] + layout.squares[:, 2:]) / 2
    is_patch, added = layout.is_patch.copy(), np.flatnonzero(layout.is_patch)
    # Rough ground has misfits everywhere, and only those that spread from a line are ringing.
    while len(added) and len(misfits):
        distances, nearest = scipy.spatial.KDTree(centres[added]).query(misfits, p=np.inf)
        is_beside = distances < layout.side_lengths[added[nearest]] / 2 + cell
        distances = scipy.spatial.KDTree(misfits[is_beside]).query(centres, p=np.inf)[0]
        added = np.flatnonzero(~is_patch & (distances < (0.5 + _MARGIN) * layout.side_lengths))
        is_patch[added], misfits = True, misfits[~is_beside]
    return replace(layout, is_patch=is_patch)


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
