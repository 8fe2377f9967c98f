"""One model from several planar ones, blended by smooth weights. It knows no CRS."""

from geo_csrbf.mosaic.blend import Chart, Mosaic, Part, Weight, planar_parts, weighted_parts
from geo_csrbf.mosaic.charts import Cap, Panel, Zone
from geo_csrbf.mosaic.outlying import Disc, InverseDistance, with_outlying
from geo_csrbf.mosaic.plane import fit_plane
from geo_csrbf.mosaic.sphere import fit_sphere

__all__ = [
    "Cap",
    "Chart",
    "Disc",
    "InverseDistance",
    "Mosaic",
    "Panel",
    "Part",
    "Weight",
    "Zone",
    "fit_plane",
    "fit_sphere",
    "planar_parts",
    "weighted_parts",
    "with_outlying",
]
