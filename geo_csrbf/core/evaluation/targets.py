"""Places to evaluate at, packed into compact groups that fill the vector lanes."""

from typing import NamedTuple

import numpy as np

from geo_csrbf.core.boxes import bounds_of
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.points import Array

_GROUP = 32
"""A group has this many places, which fill several vectors and still share most of their sites."""
_BUCKETS_PER_GROUP = 16
"""Places are sorted only into this many buckets to a group's side, since the grouping affects
nothing but speed."""
XMIN, YMIN, XMAX, YMAX = range(4)


class Targets:
    """The places are cut into strips of equal counts along x, and each strip into groups along y.

    ``x`` and ``y`` are (groups, places in a group). The last place is repeated to fill them.
    """

    def __init__(self, xy: Array) -> None:
        self.xy = xy
        self.box = np.array(bounds_of(xy))
        xmin, ymin, xmax, ymax = self.box.tolist()
        width = xmax - xmin + 1e-150
        height = ymax - ymin + 1e-150
        # This many groups to a strip make the groups about square.
        n_groups = -(-len(xy) // _GROUP)
        groups_per_strip = max(int(np.sqrt(n_groups * min(height / width, n_groups))), 1)
        n_along_x = _BUCKETS_PER_GROUP * (n_groups // groups_per_strip + 1)
        n_along_y = _BUCKETS_PER_GROUP * groups_per_strip

        self._order, order_by_x = np.empty((2, len(xy)), np.int64)
        self.x, self.y = np.empty((2, n_groups, _GROUP))
        self.edges = np.empty((4, n_groups))
        """(4, groups): the box of each group, in the rows `XMIN` to `YMAX`."""
        places = np.ascontiguousarray(xy, float)
        _sort_into_strips(
            places,
            _Buckets(xmin, n_along_x / width, n_along_x),
            _Buckets(ymin, n_along_y / height, n_along_y),
            groups_per_strip * _GROUP,
            np.empty(max(n_along_x, n_along_y) + 2, np.int64),
            order_by_x,
            self._order,
        )
        _fill_groups(places, self._order, self.x, self.y, self.edges)

    def zeros(self, rows: int) -> Array:
        """Return room for this many packed results at each place."""
        return np.zeros((rows, *self.x.shape))

    def unpack(self, packed: Array) -> Array:
        """Turn results shaped like `zeros` into (rows, n), with the places in the order given."""
        out = np.empty((len(packed), len(self.xy)))
        for row, values in zip(out, packed, strict=True):
            row[self._order] = values.ravel()[: len(self.xy)]
        return out


class _Buckets(NamedTuple):
    """Equal intervals of one coordinate, for a counting sort."""

    low: float
    per_unit: float
    last: int
    """The number of the last bucket, which holds the highest coordinate."""


@compiled
def _sort_into_strips(
    xy: Array,
    along_x: _Buckets,
    along_y: _Buckets,
    strip_size: int,
    counts: Array,
    order_by_x: Array,
    order: Array,
) -> None:
    """Write to ``order`` the rows of ``xy`` sorted by x, and then by y within each strip.

    ``counts`` and ``order_by_x`` are room to work in.
    """
    for i in range(len(xy)):
        order[i] = i
    _counting_sort(xy[:, 0], along_x, order, counts, order_by_x)
    for start in range(0, len(xy), strip_size):
        strip = slice(start, start + strip_size)
        _counting_sort(xy[:, 1], along_y, order_by_x[strip], counts, order[strip])


@compiled
def _counting_sort(
    coordinate: Array, buckets: _Buckets, rows: Array, counts: Array, out: Array
) -> None:
    """Write ``rows`` to ``out`` in the order of their buckets. ``counts`` is room to work in."""
    last = np.uint64(buckets.last)
    for k in range(buckets.last + 2):
        counts[k] = 0
    for row in rows:
        bucket = min(np.uint64((coordinate[row] - buckets.low) * buckets.per_unit), last)
        counts[bucket + np.uint64(1)] += 1
    # The running sum turns each count into the position at which the next bucket starts.
    for k in range(buckets.last):
        counts[k + 1] += counts[k]
    for row in rows:
        bucket = min(np.uint64((coordinate[row] - buckets.low) * buckets.per_unit), last)
        out[counts[bucket]] = row
        counts[bucket] += 1


@compiled
def _fill_groups(xy: Array, order: Array, x: Array, y: Array, edges: Array) -> None:
    """Copy the places to ``x`` and ``y`` in this ``order``, and each group's box to ``edges``."""
    for group in range(len(x)):
        xmin = ymin = np.inf
        xmax = ymax = -np.inf
        for lane in range(_GROUP):
            row = order[min(group * _GROUP + lane, len(xy) - 1)]
            own_x, own_y = xy[row, 0], xy[row, 1]
            x[group, lane], y[group, lane] = own_x, own_y
            xmin, ymin = min(xmin, own_x), min(ymin, own_y)
            xmax, ymax = max(xmax, own_x), max(ymax, own_y)
        edges[XMIN, group], edges[YMIN, group], edges[XMAX, group], edges[YMAX, group] = (
            xmin,
            ymin,
            xmax,
            ymax,
        )
