"""From the solved stages to a cascade: the fixed effects' corrections, and the fit's figures."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.estimation.criteria import FitStatistics
from geo_csrbf.core.points import Array
from geo_csrbf.engine.cascade.columns import DATA, Columns
from geo_csrbf.engine.cascade.parameters import CascadeParameters
from geo_csrbf.engine.cascade.solution import Cascade
from geo_csrbf.engine.cascade.solve import SolvedStages, trend_mix
from geo_csrbf.engine.cascade.stages import Stage
from geo_csrbf.engine.estimation.least_squares import LeastSquares
from geo_csrbf.engine.estimation.scale import FitFigures
from geo_csrbf.engine.model.fixed_effects import FixedEffects


class SolvedCascade(NamedTuple):
    cascade: Cascade
    fixed: FixedEffects
    """With the coefficients of generalised least squares."""
    figures: FitFigures
    tiles: int
    df: float
    gcv: float


def cascade_without_stages(least_squares: LeastSquares, bounds: Array) -> Cascade:
    """For points that the fixed effects fit exactly. It knows only how uncertain the trend is."""
    fixed = least_squares.fixed
    terms, covariates = np.hsplit(least_squares.trend_triangle, [len(fixed.trend.powers)])
    design = np.hstack([np.zeros((len(terms), 1)), covariates, terms])
    gram = design.T @ design
    return Cascade(_generalised_least_squares(fixed, (), gram, [gram])[0], [], bounds)


def assemble(fixed: FixedEffects, solved: SolvedStages, bounds: Array) -> SolvedCascade:
    """``fixed`` are the effects whose residuals were solved."""
    stages, finest = tuple(own.stage for own in solved.stages), solved.sums[-1]
    penalties = [sums.penalty for sums in solved.sums]
    parameters, fixed = _generalised_least_squares(fixed, stages, solved.sums[0].gram, penalties)
    covariates, terms = parameters.columns.covariates, parameters.columns.trend
    # These mixes of the finest stage's columns are the observed ones, each less its trend. If there
    # are several stages, the trend was taken out with the coarsest.
    detrended = parameters.trend_mix
    if len(stages) > 1:
        detrended = np.eye(len(finest.gram), len(parameters.column_mix))
    residual_mix, n = detrended @ parameters.column_mix, finest.observations
    rss = residual_mix @ finest.squares @ residual_mix + finest.scatter
    # tr(I − A) loses the leverage of the slopes and, if there is one stage, that of the trend.
    products = (detrended.T @ finest.coefficient_gram @ detrended)[covariates, covariates]
    trace = finest.trace - np.sum(fixed.slope_covariance * products)
    if len(stages) == 1:
        trace -= np.sum(parameters.trend_covariance * finest.coefficient_gram[terms, terms])
    trace = max(trace, 1e-300)
    figures = FitFigures(
        smoothing=float(np.median(solved.tile_smoothing)),
        is_at_bound=bool(finest.tiles_at_bound > len(solved.tile_smoothing) / 2),
        is_whole=len(stages) == len(solved.tile_smoothing) == 1,
        noise_variance=float(rss / trace),
        reml_variance=float(residual_mix @ finest.gram @ residual_mix)
        / max(n - fixed.n_coefficients, 1),
        scatter=float(finest.scatter / n),
        about_start=FitStatistics(*solved.about_start),
    )
    cascade = Cascade(parameters, solved.stages, bounds)
    tiles, gcv = len(solved.tile_smoothing), float(n * rss / trace**2)
    return SolvedCascade(cascade, fixed, figures, tiles, float(n - trace), gcv)


def _generalised_least_squares(
    fixed: FixedEffects, stages: tuple[Stage, ...], gram: Array, penalties: list[Array]
) -> tuple[CascadeParameters, FixedEffects]:
    """First for the trend, on the coarsest stage; then for the slopes, over all the stages."""
    columns = Columns(len(fixed.slopes), len(stages) > 1, len(fixed.trend.powers))
    observed, covariates, terms = columns.observed, columns.covariates, columns.trend
    mix = trend_mix(gram, columns.n_terms)[:, observed]
    penalty = sum((own[observed, observed] for own in penalties[1:]), mix.T @ penalties[0] @ mix)
    slope_covariance = np.linalg.inv(penalty[covariates, covariates])
    correction = slope_covariance @ penalty[covariates, DATA]
    column_mix = np.append(1.0, -correction)
    corrected = replace(
        fixed,
        trend_coefficients=fixed.trend_coefficients - mix[terms] @ column_mix,
        slopes=fixed.slopes + correction,
        slope_covariance=slope_covariance,
    )
    return CascadeParameters(stages, mix, column_mix, np.linalg.inv(gram[terms, terms])), corrected
