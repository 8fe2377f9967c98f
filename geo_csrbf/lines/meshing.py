"""Building the `LineMesh` along breaklines with heights and along seams."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy
import shapely

from geo_csrbf.core.boxes import Box
from geo_csrbf.core.keys import run_starts
from geo_csrbf.core.points import Array
from geo_csrbf.engine import Corridors, DrawnMesh, LineMesh, Vertices
from geo_csrbf.lines.network import BARRIER, FRAME, HEIGHTS, SEAM, Network
from geo_csrbf.lines.partition import Partition
from geo_csrbf.lines.sectors import Sectors
from geo_csrbf.lines.segments import cross, lengths_of, strings_of
from geo_csrbf.lines.triangulation import triangulate

_STEP = 0.5
"""Nodes are this many point spacings apart along a line, so that no point lies far from one."""
_MAX_STEPS = 100_000
"""The step grows until the lines among the points are no more than this many steps long."""
_GROWTH = 0.15
"""Away from the points, the step is this share of the distance from them."""
_INSET = 4e-5
"""A sector's own place is this many steps from its lines, which is just off them."""
_JITTER = 1e-6
"""The triangulation may move a node by this many steps. That is far less than the inset."""
_CLEARANCE = 0.7
"""A free node is at least this many steps from every line."""
_CORRIDOR_WIDTHS = 5.0
"""A face is a corridor if it is at least this many times as long as its greatest width."""
_NARROW_STEPS = 3.0
"""A face no wider than this many steps counts as a corridor whatever its length, since points are
too far apart to show its shape."""
_LEAST_TURN = 0.02
"""A line has a corner where it turns by more than this, in radians."""
_HIP_SLACK = 0.2
"""A hip may point this much farther from a corner's bisector than half of its turn, in radians."""
_NO_PLACES, _NO_EDGES = np.empty((0, 2)), np.empty((0, 2), np.int64)


@dataclass(frozen=True)
class Steps:
    """The distance between nodes, which grows away from the points."""

    least: float
    bounds: Box

    @classmethod
    def of(cls, network: Network, spacing: float, bounds: Box) -> "Steps":
        steps = cls(_STEP * spacing, bounds)
        while steps._pieces(steps._halved(network), exactly=True).sum() > _MAX_STEPS:
            steps = cls(1.5 * steps.least, bounds)
        return steps

    def at(self, xy: Array) -> Array:
        beyond = np.maximum(np.maximum(self.bounds[:2] - xy, xy - self.bounds[2:]), 0)
        return np.maximum(self.least, _GROWTH * np.hypot(*beyond.T))

    def divided(self, network: Network) -> Network:
        """With no edge of a line with heights, or of a seam, longer than a step."""
        network = self._halved(network)
        return network.divided(np.ceil(self._pieces(network)).astype(np.int64))

    def _halved(self, network: Network) -> Network:
        """With edges halved until the step is about the same all along each."""
        while True:
            at_ends = self.at(network.nodes)[network.ends]
            is_uneven = (at_ends.max(axis=1) > self.least) & (self._pieces(network) > 4)
            if not is_uneven.any():
                return network
            network = network.divided(1 + is_uneven)

    def _pieces(self, network: Network, exactly: bool = False) -> Array:
        segments = network.segments
        pieces = lengths_of(segments) / self.at((segments[:, :2] + segments[:, 2:]) / 2)
        pieces = pieces * ~network.has(FRAME)
        # An edge of exactly one step must not be split through rounding.
        return pieces if exactly else np.maximum(pieces - 1e-6, 0.5)

    def triangles(self, nodes: Array, ends: Array) -> Array:
        return triangulate(nodes, ends, _JITTER * self.at(nodes))


class _Triangles(NamedTuple):
    vertices: Array
    """(t, 3): sectors, and then free nodes."""
    side_kinds: Array
    """(t, 3): the flags of the side opposite each corner; 0 if it is no edge of the network."""
    side_lengths: Array
    areas: Array

    @classmethod
    def of(
        cls, sectors: Sectors, steps: Steps, free: Array = _NO_PLACES, more_edges: Array = _NO_EDGES
    ) -> "_Triangles":
        network = sectors.network
        nodes, count = np.vstack([network.nodes, free]), len(network.nodes)
        corners = steps.triangles(nodes, np.vstack([network.ends, more_edges]))
        xy = nodes[corners]
        on_line = corners < count
        vertices = corners - count + len(sectors)
        centres = np.broadcast_to(xy.mean(axis=1, keepdims=True), xy.shape)
        vertices[on_line] = sectors.toward(corners[on_line], centres[on_line])
        sides = np.sort(corners[:, [[1, 2], [2, 0], [0, 1]]], axis=2) @ [len(nodes), 1]
        edges = np.sort(network.ends, axis=1) @ [len(nodes), 1]
        order = np.argsort(edges)
        edge = order[np.searchsorted(edges, sides, sorter=order).clip(max=len(edges) - 1)]
        opposite = np.roll(xy, 1, axis=1) - np.roll(xy, -1, axis=1)
        return cls(
            vertices,
            np.where(edges[edge] == sides, network.kinds[edge], 0),
            np.linalg.norm(opposite, axis=2),
            cross(opposite[:, 0], opposite[:, 1]) / 2,
        )


