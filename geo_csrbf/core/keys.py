"""Whole-number keys that group places, and pseudo-random numbers that are fixed by them.

Choosing by a hash of position, and never by row, keeps results independent of the order of the
points and of how they are split into blocks.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from geo_csrbf.core.features import TIME, Features, is_label
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.points import Array, from_origin

GOLDEN_RATIO = (1 + 5**0.5) / 2
"""The fractions of its multiples are spread evenly from 0 to 1, however few of them are taken."""

TO_NEIGHBOURS = [(i << 32) + j for i in (-1, 0, 1) for j in (-1, 0, 1)]
"""What to add to the key of a cell for its own, and for those of the eight around it."""


def cell_keys(xy: Array, size: float, origin: Array | None = None) -> Array:
    """The key of each place's square of side ``size``, laid from ``origin`` or from (0, 0)."""
    offsets = xy if origin is None else from_origin(xy, origin)
    return packed_keys(*np.floor(offsets * (1 / size)).astype(np.int64).T)


def packed_keys(columns: Any, rows: Any) -> Any:
    """One key for each cell: its column times 2³², plus its row."""
    return (columns << 32) + rows


def unpacked_keys(keys: Array) -> Array:
    """(n, 2): the column and the row of each of `packed_keys`."""
    # A negative row borrows from the column's bits, so the column is found by rounding.
    columns = (keys + (1 << 31)) >> 32
    return np.column_stack([columns, keys - (columns << 32)])


def scramble(keys: Array) -> Array:
    """Pseudo-random 64-bit numbers fixed by the keys (the SplitMix64 finaliser)."""
    z = keys.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def uniform_hashes(*columns: Array) -> Array:
    """A pseudo-random number from 0 to 1 that is fixed by each row of these whole numbers."""
    bits = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        bits = scramble(bits ^ column.astype(np.int64).view(np.uint64))
    return bits / 2.0**64


def keys_with_label(keys: Array, labels: Array) -> Array:
    """Keys that differ if the given ones or the labels do, but for a chance of 2⁻⁶⁴."""
    return (scramble(keys) ^ labels.astype(np.int64).view(np.uint64)).view(np.int64)


def keys_with_features(keys: Array, features: Features, steps: Mapping[str, float]) -> Array:
    """Keys that also tell apart every label, and the coordinates that have ``steps``.

    A coordinate is rounded to a multiple of its step, or taken exactly if that is zero.
    """
    for name, feature in features.items():
        if is_label(feature):
            keys = keys_with_label(keys, feature)
        elif name in steps:
            exact = (feature + 0.0).view(np.int64)  # Adding zero turns −0 into 0.
            rounded = np.rint(feature / steps[name]) if steps[name] else exact
            for column in np.atleast_2d(rounded.T):
                keys = keys_with_label(keys, column)
    return keys


def position_hashes(
    xy: Array, radius: float, features: Features, origin: Array | None = None
) -> Array:
    """Pseudo-random numbers that are fixed by the place, and by the time if there is one."""
    times = {TIME: features[TIME]} if TIME in features else {}
    places = cell_keys(xy, radius / (1000 * np.pi), origin)
    return scramble(keys_with_features(places, times, {TIME: 0.0}))


def random_signs(xy: Array, radius: float, rows: int, features: Features | None = None) -> Array:
    """(rows, n) of ±1, fixed by position, so that neither row order nor chunks can change them."""
    bits = position_hashes(xy, radius, features or {})
    return ((bits >> np.arange(rows, dtype=np.uint64)[:, None]) & np.uint64(1)) * 2.0 - 1.0


def number_keys(keys: Array) -> tuple[Array, int]:
    """Number the distinct keys in the order of their first appearance, and count them."""
    bits = len(keys).bit_length() + 1
    groups, slots = np.empty(len(keys), np.int64), np.full(1 << bits, -1, np.int32)
    return groups, _number_keys(keys, 64 - bits, slots, groups)


@compiled
def _number_keys(keys: Array, shift: int, slots: Array, groups: Array) -> int:
    """``slots`` is a hash table, with linear probing, of the first row of each key."""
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
    """Whether each key differs from the one before it."""
    first = np.ones(len(sorted_keys), dtype=bool)
    first[1:] = sorted_keys[1:] != sorted_keys[:-1]
    return first


def distinct(keys: Array) -> Array:
    """As `np.unique`, which hashes, and is far slower for many keys."""
    keys = np.sort(keys)
    return keys[run_starts(keys)]


def is_among(keys: Array, sorted_keys: Array) -> Array:
    """As `np.isin`, but quicker, since the second keys are sorted already."""
    return sorted_keys.searchsorted(keys, "right") > sorted_keys.searchsorted(keys)
