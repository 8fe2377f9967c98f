"""The one way in which this package builds dask graphs."""

import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

import dask
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, List, Task, TaskRef

from geo_csrbf.core.linalg.blas import single_threaded
from geo_csrbf.core.model import Deferred
from geo_csrbf.held import on_cluster
from geo_csrbf.progress import active_client

_FAN_IN = 8
"""Parts that one task of a reduction combines, and so holds in memory at once."""

T = TypeVar("T")


class _Call:
    """A function with its constant arguments, which dask then neither hashes nor walks."""

    def __init__(self, function: Callable[..., Any], constants: tuple[Any, ...]) -> None:
        self.function, self.constants = function, constants
        named = getattr(function, "func", function)
        self.__name__ = getattr(named, "__name__", "call").strip("_<>").replace("_", "-")

    def __call__(self, *arguments: Any) -> Any:
        with single_threaded():
            return self.function(*self.constants, *arguments)


class Graph:
    """Tasks in one flat layer. Nested ``dask.delayed`` calls cost the square of their number.

    Graphs that are built alike with the same ``token`` have the same keys, so dask computes them
    once. Without one the keys are unique.
    """

    def __init__(self, token: str | None = None) -> None:
        self._token = token or uuid.uuid4().hex
        self._tasks: dict[Any, Any] = {}
        self._inputs: dict[Any, Any] = {}
        self._shared: dict[int, TaskRef] = {}

    def task(self, function: Callable[..., Any], *constants: Any) -> Callable[..., TaskRef]:
        """``task(f, a)(b)`` stands for ``f(a, b)``, run with BLAS at one thread.

        ``b`` may be a reference, a ``Delayed``, a `Deferred`, a list of those, or a constant.
        If ``f`` or a constant refers to results that a cluster holds, those are fetched and sent
        back as copies. To leave them where they are, pass their ``Delayed`` objects in ``b``.
        """
        call = _Call(function, constants)
        return lambda *given: self._add(call.__name__, Task, call, *map(self._argument, given))

    def shared(self, value: Any) -> Any:
        """As an argument, ``value`` is in the graph once, however many tasks take it."""
        if value is None or isinstance(value, Delayed | Deferred):
            return value
        if id(value) not in self._shared:
            self._shared[id(value)] = self._add(type(value).__name__.lower(), DataNode, value)
        return self._shared[id(value)]

    def reduce(self, combine: Callable[[Sequence[Any]], Any], parts: Sequence[Any]) -> TaskRef:
        """``combine`` must accept its own results."""
        while True:
            starts = range(0, len(parts), _FAN_IN)
            parts = [self.task(combine)(list(parts[k : k + _FAN_IN])) for k in starts]
            if len(parts) == 1:
                return parts[0]

    def delayed(self, *references: TaskRef) -> list[Delayed]:
        """To compute or `hold` together. Every task must be needed by one of them."""
        layers = self._layers()
        return [Delayed(reference.key, layers, layer=self._token) for reference in references]

    def compute(self, *references: TaskRef) -> tuple[Any, ...]:
        return dask.compute(*self.delayed(*references))

    def array(self, label: str, calls: Mapping[tuple[int, ...], tuple], chunks: Any) -> Any:
        """A dask array whose chunk at each index is the result of (function, *arguments)."""
        from dask.array import Array

        name, below = f"{label}-{self._token}", self._layers()
        layer: Any = {(name, *at): Task((name, *at), *call) for at, call in calls.items()}
        needs = {**below.dependencies, name: {self._token}}
        return Array(HighLevelGraph({**below.layers, name: layer}, needs), name, chunks, float)

    def _layers(self) -> HighLevelGraph:
        return HighLevelGraph.from_collections(
            self._token, self._tasks, list(self._inputs.values())
        )

    def _add(self, label: str, kind: type, *content: Any) -> TaskRef:
        key = (f"{label}-{self._token}", len(self._tasks))
        self._tasks[key] = kind(key, *content)
        return TaskRef(key)

    def _argument(self, value: Any) -> Any:
        if isinstance(value, Delayed):
            self._inputs[value.key] = value
            return TaskRef(value.key)
        if isinstance(value, Deferred):
            return Task(None, value.build, *map(self._argument, value.parts))
        return List(*map(self._argument, value)) if isinstance(value, list) else value


def delay(function: Callable[..., Any], *arguments: Any) -> Delayed:
    """One task, in a graph of its own."""
    graph = Graph()
    return graph.delayed(graph.task(function)(*arguments))[0]


def hold(parts: Sequence[Delayed], one_by_one: bool = False) -> list[Delayed]:
    """Compute now, and keep the results where they were made.

    Data from the client goes to a cluster ``one_by_one``, each part in a small graph of its own.
    Unlike scattered data, the scheduler can then make it again when a worker dies.
    """
    if active_client() is None:
        return list(dask.persist(*parts, optimize_graph=False))
    if one_by_one:
        return on_cluster(parts, [part.persist() for part in parts])
    return on_cluster(parts, dask.persist(*parts, optimize_graph=False))


class computed_property(Generic[T]):
    """A ``cached_property`` without a lock, for a value whose computation waits for dask.

    Python 3.11's holds one lock for all instances. A task that waits for that lock keeps its
    thread, which the tasks of the lock's holder may need, and then neither can finish.
    """

    def __init__(self, function: Callable[[Any], T]) -> None:
        self._function = function
        self.__doc__ = function.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self._function.__name__, self._function(instance))


@contextmanager
def local_threads() -> Iterator[Callable[..., Iterable[Any]]]:
    """A ``map`` on as many threads as dask would use here, for steps too short to schedule."""
    workers = dask.config.get("num_workers", None) or CPU_COUNT
    if workers == 1 or dask.config.get("scheduler", None) in (
        "sync",
        "synchronous",
        "single-threaded",
    ):
        yield map
        return
    # Between its compiled parts each step holds the GIL, so more threads would only wait.
    with ThreadPoolExecutor(min(workers, 4)) as pool:
        yield lambda function, items: pool.map(_Call(function, ()), items)
