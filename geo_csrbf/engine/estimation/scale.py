"""What a solver reports of its fit, and the scale of the variance that follows from it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.covariance.process import Process
from geo_csrbf.core.estimation.criteria import FitStatistics
from geo_csrbf.core.estimation.search import LOG_OFFSETS
from geo_csrbf.engine.estimation.plan import Plan
from geo_csrbf.engine.model.track_errors import LevellingVariance
from geo_csrbf.engine.model.variance import CONSTANT, VarianceModel

_USUAL_LOG_VARIANCE_SD = 0.4
"""The standard deviation of log v(x) where no windows measured it is that of moderate terrain."""
_ESTIMATION_DF = 12.0
"""With d residual degrees of freedom, estimating the model multiplies the variances by about
1 + this / d. Three parameters matter: the scale, the roughness and the noise. Each adds 2 / d to
the squared error (Prasad and Rao, 1990), and as much again through the tails of Student's t."""
_NEGLIGIBLE_SMOOTHING = 1e-20
"""Below this λ the residuals are rounding errors."""


class FitFigures(NamedTuple):
    smoothing: float
    """The λ that was solved with. If tiles chose their own, it is their median."""
    is_at_bound: bool
    """Whether the search for λ ran to an end of its range."""
    is_whole: bool
    """Whether one solve took all the points."""
    noise_variance: float
    """RSS / tr(I − A)"""
    reml_variance: float
    """yᵀPy, divided by the residual degrees of freedom."""
    scatter: float
    """The sum of squares of replicates about their means, divided by the number of points."""
    about_start: FitStatistics | None
    """The statistics about the start of the search, if there was one."""


def estimate_variance(plan: Plan, figures: FitFigures) -> tuple[Process, VarianceModel]:
    """The process with the λ that standard errors take, and the scale of its variance."""
    process, smoothing = plan.process, figures.smoothing
    # The solve's own REML estimate is valid only if one system held every point, with the estimated
    # weights and no track errors. Otherwise the windows' estimate is used.
    is_exact_reml = figures.is_whole and process.value_levels is None and not process.errors
    if plan.variance is not None and (plan.has_stand_ins or not is_exact_reml):
        overall = plan.variance
        smoothing = smoothing if figures.is_whole else process.smoothing
        overall *= _change_with_smoothing(plan, figures, smoothing)
    elif plan.variance is None and smoothing > _NEGLIGIBLE_SMOOTHING:
        # One level has the classical estimate σ² / λ.
        overall = figures.noise_variance / smoothing
    else:
        # This is the restricted maximum likelihood estimate, which also holds for an interpolant.
        from_scatter = figures.scatter / smoothing if smoothing > _NEGLIGIBLE_SMOOTHING else 0.0
        overall = (figures.reml_variance + from_scatter) * plan.chart_factor
    if not overall > 0 and plan.variance:
        # Points that lie exactly on the planes of their faces leave the solve nothing but rounding.
        overall = plan.variance
    overall *= _allowance(plan)
    is_measured = figures.is_whole or plan.variance is not None
    log_variance_sd = plan.log_variance_sd if is_measured else _USUAL_LOG_VARIANCE_SD
    # The log of a variance estimate with k degrees of freedom has a variance of about 2 / k.
    prior_df = max(2 / log_variance_sd**2, 2.0) if log_variance_sd else CONSTANT
    variance = VarianceModel(overall, overall * plan.typical_variance, prior_df, plan.inflation)
    return replace(process, smoothing=smoothing), variance


def _change_with_smoothing(plan: Plan, figures: FitFigures, smoothing: float) -> float:
    """The factor by which the estimate of the variance changes, if a criterion moved λ.

    Without it a λ that is twice the likelihood's would also double the noise.
    """
    if plan.search is None or figures.about_start is None or smoothing == plan.white_noise:
        return 1.0
    log_grid = np.log(plan.search.start) + LOG_OFFSETS
    log_variances = np.log(figures.about_start.quadratic_form + 1e-300) - log_grid
    chosen, estimated = np.interp(np.log([smoothing, plan.white_noise]), log_grid, log_variances)
    return float(np.exp(chosen - estimated))


def _allowance(plan: Plan) -> float:
    """The factor on all variances that allows for the errors of the likelihood's estimates."""
    return 1.0 if plan.variance is None else 1 + _ESTIMATION_DF / max(plan.residual_df, 1.0)


def with_tracks(plan: Plan, variance: VarianceModel, levelling: LevellingVariance) -> VarianceModel:
    """With the errors of tracks, of which ``levelling`` stays in the surface."""
    assert plan.variance is not None
    shared = float(np.sum(plan.process.errors[0].levels.weights))
    # Levelled points are smoother than the model expects, so only the likelihood's figures hold.
    overall = plan.variance * _allowance(plan)
    return replace(
        variance,
        overall=overall,
        prior_mean=overall * plan.typical_variance,
        levelling=levelling.total * overall,
        mean_offset=levelling.mean_offset * overall,
        track_noise=shared * overall,
    )
