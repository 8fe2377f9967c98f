"""The nearest points to a few seeds, found without building a tree."""

import numpy as np

from geo_csrbf.core.compilation.borrowing import borrowed
from geo_csrbf.core.jit import compiled, inlined
from geo_csrbf.core.points import Array

_SWEEP = 64
"""This many points, a few cache lines, are looked at on one side of a seed before the other."""


def nearest(xy: Array, seeds: Array, k: int) -> Array:
    """Rows of the ``k`` points nearest each seed, nearest first: shape (seeds, min(k, n))."""
    order = np.argsort(xy[:, 0]) if (xy[1:, 0] < xy[:-1, 0]).any() else np.arange(len(xy))
    x, y = xy[:, 0].take(order), xy[:, 1].take(order)
    rows = np.zeros((len(seeds), min(k, len(xy))), np.int64)
    if not rows.size:
        return rows
    starts, squares = np.searchsorted(x, seeds[:, 0]), np.full(rows.shape, np.inf)
    aside = (seeds[:, 1] - np.clip(seeds[:, 1], y.min(), y.max())) ** 2
    _nearest(x, y, seeds.copy(), starts, aside, squares, rows)
    return order[np.take_along_axis(rows, np.lexsort((rows, squares)), axis=1)]


@compiled
def _nearest(
    x: Array, y: Array, seeds: Array, starts: Array, aside: Array, squares: Array, rows: Array
) -> None:
    """Each seed's row of ``squares`` is a heap, with the farthest of its points on top."""
    squares, rows = borrowed((squares, rows))
    # Sweeping outward along x meets near points early and stops as soon as none can be nearer.
    for s in range(len(seeds)):
        heap, found, x0, y0 = squares[s], rows[s], seeds[s, 0], seeds[s, 1]
        for offset in range(0, len(x), _SWEEP):
            alive = False
            for step in (-1, 1):
                first = starts[s] + step * offset - (step < 0)
                for i in range(first, min(max(first + step * _SWEEP, -1), len(x)), step):
                    along = (x[np.uint64(i)] - x0) ** 2
                    if along + aside[s] >= heap[0]:
                        break
                    alive, square = True, along + (y[np.uint64(i)] - y0) ** 2
                    if square < heap[0]:
                        _replace_top(heap, found, square, i)
            if not alive:
                break


@inlined
def _replace_top(heap: Array, rows: Array, square: float, row: int) -> None:
    at = 0
    while 2 * at + 1 < len(heap):
        child = 2 * at + 1
        if child + 1 < len(heap):
            child += heap[child + 1] > heap[child]
        if heap[child] <= square:
            break
        heap[at], rows[at], at = heap[child], rows[child], child
    heap[at], rows[at] = square, row
