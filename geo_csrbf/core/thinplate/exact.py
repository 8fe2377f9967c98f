"""The exact thin-plate smoothing spline: a radial function at every place, solved densely."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from geo_csrbf.core.estimation import criteria
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.thinplate.base import ThinPlateSpline, describe_fit, shared_fields
from geo_csrbf.core.thinplate.problem import reduce_points
from geo_csrbf.core.thinplate.radial import radial_matrix, radial_sums
from geo_csrbf.core.thinplate.scaling import Axes, polynomials
from geo_csrbf.core.thinplate.spectrum import Decomposition, Spectrum, weighted_kernel
from geo_csrbf.errors import LimitError

MAX_EXACT_POINTS = 8000
"""The most distinct places `fit_exact` takes; that many need about 1.6 GB."""


def fit_exact(points: Points, settings: Settings) -> ExactSpline:
    """Fit the first variable of points in one to three dimensions, in O(n³) time and O(n²) memory.

    Reads ``smoothing``, ``df``, ``noise``, ``order``, ``merge`` and a fixed ``anisotropy``.
    """
    problem = reduce_points(points, settings, "tps")
    count = len(problem.places)
    if count > MAX_EXACT_POINTS:
        raise LimitError(
            f'method="tps" takes at most {MAX_EXACT_POINTS:,} distinct places, and there are '
            f'{count:,}, which would need {24 * count**2 / 1e9:,.1f} GB. Use method="tps-grid", '
            "or merge= to join close points."
        )
    decomposition = Decomposition(problem)
    spectrum = decomposition.spectrum
    smoothing, curve = spectrum.choose(settings, problem.scaling.smoothing_unit(problem.order))
    radial, trend = decomposition.solve(smoothing)
    del decomposition

    penalty = spectrum.penalty(smoothing)
    statistics = describe_fit(problem, settings, smoothing, spectrum.figures(smoothing), penalty)
    process_variance = statistics["noise_std"] ** 2 / smoothing
    if settings.smoothing == 0 and settings.df is None:
        # σ²/λ has no limit here, so the process variance is its likelihood estimate.
        process_variance = penalty / (count - problem.terms)
        statistics |= {"smoothing": 0.0, "log10_smoothing": None}

    spline = ExactSpline(
        statistics,
        **shared_fields(problem, trend, curve),
        anchors=problem.anchors,
        places=problem.places,
        weights=problem.weights,
        means=np.column_stack([problem.covariates, problem.values]),
        design=problem.design,
        coefficients=radial[:count] * np.sqrt(problem.weights),
        eigenvalues=spectrum.eigenvalues,
        components=spectrum.components,
        scalars=np.array([smoothing, process_variance, spectrum.pure_error, spectrum.floor]),
    )
    statistics |= {"coefficients": [], "coefficient_stderr": []}
    if covariates := len(problem.covariate_centre):
        variances = process_variance * spline._posterior.trend_covariance().diagonal()
        statistics["coefficients"] = spline.trend[-covariates:].tolist()
        statistics["coefficient_stderr"] = np.sqrt(variances[-covariates:].clip(0)).tolist()
    return spline


@dataclass(eq=False, repr=False)
class ExactSpline(ThinPlateSpline):
    """A `Model`. Each target costs O(n) for a value and O(n²) for a standard error."""

    anchors: Array
    places: Array
    weights: Array
    means: Array
    """(places, p + 1): the covariates and the value at each place."""
    design: Array
    coefficients: Array
    eigenvalues: Array
    components: Array
    scalars: Array
    """The local λ, the process variance σ²/λ, and the spectrum's pure error and floor."""

    def gcv_table(self, smoothing: Any = None) -> dict[str, Array]:
        """``smoothing``, ``gcv``, ``df`` and ``rss`` at the given λ, or over its whole range."""
        n, unit = self.statistics["n"], self.scaling.smoothing_unit(self.statistics["order"])
        _, _, pure_error, floor = self.scalars
        spectrum = Spectrum(
            self.eigenvalues, self.components, n, len(self.trend), pure_error, floor
        )
        given = (
            spectrum.trials() * unit if smoothing is None else np.array(smoothing, float, ndmin=1)
        )
        figures = spectrum.figures(np.maximum(given / unit, floor))
        return {
            "smoothing": given,
            "gcv": criteria.gcv(figures),
            "df": n - figures.trace,
            "rss": figures.rss,
        }

    def at_points(self, points: Points) -> dict[str, Array]:
        """See `Model.at_points`. A merged point is fitted at the mean place of its group.

        The residual and 1 − leverage both vanish with λ, so neither is found by subtraction.
        """
        smoothing, posterior = self.scalars[0], self._posterior
        place = KDTree(self.anchors).query(points.xy)[1]
        total, share = self.weights[place], points.weights / self.weights[place]
        offset = points.covariates - self.means[place, :-1]
        slopes = slice(len(self.trend) - offset.shape[1], None)

        residual = points.values[:, 0] - self.means[place, -1] - offset @ self.trend[slopes]
        residual += smoothing * self.coefficients[place] / total
        unexplained = (1 - share) + share * smoothing * posterior.precision_diagonal()[place]
        if offset.any():
            cross = posterior.trend_weights()[slopes, place].T / np.sqrt(total)[:, None]
            own = offset @ posterior.trend_covariance()[slopes, slopes] / smoothing
            unexplained -= points.weights * np.sum(offset * (2 * cross + own), axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return {
                "fitted": points.values[:, 0] - residual,
                "leverage": 1 - unexplained,
                "loo_residual": residual / unexplained,
            }

    @property
    def _block(self) -> int:
        return max(128, 2**17 // len(self.places))

    def _penalised(self, local: Array, wanted: list[Axes]) -> dict[Axes, Array]:
        return radial_sums(local, self.places, self.coefficients, self.statistics["order"], wanted)

    def _variance(self, local: Array, centred: Array) -> Array:
        order = self.statistics["order"]
        kernel = np.zeros((len(local), len(self.design)))
        kernel[:, : len(self.places)] = radial_matrix(local, self.places, order)
        kernel[:, : len(self.places)] *= np.sqrt(self.weights)
        trend = np.column_stack([polynomials(local, order - 1), centred])
        return self.scalars[1] * self._posterior.variance(kernel, trend)

    @cached_property
    def _posterior(self) -> _Posterior:
        order = self.statistics["order"]
        kernel = weighted_kernel(self.places, self.weights, order, len(self.design))
        return _Posterior(kernel, self.design, self.scalars[0])


class _Posterior:
    """Universal kriging with the weighted covariance C = K + λI, for a process variance of 1.

    K is positive definite only away from the trend, so the factorisation is of PCP, with P the
    projection off the design X. Then H = P(PCP)⁺P maps the data to the radial coefficients.
    """

    def __init__(self, kernel: Array, design: Array, smoothing: float) -> None:
        size = np.abs(kernel).max() + smoothing
        kernel[np.diag_indices_from(kernel)] += smoothing
        basis, triangle = np.linalg.qr(design)
        # Least-squares weights U, which are unbiased for the trend; UC; and UCUᵀ.
        self._unbiased = linalg.solve_triangular(triangle, basis.T)
        self._spread = self._unbiased @ kernel
        self._base = self._spread @ self._unbiased.T

        # PCP, with a harmless positive eigenvalue in place of each zero.
        across = kernel @ basis
        across -= basis @ (basis.T @ across + size * np.eye(basis.shape[1])) / 2
        kernel -= np.hstack([basis, across]) @ np.hstack([across, basis]).T
        lower = linalg.cholesky(kernel.T, lower=True, overwrite_a=True, check_finite=False)
        self._root = linalg.lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
        self._root -= (self._root @ basis) @ basis.T  # H = rootᵀ root

    def variance(self, kernel: Array, trend: Array) -> Array:
        """At targets with these rows of the weighted kernel and of the design."""
        gain = (kernel - trend @ self._spread) @ self._root.T
        unbiased = np.sum(trend * (trend @ self._base - 2 * kernel @ self._unbiased.T), axis=1)
        return unbiased - np.einsum("ij,ij->i", gain, gain)

    def precision_diagonal(self) -> Array:
        """The diagonal of H; λH is I − A."""
        return np.einsum("ij,ij->j", self._root, self._root)

    def trend_weights(self) -> Array:
        """(terms, rows): the map from the data to the coefficients of the trend."""
        return self._unbiased - (self._spread @ self._root.T) @ self._root

    def trend_covariance(self) -> Array:
        """(terms, terms). Only the block of the covariates has a meaning of its own."""
        gain = self._spread @ self._root.T
        return self._base - gain @ gain.T