def line_mesh(
    network: Network, faces: Partition, steps: Steps, to_fitted_scale: Callable[[Array], Array]
) -> DrawnMesh:
    """``network`` has been divided into ``steps``, and closes off the ``faces``."""
    sectors = Sectors.of(network)
    step = steps.at(sectors.xy)
    inner, heights = sectors.inset(_INSET * step), to_fitted_scale(_heights(sectors))
    face, walked = faces.labels_of(inner), sectors.walked(step)
    has_height = np.isfinite(heights)
    is_tied = sectors.borders(SEAM) & ~has_height & ~sectors.borders(FRAME | BARRIER)
    kinks, sags = _unevenness(network, to_fitted_scale)[:, sectors.node]
    rim_source = _nearest_with_height(inner, face, has_height)
    in_corridor, corridors = np.zeros(len(sectors), bool), None
    if has_height.any():
        spanning = _Triangles.of(sectors, steps, more_edges=_hips(network, steps))
        in_corridor = _in_corridors(spanning, face, has_height, steps)
    if in_corridor.any():
        is_inside = in_corridor[spanning.vertices].all(axis=1) & (spanning.areas > 0)
        corridors = _corridors(
            _Triangles(*(part[is_inside] for part in spanning)), sectors, heights[rim_source]
        )
    free = _free_nodes(sectors, has_height | is_tied, walked, step)
    triangles = _Triangles.of(sectors, steps, free)

    def padded(values: Array, fill: float) -> Array:
        return np.append(values, np.full(len(free), fill, values.dtype))

    count = len(sectors) + len(free)
    vertices = Vertices(
        xy=np.vstack([sectors.xy, free]),
        inner=np.vstack([inner, free]),
        node=np.append(sectors.node, len(network.nodes) + np.arange(len(free))),
        heights=padded(heights, np.nan),
        kinks=padded(kinks, 0),
        sags=padded(sags, 0),
        is_tied=padded(is_tied, False),
        in_corridor=padded(in_corridor, False),
        offsets=np.zeros(count),
        covariates=np.empty((count, 0)),
        covariate_offsets=np.empty((count, 0)),
    )
    is_ribbon = padded(has_height | is_tied, False)[triangles.vertices].any(axis=1)
    return DrawnMesh(
        LineMesh(vertices, triangles.vertices[is_ribbon & (triangles.areas > 0)], corridors),
        rim_source=rim_source,
        conflict=_conflicts(triangles, np.where(vertices.in_corridor, np.nan, vertices.heights)),
        walked=walked * steps.least,
        step=steps.least,
    )


def _hips(network: Network, steps: Steps) -> Array:
    """(n, 2) nodes: the edges that join a corner of one rim to the matching corner of the other.

    Without them the nodes along the rims would cut the corners of a rectangular pit or platform.
    """
    sectors = Sectors.of(network.in_plan())
    triangles = _Triangles.of(sectors, steps)
    pairs = triangles.vertices[:, [[1, 2], [2, 0], [0, 1]]][triangles.side_kinds == 0]
    turns, way = sectors.angle[pairs] - np.pi, np.diff(sectors.xy[pairs], axis=1)
    way = way / np.linalg.norm(way, axis=2, keepdims=True) * [[1], [-1]]
    off = np.arccos((way * sectors.bisectors[pairs]).sum(axis=2).clip(-1, 1))
    least = np.abs(turns).min(axis=1)
    is_hip = (least > _LEAST_TURN) & (np.abs(turns.sum(axis=1)) < least)
    is_hip &= off.max(axis=1) < least / 2 + _HIP_SLACK
    return np.asarray(scipy.spatial.KDTree(network.nodes).query(sectors.xy[pairs[is_hip]])[1])


