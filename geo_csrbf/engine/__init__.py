"""The tiled spline, in the plane. Points go through blocks/, plan/ and solve/ to a model/.

The layers above use only what is named here.
"""

from geo_csrbf.engine.blocks.point_blocks import PointBlocks, split
from geo_csrbf.engine.cascade.draws import SplineSimulator
from geo_csrbf.engine.cascade.parameters import Parameters
from geo_csrbf.engine.cascade.solved_stage import SolvedChunk, SolvedStage
from geo_csrbf.engine.cascade.stages import Portion, Stage
from geo_csrbf.engine.estimation.plan import Plan
from geo_csrbf.engine.fit import fit_splines
from geo_csrbf.engine.fitted.shared_kernel import values_together
from geo_csrbf.engine.fitted.spline import Spline
from geo_csrbf.engine.model.frame import Frame
from geo_csrbf.engine.model.outliers import Outliers
from geo_csrbf.engine.model.track_errors import TrackErrors
from geo_csrbf.engine.model.variance import VarianceModel

__all__ = [
    "Frame",
    "Outliers",
    "Parameters",
    "Plan",
    "PointBlocks",
    "Portion",
    "SolvedChunk",
    "SolvedStage",
    "Spline",
    "SplineSimulator",
    "Stage",
    "TrackErrors",
    "VarianceModel",
    "fit_splines",
    "split",
    "values_together",
]
