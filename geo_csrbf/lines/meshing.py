"""Building the `LineMesh` along breaklines with heights and along seams."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy
import shapely

from geo_csrbf.core.keys import cell_keys, number_keys, run_starts
from geo_csrbf.core.points import Array
from geo_csrbf.engine import DrawnMesh, LineMesh, Vertices
from geo_csrbf.lines.corridors import find_corridors
from geo_csrbf.lines.network import BARRIER, FRAME, HEIGHTS, SEAM, Network
from geo_csrbf.lines.partition import Partition
from geo_csrbf.lines.sector_triangles import SIDES, Triangles
from geo_csrbf.lines.sectors import Sectors
from geo_csrbf.lines.segments import lengths_of, strings_of
from geo_csrbf.lines.steps import Steps

_INSET = 4e-5
"""A sector's own place is this many steps from its lines, which is just off them."""
_REACH = 3.0
"""A correction reaches this many steps at the most, however large a triangle of the ribbon is."""
_CLEARANCE = 0.7
"""A free node is at least this many steps from every line."""
_SHARP = 1.24 * np.pi
"""A sector that is wider than this gets a fan of free nodes. No usual corner has this angle."""
_FAN = 0.3, 0.5, 0.7
"""They lie at these shares of its angle."""
_CROWD_STEPS = 8.0
"""Crowding is judged in squares of this many steps, which is about the finest radius."""
_CROWD = 120.0
"""Such a square gives the solvers up to this many heights, which is all those of seven lines. A
patch then has no more than about a thousand."""


def line_mesh(
    network: Network,
    faces: Partition,
    with_points: Array,
    steps: Steps,
    to_fitted_scale: Callable[[Array], Array],
) -> DrawnMesh:
    """``network`` has been divided into ``steps``, and closes off the ``faces``.

    ``with_points`` are the labels of those that hold any.
    """
    sectors = Sectors.of(network)
    step = steps.at(sectors.xy)
    inner, heights = sectors.inset(_INSET * step), to_fitted_scale(_heights(sectors))
    face, walked = faces.labels_of(inner), sectors.walked(step)
    has_height = np.isfinite(heights)
    is_tied = sectors.borders(SEAM) & ~has_height & ~sectors.borders(FRAME | BARRIER)
    kinks, sags = _unevenness(network, to_fitted_scale)[:, sectors.node]
    on_rims = sectors.interpolation(has_height)
    rim_heights = np.where(on_rims.sum(axis=1) > 0, on_rims @ np.nan_to_num(heights), np.nan)
    in_corridor, corridors = find_corridors(
        sectors, face, ~np.isin(face, with_points), has_height, rim_heights, steps
    )
    free = _free_nodes(sectors, has_height | is_tied, walked, step)
    triangles = Triangles.of(sectors, steps, free)

    def padded(values: Array, fill: float) -> Array:
        return np.append(values, np.full(len(free), fill, values.dtype))

    count = len(sectors) + len(free)
    vertices = Vertices(
        xy=np.vstack([sectors.xy, free]),
        inner=np.vstack([inner, free]),
        node=np.append(sectors.node, len(network.nodes) + np.arange(len(free))),
        heights=padded(heights, np.nan),
        reach=padded(_REACH * step, 1),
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
        on_rims=on_rims,
        extra_height_std=_height_differences(
            triangles, np.where(vertices.in_corridor, np.nan, vertices.heights)
        ),
        walked=sectors.walked(step * _crowding(sectors, has_height, step)) * steps.least,
        step=steps.least,
    )


def _crowding(sectors: Sectors, has_height: Array, step: Array) -> Array:
    """How many times farther apart than a step each sector's heights are to be sampled."""
    if not has_height.any():
        return np.ones(len(sectors))
    # The squares are laid from an irrational offset, so that no line runs along their borders.
    side = _CROWD_STEPS * step.min()
    squares = number_keys(
        cell_keys(sectors.xy, side, sectors.xy[has_height].min(axis=0) - side / np.pi)
    )[0]
    lengths = lengths_of(sectors.network.segments)[sectors.edges[:, 0]] / step
    return np.maximum(np.bincount(squares, lengths * has_height)[squares] / _CROWD, 1.0)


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


def _free_nodes(sectors: Sectors, is_wanted: Array, walked: Array, step: Array) -> Array:
    """Nodes a step out from the lines, at which the correction to their heights has faded."""
    rows = sectors.walk[is_wanted[sectors.walk]]
    rows = rows[run_starts(np.floor(walked[rows] + 1e-6))]
    # Round a tip or a sharp corner one node would leave the ribbon open on both sides of it.
    corners = np.flatnonzero(is_wanted & (sectors.angle > _SHARP))
    shares = np.append(np.full(len(rows), 0.5), np.tile(_FAN, len(corners)))
    rows = np.append(rows, np.repeat(corners, len(_FAN)))
    angles, step = sectors.start_angle[rows] + shares * sectors.angle[rows], step[rows]
    xy = sectors.xy[rows] + step[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    tree = shapely.STRtree(strings_of(sectors.network.segments))
    is_clear = np.ones(len(rows), bool)
    is_clear[tree.query(shapely.points(xy), "dwithin", _CLEARANCE * step)[0]] = False
    # A node must not have passed through a line on its way out.
    ways = np.hstack([sectors.inset(_INSET * step.min(initial=1))[rows], xy])
    is_clear[tree.query(strings_of(ways), "intersects")[0]] = False
    xy = xy[is_clear]
    # Of two nodes that all but coincide one is enough. No regular drawing has this very distance.
    pairs = scipy.spatial.KDTree(xy).query_pairs(step.min(initial=1) / np.pi, output_type="ndarray")
    return np.delete(xy, pairs[:, 1], axis=0)


def _height_differences(triangles: Triangles, heights: Array) -> Array:
    """For each vertex, the greatest difference to a height beside it, but not along its line."""
    pairs = triangles.vertices[:, SIDES][(triangles.side_kinds & HEIGHTS) == 0]
    greatest = np.zeros(len(heights))
    np.maximum.at(greatest, pairs, np.nan_to_num(np.abs(np.diff(heights[pairs], axis=1))))
    return greatest
