"""Barriers and breaklines, in the plane. Near them, local kriging replaces the tiled spline."""

from geo_csrbf.lines.draws import LinedSimulator
from geo_csrbf.lines.linework import OUTSIDE, Linework
from geo_csrbf.lines.local import LineParameters
from geo_csrbf.lines.model import LinedSpline, Lines, margins_of
from geo_csrbf.lines.neighbourhood import FieldModel

__all__ = [
    "OUTSIDE",
    "FieldModel",
    "LineParameters",
    "LinedSimulator",
    "LinedSpline",
    "Lines",
    "Linework",
    "margins_of",
]
