"""The part of a polygon in each cell of a lattice, with the cells cut apart along some lines.

Here the cells are unit squares, and the lattice starts at the origin.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import shapely

from geo_csrbf.core.points import Array
from geo_csrbf.geo.ranges import expand_counts

_NEGLIGIBLE = 1e-9
"""A smaller share of a cell is left out. It may be only rounding, and its centroid is not sure."""
_PRECISION = 2.0**-30
"""Lines are rounded to this share of a cell, so that those which should meet or coincide do."""


class CellParts(NamedTuple):
    xy: Array
    """A place inside each part. It is the centroid, unless that lies outside."""
    area: Array
    cell: Array
    """(n, 2): the column and the row of the part's cell."""
    is_crossed: Array
    """Whether a line enters that cell."""


def cell_parts(polygon: shapely.Polygon, counts: Array, lines: Array) -> CellParts:
    """``polygon`` lies within the ``counts`` of cells along x and y. ``lines`` are (n, 4)."""
    edges = edges_of(polygon)
    area, x_moment, y_moment = _moments(edges, counts)
    cell = np.argwhere(area > _NEGLIGIBLE)
    at = tuple(cell.T)
    xy = cell + np.column_stack([x_moment[at], y_moment[at]]) / area[at][:, None]

    is_crossed, needs_overlay = np.zeros(counts, bool), np.zeros(counts, bool)
    if len(lines):
        _, crossed, line = _split_at_cells(lines, counts)
        is_near = ((crossed >= 0) & (crossed < counts)).all(axis=1)
        is_crossed[tuple(crossed[is_near].T)] = True
        lines = lines[np.unique(line[is_near])]
    # Beyond the polygon there may be another surface or none, as beyond the shore of a lake.
    is_cut = area[at] < 1 - _NEGLIGIBLE
    shapely.prepare(polygon)
    needs_overlay[at] = is_crossed[at]
    needs_overlay[tuple(cell[is_cut].T)] |= ~shapely.contains_xy(polygon, *xy[is_cut].T)

    is_plain = ~needs_overlay[at]
    xy, area, cell = xy[is_plain], area[at][is_plain], cell[is_plain]
    if not is_plain.all():
        more = _overlay(polygon, edges, lines, needs_overlay)
        xy, area, cell = (np.concatenate(pair) for pair in zip((xy, area, cell), more, strict=True))
    return CellParts(xy, area, cell, is_crossed[tuple(cell.T)])


def edges_of(polygon: shapely.Polygon) -> Array:
    """(n, 4): the segments of every ring, with the polygon on their right."""
    rings = shapely.get_rings(shapely.normalize(polygon))
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    return np.hstack([xy[:-1], xy[1:]])[ring[1:] == ring[:-1]]


def _moments(edges: Array, counts: Array) -> Array:
    """(3, columns, rows): the area in each cell, and its moments about the cell's lowest corner.

    By Green's theorem, each piece of an edge adds or takes away the strip that lies below it.
    """
    pieces, cell, _ = _split_at_cells(edges, counts)
    cell = np.clip(cell, 0, counts - 1)
    x0, y0, x1, y1 = (pieces - np.tile(cell, 2)).T
    within = (
        (y0 + y1) / 2,
        (x0 * (2 * y0 + y1) + x1 * (y0 + 2 * y1)) / 6,
        (y0 * y0 + y0 * y1 + y1 * y1) / 6,
    )
    index, width = cell[:, 0] * counts[1] + cell[:, 1], x1 - x0
    sums = [np.bincount(index, width * one, counts.prod()) for one in (*within, 1, (x0 + x1) / 2)]
    own, (full, full_x) = np.split(np.reshape(sums, (5, *counts)), [3])
    strips = np.array([full, full_x, full / 2])
    from_above = np.cumsum(strips[..., ::-1], axis=2)[..., ::-1] - strips
    return own + from_above


def _split_at_cells(segments: Array, counts: Array) -> tuple[Array, Array, Array]:
    """The pieces (n, 4) between the lattice's lines, with the cell and the segment of each."""
    starts, steps = segments[:, :2], segments[:, 2:] - segments[:, :2]
    numbers = np.arange(len(segments))
    owners, shares = [numbers, numbers], [np.zeros(len(numbers)), np.ones(len(numbers))]
    for axis, count in enumerate(counts):
        low, high = np.sort(segments[:, axis::2], axis=1).T
        first = np.maximum(np.floor(low) + 1, 0)
        crossings = (np.minimum(np.ceil(high), count + 1) - first).clip(0).astype(np.intp)
        owner, crossing = expand_counts(crossings)
        at = first[owner] + crossing
        owners.append(owner)
        shares.append((at - starts[owner, axis]) / steps[owner, axis])
    owner, share = np.concatenate(owners), np.concatenate(shares)
    order = np.lexsort((share, owner))
    owner, share = owner[order], share[order]
    xy, is_piece = starts[owner] + share[:, None] * steps[owner], owner[1:] == owner[:-1]
    pieces = np.hstack([xy[:-1], xy[1:]])[is_piece]
    cell = np.floor((pieces[:, :2] + pieces[:, 2:]) / 2).astype(np.intp)
    return pieces, cell, owner[1:][is_piece]


def _overlay(
    polygon: shapely.Polygon, edges: Array, lines: Array, is_wanted: Array
) -> tuple[Array, Array, Array]:
    """A place in each face that the edges and lines cut from some cells, its area, and its cell."""
    corners = np.tile(np.argwhere(is_wanted), 2)[:, None]
    sides = corners + np.array([[0, 0, 1, 0], [0, 0, 0, 1], [1, 0, 1, 1], [0, 1, 1, 1]])
    segments = np.vstack([sides.reshape(-1, 4), edges, lines])
    segments = np.unique(np.round(segments / _PRECISION) * _PRECISION, axis=0)
    segments = segments[(segments[:, :2] != segments[:, 2:]).any(axis=1)]
    noded = shapely.union_all(
        shapely.multilinestrings(shapely.linestrings(segments.reshape(-1, 2, 2)))
    )
    faces = shapely.get_parts(shapely.polygonize([noded]))
    faces = faces[shapely.area(faces) > _NEGLIGIBLE]
    xy = shapely.get_coordinates(shapely.centroid(faces))
    is_outside = ~shapely.contains_xy(faces, *xy.T)
    xy[is_outside] = shapely.get_coordinates(shapely.point_on_surface(faces[is_outside]))
    cell = np.clip(np.floor(xy), 0, np.subtract(is_wanted.shape, 1)).astype(np.intp)
    is_kept = is_wanted[tuple(cell.T)] & shapely.contains_xy(polygon, *xy.T)
    return xy[is_kept], shapely.area(faces[is_kept]), cell[is_kept]


def polygons_in(shapes: Array | shapely.Geometry) -> Array:
    """The single polygons among the results of an overlay, which may also hold lines."""
    parts = shapely.get_parts(shapely.get_parts(shapes))
    return np.asarray(parts[shapely.area(parts) > 0])
