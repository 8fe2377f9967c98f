"""Fitted values, leverage and leave-one-out residuals at the points that were fitted."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.evaluation.blending import Blend
from geo_csrbf.core.linalg.blas import single_threaded
from geo_csrbf.core.points import Array, Points
from geo_csrbf.engine.fitted.local_spline import LocalSpline
from geo_csrbf.engine.model.solution import Query, Solution


class AtPoints(NamedTuple):
    fitted: Array
    leverage: Array
    loo_residual: Array
    loo_std: Array
    """The standard deviation that is expected of each leave-one-out residual."""
    shared_error: Array
    """The error that each point shares with others, where the solver has estimated that itself."""


@single_threaded()
def leave_one_out(spline: LocalSpline, points: Points) -> dict[str, Array]:
    """The fields of `AtPoints`. ``points`` carry the weights that they were fitted with."""
    targets = Query(points.xy, points.covariates, points.features)
    query, offsets, _ = spline.placed(targets)
    points = replace(points, values=points.values - offsets[:, None])
    blend = Blend(len(AtPoints._fields), len(points))
    of_part = _of_fixed_effects if spline.model.process is None else _of_process
    for solution, rows, weight, is_held in spline.parts(query):
        if is_held is not None:
            rows, weight = rows[is_held], weight[is_held]
        if not len(rows):
            continue
        blend.add(
            rows, weight, np.array(of_part(spline, solution, query.take(rows), points.take(rows)))
        )
    found = AtPoints(*blend.mean())
    found.fitted[:] += offsets
    if spline.model.mesh is not None:
        # The correction moves the surface at these points, whether or not they are left out.
        rows = spline.in_ribbon(points.xy).rows
        corrections = spline.surface(targets.take(rows)).corrections
        found.fitted[rows] += corrections
        found.loo_residual[rows] -= corrections
    return found._asdict()


def _of_process(spline: LocalSpline, solution: Solution, query: Query, points: Points) -> AtPoints:
    fitted, site = spline.values(solution, query)[0], solution.at_sites(query)
    solved = site.covariate_coefficients
    lost_to_slopes = ((spline.model.fixed.slope_covariance @ solved) * solved).sum(axis=0)
    site_noise = site.smoothing / site.weight
    precision = np.clip(site.precision - lost_to_slopes, 1e-200, 1 / site_noise)
    # A point is its site's mean plus a deviation of its own, which only its replicates speak for.
    share = np.minimum(points.weights / site.weight, 1.0)
    is_alone = share > 1 - 1e-12
    unexplained = np.where(is_alone, 0.0, 1 - share) + share * site_noise * precision
    # The solve gives a lone point's residual to full precision, even when λ is all but zero.
    residual = points.values[:, 0] - fitted - site.shared_error
    residual = np.where(is_alone, site.coefficient * site_noise, residual)
    variance = site.local_variance * site.smoothing / points.weights / unexplained
    return AtPoints(
        fitted, 1 - unexplained, residual / unexplained, np.sqrt(variance), site.shared_error
    )


def _of_fixed_effects(
    spline: LocalSpline, solution: Solution, query: Query, points: Points
) -> AtPoints:
    """For fixed effects that fit the points exactly."""
    fitted = spline.values(solution, query)[0]
    variance = solution.variances(query).trend + spline.variance_from_slopes(solution, query)
    leverage = points.weights * variance
    # Without a point that alone fixes a term of the trend, nothing predicts its value.
    residual = (points.values[:, 0] - fitted) / np.where(leverage < 1 - 1e-9, 1 - leverage, np.nan)
    return AtPoints(fitted, leverage, residual, 0 * residual, np.zeros(len(points)))
