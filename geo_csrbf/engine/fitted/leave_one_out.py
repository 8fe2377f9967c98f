"""Fitted values, leverage and leave-one-out residuals at the points that were fitted."""

import numpy as np
import scipy

from geo_csrbf.core.evaluation.targets import Targets
from geo_csrbf.core.linalg.blas import single_threaded
from geo_csrbf.core.points import Array, Points
from geo_csrbf.engine.cascade.uncertainty import from_fixed_terms, site_precisions
from geo_csrbf.engine.fitted.local_spline import LocalSpline


@single_threaded()
def leave_one_out(spline: LocalSpline, points: Points) -> dict[str, Array]:
    """Also ``loo_std``, the standard deviation expected of each ``loo_residual``.

    ``points`` carry the weights that they were fitted with.
    """
    fit = spline.parameters
    fitted = spline.evaluate(points.xy, points.covariates)["value"]
    residual = points.values[:, 0] - fitted
    if not fit.stages or not len(points):
        leverage = points.weights * _least_squares_variance(spline, points)
        # Without a point that alone fixes a term of the trend, nothing predicts its value.
        loo = residual / np.where(leverage < 1 - 1e-9, 1 - leverage, np.nan)
        return {"fitted": fitted, "leverage": leverage, "loo_residual": loo, "loo_std": 0 * loo}
    xy, weight, smoothing, c = _sites_of(spline, fit.frame.forward(points.xy))
    precision, scale, solved = site_precisions(spline, Targets(xy))
    if solved is not None:
        smoothing = np.full(len(xy), fit.variance.smoothing)
    precision = np.clip(precision - _lost_to_fixed_terms(spline, c), 1e-200, weight / smoothing)
    # A point is its site's mean plus its own deviation, which only its replicates speak for.
    own = np.minimum(points.weights / weight, 1.0)
    alone = own > 1 - 1e-12
    free = np.where(alone, 0.0, 1 - own) + own * smoothing * precision / weight
    solved = fit.column_mix @ _cleared(spline, c) if solved is None else solved
    residual[alone] = (solved * smoothing / weight)[alone]
    return {
        "fitted": fitted,
        "leverage": 1 - free,
        "loo_residual": residual / free,
        "loo_std": np.sqrt(scale * smoothing / points.weights / free),
    }


def _sites_of(spline: LocalSpline, xy: Array) -> tuple[Array, Array, Array, Array]:
    """For each point, its site's place, weight and λ, and its coefficients in its own tile."""
    found = []
    for chunk in spline.chunks[-1]:
        tile = np.repeat(np.arange(len(chunk.boxes)), np.diff(chunk.starts))
        entries = np.flatnonzero(chunk.owner[chunk.rows] == tile)
        rows = chunk.rows[entries]
        columns = chunk.weight[rows], chunk.smoothing[tile[entries]], chunk.coefficients.T[entries]
        found.append(np.column_stack([chunk.xy[rows], *columns]))
    table = np.concatenate(found)
    table = table[scipy.spatial.KDTree(table[:, :2], balanced_tree=False).query(xy)[1]]
    return table[:, :2].copy(), table[:, 2], table[:, 3], table[:, 4:].T


def _cleared(spline: LocalSpline, c: Array) -> Array:
    """Coefficients of the data and covariates, clear of the trend if this stage carries it."""
    return spline.parameters.trend_mix.T @ c if len(spline.parameters.stages) == 1 else c


def _lost_to_fixed_terms(spline: LocalSpline, c: Array) -> Array:
    fit = spline.parameters
    covariates, terms = _cleared(spline, c)[fit.columns.covariates], c[fit.columns.trend]
    lost = ((fit.covariate_covariance @ covariates) * covariates).sum(axis=0)
    return lost + ((fit.trend_covariance @ terms) * terms).sum(axis=0) if len(terms) else lost


def _least_squares_variance(spline: LocalSpline, points: Points) -> Array:
    if not len(points):
        return np.zeros(0)
    targets = Targets(spline.parameters.frame.forward(points.xy))
    centred = points.covariates - spline.parameters.covariate_means
    return from_fixed_terms(spline, targets, centred, np.ones(len(points)))
