"""The tiled spline, in the plane. Points go through blocks/, plan/ and solve/ to a model/.

The layers above use only what is named here.
"""

from geo_csrbf.tiling.blocks.point_blocks import PointBlocks, split
from geo_csrbf.tiling.draws.simulator import SplineSimulator
from geo_csrbf.tiling.fit import fit_splines
from geo_csrbf.tiling.model.outliers import Outliers
from geo_csrbf.tiling.model.parameters import Parameters
from geo_csrbf.tiling.model.shared_kernel import values_together
from geo_csrbf.tiling.model.solved_stage import SolvedChunk, SolvedStage
from geo_csrbf.tiling.model.spline import Spline
from geo_csrbf.tiling.model.track_errors import TrackErrors
from geo_csrbf.tiling.model.variance import VarianceModel
from geo_csrbf.tiling.plan.choices import Plan
from geo_csrbf.tiling.plan.frame import Frame
from geo_csrbf.tiling.plan.stages import Portion, Stage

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
