"""Made-up truths and observations of them, for a cascade to smooth."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geo_csrbf.core.covariance.process import Places, Process, Term
from geo_csrbf.core.evaluation.sums import ColumnSums, Summand
from geo_csrbf.core.kriging.trend import Trend
from geo_csrbf.core.points import Array
from geo_csrbf.core.simulation.prior import draw_noise, draw_normal, draw_terms
from geo_csrbf.core.simulation.random_field import key_of
from geo_csrbf.engine.cascade.parameters import CascadeParameters
from geo_csrbf.engine.model.description import Description


@dataclass(frozen=True)
class CascadePrior:
    """Places are in the model's frame, and values in units of the local standard deviation."""

    process: Process
    spacing: float
    trend: Trend
    trend_covariance: Array
    """That of the fitted trend. If the truth has such a trend, smoothing that takes the trend to
    be zero errs just as smoothing that estimates it does."""
    key: int

    @classmethod
    def of(
        cls, model: Description, parameters: CascadeParameters, spacing: float, key: int
    ) -> CascadePrior:
        assert model.process is not None
        # The trend's variance goes by the overall scale, and matters only far from the points,
        # where the local scale is its prior mean.
        scale = model.variance
        ratio = scale.overall / scale.prior_mean if scale.prior_mean else 1.0
        trend = model.frame.trend(model.fixed.trend)
        return cls(model.process, spacing, trend, ratio * parameters.trend_covariance, key)

    def left_over(self, xy: Array, draws: range, summands: Sequence[Summand]) -> Array:
        """(places, draws): the made-up truth, less the levels that were fitted to it."""
        if not len(xy):
            return np.empty((0, len(draws)))
        sums = ColumnSums(xy, len(draws))
        sums.add(summands)
        places, key = Places(sums.xy, {}), key_of(self.key, "field")
        truth = draw_terms([Term(self.process.levels)], places, self.spacing, key, draws)
        coefficients = draw_normal(self.trend_covariance, key_of(self.key, "trend"), draws)
        truth += self.trend.basis(sums.xy).T @ coefficients
        np.subtract(truth, sums.values, out=sums.values)
        return sums.result()

    def noise(self, xy: Array, weight: Array, draws: range) -> Array:
        """(sites, draws), for λ = 1."""
        unit = draw_noise(Places(xy, {}), self.process.radius, key_of(self.key, "noise"), draws)
        return unit / np.sqrt(weight)[:, None]
