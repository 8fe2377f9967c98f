"""The thin-plate spline approximated by quadratic B-splines, for large data."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from geo_csrbf.core.linalg.blas import single_threaded
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.thinplate.base import ThinPlateSpline, describe_fit, shared_fields
from geo_csrbf.core.thinplate.bsplines import Basis
from geo_csrbf.core.thinplate.nested import Outcome, refine
from geo_csrbf.core.thinplate.newton import df_step
from geo_csrbf.core.thinplate.problem import reduce_points
from geo_csrbf.core.thinplate.scaling import Axes
from geo_csrbf.core.thinplate.system import Solver
from geo_csrbf.errors import DataError, OptionError

_MAX_DF_CORRECTIONS = 4
"""λ is moved at most this many times to meet a given df exactly. Each move inverts the system."""


def fit_grid(points: Points, settings: Settings) -> GridSpline:
    """Fit the first variable of points in one or two dimensions, on as fine a grid as they need.

    It reads ``smoothing``, ``df``, ``noise``, ``merge`` and a fixed ``anisotropy``.
    """
    if points.xy.shape[1] > 2:
        raise DataError(
            f'method="tps-grid" takes one or two coordinates, not {points.xy.shape[1]}. '
            'Use method="tps".'
        )
    if settings.order != 2:
        raise OptionError(
            f'method="tps-grid" penalises second derivatives only. Use method="tps" for '
            f"order={settings.order}."
        )
    problem = reduce_points(points, settings, "tps-grid")
    try:
        # The dense blocks are small, and BLAS threads only slow them.
        with single_threaded():
            outcome = refine(problem, settings)
            log_smoothing, solver, covariance = _final_solver(outcome, settings.df)
            solution = solver.solve(problem.response[:, None])[:, 0]
    except np.linalg.LinAlgError as error:
        raise DataError(
            'The equations of method="tps-grid" are singular to rounding for these points: they '
            'lie too nearly on one line, or their weights differ too much. Use method="tps" or '
            'method="csrbf".'
        ) from error

    system = outcome.system
    smoothing = math.exp(log_smoothing)
    fitted = system.fitted(solution)
    residuals = problem.response - fitted
    at_choice = outcome.trial.statistics_at(log_smoothing)._replace(
        rss=residuals @ residuals + problem.pure_error,
        trace=np.maximum(problem.n - solver.df(covariance), 1e-9),
    )
    # By the normal equations, λ times the penalty is the product of the fit and its residuals.
    penalty = max(float(fitted @ residuals), 0.0) / smoothing
    statistics = describe_fit(problem, settings, smoothing, at_choice, penalty)
    coefficients, slopes = np.split(solution, [system.basis.size])
    # The B-splines can be any linear function, so only the covariates' part of the trend changes.
    n_polynomials = problem.n_terms - len(slopes)
    shared = shared_fields(problem, np.pad(slopes, (n_polynomials, 0)), outcome.curve)
    slope_stderr = statistics["noise_std"] * np.sqrt(solver.slope_covariance.diagonal())
    statistics |= {
        "coefficients": shared["trend"][n_polynomials:].tolist(),
        "coefficient_stderr": slope_stderr.tolist(),
        "cell": outcome.history[-1]["cell"],
        "grid_settled": outcome.settled,
        "grids": outcome.history,
    }
    knots = system.basis.knots
    return GridSpline(
        statistics,
        **shared,
        knots=np.concatenate(knots),
        knot_counts=np.array([len(axis) for axis in knots]),
        coefficients=coefficients,
        covariance=covariance,
        smoothed=solver.smoothed,
        slope_covariance=solver.slope_covariance,
    )


def _final_solver(outcome: Outcome, df: float | None) -> tuple[float, Solver, Array]:
    """Return the final log λ, the solver at that λ, and the stencil of its inverse.

    If ``df`` is given, λ is first corrected to meet it by the exact trace rather than an estimate.
    """
    log_smoothing = outcome.log_smoothing
    corrections_left = _MAX_DF_CORRECTIONS
    while True:
        solver = Solver(outcome.system, log_smoothing)
        covariance = solver.factor.inverse_stencil()
        step = 0.0 if df is None else df_step(outcome.trial, df, solver.df(covariance))
        # A long step means that the wanted df are out of this grid's reach.
        if not (corrections_left and 1e-4 < abs(step) < 1):
            return log_smoothing, solver, covariance
        log_smoothing += step
        corrections_left -= 1
        del solver


@dataclass(eq=False, repr=False)
class GridSpline(ThinPlateSpline):
    """A `Model`. Each target costs O(1), with or without a standard error."""

    knots: Array
    """The knots of each axis in turn."""
    knot_counts: Array
    coefficients: Array
    covariance: Array
    """The stencil of the coefficients' covariance, for fixed slopes and a noise variance of 1."""
    smoothed: Array
    slope_covariance: Array
    """These two fields are those of the `Solver`."""

    def at_points(self, points: Points) -> dict[str, Array]:
        """See `Model.at_points`. The leverages are exact for the grid, not stochastic."""
        fitted = self.evaluate(points.xy, points.covariates)["value"]
        leverage = points.weights.copy()
        for start in range(0, len(points), self._batch_size):
            rows = slice(start, start + self._batch_size)
            centred = points.covariates[rows] - self.covariate_centre
            leverage[rows] *= self._unit_variance(self.scaling.local(points.xy[rows]), centred)
        with np.errstate(divide="ignore", invalid="ignore"):
            loo_residual = (points.values[:, 0] - fitted) / (1 - leverage)
        return {"fitted": fitted, "leverage": leverage, "loo_residual": loo_residual}

    @property
    def _basis(self) -> Basis:
        return Basis(np.split(self.knots, np.cumsum(self.knot_counts, dtype=int)[:-1]))

    @property
    def _batch_size(self) -> int:
        return 2**14

    def _penalised(self, local: Array, wanted: list[Axes]) -> dict[Axes, Array]:
        parts = {}
        for axes in wanted:
            indices, values = self._basis.at(local, axes)
            parts[axes] = np.sum(self.coefficients[indices] * values, axis=0)
        return parts

    def _variance(self, local: Array, centred: Array) -> Array:
        return self.statistics["noise_std"] ** 2 * self._unit_variance(local, centred)

    def _unit_variance(self, local: Array, centred: Array) -> Array:
        """Return the variance for a noise variance of 1. It is a leverage if the weight is 1."""
        indices, values = self._basis.at(local)
        covariate_residuals = centred - np.einsum("kn,knp->np", values, self.smoothed[indices])
        of_slopes = np.sum(
            covariate_residuals @ self.slope_covariance * covariate_residuals, axis=1
        )
        return self._basis.quadratic_form(self.covariance, indices, values) + of_slopes
