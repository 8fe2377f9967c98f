"""A batch of draws of a spline's error, in the region whose chunks are at hand."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from geo_csrbf.core.boxes import touching
from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.evaluation.blending import box_weight
from geo_csrbf.core.evaluation.many_columns import LatticeColumns, Sums, TileColumns
from geo_csrbf.core.evaluation.targets import Targets
from geo_csrbf.core.points import Array
from geo_csrbf.core.simulation.random_field import RandomField, key_of
from geo_csrbf.engine.cascade.prior import Prior, correlated
from geo_csrbf.engine.cascade.uncertainty import variances
from geo_csrbf.engine.fitted.local_spline import LocalSpline
from geo_csrbf.engine.model.variance import CONSTANT

SCALE_STEP = 0.5
"""In radii: between the nodes at which the local variance is found. It changes over about one."""
_VALUES_AT_ONCE = 1_000_000
"""Places times draws, which bounds the working memory."""


@dataclass(frozen=True)
class LocalErrors:
    """A `simulation.Errors`. Its terms are those of `uncertainty.variances`."""

    spline: LocalSpline
    prior: Prior
    draws: range
    summands: Sequence[TileColumns | LatticeColumns]
    smooth_scale: bool
    """Whether the local variance may be interpolated, which saves a quarter of the time."""

    def __call__(self, xy: Array, covariates: Array | None) -> Array:
        fit, draws, key = self.spline.parameters, self.draws, self.prior.key
        model = fit.variance
        uv = fit.frame.forward(np.ascontiguousarray(xy, dtype=float))
        scale = np.sqrt(model.inflation * self._local_variance(uv))
        out, size = np.empty((len(draws), len(xy))), _VALUES_AT_ONCE // len(draws)
        for start in range(0, len(xy), size):
            rows = slice(start, start + size)
            errors = self.missed(self.prior, draws, uv[rows], self.summands)
            errors *= scale[rows, None]
            if model.levelling:
                errors += self._levelling().at(uv[rows], draws)
            if covariates is not None and fit.columns.n_covariates:
                spread = model.inflation * model.overall * fit.covariate_covariance
                slopes = correlated(spread, key_of(key, "covariates"), draws)
                errors += self._unabsorbed(uv[rows], covariates[rows]).T @ slopes
            out[:, rows] = errors.T
        return out

    @staticmethod
    def missed(
        prior: Prior, draws: range, uv: Array, summands: Sequence[TileColumns | LatticeColumns]
    ) -> Array:
        """(places, draws): the made-up truth, less the levels that were fitted to it."""
        sums = Sums(uv, len(draws))
        for summand in summands:
            summand.add(sums)
        np.subtract(prior.truth(sums.xy, draws), sums.values, out=sums.values)
        return sums.result()

    def _local_variance(self, uv: Array) -> Array:
        """v(x), perhaps from a lattice that is the same for every grid."""
        fit = self.spline.parameters
        model, step = fit.variance, SCALE_STEP * fit.variance.radius
        if model.prior_df >= CONSTANT:
            return np.full(len(uv), model.prior_mean)
        if not self.smooth_scale:
            return self._exact_variance(uv)
        low = np.floor(uv / step)
        cells, cell = np.unique(low[:, 0] + 1j * low[:, 1], return_inverse=True)
        nodes, node = np.unique(cells[:, None] + [0, 1, 1j, 1 + 1j], return_inverse=True)
        found = self._exact_variance(step * np.column_stack([nodes.real, nodes.imag]))
        a, b, c, d = found[node.reshape(-1, 4)[cell]].T
        t = (uv / step - low).T
        s, t = t * t * (3 - 2 * t)
        return (1 - t) * (a + s * (b - a)) + t * (c + s * (d - c))

    def _exact_variance(self, uv: Array) -> Array:
        """The variance of the noise is v(x) λ, without a new track's, which could swamp it."""
        fit, targets = self.spline.parameters, Targets(uv)
        plain = replace(fit, variance=replace(fit.variance, track_noise=0.0))
        centred = np.zeros((len(uv), fit.columns.n_covariates))
        noise = variances(replace(self.spline, parameters=plain), targets, centred)[1]
        return noise / self._smoothing(targets)

    def _smoothing(self, targets: Targets) -> Array:
        """The λ that the variances take at each place."""
        fit, count = self.spline.parameters, len(targets.xy)
        total, left, blend = np.zeros(count), np.ones(count), fit.stages[0].blend
        for chunk in self.spline.chunks[0] if len(fit.stages) == 1 else ():
            for t in touching(chunk.boxes, targets.box, blend):
                share = box_weight(targets.xy, chunk.boxes[t], blend)[0]
                total += share * chunk.smoothing[t]
                left -= share
        return total + np.where(left > 1e-12, left, 0.0) * fit.variance.smoothing

    def _levelling(self) -> RandomField:
        """The track errors that stay in the surface.

        The fit keeps their variance but not their extent, so it is shared evenly by the levels.
        """
        model = self.spline.parameters.variance
        assert model.covariance is not None
        radii = model.covariance.radii[model.rough :]
        weights = (model.levelling / len(radii),) * len(radii)
        covariance = Covariance(model.covariance.kernel, radii, weights)
        return RandomField.of(covariance, radii[0], key_of(self.prior.key, "levelling"))

    def _unabsorbed(self, uv: Array, covariates: Array) -> Array:
        """(covariates, places): what the trend and the levels could not take up of each."""
        fit, targets = self.spline.parameters, Targets(uv)
        mixes = np.eye(len(fit.column_mix))[fit.columns.covariates]
        absorbed = np.vstack([self.spline.sum_of_levels(targets, mix) for mix in mixes])
        own_trend = fit.trend_mix[fit.columns.trend, fit.columns.covariates].T @ fit.trend.basis(uv)
        return (covariates - fit.covariate_means).T - absorbed + own_trend
