"""The triangles between lines, whose corners know which side of a line they are on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from geo_csrbf.core.points import Array
from geo_csrbf.lines.sectors import Sectors
from geo_csrbf.lines.segments import cross
from geo_csrbf.lines.steps import Steps

SIDES = [[1, 2], [2, 0], [0, 1]]
"""The two corners of the side that is opposite each corner."""
_NO_PLACES, _NO_EDGES = np.empty((0, 2)), np.empty((0, 2), np.int64)


class Triangles(NamedTuple):
    """They run anticlockwise, and each corner on a line is the sector that it lies in."""

    vertices: Array
    """(t, 3): sectors, and then free nodes."""
    side_kinds: Array
    """(t, 3): the flags of the side opposite each corner; 0 if it is no edge of the network."""
    side_lengths: Array
    areas: Array

    @classmethod
    def of(
        cls, sectors: Sectors, steps: Steps, free: Array = _NO_PLACES, more_edges: Array = _NO_EDGES
    ) -> Triangles:
        """``free`` nodes lie on no line, and ``more_edges`` join nodes of the network."""
        network = sectors.network
        nodes, count = np.vstack([network.nodes, free]), len(network.nodes)
        corners = steps.triangles(nodes, np.vstack([network.ends, more_edges]))
        xy = nodes[corners]
        on_line = corners < count
        vertices = corners - count + len(sectors)
        centres = np.broadcast_to(xy.mean(axis=1, keepdims=True), xy.shape)
        vertices[on_line] = sectors.toward(corners[on_line], centres[on_line])
        sides = np.sort(corners[:, SIDES], axis=2) @ [len(nodes), 1]
        edges = np.sort(network.ends, axis=1) @ [len(nodes), 1]
        order = np.argsort(edges)
        edge = order[np.searchsorted(edges, sides, sorter=order).clip(max=len(edges) - 1)]
        opposite = np.roll(xy, 1, axis=1) - np.roll(xy, -1, axis=1)
        return cls(
            vertices,
            np.where(edges[edge] == sides, network.kinds[edge], 0),
            np.linalg.norm(opposite, axis=2),
            cross(opposite[:, 0], opposite[:, 1]) / 2,
        )
