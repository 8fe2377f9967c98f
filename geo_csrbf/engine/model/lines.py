"""What the engine needs to know of barriers and breaklines. A layer above provides the geometry."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from geo_csrbf.core.boxes import Box
from geo_csrbf.core.evaluation.triangles import Located, locate
from geo_csrbf.core.features import ARCH, Features
from geo_csrbf.core.points import Array, Points
from geo_csrbf.engine.model.line_mesh import DrawnMesh, LineMesh
from geo_csrbf.engine.model.solution import Query

Sides = Callable[[Array], Features]
"""Gives places their `JUMP` and `CREASE` coordinates."""


class Linework(Protocol):
    @property
    def spacing(self) -> float:
        """The spacing of the points, to which the lines' tolerances are scaled."""

    @property
    def has_regions(self) -> bool:
        """Whether the barriers close off any part of the plane."""

    @property
    def has_faces(self) -> bool:
        """Whether the lines and their seams cut the plane into several faces."""

    def labels_of(self, xy: Array) -> Features:
        """The `REGION` of each place if there are regions, and its `FACE` if there are faces."""

    def off_cuts(self, xy: Array) -> Array:
        """The places, with those on a line moved to the side that they belong to."""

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

    def within_parts(self, with_creases: bool) -> Linework:
        """Only the lines with one region and one face on both sides, which a mean may straddle.

        Breaklines without heights are left out unless ``with_creases``.
        """

    def off_lines(self, xy: Array, distance: float) -> Array:
        """Each place at least this far from the lines, on its own side of them."""


class Lines(NamedTuple):
    linework: Linework
    drawn: DrawnMesh | None = None
    """None unless there are breaklines with heights, or seams."""
    covariates_at: Callable[[Array], Array] | None = None
    """Gives the covariates (n, p) at places, with NaN where they are not known."""
    loose_heights: Points | None = None
    """The heights in a file of version 2, which has them as places and values alone."""

    @property
    def mesh(self) -> LineMesh | None:
        return self.drawn.mesh if self.drawn else None

    @property
    def has_heights(self) -> bool:
        return self.mesh is not None and bool(np.isfinite(self.mesh.vertices.heights).any())


class Placed(NamedTuple):
    query: Query
    """Some places as the solvers take them."""
    offsets: Array
    """The offset of the line mesh at each."""
    in_corridor: Located | None = None


def placed(linework: Linework, mesh: LineMesh | None, given: Query) -> Placed:
    """Give places the features that lines give them for good, whichever solver takes them."""
    found = None
    xy, covariates, offsets = given.xy, given.covariates, np.zeros(len(given.xy))
    features = {**given.features, **linework.labels_of(xy)}
    if mesh is not None and (corridors := mesh.corridors) is not None:
        vertices = mesh.vertices
        found = locate(vertices.xy, corridors.triangles, xy, linework.off_cuts(xy))
        offsets[found.rows] = found.linear(vertices.offsets) + found.quadratic(corridors.twists)
        features[ARCH] = np.zeros(len(xy))
        features[ARCH][found.rows] = found.quadratic(corridors.widths)
        covariates = covariates.copy()
        covariates[found.rows] -= found.linear(vertices.covariate_offsets)
    return Placed(Query(xy, covariates, features), offsets, found)
