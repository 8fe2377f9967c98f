"""A constrained Delaunay triangulation, which neither SciPy nor GEOS offers for loose lines.

Nodes are inserted one at a time (Lawson, 1977), and the given edges are then recovered by flipping
those that cross them (Sloan, 1993). Triangle t has the half-edges 3t, 3t + 1 and 3t + 2, which run
anticlockwise.
"""

from typing import NamedTuple

import numpy as np

from geo_csrbf.core.compilation.borrowing import borrowed
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.keys import scramble
from geo_csrbf.core.points import Array
from geo_csrbf.errors import DataError

_OUTER_CORNERS = 20 * np.array([[-1.0, -0.61], [1.0, -0.57], [0.03, 1.1]])
"""The first triangle holds all the nodes. These are its corners, in multiples of their extent."""
_FLIPS_PER_CROSSING = 200
"""An edge that passes through a node can never be recovered, and is given up after this many tries
for each edge that crosses it."""


class _Mesh(NamedTuple):
    xy: Array
    starts: Array
    """The node at which each half-edge starts."""
    twins: Array
    """The half-edge on the other side of the same edge, or −1."""
    is_fixed: Array
    leaving: Array
    """A half-edge that starts at each node."""
    pending: Array
    """Room for a stack of half-edges, or a queue of pairs of nodes."""


def triangulate(xy: Array, edges: Array, jitter: Array) -> Array:
    """The triangles (t, 3) of the nodes ``xy``, among whose sides are all the ``edges`` (m, 2).

    Edges may meet only at their ends; one that passes through a node raises an error. Each node is
    first moved by up to its ``jitter``, so that no three are in line and no four on a circle, and
    rounding decides nothing.
    """
    count = len(xy)
    hashes = scramble(np.arange(1, 3 * count + 1)).reshape(3, count) / 2.0**64
    local = xy - np.median(xy, axis=0) + (jitter * (hashes[:2] - 0.5)).T
    size = 3 * (2 * count + 1)
    mesh = _Mesh(
        np.vstack([local, np.abs(local).max() * _OUTER_CORNERS]),
        np.zeros(size, np.int64),
        np.full(size, -1),
        np.zeros(size, bool),
        np.zeros(count + 3, np.int64),
        np.empty(4 * size, np.int64),
    )
    mesh.starts[:3] = count + np.arange(3)
    if not _build(mesh, _insertion_order(local, hashes[2]), np.ascontiguousarray(edges)):
        raise DataError(
            "Some lines run so nearly over each other that the ground between them cannot be "
            "triangulated. Remove repeated lines, or snap them together."
        )
    triangles = mesh.starts.reshape(-1, 3)
    return triangles[(triangles < count).all(axis=1)]


def _insertion_order(xy: Array, chance: Array) -> Array:
    """Random rounds of doubling size, each in a winding order, keep walks and flips few."""
    rounds = np.floor(np.log2(chance + 1e-300))
    x_rank = xy[:, 0].argsort().argsort() / len(xy)
    column = np.floor(x_rank * np.sqrt(len(xy) * 2.0**rounds) / 2)
    return np.lexsort((np.where(column % 2, -xy[:, 1], xy[:, 1]), column, rounds))


@compiled
def _build(mesh: _Mesh, order: Array, edges: Array) -> bool:
    """Return whether all the edges were recovered."""
    mesh = borrowed(mesh)
    near = 0
    for k in range(len(order)):
        near = _containing(mesh, order[k], near)
        _insert(mesh, order[k], near, 3 * (2 * k + 1))
    for k in range(len(edges)):
        if not _recover(mesh, edges[k, 0], edges[k, 1]):
            return False
    for half in range(len(mesh.starts)):
        mesh.pending[0] = half
        _make_delaunay(mesh, np.int64(1))
    return True


@compiled
def _next(half: int) -> int:
    return half - 2 if half % 3 == 2 else half + 1


@compiled
def _previous(half: int) -> int:
    return half + 2 if half % 3 == 0 else half - 1


@compiled
def _turn(xy: Array, a: int, b: int, c: int) -> float:
    """It is positive if c is to the left of the way from a to b."""
    return (xy[a, 0] - xy[c, 0]) * (xy[b, 1] - xy[c, 1]) - (xy[a, 1] - xy[c, 1]) * (
        xy[b, 0] - xy[c, 0]
    )


@compiled
def _containing(mesh: _Mesh, node: int, half: int) -> int:
    """The first half-edge of the triangle that holds ``node``, by a walk from that of ``half``."""
    n_passed = 0
    for _ in range(len(mesh.starts)):
        if _turn(mesh.xy, mesh.starts[half], mesh.starts[_next(half)], node) < 0:
            half, n_passed = mesh.twins[half], 0
        n_passed += 1
        if n_passed == 3:
            break
        half = _next(half)
    return half - half % 3


@compiled
def _pair(mesh: _Mesh, half: int, twin: int, start: int) -> None:
    mesh.starts[half], mesh.twins[half] = start, twin
    mesh.leaving[start] = half
    if twin >= 0:
        mesh.twins[twin] = half


