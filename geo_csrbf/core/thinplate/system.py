"""The finite-element equations on one grid, solved at one λ with their derivatives in log λ.

The equations are those of Hancock and Hutchinson, (PᵀP + λQ)α = Pᵀz, bordered by the covariates.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geo_csrbf.core.estimation.criteria import FitStatistics
from geo_csrbf.core.points import Array
from geo_csrbf.core.thinplate.bsplines import Basis, knots_over
from geo_csrbf.core.thinplate.dissection import Dissection, Factor
from geo_csrbf.core.thinplate.problem import Problem

_PROBE_ENTRIES = 200_000
"""The probes together have about this many entries, so that few points get several."""
_MAX_PROBES = 32
"""There are at most this many random probes, since each costs two solves in every trial."""
_MAX_ROWS_FOR_EXACT_TRACE = 128
"""Up to this many rows, it is cheap to probe with every column of the identity."""


@dataclass(frozen=True)
class Trial:
    """The solution at one λ, and how it changes with log λ."""

    log_smoothing: float
    coefficients: Array
    """The coefficients of the B-splines, and then of the covariates."""
    coefficient_rates: Array
    """Their derivatives with respect to log λ."""
    series: FitStatistics
    """Each statistic is (3,) here, and holds its value and its first two derivatives."""

    def statistics_at(self, log_smoothing: Array | float) -> FitStatistics:
        """Return the statistics at nearby log λ, by Taylor's series."""
        step = np.asarray(log_smoothing) - self.log_smoothing
        return FitStatistics(
            *(value + first * step + second * step**2 / 2 for value, first, second in self.series)
        )

    def coefficients_at(self, log_smoothing: float) -> Array:
        """Return the coefficients at a nearby log λ, to the first order."""
        return self.coefficients + self.coefficient_rates * (log_smoothing - self.log_smoothing)


class _InnerProducts(NamedTuple):
    """The inner products of corresponding columns, of which the first belongs to the data."""

    data: float
    probes: float
    """The sum over the probes, which estimates a trace."""

    @classmethod
    def of(cls, a: Array, b: Array) -> _InnerProducts:
        products = np.einsum("ij,ij->j", a, b)
        return cls(products[0], products[1:].sum())


