"""A fitted spline's form, and the pieces of it that cover some region."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from geo_csrbf.core.expansion import Targets
from geo_csrbf.core.points import Array
from geo_csrbf.core.trend import Trend
from geo_csrbf.tiling.frame import Frame
from geo_csrbf.tiling.stage import Piece, Stage


@dataclass(frozen=True)
class Form:
    """All of a fitted spline but its pieces. Columns are the data and then the covariates."""

    frame: Frame
    trend: Trend
    """In the frame's coordinates."""
    stages: tuple[Stage, ...]
    """Coarse to fine; none if the trend fits exactly."""
    trend_mix: Array
    """(columns + terms, columns): see `cascade.trend_mix`."""
    column_mix: Array
    """(columns,) 1, then minus the tiles' corrections to the covariates' coefficients."""
    coefficients: Array
    """Of the trend's terms, then of the covariates less ``means``."""
    means: Array
    trend_covariance: Array
    """Of the trend's coefficients given the covariates', in multiples of ``variance``."""
    covariate_covariance: Array
    variance: float
    """Of the finest component."""
    smoothing: float
    """The pooled λ."""
    freedom: float
    """How many points ``variance`` counts for against those around a place."""

    @property
    def prior(self) -> tuple[float, float]:
        return self.variance, self.freedom


@dataclass(frozen=True)
class Part:
    form: Form
    pieces: Sequence[Sequence[Piece]]
    """For each stage."""

    def levels(self, targets: Targets, mix: Array, rows: int = 1) -> Array:
        """The sum of the levels fitted to a mix of the columns, without the trend."""
        packed = targets.zeros(rows)
        for k, (stage, pieces) in enumerate(zip(self.form.stages, self.pieces, strict=True)):
            columns = mix if k else self.form.trend_mix @ mix
            for piece in pieces:
                piece.add(columns, stage.kept, stage.blend, targets, packed)
        return targets.unpack(packed)
