"""The tiles of one level, and the chunks that group them, from a histogram of the points.

Tiles are the leaves of a binary tree over a lattice of bins: small where points are dense, large
where they are sparse, and absent where there are none. Nothing here depends on how the points
are partitioned, or on the grid.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.keys import run_starts
from geo_csrbf.core.points import Array

_MAX_TILE_SITES = 3_600
"""A tile is split beyond this many sites. Smaller ones are mostly margin, and larger ones have
wider bands."""
_LOG2_COMPACT_ASPECT = 2
"""A tile that chooses its own λ, or must see across a gap, is at most 2² times as long as wide."""
_LOG2_SLENDER_ASPECT = 4
"""Other tiles may be 2⁴ times as long as wide, since the band grows with the width alone."""
_CHUNKS_WANTED = 8
"""A stage is cut into at least about this many chunks, which keep a laptop's cores busy."""
_MIN_CHUNK_SITES = _MAX_TILE_SITES
"""A chunk is never made to hold fewer sites than a full tile."""
_MAX_CHUNK_SITES = 70_000
"""A chunk holds at most this many sites, which take about a second to solve."""


class Histogram(NamedTuple):
    """The keys of the bins that hold points, in ascending order, and the count in each."""

    keys: Array
    counts: Array


@dataclass(frozen=True)
class Bins:
    """A lattice of rectangles over the points. A bin is the smallest possible tile."""

    origin: Array
    size: Array
    shape: Array

    @classmethod
    def over(cls, bounds: Array, side: float) -> Bins:
        """Cover the box ``bounds`` with a whole number of bins, each about ``side`` wide."""
        # Uneven padding keeps borders off the rows of gridded data, where rounding would decide.
        origin = bounds[:2] - side * np.pi / 300
        extent = bounds[2:] + side * math.e / 170 - origin
        shape = np.maximum(np.floor(extent / side + 0.25), 1).astype(np.int64)
        return cls(origin, np.maximum(extent / shape, side * 0.75), shape)

    def keys(self, xy: Array, split: int = 1) -> Array:
        """Return the key of each point's bin, or of its cell in a lattice ``split`` times finer."""
        along_x, along_y = (
            ((xy[:, axis] - self.origin[axis]) * (split / self.size[axis])).astype(np.int64)
            for axis in (0, 1)
        )
        return along_x * (self.shape[1] * split) + along_y

    def histogram(self, xy: Array) -> Histogram:
        return Histogram(*np.unique(self.keys(xy), return_counts=True))

    def indices(self, keys: Array) -> Array:
        """Return the position (n, 2) along x and y of the bins with these keys."""
        return np.column_stack(np.divmod(keys, self.shape[1]))


def add_histograms(parts: Sequence[Histogram]) -> Histogram:
    keys, positions = np.unique(np.concatenate([part.keys for part in parts]), return_inverse=True)
    return Histogram(keys, np.bincount(positions, np.concatenate([part.counts for part in parts])))


