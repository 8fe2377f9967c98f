"""The fixed effects: a polynomial trend in each region, and the covariates' coefficients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from geo_csrbf.core.evaluation import jets
from geo_csrbf.core.features import REGION, Features
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.kriging.trend import Trend
from geo_csrbf.core.points import Array, Points, from_origin
from geo_csrbf.core.sites import Sites


@dataclass(frozen=True)
class RegionTrends:
    """A polynomial for each region that has points, as in `Trend`.

    The arrays have a row for each region.
    """

    labels: Array
    """The regions' labels, in ascending order."""
    n_points: Array
    centres: Array
    axes: Array
    powers: Array
    """(terms, 2): the exponents of every term that a region may have."""
    is_used: Array
    """(regions, terms): whether the region's points can support the term."""
    coefficients: Array
    """(regions, terms)"""

    @property
    def typical_spread(self) -> float:
        """The standard deviation of a region's places along its long axis, for the median point."""
        scales = np.linalg.norm(self.axes, axis=2)
        # An axis along which the points are not spread has a scale of zero.
        spreads = np.divide(1, scales, out=np.zeros_like(scales), where=scales > 0).max(axis=1)
        order = np.argsort(spreads)
        median = np.searchsorted(np.cumsum(self.n_points[order]), self.n_points.sum() / 2)
        return float(spreads[order[median]])

    def rows_of(self, regions: Array) -> Array:
        return np.searchsorted(self.labels, regions).clip(max=len(self.labels) - 1)

    def monomials(self, xy: Array, regions: Array) -> Array:
        """(n, terms): the terms of each place's own region, and zero for those that it lacks."""
        rows, terms = self.rows_of(regions), np.zeros((len(xy), len(self.powers)))
        # A region that has heights but no points has no trend of its own.
        rows[self.labels[rows] != regions] = -1
        arrays = xy, rows, self.centres, self.axes, self.powers, self.is_used
        _monomials(*map(np.ascontiguousarray, arrays), terms)
        return terms

    def evaluate(self, xy: Array, regions: Array) -> Array:
        coefficients = self.coefficients.take(self.rows_of(regions), axis=0)
        return np.asarray(np.einsum("nk,nk->n", self.monomials(xy, regions), coefficients))

    def basis(self, xy: Array, regions: Array) -> Array:
        """(k, n): every term of every region, which is zero outside that region."""
        region, term = np.nonzero(self.is_used)
        return self.monomials(xy, regions).T[term] * (region[:, None] == self.rows_of(regions))


@compiled
def _monomials(
    xy: Array, rows: Array, centres: Array, axes: Array, powers: Array, is_used: Array, out: Array
) -> None:
    """Write the terms that each place's row of the regions uses. A row of −1 has none."""
    for i in range(len(xy)):
        row = rows[i]
        if row >= 0:
            dx, dy = xy[i, 0] - centres[row, 0], xy[i, 1] - centres[row, 1]
            u = axes[row, 0, 0] * dx + axes[row, 0, 1] * dy
            v = axes[row, 1, 0] * dx + axes[row, 1, 1] * dy
            for term in range(len(powers)):
                if is_used[row, term]:
                    out[i, term] = u ** powers[term, 0] * v ** powers[term, 1]


@dataclass(frozen=True)
class FixedEffects:
    """Least squares gives the first estimates, which the solvers then correct."""

    origin: Array
    """Both kinds of trend take their coordinates from here."""
    trend: Trend
    trend_coefficients: Array
    covariate_means: Array
    slopes: Array
    """The coefficients of the covariates less their means."""
    slope_covariance: Array
    """The covariance of the slopes' errors, in multiples of the overall variance."""
    regions: RegionTrends | None = None
    """What each region adds to the common trend, if barriers divide the points among several."""

    @property
    def n_coefficients(self) -> int:
        trend = len(self.trend.powers) if self.regions is None else self.regions.is_used.sum()
        return int(trend) + len(self.slopes)

    def evaluate(self, xy: Array, covariates: Array, features: Features, order: int = 0) -> Array:
        """A jet (rows, n). Where there are regions, it must be of order zero."""
        local = from_origin(xy, self.origin)
        jet = self.trend.evaluate(local, self.trend_coefficients, jets.LENGTHS[order])
        if self.regions is not None:
            assert order == 0
            jet[0] += self.regions.evaluate(local, features[REGION])
        if len(self.slopes):
            jet[0] += (covariates - self.covariate_means) @ self.slopes
        return jet

    def monomials(self, xy: Array, features: Features) -> Array:
        """(n, terms): the terms of the trend in each place's own region."""
        local = from_origin(xy, self.origin)
        if self.regions is None:
            return self.trend.basis(local).T
        return self.regions.monomials(local, features[REGION])

    def basis(self, xy: Array, features: Features) -> Array:
        """(k, n): all the terms of the trends whose coefficients have to be estimated."""
        local = from_origin(xy, self.origin)
        if self.regions is None:
            return self.trend.basis(local)
        return self.regions.basis(local, features[REGION])

    def residual_sites(self, block: Points) -> Sites:
        """The distinct places of points that are in their order, as seen from the origin.

        Their values are the residual from these effects, and then the centred covariates.
        """
        residual = block.values[:, 0] - self.evaluate(block.xy, block.covariates, block.features)[0]
        values = np.column_stack([residual, block.covariates - self.covariate_means])
        xy = from_origin(block.xy, self.origin)
        return Sites.of(xy, values, block.weights, block.features).by_place()

    def observed_values(self, sites: Sites) -> Array:
        """The values that `residual_sites` made these residuals of."""
        covariates = sites.values[:, 1:] + self.covariate_means
        return (
            sites.values[:, 0]
            + self.evaluate(sites.xy + self.origin, covariates, sites.features)[0]
        )
