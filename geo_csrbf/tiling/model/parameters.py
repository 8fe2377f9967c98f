"""A fitted spline's form, and the pieces of it that cover some region."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.expansion import Expansion, Targets
from geo_csrbf.core.lattice import Lattice
from geo_csrbf.core.points import Array
from geo_csrbf.core.trend import Trend
from geo_csrbf.tiling.plan.frame import Frame
from geo_csrbf.tiling.plan.stages import Piece, Stage
from geo_csrbf.tiling.plan.tile_tree import EVERYWHERE


@dataclass(frozen=True)
class Form:
    """All of a fitted spline but its pieces. Columns are the data and then the covariates."""

    frame: Frame
    trend: Trend
    """In the frame's coordinates."""
    stages: tuple[Stage, ...]
    """Coarse to fine; none if the trend fits exactly."""
    covariance: Covariance | None
    """As the likelihood found it; the stages' may be steeper."""
    trend_mix: Array
    """(columns of the coarsest stage, columns): see `cascade.trend_mix`."""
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
    typical: float
    """What is expected of ``variance`` at one place, before the points around it are heard."""
    freedom: float
    """How many points that expectation counts for."""
    inflation: float
    """Of all variances."""

    @property
    def term_rows(self) -> slice:
        """Where the trend's terms are among the coarsest stage's columns."""
        return slice(len(self.trend_mix) - len(self.trend.powers), None)

    @property
    def prior(self) -> tuple[float, float]:
        return self.typical, self.freedom


@dataclass(frozen=True)
class Part:
    form: Form
    fields: Sequence[Sequence[Expansion | Lattice]]
    """For each stage, what adds up to its value."""
    pieces: Sequence[Sequence[Piece]]
    """For each stage, the pieces within the reach of standard errors."""

    @property
    def starts_with_one_tile(self) -> bool:
        """Whether the coarsest stage is a single tile that covers the plane."""
        return [piece.boxes.tolist() for piece in self.pieces[0]] == [[EVERYWHERE.tolist()]]

    def levels(self, targets: Targets, mix: Array, rows: int = 1) -> Array:
        """The sum of the levels fitted to a mix of the columns, without the trend."""
        packed = targets.zeros(rows)
        for k, (stage, fields) in enumerate(zip(self.form.stages, self.fields, strict=True)):
            # Coarse stages also hold the probe's coefficients, which are no part of the surface.
            columns = np.append(mix, [0.0] * bool(stage.cell)) if k else self.form.trend_mix @ mix
            for field in fields:
                field.add(columns, stage.kept, stage.blend, targets, packed)
        return targets.unpack(packed)
