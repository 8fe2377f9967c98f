"""The exact thin-plate smoothing spline: a radial function at every place, solved densely."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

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
"""`fit_exact` takes at most this many distinct places, which need about 1.6 GB."""


class _Scalars(NamedTuple):
    """The entries of `ExactSpline.scalars`, in the order in which saved files hold them."""

    smoothing: float
    """λ, in local coordinates."""
    process_variance: float
    """σ² / λ, by which the kernel is multiplied to give a covariance."""
    pure_error: float
    floor: float
    """These two fields are those of the `Spectrum`."""


def fit_exact(points: Points, settings: Settings) -> ExactSpline:
    """Fit the first variable of points in one to three dimensions, in O(n³) time and O(n²) memory.

    It reads ``smoothing``, ``df``, ``noise``, ``order``, ``merge`` and a fixed ``anisotropy``.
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
    radial, trend_change = decomposition.solve(smoothing)
    del decomposition

    penalty = spectrum.penalty(smoothing)
    at_choice = spectrum.statistics_at(smoothing)
    statistics = describe_fit(problem, settings, smoothing, at_choice, penalty)
    process_variance = statistics["noise_std"] ** 2 / smoothing
    if settings.smoothing == 0 and settings.df is None:
        # σ²/λ has no limit here, so the process variance is its likelihood estimate.
        process_variance = penalty / (count - problem.n_terms)
        statistics |= {"smoothing": 0.0, "log10_smoothing": None}

    scalars = _Scalars(smoothing, process_variance, spectrum.pure_error, spectrum.floor)
    spline = ExactSpline(
        statistics,
        **shared_fields(problem, trend_change, curve),
        anchors=problem.anchors,
        places=problem.places,
        weights=problem.weights,
        means=np.column_stack([problem.covariates, problem.values]),
        design=problem.design,
        coefficients=radial[:count] * np.sqrt(problem.weights),
        eigenvalues=spectrum.eigenvalues,
        components=spectrum.components,
        scalars=np.array(scalars),
    )
    statistics |= {"coefficients": [], "coefficient_stderr": []}
    if n_covariates := len(problem.covariate_centre):
        variances = process_variance * spline._posterior.trend_covariance().diagonal()
        statistics["coefficients"] = spline.trend[-n_covariates:].tolist()
        statistics["coefficient_stderr"] = np.sqrt(variances[-n_covariates:].clip(0)).tolist()
    return spline


