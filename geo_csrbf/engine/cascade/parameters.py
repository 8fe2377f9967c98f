"""All that a solved cascade holds besides its chunks and the model's description."""

from dataclasses import dataclass

from geo_csrbf.core.points import Array
from geo_csrbf.engine.cascade.columns import Columns
from geo_csrbf.engine.cascade.stages import Stage


@dataclass(frozen=True)
class CascadeParameters:
    """Each stage has solved for several `Columns`. A "mix" is a linear combination of them."""

    stages: tuple[Stage, ...]
    """They run from coarse to fine. There are none if the fixed effects fit exactly."""
    trend_mix: Array
    """(columns of the coarsest stage, observed columns): each observed one, less its own trend."""
    column_mix: Array
    """(observed columns,): 1, and then minus the corrections to the least-squares slopes."""
    trend_covariance: Array
    """That of the trend's coefficients given the slopes, in multiples of the overall variance."""

    @property
    def columns(self) -> Columns:
        """Those of the coarsest stage."""
        return Columns(len(self.column_mix) - 1, len(self.stages) > 1, len(self.trend_covariance))
