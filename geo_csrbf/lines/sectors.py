"""Sectors: the wedges of ground between the edges that meet at a node.

A node in the middle of a line has two sectors, one on each side, and a free tip has one. The
surface may have another slope, and beside a barrier another value, in each.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from geo_csrbf.core.keys import run_starts
from geo_csrbf.core.points import Array
from geo_csrbf.lines.network import Network
from geo_csrbf.lines.rings import half_edges, walk_rings
from geo_csrbf.lines.segments import lengths_of, vectors_of

_RING_GAP = 1e6 * np.pi
"""Rings start this many steps apart, which is more than any is long."""
_KEY_STEP = 8.0
"""It is more than a full turn, so this times a node's number, plus an angle, sorts by both."""


@dataclass(frozen=True)
class Sectors:
    """They are sorted by node and then anticlockwise. Each array has a row for each."""

    network: Network
    node: Array
    edges: Array
    """(n, 2): the edges that bound it, clockwise and anticlockwise of it."""
    heights: Array
    """(n, 2): the heights of those edges at its node."""
    start_angle: Array
    angle: Array
    """How wide it is, in radians."""
    walk: Array
    """The sectors in the order in which a walk along both sides of every line passes them."""
    ring: Array
    """The number of the closed walk that passes each."""

    @classmethod
    def of(cls, network: Network) -> Sectors:
        halves = half_edges(network.segments)
        node, heights = network.ends.T.ravel(), network.heights.T.ravel()
        dx, dy = vectors_of(halves).T
        angles = np.arctan2(dy, dx)
        first = np.lexsort((angles, node))
        is_new = run_starts(node[first])
        following = np.arange(1, len(first) + 1)
        following[np.roll(is_new, -1)] = np.flatnonzero(is_new)
        second = first[following]
        bounding = np.column_stack([first, second])
        width = np.where(first == second, 2 * np.pi, (angles[second] - angles[first]) % (2 * np.pi))
        order, rings = walk_rings(halves)
        return cls(
            network=network,
            node=node[first],
            edges=bounding % len(network),
            heights=heights[bounding],
            start_angle=angles[first],
            angle=width,
            walk=first.argsort()[order],
            ring=rings[first],
        )

    def __len__(self) -> int:
        return len(self.node)

    @property
    def xy(self) -> Array:
        return self.network.nodes[self.node]

    @property
    def bisectors(self) -> Array:
        middle = self.start_angle + self.angle / 2
        return np.column_stack([np.cos(middle), np.sin(middle)])

    def borders(self, kinds: int) -> Array:
        """Whether either of each sector's edges has any of these flags."""
        return np.asarray(self.network.has(kinds)[self.edges].any(axis=1))

    def inset(self, distance: Array | float) -> Array:
        """A place in each sector that is ``distance`` from its edges, if it is wide enough."""
        room = lengths_of(self.network.segments)[self.edges].min(axis=1) / 2
        along = distance / np.sin(np.minimum(self.angle, np.pi) / 2).clip(1e-12)
        return self.xy + np.minimum(along, np.maximum(room, distance))[:, None] * self.bisectors

    def toward(self, nodes: Array, places: Array) -> Array:
        """The sector of each node that faces its place."""
        dx, dy = np.moveaxis(places - self.network.nodes[nodes], -1, 0)
        keys = _KEY_STEP * self.node + self.start_angle
        found = np.searchsorted(keys, _KEY_STEP * nodes + np.arctan2(dy, dx)) - 1
        # An angle before that of the node's first sector is in its last, which wraps round.
        last = np.searchsorted(self.node, nodes, "right") - 1
        return np.where((found >= 0) & (self.node[found] == nodes), found, last)

    def interpolation(self, is_known: Array) -> Any:
        """A sparse matrix that fills in the other sectors, linearly along each ring.

        Its rows are empty for a ring on which none is known.
        """
        rings, known = self.ring[self.walk], np.flatnonzero(is_known[self.walk])
        lengths = lengths_of(self.network.segments)[self.edges[self.walk, 0]]
        at, perimeters = np.cumsum(lengths) - lengths, np.bincount(rings, lengths)[rings]
        first, stop = (np.searchsorted(rings[known], rings, side) for side in ("left", "right"))
        rows = np.flatnonzero(stop > first)
        first, count = first[rows], (stop - first)[rows]
        latest = np.searchsorted(known, rows, "right") - 1 - first
        before, after = (known[first + (latest + k) % count] for k in (0, 1))
        behind = (at[rows] - at[before]) % perimeters[rows]
        share = behind / (behind + (at[after] - at[rows]) % perimeters[rows] + 1e-300)
        entries = self.walk[np.tile(rows, 2)], self.walk[np.append(before, after)]
        return scipy.sparse.csr_array(
            (np.append(1 - share, share), entries), shape=(len(self),) * 2
        )

    def walked(self, steps: Array) -> Array:
        """How far along the walk each is, counted in its own ``steps``. Rings are far apart."""
        lengths = lengths_of(self.network.segments)[self.edges[:, 0]] / steps
        before = np.cumsum(lengths[self.walk]) - lengths[self.walk]
        rings = self.ring[self.walk]
        out = np.empty(len(self))
        out[self.walk] = before - before[run_starts(rings)][rings] + _RING_GAP * rings
        return out
