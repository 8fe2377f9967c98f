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
from geo_csrbf.core.thinplate.nested import Outcome, df_step, refine
from geo_csrbf.core.thinplate.problem import reduce_points
from geo_csrbf.core.thinplate.scaling import Axes
from geo_csrbf.core.thinplate.system import Solver
from geo_csrbf.errors import DataError, OptionError


def fit_grid(points: Points, settings: Settings) -> GridSpline:
    """Fit the first variable of points in one or two dimensions, on as fine a grid as they need.

    Reads ``smoothing``, ``df``, ``noise``, ``merge`` and a fixed ``anisotropy``.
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
            theta, solver, covariance = _finish(outcome, settings.df)
            solution = solver.solve(problem.response[:, None])[:, 0]
    except np.linalg.LinAlgError as error:
        raise DataError(
            'The equations of method="tps-grid" are singular to rounding for these points: they '
            'lie too nearly on one line, or their weights differ too much. Use method="tps" or '
            'method="csrbf".'
        ) from error

    system, smoothing = outcome.system, math.exp(theta)
    fitted = system.apply(solution)
    residuals = problem.response - fitted
    figures = outcome.trial.figures(theta)._replace(
        rss=residuals @ residuals + problem.pure_error,
        trace=np.maximum(problem.n - solver.df(covariance), 1e-9),
    )
    # By the normal equations, λ times the penalty is the product of the fit and its residuals.
    penalty = max(float(fitted @ residuals), 0.0) / smoothing
    statistics = describe_fit(problem, settings, smoothing, figures, penalty)
    coefficients, slopes = np.split(solution, [system.basis.size])
    shared = shared_fields(problem, np.pad(slopes, (problem.terms - len(slopes), 0)), outcome.curve)
    errors = statistics["noise_std"] * np.sqrt(solver.slope_covariance.diagonal())
    statistics |= {
        "coefficients": shared["trend"][problem.terms - len(slopes) :].tolist(),
        "coefficient_stderr": errors.tolist(),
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


def _finish(outcome: Outcome, df: float | None) -> tuple[float, Solver, Array]:
    """Factorise and invert at the chosen θ, moved to meet a target df by the exact trace."""
    theta, remaining = outcome.theta, 4
    while True:
        solver = Solver(outcome.system, theta)
        covariance = solver.factor.inverse_stencil()
        step = 0.0 if df is None else df_step(outcome.trial, df, solver.df(covariance))
        # A long step means that the target is out of this grid's reach.
        if not (remaining and 1e-4 < abs(step) < 1):
            return theta, solver, covariance
        theta, remaining = theta + step, remaining - 1
        del solver


@dataclass(eq=False, repr=False)
class GridSpline(ThinPlateSpline):
    """A `Model`. Each target costs O(1), with or without a standard error."""

    knots: Array
    """Those of each axis in turn."""
    knot_counts: Array
    coefficients: Array
    covariance: Array
    """The stencil of the coefficients' covariance, for fixed slopes and a noise variance of 1."""
    smoothed: Array
    slope_covariance: Array

    def at_points(self, points: Points) -> dict[str, Array]:
        """See `Model.at_points`. The leverages are exact for the grid, not stochastic."""
        fitted = self.evaluate(points.xy, points.covariates)["value"]
        leverage = points.weights.copy()
        for start in range(0, len(points), self._block):
            rows = slice(start, start + self._block)
            centred = points.covariates[rows] - self.covariate_centre
            leverage[rows] *= self._unit_variance(self.scaling.local(points.xy[rows]), centred)
        with np.errstate(divide="ignore", invalid="ignore"):
            loo_residual = (points.values[:, 0] - fitted) / (1 - leverage)
        return {"fitted": fitted, "leverage": leverage, "loo_residual": loo_residual}

    @property
    def _basis(self) -> Basis:
        return Basis(np.split(self.knots, np.cumsum(self.knot_counts, dtype=int)[:-1]))

    @property
    def _block(self) -> int:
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
        indices, values = self._basis.at(local)
        rough = centred - np.einsum("kn,knp->np", values, self.smoothed[indices])
        of_slopes = np.sum(rough @ self.slope_covariance * rough, axis=1)
        return self._basis.quadratic_form(self.covariance, indices, values) + of_slopes
