"""Partition a dask DataFrame by place, with dask's own shuffle."""

import ctypes
import sys
from contextlib import suppress
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed

from geo_csrbf.core.points import Array
from geo_csrbf.graph import delay

_SAMPLE = 2_000
"""Places drawn from each partition. They only balance the blocks, and change no result."""


def shuffle_by_place(frame: Any, size: int) -> list[Delayed]:
    """Partitions of about ``size`` rows, each a rectangle of "x" and "y"."""
    drawn = dask.compute(*[delay(_draw, part) for part in frame[["x", "y"]].to_delayed()])
    xy, stands_for = (np.concatenate(arrays) for arrays in zip(*drawn, strict=True))
    if stands_for.sum() <= size:
        return list(frame.repartition(npartitions=1).to_delayed())
    blocks = stands_for.sum() / size
    width, height = np.ptp(xy, axis=0) + 1e-300
    strips = int(np.clip(round(np.sqrt(blocks * min(width / height, blocks))), 1, blocks))
    per_strip = int(np.ceil(blocks / strips))
    x_cuts = _cuts(xy[:, 0], stands_for, strips)
    strip = np.searchsorted(x_cuts, xy[:, 0])
    y_cuts = [_cuts(xy[strip == k, 1], stands_for[strip == k], per_strip) for k in range(strips)]
    meta = frame._meta.assign(block=np.int32(0))
    labelled = frame.map_partitions(_label, x_cuts, np.array(y_cuts), meta=meta)
    divisions = list(range(strips * per_strip + 1))
    return list(labelled.set_index("block", divisions=divisions).to_delayed())


def give_back_memory() -> None:
    """Reading and shuffling leave over 0.1 GB in a worker's allocators, which it cannot spill."""
    if pyarrow := sys.modules.get("pyarrow"):
        pyarrow.default_memory_pool().release_unused()
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            ctypes.CDLL(None).malloc_trim(0)


def _draw(part: Any) -> tuple[Array, Array]:
    rows = np.random.default_rng(0).permutation(len(part))[:_SAMPLE]
    return part.iloc[rows].to_numpy(dtype=float), np.full(len(rows), len(part) / max(len(rows), 1))


def _cuts(coordinate: Array, weights: Array, parts: int) -> Array:
    if not len(coordinate):
        return np.zeros(parts - 1)
    order = np.argsort(coordinate)
    share = np.cumsum(weights[order]) / weights.sum()
    return np.interp(np.arange(1, parts) / parts, share, coordinate[order])


def _label(part: Any, x_cuts: Array, y_cuts: Array) -> Any:
    strip, y = np.searchsorted(x_cuts, part["x"].to_numpy()), part["y"].to_numpy()
    block = strip * (y_cuts.shape[1] + 1)
    for cuts in y_cuts.T:
        block += y > cuts[strip]
    return part.assign(block=block.astype(np.int32))
