"""Handing the chunks of lazy arrays to a writer, each once, as they finish."""

from __future__ import annotations

import inspect
import itertools
import threading
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import dask.local
import dask.threaded
import numpy as np
from dask.base import get_scheduler
from dask.highlevelgraph import HighLevelGraph

from geo_csrbf.core.points import Array
from geo_csrbf.held import stepping_aside
from geo_csrbf.progress import active_client, progress_bar

ChunkSlices = tuple[slice, ...]
Writer = Callable[[int, ChunkSlices, Array], None]
"""Takes the position of an array in the list, a region of it, and the values there."""

BLOCK = 256
"""Side of the squares that a file compresses one by one."""

_IN_PROCESS = (dask.threaded.get, dask.local.get_sync)
_MAX_BLOCKS_A_SIDE = 16  # Keeps a chunk of doubles within 128 MiB.
_BATCH_BYTES = 256 << 20  # Computed cells held in this process before they are written.


def in_whole_blocks(values: Any) -> da.Array:
    """The same (..., y, x) values, in chunks that never split one of the file's blocks.

    A block written in parts would be compressed, read back and compressed again.
    """
    if not isinstance(values, da.Array):
        chunks = (1,) * (values.ndim - 2) + (4 * BLOCK, 4 * BLOCK)
        return da.from_array(values, chunks=chunks, name=False)
    sides = {}
    for axis in (values.ndim - 2, values.ndim - 1):
        sizes = values.chunks[axis]
        if 0 in sizes or any(size % BLOCK for size in sizes[:-1]):
            sides[axis] = BLOCK * min(max(round(max(sizes) / BLOCK), 1), _MAX_BLOCKS_A_SIDE)
    return values.rechunk(sides, method="tasks") if sides else values


def stream(
    arrays: Sequence[da.Array],
    write: Writer,
    progress: bool | None = None,
    *,
    on_workers: bool = False,
) -> None:
    """Compute ``arrays`` together on the active scheduler, calling ``write`` on every chunk.

    ``write`` runs in this process, one call at a time, and never after this function ends.
    With ``on_workers``, the workers of a cluster call it themselves, at any time, and only the
    chunks that they fail to write come here.
    """
    with progress_bar("Gridding", progress):
        if (client := active_client()) is not None:
            with stepping_aside():
                _from_cluster(arrays, write, client, on_workers)
        elif inspect.unwrap(get_scheduler(collections=arrays)) in _IN_PROCESS:
            _inside_tasks(arrays, write)
        else:
            _in_batches(arrays, write)


def _chunks(arrays: Sequence[da.Array]) -> Iterator[tuple[int, tuple[int, ...], ChunkSlices]]:
    for number, array in enumerate(arrays):
        indices = itertools.product(*map(range, array.numblocks))
        for index, region in zip(indices, da.core.slices_from_chunks(array.chunks), strict=True):
            yield number, index, region


def _inside_tasks(arrays: Sequence[da.Array], write: Writer) -> None:
    """Each chunk is written by a task of its own, while the other threads go on computing."""
    lock, ended = threading.Lock(), threading.Event()

    def task(number: int, region: ChunkSlices, values: Array) -> Array:
        with lock:
            if not ended.is_set():
                write(number, region, values)
        return np.zeros(1, bool)

    name = f"write-{uuid.uuid4().hex}"
    layer: dict[Any, Any] = {
        (name, i): (partial(task, number, region), (arrays[number].name, *index))
        for i, (number, index, region) in enumerate(_chunks(arrays))
    }
    graph = HighLevelGraph.from_collections(name, layer, arrays)  # type: ignore[arg-type]
    try:
        da.Array(graph, name, ((1,) * len(layer),), dtype=bool).compute()
    finally:
        # After Ctrl-C or an error, tasks are still running, and the file is about to close.
        ended.set()
        with lock:
            pass


def _from_cluster(arrays: Sequence[da.Array], write: Writer, client: Any, on_workers: bool) -> None:
    """Fetch one finished chunk at a time, and let the cluster forget it.

    The whole graph is submitted at once, so work that chunks share is done once, and the
    scheduler itself recomputes whatever a lost worker held.
    """
    from distributed import as_completed, futures_of

    if on_workers:
        arrays = [_unwritten(array, partial(write, n)) for n, array in enumerate(arrays)]
    persisted = client.persist(list(arrays))
    places = defaultdict(list)
    for number, index, region in _chunks(persisted):
        places[(persisted[number].name, *index)].append((number, region))
    finished = as_completed({f.key: f for f in futures_of(persisted)}.values(), loop=client.loop)
    del persisted
    try:
        for future in finished:
            values = future.result()
            for number, region in places[future.key] if values is not None else ():
                write(number, region, values)
    finally:
        finished.clear()


def _unwritten(array: da.Array, write: Callable[[ChunkSlices, Array], None]) -> da.Array:
    """In place of each chunk, None if its worker could write it."""

    # Nested, so that it is pickled by value, and workers do not import the other writers.
    def attempt(write: Any, region: ChunkSlices, values: Array) -> Array | None:
        try:
            write(region, values)
        except (OSError, ImportError):
            return values
        return None

    name = f"write-{uuid.uuid4().hex}"
    layer: dict[Any, Any] = {
        (name, *index): (partial(attempt, write, region), (array.name, *index))
        for _, index, region in _chunks([array])
    }
    graph = HighLevelGraph.from_collections(name, layer, [array])  # type: ignore[list-item]
    return da.Array(graph, name, array.chunks, meta=da.utils.meta_from_array(array))


def _in_batches(arrays: Sequence[da.Array], write: Writer) -> None:
    """For any other scheduler, whose tasks may run in processes that cannot share the file."""
    blocks = [array.to_delayed(optimize_graph=False) for array in arrays]

    def place(chunk: tuple[int, tuple[int, ...], ChunkSlices]) -> tuple[int, ...]:
        return tuple(side.start for side in chunk[2][-2:])

    def flush() -> None:
        computed = dask.compute(*(blocks[number][index] for number, index, _ in batch))
        for (number, _, region), values in zip(batch, computed, strict=True):
            write(number, region, values)
        batch.clear()

    batch: list[tuple[int, tuple[int, ...], ChunkSlices]] = []
    size = 0
    # Variables at one place come from one task, so they stay in one batch.
    for _, together in itertools.groupby(sorted(_chunks(arrays), key=place), key=place):
        for number, index, region in together:
            batch.append((number, index, region))
            size += arrays[number].itemsize * int(np.prod([s.stop - s.start for s in region]))
        if size >= _BATCH_BYTES:
            flush()
            size = 0
    flush()
