"""dask's threads, with the pieces of a large fit kept on disk as they are finished."""

import time
from collections import Counter
from collections.abc import Mapping
from typing import Any

import dask.threaded
from dask.core import flatten
from dask.task_spec import Task

from geo_csrbf.core.points import Points, Sized
from geo_csrbf.ingest.spilling import moved_to_disk, unload

IN_MEMORY_POINTS = 2_000_000
"""A fit of up to this many adds less to the process than its libraries do."""
_MANY_USES = 3  # A result that so many tasks need outlasts the step that made it.
_UNLOAD_SECONDS = 0.05  # Tasks read little in this time, and seldom have to read it again.


class SpillingScheduler:
    __wrapped__ = staticmethod(dask.threaded.get)

    def __init__(self) -> None:
        self._points = 0
        self._unloaded = 0.0

    def __call__(self, graph: Any, keys: Any, **options: Any) -> Any:
        tasks = dict(graph if isinstance(graph, Mapping) else graph.__dask_graph__())
        uses = Counter(
            key for task in tasks.values() if isinstance(task, Task) for key in task.dependencies
        )
        lasting = {*flatten([keys]), *(key for key, count in uses.items() if count >= _MANY_USES)}
        for key, task in tasks.items():
            if isinstance(task, Task):
                tasks[key] = Task(key, self._kept if key in lasting else self._passed, task)
        return dask.threaded.get(tasks, keys, **options)

    def _kept(self, result: Any) -> Any:
        if isinstance(result, Points):
            self._points += len(result)
        if isinstance(result, Sized) and self._points > IN_MEMORY_POINTS:
            result = moved_to_disk(result)
        return self._passed(result)

    def _passed(self, result: Any) -> Any:
        if (now := time.monotonic()) > self._unloaded + _UNLOAD_SECONDS:
            self._unloaded = now
            unload()
        return result
