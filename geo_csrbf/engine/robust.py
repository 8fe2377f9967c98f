"""Weighting down the points that their neighbours contradict."""

from dataclasses import replace
from functools import partial

import numpy as np

from geo_csrbf.core.points import Array, Points
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.fitted.leave_one_out import leave_one_out
from geo_csrbf.engine.fitted.local_spline import LocalSpline
from geo_csrbf.engine.fitted.spline import Spline
from geo_csrbf.engine.model.outliers import Outliers
from geo_csrbf.engine.model.track_errors import TrackErrors
from geo_csrbf.graph import Graph

_BLUNDER = 5.0
"""Standard deviations. Real terrain has far heavier tails than the normal distribution."""
_USUAL_MEDIAN = 0.6
"""The median absolute miss of clean data, in standard deviations: a little below the normal's."""
_BINS = np.geomspace(1e-3, 1e2, 501)


def find_outliers(blocks: PointBlocks, spline: Spline, earlier: Outliers) -> Outliers:
    """``spline`` was fitted with the ``earlier`` ones weighted down."""
    graph, tracks = Graph(), spline.track_errors
    misses = [
        graph.task(_misfits, earlier.near(box), tracks and tracks.near(box))(
            block, spline.near(box)
        )
        for box, block in zip(blocks.boxes, blocks.blocks, strict=True)
    ]
    counts = graph.reduce(partial(np.sum, axis=0), list(map(graph.task(_histogram), misses)))
    flag = partial(graph.task(_flag), graph.task(_threshold)(counts))
    return graph.compute(graph.reduce(Outliers.concatenate, [*map(flag, blocks.blocks, misses)]))[0]


def _misfits(
    earlier: Outliers, tracks: TrackErrors | None, points: Points, spline: LocalSpline
) -> Array:
    """(2, n): each point's miss of the surface without it, in standard deviations and in noise's.

    ``points`` have their own weights; the surface was fitted with those of ``earlier`` too.
    """
    weights = earlier.at(points)
    points = tracks.removed_from(points) if tracks else points
    found = leave_one_out(spline, replace(points, weights=points.weights * weights))
    miss, expected = found["loo_residual"], found["loo_std"]
    # A point that was weighted down is as good as left out already, and is judged as a new one.
    out = np.flatnonzero(weights < 1)
    new = spline.evaluate(points.xy[out], points.covariates[out], stderr=True)
    miss[out] = points.values[out, 0] - new["value"]
    expected[out] = np.hypot(new["stderr"], new["noise"] / np.sqrt(points.weights[out]))
    model = spline.parameters.variance
    noise = np.sqrt(model.overall * model.smoothing / points.weights)
    return np.abs(miss) / (np.array([expected, noise]) + 1e-150)


def _histogram(misfit: Array) -> Array:
    return np.histogram(np.clip(misfit[0], _BINS[0], _BINS[-1]), _BINS)[0]


def _threshold(counts: Array) -> float:
    """Blunders swell the standard deviations, but not the median miss, which corrects for it."""
    median = np.interp(0.5, np.cumsum(counts) / counts.sum(), _BINS[1:])
    return _BLUNDER * float(np.clip(median / _USUAL_MEDIAN, 0.1, 1.0))


def _flag(limit: float, points: Points, misfit: Array) -> Outliers:
    """A blunder's weight makes its noise ten times its miss."""
    rows = np.flatnonzero(misfit[0] > limit)
    weight = np.clip(0.01 / misfit[1, rows] ** 2, 1e-12, 0.01)
    return Outliers(np.column_stack([points.xy[rows], points.values[rows, 0], weight]))
