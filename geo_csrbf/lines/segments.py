"""Operations on straight segments. A segment is a row of x0, y0, x1 and y1."""

from typing import Any

import numpy as np
import shapely

from geo_csrbf.core.jit import compiled
from geo_csrbf.core.points import Array

_RUNS_SEEN_IN_FULL = 8
"""A place is taken to be near about this many runs, for choosing their length."""
_MIN_RUNS = 32
"""A run is no longer than the segments' total length over this, so that few are near a place."""


def vectors_of(segments: Array) -> Array:
    """Return the vector from the start of each segment to its end."""
    return segments[:, 2:] - segments[:, :2]


def lengths_of(segments: Array) -> Array:
    return np.hypot(*vectors_of(segments).T)


def middles_of(segments: Array) -> Array:
    return (segments[:, :2] + segments[:, 2:]) / 2


def places_beside(segments: Array, distance: float) -> tuple[Array, Array]:
    """The places that are ``distance`` to the left of each segment's middle, and to its right."""
    normals = vectors_of(segments)[:, ::-1] * [-1, 1] / lengths_of(segments)[:, None]
    middles = middles_of(segments)
    return middles + distance * normals, middles - distance * normals


def cross(first: Array, second: Array) -> Array:
    """Positive where the second of two vectors points to the left of the first."""
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def straddles(segments: Array, lines: Array) -> Array:
    """Whether each segment has its ends on opposite sides of the line through the other."""
    start, step = lines[..., :2], lines[..., 2:] - lines[..., :2]
    return cross(step, segments[..., :2] - start) * cross(step, segments[..., 2:] - start) < 0


def strings_of(segments: Array) -> Array:
    return np.asarray(shapely.linestrings(segments.reshape(-1, 2, 2)))


def segments_of(lines: Any) -> tuple[Array, Array, Array]:
    """The segments of some line strings, the z (n, 2) at their ends, and the line of each."""
    xyz, line = shapely.get_coordinates(
        np.array(lines, dtype=object), include_z=True, return_index=True
    )
    rows = np.flatnonzero((line[1:] == line[:-1]) & (xyz[1:, :2] != xyz[:-1, :2]).any(axis=1))
    starts, ends = xyz[rows], xyz[rows + 1]
    heights = np.column_stack([starts[:, 2], ends[:, 2]])
    return np.hstack([starts[:, :2], ends[:, :2]]), heights, line[rows]


def boxes_of(segments: Array) -> Array:
    starts, ends = segments[:, :2], segments[:, 2:]
    return np.hstack([np.minimum(starts, ends), np.maximum(starts, ends)])


def along(segments: Array, step: float) -> tuple[Array, Array]:
    """Return places at most ``step`` apart on each segment, ends included; and their segments."""
    pieces = np.ceil(lengths_of(segments) / step).astype(int).clip(1)
    owner = np.repeat(np.arange(len(segments)), pieces + 1)
    first_place = np.cumsum(pieces + 1) - pieces - 1
    share = (np.arange(len(owner)) - first_place[owner]) / pieces[owner]
    return segments[owner, :2] + share[:, None] * vectors_of(segments)[owner], owner


@compiled
def foot(segment: Array, x: float, y: float) -> tuple[float, float]:
    """Return the vector to (x, y) from the place on the segment that is nearest to it."""
    x0, y0, x1, y1 = segment[0], segment[1], segment[2], segment[3]
    dx, dy = x1 - x0, y1 - y0
    offset_x, offset_y = x - x0, y - y0
    along = (offset_x * dx + offset_y * dy) / (dx * dx + dy * dy)
    along = min(max(along, 0.0), 1.0)
    return offset_x - along * dx, offset_y - along * dy


def clipped(segments: Array, centre: Array, radius: float) -> tuple[Array, Array]:
    """Return the parts of ``segments`` that lie within a disc, and the rows that they came from.

    Ends inside the disc do not move.
    """
    parts, rows = np.array(segments, dtype=float, order="C"), np.empty(len(segments), np.int64)
    x, y = centre
    n_kept = _clip_in_place(parts, x, y, radius, rows)
    return parts[:n_kept], rows[:n_kept]


