"""Finding the triangle that holds each place, and interpolating within it."""

from typing import NamedTuple

import numpy as np

from geo_csrbf.core.boxes import bounds_of, touching
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.points import Array

_PLACES_PER_BIN = 4
"""Places are sorted into square bins of about this many, so that a triangle visits few others."""


class Located(NamedTuple):
    """Those of some places that lie in a triangle."""

    rows: Array
    triangles: Array
    vertices: Array
    """(n, 3)"""
    weights: Array
    """(n, 3): the barycentric coordinates."""

    def linear(self, values: Array) -> Array:
        """Interpolate ``values`` at the vertices, which may have columns."""
        return np.asarray(np.einsum("nk,nk...->n...", self.weights, values[self.vertices]))

    def quadratic(self, bulges: Array) -> Array:
        """A continuous function that is zero at the vertices, and a parabola along each side.

        ``bulges`` (triangles, 3) are four times its height at the middle of the side that is
        opposite each corner.
        """
        products = np.roll(self.weights, 1, axis=1) * np.roll(self.weights, -1, axis=1)
        return np.asarray((bulges[self.triangles] * products).sum(axis=1))


def boxes_of_triangles(vertex_xy: Array, triangles: Array) -> Array:
    a, b, c = (vertex_xy.take(corner, axis=0) for corner in triangles.T)
    return np.hstack([np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)])


def locate(vertex_xy: Array, triangles: Array, xy: Array, nudged: Array) -> Located:
    """``triangles`` (t, 3) list their vertices anticlockwise, and do not overlap.

    ``nudged`` are the places ``xy``, moved a little where that must decide between two triangles.
    """
    found, box = np.full(len(xy), -1), bounds_of(nudged)
    if len(xy) and len(near := touching(boxes_of_triangles(vertex_xy, triangles), box)):
        low, (width, height) = np.array(box[:2]), np.subtract(box[2:], box[:2])
        count = len(xy) / _PLACES_PER_BIN + 1
        size = max(np.sqrt(width * height / count), max(width, height) / count) or 1.0
        places = (nudged - low) / size
        n_columns, n_rows = int(width / size) + 1, int(height / size) + 1
        bins = places.astype(np.int64) @ [1, n_columns]
        order = np.argsort(bins)
        starts = np.searchsorted(bins[order], np.arange(n_columns * n_rows + 1))
        corners = (vertex_xy[triangles[near]] - low) / size
        _find_triangles(corners, near, places, order, starts, n_columns, found)
    rows = np.flatnonzero(found >= 0)
    vertices = triangles[found[rows]]
    rays = vertex_xy[vertices] - xy[rows, None]
    first, second = np.roll(rays, -1, axis=1), np.roll(rays, 1, axis=1)
    areas = first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]
    # A place that was nudged may be just outside a sliver, whose weights would then be huge.
    areas = np.maximum(areas, 0) + 1e-300
    return Located(rows, found[rows], vertices, areas / areas.sum(axis=1, keepdims=True))


@compiled
def _find_triangles(
    corners: Array,
    numbers: Array,
    places: Array,
    order: Array,
    starts: Array,
    n_columns: int,
    out: Array,
) -> None:
    """Write the number of the triangle that holds each place. Lengths are in sides of a bin.

    The places of bin k are ``order[starts[k] : starts[k + 1]]``, and bins are numbered row by row.
    """
    n_rows = (len(starts) - 1) // n_columns
    for t in range(len(corners)):
        x0, y0 = corners[t, 0, 0], corners[t, 0, 1]
        x1, y1 = corners[t, 1, 0], corners[t, 1, 1]
        x2, y2 = corners[t, 2, 0], corners[t, 2, 1]
        west = int(min(max(min(x0, x1, x2), 0.0), n_columns - 1.0))
        east = int(min(max(max(x0, x1, x2), 0.0), n_columns - 1.0))
        south = int(min(max(min(y0, y1, y2), 0.0), n_rows - 1.0))
        north = int(min(max(max(y0, y1, y2), 0.0), n_rows - 1.0))
        for row in range(south, north + 1):
            for k in range(starts[row * n_columns + west], starts[row * n_columns + east + 1]):
                x, y = places[order[k], 0], places[order[k], 1]
                # The margin keeps rounding from losing a place on the side of two triangles.
                if (
                    (x0 - x) * (y1 - y) >= (y0 - y) * (x1 - x) - 1e-12
                    and (x1 - x) * (y2 - y) >= (y1 - y) * (x2 - x) - 1e-12
                    and (x2 - x) * (y0 - y) >= (y2 - y) * (x0 - x) - 1e-12
                ):
                    out[order[k]] = numbers[t]
