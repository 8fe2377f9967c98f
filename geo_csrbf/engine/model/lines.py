"""What the engine needs to know of barriers and breaklines. A layer above provides the geometry."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

from geo_csrbf.core.boxes import Box
from geo_csrbf.core.features import Features
from geo_csrbf.core.points import Array

Sides = Callable[[Array], Features]
"""Gives places their `JUMP` and `CREASE` coordinates."""


class Linework(Protocol):
    @property
    def spacing(self) -> float:
        """The spacing of the points, to which the lines' tolerances are scaled."""

    @property
    def has_regions(self) -> bool:
        """Whether the barriers close off any part of the plane."""

    def regions_of(self, xy: Array) -> Array:
        """The `REGION` label of each place."""

    def sides(self, box: Box, sites: Array, site_spacing: float) -> Sides:
        """The coordinates of places within ``box``, for a solve at the places ``sites``."""

    def near(self, box: Box) -> Linework:
        """Only the lines that bear on places within ``box``, and the same regions."""

    def comes_near(self, corners: Array, distance: float) -> bool:
        """Whether any line is within ``distance`` of the convex hull of ``corners``."""

    def touches(self, boxes: Array, distances: Array) -> Array:
        """Whether any line is within its distance of each box."""

    def passes_within(self, xy: Array, distances: Array, tolerance: float) -> Array:
        """Whether any line is within its distance of each place, give or take ``tolerance``."""

    def in_crossed_cells(self, xy: Array, cell: float, origin: Array, box: Box) -> Array:
        """Which places within ``box`` are in cells that a line crosses, or in a few beside them.

        The cells have the side ``cell``, and are laid from ``origin``.
        """

    def open_barriers(self) -> Linework:
        """Only the barriers that have the same region on both sides."""

    def off_lines(self, xy: Array, distance: float) -> Array:
        """Each place at least this far from the lines, on its own side of them."""


class SampledHeights(NamedTuple):
    xy: Array
    values: Array
    covariates: Array | None
    """Their values there, with NaN where they are not known. None if none is."""


class Lines(NamedTuple):
    linework: Linework
    heights: Callable[[float], SampledHeights]
    """Samples the heights that were given on breaklines, at about this step along them."""
    has_heights: bool
