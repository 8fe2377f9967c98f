"""The geometry of barriers and breaklines in the plane, from which places get their features."""

from geo_csrbf.lines.drawing import Drawing
from geo_csrbf.lines.linework import Cuts, Linework

__all__ = ["Cuts", "Drawing", "Linework"]
