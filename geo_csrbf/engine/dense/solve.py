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
from geo_csrbf.engine.model.fixed_effects import FixedEffects

_CELLS_PER_SPREAD = 3.0
"""A region is about 3.5 of its spreads wide. It thus keeps some ten cells across, which can show a
cubic trend as well as its points do."""
_MIN_CONTRASTS = 100
"""This many residual degrees of freedom fix the noise to 7%. Windows of cell means that have fewer
give way to windows of the points."""


def merging_cell(plan: Plan, fixed: FixedEffects) -> float:
    """The side of cells whose means keep the surface and the regions' trends; 0 for the points."""
    if fixed.regions is None:
        return plan.lossless_cell
    return min(plan.lossless_cell, fixed.regions.typical_spread / _CELLS_PER_SPREAD)


def choose_smoothing(residuals: Residuals, plan: Plan, is_whole: bool) -> FitFigures:
    """One λ for the whole fit, by the criterion on all the points or pooled over windows.

    The heights on breaklines take no part, since they are no evidence about the noise.
    """
    process, fixed, search = plan.process.for_values(), residuals.fixed, plan.search
    cell = 0.0 if is_whole or process.has_time else merging_cell(plan, fixed)
    # Under heavy smoothing only windows of cell means are wide enough to show its effect.
    windows: list[Window] = (
        [residuals.window(fixed.residual_sites(residuals.blocks.gather()))]
        if is_whole
        else residuals.criterion_windows(cell)
    )
    tiles = [criterion_tile(window, process, fixed if is_whole else None) for window in windows]
    # The trends and the throws may leave too little of the windows for a criterion to judge by.
    if cell and sum(len(tile) - len(tile.basis) for tile in tiles) < _MIN_CONTRASTS:
        tiles = [criterion_tile(own, process, None) for own in residuals.criterion_windows()]
    if not is_whole and not any(len(tile) > len(tile.basis) for tile in tiles):
        search = None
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