def _corridors(triangles: _Triangles, sectors: Sectors, heights: Array) -> Corridors:
    """Flat triangles would show as a saw-tooth where one rim climbs faster than the other.

    Each side that crosses the corridor is therefore bent as a ruled surface is. There are two
    estimates of that bend. One is exact for a plane, and the other for level rims with corners, so
    the smaller is taken.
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
    from_climbs = (climb[starts] + climb[ends]) * (sides * along).sum(axis=2)
    from_gradients = ((gradient[starts] - gradient[ends]) * sides).sum(axis=2) / 2
    twists = np.clip(from_gradients, np.minimum(from_climbs, 0), np.maximum(from_climbs, 0))
    return Corridors(triangles.vertices, np.abs(cross(sides, along)) * ~on_rim, twists * ~on_rim)


def _heights(sectors: Sectors) -> Array:
    """Lines that meet share the mean of their heights there, unless a barrier parts them."""
    given, count = np.isfinite(sectors.heights), len(sectors.network.nodes)
    totals, counts = np.where(given, sectors.heights, 0).sum(axis=1), given.sum(axis=1)
    is_parted = np.bincount(sectors.node, sectors.borders(BARRIER), count)[sectors.node] > 0
    totals, counts = (
        np.where(is_parted, own, np.bincount(sectors.node, own, count)[sectors.node])
        for own in (totals, counts)
    )
    return np.divide(totals, counts, out=np.full(len(sectors), np.nan), where=counts > 0)


def _unevenness(network: Network, to_fitted_scale: Callable[[Array], Array]) -> Array:
    """(2, nodes): the `Vertices.kinks` and `Vertices.sags` of the lines as they were drawn."""
    found, divided = np.zeros((2, len(network.nodes))), network.take(network.has(HEIGHTS))
    if not len(divided):
        return found
    drawn = replace(divided, kinds=0 * divided.kinds).simplified()
    lengths, heights = lengths_of(drawn.segments), to_fitted_scale(drawn.heights)
    outward_slopes = (heights[:, ::-1] - heights) / lengths[:, None]

    def at_ends(of_ends: Array) -> Array:
        """The sum over the two edges that meet at each end; NaN at a tip or a junction."""
        totals = np.bincount(drawn.ends.ravel(), np.broadcast_to(of_ends, drawn.ends.shape).ravel())
        return np.where(drawn.degrees == 2, totals, np.nan)[drawn.ends]

    bends, spans = np.abs(at_ends(outward_slopes)), at_ends(lengths[:, None])
    kinks = np.fmax.reduce(bends / at_ends(1 / lengths[:, None]), axis=1)
    # A lone change of grade is meant, so the gentler end decides. A chord of length L is within
    # curvature · L² / √120 of its arc, as a root mean square.
    sags = np.fmin.reduce(2 * bends / spans, axis=1) * lengths**2 / np.sqrt(120)
    nodes = np.unique(divided.ends)
    edge = shapely.STRtree(strings_of(drawn.segments)).nearest(shapely.points(network.nodes[nodes]))
    found[:, nodes] = np.nan_to_num([kinks, sags])[:, edge]
    return found


def _in_corridors(triangles: _Triangles, face: Array, has_height: Array, steps: Steps) -> Array:
    """Whether each sector's face is a corridor, as far as it lies beside lines with heights."""
    rows = has_height[triangles.vertices].any(axis=1)
    labels, face = np.unique(face, return_inverse=True)
    own, areas = face[triangles.vertices[rows, 0]], triangles.areas[rows]
    lengths, is_edge = triangles.side_lengths[rows], triangles.side_kinds[rows] > 0
    base = (lengths * is_edge).max(axis=1)
    across = np.divide(2 * areas, base, out=lengths.max(axis=1), where=base > 0)
    width = np.zeros(len(labels))
    np.maximum.at(width, own, across)
    area = np.bincount(own, areas, len(labels))
    is_corridor = (area >= _CORRIDOR_WIDTHS * width**2) | (width <= _NARROW_STEPS * steps.least)
    is_corridor &= (labels >= 0) & (np.bincount(face, has_height, len(labels)) > 0)
    return is_corridor[face]


def _nearest_with_height(xy: Array, face: Array, has_height: Array) -> Array:
    """For each sector, the nearest in its face that has a height; itself if there is none."""
    found, known = np.arange(len(xy)), np.flatnonzero(has_height)
    rows = np.flatnonzero(~has_height & np.isin(face, face[known]))
    if len(rows):
        places = np.column_stack([xy, 4 * np.ptp(xy, axis=0).max() * face])
        found[rows] = known[scipy.spatial.KDTree(places[known]).query(places[rows])[1]]
    return found


def _free_nodes(sectors: Sectors, is_wanted: Array, walked: Array, step: Array) -> Array:
    """Nodes a step out from the lines, at which the correction to their heights has faded."""
    rows = sectors.walk[is_wanted[sectors.walk]]
    rows = rows[run_starts(np.floor(walked[rows] + 1e-6))]
    xy, step = sectors.xy[rows] + step[rows, None] * sectors.bisectors[rows], step[rows]
    tree = shapely.STRtree(strings_of(sectors.network.segments))
    is_clear = np.ones(len(rows), bool)
    is_clear[tree.query(shapely.points(xy), "dwithin", _CLEARANCE * step)[0]] = False
    # A node must not have passed through a line on its way out.
    ways = np.hstack([sectors.inset(_INSET * step.min(initial=1))[rows], xy])
    is_clear[tree.query(strings_of(ways), "intersects")[0]] = False
    xy = xy[is_clear]
    pairs = scipy.spatial.KDTree(xy).query_pairs(step.min(initial=1) / np.pi, output_type="ndarray")
    return np.delete(xy, pairs[:, 1], axis=0)


def _conflicts(triangles: _Triangles, heights: Array) -> Array:
    """For each vertex, the greatest step to a height beside it that is not along its own line."""
    pairs = triangles.vertices[:, [[1, 2], [2, 0], [0, 1]]][(triangles.side_kinds & HEIGHTS) == 0]
    steps = np.nan_to_num(np.abs(np.diff(heights[pairs], axis=1)))
    conflict = np.zeros(len(heights))
    np.maximum.at(conflict, pairs, steps)
    return conflict
