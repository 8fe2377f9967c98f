"""Lines as a planar graph, which is the same however they were drawn.

Whether a line came whole or in pieces, forward or backward, once or twice, and with few vertices or
many along its straight parts, it gives the same nodes and edges in the same order.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
import shapely

from geo_csrbf.core.keys import scramble
from geo_csrbf.core.points import Array
from geo_csrbf.lines.segments import boxes_of, cross, lengths_of, strings_of, vectors_of

BARRIER, HEIGHTS, NO_HEIGHTS, SEAM, FRAME = 1, 2, 4, 8, 16
"""The kinds of edge, as flags: a barrier, a breakline with heights, one without, and two kinds that
are not drawn, which `seams` describes."""
_SORTING_DIRECTION = np.array([1.0, 1 / np.pi])
"""Nodes are numbered along this direction, in which no two nodes of a regular drawing are level."""
_ROUNDING = 64 * np.finfo(float).eps
"""A vertex that was added along a straight line is off it by less than this share of the size of
its coordinates."""
_NODING_PASSES = 3
"""Moving a line to a vertex beside it may make a new crossing, so the search is repeated."""


@dataclass(frozen=True)
class Network:
    nodes: Array
    """(n, 2)"""
    ends: Array
    """(m, 2): the two nodes of each edge."""
    kinds: Array
    """(m,): the flags of each edge. One that was drawn as two kinds has both."""
    heights: Array
    """(m, 2): at the two ends of each edge, or NaN."""

    @classmethod
    def of_segments(cls, segments: Array, kind: int, heights: Array | None = None) -> Network:
        """Each segment with nodes of its own. `noded` joins them."""
        count = len(segments)
        heights = np.full((count, 2), np.nan) if heights is None else heights
        ends = np.arange(2 * count).reshape(-1, 2)
        return cls(segments.reshape(-1, 2), ends, np.full(count, kind), heights)

    @classmethod
    def concatenate(cls, parts: Sequence[Network]) -> Network:
        firsts = np.cumsum([0, *(len(part.nodes) for part in parts)])
        return cls(
            np.concatenate([part.nodes for part in parts]),
            np.concatenate([part.ends + first for part, first in zip(parts, firsts, strict=False)]),
            np.concatenate([part.kinds for part in parts]),
            np.concatenate([part.heights for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.ends)

    @property
    def segments(self) -> Array:
        return self.nodes[self.ends].reshape(-1, 4)

    @property
    def degrees(self) -> Array:
        """The number of edges at each node."""
        return np.bincount(self.ends.ravel(), minlength=len(self.nodes))

    def has(self, kinds: int) -> Array:
        """Whether each edge has any of these flags."""
        return (self.kinds & kinds) > 0

    def take(self, rows: Array) -> Network:
        return Network(self.nodes, self.ends[rows], self.kinds[rows], self.heights[rows])

    def heights_at(self, edges: Array, places: Array) -> Array:
        """At a place on each of these edges."""
        segments, (at_start, at_end) = self.segments[edges], self.heights[edges].T
        share = np.hypot(*(places - segments[:, :2]).T) / lengths_of(segments)
        return np.asarray(at_start + share * (at_end - at_start))

    def components(self) -> Array:
        """A number for each edge, which connected edges share."""
        return connected(len(self.nodes), self.ends)[self.ends[:, 0]]

    def noded(self, tolerance: float) -> Network:
        """With a node wherever edges meet or come within ``tolerance``, and no needless one."""
        # Needless vertices go first, or one of them might be welded to a corner and move it.
        network = self.welded(0.0).simplified().welded(tolerance)
        for _ in range(_NODING_PASSES):
            edges, shares, places = _meetings(network, tolerance)
            if not len(edges):
                break
            network = network.split(edges, shares, places).welded(tolerance)
        return network.simplified()

    def welded(self, tolerance: float) -> Network:
        """With nodes that all but coincide made one, and then repeated edges too."""
        if not len(self):
            return replace(self, nodes=self.nodes[:0])
        # Exact copies go first, since a thousand of them would make half a million pairs.
        places = np.ascontiguousarray(self.nodes).view(complex)[self.ends.ravel(), 0]
        places, ends = np.unique(places, return_inverse=True)
        nodes = places.view(float).reshape(-1, 2)
        pairs = scipy.spatial.KDTree(nodes).query_pairs(tolerance, output_type="ndarray")
        _, first, group = np.unique(
            connected(len(nodes), pairs), return_index=True, return_inverse=True
        )
        return replace(self, nodes=nodes[first], ends=group[ends].reshape(-1, 2))._in_order()

    def split(self, edges: Array, shares: Array, places: Array | None = None) -> Network:
        """With new nodes at these shares of the way along these edges, or else at ``places``."""
        if places is None:
            segments = self.segments[edges]
            places = segments[:, :2] + shares[:, None] * vectors_of(segments)
        every = np.arange(len(self))
        owner = np.concatenate([every, edges, every])
        share = np.concatenate([np.zeros(len(self)), shares, np.ones(len(self))])
        added = len(self.nodes) + np.arange(len(edges))
        node = np.concatenate([self.ends[:, 0], added, self.ends[:, 1]])
        order = np.lexsort((share, owner))
        pieces = np.column_stack([order[:-1], order[1:]])
        pieces = pieces[owner[pieces[:, 0]] == owner[pieces[:, 1]]]
        own = owner[pieces[:, 0]]
        at_start, at_end = self.heights[own, :1], self.heights[own, 1:]
        heights = at_start * (1 - share[pieces]) + at_end * share[pieces]
        return Network(np.vstack([self.nodes, places]), node[pieces], self.kinds[own], heights)

    def divided(self, pieces: Array) -> Network:
        """With each edge cut into its number of equal pieces."""
        edges = np.repeat(np.arange(len(self)), pieces - 1)
        position = 1 + np.arange(len(edges)) - (np.cumsum(pieces - 1) - (pieces - 1))[edges]
        return self.split(edges, position / pieces[edges])

    def simplified(self) -> Network:
        """Without the nodes at which a line goes straight on, in its heights too."""
        network = self
        while len(network):
            first, second = network._straight_joints()
            if not len(first):
                break
            network = network._joined(first, second)
        return network._in_order()

    def in_plan(self) -> Network:
        """Without heights, and so with nodes only where lines turn or meet."""
        return replace(self, heights=np.full_like(self.heights, np.nan)).simplified()

    def strokes(self) -> list[Any]:
        """Line strings that each take the straightest way on at every junction."""
        if not len(self):
            return []
        arms, directions = self.ends.ravel(), vectors_of(self.segments)
        directions = directions / lengths_of(self.segments)[:, None]
        outward = np.stack([directions, -directions], axis=1).reshape(-1, 2)
        at_node = scipy.sparse.csr_array((np.ones(len(arms)), (np.arange(len(arms)), arms)))
        arm, other = (at_node @ at_node.T).nonzero()
        order = np.lexsort(((outward[arm] * outward[other]).sum(axis=1), arm))
        straightest = other[order][np.unique(arm[order], return_index=True)[1]]
        mutual = np.flatnonzero(straightest[straightest] == np.arange(len(arms)))
        stroke = connected(len(self), np.column_stack([mutual, straightest[mutual]]) // 2)
        order = np.argsort(stroke, kind="stable")
        parts = shapely.multilinestrings(strings_of(self.segments[order]), indices=stroke[order])
        return list(shapely.get_parts(shapely.line_merge(parts)))

    def _in_order(self) -> Network:
        """With nodes and edges sorted, and edges between the same two nodes made one."""
        used = np.unique(self.ends)
        used = used[np.argsort(self.nodes[used] @ _SORTING_DIRECTION, kind="stable")]
        number = np.empty(len(self.nodes), np.int64)
        number[used] = np.arange(len(used))
        own = self.take(self.ends[:, 0] != self.ends[:, 1])
        ends = number[own.ends]
        heights = np.where(ends[:, :1] < ends[:, 1:], own.heights, own.heights[:, ::-1])
        keys, edge = np.unique(np.sort(ends, axis=1) @ [len(used), 1], return_inverse=True)
        kinds = np.zeros(len(keys), np.int64)
        np.bitwise_or.at(kinds, edge, own.kinds)
        # The middle of the range, unlike a mean, does not depend on how often each was drawn.
        low, high = np.full((2, len(keys), 2), np.nan)
        np.fmin.at(low, edge, heights)
        np.fmax.at(high, edge, heights)
        ends = np.column_stack(np.divmod(keys, max(len(used), 1)))
        return Network(self.nodes[used], ends, kinds, (low + high) / 2)

    def _straight_joints(self) -> tuple[Array, Array]:
        """Pairs of arms that meet in a straight line. No edge is in two pairs.

        An arm is one end of an edge, and its number is its position in the flattened ``ends``.
        """
        arms, heights = self.ends.ravel(), self.heights.ravel()
        order = np.argsort(arms, kind="stable")
        first, second = order[self.degrees[arms[order]] == 2].reshape(-1, 2).T
        here = self.nodes[arms[first]]
        back, forth = self.nodes[arms[first ^ 1]] - here, self.nodes[arms[second ^ 1]] - here
        behind, ahead = np.hypot(*back.T), np.hypot(*forth.T)
        slack = _ROUNDING * (np.abs(here).max(axis=1, initial=0) + behind + ahead)
        is_straight = np.abs(cross(back, forth)) <= slack * (behind + ahead)
        is_straight &= ((back * forth).sum(axis=1) < 0) & (
            self.kinds[first // 2] == self.kinds[second // 2]
        )
        slope = (heights[second ^ 1] - heights[first ^ 1]) / (behind + ahead)
        expected = heights[first ^ 1] + slope * behind
        off = np.maximum(np.abs(heights[first] - expected), np.abs(heights[second] - expected))
        is_straight &= ~(off > slack * np.abs(slope) + _ROUNDING * np.abs(expected))
        first, second = first[is_straight], second[is_straight]
        # Of two joints on one edge, that with the higher hash waits for the next round.
        rank = np.full(len(arms), np.iinfo(np.uint64).max, np.uint64)
        rank[first] = rank[second] = scramble(first)
        goes = (rank[first] < rank[first ^ 1]) & (rank[second] < rank[second ^ 1])
        return first[goes], second[goes]

    def _joined(self, first: Array, second: Array) -> Network:
        """With the edge of each first arm carried on to the far end of the second."""
        ends, heights = self.ends.copy(), self.heights.copy()
        ends.flat[first], heights.flat[first] = ends.flat[second ^ 1], heights.flat[second ^ 1]
        is_kept = np.ones(len(self), bool)
        is_kept[second // 2] = False
        return replace(self, ends=ends, heights=heights).take(is_kept)


def connected(count: int, pairs: Array) -> Array:
    """A number for each of ``count`` things, which those that ``pairs`` link up share."""
    links = scipy.sparse.coo_matrix((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    return np.asarray(scipy.sparse.csgraph.connected_components(links, directed=False)[1], np.int64)


def _meetings(network: Network, tolerance: float) -> tuple[Array, Array, Array]:
    """Where edges must be split: the edges, the shares of the way along them, and the places."""
    segments = network.segments
    boxes = shapely.box(*(boxes_of(segments) + tolerance / 2 * np.array([-1, -1, 1, 1])).T)
    own, other = shapely.STRtree(boxes).query(boxes)
    own, other = own[own != other], other[own != other]
    step, length = vectors_of(segments)[own], lengths_of(segments)[own]
    found, sides = [], []
    for end in (0, 1):
        place = network.nodes[network.ends[other, end]]
        offset = place - segments[own, :2]
        along, across = (offset * step).sum(axis=1) / length, cross(step, offset) / length
        is_on = (np.abs(across) <= tolerance) & (along > 0) & (along < length)
        is_on &= (network.ends[own] != network.ends[other, end, None]).all(axis=1)
        found.append((own[is_on], along[is_on] / length[is_on], place[is_on]))
        sides.append(across)
    rows = np.flatnonzero((sides[0] * sides[1] < 0) & (np.abs(sides).min(axis=0) > tolerance))
    other_share = sides[0][rows] / (sides[0][rows] - sides[1][rows])
    place = segments[other[rows], :2] + other_share[:, None] * vectors_of(segments)[other[rows]]
    share = ((place - segments[own[rows], :2]) * step[rows]).sum(axis=1) / length[rows] ** 2
    is_within = np.minimum(share, 1 - share) * length[rows] > tolerance
    found.append((own[rows][is_within], share[is_within], place[is_within]))
    found.append((other[rows][is_within], other_share[is_within], place[is_within]))
    edges, shares, places = map(np.concatenate, zip(*found, strict=True))
    return edges, shares, places
