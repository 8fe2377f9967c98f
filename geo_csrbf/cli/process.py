"""Settings of the whole process, which the command may make and a library may not."""

import atexit
import ctypes
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

_M_ARENA_MAX = -8  # From glibc's malloc.h.
_taken_over = False


def take_over() -> None:
    """For a process that runs one command and ends."""
    global _taken_over
    _taken_over = True
    if sys.platform == "linux":
        # With an arena for each thread, what one step frees is of no use to the next.
        with suppress(OSError, AttributeError):
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def leave(status: int) -> NoReturn:
    """Exit. After a success, without taking every module apart first, which is slow."""
    if status or sys.getprofile() or sys.gettrace():
        sys.exit(status)
    atexit._run_exitfuncs()
    try:
        for stream in filter(None, (sys.stdout, sys.stderr)):
            stream.flush()
    except OSError:
        sys.exit(status)  # The interpreter reports it.
    os._exit(status)


@contextmanager
def importing() -> Iterator[None]:
    """After `take_over`: import quickly. Modules last, so the collector need never visit them."""
    if not _taken_over:
        yield
        return
    gc.disable()
    try:
        import dask.utils

        # dask rewrites numpy's docstrings for its arrays, which is most of their import.
        dask.utils._derived_from = lambda *_, extra="", **__: extra  # type: ignore[assignment]
        yield
    finally:
        gc.freeze()
        gc.enable()
