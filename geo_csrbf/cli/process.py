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
    # The name is private. Without it, the interpreter runs the exit handlers in its own time.
    run_exit_handlers = getattr(atexit, "_run_exitfuncs", None)
    if status or run_exit_handlers is None or sys.getprofile() or sys.gettrace():
        sys.exit(status)
    run_exit_handlers()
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
        _skip_dask_docstrings()
        yield
    finally:
        gc.freeze()
        gc.enable()


def _skip_dask_docstrings() -> None:
    """dask rewrites numpy's docstrings for its arrays, which is most of their import.

    The function that does so is private. If it is gone or has changed, the import is only slower.
    """
    import inspect

    import dask.utils

    rewrite = getattr(dask.utils, "_derived_from", None)
    if inspect.isfunction(rewrite) and "extra" in inspect.signature(rewrite).parameters:
        dask.utils._derived_from = lambda *_, extra="", **__: extra  # type: ignore[assignment]
