"""The figures of a fit that `Spline.summary` gives, as JSON types."""

from typing import Any

import numpy as np

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.covariance.anisotropy import anisotropy_of
from geo_csrbf.core.features import covariate_name
from geo_csrbf.core.kernels import Wendland
from geo_csrbf.core.model import Settings
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.estimation.plan import Plan
from geo_csrbf.engine.estimation.scale import FitFigures
from geo_csrbf.engine.estimation.tension import equivalent_tension
from geo_csrbf.engine.model.description import Description


def of_fixed_effects(blocks: PointBlocks, model: Description, settings: Settings) -> dict[str, Any]:
    """For a model without a process."""
    return _of_any_model(blocks, model, settings) | {
        "radius": settings.radius[0] if settings.radius else None,
        "smoothing": 0.0 if isinstance(settings.smoothing, str) else settings.smoothing,
        "gcv": model.variance.overall,
        "df": float(model.fixed.n_coefficients),
        "noise_std": model.variance.overall,
    }


def of_process(
    blocks: PointBlocks, model: Description, settings: Settings, plan: Plan, solved: Covariance
) -> dict[str, Any]:
    """``solved`` are the levels that the values were solved with."""
    figures = _of_any_model(blocks, model, settings)
    figures |= {"radius": plan.process.radius, "levels": plan.n_levels}
    if plan.n_levels > 1:
        tension = settings.tension
        figures["tension"] = (
            equivalent_tension(plan.process, solved) if tension is None else tension
        )
        figures["line_factor"] = plan.holdout_factor
        figures["line_offset_std"] = plan.track_offset_std
    if plan.process.has_time:
        figures["duration"] = plan.process.duration
    return figures


def of_solver(
    settings: Settings, figures: FitFigures, tiles: int, df: float, gcv: float
) -> dict[str, Any]:
    return {
        "tiles": tiles,
        "smoothing": figures.smoothing
        if isinstance(settings.smoothing, str)
        else settings.smoothing,
        "smoothing_at_bound": figures.is_at_bound,
        "gcv": gcv,
        "df": df,
        "noise_std": float(np.sqrt(figures.noise_variance)),
    }


def of_tracks(plan: Plan) -> dict[str, Any]:
    """The likelihood's estimates. The last level of the tracks' term is their offset."""
    assert plan.variance is not None
    overall, (tracks,) = plan.variance, plan.process.errors
    return {
        "noise_std": float(np.sqrt(plan.white_noise * overall)),
        "track_std": float(np.sqrt(sum(tracks.levels.weights) * overall)),
        "track_offset_std": float(np.sqrt(tracks.levels.weights[-1] * overall)),
    }


def _of_any_model(blocks: PointBlocks, model: Description, settings: Settings) -> dict[str, Any]:
    anisotropy = anisotropy_of(model.frame.stretch)
    kernel = model.process.levels.kernel if model.process else settings.kernel or Wendland()
    scales = model.process.covariate_scales if model.process else {}
    errors = np.sqrt(model.variance.overall * np.diag(model.fixed.slope_covariance))
    return {
        "n": blocks.count,
        "kernel": kernel.name,
        "spacing": blocks.median_spacing,
        "anisotropy": anisotropy and list(anisotropy),
        "levels": 0,
        "tiles": 0,
        "smoothing_at_bound": False,
        "coefficients": model.fixed.slopes.tolist(),
        "coefficient_stderr": errors.tolist(),
        "covariate_scales": [scales.get(covariate_name(number)) for number in range(len(errors))],
    }
