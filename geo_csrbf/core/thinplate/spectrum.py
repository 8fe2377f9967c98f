"""The exact spline in its Demmler–Reinsch basis, where each λ costs O(n)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from geo_csrbf.core.estimation import criteria
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array
from geo_csrbf.core.thinplate.base import Choice, criterion_of, curve_score, variance_for_cp
from geo_csrbf.core.thinplate.problem import Problem
from geo_csrbf.core.thinplate.radial import radial_matrix

_TRIALS_PER_DECADE = 10
"""The scan tries this many λ to a factor of ten, so that it does not step over a minimum."""
_BEYOND_EIGENVALUES = 1e4
"""A λ that is this many times below or above all the eigenvalues is as good as 0 or infinity."""
_ROWS_AT_A_TIME = 256
"""The kernel is built this many rows at a time, so that its temporary arrays stay small."""


def weighted_kernel(places: Array, weights: Array, order: int, rows: int) -> Array:
    """Return W^½ K W^½, extended to this many ``rows`` with zeros for those of covariates alone."""
    root_weights = np.sqrt(weights)
    kernel = np.zeros((rows, rows))
    for start in range(0, len(places), _ROWS_AT_A_TIME):
        block = slice(start, min(start + _ROWS_AT_A_TIME, len(places)))
        kernel[block, : len(places)] = radial_matrix(places[block], places, order)
        kernel[block, : len(places)] *= root_weights[block, None] * root_weights
    return kernel


@dataclass(frozen=True)
class Spectrum:
    """The eigenvalues of Q₂ᵀW^½KW^½Q₂, where Q₂ spans what is orthogonal to the trend."""

    eigenvalues: Array
    components: Array
    """The coordinate of the data along each eigenvector."""
    n: int
    n_terms: int
    pure_error: float
    floor: float
    """The least λ that stands clear of the rounding error in the eigenvalues."""

    def statistics_at(self, smoothing: Array | float) -> criteria.FitStatistics:
        """Return the statistics of the fit at one λ, or at each of several."""
        ratio = self.eigenvalues / np.asarray(smoothing)[..., None]
        residual_share = 1 / (1 + ratio)
        return criteria.FitStatistics(
            n=np.asarray(self.n),
            n_contrasts=np.asarray(self.n - self.n_terms),
            rss=residual_share**2 @ self.components**2 + self.pure_error,
            trace=residual_share.sum(axis=-1) + (self.n - self.n_terms - len(self.eigenvalues)),
            quadratic_form=residual_share @ self.components**2 + self.pure_error,
            log_det=np.log1p(ratio).sum(axis=-1),
        )

    def penalty(self, smoothing: float) -> float:
        """Return the roughness J(f) of the fit at this λ."""
        return float(self.eigenvalues @ (self.components / (self.eigenvalues + smoothing)) ** 2)

    def trials(self) -> Array:
        """Return a geometric series of λ that runs from interpolation to the bare trend."""
        positive = self.eigenvalues[self.eigenvalues > 0]
        low = self.floor
        if positive.size:
            low = max(positive.min() / _BEYOND_EIGENVALUES, self.floor)
        high = max(self.eigenvalues.max(), self.floor) * _BEYOND_EIGENVALUES
        return np.geomspace(low, high, math.ceil(_TRIALS_PER_DECADE * math.log10(high / low)))

    def choose(self, settings: Settings, unit: float) -> Choice:
        """Find the λ that the settings ask for. ``unit`` is the user's λ for a local λ of 1."""
        criterion = criterion_of(settings)
        if criterion is None:
            given = self._with_df(settings.df) if settings.df else float(settings.smoothing) / unit
            return Choice(max(given, self.floor), np.empty((2, 0)))
        variance = (settings.noise or 1.0) ** 2
        if criterion == "cp" and not settings.noise:
            reml = self._minimise(lambda statistics: criteria.score("reml", statistics))
            variance = variance_for_cp(self.statistics_at(reml))
        best = self._minimise(lambda statistics: criteria.score(criterion, statistics, variance))
        trials = self.trials()
        scores = curve_score(criterion, self.statistics_at(trials), variance)
        return Choice(best, np.array([trials, scores]))

    def _minimise(self, score: Callable[[criteria.FitStatistics], Array]) -> float:
        """Return the λ with the lowest score, or the largest such λ if there is a tie.

        There may be several minima, so the whole range is scanned before the best is refined.
        """
        trials = self.trials()
        scores = score(self.statistics_at(trials))
        best = np.flatnonzero(scores <= scores.min() + 1e-9)[-1]
        if best in (0, len(trials) - 1):
            return float(trials[best])
        log_step = math.log(trials[1] / trials[0])
        found = optimize.minimize_scalar(
            lambda step: score(self.statistics_at(trials[best] * math.exp(step))),
            bounds=(-log_step, log_step),
            options={"xatol": 1e-9},
        )
        return float(trials[best] * math.exp(found.x))

    def _with_df(self, df: float) -> float:
        """Return the λ that gives ``df`` degrees of freedom, or as nearly as any does."""

        def excess(log_smoothing: float) -> float:
            return float(self.n - self.statistics_at(math.exp(log_smoothing)).trace - df)

        low = math.log(self.floor)
        high = math.log(self.trials()[-1] * _BEYOND_EIGENVALUES)
        if excess(low) <= 0 or excess(high) >= 0:
            return math.exp(low if excess(low) <= 0 else high)
        return math.exp(optimize.brentq(excess, low, high, xtol=1e-13))


class Decomposition:
    """The O(n³) part of a fit, which factors the design as QR and diagonalises Q₂ᵀW^½KW^½Q₂."""

    def __init__(self, problem: Problem) -> None:
        terms = problem.n_terms
        kernel = weighted_kernel(problem.places, problem.weights, problem.order, problem.max_df)
        floor = 50 * np.finfo(float).eps * float(np.linalg.norm(kernel))
        self._householder, self._triangle = linalg.qr(problem.design, mode="raw")
        rotated = self._rotate(self._rotate(kernel.T, "L", "T"), "R", "N")
        self._coupling = rotated[:terms, terms:].copy()
        off_trend = np.asfortranarray(rotated[terms:, terms:])
        del kernel, rotated
        eigenvalues, self._vectors = linalg.eigh(
            off_trend, overwrite_a=True, check_finite=False, driver="evd"
        )
        response = self._rotate(problem.response[:, None].copy(), "L", "T")[terms:, 0]
        self.spectrum = Spectrum(
            np.maximum(eigenvalues, 0),
            response @ self._vectors,
            problem.n,
            terms,
            problem.pure_error,
            floor,
        )

    def solve(self, smoothing: float) -> tuple[Array, Array]:
        """Return W^-½ c for the radial coefficients c, and the change to the trend."""
        spectrum = self.spectrum
        off_trend = self._vectors @ (spectrum.components / (spectrum.eigenvalues + smoothing))
        radial = self._rotate(np.r_[np.zeros(spectrum.n_terms), off_trend][:, None], "L", "N")[:, 0]
        return radial, -linalg.solve_triangular(self._triangle, self._coupling @ off_trend)

    def _rotate(self, matrix: Array, side: str, transpose: str) -> Array:
        """Multiply by Q in place, from its reflectors, since forming Q would cost n² floats.

        ``side`` is "L" or "R" for left or right, and ``transpose`` is "T" for Qᵀ or "N" for Q.
        """
        work_size = 64 * max(matrix.shape) + 8192
        return linalg.lapack.dormqr(
            side, transpose, *self._householder, matrix, work_size, overwrite_c=True
        )[0]