@compiled
def _insert(mesh: _Mesh, node: int, first: int, free: int) -> None:
    """Split the triangle at ``first`` in three, with the two new ones from ``free`` on."""
    triangles = first, free, free + 3
    corners = mesh.starts[first], mesh.starts[first + 1], mesh.starts[first + 2]
    outside = mesh.twins[first], mesh.twins[first + 1], mesh.twins[first + 2]
    for k in range(3):
        own, after, before = triangles[k], triangles[(k + 1) % 3], triangles[(k + 2) % 3]
        _pair(mesh, own, outside[k], corners[k])
        _pair(mesh, own + 1, after + 2, corners[(k + 1) % 3])
        _pair(mesh, own + 2, before + 1, node)
        mesh.pending[k] = own
    _make_delaunay(mesh, np.int64(3))


@compiled
def _can_flip(mesh: _Mesh, half: int) -> bool:
    """Whether the edge is free, and is the diagonal of a convex quadrilateral."""
    twin = mesh.twins[half]
    if twin < 0 or mesh.is_fixed[half]:
        return False
    left, right = mesh.starts[_previous(half)], mesh.starts[_previous(twin)]
    start, end = mesh.starts[half], mesh.starts[twin]
    return _turn(mesh.xy, start, right, left) > 0 and _turn(mesh.xy, end, left, right) > 0


@compiled
def _flip(mesh: _Mesh, half: int) -> None:
    """Put the other diagonal in the place of this edge."""
    twin = mesh.twins[half]
    a, b, c, d = _next(half), _previous(half), _next(twin), _previous(twin)
    starts = mesh.starts[a], mesh.starts[b], mesh.starts[c], mesh.starts[d]
    twins = mesh.twins[a], mesh.twins[b], mesh.twins[c], mesh.twins[d]
    fixed = mesh.is_fixed[a], mesh.is_fixed[b], mesh.is_fixed[c], mesh.is_fixed[d]
    # Each of the four sides moves back one place round the quadrilateral.
    places = d, a, b, c
    for k in range(4):
        _pair(mesh, places[k], twins[k], starts[k])
        mesh.is_fixed[places[k]] = fixed[k]
    mesh.starts[half], mesh.starts[twin] = starts[3], starts[1]


@compiled
def _make_delaunay(mesh: _Mesh, n_pending: int) -> None:
    """Flip the pending edges, and those around them, until each has an empty circle."""
    xy = mesh.xy
    while n_pending:
        n_pending -= 1
        half = mesh.pending[n_pending]
        if not _can_flip(mesh, half):
            continue
        twin = mesh.twins[half]
        opposite, total, size = mesh.starts[_previous(twin)], 0.0, 0.0
        for side in (half, _next(half), _previous(half)):
            corner = mesh.starts[_previous(side)]
            square = (xy[corner, 0] - xy[opposite, 0]) ** 2 + (xy[corner, 1] - xy[opposite, 1]) ** 2
            term = square * _turn(xy, mesh.starts[side], mesh.starts[_next(side)], opposite)
            total, size = total + term, size + abs(term)
        # The margin keeps rounding from flipping an edge to and fro.
        if total > 1e-10 * size and n_pending + 4 < len(mesh.pending):
            _flip(mesh, half)
            for side in (_next(half), _previous(half), _next(twin), _previous(twin)):
                mesh.pending[n_pending] = side
                n_pending += 1


@compiled
def _find(mesh: _Mesh, a: int, b: int) -> int:
    """A half-edge between two nodes, or −1. It turns about the lower, which is no outer corner."""
    first = half = mesh.leaving[min(a, b)]
    while mesh.starts[_next(half)] != max(a, b):
        half = mesh.twins[_previous(half)]
        if half == first:
            return -1
    return half


@compiled
def _list_crossings(mesh: _Mesh, a: int, b: int) -> int:
    """Put the nodes of the edges that cross the way from a to b in the queue, and count them."""
    xy, starts = mesh.xy, mesh.starts
    first = half = mesh.leaving[a]
    while _turn(xy, a, b, starts[_next(half)]) > 0 or _turn(xy, a, b, starts[_previous(half)]) <= 0:
        half = mesh.twins[_previous(half)]
        if half == first:
            return 0
    half, count = _next(half), 0
    while mesh.twins[half] >= 0:
        twin = mesh.twins[half]
        mesh.pending[2 * count], mesh.pending[2 * count + 1] = starts[half], starts[twin]
        count += 1
        beyond = starts[_previous(twin)]
        if beyond == b:
            return count
        half = _next(twin) if _turn(xy, a, b, beyond) > 0 else _previous(twin)
    return 0


@compiled
def _recover(mesh: _Mesh, a: int, b: int) -> bool:
    """Make an edge from a to b, fix it, and return whether that succeeded."""
    queue = mesh.pending
    room = 0 if _find(mesh, a, b) >= 0 else _list_crossings(mesh, a, b)
    head, count = 0, room
    for _ in range(_FLIPS_PER_CROSSING * room):
        if not count:
            break
        start, end = queue[2 * head], queue[2 * head + 1]
        head, count = (head + 1) % room, count - 1
        half = _find(mesh, start, end)
        if _can_flip(mesh, half):
            _flip(mesh, half)
            start, end = mesh.starts[half], mesh.starts[_next(half)]
        is_at_an_end = start in (a, b) or end in (a, b)
        if not is_at_an_end and _turn(mesh.xy, a, b, start) * _turn(mesh.xy, a, b, end) < 0:
            tail = (head + count) % room
            queue[2 * tail], queue[2 * tail + 1] = start, end
            count += 1
    made = _find(mesh, a, b)
    if made >= 0:
        mesh.is_fixed[made] = True
        mesh.is_fixed[mesh.twins[made]] = True
    return made >= 0
