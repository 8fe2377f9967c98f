"""A fit to values of which some are only limits: a loop around any solver.

The model is estimated from the censored likelihood. Each censored point is then solved as its
stand-in, which `core.estimation.stand_ins` finds from its leave-one-out prediction.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.estimation import stand_ins
from geo_csrbf.core.estimation.stand_ins import Cavity, StandIns
from geo_csrbf.core.estimation.windows import Window
from geo_csrbf.core.features import CENSORED, TIME
from geo_csrbf.core.keys import uniform_hashes
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array, Points
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.estimation.censored_windows import SIDE, TO_LIMIT, plan_with_limits
from geo_csrbf.engine.estimation.census import FEWEST_MEASURED, Census
from geo_csrbf.engine.estimation.many_levels import plan_levels
from geo_csrbf.engine.estimation.plan import Plan
from geo_csrbf.engine.estimation.shared_errors import allow_for_shared_errors
from geo_csrbf.engine.estimation.windows import Residuals, typical_weight
from geo_csrbf.engine.fitted.leave_one_out import AtPoints, leave_one_out
from geo_csrbf.engine.fitted.local_spline import LocalSpline
from geo_csrbf.engine.fitted.spline import Spline
from geo_csrbf.engine.model.track_errors import TrackErrors
from geo_csrbf.graph import Graph

_MAX_SWEEPS = 30
"""Five to twelve are usual, and about twenty with tens of thousands of points."""
_SETTLED = 0.02
"""The sweeps stop when the surface at the censored points moves by less than this many standard
errors, in the root mean square. It is then about twice as far from where it would end."""
_ROUGHLY_SETTLED = 0.3
"""This is enough for values that only go into the means of cells."""
_ROUNDING = 1e-4
"""Without any noise, moves are measured as if it were this share of the range of the values."""
_DEPTH, _WEIGHT, _DRAWN, _SURFACE, _VARIANCE, _MOVE = _STATE = (
    "stand_in_depth",
    "stand_in_weight",
    "drawn_depth",
    "surface_depth",
    "surface_variance",
    "squared_move",
)
"""The features in which the points carry the state of the loop. They are 0 at measured points."""

_Solver = Callable[[PointBlocks, Plan], Spline]


def without_censoring(blocks: PointBlocks) -> PointBlocks:
    """The same points, with any limits as if they were values."""
    return _each(blocks, partial(Points.without_feature, name=CENSORED))


def fit_censored(
    blocks: PointBlocks,
    settings: Settings,
    residuals_of: Callable[[PointBlocks], Residuals],
    solve: _Solver,
    notes: dict[str, str],
) -> Spline:
    """``blocks`` hold one variable, whose value at a censored point is its limit."""
    census = Census.of(blocks)
    state = _each(blocks, _with_empty_state)
    estimate = _estimated(state, census, settings, residuals_of)
    state = _each(state, partial(_with_prior, census.prior * _solved_noise_variance(estimate.plan)))
    if estimate.is_rough:
        _, state = _settled(state, estimate.plan, census, solve, _ROUGHLY_SETTLED, notes)
        estimate = _estimated(state, census, settings, residuals_of, estimate.plan)
    plan = estimate.plan
    spline, state = _settled(state, plan, census, solve, _SETTLED, notes)
    if estimate.windows:
        # This may count errors that neighbours share as a far larger noise. No value strays from
        # the surface by that much, so the stand-ins stay as they are.
        residuals = residuals_of(_each(state, _with_drawn_values))
        shared = allow_for_shared_errors(residuals, plan, estimate.windows, settings)
        if shared is not plan:
            spline = solve(_each(state, _standing_in), _for_stand_ins(shared, plan))
    else:
        notes["assumed"] = (
            "Too few values were measured, in all or part of the area, to show how the surface "
            "varies there. It keeps beyond the limits of the others, but how far beyond, and its "
            "standard errors, are a guess."
        )
    # The solver's figures take the stand-ins' small residuals for a lack of noise.
    noise = spline.report["noise_std"] if plan.process.errors else _white_noise_std(plan)
    share = spline.report["df"] / spline.report["n"]
    figures = {"n": blocks.count, "df": share * blocks.count, "noise_std": float(noise)}
    figures["gcv"] = float(noise**2 / max(1 - share, 1e-12))
    return replace(spline, report=spline.report | figures)


class _Estimate(NamedTuple):
    plan: Plan
    windows: Sequence[Window]
    """Those of stand-ins that it was made from; none if too little was measured."""
    is_rough: bool
    """Whether it had means of measured and censored points, but no values yet for the latter."""


def _estimated(
    state: PointBlocks,
    census: Census,
    settings: Settings,
    residuals_of: Callable[[PointBlocks], Residuals],
    rough: Plan | None = None,
) -> _Estimate:
    """``rough`` is the plan that the censored points' values were drawn with, if they have any."""
    residuals = residuals_of(_each(state, _for_estimation))
    windows = residuals.windows_at_every_scale()
    plan_of = partial(plan_levels, residuals, settings=settings)
    is_rough = rough is None and any(window.cell for window in windows)
    found = plan_with_limits(windows, plan_of, census.spread, rough, is_rough)
    plan, made = found or (_assumed(windows, plan_of, census.spread), [])
    original = replace(
        plan,
        process=replace(plan.process, typical_weight=typical_weight(windows)),
        residual_df=max(census.n_measured - residuals.fixed.n_coefficients, FEWEST_MEASURED),
    )
    return _Estimate(_for_stand_ins(plan, original), made, is_rough and found is not None)