def lay_out(
    bins: Bins, keys: Array, counts: Array, margin: float, slender: bool = False
) -> list[Array]:
    """Return the boxes of the tiles, as one array (tiles, 4) for each chunk.

    The bins with these ``keys`` hold ``counts`` sites. The tree is descended one depth at a time.
    The first node on a path that has few enough sites for a chunk becomes one, and likewise for a
    tile.
    """
    smoothed = _shared_with_neighbours(bins, Histogram(keys, counts), margin)
    indices = bins.indices(smoothed.keys)
    log2_aspect = _LOG2_SLENDER_ASPECT if slender else _LOG2_COMPACT_ASPECT
    log2_node_shapes, paths = _paths_from_root(bins, indices, log2_aspect)
    # In the order of their paths, the bins of any node are consecutive.
    order = np.argsort(paths)
    paths = paths[order]
    indices = indices[order]
    n_sites = smoothed.counts[order]

    max_chunk_sites = np.clip(n_sites.sum() / _CHUNKS_WANTED, _MIN_CHUNK_SITES, _MAX_CHUNK_SITES)
    # A chunk is known by the path of its first bin, and −1 marks a bin that has no chunk yet.
    chunk_of_bin = np.full(len(n_sites), -1)
    box_parts = []
    chunk_parts = []
    for log2_shape in log2_node_shapes:
        depths_below = log2_shape.sum()
        starts_node = run_starts(paths >> depths_below)
        first_bins = np.flatnonzero(starts_node)
        node_of_bin = np.cumsum(starts_node) - 1
        node_sites = np.add.reduceat(n_sites, first_bins)
        is_tile = (node_sites <= _MAX_TILE_SITES) | (depths_below == 0)
        fits_in_chunk = is_tile | (node_sites <= max_chunk_sites)
        gets_chunk = fits_in_chunk[node_of_bin] & (chunk_of_bin < 0)
        chunk_of_bin[gets_chunk] = paths[first_bins][node_of_bin[gets_chunk]]
        box_parts.append(_node_boxes(bins, indices[first_bins[is_tile]], log2_shape))
        chunk_parts.append(chunk_of_bin[first_bins[is_tile]])

        remaining = ~is_tile[node_of_bin]
        if not remaining.any():
            break
        paths = paths[remaining]
        indices = indices[remaining]
        n_sites = n_sites[remaining]
        chunk_of_bin = chunk_of_bin[remaining]

    chunk_of_tile = np.concatenate(chunk_parts)
    order = np.argsort(chunk_of_tile, kind="stable")
    chunk_starts = np.flatnonzero(run_starts(chunk_of_tile[order]))
    return np.split(np.concatenate(box_parts)[order], chunk_starts[1:])


def _paths_from_root(bins: Bins, indices: Array, log2_aspect: int) -> tuple[list[Array], Array]:
    """Return log₂ of the nodes' shape in bins at each depth, and the path to each given bin.

    A path has one bit for each depth, from the highest, which says in which half the bin lies.
    Nodes are halved along y unless that would stretch them along x beyond the aspect.
    """
    log2_shapes = [np.array([int(n - 1).bit_length() for n in bins.shape])]
    paths = np.zeros(len(indices), np.int64)
    while log2_shapes[-1].any():
        log2_length, log2_width = log2_shapes[-1]
        axis = int(log2_width > 0 and log2_width + log2_aspect > log2_length)
        halved = log2_shapes[-1].copy()
        halved[axis] -= 1
        log2_shapes.append(halved)
        paths = paths * 2 + ((indices[:, axis] >> halved[axis]) & 1)
    return log2_shapes, paths


def _node_boxes(bins: Bins, indices: Array, log2_shape: Array) -> Array:
    """Return the boxes of the nodes that hold these bins. The outermost edges are infinite."""
    first = (indices >> log2_shape) << log2_shape
    stop = first + (1 << log2_shape)
    low = np.where(first == 0, -np.inf, bins.origin + first * bins.size)
    high = np.where(stop >= bins.shape, np.inf, bins.origin + stop * bins.size)
    return np.hstack([low, high])


def _shared_with_neighbours(bins: Bins, histogram: Histogram, margin: float) -> Histogram:
    """Share each bin's count with the eight neighbours whose margins take in its points."""
    indices = bins.indices(histogram.keys)
    margin_share = np.maximum(margin / bins.size, 0.05)
    parts = []
    for step in np.ndindex(3, 3):
        offset = np.array(step) - 1
        neighbours = indices + offset
        exists = ((neighbours >= 0) & (neighbours < bins.shape)).all(axis=1)
        fraction = np.prod(margin_share ** np.abs(offset) / (1 + 2 * margin_share))
        keys = neighbours[exists] @ [bins.shape[1], 1]
        parts.append(Histogram(keys, histogram.counts[exists] * fraction))
    return add_histograms(parts)
