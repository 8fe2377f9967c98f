"""The closed walks around the barriers, and the density that is laid along them.

Each segment of a barrier is two half-edges, one for each side, which point in opposite directions.
Following them with the ground on the left gives closed rings. Each ring is mapped by its arc
length to a circle of the same perimeter, so that two places on it are about as far apart as the
walk between them. That map is the density of the potential in `double_layer`.
"""

from typing import NamedTuple

import numpy as np

from geo_csrbf.core.jit import compiled
from geo_csrbf.core.points import Array
from geo_csrbf.lines.segments import lengths_of

DENSITY_SIZE = 4
"""A density has this many entries: the cosine and sine of the angle, and of twice the angle."""
_SECOND_HARMONIC = 0.25
"""The terms in twice the angle have this relative size. Without them the arms of a U cancel."""
_MAX_SLOTS = 3
"""This many rings have coordinates of their own. Further rings add to those, to bound the cost."""
_MIN_PIECES = 32
"""A ring has at least this many pieces. A density that is linear on each is then good to 0.5%."""


class Pieces(NamedTuple):
    """Straight pieces of rings, along each of which the density is linear."""

    segments: Array
    """(pieces, 4): x0, y0, x1 and y1."""
    start_density: Array
    """(pieces, `DENSITY_SIZE`)"""
    end_density: Array
    slots: Array
    """The number of the set of `DENSITY_SIZE` coordinates to which each piece adds."""

    @classmethod
    def empty(cls, count: int) -> "Pieces":
        start_density, end_density = np.empty((2, count, DENSITY_SIZE))
        return cls(np.empty((count, 4)), start_density, end_density, np.empty(count, np.int64))


class _HalfEdges(NamedTuple):
    """The half-edges in the order in which they are walked, one ring after another."""

    segments: Array
    lengths: Array
    rings: Array
    """The number of each half-edge's ring."""
    n_pieces: Array


def ring_pieces(barriers: Array) -> tuple[Pieces, Array]:
    """Return the pieces of all the rings in the order of the walk, and the ring of each piece.

    ``barriers`` are segments that meet only at their ends.
    """
    if not len(barriers):
        return Pieces.empty(0), np.empty(0, int)
    segments = half_edges(barriers)
    order, rings = walk_rings(segments)
    segments, rings = segments[order], rings[order]

    lengths = lengths_of(segments)
    perimeters = np.bincount(rings, lengths)
    n_pieces = np.ceil(_MIN_PIECES * lengths / perimeters[rings] - 1e-9).astype(int)
    n_pieces = np.maximum(n_pieces, 1)
    pieces = Pieces.empty(n_pieces.sum())
    _cut_into_pieces(_HalfEdges(segments, lengths, rings, n_pieces), perimeters, pieces)
    ring_of_piece = rings.repeat(n_pieces)
    rank_by_perimeter = (-perimeters).argsort(kind="stable").argsort()
    pieces.slots[:] = (rank_by_perimeter % _MAX_SLOTS)[ring_of_piece]
    return pieces, ring_of_piece


def half_edges(segments: Array) -> Array:
    """The segments, and then each of them reversed."""
    return np.concatenate([segments[:, :4], segments[:, [2, 3, 0, 1]]])


def walk_rings(halves: Array) -> tuple[Array, Array]:
    """The `half_edges` in the order of the walks, and the number of each one's ring."""
    x0, y0, x1, y1 = halves.T
    by_node = np.lexsort((np.arctan2(y1 - y0, x1 - x0), y0, x0))
    successors, order, rings = np.full((3, len(halves)), -1)
    _find_successors(halves, by_node, successors)
    _walk(successors, order, rings)
    return order, rings


@compiled
def _find_successors(segments: Array, by_node: Array, successors: Array) -> None:
    """Find the half-edge that follows each, which is the next one clockwise around its end.

    ``by_node`` sorts the half-edges by the node that they leave, and then anticlockwise.
    """
    count = len(segments)
    first = 0
    for stop in range(1, count + 1):
        here, there = segments[by_node[first]], segments[by_node[stop % count]]
        if stop == count or here[0] != there[0] or here[1] != there[1]:
            # The half-edges from `first` up to `stop` leave one node, and their reverses arrive.
            for k in range(first, stop):
                arriving = (by_node[k] + count // 2) % count
                successors[arriving] = by_node[k - 1 if k > first else stop - 1]
            first = stop


@compiled
def _walk(successors: Array, order: Array, rings: Array) -> None:
    """List the half-edges in ``order`` ring by ring, and number their ``rings``, which were −1."""
    n_walked = 0
    n_rings = 0
    for edge in range(len(successors)):
        if rings[edge] < 0:
            while rings[edge] < 0:
                order[n_walked] = edge
                rings[edge] = n_rings
                n_walked += 1
                edge = successors[edge]
            n_rings += 1


@compiled
def _cut_into_pieces(edges: _HalfEdges, perimeters: Array, out: Pieces) -> None:
    """Cut each half-edge into equal pieces, and find the density at both ends of each."""
    row = 0
    walked = 0.0
    for k in range(len(edges.rings)):
        continues_ring = k > 0 and edges.rings[k] == edges.rings[k - 1]
        walked = walked + edges.lengths[k - 1] if continues_ring else 0.0
        radius = perimeters[edges.rings[k]] / (2 * np.pi)
        edge = edges.segments[k]
        x0, y0, x1, y1 = edge[0], edge[1], edge[2], edge[3]
        n_pieces = edges.n_pieces[k]
        # Each piece starts at the very numbers where the last ended, so rounding cannot part them.
        x, y = x0, y0
        for piece in range(n_pieces):
            start_share, end_share = piece / n_pieces, (piece + 1) / n_pieces
            out.segments[row, 0], out.segments[row, 1] = x, y
            if piece + 1 < n_pieces:
                x = x0 * (1 - end_share) + x1 * end_share
                y = y0 * (1 - end_share) + y1 * end_share
            else:
                x, y = x1, y1
            out.segments[row, 2], out.segments[row, 3] = x, y
            _set_density(walked + start_share * edges.lengths[k], radius, out.start_density[row])
            _set_density(walked + end_share * edges.lengths[k], radius, out.end_density[row])
            row += 1


@compiled
def _set_density(arc_length: float, radius: float, out: Array) -> None:
    """Write the density at this distance along a ring, whose circle has this radius."""
    angle = arc_length / radius
    cos, sin = np.cos(angle), np.sin(angle)
    out[0] = radius * cos
    out[1] = radius * sin
    out[2] = radius * _SECOND_HARMONIC * (cos * cos - sin * sin)
    out[3] = radius * _SECOND_HARMONIC * 2 * cos * sin
