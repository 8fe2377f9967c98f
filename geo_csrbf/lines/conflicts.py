"""Warning of breaklines that give one place two heights."""

import numpy as np
import shapely

from geo_csrbf.core.points import Array
from geo_csrbf.errors import warn
from geo_csrbf.lines.network import BARRIER, HEIGHTS, Network
from geo_csrbf.lines.segments import middles_of, strings_of

_TOLERATED = 0.05
"""Lines that meet may differ by this share of the range of the values, as surveyed ones do."""
_SAMPLED = 20_000
"""This many segments are checked for lying over others, which finds any long wall."""


def warn_of_conflicts(
    given: Array, heights: Array, network: Network, tolerance: float, value_range: float
) -> None:
    """``given`` are the segments that were drawn, with the ``heights`` (n, 2) of their ends.

    ``value_range`` is that of the points.
    """
    rows = np.flatnonzero(np.isfinite(heights).all(axis=1))
    if not network.has(HEIGHTS).any():
        return
    sample = rows[:: len(rows) // _SAMPLED + 1]
    pairs = np.vstack(
        [
            _where_lines_meet(network),
            _where_lines_overlie(given[sample], heights[sample], network, tolerance),
        ]
    )
    low, high = np.sort(pairs[np.argmax(np.ptp(pairs, axis=1))])
    if high - low > _TOLERATED * max(np.ptp(heights[rows]), value_range) + 1e-9 * abs(high):
        warn(
            f"Two lines of breaklines= meet or lie over each other with different heights, such as "
            f"{low:g} and {high:g}, so the surface is midway between them there. Draw the foot and "
            "the top of a wall a little apart, or remove both and give the wall as barriers=. "
            "Remove a line that passes over or under the ground."
        )


def _where_lines_meet(network: Network) -> Array:
    """(n, 2): the least and the greatest height at each node, but for those on barriers."""
    low, high = np.full((2, len(network.nodes)), np.nan)
    np.fmin.at(low, network.ends, network.heights)
    np.fmax.at(high, network.ends, network.heights)
    low[network.ends[network.has(BARRIER)]] = np.nan
    return np.vstack([np.column_stack([low, high])[np.isfinite(low)], np.zeros((1, 2))])


def _where_lines_overlie(given: Array, heights: Array, network: Network, tolerance: float) -> Array:
    """(n, 2): the height in the middle of each segment, and that of any other line there."""
    with_heights = network.take(network.has(HEIGHTS))
    middles = middles_of(given)
    tree = shapely.STRtree(strings_of(with_heights.segments))
    own, edge = tree.query(shapely.points(middles), "dwithin", tolerance)
    # Where it meets two edges it is at a node, and so is judged with the others.
    is_alone = np.bincount(own)[own] == 1
    own, edge = own[is_alone], edge[is_alone]
    drawn, kept = heights[own].mean(axis=1), with_heights.heights_at(edge, middles[own])
    # The network keeps the height that is midway between the two.
    return np.column_stack([drawn, 2 * kept - drawn])
