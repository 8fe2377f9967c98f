"""The fitted model: all that evaluating a solution needs besides the solution itself."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from geo_csrbf.core.boxes import Box
from geo_csrbf.core.covariance.process import Process
from geo_csrbf.core.features import Features, covariate_features
from geo_csrbf.core.points import Array
from geo_csrbf.engine.model.fixed_effects import FixedEffects
from geo_csrbf.engine.model.frame import Frame
from geo_csrbf.engine.model.line_mesh import LineMesh
from geo_csrbf.engine.model.lines import Linework
from geo_csrbf.engine.model.terms import has_lines
from geo_csrbf.engine.model.variance import VarianceModel


@dataclass(frozen=True)
class Description:
    """A value is the fixed effects, plus the process times the root of the local variance."""

    fixed: FixedEffects
    process: Process | None
    """None if the fixed effects fit the points exactly."""
    variance: VarianceModel
    linework: Linework | None = None
    regions_with_a_surface: Array | None = None
    """The labels of those with points or heights, if the lines close off regions. In any other
    region the surface is NaN."""
    mesh: LineMesh | None = None

    @property
    def frame(self) -> Frame:
        return Frame(self.fixed.origin, np.eye(2) if self.process is None else self.process.stretch)

    @property
    def uses_lines(self) -> bool:
        """Whether the lines shape the surface or bound it."""
        shape_it = self.process is not None and has_lines(self.process)
        return shape_it or self.regions_with_a_surface is not None

    @property
    def typical_noise_std(self) -> float:
        """That of a typical point."""
        return (
            float(np.sqrt(self.variance.overall * self.process.typical_noise))
            if self.process
            else 0.0
        )

    def covariate_coordinates(self, centred: Array) -> Features:
        """Those of the covariates (n, p), less their means, that are coordinates of the process."""
        names = self.process.covariate_scales if self.process else {}
        return {name: own for name, own in covariate_features(centred).items() if name in names}

    def near(self, box: Box) -> Description:
        """With only the lines that bear on places within ``box``, so that it is quick to send."""
        return self if self.linework is None else replace(self, linework=self.linework.near(box))
