"""Refusing linework that is too intricate for its points, before it can take minutes or gigabytes.

A solve holds all the lines within about ten point spacings, so the limits apply to each square of
that side.
"""

import numpy as np

from geo_csrbf.core.boxes import Box, bounds_of, diagonal, inside
from geo_csrbf.core.keys import cell_keys
from geo_csrbf.core.points import Array
from geo_csrbf.errors import LimitError
from geo_csrbf.lines.network import HEIGHTS, Network
from geo_csrbf.lines.segments import clipped, lengths_of, vectors_of

_SQUARE = 10.0
"""The side of a square, in point spacings."""
_MAX_LENGTH = 1_000.0
"""A square may hold this many spacings of line, which is ten lines between any two points."""
_SHORT = 200.0
"""A square with up to this many spacings of line, such as a shore, may hold any vertices."""
_MAX_VERTICES = 10_000
"""A square with more line may hold this many vertices, since each place is near most of them."""
_MAX_JOINTS = 1_500
"""A square may hold this many tips, junctions and rings. Each can add a face, with its sites."""
_MAX_CROSSINGS = 250
"""Lines with heights may cross this often in a square. Each crossing adds a face with heights."""
_MAX_REACH = 1e9
"""Heights may reach this many spacings from the points. Beyond, rounding would move the lines."""
_SAMPLED = 200_000
"""The length in each square is found from this many places, spread evenly along the lines."""


def check_length(segments: Array, bounds: Box, spacing: float) -> None:
    """``bounds`` are those of the points."""
    centre, side = np.add(bounds[:2], bounds[2:]) / 2, _SQUARE * spacing
    segments = clipped(segments, centre, diagonal(bounds) / 2 + side)[0]
    walked = np.cumsum(lengths := lengths_of(segments))
    if not len(walked) or walked[-1] <= _SHORT * spacing:
        return
    marks = (np.arange(_SAMPLED) + 0.5) * walked[-1] / _SAMPLED
    rows = np.searchsorted(walked, marks)
    before_end = (walked[rows] - marks) / lengths[rows]
    places = segments[rows, 2:] - before_end[:, None] * vectors_of(segments[rows])
    length = _most_in_a_square(places, centre, side) * walked[-1] / _SAMPLED
    if length > _MAX_LENGTH * spacing:
        raise _too_intricate(f"a length of {length:,.0f}", f"{_MAX_LENGTH * spacing:,.0f}", side)
    count = _most_in_a_square(segments[:, :2], centre, side)
    if length > _SHORT * spacing and count > _MAX_VERTICES:
        found = f"{count:,} vertices on a length of {length:,.0f}"
        raise _too_intricate(found, f"{_MAX_VERTICES:,}", side)


def check_joints(network: Network, bounds: Box, spacing: float) -> None:
    """``network`` has been noded."""
    centre, side = np.add(bounds[:2], bounds[2:]) / 2, _SQUARE * spacing
    is_joint = (network.degrees != 2) & (network.degrees > 0)
    is_joint[network.ends[np.unique(network.components(), return_index=True)[1], 0]] = True
    joints = network.nodes[is_joint & inside(network.nodes, bounds, side)]
    if (count := _most_in_a_square(joints, centre, side)) > _MAX_JOINTS:
        raise _too_intricate(f"{count:,} ends, crossings and rings", f"{_MAX_JOINTS:,}", side)
    is_crossing = network.take(network.has(HEIGHTS)).degrees > 3
    crossings = network.nodes[is_crossing & inside(network.nodes, bounds, side)]
    if (count := _most_in_a_square(crossings, centre, side)) > _MAX_CROSSINGS:
        found = f"{count:,} crossings of lines with heights"
        raise _too_intricate(found, f"{_MAX_CROSSINGS:,}", side)


def check_reach(with_heights: Array, bounds: Box, spacing: float) -> None:
    """``with_heights`` are the segments of the breaklines that have them."""
    places = np.vstack([with_heights.reshape(-1, 2), np.reshape(bounds, (2, 2))])
    if (reach := diagonal(bounds_of(places))) > _MAX_REACH * spacing:
        raise LimitError(
            f"breaklines= with heights reach {reach:.3g} across, which is over {_MAX_REACH:.0e} "
            "times the spacing of the points. Check their coordinates, or clip them to the survey."
        )


def _most_in_a_square(places: Array, origin: Array, side: float) -> int:
    keys = cell_keys(places, side, origin - side / 2)
    return int(np.unique(keys, return_counts=True)[1].max(initial=0))


def _too_intricate(found: str, limit: str, side: float) -> LimitError:
    return LimitError(
        f"The lines are too intricate for the points: a square of side {side:.3g}, which is "
        f"{_SQUARE:.0f} point spacings, holds {found}, and the limit is {limit}. Remove repeated "
        "lines, simplify the rest, or add the vertices of those with heights to the points."
    )
