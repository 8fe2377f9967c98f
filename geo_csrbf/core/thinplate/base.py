"""What the exact and the grid spline share as fitted models."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import numpy as np

from geo_csrbf.core.estimation import criteria
from geo_csrbf.core.features import Features
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array, Bounds
from geo_csrbf.core.thinplate.problem import Problem
from geo_csrbf.core.thinplate.scaling import Axes, Scaling, partials, polynomials
from geo_csrbf.errors import DataError, warn

_FLAT_DF = 0.05
"""A fit with fewer degrees of freedom than this beyond the trend's is in effect the trend alone."""
_INTERPOLATING_SHARE = 0.99
"""A fit that uses over this share of the degrees of freedom on offer in effect interpolates."""


class Choice(NamedTuple):
    """A chosen λ, in local coordinates."""

    smoothing: float
    curve: Array
    """(2, trials): each λ that was tried, and the criterion there. It is empty if λ was given."""


@dataclass(eq=False, repr=False)
class ThinPlateSpline(ABC):
    """A trend plus a penalised part. Every field but ``statistics`` is an array."""

    statistics: dict[str, Any]
    origin: Array
    matrix: Array
    """These two fields are those of the `Scaling` to local coordinates."""
    extent: Array
    """(2, d): the least and greatest coordinates of the points."""
    trend: Array
    """The coefficients of the local polynomials, then of the centred covariates."""
    covariate_centre: Array
    curve: Array
    """(2, trials): λ and the criterion along the search."""

    @property
    def scaling(self) -> Scaling:
        return Scaling(self.origin, self.matrix)

    @property
    @abstractmethod
    def _batch_size(self) -> int:
        """The number of targets that are evaluated at once."""

    @abstractmethod
    def _penalised(self, local: Array, wanted: list[Axes]) -> dict[Axes, Array]:
        """Return the penalised part of the surface and its derivatives, in local coordinates."""

    @abstractmethod
    def _variance(self, local: Array, centred: Array) -> Array:
        """Return the posterior variance of the surface, given centred covariates."""

    def evaluate(
        self,
        xy: Array,
        covariates: Array | None = None,
        *,
        stderr: bool = False,
        derivatives: int = 0,
        features: Features | None = None,
    ) -> dict[str, Array]:
        """See `Evaluator.evaluate`. ``xy`` is (n, d); a third axis is named z in derivatives."""
        xy = np.asarray(xy, dtype=float)
        centred = self._centre(covariates, len(xy))
        batches = []
        # With no targets there is still one batch, which gives the results their names.
        for start in range(0, max(len(xy), 1), self._batch_size):
            rows = slice(start, start + self._batch_size)
            batches.append(self._evaluate_batch(xy[rows], centred[rows], stderr, derivatives))
        return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}

    def _evaluate_batch(
        self, xy: Array, centred: Array, stderr: bool, derivatives: int
    ) -> dict[str, Array]:
        local = self.scaling.local(xy)
        degree = self.statistics["order"] - 1
        polynomial, slopes = np.split(self.trend, [len(self.trend) - centred.shape[1]])
        parts = {
            axes: part + polynomials(local, degree, axes) @ polynomial
            for axes, part in self._penalised(local, partials(xy.shape[1], derivatives)).items()
        }
        result = {"value": parts[()] + centred @ slopes, **self.scaling.name_derivatives(parts)}
        if stderr:
            result["stderr"] = np.sqrt(np.maximum(self._variance(local, centred), 0))
            result["noise"] = np.full(len(xy), self.statistics["noise_std"])
        return result

    def _centre(self, covariates: Array | None, n: int) -> Array:
        """Check the covariates of ``n`` targets, and subtract the mean of the points' own."""
        count = len(self.covariate_centre)
        given = np.empty((n, 0)) if covariates is None else np.asarray(covariates, dtype=float)
        if given.shape != (n, count):
            raise DataError(
                f"The spline was fitted with {count} covariates, so it needs them as an array of "
                f"shape ({n}, {count}) here, not {given.shape}."
            )
        return given - self.covariate_centre

    def near(self, bounds: Bounds) -> Self:
        return self

    def summary(self) -> dict[str, Any]:
        return dict(self.statistics)

    def criterion_curve(self) -> dict[str, Array]:
        smoothing, score = self.curve
        return {"smoothing": smoothing, "score": score}

    def tiles(self) -> dict[str, Array]:
        """Describe one tile, which holds all the points. In one dimension its y is zero."""
        (xmin, ymin), (xmax, ymax) = np.pad(self.extent, ((0, 0), (0, 1)))[:, :2]
        corners = np.array([[xmin, ymin], [xmax, ymin], [xmax, ymax], [xmin, ymax]])
        return {"corners": corners[None], "smoothing": np.array([self.statistics["smoothing"]])}

    def __getstate__(self) -> dict[str, Any]:
        """Leave out cached factors, which are cheaper to redo than to send to a worker."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        shown = (f"{name}={self.statistics[name]:.6g}" for name in ("n", "smoothing", "df"))
        return f"{type(self).__name__}({', '.join(shown)})"


def criterion_of(settings: Settings) -> str | None:
    """Return the criterion to minimise, or None if λ or the degrees of freedom are given."""
    if settings.df is not None or not isinstance(settings.smoothing, str):
        return None
    return "gcv" if settings.smoothing == "pooled-gcv" else settings.smoothing


def curve_score(criterion: str, statistics: criteria.FitStatistics, noise_variance: float) -> Array:
    """Return a criterion as it is shown to users, for whom GCV is in the values' squared units."""
    if criterion == "gcv":
        return criteria.gcv(statistics)
    return criteria.score(criterion, statistics, noise_variance)


