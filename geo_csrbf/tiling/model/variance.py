"""The model of the variance, from which every standard error is scaled.

Near a place x the field has the covariance v(x) K, and a point of weight w has the noise variance
v(x) λ / w. The local variance v(x) is estimated from the prediction errors around x, and shrunk
toward a prior mean that counts for ``prior_df`` points.
"""

from __future__ import annotations

from dataclasses import dataclass

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.local_kriging import LocalModel
from geo_csrbf.tiling.plan.estimation import Plan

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

    def local(self, covariance: Covariance | None = None) -> LocalModel:
        covariance = covariance or self.covariance
        assert covariance is not None
        return LocalModel(covariance.terms, self.smoothing, self.prior_mean, self.prior_df)


def estimate_variance(
    plan: Plan,
    pooled: float,
    median: float,
    noise: float,
    energy: float,
    scatter: float,
    whole: bool,
) -> VarianceModel:
    """From the pooled λ, the tiles' median λ, and three means over the points.

    These are the residual variance, yᵀC⁻¹y and the replicates' scatter. ``whole`` says that one
    tile solved all the points.
    """
    if plan.variance is not None and not whole:
        # No stage of a cascade sees the whole likelihood, so the windows' estimates stand.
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
        overall, plan.covariance, smoothing, overall * plan.typical, prior_df, plan.inflation
    )
