"""Further points along the long segments of lines, so that a fit sees the whole line."""

from typing import Literal

import numpy as np
import pyproj
from scipy.spatial import cKDTree

from geo_csrbf.core.points import Array
from geo_csrbf.errors import LimitError
from geo_csrbf.geo.crs import full_turn
from geo_csrbf.geo.lengths import Length
from geo_csrbf.io.readers.request import MAX_ROWS

# No piece is longer than this share of the data's extent, so a lone line is more than its two ends.
_LONGEST_SHARE = 1 / 16
# Halving stops at this share, about a cell of a large raster, or it would go on where lines meet.
_SHORTEST_SHARE = 1 / 2000
# A vertex within this share of the extent from a segment's line is on that line, and not beside it.
_COLLINEAR_SHARE = _SHORTEST_SHARE / 10
# A segment is halved while a vertex off its line is within this share of its length from its
# middle. Below √½, two lines that meet at a right angle cannot keep halving each other.
_NEAR = 0.7
# These cover the segment's own ends, their copies where lines join, and a few more vertices.
_NEIGHBOURS = 8
# Past this many new points, one more round of halving would only slow the fit.
_MAX_NEW_POINTS = 100_000


def densified(
    xyz: Array, line_of: Array, spacing: Length | Literal["auto"], crs: pyproj.CRS | None
) -> tuple[Array, Array]:
    """The vertices with new ones between them, and the line of each. Heights are interpolated."""
    finite = np.isfinite(xyz[:, 0]) & np.isfinite(xyz[:, 1])
    if not finite.any():
        return xyz, line_of
    # A vertex is joined if a segment leads from it to the next.
    joined = np.append((np.diff(line_of) == 0) & finite[1:] & finite[:-1], False)
    plane = np.where(finite[:, None], xyz[:, :2], xyz[finite.argmax(), :2])
    if crs is not None and crs.is_geographic:
        turn = full_turn(crs)
        # A segment across the antimeridian must not be filled in the long way round.
        joined[:-1] &= np.abs(np.diff(plane[:, 0])) < turn / 2
        plane = plane * [np.cos(np.median(plane[:, 1]) / turn * 2 * np.pi), 1]
    if isinstance(spacing, Length):
        pieces = np.ceil(_lengths(plane) * joined / spacing.in_units_of(crs)).clip(1)
        if pieces.sum() > MAX_ROWS:
            raise LimitError(
                f"{spacing} would give {pieces.sum():,.0f} points, over the limit of "
                f"{MAX_ROWS:,}. Give a longer one, or densify='auto'."
            )
        xyz, origin = _divided(xyz, pieces.astype(int))
        return xyz, line_of[origin]

    xyz, origin = _divided(xyz, _pieces_to_match(plane, joined))
    return xyz, line_of[origin]


def _pieces_to_match(xy: Array, joined: Array) -> Array:
    """Into how many pieces to cut each segment, to make them as long as the gap beside it."""
    extent, lengths = float(np.hypot(*np.ptp(xy, axis=0))), _lengths(xy) * joined
    segment, halvings = np.arange(len(xy)), np.zeros(len(xy))
    while len(xy) - len(lengths) < _MAX_NEW_POINTS:
        long = joined & _too_long(xy, joined, extent)
        if not long.any():
            break
        xy, origin = _divided(xy, 1 + long)
        joined, segment, halvings = joined[origin], segment[origin], (halvings + long)[origin]
    # Averaging along each segment spaces its points evenly, with no crowd where two lines cross.
    depth = np.bincount(segment, halvings * 0.5**halvings)
    # Halving leaves pieces one to two times as long as the gap, so it is done once more.
    return np.where(depth > 0, np.ceil(2 ** (depth + 1)), 1).astype(int)


def _lengths(xy: Array) -> Array:
    """From each vertex to the next."""
    return np.append(np.hypot(*np.diff(xy, axis=0).T), 0)


def _too_long(xy: Array, joined: Array, extent: float) -> Array:
    """Whether the segment after each vertex is long for the extent, or for the gap beside it."""
    lengths = _lengths(xy)
    long = lengths > _LONGEST_SHARE * extent
    (doubtful,) = np.nonzero(joined & ~long & (lengths > 2 * _SHORTEST_SHARE * extent))
    if len(doubtful):
        start, step, length = xy[doubtful], xy[doubtful + 1] - xy[doubtful], lengths[doubtful, None]
        distances, nearest = cKDTree(xy).query(start + step / 2, min(_NEIGHBOURS, len(xy)))
        offsets = xy[nearest] - start[:, None]
        aside = np.abs(offsets[..., 0] * step[:, 1:] - offsets[..., 1] * step[:, :1]) / length
        beside = (distances < _NEAR * length) & (aside > _COLLINEAR_SHARE * extent)
        long[doubtful] = beside.any(axis=1)
    return long


def _divided(vertices: Array, pieces: Array) -> tuple[Array, Array]:
    """Cut the segment after each vertex into equal pieces. Also gives each new row's old row."""
    origin = np.repeat(np.arange(len(vertices)), pieces)
    step = np.arange(len(origin)) - (np.cumsum(pieces) - pieces)[origin]
    result, new = vertices[origin], step > 0
    share = (step / pieces[origin])[new, None]
    result[new] += share * (vertices[origin[new] + 1] - result[new])
    return result, origin
