"""The few ways in which this layer uses dask."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any

import dask
from dask.delayed import Delayed

from geo_csrbf.core.blas import single_threaded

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


def reduce_tree(combine: Callable[[Sequence[Any]], Any], parts: list[Delayed]) -> Delayed:
    while True:
        parts = [task(combine)(parts[k : k + _FAN_IN]) for k in range(0, len(parts), _FAN_IN)]
        if len(parts) == 1:
            return parts[0]


def on_cluster() -> bool:
    if "distributed" not in sys.modules:
        return False
    return hasattr(getattr(dask.base.get_scheduler(), "__self__", None), "scheduler_info")


def hold(parts: Sequence[Delayed], one_by_one: bool = False) -> list[Delayed]:
    """Compute now, and keep the results where they were made.

    Data from the client goes to a cluster ``one_by_one``, each part in a small graph of its own.
    Unlike scattered data, the scheduler can then make it again when a worker dies.
    """
    if one_by_one and on_cluster():
        return [part.persist() for part in parts]
    return list(dask.persist(*parts))
