"""The model of the variance, from which every standard error is scaled.

Near a place x the field has the covariance v(x) K, and a point of weight w has the noise variance
v(x) λ / w. The local variance v(x) is estimated from the prediction errors around x, and shrunk
toward a prior mean that counts for ``prior_df`` points.
"""

from __future__ import annotations

from dataclasses import dataclass

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.kriging.patch_variances import LocalModel
from geo_csrbf.engine.estimation.plan import Plan

CONSTANT = 1e9
"""The ``prior_df`` of a variance that is the same everywhere."""
_USUAL_UNEVENNESS = 0.4
"""Standard deviation of log v(x) where no windows measured it; that of moderate terrain."""
_INTERPOLATING = 1e-20
"""Below this λ the residuals are rounding errors."""


@dataclass(frozen=True)
class VarianceModel:
    overall: float
    """v over the whole survey: the variance of the finest component."""
    covariance: Covariance | None = None
    """K, as the likelihood found it; the stages' may be steeper. None for a trend alone."""
    smoothing: float = 1.0
    """The pooled λ."""
    prior_mean: float = 1.0
    prior_df: float = CONSTANT
    inflation: float = 1.0
    """Of the surface's variance, where neighbouring points understate it."""
    levelling: float = 0.0
    """The variance of the track errors that could not be told from the surface, and stay in it."""
    track_noise: float = 0.0
    """The variance that a point on a new track shares with its neighbours."""
    rough: int = 0
    """How many of K's components are narrower than the finest level."""
    patch_blend: float = 0.5
    """See `LocalModel`. Each patch has its own estimate of v(x), so with less blending the
    patches would show in a map of standard errors."""

    @property
    def radius(self) -> float:
        assert self.covariance is not None
        return self.covariance.radii[self.rough]

    def local(self, covariance: Covariance | None = None) -> LocalModel:
        covariance = covariance or self.covariance
        assert covariance is not None
        return LocalModel(
            covariance.table,
            self.smoothing,
            self.prior_mean,
            self.prior_df,
            self.patch_blend,
        )


def estimate_variance(
    plan: Plan,
    pooled: float,
    median: float,
    noise: float,
    energy: float,
    scatter: float,
    whole: bool,
    likeliest: bool,
) -> VarianceModel:
    """From the pooled λ, the tiles' median λ, and three means over the points.

    These are the residual variance, yᵀC⁻¹y and the replicates' scatter. ``whole`` says that one
    tile solved all the points, and ``likeliest`` that it did so with the plan's own covariance.
    """
    if plan.variance is not None and not (whole and likeliest):
        # No solve saw the whole likelihood, so the windows' estimates stand.
        overall, smoothing = plan.variance, pooled
    elif plan.variance is None and median > _INTERPOLATING:
        # One level: the classical estimate σ² / λ, with σ² = RSS / tr(I − A).
        overall, smoothing = noise / median, median
    else:
        # The restricted maximum likelihood estimate, which also holds for an interpolant.
        overall, smoothing = energy + (scatter / median if median > _INTERPOLATING else 0), median
    unevenness = plan.unevenness if whole or plan.variance is not None else _USUAL_UNEVENNESS
    # The log of a variance estimate with k degrees of freedom has a variance of about 2 / k.
    prior_df = max(2 / unevenness**2, 2.0) if unevenness else CONSTANT
    return VarianceModel(
        overall,
        plan.covariance,
        smoothing,
        overall * plan.typical,
        prior_df,
        plan.inflation,
        rough=plan.rough,
    )
