"""Barriers and breaklines, in the plane. Near them, local kriging replaces the tiled spline."""

from geo_csrbf.lines.draws import LinedSimulator
from geo_csrbf.lines.linework import OUTSIDE, Linework
from geo_csrbf.lines.local import LineParameters
from geo_csrbf.lines.model import LinedSpline, Lines, margins_of
from geo_csrbf.lines.neighbourhood import FieldModel
from geo_csrbf.lines.overview import Overview

__all__ = [
    "OUTSIDE",
    "FieldModel",
    "LineParameters",
    "LinedSimulator",
    "LinedSpline",
    "Lines",
    "Linework",
    "Overview",
    "margins_of",
]
