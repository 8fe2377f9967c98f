"""Partition points by place, with dask's own shuffle."""

import ctypes
import math
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from geo_csrbf.core.points import Array, Points
from geo_csrbf.graph import delay

_SAMPLE_SIZE = 2_000
"""This many places are drawn from each partition. They balance the blocks, and change no result."""


def shuffle_by_place(partitions: Sequence[Delayed], layout: Points, size: int) -> list[Delayed]:
    """Return `Points` of about ``size`` rows, each of which covers a rectangle.

    ``layout`` has no rows, and every feature that any partition has. dask shuffles only frames, so
    the points travel as one, with a column for each column of each of their arrays.
    """
    import dask.dataframe as dd

    frames = [delay(partial(_as_frame, layout), part) for part in partitions]
    frame = dd.from_delayed(frames, _as_frame(layout, layout), verify_meta=False)
    return [delay(partial(_as_points, layout), part) for part in _shuffled(frame, size)]


def _arrays(points: Points) -> dict[str, Array]:
    own = {name: getattr(points, name) for name in ("xy", "values", "weights", "covariates")}
    return own | {f"feature {name}": feature for name, feature in points.features.items()}


def _column_names(name: str, like: Array) -> list[str]:
    return ["x", "y"] if name == "xy" else [f"{name} {k}" for k in range(math.prod(like.shape[1:]))]


def _as_frame(layout: Points, points: Points) -> pd.DataFrame:
    arrays, tables = _arrays(points), []
    for name, like in _arrays(layout).items():
        names = _column_names(name, like)
        shape = len(points), len(names)
        table = arrays[name].reshape(shape) if name in arrays else np.zeros(shape, like.dtype)
        tables.append(pd.DataFrame(table, columns=names, copy=False))
    return pd.concat(tables, axis=1)


def _as_points(layout: Points, frame: pd.DataFrame) -> Points:
    give_back_memory()
    xy, values, weights, covariates, *features = (
        frame[_column_names(name, like)].to_numpy(like.dtype).reshape(len(frame), *like.shape[1:])
        for name, like in _arrays(layout).items()
    )
    named = dict(zip(layout.features, features, strict=True))
    return Points.of(xy, values, weights, covariates, features=named)


def _shuffled(frame: Any, size: int) -> list[Delayed]:
    """Return partitions of about ``size`` rows, each of which covers a rectangle of "x" and "y".

    The plane is cut into strips of equal counts along x, and each strip likewise along y.
    """
    from dask.dataframe.dispatch import make_meta

    samples = dask.compute(*[delay(_sample, part) for part in frame[["x", "y"]].to_delayed()])
    xy, weights = (np.concatenate(arrays) for arrays in zip(*samples, strict=True))
    n_rows = weights.sum()
    if n_rows <= size:
        return list(frame.repartition(npartitions=1).to_delayed())
    # This many strips make the blocks about square.
    n_blocks = n_rows / size
    width, height = np.ptp(xy, axis=0) + 1e-300
    n_strips = int(np.clip(round(np.sqrt(n_blocks * min(width / height, n_blocks))), 1, n_blocks))
    blocks_per_strip = int(np.ceil(n_blocks / n_strips))
    x, y = xy.T
    x_cuts = _quantile_cuts(x, weights, n_strips)
    strip = np.searchsorted(x_cuts, x)
    y_cuts = [
        _quantile_cuts(y[strip == k], weights[strip == k], blocks_per_strip)
        for k in range(n_strips)
    ]
    meta = make_meta(frame).assign(block=np.int32(0))
    labelled = frame.map_partitions(_with_block_numbers, x_cuts, np.array(y_cuts), meta=meta)
    divisions = list(range(n_strips * blocks_per_strip + 1))
    return list(labelled.set_index("block", divisions=divisions).to_delayed())


def give_back_memory() -> None:
    """Return freed memory to the system.

    Reading and shuffling leave over 0.1 GB in a worker's allocators, which it cannot spill.
    """
    if pyarrow := sys.modules.get("pyarrow"):
        pyarrow.default_memory_pool().release_unused()
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            ctypes.CDLL(None).malloc_trim(0)


def _sample(part: Any) -> tuple[Array, Array]:
    """Return some random places of a partition, and the number of rows that each stands for."""
    rows = np.random.default_rng(0).permutation(len(part))[:_SAMPLE_SIZE]
    weights = np.full(len(rows), len(part) / max(len(rows), 1))
    return part.iloc[rows].to_numpy(dtype=float), weights


def _quantile_cuts(coordinate: Array, weights: Array, n_parts: int) -> Array:
    """Return the values of a coordinate that cut a sample into parts of equal weight."""
    if not len(coordinate):
        return np.zeros(n_parts - 1)
    order = np.argsort(coordinate)
    cumulative_share = np.cumsum(weights[order]) / weights.sum()
    return np.interp(np.arange(1, n_parts) / n_parts, cumulative_share, coordinate[order])


def _with_block_numbers(part: Any, x_cuts: Array, y_cuts: Array) -> Any:
    """Add the column "block" to a partition. ``y_cuts`` has one row for each strip."""
    x, y = part["x"].to_numpy(), part["y"].to_numpy()
    strip = np.searchsorted(x_cuts, x)
    blocks_per_strip = y_cuts.shape[1] + 1
    block = strip * blocks_per_strip
    for cut_of_strip in y_cuts.T:
        block += y > cut_of_strip[strip]
    return part.assign(block=block.astype(np.int32))
