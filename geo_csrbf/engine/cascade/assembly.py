"""From the solved stages to a spline: the fixed terms' coefficients, and the fit's summary."""

from dataclasses import replace
from typing import Any

import numpy as np

from geo_csrbf.core.covariance.anisotropy import anisotropy_of
from geo_csrbf.core.estimation.criteria import FitStatistics, gcv, score
from geo_csrbf.core.estimation.search import LOG_OFFSETS
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.cascade.columns import DATA, Columns
from geo_csrbf.engine.cascade.parameters import Parameters
from geo_csrbf.engine.cascade.solve import Solution, trend_mix
from geo_csrbf.engine.cascade.stages import Stage
from geo_csrbf.engine.estimation.least_squares import LeastSquares
from geo_csrbf.engine.estimation.plan import Plan
from geo_csrbf.engine.fitted.spline import Spline
from geo_csrbf.engine.model.frame import Frame
from geo_csrbf.engine.model.variance import VarianceModel, estimate_variance


def trend_spline(blocks: PointBlocks, ols: LeastSquares, settings: Settings) -> Spline:
    """For points that the trend and covariates fit exactly. With none to spare, errors are NaN."""
    frame, fixed = Frame(ols.origin, np.eye(2)), len(ols.coefficients)
    variance = 0.0 if blocks.count > fixed and ols.exact else np.nan
    fit = _fixed_terms(ols, frame, (), ols.gram, [ols.gram])
    fit = replace(fit, variance=VarianceModel(variance), coefficients=ols.coefficients)
    report = _report(blocks, fit, settings) | {
        "radius": settings.radius[0] if settings.radius else None,
        "smoothing": settings.smoothing if not isinstance(settings.smoothing, str) else 0.0,
        "gcv": variance,
        "df": float(fixed),
        "noise_std": variance,
    }
    return Spline(fit, [], report, np.empty((2, 0)), frame.box(blocks.bounds))


def tiled_spline(
    blocks: PointBlocks, ols: LeastSquares, settings: Settings, plan: Plan, solution: Solution
) -> Spline:
    frame, finest, tiles = (
        Frame(ols.origin, plan.stretch),
        solution.sums[-1],
        solution.tile_smoothing,
    )
    stages = tuple(solved.stage for solved in solution.stages)
    penalties = [sums.penalty for sums in solution.sums]
    fit = _fixed_terms(ols, frame, stages, solution.sums[0].gram, penalties)
    covariates, terms, observed = fit.columns.covariates, fit.columns.trend, len(fit.column_mix)
    # In a cascade the trend was taken out with the coarsest stage.
    cleared = fit.trend_mix if len(stages) == 1 else np.eye(len(finest.gram), observed)
    mix, n = cleared @ fit.column_mix, finest.observations
    rss = mix @ finest.squares @ mix + finest.scatter
    leverage = (cleared.T @ finest.leverage @ cleared)[covariates, covariates]
    trace = finest.trace - np.sum(fit.covariate_covariance * leverage)
    if len(stages) == 1:
        trace -= np.sum(fit.trend_covariance * finest.leverage[terms, terms])
    trace = max(trace, 1e-300)

    median = solution.smoothing if plan.search is None else float(np.median(tiles))
    energy = float(mix @ finest.gram @ mix) / max(n - len(ols.coefficients), 1)
    means = float(rss / trace), energy, float(finest.scatter / n)
    whole = len(stages) == len(tiles) == 1
    fit = replace(
        fit,
        variance=estimate_variance(
            plan, solution.smoothing, median, *means, whole, stages[0].covariance == plan.covariance
        ),
    )
    report = _report(blocks, fit, settings) | {
        "radius": plan.radius,
        "levels": plan.levels,
        "tiles": len(tiles),
        "smoothing": median if isinstance(settings.smoothing, str) else settings.smoothing,
        "smoothing_at_bound": bool(finest.tiles_at_bound > len(tiles) / 2),
        "gcv": float(n * rss / trace**2),
        "df": float(n - trace),
        "noise_std": float(np.sqrt(rss / trace)),
    }
    return Spline(fit, solution.stages, report, _curve(plan, solution), frame.box(blocks.bounds))


def _fixed_terms(
    ols: LeastSquares, frame: Frame, stages: tuple[Stage, ...], gram: Array, penalties: list[Array]
) -> Parameters:
    """Generalised least squares: first for the trend, then for the covariates over all stages."""
    columns = Columns(len(ols.means), len(stages) > 1, len(ols.trend.powers))
    observed, covariates, terms = columns.observed, columns.covariates, columns.trend
    mix = trend_mix(gram, columns.n_terms)[:, observed]
    penalty = sum((p[observed, observed] for p in penalties[1:]), mix.T @ penalties[0] @ mix)
    covariate_covariance = np.linalg.inv(penalty[covariates, covariates])
    correction = covariate_covariance @ penalty[covariates, DATA]
    column_mix = np.append(1.0, -correction)
    return Parameters(
        frame=frame,
        trend=frame.trend(ols.trend),
        stages=stages,
        trend_mix=mix,
        column_mix=column_mix,
        coefficients=ols.coefficients + np.append(-mix[terms] @ column_mix, correction),
        covariate_means=ols.means,
        trend_covariance=np.linalg.inv(gram[terms, terms]),
        covariate_covariance=covariate_covariance,
        variance=VarianceModel(1.0),
    )


def _report(blocks: PointBlocks, fit: Parameters, settings: Settings) -> dict[str, Any]:
    anisotropy = anisotropy_of(fit.frame.stretch)
    errors = np.sqrt(fit.variance.overall * np.diag(fit.covariate_covariance))
    return {
        "n": blocks.count,
        "kernel": settings.kernel.name,
        "spacing": float(np.median(blocks.spacings)),
        "anisotropy": anisotropy and list(anisotropy),
        "levels": 0,
        "tiles": 0,
        "smoothing_at_bound": False,
        "coefficients": fit.coefficients[fit.columns.n_terms :].tolist(),
        "coefficient_stderr": errors.tolist(),
    }


def _curve(plan: Plan, solution: Solution) -> Array:
    """The criterion in its usual units, over the scan or else about the pooled λ."""
    if (search := plan.search) is None:
        return np.empty((2, 0))
    about_start = search.start * np.exp(LOG_OFFSETS), FitStatistics(*solution.curve)
    smoothing, statistics = plan.scan or about_start
    if search.criterion.endswith("gcv"):
        return np.array([smoothing, gcv(statistics)])
    return np.array([smoothing, score(search.criterion, statistics, search.noise_variance)])
