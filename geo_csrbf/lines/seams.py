"""Seams: cuts that are not drawn, but are added at free tips so that the lines close off faces.

Left open, a tip would let the two sides of a wall or a fault pull on each other. The surface is
continuous across a seam, but is solved on each side without the other.
"""

import numpy as np
import shapely

from geo_csrbf.core.boxes import Box, corners, diagonal, inside
from geo_csrbf.core.features import OUTSIDE
from geo_csrbf.core.points import Array
from geo_csrbf.lines.network import FRAME, HEIGHTS, SEAM, Network, connected
from geo_csrbf.lines.partition import Partition
from geo_csrbf.lines.segments import cross, lengths_of, places_beside, strings_of

_AT_THE_EDGE = 0.25
"""A tip is at the edge of the survey if its line, carried straight on, would leave the points' hull
within this many spacings. Farther in, a bank that does end would be carried across the survey."""
_LEAST_LENGTH = 2.0
"""A line of fewer spacings than this is not carried on. It could not part many points."""
_MAX_EXTENSIONS = 200
"""Only this many tips are carried on, of the longest lines, since the extensions may all cross."""
_LENGTHS_PER_MOUTH = 6.0
"""A tip is linked to a neighbouring line if both lines are this many times as long as the link."""
_ASIDE = 2e-5
"""A place this many spacings from an edge is clear of rounding, and short of any other line."""
_SKEW = 0.5
"""A link of over a spacing must be square to its line, to within the angle that has this sine."""


def tips_of(network: Network) -> tuple[Array, Array, Array]:
    """The free tips: their nodes, their edges, and the unit vectors that point out of them."""
    edges, end = np.nonzero(network.degrees[network.ends] == 1)
    nodes = network.ends[edges, end]
    outward = network.nodes[nodes] - network.nodes[network.ends[edges, 1 - end]]
    return nodes, edges, outward / np.hypot(*outward.T)[:, None]


def extensions(network: Network, outline: Array, spacing: float, frame: Box) -> Network:
    """Seams that carry the lines which end at the edge of the survey on, to beyond the frame.

    ``outline`` holds the corners of the points' hull.
    """
    hull = shapely.multipoints(outline).convex_hull
    shapely.prepare(hull)
    nodes, edges, outward = tips_of(network)
    starts = network.nodes[nodes]
    rays = np.hstack([starts, starts + diagonal(frame) * outward])
    beyond = rays + _AT_THE_EDGE * spacing * np.pad(outward, ((0, 0), (0, 2)))
    is_extended = ~shapely.intersects(hull, strings_of(beyond))
    is_extended &= inside(starts, frame)
    if not is_extended.any():
        return Network.of_segments(rays[:0], SEAM)
    components = network.components()
    among_points = components[shapely.intersects(hull, strings_of(network.segments))]
    is_extended &= np.isin(components[edges], among_points) | network.has(HEIGHTS)[edges]
    lengths = np.bincount(components, lengths_of(network.segments))[components[edges]]
    rows = np.flatnonzero(is_extended & (lengths > _LEAST_LENGTH * spacing))
    # In single precision, lengths that differ by rounding are equal, and keep their order.
    rows = rows[np.argsort(-lengths[rows].astype(np.float32), kind="stable")[:_MAX_EXTENSIONS]]
    return Network.of_segments(rays[rows], SEAM)


def frame_of(box: Box) -> Network:
    """The closed line on which extensions end."""
    ring = corners(np.asarray(box))
    return Network.of_segments(np.hstack([ring, np.roll(ring, -1, axis=0)]), FRAME)


def links(network: Network, triangles: Array, spacing: float) -> Array:
    """(n, 2) nodes: seams from each tip of a line with heights to its neighbour on either side.

    They close the mouths of corridors, such as the face of a wall or the sides of a ditch, and gaps
    between lines that were meant to meet. Being sides of ``triangles``, they cross nothing.
    """
    nodes, edges, outward = tips_of(network)
    has_heights = network.has(HEIGHTS)
    direction = np.zeros_like(network.nodes)
    direction[nodes] = outward * has_heights[edges, None]
    sides = triangles[:, [[0, 1], [1, 2], [2, 0], [1, 0], [2, 1], [0, 2]]].reshape(-1, 2)
    tip, other = sides[direction[sides[:, 0]].any(axis=1)].T
    step = network.nodes[other] - network.nodes[tip]
    gap = np.hypot(*step.T)
    line = connected(len(network.nodes), network.ends[~network.has(SEAM | FRAME)])
    length = np.bincount(line[network.ends[:, 0]], lengths_of(network.segments), line.max() + 1)
    is_short = _LENGTHS_PER_MOUTH * gap < np.minimum(length[line[tip]], length[line[other]])
    ahead = (step * direction[tip]).sum(axis=1) / gap
    is_mouth = is_short & (np.abs(ahead) < _SKEW)
    # A link never turns back along its own line.
    is_slip = is_short & (gap < spacing) & ((ahead > 0) | (line[tip] != line[other]))
    rows = np.flatnonzero(is_mouth | is_slip)
    # As for the extensions, single precision keeps rounding from deciding between equal gaps.
    rows = rows[np.argsort(gap[rows].astype(np.float32), kind="stable")]
    side = cross(direction[tip[rows]], step[rows]) > 0
    rows = rows[np.unique(2 * tip[rows] + side, return_index=True)[1]]
    return np.unique(np.sort(np.column_stack([tip[rows], other[rows]]), axis=1), axis=0)


def faces_with_data(
    network: Network, polygons: Partition, with_points: Array, spacing: float
) -> Array:
    """The face of each polygon: its own label if it has points or heights, and else a neighbour's.

    A seam must not cut ground off from all that is known about it.
    """
    beside = places_beside(network.segments, _ASIDE * spacing)
    sides = np.column_stack([polygons.labels_of(places) for places in beside])
    faces, has_data = np.arange(len(polygons)), np.zeros(len(polygons) + 1, bool)
    has_data[with_points] = has_data[sides[network.has(HEIGHTS)]] = True
    across = sides[(network.kinds == SEAM) & (sides != OUTSIDE).all(axis=1)]
    givers, takers = np.vstack([across, across[:, ::-1]]).T
    while len(rows := np.flatnonzero(has_data[givers] & ~has_data[takers])):
        rows = rows[np.unique(takers[rows], return_index=True)[1]]
        faces[takers[rows]], has_data[takers[rows]] = faces[givers[rows]], True
    return faces
