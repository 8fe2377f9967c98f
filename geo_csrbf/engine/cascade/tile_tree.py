"""The tiles of one level, and the chunks that group them, from a histogram of the points.

Tiles are the leaves of a binary tree over a lattice of bins: small where points are dense, large
where they are sparse, and absent where there are none. Nothing here depends on how the points
are partitioned, or on the grid.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import run_starts

Histogram = tuple[Array, Array]
"""Keys of the bins that hold points, and their counts."""

_TILE_SITES = 3_600
"""Smaller tiles are mostly margin, and larger ones have wider bands."""
_ELONGATION = {False: 2, True: 4}
"""log₂ of a tile's length over its width, at most. The band grows with the width alone, but a tile
that chooses its own λ, or has to see across a gap, must be compact."""
_CHUNKS, _CHUNK_SITES = 8, (3_600, 70_000)
"""Enough chunks to keep a laptop busy, unless they would be less than a tile or over a second."""


@dataclass(frozen=True)
class Bins:
    """A lattice over the points; a bin is the smallest tile."""

    origin: Array
    size: Array
    shape: Array

    @classmethod
    def over(cls, bounds: Array, side: float) -> Bins:
        # Uneven padding keeps borders off the rows of gridded data, where rounding would decide.
        origin = bounds[:2] - side * np.pi / 300
        extent = bounds[2:] + side * math.e / 170 - origin
        shape = np.maximum(np.floor(extent / side + 0.25), 1).astype(np.int64)
        return cls(origin, np.maximum(extent / shape, side * 0.75), shape)

    def keys(self, xy: Array, split: int = 1) -> Array:
        """The bin of each point or, with ``split``, its cell in a finer lattice."""
        x, y = (
            ((xy[:, axis] - self.origin[axis]) * (split / self.size[axis])).astype(np.int64)
            for axis in (0, 1)
        )
        return x * (self.shape[1] * split) + y

    def histogram(self, xy: Array) -> Histogram:
        return np.unique(self.keys(xy), return_counts=True)


def add_histograms(parts: Sequence[Histogram]) -> Histogram:
    keys, where = np.unique(np.concatenate([keys for keys, _ in parts]), return_inverse=True)
    return keys, np.bincount(where, np.concatenate([counts for _, counts in parts]))


def lay_out(
    bins: Bins, keys: Array, counts: Array, margin: float, slender: bool = False
) -> list[Array]:
    """The boxes of the tiles, (tiles, 4) for each chunk."""
    cells, load = _spread(bins, keys, counts, margin)
    bits = np.array([int(n - 1).bit_length() for n in bins.shape])
    shifts = [bits]
    code = np.zeros(len(load), np.int64)
    while shifts[-1].any():
        along, across = shifts[-1]
        axis = int(across > 0 and across + _ELONGATION[slender] > along)
        shifts.append(shifts[-1] - np.eye(2, dtype=int)[axis])
        code = code * 2 + ((cells[:, axis] >> shifts[-1][axis]) & 1)
    order = np.argsort(code)
    code, cells, load = code[order], cells[order], load[order]

    chunk_sites = np.clip(load.sum() / _CHUNKS, *_CHUNK_SITES)
    chunk = np.full(len(load), -1)
    boxes, owners = [], []
    for shift in shifts:
        first = run_starts(code >> shift.sum())
        starts, node = np.flatnonzero(first), np.cumsum(first) - 1
        totals = np.add.reduceat(load, starts)
        leaf = (totals <= _TILE_SITES) | (shift.sum() == 0)
        opens = (leaf | (totals <= chunk_sites))[node] & (chunk < 0)
        chunk[opens] = code[starts][node[opens]]
        corner = (cells[starts[leaf]] >> shift) << shift
        low = np.where(corner == 0, -np.inf, bins.origin + corner * bins.size)
        beyond = corner + (1 << shift)
        high = np.where(beyond >= bins.shape, np.inf, bins.origin + beyond * bins.size)
        boxes.append(np.hstack([low, high]))
        owners.append(chunk[starts[leaf]])
        code, cells, load, chunk = (array[~leaf[node]] for array in (code, cells, load, chunk))
        if not len(load):
            break
    owner = np.concatenate(owners)
    order = np.argsort(owner, kind="stable")
    return np.split(np.concatenate(boxes)[order], np.flatnonzero(run_starts(owner[order]))[1:])


def _spread(bins: Bins, keys: Array, counts: Array, margin: float) -> tuple[Array, Array]:
    """Share each bin's count with the neighbours whose margins take in its points."""
    cells = np.column_stack(np.divmod(keys, bins.shape[1]))
    share = np.maximum(margin / bins.size, 0.05)
    parts = []
    for step in np.ndindex(3, 3):
        offset = np.array(step) - 1
        moved = cells + offset
        inside = ((moved >= 0) & (moved < bins.shape)).all(axis=1)
        fraction = np.prod(share ** np.abs(offset) / (1 + 2 * share))
        parts.append((moved[inside] @ [bins.shape[1], 1], counts[inside] * fraction))
    keys, load = add_histograms(parts)
    return np.column_stack(np.divmod(keys, bins.shape[1])), load
