"""Triangles along the lines, which carry the surface to the heights on breaklines exactly.

With f the solved spline, the surface is f + offset + correction.

The **offset** is zero except in a **corridor**, which is a face between lines that is long, narrow
or without points. There it is the ruled surface from one line to the other, less the trend. It is
taken out of the points before they are fitted, so that a steep bank does not make all the ground
seem rough.

The **correction** is what the other two still miss of a height. It is linear along the line, and
fades across a **ribbon** of triangles on either side.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from geo_csrbf.core.boxes import Box, bounds_of, touching
from geo_csrbf.core.evaluation.triangles import Located, boxes_of_triangles, locate
from geo_csrbf.core.features import ARCH, Features
from geo_csrbf.core.keys import run_starts
from geo_csrbf.core.points import Array
from geo_csrbf.engine.model.solution import Query

_CORRIDOR_SHARE = 1e-6
"""Across a seam a corridor's surface has this weight beside that of open ground, which is more
likely to have points."""
_KINK_ERROR = 0.8
"""Between two vertices with independent errors, a line has on average this share of their error."""


class Vertices(NamedTuple):
    """A node on a line is a separate vertex on each side of it. The other vertices are free."""

    xy: Array
    inner: Array
    """A place just off the line, on the vertex's own side."""
    node: Array
    """A number that the vertices at one place share."""
    heights: Array
    """NaN where there is none."""
    reach: Array
    """Its correction starts to fade at half this distance, and is zero beyond it."""
    kinks: Array
    """How far the drawn vertices nearby are from the line through their neighbours' heights."""
    sags: Array
    """How far a straight piece would typically be from a smooth curve through those vertices."""
    is_tied: Array
    """Whether it is on a seam. The vertices of its node are then all carried to their mean."""
    in_corridor: Array
    """Whether it is on the rim of a corridor, and faces into it."""
    offsets: Array
    covariates: Array
    """(vertices, p)"""
    covariate_offsets: Array
    """The offset holds the covariates' effect on the rim, so that is taken out of them too."""


class Corridors(NamedTuple):
    """The triangles that span the corridors. Their sides are listed opposite their corners."""

    triangles: Array
    widths: Array
    """(t, 3): the corridor's width at each side that crosses it, and 0 at each on its rim."""
    twists: Array
    """(t, 3): how the ruled surface bulges along each side; see `Located.quadratic`."""


@dataclass(frozen=True)
class LineMesh:
    vertices: Vertices
    ribbon: Array
    """(t, 3) triangles."""
    corridors: Corridors | None
    """None if the lines make none. Places then do not have the feature `ARCH`."""

    @property
    def is_corrected(self) -> Array:
        """Whether each vertex has a correction, for which f must be known there."""
        return np.asarray(np.isfinite(self.vertices.heights) | self.vertices.is_tied)

    @property
    def needed_box(self) -> Box:
        """The box of the places at which the ribbon needs f."""
        return bounds_of(self.vertices.inner[self.needed_by(self.ribbon)])

    def near(self, box: Box) -> LineMesh:
        """Only the triangles that touch ``box``, and the vertices at their nodes."""
        of_ribbon, of_corridors = (touching(boxes, box) for boxes in self._boxes)
        ribbon, corridors, node = self.ribbon[of_ribbon], self.corridors, self.vertices.node
        is_used = np.isin(node, node[ribbon])
        if corridors is not None:
            corridors = Corridors(*(part[of_corridors] for part in corridors))
            is_used[corridors.triangles] = True
        number = np.cumsum(is_used) - 1
        if corridors is not None:
            corridors = corridors._replace(triangles=number[corridors.triangles])
        vertices = Vertices(*(part[is_used] for part in self.vertices))
        return replace(self, vertices=vertices, ribbon=number[ribbon], corridors=corridors)

    def in_ribbon(self, xy: Array, off_cuts: Array) -> Located:
        """The places in the ribbon. Their weights add up to less than one far from its vertices."""
        found = locate(self.vertices.xy, self.ribbon, xy, off_cuts)
        distances = np.linalg.norm(self.vertices.xy[found.vertices] - xy[found.rows, None], axis=2)
        fading = (2 - 2 * distances / self.vertices.reach[found.vertices]).clip(0, 1)
        return found._replace(weights=found.weights * fading)

    def at_vertices(self, rows: Array, labels: Features) -> Query:
        """These vertices as targets for a solver. ``labels`` are those of their inner places."""
        own = self.vertices
        features = {**labels, ARCH: np.zeros(len(rows))} if self.corridors else labels
        return Query(own.inner[rows], own.covariates[rows] - own.covariate_offsets[rows], features)

    def needed_by(self, triangles: Array) -> Array:
        """The vertices at which f must be known to correct places in these triangles."""
        node = self.vertices.node
        return np.flatnonzero(np.isin(node, node[triangles]) & self.is_corrected)

    def corrections(self, located: Located, needed: Array, solved: Array) -> Array:
        """At places in the ribbon. ``solved`` is f at the ``needed`` vertices, or NaN."""
        own, rows = self.vertices, needed[np.isfinite(solved)]
        values = solved[np.isfinite(solved)] + own.offsets[rows]
        node = np.unique(own.node[rows], return_inverse=True)[1]
        shares = np.where(own.in_corridor[rows], _CORRIDOR_SHARE, 1.0)
        means = (np.bincount(node, shares * values) / np.bincount(node, shares))[node]
        at_vertices = np.zeros(len(own.xy))
        at_vertices[rows] = np.where(own.is_tied[rows], means, own.heights[rows]) - values
        return located.linear(at_vertices)

    def height_errors(self, noise: float) -> Array:
        """The standard error of each vertex's height, if a point has this standard deviation.

        A drawing does not say how good its heights are. Kinks up to the size of the points' noise
        are taken for errors of measurement, and a run of kinks for a curve drawn in chords.
        """
        own = self.vertices
        return np.asarray(np.hypot(_KINK_ERROR * np.minimum(own.kinks, noise), own.sags))

    @cached_property
    def _boxes(self) -> list[Array]:
        across = self.corridors.triangles if self.corridors else self.ribbon[:0]
        return [boxes_of_triangles(self.vertices.xy, own) for own in (self.ribbon, across)]


class DrawnMesh(NamedTuple):
    """A mesh that is not yet tied to any points, with what a fit needs to know of its vertices."""

    mesh: LineMesh
    """Its vertices have no offsets and no covariates."""
    on_rims: Any
    """A sparse matrix that gives the vertices on lines the heights that a corridor takes there:
    their own, or else those along the rim on either side. It leaves out the free vertices."""
    extra_height_std: Array
    """What makes a height say less about the surface around it: another line's height that is too
    close for a smooth surface to join the two, or covariates that are not known there."""
    walked: Array
    """The distance along the sides of the lines."""
    step: float
    """The width of the ribbon among the points."""

    def sample(self, step: float) -> Array:
        """Vertices with heights, about ``step`` apart along each side of each line."""
        rows = np.flatnonzero(np.isfinite(self.mesh.vertices.heights))
        rows = rows[np.argsort(self.walked[rows])]
        return rows[run_starts(np.floor(self.walked[rows] / step + 1e-6))]
