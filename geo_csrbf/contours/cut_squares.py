"""The squares between cell centres that a barrier crosses, as triangles on each side of it.

Interpolating across a barrier would draw its jump as a bundle of contours along it. Instead, the
values on each side are extrapolated to the barrier, which is taken to be straight within a square.
Places are (column, row), and the centres of cells are at whole numbers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.points import Array
from geo_csrbf.geo.ranges import expand_counts

_HALF_WIDTH = 1e-3
"""In cells. A barrier has this width to each side, so that a centre which lies on it belongs to
neither side, and the contours of the two sides are never joined."""

ClipAndBreakTies = Callable[[Array, Array], Array]
"""Given extrapolated values and the cells' values that they came from, keeps the former within the
grid's range and moves them off the levels."""


class CutSquares(NamedTuple):
    is_cut: Array
    """For each square, by the row and the column of its first corner in the window."""
    triangles: Array
    """(n, 3, 3): the column, row and value of each vertex. They turn as the squares do."""


class _Edges(NamedTuple):
    """The edges from each centre to the next along one axis."""

    is_cut: Array
    ends: Array
    """(2, rows, columns, 3): the vertex on the barrier as seen from the first centre, and as seen
    from the second."""


def cut_squares(
    cells: Array,
    origin: tuple[int, int],
    barriers: Array,
    margin: int,
    clip_and_break_ties: ClipAndBreakTies,
) -> CutSquares:
    """``origin`` is the place of the window's first cell, and ``barriers`` are (n, 2, 2).

    Squares within ``margin`` cells of the window's edge are left to its neighbours.
    """
    across = _edges(cells, origin, barriers, clip_and_break_ties)
    turned = _edges(cells.T, (origin[1], origin[0]), barriers[..., ::-1], clip_and_break_ties)
    down = _Edges(turned.is_cut.T, turned.ends.transpose(0, 2, 1, 3)[..., [1, 0, 2]])
    is_cut = across.is_cut[:-1] | across.is_cut[1:] | down.is_cut[:, :-1] | down.is_cut[:, 1:]
    triangles: list[Array] = []
    for row, column in np.argwhere(is_cut[margin : 1 - margin, margin : 1 - margin]) + margin:
        corners = [(row, column), (row, column + 1), (row + 1, column + 1), (row + 1, column)]
        vertices = [(origin[0] + j, origin[1] + i, cells[i, j]) for i, j in corners]
        sides = [
            _crossing(across, row, column, 1),
            _crossing(down, row, column + 1, 1),
            _crossing(across, row + 1, column, -1),
            _crossing(down, row, column, -1),
        ]
        for piece in _pieces(vertices, sides):
            if np.isfinite(piece).all():
                centre = np.broadcast_to(piece.mean(axis=0), piece.shape)
                triangles.append(np.stack([piece, np.roll(piece, -1, axis=0), centre], axis=1))
    return CutSquares(is_cut, np.concatenate([np.empty((0, 3, 3)), *triangles]))


def _crossing(edges: _Edges, row: int, column: int, direction: int) -> Array | None:
    """Where a walk along an edge meets the barrier, and where it leaves it."""
    return edges.ends[::direction, row, column] if edges.is_cut[row, column] else None


def _pieces(corners: list[tuple[int, int, float]], sides: list[Array | None]) -> Iterator[Array]:
    """The outline of each run of corners that no barrier parts. Side k follows corner k."""
    for first, before in enumerate(sides, start=1):
        if before is None:
            continue
        outline = [before[1]]
        for k in range(first, first + 4):
            outline.append(corners[k % 4])
            if (after := sides[k % 4]) is not None:
                yield np.array([*outline, after[0]])
                break


def _edges(
    cells: Array, origin: tuple[int, int], barriers: Array, clip_and_break_ties: ClipAndBreakTies
) -> _Edges:
    """Those along the rows."""
    first, last = _blocked_shares(cells.shape, origin, barriers)
    is_cut = first <= last
    # The slope of an edge serves the edges on either side of it, unless it is itself cut.
    slopes = np.pad(np.nan_to_num(np.where(is_cut, 0, np.diff(cells))), ((0, 0), (1, 1)))
    rows, columns = np.nonzero(is_cut)
    # Only the entries of cut edges are ever written, so this takes little memory.
    ends = np.empty((2, *is_cut.shape, 3))
    # An edge runs from the centre in its own column to that in the next. Each centre is carried to
    # the barrier at the slope of the edge behind it; the padding shifts those slopes by a column.
    first_share, last_share = first[rows, columns], last[rows, columns]
    from_first = cells[rows, columns], first_share, first_share * slopes[rows, columns]
    from_second = cells[rows, columns + 1], last_share, (last_share - 1) * slopes[rows, columns + 2]
    for end, (own, share, rise) in enumerate((from_first, from_second)):
        values = clip_and_break_ties(own + rise, own)
        places = origin[0] + columns + share, origin[1] + rows
        ends[end, rows, columns] = np.column_stack([*places, values])
    return _Edges(is_cut, ends)


def _blocked_shares(
    shape: tuple[int, ...], origin: tuple[int, int], barriers: Array
) -> tuple[Array, Array]:
    """How far along each edge of the rows it first and last meets a barrier; else ∞ and −∞."""
    height, width = shape[0], shape[1] - 1
    heights = np.sort(barriers[:, :, 1]) - origin[1]
    segment, row = _integers_in_ranges(
        heights[:, 0] - _HALF_WIDTH, heights[:, 1] + _HALF_WIDTH, height
    )
    (x0, y0), (x1, y1) = barriers[segment].transpose(1, 2, 0)
    strip = row + origin[1] + np.array([[-_HALF_WIDTH], [_HALF_WIDTH]])
    # Each segment is clipped to a thin strip around each row that it meets. A level one lies in
    # the strip from end to end.
    end_to_end = np.repeat([[0.0], [1.0]], len(row), axis=1)
    along = np.divide(strip - y0, y1 - y0, out=end_to_end, where=y1 != y0).clip(0, 1)
    low, high = np.sort(x0 + along * (x1 - x0), axis=0) + np.array([[-_HALF_WIDTH], [_HALF_WIDTH]])
    # The clipped segment runs from x = low to high, and blocks each edge that this range overlaps.
    clipped, column = _integers_in_ranges(low - origin[0] - 1, high - origin[0], width)
    first, last = np.full((height, width), np.inf), np.full((height, width), -np.inf)
    at = row[clipped], column
    np.minimum.at(first, at, (low[clipped] - (column + origin[0])).clip(0, 1))
    np.maximum.at(last, at, (high[clipped] - (column + origin[0])).clip(0, 1))
    return first, last


def _integers_in_ranges(low: Array, high: Array, size: int) -> tuple[Array, Array]:
    """The number of a range, and an index below ``size`` that lies in it, for every such pair."""
    starts = np.ceil(low).clip(0, size).astype(np.intp)
    counts = np.maximum(np.floor(high).clip(-1, size - 1).astype(np.intp) + 1 - starts, 0)
    owner, offset = expand_counts(counts)
    return owner, starts[owner] + offset
