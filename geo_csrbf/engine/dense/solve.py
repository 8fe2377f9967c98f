"""What the exact solver and the patches do at the time of the fit.

They choose λ, estimate the scale of the variance and the covariates' slopes, and report the fit's
figures. The surface itself is solved when it is evaluated.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from geo_csrbf.core.covariance.levels import NOISE_FLOOR
from geo_csrbf.core.estimation.windows import Window
from geo_csrbf.engine.dense.solution import Information
from geo_csrbf.engine.estimation.plan import Plan
from geo_csrbf.engine.estimation.scale import FitFigures
from geo_csrbf.engine.estimation.smoothing import (
    criterion_tile,
    exact_statistics,
    smoothing_of_whole,
    too_little_smoothing,
)
from geo_csrbf.engine.estimation.windows import Residuals
from geo_csrbf.engine.model.description import Description


def choose_smoothing(residuals: Residuals, plan: Plan, is_whole: bool) -> FitFigures:
    """One λ for the whole fit, by the criterion on all the points or pooled over windows.

    The heights on breaklines take no part, since they are no evidence about the noise.
    """
    process, fixed, search = plan.process.for_values(), residuals.fixed, plan.search
    # Under heavy smoothing only windows of cell means are wide enough to show its effect.
    windows: list[Window] = (
        [residuals.window(fixed.residual_sites(residuals.blocks.gather()))]
        if is_whole
        else residuals.criterion_windows(plan.lossless_cell)
    )
    tiles = [criterion_tile(window, process, fixed if is_whole else None) for window in windows]
    smoothing, about_start = process.smoothing, None
    signal = sum(weight for term in process.terms for weight in term.levels.weights)
    try:
        if search is not None:
            smoothing, about_start = (
                smoothing_of_whole(search, *tiles) if is_whole else search.refine(tiles)
            )
        # A dense solve never has less noise than the floor.
        solved = max(smoothing, NOISE_FLOOR * signal * process.typical_weight)
        statistics = exact_statistics(tiles, solved)
    except np.linalg.LinAlgError:
        raise too_little_smoothing() from None
    scatter = sum(tile.scatter for tile in tiles)
    return FitFigures(
        smoothing=smoothing,
        is_at_bound=search is not None and search.at_bound(smoothing),
        is_whole=is_whole,
        noise_variance=float(statistics.rss / np.maximum(statistics.trace, 1e-300)),
        reml_variance=float(
            (statistics.quadratic_form - scatter) / solved / np.maximum(statistics.n_contrasts, 1)
        ),
        scatter=float(scatter / statistics.n),
        about_start=about_start,
    )


def with_estimated_slopes(
    model: Description, information_of: Callable[[Description], Information]
) -> tuple[Description, float]:
    """The model with the slopes of generalised least squares, and the points' mean leverage."""
    information = information_of(model)
    covariance = np.linalg.inv(information.covariate_gram)
    slopes = model.fixed.slopes + covariance @ information.covariate_scores
    fixed = replace(model.fixed, slopes=slopes, slope_covariance=covariance)
    leverage = (information.leverage + len(slopes)) / max(information.points, 1)
    return replace(model, fixed=fixed), float(min(leverage, 1.0))
