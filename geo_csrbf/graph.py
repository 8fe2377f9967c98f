"""The few ways in which this layer uses dask."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef

from geo_csrbf.core.blas import single_threaded
from geo_csrbf.core.model import Recipe
from geo_csrbf.progress import active_client

_FAN_IN = 8


class _Call:
    """A function with its constant arguments, which dask then neither hashes nor walks."""

    def __init__(self, function: Callable[..., Any], constants: tuple[Any, ...]) -> None:
        self.function, self.constants = function, constants
        named = getattr(function, "func", function)
        self.__name__ = getattr(named, "__name__", "call").strip("_<>").replace("_", "-")

    def __call__(self, *arguments: Any) -> Any:
        with single_threaded():
            return self.function(*self.constants, *arguments)


def task(function: Callable[..., Any], *constants: Any) -> Callable[..., Delayed]:
    """``task(f, a)(b)`` is a delayed ``f(a, b)`` that runs with BLAS at one thread."""
    return dask.delayed(_Call(function, constants), pure=False)


class Graph:
    """Tasks in one flat layer. Nested ``dask.delayed`` calls cost the square of their number."""

    def __init__(self) -> None:
        self._token = uuid.uuid4().hex
        self._tasks: dict[Any, Task] = {}
        self._inputs: dict[Any, Any] = {}

    def task(self, function: Callable[..., Any], *constants: Any) -> Callable[..., TaskRef]:
        """Like `task`; arguments are references, delayed values, recipes, lists or constants."""
        call = _Call(function, constants)

        def add(*arguments: Any) -> TaskRef:
            key = (f"{call.__name__}-{self._token}", len(self._tasks))
            self._tasks[key] = Task(key, call, *map(self._argument, arguments))
            return TaskRef(key)

        return add

    def reduce(self, combine: Callable[[Sequence[Any]], Any], parts: Sequence[TaskRef]) -> TaskRef:
        """``combine`` must accept its own results."""
        while True:
            starts = range(0, len(parts), _FAN_IN)
            parts = [self.task(combine)(list(parts[k : k + _FAN_IN])) for k in starts]
            if len(parts) == 1:
                return parts[0]

    def delayed(self, *references: TaskRef) -> list[Delayed]:
        """To compute or `hold` together. Every task must be needed by one of them."""
        layers = HighLevelGraph.from_collections(
            self._token, self._tasks, list(self._inputs.values())
        )
        return [Delayed(reference.key, layers, layer=self._token) for reference in references]

    def _argument(self, value: Any) -> Any:
        if isinstance(value, Delayed):
            self._inputs[value.key] = value
            return TaskRef(value.key)
        if isinstance(value, Recipe):
            return Task(None, value.build, *map(self._argument, value.parts))
        return List(*map(self._argument, value)) if isinstance(value, list) else value


def hold(parts: Sequence[Delayed], one_by_one: bool = False) -> list[Delayed]:
    """Compute now, and keep the results where they were made.

    Data from the client goes to a cluster ``one_by_one``, each part in a small graph of its own.
    Unlike scattered data, the scheduler can then make it again when a worker dies.
    """
    if one_by_one and active_client() is not None:
        return [part.persist() for part in parts]
    return list(dask.persist(*parts, optimize_graph=False))
