"""A model of the main body of some points, joined to a small one of the few that lie far away."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from geo_csrbf.core.evaluation import jets
from geo_csrbf.core.features import TIME, Features
from geo_csrbf.core.model import Model
from geo_csrbf.core.points import Array, Bounds, Points
from geo_csrbf.mosaic.blend import Mosaic, Part
from geo_csrbf.mosaic.series import Series

_HANDOVER = 0.75, 0.95
"""Where the blend starts and ends, as shares of the way to the nearest outlying point."""
_MOST_SITES = 256
"""Beyond this many places, the outlying points are merged in cells."""
_BATCH = 1024
"""This many targets are evaluated at a time, so that their table of distances stays in cache."""


@dataclass(frozen=True)
class Disc:
    """A `Weight`: 1 within ``inner`` of the centre and 0 beyond ``outer``, or the reverse."""

    centre: tuple[float, float]
    inner: float
    outer: float
    reverse: bool = False

    def jet(self, xy: Array, order: int) -> Array:
        band = self.outer**2 - self.inner**2
        across = jets.squared_length(xy - self.centre, order) / band
        across[0] -= self.inner**2 / band
        if not self.reverse:
            across = -across
            across[0] += 1
        return jets.step(across)

    def touches(self, bounds: Bounds) -> bool:
        corners = np.reshape(bounds, (2, 2)) - self.centre
        if self.reverse:
            return bool(np.hypot(*np.abs(corners).max(axis=0)) > self.inner)
        return bool(np.hypot(*np.clip(0, *corners)) < self.outer)


@dataclass(frozen=True)
class InverseDistance:
    """A `Model`: Shepard's mean of a few sites. It has no parameter that they could mislead."""

    sites: Array
    """(n, 2)"""
    means: Array
    """Of the values at each site, less the covariates' terms."""
    weights: Array
    coefficients: Array
    """Of the covariates."""
    length: float
    """Within about this distance of a site, the surface is as well known as the site."""
    noise: float
    spread: float
    """The standard error far from every site."""
    series: Series | None = None
    """Over space and time, how each site departs from its mean."""

    def near(self, bounds: Bounds) -> InverseDistance:
        return self

    def evaluate(
        self,
        xy: Array,
        covariates: Array | None = None,
        *,
        stderr: bool = False,
        derivatives: int = 0,
        features: Features | None = None,
    ) -> dict[str, Array]:
        times = (features or {})[TIME] if self.series else np.zeros(len(xy))
        batches = np.array_split(np.arange(len(xy)), len(xy) // _BATCH + 1)
        jet = np.hstack([self._jet(xy[rows], times[rows], derivatives) for rows in batches])
        if covariates is not None:
            jet[0] += covariates @ self.coefficients
        found = dict(zip(jets.NAMES, jet, strict=False))
        if stderr:
            distance, site = KDTree(self.sites).query(xy)
            unknown = self.spread * distance / np.hypot(distance, self.length)
            weights = self.weights[site]
            if self.series:
                _, variance, reading = self.series.at(site, times)
                # Far from the site, the spread holds the changes with time already.
                variance *= self.length**2 / (distance**2 + self.length**2)
                unknown, weights = np.sqrt(unknown**2 + variance), self.series.weights[reading]
            found["stderr"] = np.hypot(unknown, self.noise / np.sqrt(weights))
            found["noise"] = np.full(len(xy), self.noise)
        return found

    def at_points(self, points: Points) -> dict[str, Array]:
        fitted = self.evaluate(points.xy, points.covariates, features=points.features)["value"]
        site = KDTree(self.sites).query(points.xy)[1]
        weights, from_series = self.weights[site], np.full(len(points), np.nan)
        if series := self.series:
            reading, predicted = series.left_out(site, points.features[TIME])
            weights = series.weights[reading]
            has_others = np.bincount(series.sites)[site] > 1
            from_series[has_others] = (series.anomalies[reading] - predicted)[has_others]
        leverage = np.minimum(points.weights / weights, 1)
        # A point that has no replicate is predicted by its site's series, or by nothing.
        free = np.where(leverage < 1 - 1e-9, 1 - leverage, np.nan)
        residual = points.values[:, 0] - fitted
        loo_residual = np.where(np.isnan(free), from_series, residual / free)
        return {"fitted": fitted, "leverage": leverage, "loo_residual": loo_residual}

    def summary(self) -> dict[str, Any]:
        return {"n": len(self.sites), "df": float(len(self.sites)), "noise_std": self.noise}

    def criterion_curve(self) -> dict[str, Array]:
        return {"smoothing": np.empty(0), "score": np.empty(0)}

    def tiles(self) -> dict[str, Array]:
        return {"corners": np.empty((0, 4, 2)), "smoothing": np.empty(0)}

    def _jet(self, xy: Array, times: Array, order: int) -> Array:
        squares = jets.squared_length(xy[:, None] - self.sites, order)
        # Softened by so little that the surface all but passes through each site.
        squares[0] += (self.length / 100) ** 2
        # Any factor cancels. This one keeps the powers within range.
        squares /= squares[0].min(axis=1, keepdims=True)
        inverse = 1 / squares[0]
        pull = jets.composed(inverse**2, -2 * inverse**3, 6 * inverse**4, squares)
        total = pull @ self.means
        if self.series:
            distinct, which = np.unique(times, return_inverse=True)
            anomalies = self.series.at(np.arange(len(self.sites)), distinct[:, None])[0]
            total += (pull * anomalies[which]).sum(axis=2)
        return jets.quotient(total, pull.sum(axis=2))


def with_outlying(
    body: Model, outlying: Points, centre: Array, spacing: float, spread: float
) -> Mosaic:
    """``body`` as it is around ``centre``, and a surface through the ``outlying`` points far away.

    ``spacing`` is that of the body's points, and ``spread`` the standard deviation of their values.
    """
    summary = body.summary()
    far = through_sites(outlying, summary, spacing, spread)
    nearest = float(np.hypot(*(outlying.xy - centre).T).min())
    inner, outer = (share * nearest for share in _HANDOVER)
    disc = Disc((float(centre[0]), float(centre[1])), inner, outer)
    parts = Part(body, disc), Part(far, replace(disc, reverse=True))
    return Mosaic(parts, {"n": summary["n"] + len(outlying), "strays": len(outlying)})


def through_sites(
    points: Points, summary: Mapping[str, Any], spacing: float, spread: float
) -> InverseDistance:
    """The model of a few points, whose other figures are in the ``summary`` of a larger fit."""
    coefficients, noise = np.array(summary["coefficients"], dtype=float), summary["noise_std"]
    values = points.values[:, 0] - points.covariates @ coefficients
    site, length = _sites(points.xy, spacing)
    weights = np.bincount(site, points.weights)
    x, y, means = (
        np.bincount(site, points.weights * column) / weights for column in (*points.xy.T, values)
    )
    noise = float(np.nan if noise is None else noise)
    series = None
    if (times := points.features.get(TIME)) is not None:
        anomalies, duration = values - means[site], summary.get("duration")
        series = Series.of(site, times, anomalies, points.weights, duration, spread)
    return InverseDistance(
        np.column_stack([x, y]), means, weights, coefficients, length, noise, float(spread), series
    )


def _sites(xy: Array, spacing: float) -> tuple[Array, float]:
    """Each point's site: its place or, if those are too many, its cell. Also their spacing."""
    keys = xy
    while True:
        distinct, site = np.unique(keys[:, 0] + 1j * keys[:, 1], return_inverse=True)
        if len(distinct) <= _MOST_SITES:
            return site, spacing
        spacing *= 2
        keys = np.floor(xy / spacing)