@dataclass(eq=False, repr=False)
class ExactSpline(ThinPlateSpline):
    """A `Model`. Each target costs O(n) for a value and O(n²) for a standard error.

    Fields that are not described here are those of the `Problem` or of the `Spectrum`.
    """

    anchors: Array
    places: Array
    weights: Array
    means: Array
    """(places, p + 1): the covariates and the value at each place."""
    design: Array
    coefficients: Array
    """The coefficient of the radial function at each place."""
    eigenvalues: Array
    components: Array
    scalars: Array
    """The fields of `_Scalars`, as an array that can be saved."""

    @property
    def _scalars(self) -> _Scalars:
        return _Scalars(*self.scalars)

    def gcv_table(self, smoothing: Any = None) -> dict[str, Array]:
        """Return ``smoothing``, ``gcv``, ``df`` and ``rss`` at the given λ, or over its range."""
        n = self.statistics["n"]
        unit = self.scaling.smoothing_unit(self.statistics["order"])
        scalars = self._scalars
        spectrum = Spectrum(
            self.eigenvalues, self.components, n, len(self.trend), scalars.pure_error, scalars.floor
        )
        given = (
            spectrum.trials() * unit if smoothing is None else np.array(smoothing, float, ndmin=1)
        )
        statistics = spectrum.statistics_at(np.maximum(given / unit, scalars.floor))
        return {
            "smoothing": given,
            "gcv": criteria.gcv(statistics),
            "df": n - statistics.trace,
            "rss": statistics.rss,
        }

    def at_points(self, points: Points) -> dict[str, Array]:
        """See `Model.at_points`. A merged point is fitted at the mean place of its group.

        The residual and 1 − leverage both vanish with λ, so neither is found by subtraction.
        """
        smoothing = self._scalars.smoothing
        posterior = self._posterior
        _, place = KDTree(self.anchors).query(points.xy)
        place_weight = self.weights[place]
        share = points.weights / place_weight
        mean_covariates, mean_value = self.means[place, :-1], self.means[place, -1]
        offset = points.covariates - mean_covariates
        slopes = slice(len(self.trend) - offset.shape[1], None)

        residual = points.values[:, 0] - mean_value - offset @ self.trend[slopes]
        residual += smoothing * self.coefficients[place] / place_weight
        one_less_leverage = (1 - share) + share * smoothing * posterior.precision_diagonal()[place]
        # A replicate whose covariates differ from its place's also has leverage through them.
        if offset.any():
            cross = posterior.trend_weights()[slopes, place].T / np.sqrt(place_weight)[:, None]
            own = offset @ posterior.trend_covariance()[slopes, slopes] / smoothing
            one_less_leverage -= points.weights * np.sum(offset * (2 * cross + own), axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return {
                "fitted": points.values[:, 0] - residual,
                "leverage": 1 - one_less_leverage,
                "loo_residual": residual / one_less_leverage,
            }

    @property
    def _batch_size(self) -> int:
        # A batch's matrix of distances then takes about a megabyte.
        return max(128, 2**17 // len(self.places))

    def _penalised(self, local: Array, wanted: list[Axes]) -> dict[Axes, Array]:
        return radial_sums(local, self.places, self.coefficients, self.statistics["order"], wanted)

    def _variance(self, local: Array, centred: Array) -> Array:
        order = self.statistics["order"]
        kernel = np.zeros((len(local), len(self.design)))
        kernel[:, : len(self.places)] = radial_matrix(local, self.places, order)
        kernel[:, : len(self.places)] *= np.sqrt(self.weights)
        trend = np.column_stack([polynomials(local, order - 1), centred])
        return self._scalars.process_variance * self._posterior.variance(kernel, trend)

    @cached_property
    def _posterior(self) -> _Posterior:
        order = self.statistics["order"]
        kernel = weighted_kernel(self.places, self.weights, order, len(self.design))
        return _Posterior(kernel, self.design, self._scalars.smoothing)


class _Posterior:
    """Universal kriging with the weighted covariance C = K + λI, for a process variance of 1.

    K is positive definite only away from the trend, so the factorisation is of PCP, with P the
    projection off the design X. Then H = P(PCP)⁺P maps the data to the radial coefficients.
    """

    def __init__(self, kernel: Array, design: Array, smoothing: float) -> None:
        magnitude = np.abs(kernel).max() + smoothing
        kernel[np.diag_indices_from(kernel)] += smoothing
        basis, triangle = np.linalg.qr(design)
        # U maps the data to the least-squares trend, whose covariance with the data is UC, and
        # with itself is UCUᵀ.
        self._ols_weights = linalg.solve_triangular(triangle, basis.T)
        self._ols_cross_covariance = self._ols_weights @ kernel
        self._ols_covariance = self._ols_cross_covariance @ self._ols_weights.T

        # One symmetric update turns C into PCP, with a harmless positive eigenvalue for each zero.
        update = kernel @ basis
        update -= basis @ (basis.T @ update + magnitude * np.eye(basis.shape[1])) / 2
        kernel -= np.hstack([basis, update]) @ np.hstack([update, basis]).T
        lower = linalg.cholesky(kernel.T, lower=True, overwrite_a=True, check_finite=False)
        # The whitener is the matrix G for which H = GᵀG.
        self._whitener = linalg.lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
        self._whitener -= (self._whitener @ basis) @ basis.T

    def variance(self, kernel: Array, trend: Array) -> Array:
        """Return the variance at targets that have these rows of the weighted kernel and design.

        It is the error variance of the least-squares trend, less what the residuals explain of it.
        """
        explained = (kernel - trend @ self._ols_cross_covariance) @ self._whitener.T
        ols_terms = trend @ self._ols_covariance - 2 * kernel @ self._ols_weights.T
        return np.sum(trend * ols_terms, axis=1) - np.einsum("ij,ij->i", explained, explained)

    def precision_diagonal(self) -> Array:
        """Return the diagonal of H. If A is the influence matrix, then λH is I − A."""
        return np.einsum("ij,ij->j", self._whitener, self._whitener)

    def trend_weights(self) -> Array:
        """Return the map (terms, rows) from the data to the coefficients of the trend."""
        return self._ols_weights - (self._ols_cross_covariance @ self._whitener.T) @ self._whitener

    def trend_covariance(self) -> Array:
        """Return the coefficients' covariance. Only the covariates' block has a meaning alone."""
        explained = self._ols_cross_covariance @ self._whitener.T
        return self._ols_covariance - explained @ explained.T
