"""The model of the variance, from which every standard error and every draw is scaled.

Near a place x the process has v(x) times its covariance, and a point of weight w has the noise
variance v(x) λ / w. The local variance v(x) is estimated from the prediction errors around x, and
shrunk toward a prior mean that counts for ``prior_df`` points.

Dense solves use `VarianceModel.local_variance`. A cascade of several stages takes the errors that
`neighbourhood_variances` finds on its way.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.covariance.matrix import covariance_times
from geo_csrbf.core.covariance.process import Places, Term
from geo_csrbf.core.points import Array

CONSTANT = 1e9
"""The ``prior_df`` of a variance that is the same everywhere."""
LOCAL_REACH = 2.5
"""The errors within this many radii of a place count toward its local variance. At the default
radius their weights add up to about 35 points, which fix a standard error to about an eighth."""


class Variances(NamedTuple):
    """What a solution knows of its errors at some targets."""

    kriging: Array
    """The variance of the surface if the fixed effects were known. It includes v(x)."""
    trend: Array
    """What the trend's errors add to that, in multiples of the overall variance."""
    noise: Array
    """v(x) λ"""
    local: Array
    """v(x)"""


@dataclass(frozen=True)
class VarianceModel:
    overall: float
    """This is v over the whole survey: the variance of the finest level."""
    prior_mean: float = 1.0
    prior_df: float = CONSTANT
    inflation: float = 1.0
    """This multiplies the surface's variance, where neighbouring points understate it."""
    levelling: float = 0.0
    """The variance that track errors leave in the surface, if they were subtracted beforehand."""
    mean_offset: float = 0.0
    """The variance of the mean of the tracks' offsets, which no survey can tell from the level of
    the surface. It is a part of ``levelling``, or else of the exact solver's own variance."""
    track_noise: float = 0.0
    """The variance that a point on a new track shares with its neighbours."""
    square_blend: float = 0.5
    """See `LocalModel`. In a cascade each square has its own estimate of v(x), so with less
    blending the squares would show in a map of standard errors."""
    is_sequential: bool = False
    """Whether a dense solve predicts each site from those before it in a random order, as a cascade
    does, and not from all the others. Those errors span the gaps between tracks or contours too."""

    @property
    def is_constant(self) -> bool:
        return self.prior_df >= CONSTANT

    def local_variance(
        self,
        targets: Places,
        sites: Places,
        squared_errors: Array,
        term: Term,
        radius: float,
        duration: float = np.inf,
    ) -> Array:
        """v(x), from the sites' squared standardised errors of prediction.

        A site's weight is the kernel of ``term``, with its features, over `LOCAL_REACH` radii.
        If the term changes in time, it has this ``duration``.
        """
        levels = Covariance(term.levels.kernel, (LOCAL_REACH * radius,))
        durations = (duration,) if term.durations else ()
        window = [replace(term, levels=levels, linear_variances={}, durations=durations)]
        total = covariance_times(window, targets, sites, squared_errors)
        count = covariance_times(window, targets, sites, np.ones(len(squared_errors)))
        return (self.prior_df * self.prior_mean + total) / (self.prior_df + count)

    def standard_errors(self, variances: Variances, from_slopes: Array | float) -> Array:
        """Two rows: that of the surface, and that of a new point of weight 1 about the surface.

        ``from_slopes`` is what the errors of the covariates' slopes add, as `Variances.trend` is.
        """
        fixed = self.overall * (variances.trend + from_slopes)
        surface = self.inflation * (np.maximum(variances.kriging, 0.0) + fixed) + self.levelling
        return np.sqrt([surface, variances.noise + self.track_noise])
