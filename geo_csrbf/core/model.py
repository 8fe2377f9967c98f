"""What every method of fitting takes and gives, in planar coordinates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

from geo_csrbf.core.features import Features
from geo_csrbf.core.kernels import Kernel
from geo_csrbf.core.points import Array, Bounds, Points

Criterion = Literal["gcv", "pooled-gcv", "reml", "cp"]


@dataclass(frozen=True)
class Settings:
    """Validated options of a fit. Lengths are in the units of the coordinates."""

    radius: tuple[float, ...] = ()
    """None given: chosen from the data. Several (``levels=1`` only): the criterion picks one."""
    levels: int | None = None
    smoothing: Criterion | float = "gcv"
    kernel: Kernel | None = None
    """None leaves it to the likelihood, or takes Wendland C² if there is only one level."""
    trend: int | None = 1
    overlap: float | None = None
    anisotropy: Literal["auto", "axes"] | tuple[float, float] | None = "auto"
    """(azimuth of the long axis in degrees clockwise from +y, long over short length)"""
    robust: bool = False
    tension: float | None = None
    """From 0 to 1; None leaves the levels' weights to the data."""
    noise: float | None = None
    """Known noise standard deviation at weight 1, for Mallows' Cp."""
    order: int = 2
    """Thin-plate methods: the order m of the penalised derivative."""
    df: float | None = None
    """Thin-plate methods: target degrees of freedom, in place of ``smoothing``."""
    merge: float = 0.0
    """Exact thin-plate: points closer than this are replicates."""
    covariate_effect: Literal["auto", "linear"] = "auto"
    """Whether a covariate may also be a coordinate of the spline."""


class Evaluator(Protocol):
    """A fitted surface, or the part of one that covers some region."""

    def evaluate(
        self,
        xy: Array,
        covariates: Array | None = None,
        *,
        stderr: bool = False,
        derivatives: int = 0,
        features: Features | None = None,
    ) -> dict[str, Array]:
        """Evaluate at finite ``xy`` (n, 2); ``covariates`` is (n, p) if the fit had any.

        ``features`` are those of the targets that the model needs and cannot find from ``xy``.

        Each result has shape (n,). Always ``value``. With ``stderr``, also ``stderr`` (of the
        surface) and ``noise`` (standard deviation of a new observation of weight 1 about the
        surface there). With ``derivatives`` of 1, ``dx`` and ``dy``; of 2, also ``dxx``, ``dxy``
        and ``dyy``. Derivatives hold the covariates constant.
        """


class Deferred(NamedTuple):
    """``build(*parts)``, once the dask ``Delayed`` values in those nested lists are at hand.

    The task that uses the result builds it too. As a task of its own it would hold on to its
    parts, which a worker short of memory could then not spill.
    """

    build: Callable[..., Evaluator]
    parts: tuple[list[Any], ...]


class Model(Evaluator, Protocol):
    """One fitted variable."""

    def near(self, bounds: Bounds) -> Evaluator | Deferred:
        """An `Evaluator` valid within ``bounds``; `Deferred` if dask holds its parts."""

    def at_points(self, points: Points) -> dict[str, Array]:
        """``fitted``, ``leverage`` and ``loo_residual`` at the fitted points of this variable.

        A robust fit adds ``robust_weight`` (0 to 1) and ``outlier`` (bool).
        """

    def summary(self) -> dict[str, Any]:
        """The figures of the fit, as JSON types.

        Always ``n``, ``smoothing``, ``gcv``, ``df``, ``noise_std``, ``smoothing_at_bound``, and
        ``coefficients`` and ``coefficient_stderr`` (lists, an entry for each covariate).
        """

    def criterion_curve(self) -> dict[str, Array]:
        """``smoothing`` and ``score`` along the search; empty arrays if there was none."""

    def tiles(self) -> dict[str, Array]:
        """``corners`` (tiles, 4, 2) and ``smoothing`` (tiles,) of the finest level."""
