"""The exact spline in its Demmler–Reinsch basis, where each λ costs O(n)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from geo_csrbf.core.estimation import criteria
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array
from geo_csrbf.core.thinplate.base import criterion_of, curve_score, variance_for_cp
from geo_csrbf.core.thinplate.problem import Problem
from geo_csrbf.core.thinplate.radial import radial_matrix

_TRIALS_PER_DECADE = 10
# This far beyond the eigenvalues, λ is as good as 0 or infinity.
_BEYOND = 1e4


def weighted_kernel(places: Array, weights: Array, order: int, rows: int) -> Array:
    """W^½ K W^½, with zeros for the rows that hold only covariates."""
    root, kernel = np.sqrt(weights), np.zeros((rows, rows))
    for start in range(0, len(places), 256):
        block = slice(start, min(start + 256, len(places)))
        kernel[block, : len(places)] = radial_matrix(places[block], places, order)
        kernel[block, : len(places)] *= root[block, None] * root
    return kernel


@dataclass(frozen=True)
class Spectrum:
    """The eigenvalues of Q₂ᵀW^½KW^½Q₂, where Q₂ spans what is orthogonal to the trend."""

    eigenvalues: Array
    components: Array
    """The data along each eigenvector."""
    n: int
    terms: int
    pure_error: float
    floor: float
    """The least λ that stands clear of the rounding error in the eigenvalues."""

    def figures(self, smoothing: Array | float) -> criteria.FitStatistics:
        ratio = self.eigenvalues / np.asarray(smoothing)[..., None]
        left = 1 / (1 + ratio)
        return criteria.FitStatistics(
            n=np.asarray(self.n),
            free=np.asarray(self.n - self.terms),
            rss=left**2 @ self.components**2 + self.pure_error,
            trace=left.sum(axis=-1) + (self.n - self.terms - len(self.eigenvalues)),
            energy=left @ self.components**2 + self.pure_error,
            log_det=np.log1p(ratio).sum(axis=-1),
        )

    def penalty(self, smoothing: float) -> float:
        return float(self.eigenvalues @ (self.components / (self.eigenvalues + smoothing)) ** 2)

    def trials(self) -> Array:
        """Values of λ from interpolation to the bare trend."""
        positive = self.eigenvalues[self.eigenvalues > 0]
        low = (
            max(positive.min(initial=np.inf) / _BEYOND, self.floor) if positive.size else self.floor
        )
        high = max(self.eigenvalues.max(), self.floor) * _BEYOND
        return np.geomspace(low, high, math.ceil(_TRIALS_PER_DECADE * math.log10(high / low)))

    def choose(self, settings: Settings, unit: float) -> tuple[float, Array]:
        """The local λ the settings ask for, and the curve (2, trials) of the search if any."""
        criterion = criterion_of(settings)
        if criterion is None:
            given = self._with_df(settings.df) if settings.df else float(settings.smoothing) / unit
            return max(given, self.floor), np.empty((2, 0))
        variance = (settings.noise or 1.0) ** 2
        if criterion == "cp" and not settings.noise:
            reml = self._minimise(lambda figures: criteria.score("reml", figures))
            variance = variance_for_cp(self.figures(reml))
        best = self._minimise(lambda figures: criteria.score(criterion, figures, variance))
        trials = self.trials()
        return best, np.array([trials, curve_score(criterion, self.figures(trials), variance)])

    def _minimise(self, score: Callable[[criteria.FitStatistics], Array]) -> float:
        """Scan, since there may be several minima, then refine. A tie goes to the smoothest."""
        trials = self.trials()
        scores = score(self.figures(trials))
        best = np.flatnonzero(scores <= scores.min() + 1e-9)[-1]
        if best in (0, len(trials) - 1):
            return float(trials[best])
        reach = math.log(trials[1] / trials[0])
        found = optimize.minimize_scalar(
            lambda step: score(self.figures(trials[best] * math.exp(step))),
            bounds=(-reach, reach),
            options={"xatol": 1e-9},
        )
        return float(trials[best] * math.exp(found.x))

    def _with_df(self, df: float) -> float:
        def excess(log_smoothing: float) -> float:
            return float(self.n - self.figures(math.exp(log_smoothing)).trace - df)

        low, high = math.log(self.floor), math.log(self.trials()[-1] * _BEYOND)
        if excess(low) <= 0 or excess(high) >= 0:
            return math.exp(low if excess(low) <= 0 else high)
        return math.exp(optimize.brentq(excess, low, high, xtol=1e-13))


class Decomposition:
    """The O(n³) part of a fit: QR of the trend, then the eigenvectors of the rest."""

    def __init__(self, problem: Problem) -> None:
        terms = problem.terms
        kernel = weighted_kernel(problem.places, problem.weights, problem.order, problem.max_df)
        floor = 50 * np.finfo(float).eps * float(np.linalg.norm(kernel))
        self._householder, self._triangle = linalg.qr(problem.design, mode="raw")
        rotated = self._rotate(self._rotate(kernel.T, "L", "T"), "R", "N")
        self._coupling = rotated[:terms, terms:].copy()
        rest = np.asfortranarray(rotated[terms:, terms:])
        del kernel, rotated
        eigenvalues, self._vectors = linalg.eigh(
            rest, overwrite_a=True, check_finite=False, driver="evd"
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
        """W^-½ c for the radial coefficients c, and the change to the least-squares trend."""
        spectrum = self.spectrum
        free = self._vectors @ (spectrum.components / (spectrum.eigenvalues + smoothing))
        radial = self._rotate(np.r_[np.zeros(spectrum.terms), free][:, None], "L", "N")[:, 0]
        return radial, -linalg.solve_triangular(self._triangle, self._coupling @ free)

    def _rotate(self, matrix: Array, side: str, transpose: str) -> Array:
        """Multiply by Q in place, from its reflectors: forming it would cost another n² floats."""
        work = 64 * max(matrix.shape) + 8192
        return linalg.lapack.dormqr(
            side, transpose, *self._householder, matrix, work, overwrite_c=True
        )[0]