def variance_for_cp(statistics: criteria.FitStatistics) -> float:
    """Return the noise variance of a REML fit. GCV's would only lead Cp back to GCV's λ."""
    return float(statistics.quadratic_form / statistics.n_contrasts) or 1.0


def shared_fields(problem: Problem, trend_change: Array, curve: Array) -> dict[str, Array]:
    """Return the arrays of `ThinPlateSpline` by name.

    ``trend_change`` is what the fit adds to the least-squares trend, and ``curve`` has local λ.
    """
    return {
        "origin": problem.scaling.origin,
        "matrix": problem.scaling.matrix,
        "extent": np.array([problem.anchors.min(axis=0), problem.anchors.max(axis=0)]),
        "trend": problem.trend + trend_change,
        "covariate_centre": problem.covariate_centre,
        "curve": curve * [[problem.scaling.smoothing_unit(problem.order)], [1]],
    }


def describe_fit(
    problem: Problem,
    settings: Settings,
    smoothing: float,
    statistics: criteria.FitStatistics,
    penalty: float,
) -> dict[str, Any]:
    """Return the summary of a fit at a local λ, and warn if a criterion ran to either extreme."""
    unit = problem.scaling.smoothing_unit(problem.order)
    criterion = criterion_of(settings)
    df = float(problem.n - statistics.trace)
    df_beyond_trend = df - problem.n_terms
    flat = df_beyond_trend < _FLAT_DF
    interpolates = df_beyond_trend / (problem.max_df - problem.n_terms) > _INTERPOLATING_SHARE
    if criterion and (flat or interpolates) and problem.response.any():
        outcome = (
            "finds no signal beyond the trend, so the surface is the trend alone"
            if flat
            else "finds no noise, so the surface passes through every point"
        )
        warn(
            f"{criterion.upper()} {outcome} (df {df:.1f} from {problem.n} points). If that is "
            "wrong for these data, give df= or a number for smoothing=."
        )
    return {
        "n": problem.n,
        "places": len(problem.places),
        "order": problem.order,
        "criterion": criterion,
        "smoothing": smoothing * unit,
        "log10_smoothing": math.log10(smoothing * unit),
        "smoothing_at_bound": bool(criterion and (flat or interpolates)),
        "gcv": float(criteria.gcv(statistics)),
        "df": df,
        "residual_df": float(statistics.trace),
        "rss": float(statistics.rss),
        "penalty": penalty / unit,
        "noise_std": settings.noise or math.sqrt(statistics.rss / statistics.trace),
    }
