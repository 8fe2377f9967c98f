"""All of a fitted spline that is not in its chunks."""

from dataclasses import dataclass

from geo_csrbf.core.kriging.trend import Trend
from geo_csrbf.core.points import Array
from geo_csrbf.engine.cascade.columns import Columns
from geo_csrbf.engine.cascade.stages import Stage
from geo_csrbf.engine.model.frame import Frame
from geo_csrbf.engine.model.variance import VarianceModel


@dataclass(frozen=True)
class Parameters:
    """A "mix" holds the weights of a linear combination of `Columns`."""

    frame: Frame
    trend: Trend
    """In the frame's coordinates."""
    stages: tuple[Stage, ...]
    """Coarse to fine; none if the trend fits exactly."""
    trend_mix: Array
    """(columns of the coarsest stage, observed columns): each, less its own trend."""
    column_mix: Array
    """(observed columns,) 1, then minus the tiles' corrections to the covariates' coefficients."""
    coefficients: Array
    """Of the trend's terms, then of the covariates less ``covariate_means``."""
    covariate_means: Array
    trend_covariance: Array
    """Of the trend's coefficients given the covariates', in multiples of the overall variance."""
    covariate_covariance: Array
    variance: VarianceModel

    @property
    def columns(self) -> Columns:
        """Those of the coarsest stage."""
        return Columns(len(self.covariate_means), len(self.stages) > 1, len(self.trend.powers))
