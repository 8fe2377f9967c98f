"""Made-up truths and observations of them, under the model that the standard errors assume."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from geo_csrbf.core.kriging.trend import Trend
from geo_csrbf.core.points import Array
from geo_csrbf.core.simulation.random_field import RandomField, key_of, white_noise
from geo_csrbf.core.sites import cell_keys
from geo_csrbf.engine.fitted.spline import Spline

_SPACINGS_A_RADIUS = 3.5
"""The default radius takes in 40 points, where they are denser than usual."""
_SAME_PLACE = 1e-7 / np.pi
"""In radii. Sites that are closer share their noise, so that rounding cannot change it."""


@dataclass(frozen=True)
class Prior:
    """In the frame's coordinates, and in units of the local standard deviation."""

    field: RandomField
    trend: Trend
    trend_covariance: Array
    """That of the fitted trend. Kriging with the trend taken as known then errs just as kriging
    that estimates it does."""
    radius: float
    key: int

    @classmethod
    def of(cls, spline: Spline, key: int) -> Prior:
        fit = spline.parameters
        model = fit.variance
        assert model.covariance is not None
        spacing = min(model.radius / _SPACINGS_A_RADIUS, spline.report.get("spacing") or np.inf)
        field = RandomField.of(model.covariance, spacing, key_of(key, "field"))
        # The trend's variance goes by the overall scale, and matters only far from the points,
        # where the local scale is its prior mean.
        ratio = model.overall / model.prior_mean if model.prior_mean else 1.0
        return cls(field, fit.trend, ratio * fit.trend_covariance, model.radius, key)

    def truth(self, xy: Array, draws: range) -> Array:
        """(places, draws)"""
        values = self.field.at(xy, draws)
        coefficients = correlated(self.trend_covariance, key_of(self.key, "trend"), draws)
        values += self.trend.basis(xy).T @ coefficients
        return values

    def noise(self, xy: Array, weight: Array, draws: range) -> Array:
        """(sites, draws), for λ = 1."""
        labels = cell_keys(xy, _SAME_PLACE * self.radius)
        return white_noise(labels, key_of(self.key, "noise"), draws) / np.sqrt(weight)[:, None]


def correlated(covariance: Array, key: int, draws: range) -> Array:
    """(variables, draws). The symmetric root, unlike a triangular one, survives a zero variance."""
    sizes = np.sqrt(np.abs(np.diag(covariance))) + 1e-150
    variances, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    root = (vectors * np.sqrt(np.maximum(variances, 0))) @ vectors.T
    return sizes[:, None] * (root @ white_noise(np.arange(len(sizes)), key, draws))