def draw_probes(problem: Problem) -> Array:
    """Return columns u for which Σ uᵀBu is close to tr B, for any B that annihilates the trend.

    Hutchinson's single vector of signs serves large data. Small data gets several, and the
    smallest the identity, which makes the trace exact.
    """
    rows = problem.max_df
    if rows <= _MAX_ROWS_FOR_EXACT_TRACE:
        probes = np.eye(rows)
    else:
        count = int(np.clip(_PROBE_ENTRIES // rows, 1, _MAX_PROBES))
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (rows, count))
    basis = np.linalg.qr(problem.design)[0]
    probes -= basis @ (basis.T @ probes)
    return probes * np.sqrt((rows - problem.n_terms) / np.sum(probes**2))


class System:
    """A problem on the grid with cells of one size."""

    def __init__(self, problem: Problem, cell: float) -> None:
        places = problem.places
        self.problem = problem
        self.cell = cell
        self.basis = Basis(
            [knots_over(x.min(), x.max(), cell, margin=places.shape[1] > 1) for x in places.T]
        )
        indices, values = self.basis.at(places)
        self.n_occupied = int(np.count_nonzero(np.bincount(indices[0])))
        """The number of cells that hold a point."""
        values *= np.sqrt(problem.weights)
        self.gram = self.basis.gram(indices, values)
        self.penalty = self.basis.penalty()
        self.splines: sparse.csr_array = self.basis.matrix(indices, values)
        """P: the B-splines at each row of the problem, times the root of its weight."""
        self.splines.resize((problem.max_df, self.basis.size))
        self.covariates = problem.design[:, places.shape[1] + 1 :]
        self.dissection = Dissection(self.basis.shape)

    def fitted(self, coefficients: Array) -> Array:
        """Return the fitted values of these coefficients, times the root of the weights."""
        size = self.basis.size
        return self.splines @ coefficients[:size] + self.covariates @ coefficients[size:]

    def trial(self, log_smoothing: float, probes: Array) -> Trial:
        """Solve at one λ. One factorisation serves the data, the probes and both derivatives.

        The influence matrix A is symmetric, and its derivative by log λ is −A(I − A). So every
        derivative of a statistic is made of inner products of y, (I − A)y and A(I − A)y.
        """
        problem = self.problem
        solver = Solver(self, log_smoothing)
        columns = np.column_stack([problem.response, probes])
        coefficients = solver.solve(columns)
        residuals = columns - self.fitted(coefficients)
        coefficient_rates = -solver.solve(residuals)
        residual_rates = -self.fitted(coefficient_rates)

        # The form yᵀ(I − A)y is a statistic for the data, and estimates tr(I − A) for the probes.
        form = _InnerProducts.of(columns, residuals)
        form_rate = _InnerProducts.of(columns, residual_rates)
        mixed = _InnerProducts.of(residuals, residual_rates)
        squared_rate = _InnerProducts.of(residual_rates, residual_rates)
        quadratic_form = [
            form.data + problem.pure_error,
            form_rate.data,
            form_rate.data - 2 * mixed.data,
        ]
        rss = [
            residuals[:, 0] @ residuals[:, 0] + problem.pure_error,
            2 * mixed.data,
            6 * squared_rate.data - 2 * mixed.data,
        ]
        # Each replicate that has no row of its own adds one to the trace.
        trace = form.probes + (problem.n - problem.max_df)
        n_contrasts = problem.n - problem.n_terms
        n_penalised = len(coefficients) - problem.n_terms
        log_det = solver.log_det - n_penalised * log_smoothing
        series = FitStatistics(
            n=np.array([problem.n, 0.0, 0.0]),
            n_contrasts=np.array([n_contrasts, 0.0, 0.0]),
            rss=np.array(rss),
            trace=np.array([trace, form_rate.probes, form_rate.probes - 2 * mixed.probes]),
            quadratic_form=np.array(quadratic_form),
            log_det=np.array([log_det, trace - n_contrasts, form_rate.probes]),
        )
        # Copies let go of the probes' columns, since a search keeps all its trials.
        return Trial(
            log_smoothing, coefficients[:, 0].copy(), coefficient_rates[:, 0].copy(), series
        )


class Solver:
    """A system factorised at one λ, with the covariates eliminated last."""

    def __init__(self, system: System, log_smoothing: float) -> None:
        self._system = system
        stencil = system.gram + np.exp(log_smoothing) * system.penalty
        self.factor = Factor(system.dissection, stencil)
        covariates = system.covariates
        self.smoothed = system.splines.T @ covariates
        """(B-splines, p): the coefficients of the spline that is fitted to each covariate."""
        if self.smoothed.size:
            self.smoothed = self.factor.solve(self.smoothed)
        self._covariate_residuals = covariates - system.splines @ self.smoothed
        information = covariates.T @ self._covariate_residuals
        self.slope_covariance = np.linalg.inv(information)
        """(p, p): the covariance of the covariates' coefficients, for a noise variance of 1."""
        self.log_det = self.factor.log_det + np.linalg.slogdet(information)[1]

    def solve(self, data: Array) -> Array:
        """Return the coefficients (B-splines + covariates, m) for weighted ``data`` (rows, m)."""
        slopes = self.slope_covariance @ (self._covariate_residuals.T @ data)
        splines = self.factor.solve(self._system.splines.T @ data) - self.smoothed @ slopes
        return np.vstack([splines, slopes])

    def df(self, inverse_stencil: Array) -> float:
        """Return the exact trace of the influence matrix, given `Factor.inverse_stencil`."""
        # The first row of a stencil is the diagonal, and each other row stands for two.
        products = np.einsum("ij,ij->i", inverse_stencil, self._system.gram)
        residuals = self._covariate_residuals
        of_slopes = np.sum(residuals @ self.slope_covariance * residuals)
        return float(products[0] + 2 * products[1:].sum() + of_slopes)
