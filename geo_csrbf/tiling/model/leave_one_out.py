"""Fitted values, leverage and leave-one-out residuals at the points that were fitted."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from geo_csrbf.core.expansion import Targets
from geo_csrbf.core.points import Array, Points
from geo_csrbf.tiling.model.local_spline import evaluate
from geo_csrbf.tiling.model.parameters import Part
from geo_csrbf.tiling.model.uncertainty import from_fixed_terms, site_precisions


def leave_one_out(part: Part, points: Points) -> dict[str, Array]:
    """Also ``loo_std``, the standard deviation expected of each ``loo_residual``.

    ``points`` carry the weights that they were fitted with.
    """
    form = part.form
    fitted = evaluate(part, points.xy, points.covariates)["value"]
    if not form.stages or not len(points):
        zeros = np.zeros(len(points))
        leverage = points.weights * _least_squares_variance(part, points)
        return {"fitted": fitted, "leverage": leverage, "loo_residual": zeros, "loo_std": zeros}
    xy, weight, smoothing, c = _sites_of(part, form.frame.forward(points.xy))
    precision, scale, solved = site_precisions(part, Targets(xy))
    if solved is not None:
        smoothing = np.full(len(xy), form.smoothing)
    precision = np.clip(precision - _lost_to_fixed_terms(part, c), 1e-200, weight / smoothing)
    # A point is its site's mean plus its own deviation, which only its replicates speak for.
    own = np.minimum(points.weights / weight, 1.0)
    alone = own > 1 - 1e-12
    free = np.where(alone, 0.0, 1 - own) + own * smoothing * precision / weight
    residual = points.values[:, 0] - fitted
    solved = form.column_mix @ _cleared(part, c) if solved is None else solved
    residual[alone] = (solved * smoothing / weight)[alone]
    return {
        "fitted": fitted,
        "leverage": 1 - free,
        "loo_residual": residual / free,
        "loo_std": np.sqrt(scale * smoothing / points.weights / free),
    }


def _sites_of(part: Part, xy: Array) -> tuple[Array, Array, Array, Array]:
    """For each point, its site's place, weight and λ, and its coefficients in its own tile."""
    found = []
    for piece in part.pieces[-1]:
        tile = np.repeat(np.arange(len(piece.boxes)), np.diff(piece.starts))
        entries = np.flatnonzero(piece.owner[piece.rows] == tile)
        rows = piece.rows[entries]
        columns = piece.weight[rows], piece.smoothing[tile[entries]], piece.coefficients.T[entries]
        found.append(np.column_stack([piece.xy[rows], *columns]))
    table = np.concatenate(found)
    table = table[KDTree(table[:, :2], balanced_tree=False).query(xy)[1]]
    return table[:, :2].copy(), table[:, 2], table[:, 3], table[:, 4:].T


def _cleared(part: Part, c: Array) -> Array:
    """Coefficients of the data and covariates, clear of the trend if this stage carries it."""
    return part.form.trend_mix.T @ c if len(part.form.stages) == 1 else c


def _lost_to_fixed_terms(part: Part, c: Array) -> Array:
    form = part.form
    covariates, terms = _cleared(part, c)[1:], c[len(form.column_mix) :]
    lost = ((form.covariate_covariance @ covariates) * covariates).sum(axis=0)
    return lost + ((form.trend_covariance @ terms) * terms).sum(axis=0) if len(terms) else lost


def _least_squares_variance(part: Part, points: Points) -> Array:
    if not len(points):
        return np.zeros(0)
    targets = Targets(part.form.frame.forward(points.xy))
    centred = points.covariates - part.form.means
    return from_fixed_terms(part, targets, centred, np.ones(len(points)))
