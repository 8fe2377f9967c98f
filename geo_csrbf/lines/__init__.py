"""Barriers and breaklines, in the plane. Near them, local kriging takes over from the tiled spline."""

from geo_csrbf.lines.linework import Linework
from geo_csrbf.lines.model import LinedSpline, Lines
from geo_csrbf.lines.neighbourhood import FieldModel

__all__ = ["FieldModel", "LinedSpline", "Lines", "Linework"]
