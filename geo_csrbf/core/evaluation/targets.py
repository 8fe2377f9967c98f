"""Places to evaluate at, packed into compact groups that fill the vector lanes."""

import numpy as np

from geo_csrbf.core.boxes import bounds_of
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.points import Array

_GROUP = 32
"""Places in a group: several vector registers' worth, yet compact enough to share centres."""
_RANKS_A_STRIP = 16
"""Places are sorted to a sixteenth of a group's side. The grouping affects speed alone."""


class Targets:
    """The places are cut into strips of equal counts along x, and each strip into groups."""

    def __init__(self, xy: Array) -> None:
        self.xy, groups = xy, -(-len(xy) // _GROUP)
        self.box = np.array(bounds_of(xy))
        sides = self.box[2:] - self.box[:2] + 1e-150
        per_strip = max(int(np.sqrt(groups * min(sides[1] / sides[0], groups))), 1)
        ranks = _RANKS_A_STRIP * np.array([groups // per_strip + 1, per_strip])
        self._order, spare = np.empty((2, len(xy)), np.int64)
        self.x, self.y = np.empty((2, groups, _GROUP))
        self.edges = np.empty((4, groups))
        """(4, groups): xmin, ymin, xmax and ymax of each group."""
        work = spare, np.empty(ranks.max() + 2, np.int64)
        scales = np.array([self.box[:2], ranks / sides, ranks])
        packed = self._order, self.x.ravel(), self.y.ravel(), self.edges
        _pack(np.ascontiguousarray(xy, float), scales, per_strip * _GROUP, work, packed)

    def zeros(self, rows: int) -> Array:
        return np.zeros((rows, *self.x.shape))

    def unpack(self, packed: Array) -> Array:
        """(rows, groups, lanes) back to (rows, n) in the order given."""
        out = np.empty((len(packed), len(self.xy)))
        for row, values in zip(out, packed, strict=True):
            row[self._order] = values.ravel()[: len(self.xy)]
        return out


@compiled
def _pack(xy: Array, scales: Array, per_strip: int, work: tuple, packed: tuple) -> None:
    (spare, counts), (order, x, y, edges), n = work, packed, len(xy)
    for i in range(n):
        order[i] = i
    _sort(xy[:, 0], scales[:, 0], order, counts, spare)
    for start in range(0, n, per_strip):
        strip = slice(start, start + per_strip)
        _sort(xy[:, 1], scales[:, 1], spare[strip], counts, order[strip])
    for group in range(edges.shape[1]):
        xmin, ymin, xmax, ymax = np.inf, np.inf, -np.inf, -np.inf
        for i in range(group * _GROUP, (group + 1) * _GROUP):
            row = order[min(i, n - 1)]  # The last place fills up the last group.
            x[i], y[i] = xy[row, 0], xy[row, 1]
            xmin, ymin = min(xmin, x[i]), min(ymin, y[i])
            xmax, ymax = max(xmax, x[i]), max(ymax, y[i])
        edges[0, group], edges[1, group], edges[2, group], edges[3, group] = xmin, ymin, xmax, ymax


@compiled
def _sort(coordinate: Array, scale: Array, rows: Array, counts: Array, out: Array) -> None:
    """A counting sort of ``rows``. ``scale`` is the lowest value, ranks to a unit, and ranks."""
    low, factor, last = scale[0], scale[1], np.uint64(scale[2])
    for rank in range(np.int64(last) + 2):
        counts[rank] = 0
    for row in rows:
        counts[min(np.uint64((coordinate[row] - low) * factor), last) + np.uint64(1)] += 1
    for rank in range(np.int64(last)):
        counts[rank + 1] += counts[rank]
    for row in rows:
        own = min(np.uint64((coordinate[row] - low) * factor), last)
        out[counts[own]] = row
        counts[own] += 1