@compiled
def _clip_in_place(segments: Array, x: float, y: float, radius: float, rows: Array) -> int:
    """Move the parts within the disc about (x, y) to the first rows, and return their number."""
    n_kept = 0
    for k in range(len(segments)):
        x0, y0, x1, y1 = segments[k, 0], segments[k, 1], segments[k, 2], segments[k, 3]
        dx, dy = x1 - x0, y1 - y0
        squared_length = dx**2 + dy**2
        # Positions run from 0 at the segment's start to 1 at its end. The circle cuts a chord
        # from its line, whose middle is the position nearest to the centre.
        middle = -((x0 - x) * dx + (y0 - y) * dy) / squared_length
        start_excess = ((x0 - x) ** 2 + (y0 - y) ** 2 - radius**2) / squared_length
        half_chord = np.sqrt(max(middle**2 - start_excess, 0.0))
        enters = max(middle - half_chord, 0.0)
        leaves = min(middle + half_chord, 1.0)
        if leaves - enters > 1e-9:
            rows[n_kept] = k
            for column in range(segments.shape[1]):
                segments[n_kept, column] = segments[k, column]
            if enters > 0:
                segments[n_kept, 0], segments[n_kept, 1] = x0 + enters * dx, y0 + enters * dy
            if leaves < 1:
                segments[n_kept, 2], segments[n_kept, 3] = x0 + leaves * dx, y0 + leaves * dy
            n_kept += 1
    return n_kept


def runs_of(segments: Array, owners: Array) -> tuple[Array, Array]:
    """Group consecutive segments that join end to end, and have one owner, into short runs.

    Return the row at which each run starts, followed by the number of segments; and each run's
    length. A place visits every run, and the segments of the few runs that are near it. That work
    is least if the number of runs is the square root of that few times the number of segments.
    """
    lengths = lengths_of(segments)
    n_runs = max(np.sqrt(_RUNS_SEEN_IN_FULL * len(lengths)), _MIN_RUNS)
    run_length = lengths.sum() / n_runs or 1.0
    # A straight line has equal pieces, and rounding must not decide which run one of them is in.
    run_length *= 1 - 1e-9
    run_of_end = np.floor(lengths.cumsum() / run_length)
    heads, tails = segments[:, 2:4], segments[:, :2]
    starts_run = np.ones(len(segments) + 1, bool)
    starts_run[1:-1] = (
        (run_of_end[1:] != run_of_end[:-1])
        | (owners[1:] != owners[:-1])
        | (tails[1:] != heads[:-1]).any(axis=1)
        | (lengths[:-1] > run_length)
    )
    starts = starts_run.nonzero()[0]
    return starts, np.add.reduceat(lengths, starts[:-1])


def densified(lines: Array, step: float) -> tuple[Array, Array]:
    """The vertices (n, 3) of line strings, with more at most ``step`` apart, and each one's line.

    `shapely.segmentize` would do, but with GEOS 3.11 it gives the new vertices a z of zero.
    """
    xyz, line = shapely.get_coordinates(lines, include_z=True, return_index=True)
    following = np.minimum(np.arange(1, len(xyz) + 1), len(xyz) - 1)
    # The last vertex of a line leads nowhere.
    steps = np.where((line[following] == line)[:, None], xyz[following] - xyz, 0.0)
    counts = np.maximum(np.ceil(np.hypot(*steps[:, :2].T) / step), 1).astype(np.int64)
    start = np.repeat(np.arange(len(xyz)), counts)
    shares = ((np.arange(len(start)) - (np.cumsum(counts) - counts)[start]) / counts[start])[
        :, None
    ]
    # A vertex that was given keeps its z even if the next one has none.
    return np.where(shares > 0, xyz[start] + shares * steps[start], xyz[start]), line[start]
