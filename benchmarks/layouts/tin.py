"""The peer: a triangulated irregular network (TIN) whose edges follow the lines."""

import numpy as np
import shapely
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay

_ROUNDS = 12
"""A piece of a line that is no edge is halved, up to this many times."""


def tin(
    xy: np.ndarray, z: np.ndarray, places: np.ndarray, breaklines: list, barriers: list
) -> np.ndarray:
    """Its values at ``places``, with NaN where it has no triangle.

    Barriers without heights must cross the whole survey. Each block then has its own network.
    """
    if breaklines or not barriers:
        return _held(xy, z, places, breaklines)
    hull = shapely.multipoints(xy).convex_hull
    found = np.full(len(places), np.nan)
    for block in shapely.get_parts(
        shapely.polygonize([shapely.union_all([hull.boundary, *barriers])])
    ):
        own, rows = shapely.intersects_xy(block, *xy.T), shapely.intersects_xy(block, *places.T)
        if own.sum() > 3:
            found[rows] = _held(xy[own], z[own], places[rows], [])
    return found


def _held(xy: np.ndarray, z: np.ndarray, places: np.ndarray, breaklines: list) -> np.ndarray:
    origin = np.append(xy.mean(axis=0), 0)
    points = np.column_stack([xy, z]) - origin
    lines = [shapely.get_coordinates(line, include_z=True) - origin for line in breaklines]
    pieces = np.concatenate(
        [np.empty((0, 2, 3)), *(np.stack([line[:-1], line[1:]], axis=1) for line in lines)]
    )
    for _ in range(_ROUNDS):
        every = np.vstack([pieces.reshape(-1, 3), points])
        _, first, number = np.unique(every[:, :2], axis=0, return_index=True, return_inverse=True)
        nodes, ends = every[first], number.ravel()[: 2 * len(pieces)].reshape(-1, 2)
        mesh = Delaunay(nodes[:, :2])
        edges = mesh.simplices[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2).astype(np.int64)
        keys = [np.sort(pairs, axis=1) @ [len(nodes), 1] for pairs in (ends, edges)]
        if (is_edge := np.isin(*keys)).all():
            break
        (starts, stops), middles = pieces[~is_edge].swapaxes(0, 1), pieces[~is_edge].mean(axis=1)
        halves = np.stack([starts, middles], axis=1), np.stack([middles, stops], axis=1)
        pieces = np.concatenate([pieces[is_edge], *halves])
    return LinearNDInterpolator(mesh, nodes[:, 2])(places - origin[:2])
