"""Mending lines that were meant to meet, but stop just short or go just too far."""

import numpy as np
import shapely

from geo_csrbf.lines.network import HEIGHTS, Network
from geo_csrbf.lines.seams import tips_of
from geo_csrbf.lines.segments import cross, lengths_of, strings_of, vectors_of

_GAP = 0.05
"""A gap of under this many point spacings is a slip: no survey could show a way through it."""
_OVERSHOOT = 0.1
"""So is a spur with heights of under this many spacings. It would carry them into the next face."""
_AHEAD = 0.7
"""A line with heights is linked only to what lies ahead, within the angle that has this cosine.
What lies beside it is the other edge of a wall or a kerb."""


def closed(network: Network, kind: int, spacing: float, tolerance: float) -> Network:
    """``network`` has been noded with this ``tolerance``, and its edges are all of one ``kind``."""
    if kind == HEIGHTS and len(network):
        network = _without_spurs(network, _OVERSHOOT * spacing)
    links = _links(network, kind, _GAP * spacing) if len(network) else network
    return Network.concatenate([network, links]).noded(tolerance) if len(links) else network


def _without_spurs(network: Network, longest: float) -> Network:
    degrees = network.degrees[network.ends]
    is_spur = (degrees.min(axis=1) == 1) & (degrees.max(axis=1) > 2)
    is_spur &= lengths_of(network.segments) < longest
    return network.take(~is_spur).simplified() if is_spur.any() else network


def _links(network: Network, kind: int, gap: float) -> Network:
    """Edges from each tip to the nearest line within ``gap``, on either side of it."""
    nodes, edges, outward = tips_of(network)
    segments, line = network.segments, network.components()
    # A line little longer than the gap would be linked to itself.
    is_long = np.bincount(line, lengths_of(segments))[line[edges]] > 4 * gap
    if not is_long.any():
        return network.take(edges[:0])
    nodes, edges, outward = nodes[is_long], edges[is_long], outward[is_long]
    tips, strings = shapely.points(network.nodes[nodes]), strings_of(segments)
    tip, other = shapely.STRtree(strings).query(tips, "dwithin", gap)
    tip, other = tip[other != edges[tip]], other[other != edges[tip]]
    links = shapely.get_coordinates(shapely.shortest_line(tips[tip], strings[other])).reshape(-1, 4)
    ways, lengths = vectors_of(links), lengths_of(links)
    ahead = (ways * outward[tip]).sum(axis=1) / (lengths + 1e-300)
    # Its own line lies behind a tip, and is linked only where it has come round to the front.
    rows = np.flatnonzero((ahead > 0) | (line[edges[tip]] != line[other]))
    rows = rows[np.argsort(lengths[rows], kind="stable")]
    side = 0 if kind == HEIGHTS else cross(outward[tip], ways) > 0
    rows = rows[np.unique((2 * tip + side)[rows], return_index=True)[1]]
    if kind == HEIGHTS:
        rows = rows[ahead[rows] > _AHEAD]
    ends = links[rows].reshape(-1, 2, 2)
    heights = [
        network.heights_at(own, ends[:, k]) for k, own in enumerate((edges[tip[rows]], other[rows]))
    ]
    return Network.of_segments(links[rows], kind, np.column_stack(heights))
