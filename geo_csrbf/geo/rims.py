"""The rim of a polygon, and the membrane that values along it span."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import shapely
from pyproj import CRS

from geo_csrbf.core.points import Array
from geo_csrbf.errors import DataError
from geo_csrbf.geo.cell_parts import edges_of
from geo_csrbf.geo.crs import full_turn
from geo_csrbf.geo.zones import in_space

_FEWEST_PLACES = 16
"""Even the rim of a speck has this many places, which fix a plane well."""
_MOST_PLACES = 1024
"""Each node is weighed against every place of its rim, so a long rim has no more than this."""
_INSET = 2e-3
"""Places lie this share of a cell inside the rim. Where the rim follows a barrier they are then on
the polygon's side of it, and elsewhere no volume changes by more than a few parts in 10,000."""
_PHASE = (3 - 5**0.5) / 2
"""The first place is this share of a step along the rim. It is irrational, to miss the corners."""
_FLAT = 1e-3
"""A rim that is narrower than this share of its length gives no slope across it."""
_PAIRS_AT_ONCE = 2**17
"""The weights of this many pairs of a node and a place stay in cache."""


class Rims(NamedTuple):
    """Evenly spaced places along the rims of some polygons."""

    xy: Array
    polygon: Array
    """The number of each place's polygon, in ascending order."""

    @classmethod
    def of(cls, polygons: Array, steps: Array) -> Rims:
        """``steps`` are the sides of each polygon's cells. The rim of a hole counts too."""
        each = [_along_rim(polygon, step) for polygon, step in zip(polygons, steps, strict=True)]
        numbers = np.repeat(np.arange(len(each)), [len(own) for own in each])
        return cls(np.vstack([np.empty((0, 2)), *each]), numbers)

    def rows_of(self, polygon: int) -> Array:
        return np.arange(*np.searchsorted(self.polygon, [polygon, polygon + 1]))


def check_rims(polygons: Array, crs: CRS | None) -> None:
    """In longitude and latitude, an edge may be only a seam of the map, which is no rim."""
    if crs is None or not crs.is_geographic:
        return
    turn = full_turn(crs)
    west, south, east, north = np.reshape(shapely.bounds(polygons), (-1, 4)).T
    ends_at_seam = (np.array([west, east]) % turn == turn / 2).any(axis=0)
    if (ends_at_seam | (east - west >= turn) | (np.maximum(-south, north) >= turn / 4)).any():
        raise DataError(
            'base="edge" needs a true rim, but a polygon is cut at 180°, goes all round or reaches '
            "a pole. Give it in one piece, in a projected CRS that suits it."
        )


def spanned(rim: Array, values: Array, xy: Array, crs: CRS | None) -> Array:
    """(..., n): the membrane at ``xy``, from its ``values`` (..., m) at the places ``rim`` (m, 2).

    It is the plane that fits the values best, plus their residuals weighted by the inverse square
    of the distance. On a disc and on a strip, those weights solve Laplace's equation.
    """
    if crs is not None and crs.is_geographic:
        rim, xy = in_space(rim, crs), in_space(xy, crs)
    centre, level = rim.mean(axis=0), values.mean(axis=-1, keepdims=True)
    rim, xy, values = rim - centre, xy - centre, values - level
    # In space, the third axis is the vertical, along which the rim says nothing.
    scores, sizes, axes = np.linalg.svd(rim, full_matrices=False)
    rank = np.count_nonzero(sizes[:2] > _FLAT * sizes[0])
    slopes = (values @ scores[:, :rank] / sizes[:rank]) @ axes[:rank]
    residuals, result = values - slopes @ rim.T, level + slopes @ xy.T
    softening, size = (1e-9 * sizes[0]) ** 2 or 1.0, _PAIRS_AT_ONCE // len(rim)
    for start in range(0, len(xy), size):
        rows = slice(start, start + size)
        squares = sum(np.subtract.outer(a, b) ** 2 for a, b in zip(rim.T, xy[rows].T, strict=True))
        weights = np.reciprocal(squares + softening)
        result[..., rows] += residuals @ weights / weights.sum(axis=0)
    return result


def _along_rim(polygon: shapely.Polygon, step: float) -> Array:
    edges = edges_of(polygon)
    vectors = edges[:, 2:] - edges[:, :2]
    lengths = np.hypot(*vectors.T)
    ends = np.cumsum(lengths)
    count = int(np.clip(np.ceil(ends[-1] / step), _FEWEST_PLACES, _MOST_PLACES))
    walked = (np.arange(count) + _PHASE) * ends[-1] / count
    edge = np.searchsorted(ends, walked)
    ahead = vectors[edge] / lengths[edge, None]
    on_rim = edges[edge, 2:] - (ends[edge] - walked)[:, None] * ahead
    return on_rim + _INSET * min(step, ends[-1] / count) * ahead[:, ::-1] * [1, -1]
