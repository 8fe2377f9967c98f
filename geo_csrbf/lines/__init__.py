"""The geometry of barriers and breaklines in the plane, from which places get their features."""

from geo_csrbf.lines.drawing import Drawing
from geo_csrbf.lines.linework import Cuts, Linework
from geo_csrbf.lines.partition import OUTSIDE

__all__ = ["OUTSIDE", "Cuts", "Drawing", "Linework"]
