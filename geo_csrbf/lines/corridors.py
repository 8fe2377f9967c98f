"""Corridors: the faces between lines with heights that start as a ruled surface, as in a TIN."""

from __future__ import annotations

import numpy as np
import scipy

from geo_csrbf.core.points import Array
from geo_csrbf.engine import Corridors
from geo_csrbf.lines.network import BARRIER, FRAME, Network
from geo_csrbf.lines.sector_triangles import SIDES, Triangles
from geo_csrbf.lines.sectors import Sectors
from geo_csrbf.lines.segments import cross, lengths_of
from geo_csrbf.lines.steps import Steps

_CORRIDOR_WIDTHS = 5.0
"""A face is a corridor if it is at least this many times as long as its greatest width."""
_NARROW_STEPS = 3.0
"""A face no wider than this many steps counts as a corridor whatever its length, since points are
too far apart to show its shape."""
_BARRIER_WIDTHS = 4.0
"""Barriers without heights may run for this many widths of a corridor's rim, as across its ends."""
_LEAST_TURN = 0.02
"""A line has a corner where it turns by more than this, in radians. Cutting a gentler one changes
the surface by under a hundredth of its rise across the corridor."""
_HIP_SLACK = 0.2
"""A hip may point this much farther from a corner's bisector than half of its turn, in radians.
Half the turn allows for sides of any two widths, and this for rims that are not quite parallel."""


def find_corridors(
    sectors: Sectors, face: Array, is_empty: Array, has_height: Array, heights: Array, steps: Steps
) -> tuple[Array, Corridors | None]:
    """Whether each sector faces into a corridor, and the triangles that span those.

    Each sector has its ``face``, and whether that ``is_empty`` of points. One that lacks a height
    has one in ``heights`` from along its rim, or else NaN.
    """
    if not has_height.any():
        return np.zeros(len(sectors), bool), None
    triangles = Triangles.of(sectors, steps, more_edges=_hips(sectors.network, steps))
    labels, face = np.unique(face, return_inverse=True)

    def in_each_face(of_sectors: Array) -> Array:
        return np.bincount(face, of_sectors, len(labels))

    area, width = _sizes_of_faces(triangles, face, has_height)
    is_corridor = (area >= _CORRIDOR_WIDTHS * width**2) | (width <= _NARROW_STEPS * steps.least)
    # With no points to show its shape, an enclosed face such as a lake is left as a TIN has it.
    is_corridor |= (in_each_face(is_empty) > 0) & (in_each_face(sectors.borders(FRAME)) == 0)
    network, edges = sectors.network, sectors.edges[:, 0]
    barriers = in_each_face((lengths_of(network.segments) * (network.kinds == BARRIER))[edges])
    is_corridor &= (barriers <= _BARRIER_WIDTHS * width) & (in_each_face(np.isnan(heights)) == 0)
    in_corridor = is_corridor[face]
    is_inside = in_corridor[triangles.vertices].all(axis=1) & (triangles.areas > 0)
    if not is_inside.any():
        return np.zeros(len(sectors), bool), None
    inside = Triangles(*(part[is_inside] for part in triangles))
    return in_corridor, _spanned(inside, sectors, heights, steps)


def _sizes_of_faces(triangles: Triangles, face: Array, has_height: Array) -> tuple[Array, Array]:
    """The area and the greatest width of each face, as far as it lies beside lines with heights."""
    rows, count = has_height[triangles.vertices].any(axis=1), face.max() + 1
    own, areas = face[triangles.vertices[rows, 0]], triangles.areas[rows]
    lengths, is_edge = triangles.side_lengths[rows], triangles.side_kinds[rows] > 0
    base = (lengths * is_edge).max(axis=1)
    width = np.zeros(count)
    np.maximum.at(width, own, np.divide(2 * areas, base, out=lengths.max(axis=1), where=base > 0))
    return np.bincount(own, areas, count), width


def _hips(network: Network, steps: Steps) -> Array:
    """(n, 2) nodes: the edges that join a corner of one rim to the matching corner of the other.

    Without them the nodes along the rims would cut the corners of a rectangular pit or platform.
    """
    sectors = Sectors.of(network.in_plan())
    triangles = Triangles.of(sectors, steps)
    pairs = triangles.vertices[:, SIDES][triangles.side_kinds == 0]
    turns, way = sectors.angle[pairs] - np.pi, np.diff(sectors.xy[pairs], axis=1)
    way = way / np.linalg.norm(way, axis=2, keepdims=True) * [[1], [-1]]
    off = np.arccos((way * sectors.bisectors[pairs]).sum(axis=2).clip(-1, 1))
    least = np.abs(turns).min(axis=1)
    is_hip = (least > _LEAST_TURN) & (np.abs(turns.sum(axis=1)) < least)
    is_hip &= off.max(axis=1) < least / 2 + _HIP_SLACK
    return np.asarray(scipy.spatial.KDTree(network.nodes).query(sectors.xy[pairs[is_hip]])[1])


def _spanned(triangles: Triangles, sectors: Sectors, heights: Array, steps: Steps) -> Corridors:
    """Flat triangles would show as a saw-tooth where one rim climbs faster than the other.

    Each side that crosses the corridor is therefore bent as a ruled surface is. The bend comes from
    how the rims climb, which is exact for parallel rims. It is limited to twice an estimate from
    the triangles' gradients, which is zero for any plane.

    A side from one rim to the other, which slants by δ along the corridor, has the twist
    (s₁ − s₂) δ, where s₁ and s₂ are the rims' slopes in that direction.
    """
    xy, z = sectors.xy[triangles.vertices], heights[triangles.vertices]
    sides = np.roll(xy, 1, axis=1) - np.roll(xy, -1, axis=1)
    starts, ends = np.roll(triangles.vertices, -1, axis=1), np.roll(triangles.vertices, 1, axis=1)
    gradients = (z[..., None] * sides[..., ::-1] * [-1, 1]).sum(axis=1) / (
        2 * triangles.areas[:, None]
    )
    on_rim = triangles.side_kinds > 0

    def around_vertices(of_sides: Array) -> Array:
        """The mean over the two sides on the rim that meet at each vertex."""
        totals = np.zeros((len(heights), 2))
        for vertices in (starts, ends):
            np.add.at(totals, vertices[on_rim], of_sides[on_rim] / 2)
        return totals

    tangent = around_vertices(sides / triangles.side_lengths[..., None])
    gradient = around_vertices(np.broadcast_to(gradients[:, None], sides.shape))
    rises = (heights[ends] - heights[starts]) / triangles.side_lengths
    climb = around_vertices(np.repeat(rises[..., None], 2, axis=2))[:, 0]
    # The two rims run in opposite directions.
    along = tangent[starts] - tangent[ends]
    along /= np.linalg.norm(along, axis=2, keepdims=True) + 1e-300
    # Between parallel rims a side slants by under a step. Any more would magnify their noise.
    step = steps.at(sectors.xy)[starts]
    from_climbs = (climb[starts] + climb[ends]) * (sides * along).sum(axis=2).clip(-step, step)
    from_gradients = ((gradient[starts] - gradient[ends]) * sides).sum(axis=2) / 2
    twists = np.clip(
        from_climbs, np.minimum(2 * from_gradients, 0), np.maximum(2 * from_gradients, 0)
    )
    return Corridors(triangles.vertices, np.abs(cross(sides, along)) * ~on_rim, twists * ~on_rim)