def _for_stand_ins(plan: Plan, like: Plan) -> Plan:
    """Stand-ins would mislead a criterion for λ, and an estimate of the local variance.

    ``like`` has the typical weight and the degrees of freedom of the points themselves.
    """
    return replace(
        plan,
        process=replace(plan.process, typical_weight=like.process.typical_weight),
        search=None,
        log_variance_sd=0.0,
        typical_variance=1.0,
        residual_df=like.residual_df,
        has_stand_ins=True,
    )


def _assumed(
    windows: Sequence[Window],
    plan_of: Callable[[Sequence[Window]], Plan],
    spread: float,
) -> Plan:
    """If next to nothing was measured: the likelihood's prior, scaled to the range of values."""
    plan = plan_of([window.take(np.arange(1)) for window in windows])
    return replace(plan, variance=spread**2 / sum(plan.process.levels.weights))


def _settled(
    state: PointBlocks,
    plan: Plan,
    census: Census,
    solve: _Solver,
    tolerance: float,
    notes: dict[str, str],
) -> tuple[Spline, PointBlocks]:
    """Solve, and move all the stand-ins at once, until the surface stays where it is."""
    for sweep in range(_MAX_SWEEPS):
        # If all the stand-ins are at one limit, the solver's own estimate of the noise is rounding.
        with np.errstate(invalid="ignore"):
            spline = solve(_each(state, _standing_in), plan)
        graph, tracks, blocks = Graph(), spline.track_errors, []
        step = stand_ins.damping(sweep)
        for box, block in zip(state.boxes, state.blocks, strict=True):
            task = graph.task(_swept, census, step, tracks and tracks.near(box))
            blocks.append(task(block, spline.near(box)))
        state = PointBlocks.held(graph.delayed(*blocks))
        move = np.sqrt(state.reduce(_total_move, math.fsum) / census.n_censored)
        if move < tolerance:
            break
    if not move < _ROUGHLY_SETTLED:
        notes["unsettled"] = (
            f"The fit to the censored values had not settled after {_MAX_SWEEPS} sweeps, so the "
            "surface beyond their limits is unreliable. Check for limits that the values around "
            "them contradict, or use robust=True."
        )
    return spline, state


def _solved_noise_variance(plan: Plan) -> float:
    assert plan.variance is not None
    return plan.variance * plan.process.smoothing


def _white_noise_std(plan: Plan) -> float:
    """The likelihood's estimate, whatever smoothing was asked for."""
    return math.sqrt(_solved_noise_variance(plan.with_smoothing(plan.white_noise)))


def _each(blocks: PointBlocks, change: Callable[[Points], Points]) -> PointBlocks:
    return blocks.changed([change] * len(blocks.blocks))


def _total_move(points: Points) -> float:
    return float(points.features[_MOVE].sum())


def _with_empty_state(points: Points) -> Points:
    return points.with_features(dict.fromkeys(_STATE, np.zeros(len(points))))


def _with_prior(weight: float, points: Points) -> Points:
    """See `StandIns.of_prior`."""
    return points.with_features({_WEIGHT: weight * (points.censoring != 0)})


def _at_depth(points: Points, name: str) -> Points:
    """Plain points, with each censored value as far beyond its limit as this feature says."""
    values = points.values + (points.censoring * points.features[name])[:, None]
    features = {key: own for key, own in points.features.items() if key not in (CENSORED, *_STATE)}
    return replace(points, values=values, features=features)


def _with_drawn_values(points: Points) -> Points:
    return _at_depth(points, _DRAWN)


def _for_estimation(points: Points) -> Points:
    censoring = points.censoring.astype(float)
    marks = {SIDE: censoring, TO_LIMIT: -censoring * points.features[_DRAWN]}
    return _with_drawn_values(points).with_features(marks)


def _standing_in(points: Points) -> Points:
    weights = np.where(points.censoring, points.features[_WEIGHT], points.weights)
    return replace(_at_depth(points, _DEPTH), weights=weights)


def _swept(
    census: Census, step: float, tracks: TrackErrors | None, points: Points, spline: LocalSpline
) -> Points:
    """Move the stand-ins by this ``step`` toward those that suit their cavities in ``spline``."""
    if not len(rows := np.flatnonzero(points.censoring)):
        return points
    own, model = points.take(rows), spline.model
    assert model.process is not None
    unit_noise = model.variance.overall * model.process.smoothing
    noise, solved = unit_noise / own.weights, _standing_in(own)
    old = StandIns(own.features[_DEPTH], solved.weights / unit_noise)
    found = AtPoints(**leave_one_out(spline, tracks.removed_from(solved) if tracks else solved))
    # The leverage is the cavity's share of the variance of the leave-one-out residual.
    leverage = np.clip(found.leverage, 0.0, 1 - 1e-12)
    variance = leverage / (1 - leverage) / old.precision
    cavity = Cavity(old.depth - own.censoring * found.loo_residual, variance)
    new, surface = (
        old.toward(StandIns.matching(cavity, noise, census.prior), step),
        old.applied_to(cavity),
    )
    earlier = Cavity(own.features[_SURFACE], own.features[_VARIANCE])
    state = {
        _DEPTH: new.depth,
        _WEIGHT: new.precision * unit_noise,
        _DRAWN: stand_ins.drawn_depth(surface.depth, noise, _uniform(own)),
        _SURFACE: surface.depth,
        _VARIANCE: surface.variance,
        _MOVE: stand_ins.squared_moves(earlier, surface, noise + (_ROUNDING * census.spread) ** 2),
    }
    table = np.zeros((len(state), len(points)))
    table[:, rows] = list(state.values())
    return points.with_features(dict(zip(state, table, strict=True)))


def _uniform(points: Points) -> Array:
    """A random number between 0 and 1 for each point, which its place and any time fix."""
    columns = [*points.xy.T, *([points.features[TIME]] if TIME in points.features else [])]
    return uniform_hashes(*(np.ascontiguousarray(column).view(np.int64) for column in columns))
