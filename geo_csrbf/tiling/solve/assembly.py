"""From the solved stages to a spline: the fixed terms' coefficients, and the figures of the fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from geo_csrbf.core.criteria import Figures, gcv, score
from geo_csrbf.core.likelihood import anisotropy_of
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array
from geo_csrbf.core.search import SPAN
from geo_csrbf.tiling.blocks.point_blocks import PointBlocks
from geo_csrbf.tiling.model.parameters import Form
from geo_csrbf.tiling.model.spline import Spline
from geo_csrbf.tiling.plan.estimation import Plan
from geo_csrbf.tiling.plan.frame import Frame
from geo_csrbf.tiling.plan.least_squares import Baseline
from geo_csrbf.tiling.solve.cascade import Solved, trend_mix

EVEN = 1e9
"""Degrees of freedom of a variance that is the same everywhere."""


def trend_spline(cloud: PointBlocks, baseline: Baseline, settings: Settings) -> Spline:
    """For points that the trend and covariates fit exactly. With none to spare, errors are NaN."""
    frame, fixed = Frame(baseline.origin, np.eye(2)), len(baseline.coefficients)
    variance = 0.0 if cloud.count > fixed and baseline.exact else np.nan
    form = _form(baseline, frame, (), baseline.gram, [baseline.gram])
    form = replace(form, variance=variance, coefficients=baseline.coefficients)
    given = settings.smoothing if not isinstance(settings.smoothing, str) else 0.0
    report = _report(cloud, form, settings) | {
        "radius": settings.radius[0] if settings.radius else None,
        "smoothing": given,
        "gcv": variance,
        "df": float(fixed),
        "noise_std": variance,
    }
    return Spline(form, [], report, np.empty((2, 0)), frame.box(np.array(cloud.bounds)))


def tiled_spline(
    cloud: PointBlocks, baseline: Baseline, settings: Settings, plan: Plan, solved: Solved
) -> Spline:
    frame, finest = Frame(baseline.origin, plan.stretch), solved.totals[-1]
    stages = tuple(level.stage for level in solved.levels)
    penalties = [total.penalty for total in solved.totals]
    form = _form(baseline, frame, stages, solved.totals[0].gram, penalties)
    columns = len(form.column_mix)
    cleared = form.trend_mix if len(stages) == 1 else np.eye(columns + 1, columns)
    mix = cleared @ form.column_mix
    n, scatter, trace, at_bound = finest.scalars
    rss = mix @ finest.squares @ mix + scatter
    trace -= np.sum(form.covariate_covariance * (cleared.T @ finest.leverage @ cleared)[1:, 1:])
    if len(stages) == 1:
        trace -= np.sum(form.trend_covariance * finest.leverage[columns:, columns:])
    trace = max(trace, 1e-300)

    smoothing = solved.smoothing if plan.search is None else float(np.median(solved.tile_smoothing))
    whole = len(stages) == 1 and len(solved.tile_smoothing) == 1
    energy = float(mix @ finest.gram @ mix) / max(n - len(baseline.coefficients), 1)
    if plan.variance is not None and not whole:
        variance, pooled = plan.variance, solved.smoothing
    elif plan.variance is None and smoothing > 1e-20:
        variance, pooled = rss / trace / smoothing, smoothing
    else:
        variance, pooled = energy + (scatter / smoothing / n if smoothing > 1e-20 else 0), smoothing
    unevenness = plan.unevenness if whole or plan.variance is not None else 0.4
    freedom = max(2 / unevenness**2, 2.0) if unevenness else EVEN
    form = replace(
        form,
        covariance=plan.covariance,
        variance=float(variance),
        smoothing=float(pooled),
        freedom=freedom,
        typical=float(variance * plan.typical),
        inflation=plan.inflation,
    )
    report = _report(cloud, form, settings) | {
        "radius": plan.covariance.radii[0],
        "levels": len(plan.covariance.radii),
        "tiles": len(solved.tile_smoothing),
        "smoothing": smoothing if isinstance(settings.smoothing, str) else settings.smoothing,
        "smoothing_at_bound": bool(at_bound > len(solved.tile_smoothing) / 2),
        "gcv": float(n * rss / trace**2),
        "df": float(n - trace),
        "noise_std": float(np.sqrt(rss / trace)),
    }
    bounds = frame.box(np.array(cloud.bounds))
    return Spline(form, solved.levels, report, _curve(plan, solved), bounds)


def _form(
    baseline: Baseline, frame: Frame, stages: tuple[Any, ...], gram: Array, penalties: list[Array]
) -> Form:
    """Generalised least squares: first for the trend, then for the covariates over all stages."""
    terms, columns = len(baseline.trend.powers), 1 + len(baseline.means)
    mix, rows = trend_mix(gram, terms)[:, :columns], slice(len(gram) - terms, None)
    penalty = sum((p[:columns, :columns] for p in penalties[1:]), mix.T @ penalties[0] @ mix)
    covariate_covariance = np.linalg.inv(penalty[1:, 1:])
    correction = covariate_covariance @ penalty[1:, 0]
    column_mix = np.append(1.0, -correction)
    return Form(
        frame=frame,
        trend=frame.trend(baseline.trend),
        stages=stages,
        covariance=None,
        trend_mix=mix,
        column_mix=column_mix,
        coefficients=baseline.coefficients + np.append(-mix[rows] @ column_mix, correction),
        means=baseline.means,
        trend_covariance=np.linalg.inv(gram[rows, rows]),
        covariate_covariance=covariate_covariance,
        variance=1.0,
        smoothing=1.0,
        typical=1.0,
        freedom=EVEN,
        inflation=1.0,
    )


def _report(cloud: PointBlocks, form: Form, settings: Settings) -> dict[str, Any]:
    anisotropy = anisotropy_of(form.frame.stretch)
    errors = np.sqrt(form.variance * np.diag(form.covariate_covariance))
    return {
        "n": cloud.count,
        "kernel": settings.kernel.name,
        "spacing": float(np.median(cloud.spacings)),
        "anisotropy": anisotropy and list(anisotropy),
        "levels": 0,
        "tiles": 0,
        "smoothing_at_bound": False,
        "coefficients": form.coefficients[len(form.trend.powers) :].tolist(),
        "coefficient_stderr": errors.tolist(),
    }


def _curve(plan: Plan, solved: Solved) -> Array:
    """The criterion in its usual units, over the scan or else about the pooled λ."""
    if plan.search is None:
        return np.empty((2, 0))
    smoothing, figures = plan.scan or (plan.search.start * np.exp(SPAN), Figures(*solved.curve))
    if plan.search.criterion.endswith("gcv"):
        return np.array([smoothing, gcv(figures)])
    return np.array([smoothing, score(plan.search.criterion, figures, plan.search.noise_variance)])
