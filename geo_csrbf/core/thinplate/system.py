"""The finite-element equations on one grid, solved at one λ with their derivatives in log λ.

The equations are those of Hancock and Hutchinson, (PᵀP + λQ)α = Pᵀz, bordered by the covariates.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from geo_csrbf.core.estimation.criteria import FitStatistics
from geo_csrbf.core.points import Array
from geo_csrbf.core.thinplate.bsplines import Basis, knots_over
from geo_csrbf.core.thinplate.dissection import Dissection, Factor
from geo_csrbf.core.thinplate.problem import Problem


@dataclass(frozen=True)
class Trial:
    """A solution at θ = log λ, and how it changes with θ."""

    theta: float
    coefficients: Array
    """(2, B-splines + covariates): the solution and its derivative."""
    expansion: FitStatistics
    """Each figure is (3,): its value and its first two derivatives."""

    def figures(self, theta: Array | float) -> FitStatistics:
        """The figures at nearby θ, by Taylor's series."""
        step = np.asarray(theta) - self.theta
        return FitStatistics(*(f[0] + f[1] * step + f[2] * step**2 / 2 for f in self.expansion))

    def corrected(self, theta: float) -> Array:
        """The solution at a nearby θ, by the first-order correction."""
        return self.coefficients[0] + self.coefficients[1] * (theta - self.theta)


def draw_probes(problem: Problem) -> Array:
    """Columns u with Σ uᵀBu close to tr B, for any B that annihilates the trend.

    Hutchinson's single vector of signs serves large data. Small data gets several, and the
    smallest the identity, which makes the trace exact.
    """
    rows = problem.max_df
    count = int(np.clip(200_000 // rows, 1, 32))
    if rows <= 128:
        probes = np.eye(rows)
    else:
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (rows, count))
    basis = np.linalg.qr(problem.design)[0]
    probes -= basis @ (basis.T @ probes)
    return probes * np.sqrt((rows - problem.terms) / np.sum(probes**2))


class System:
    """A problem on the grid with cells of one size."""

    def __init__(self, problem: Problem, cell: float) -> None:
        places = problem.places
        self.problem, self.cell = problem, cell
        self.basis = Basis(
            [knots_over(x.min(), x.max(), cell, margin=places.shape[1] > 1) for x in places.T]
        )
        indices, values = self.basis.at(places)
        self.occupied = int(np.count_nonzero(np.bincount(indices[0])))
        """How many cells hold a point."""
        values *= np.sqrt(problem.weights)
        self.gram, self.penalty = self.basis.gram(indices, values), self.basis.penalty()
        self.splines: sparse.csr_array = self.basis.matrix(indices, values)
        self.splines.resize((problem.max_df, self.basis.size))
        self.covariates = problem.design[:, places.shape[1] + 1 :]
        self.dissection = Dissection(self.basis.shape)

    def apply(self, coefficients: Array) -> Array:
        """Weighted fitted values."""
        size = self.basis.size
        return self.splines @ coefficients[:size] + self.covariates @ coefficients[size:]

    def trial(self, theta: float, probes: Array) -> Trial:
        """Solve at θ. One factorisation serves the data, the probes and both derivatives."""
        problem, solver = self.problem, Solver(self, theta)
        data = np.column_stack([problem.response, probes])
        solution = solver.solve(data)
        left = data - self.apply(solution)  # (I − A) data
        slope = -solver.solve(left)
        growth = -self.apply(slope)  # A(I − A) data, which is the derivative of `left`

        # As dA/dθ = −A(I − A) and A is symmetric, inner products give every derivative.
        def dot(a: Array, b: Array) -> Array:
            sums = np.einsum("ij,ij->j", a, b)
            return np.array([sums[0], sums[1:].sum()])

        mixed, squared = dot(left, growth), dot(growth, growth)
        first = dot(data, growth)
        energy, trace = np.array([dot(data, left), first, first - 2 * mixed]).T
        rss = np.array([left[:, 0] @ left[:, 0], 2 * mixed[0], 6 * squared[0] - 2 * mixed[0]])

        constant, free = np.array([1.0, 0.0, 0.0]), problem.n - problem.terms
        trace += (problem.n - problem.max_df) * constant
        penalised = len(solution) - problem.terms
        log_det = np.array([solver.log_det - penalised * theta, trace[0] - free, trace[1]])
        expansion = FitStatistics(
            n=problem.n * constant,
            free=free * constant,
            rss=rss + problem.pure_error * constant,
            trace=trace,
            energy=energy + problem.pure_error * constant,
            log_det=log_det,
        )
        return Trial(theta, np.array([solution[:, 0], slope[:, 0]]), expansion)


class Solver:
    """A system factorised at θ = log λ, with the covariates eliminated last."""

    def __init__(self, system: System, theta: float) -> None:
        self._system = system
        self.factor = Factor(system.dissection, system.gram + np.exp(theta) * system.penalty)
        covariates = system.covariates
        self.smoothed = system.splines.T @ covariates
        """(B-splines, p): the spline fitted to each covariate."""
        if self.smoothed.size:
            self.smoothed = self.factor.solve(self.smoothed)
        self._rough = covariates - system.splines @ self.smoothed
        information = covariates.T @ self._rough
        self.slope_covariance = np.linalg.inv(information)
        """(p, p), for a noise variance of 1."""
        self.log_det = self.factor.log_det + np.linalg.slogdet(information)[1]

    def solve(self, data: Array) -> Array:
        """Coefficients (B-splines + covariates, m) fitted to weighted data (rows, m)."""
        slopes = self.slope_covariance @ (self._rough.T @ data)
        splines = self.factor.solve(self._system.splines.T @ data) - self.smoothed @ slopes
        return np.vstack([splines, slopes])

    def df(self, inverse_stencil: Array) -> float:
        """The exact trace of the influence matrix."""
        products = np.einsum("ij,ij->i", inverse_stencil, self._system.gram)
        of_slopes = np.sum(self._rough @ self.slope_covariance * self._rough)
        return float(products[0] + 2 * products[1:].sum() + of_slopes)
