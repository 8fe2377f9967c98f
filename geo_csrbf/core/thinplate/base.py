"""What the exact and the grid spline share as fitted models."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from geo_csrbf.core.estimation import criteria
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array, Bounds
from geo_csrbf.core.thinplate.problem import Problem
from geo_csrbf.core.thinplate.scaling import Axes, Scaling, partials, polynomials
from geo_csrbf.errors import DataError, warn


@dataclass(eq=False, repr=False)
class ThinPlateSpline(ABC):
    """A trend plus a penalised part. Every field but ``statistics`` is an array."""

    statistics: dict[str, Any]
    origin: Array
    matrix: Array
    extent: Array
    """(2, d): the least and greatest coordinates of the points."""
    trend: Array
    """Coefficients of the local polynomials, then of the centred covariates."""
    covariate_centre: Array
    curve: Array
    """(2, trials): λ and the criterion along the search."""

    @property
    def scaling(self) -> Scaling:
        return Scaling(self.origin, self.matrix)

    @property
    @abstractmethod
    def _block(self) -> int:
        """How many targets to evaluate at once."""

    @abstractmethod
    def _penalised(self, local: Array, wanted: list[Axes]) -> dict[Axes, Array]:
        """The penalised part of the surface and its derivatives, in local coordinates."""

    @abstractmethod
    def _variance(self, local: Array, centred: Array) -> Array:
        """The posterior variance of the surface, given centred covariates."""

    def evaluate(
        self,
        xy: Array,
        covariates: Array | None = None,
        *,
        stderr: bool = False,
        derivatives: int = 0,
    ) -> dict[str, Array]:
        """See `Evaluator.evaluate`. ``xy`` is (n, d); a third axis is named z in derivatives."""
        xy = np.asarray(xy, dtype=float)
        centred = self._centre(covariates, len(xy))
        blocks = [
            self._evaluate_block(xy[rows], centred[rows], stderr, derivatives)
            for start in range(0, max(len(xy), 1), self._block)
            for rows in [slice(start, start + self._block)]
        ]
        return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}

    def _evaluate_block(
        self, xy: Array, centred: Array, stderr: bool, derivatives: int
    ) -> dict[str, Array]:
        local, degree = self.scaling.local(xy), self.statistics["order"] - 1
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
        return {"smoothing": self.curve[0], "score": self.curve[1]}

    def tiles(self) -> dict[str, Array]:
        """One tile, which holds all the points."""
        box = np.pad(self.extent, ((0, 0), (0, 1)))
        corners = np.column_stack([box[[0, 1, 1, 0], 0], box[[0, 0, 1, 1], 1]])
        return {"corners": corners[None], "smoothing": np.array([self.statistics["smoothing"]])}

    def __getstate__(self) -> dict[str, Any]:
        """Cached factorisations stay behind: they are cheaper to redo than to send to a worker."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        shown = (f"{name}={self.statistics[name]:.6g}" for name in ("n", "smoothing", "df"))
        return f"{type(self).__name__}({', '.join(shown)})"


def criterion_of(settings: Settings) -> str | None:
    """The criterion to minimise; None if λ or the degrees of freedom are given."""
    if settings.df is not None or not isinstance(settings.smoothing, str):
        return None
    return "gcv" if settings.smoothing == "pooled-gcv" else settings.smoothing


def curve_score(criterion: str, figures: criteria.FitStatistics, noise_variance: float) -> Array:
    """A criterion as it is shown: GCV in the squared units of the values."""
    if criterion == "gcv":
        return criteria.gcv(figures)
    return criteria.score(criterion, figures, noise_variance)


def variance_for_cp(figures: criteria.FitStatistics) -> float:
    """The noise variance from a REML fit. GCV's estimate would only lead Cp back to GCV's λ."""
    return float(figures.energy / figures.free) or 1.0


def shared_fields(problem: Problem, trend: Array, curve: Array) -> dict[str, Array]:
    """The arrays of `ThinPlateSpline`, given the fit's change to the trend and its local λ."""
    return {
        "origin": problem.scaling.origin,
        "matrix": problem.scaling.matrix,
        "extent": np.array([problem.anchors.min(axis=0), problem.anchors.max(axis=0)]),
        "trend": problem.trend + trend,
        "covariate_centre": problem.covariate_centre,
        "curve": curve * [[problem.scaling.smoothing_unit(problem.order)], [1]],
    }


def describe_fit(
    problem: Problem,
    settings: Settings,
    smoothing: float,
    figures: criteria.FitStatistics,
    penalty: float,
) -> dict[str, Any]:
    """The statistics of a fit at a local λ. Warns if a criterion ran to either extreme."""
    unit = problem.scaling.smoothing_unit(problem.order)
    df, criterion = float(problem.n - figures.trace), criterion_of(settings)
    share = (df - problem.terms) / (problem.max_df - problem.terms)
    flat, interpolates = df - problem.terms < 0.05, share > 0.99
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
        "gcv": float(criteria.gcv(figures)),
        "df": df,
        "residual_df": float(figures.trace),
        "rss": float(figures.rss),
        "penalty": penalty / unit,
        "noise_std": settings.noise or math.sqrt(figures.rss / figures.trace),
    }
