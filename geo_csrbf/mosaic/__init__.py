"""One model from several planar ones, blended by smooth weights. It knows no geography."""

from geo_csrbf.mosaic.blend import Chart, Mosaic, Part, Weight
from geo_csrbf.mosaic.outlying import Disc, InverseDistance, with_outlying

__all__ = ["Chart", "Disc", "InverseDistance", "Mosaic", "Part", "Weight", "with_outlying"]
