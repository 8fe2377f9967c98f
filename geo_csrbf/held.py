"""Results that a cluster holds, and what becomes of them away from it.

A dask future is only a name, which means nothing once its client closes, on another scheduler, or
in a pickle. Here the graph of such a result is looked up each time that it is used: it is the
future on its own cluster, a copy anywhere else, and a clear error if there is nothing left to copy.

A task that captures such a result is pickled with a copy of it. The scheduler cannot see futures
within a closure, so with a mere name it would release the result while the task still waited.
Fetching the copy waits for the cluster, which is safe only if the cluster is not waiting for this
thread. `_is_tokenizing`, `_serves_the_cluster` and `_clients_unlocked` see to that.
"""

import asyncio
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from dask.base import tokenize
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task
from dask.tokenize import tokenize_lock

from geo_csrbf.errors import DataError
from geo_csrbf.progress import active_client

_MOST_COPIED_BYTES = 256 << 20
"""A task keeps copies of its results up to this size, which is that of a fit of two million points
and an eighth of a small worker's memory."""


def on_cluster(parts: Sequence[Delayed], persisted: Sequence[Delayed]) -> list[Delayed]:
    """Stand-ins for ``persisted``, which is what the active cluster made of ``parts``."""
    from distributed import futures_of, wait

    pieces = [_Piece(futures_of(one)[0]) for one in persisted]
    for piece, part in zip(pieces, parts, strict=True):
        # A task that needs no other carries its data, as those of a loaded surface do.
        graph: Any = part.dask
        if len(graph.layers) == 1 and len(graph) == 1:
            piece.local = graph[part.key]
    # What a task returns is pickled by the worker's event loop, too late to fetch anything.
    if _in_task() and (remote := [piece for piece in pieces if piece.local is None]):
        client, futures = remote[0].future.client, [piece.future for piece in remote]
        with stepping_aside():
            wait(futures)
            if all(future.status == "finished" for future in futures):
                sizes = client.nbytes([future.key for future in futures], summary=False)
                if sum(sizes.values()) <= _MOST_COPIED_BYTES:
                    for piece, value in zip(remote, client.gather(futures), strict=True):
                        piece.local = DataNode(piece.key, value)
    return [_Held(piece) for piece in pieces]


def stepping_aside() -> AbstractContextManager[Any]:
    """A task that waits for other tasks must give up its thread, which they may need."""
    from distributed import worker_client

    return worker_client() if _in_task() else nullcontext()


class _Piece(Mapping[Any, Any]):
    """The graph of one result."""

    def __init__(self, future: Any) -> None:
        self.future, self.key = future, future.key
        self.local: Any = None
        """A task that gives the result without the cluster."""

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Any]:
        yield self.key

    def __contains__(self, key: object) -> bool:
        return bool(key == self.key)

    def __getitem__(self, key: Any) -> Any:
        if key != self.key:
            raise KeyError(key)
        if _serves_the_cluster():
            return self.future if self.local is None else self.local
        holder, client = self.holder(), active_client()
        if holder and client and holder.scheduler.address == client.scheduler.address:
            return self.future
        if self.local is None and holder:
            self.local = DataNode(key, self.fetch(holder))
        return Task(key, _gone) if self.local is None else self.local

    def __reduce__(self) -> tuple[Any, ...]:
        if _is_tokenizing():
            return str, (repr(self.key),)
        # Graphs are pickled on their way to the scheduler.
        return dict, (dict(self),)

    def holder(self) -> Any:
        """A client through which the cluster's result can be had; None if it is gone."""
        client = self.future.client
        if client is not None:
            return client if client.status == "running" and not self.future.cancelled() else None
        client = active_client()  # An unpickled future belongs to no client.
        with _clients_unlocked():
            workers = client and client.sync(client.scheduler.who_has, keys=[self.key])[self.key]
        return client if workers else None

    def fetch(self, holder: Any) -> Any:
        with _clients_unlocked():
            return holder.get({self.key: self.future}, self.key)


class _Held(Delayed):
    """Its pickle holds the result itself."""

    __slots__ = ("_piece",)

    def __init__(self, piece: _Piece) -> None:
        name = f"held-{tokenize(piece.key)}"
        super().__init__(piece.key, HighLevelGraph({name: piece}, {name: set()}), layer=name)
        self._piece = piece

    def __reduce__(self) -> tuple[Any, ...]:
        piece = self._piece
        if _is_tokenizing():
            return _referring, (piece.future,)
        if piece.local is not None:
            return _standalone, (self._layer, piece.local)
        if _serves_the_cluster():
            return _referring, (piece.future,)
        holder = piece.holder() or _gone()
        return _standalone, (self._layer, DataNode(piece.key, piece.fetch(holder)))


def _standalone(name: str, node: Any) -> Delayed:
    # Under a key of its own, since the cluster may still know the first as another task.
    layer: Any = {name: DataNode(name, node({}))}
    return Delayed(name, HighLevelGraph({name: layer}, {name: set()}))


def _referring(future: Any) -> Delayed:
    return _Held(_Piece(future))


def _gone() -> Any:
    raise DataError(
        "This surface was fitted on a dask cluster, which no longer holds its pieces: the client "
        "was closed or restarted, or the task that fitted it has ended. Fit it again, and call "
        "surface.save(path) or write its grid before then; geo_csrbf.load(path) works anywhere."
    )


@contextmanager
def _clients_unlocked() -> Iterator[None]:
    """Give up, for the while, any client's lock that this thread holds.

    A client pickles each graph while it holds the lock on its counts of futures, and its event
    loop takes that lock whenever a future is dropped. A pickle that waited for the loop with the
    lock held would wait for ever. The graph's own futures are counted before it is pickled, so
    none of its keys can be released in the meantime.
    """
    from distributed import Client

    released = []
    for client in list(Client._instances):
        lock: Any = getattr(client, "_refcount_lock", None)
        while _is_held_here(lock):
            lock.release()
            released.append(lock)
    try:
        yield
    finally:
        for lock in released:
            lock.acquire()


def _in_task() -> bool:
    from distributed.utils import thread_state

    return bool(getattr(thread_state, "key", None))


def _is_tokenizing() -> bool:
    """Whether dask is pickling only to make a hash, for which a result's key does as well.

    It then holds a lock that the scheduler needs, if that is in the same process.
    """
    return _is_held_here(tokenize_lock)


def _is_held_here(lock: Any) -> bool:
    """Whether ``lock`` is a re-entrant lock, and this thread holds it."""
    return hasattr(lock, "_is_owned") and bool(lock._is_owned())


def _serves_the_cluster() -> bool:
    """Whether this thread serves a client, a scheduler or a worker, and so cannot wait for one."""
    from distributed import Client, Scheduler, Worker

    # Each process has one thread that packs and unpacks all its large messages.
    if threading.current_thread().name.startswith("Dask-Offload"):
        return True
    try:
        running = asyncio.get_running_loop()
    except RuntimeError:
        return False
    # Not any loop: a notebook runs its cells in one of its own.
    servers: Any = (*Client._instances, *Scheduler._instances, *Worker._instances)
    return any(getattr(server.loop, "asyncio_loop", None) is running for server in servers)
