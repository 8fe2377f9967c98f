"""A robust fit: a loop around any fit, which weights down the points that the rest contradict."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.features import CENSORED
from geo_csrbf.core.points import Array, Points
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.fitted.leave_one_out import AtPoints, leave_one_out
from geo_csrbf.engine.fitted.local_spline import LocalSpline
from geo_csrbf.engine.fitted.spline import Spline
from geo_csrbf.engine.model.outliers import Outliers
from geo_csrbf.engine.model.track_errors import TrackErrors
from geo_csrbf.graph import Graph

_MAX_REFITS = 6
"""This bounds the time if the flags never settle, as at the edge of a cliff."""
_SETTLED = 0.02
"""The refits stop when no more than this share of the outliers has changed."""
_BLUNDER = 5.0
"""A blunder is this many standard deviations off. Real terrain has far heavier tails than the
normal distribution."""
_USUAL_MEDIAN = 0.6
"""The median size of clean data's leave-one-out residuals, in standard deviations. It is a little
below that of the normal distribution."""
_MIN_CORRECTION = 0.1
"""A median near zero, as on flat ground, must not make every other point a blunder."""
_BINS = np.geomspace(1e-3, 1e2, 501)
"""The edges of the histogram from which the median is found, to about 2%."""
_WHOLE_SITE = 1e9
"""No site has this many times the weight of one of its points."""


class _Misfits(NamedTuple):
    """The size of each point's leave-one-out residual, in two units."""

    in_expected: Array
    """In the standard deviation that is expected of it."""
    in_noise: Array
    is_measured: Array
    """A censored point has a residual only if the others put it on the wrong side of its limit."""


def fit_robustly(blocks: PointBlocks, fit: Callable[[PointBlocks], Spline]) -> Spline:
    """Fit, find the blunders, and fit again, until they stay much the same."""
    outliers, spline = Outliers(), fit(blocks)
    for _ in range(_MAX_REFITS):
        if spline.model.process is None:
            break
        found = _find_outliers(blocks, spline, outliers)
        if not (n_changed := found.differences(outliers)):
            break
        # Even one blunder that was hidden by another would show in the surface.
        outliers = found
        spline = fit(blocks.changed([outliers.near(box).apply for box in blocks.boxes]))
        if n_changed <= _SETTLED * len(found):
            break
    return replace(spline, outliers=outliers, report=spline.report | {"outliers": len(outliers)})


def _find_outliers(blocks: PointBlocks, spline: Spline, earlier: Outliers) -> Outliers:
    """``spline`` was fitted with the ``earlier`` ones weighted down."""
    graph, tracks, misfits = Graph(), spline.track_errors, []
    for box, block in zip(blocks.boxes, blocks.blocks, strict=True):
        task = graph.task(_misfits, earlier.near(box), tracks and tracks.near(box))
        misfits.append(task(block, spline.near(box)))
    counts = graph.reduce(partial(np.sum, axis=0), list(map(graph.task(_histogram), misfits)))
    flag = partial(graph.task(_flag), graph.task(_threshold)(counts))
    flagged = list(map(flag, blocks.blocks, misfits))
    return graph.compute(graph.reduce(Outliers.concatenate, flagged))[0]


def _misfits(
    earlier: Outliers, tracks: TrackErrors | None, points: Points, spline: LocalSpline
) -> _Misfits:
    """``points`` have their own weights; the surface was fitted with those of ``earlier`` too."""
    weights, censoring = earlier.at(points), points.censoring
    points = points.without_feature(CENSORED)
    points = tracks.removed_from(points) if tracks else points
    # Stand-in weights are not stored. A huge weight makes leave-one-out drop the whole site.
    fitted_weights = points.weights * np.where(censoring, _WHOLE_SITE, weights)
    found = AtPoints(**leave_one_out(spline, replace(points, weights=fitted_weights)))
    residual, expected = found.loo_residual, found.loo_std
    _judge_limits(spline, points, censoring, found)
    # A point that was weighted down is as good as left out already, and is judged as a new one.
    rows = np.flatnonzero(weights < 1)
    down = points.take(rows)
    new = spline.evaluate(down.xy, down.covariates, stderr=True, features=down.features)
    residual[rows] = down.values[:, 0] - found.shared_error[rows] - new["value"]
    expected[rows] = np.hypot(new["stderr"], new["noise"] / np.sqrt(down.weights))
    residual[censoring * residual < 0] = 0.0
    model = spline.model
    assert model.process is not None
    noise = np.sqrt(model.variance.overall * model.process.smoothing / points.weights)
    return _Misfits(
        np.abs(residual) / (expected + 1e-150), np.abs(residual) / (noise + 1e-150), censoring == 0
    )


def _judge_limits(spline: LocalSpline, points: Points, censoring: Array, found: AtPoints) -> None:
    """Give each censored point the residual of its limit, and the size that is expected of it."""
    predicted = found.fitted + found.shared_error - found.leverage * found.loo_residual
    residual = points.values[:, 0] - predicted
    found.loo_residual[censoring != 0] = residual[censoring != 0]
    if len(rows := np.flatnonzero(censoring * residual > 0)):
        own = points.take(rows)
        at = spline.evaluate(own.xy, own.covariates, stderr=True, features=own.features)
        left_out = at["stderr"] / np.sqrt(np.maximum(1 - found.leverage[rows], 1e-12))
        found.loo_std[rows] = np.hypot(left_out, at["noise"] / np.sqrt(own.weights))


def _histogram(misfits: _Misfits) -> Array:
    return np.histogram(
        np.clip(misfits.in_expected[misfits.is_measured], _BINS[0], _BINS[-1]), _BINS
    )[0]


def _threshold(counts: Array) -> float:
    """Blunders swell the standard deviations but not the median residual, which corrects for it."""
    if not counts.any():
        return _BLUNDER
    median = np.interp(0.5, np.cumsum(counts) / counts.sum(), _BINS[1:])
    return _BLUNDER * float(np.clip(median / _USUAL_MEDIAN, _MIN_CORRECTION, 1.0))


def _flag(limit: float, points: Points, misfits: _Misfits) -> Outliers:
    """A blunder's weight makes the standard deviation of its noise ten times its residual."""
    rows = np.flatnonzero(misfits.in_expected > limit)
    weights = np.clip(0.01 / misfits.in_noise[rows] ** 2, 1e-12, 0.01)
    return Outliers.of(points.take(rows), weights)
