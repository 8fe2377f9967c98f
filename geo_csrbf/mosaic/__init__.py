"""One model from several planar ones, blended by smooth weights. It knows no CRS."""

from geo_csrbf.mosaic.axes import SectionChart, axes_of, ratio_of_sample
from geo_csrbf.mosaic.blend import Chart, Mosaic, Part, Weight, planar_parts, weighted_parts
from geo_csrbf.mosaic.charts import Cap, Panel, Zone
from geo_csrbf.mosaic.outlying import Disc, InverseDistance, with_outlying
from geo_csrbf.mosaic.plane import fit_plane, on_axes
from geo_csrbf.mosaic.revisits import at_one_time
from geo_csrbf.mosaic.series import Series
from geo_csrbf.mosaic.sphere import fit_sphere

__all__ = [
    "Cap",
    "Chart",
    "Disc",
    "InverseDistance",
    "Mosaic",
    "Panel",
    "Part",
    "SectionChart",
    "Series",
    "Weight",
    "Zone",
    "at_one_time",
    "axes_of",
    "fit_plane",
    "fit_sphere",
    "on_axes",
    "planar_parts",
    "ratio_of_sample",
    "weighted_parts",
    "with_outlying",
]
