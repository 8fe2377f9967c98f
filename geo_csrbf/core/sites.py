"""Sites: points merged by place or by cell, and picked by position rather than by row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from geo_csrbf.core.jit import compiled, inlined
from geo_csrbf.core.points import Array, Sized

_SWEEP = 64
"""Points looked at on one side of a seed before turning to the other: a few cache lines."""


@dataclass(frozen=True)
class Sites(Sized):
    """Weighted means of groups of points. Merging is associative, so parts merge in any order."""

    xy: Array
    """(n, 2) centroids"""
    values: Array
    """(n, columns) means"""
    weight: Array
    """Sum of the points' weights."""
    count: Array
    """Points in the group."""
    scatter: Array
    """Weighted sum of squares of the first column about its mean."""
    spread: Array
    """Weighted sum of squared distances from the centroid."""

    @classmethod
    def of(cls, xy: Array, values: Array, weight: Array) -> Sites:
        zeros = np.zeros(len(xy))
        return cls(xy, values, weight, zeros + 1, zeros, zeros)

    @classmethod
    def concatenate(cls, parts: Sequence[Sites]) -> Sites:
        if len(parts) == 1:
            return parts[0]
        return cls(*(np.concatenate([getattr(p, name) for p in parts]) for name in _FIELDS))

    def __len__(self) -> int:
        return len(self.xy)

    def take(self, rows: Array) -> Sites:
        return Sites(*(getattr(self, name).take(rows, axis=0) for name in _FIELDS))

    def merge(self, groups: Array, n: int) -> Sites:
        """Merge into ``n`` groups, numbered from zero."""
        merged = [np.zeros((n, *getattr(self, name).shape[1:])) for name in _FIELDS]
        _merge(groups, tuple(np.ascontiguousarray(getattr(self, f)) for f in _FIELDS), (*merged,))
        return Sites(*merged)

    def by_key(self, keys: Array) -> Sites:
        return self.merge(*number_keys(keys))

    def by_cell(self, size: float, by_track: bool = False) -> Sites:
        """Means over the squares of side ``size`` that are aligned with the origin.

        ``by_track`` keeps apart the sites that differ in their last column.
        """
        keys = cell_keys(self.xy, size)
        return self.by_key(with_tracks(keys, self.values[:, -1]) if by_track else keys)

    @property
    def replicates(self) -> Array:
        """Degrees of freedom in ``scatter``.

        A row repeated with the very same value is a copy, not a second measurement: counted, it
        would persuade every criterion that there is no noise.
        """
        return np.where(self.scatter > 0, self.count - 1, 0.0)


_FIELDS = tuple(field.name for field in fields(Sites))


@compiled
def _merge(groups: Array, old: tuple[Array, ...], new: tuple[Array, ...]) -> None:
    xy, values, weight, count, scatter, spread = old
    new_xy, new_values, new_weight, new_count, new_scatter, new_spread = new
    # Running means and sums of squares: equal values leave a scatter of exactly zero.
    for i in range(len(groups)):
        g = groups[i]
        before = new_weight[g]
        new_weight[g] += weight[i]
        share = weight[i] / new_weight[g]
        dx, dy = xy[i, 0] - new_xy[g, 0], xy[i, 1] - new_xy[g, 1]
        new_count[g] += count[i]
        new_scatter[g] += scatter[i] + before * share * (values[i, 0] - new_values[g, 0]) ** 2
        new_spread[g] += spread[i] + before * share * (dx * dx + dy * dy)
        new_xy[g, 0] += share * dx
        new_xy[g, 1] += share * dy
        for column in range(values.shape[1]):
            new_values[g, column] += share * (values[i, column] - new_values[g, column])


def number_keys(keys: Array) -> tuple[Array, int]:
    """Number the distinct keys as they first appear, by hashing; also how many there are."""
    bits = len(keys).bit_length() + 1
    groups, slots = np.empty(len(keys), np.int64), np.full(1 << bits, -1, np.int32)
    return groups, _number_keys(keys, 64 - bits, slots, groups)


@compiled
def _number_keys(keys: Array, shift: int, slots: Array, groups: Array) -> int:
    n = 0
    for i in range(len(keys)):
        if i and keys[i] == keys[i - 1]:
            groups[i] = groups[i - 1]
            continue
        slot = ((keys[i] ^ (keys[i] >> 29)) * 0x2545F4914F6CDD1D >> shift) & (len(slots) - 1)
        while slots[slot] >= 0 and keys[slots[slot]] != keys[i]:
            slot = (slot + 1) & (len(slots) - 1)
        if slots[slot] < 0:
            slots[slot], groups[i] = i, n
            n += 1
        else:
            groups[i] = groups[slots[slot]]
    return n


def run_starts(sorted_keys: Array) -> Array:
    first = np.ones(len(sorted_keys), dtype=bool)
    first[1:] = sorted_keys[1:] != sorted_keys[:-1]
    return first


def distinct(keys: Array) -> Array:
    """As `np.unique`, which hashes, and is far slower for many keys."""
    keys = np.sort(keys)
    return keys[run_starts(keys)]


def new_places(sorted_xy: Array) -> Array:
    return run_starts(sorted_xy[:, 0]) | run_starts(sorted_xy[:, 1])


def place_order(xy: Array) -> Array:
    """The order of x and then y; quick if they are in it already, or there are no ties."""
    step = xy[1:] - xy[:-1]
    if np.where(step[:, 0] == 0, step[:, 1], step[:, 0]).min(initial=0.0) >= 0:
        return np.arange(len(xy))
    order = np.argsort(xy[:, 0])
    return order if run_starts(xy[order, 0]).all() else np.lexsort((xy[:, 1], xy[:, 0]))


def cell_keys(xy: Array, size: float) -> Array:
    cells = np.floor(xy * (1 / size)).astype(np.int64)
    return (cells[:, 0] << 32) + cells[:, 1]


def scramble(keys: Array) -> Array:
    """Pseudo-random 64-bit numbers fixed by the keys (the SplitMix64 finaliser)."""
    z = keys.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def with_tracks(keys: Array, tracks: Array) -> Array:
    """Keys that differ if the given ones or the tracks do, but for a chance of 2⁻⁶⁴."""
    return (scramble(keys) ^ tracks.astype(np.int64).view(np.uint64)).view(np.int64)


def random_signs(xy: Array, radius: float, rows: int) -> Array:
    """(rows, n) of ±1, fixed by position, so that neither row order nor chunks can change them."""
    bits = scramble(cell_keys(xy, radius / (1000 * np.pi)))
    return ((bits >> np.arange(rows, dtype=np.uint64)[:, None]) & np.uint64(1)) * 2.0 - 1.0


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
