"""dask's threads, with the pieces of a large fit kept on disk as they are finished."""

import sys
import time
from collections.abc import Mapping
from typing import Any

import dask.threaded
from dask.core import flatten
from dask.task_spec import Task

from geo_csrbf.core.points import Sized
from geo_csrbf.ingest.spilling import moved_to_disk, unload

IN_MEMORY_BYTES = 128 << 20
"""A fit of a million points, which is then no slower for any of this."""
_UNLOAD_SECONDS = 0.05  # Tasks read little in this time, and seldom have to read it again.


class SpillingScheduler:
    __wrapped__ = staticmethod(dask.threaded.get)

    def __init__(self) -> None:
        self._seen = 0
        self._unloaded = 0.0

    def __call__(self, graph: Any, keys: Any, **options: Any) -> Any:
        tasks = dict(graph if isinstance(graph, Mapping) else graph.__dask_graph__())
        wanted = set(flatten([keys]))
        for key, task in tasks.items():
            if isinstance(task, Task):
                tasks[key] = Task(key, self._kept if key in wanted else self._passed, task)
        return dask.threaded.get(tasks, keys, **options)

    def _kept(self, result: Any) -> Any:
        if isinstance(result, Sized):
            self._seen += sys.getsizeof(result)
            if self._seen > IN_MEMORY_BYTES:
                result = moved_to_disk(result)
        return self._passed(result)

    def _passed(self, result: Any) -> Any:
        if (now := time.monotonic()) > self._unloaded + _UNLOAD_SECONDS:
            self._unloaded = now
            unload()
        return result
