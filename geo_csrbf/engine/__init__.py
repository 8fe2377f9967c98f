"""The spline in the plane: one model, its estimation, and three solvers. It knows no geography.

The layers above use only what is named here.
"""

from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.cascade.parameters import CascadeParameters
from geo_csrbf.engine.cascade.solution import Cascade
from geo_csrbf.engine.cascade.solved_stage import SolvedChunk, SolvedStage
from geo_csrbf.engine.cascade.stages import Portion, Stage
from geo_csrbf.engine.dense.exact import Exact
from geo_csrbf.engine.dense.layout import Layout, Margins
from geo_csrbf.engine.dense.patches import Patches
from geo_csrbf.engine.estimation.axes import Sampler, Shape, estimate_shape, evidence_for
from geo_csrbf.engine.estimation.windows import Residuals
from geo_csrbf.engine.fit import LINE_REACH, fit_splines, shapes_surface, solve_again
from geo_csrbf.engine.fitted.draws import SplineSimulator
from geo_csrbf.engine.fitted.shared_kernel import values_together
from geo_csrbf.engine.fitted.spline import Spline
from geo_csrbf.engine.model.description import Description
from geo_csrbf.engine.model.fixed_effects import FixedEffects, RegionTrends
from geo_csrbf.engine.model.frame import Frame
from geo_csrbf.engine.model.line_mesh import Corridors, DrawnMesh, LineMesh, Vertices
from geo_csrbf.engine.model.lines import Lines
from geo_csrbf.engine.model.outliers import Outliers
from geo_csrbf.engine.model.terms import form_of_process
from geo_csrbf.engine.model.track_errors import TrackErrors
from geo_csrbf.engine.model.variance import VarianceModel
from geo_csrbf.engine.preparation import problem_of, with_labels

__all__ = [
    "LINE_REACH",
    "Cascade",
    "CascadeParameters",
    "Corridors",
    "Description",
    "DrawnMesh",
    "Exact",
    "FixedEffects",
    "Frame",
    "Layout",
    "LineMesh",
    "Lines",
    "Margins",
    "Outliers",
    "Patches",
    "PointBlocks",
    "Portion",
    "RegionTrends",
    "Residuals",
    "Sampler",
    "Shape",
    "SolvedChunk",
    "SolvedStage",
    "Spline",
    "SplineSimulator",
    "Stage",
    "TrackErrors",
    "VarianceModel",
    "Vertices",
    "estimate_shape",
    "evidence_for",
    "fit_splines",
    "form_of_process",
    "problem_of",
    "shapes_surface",
    "solve_again",
    "values_together",
    "with_labels",
]
