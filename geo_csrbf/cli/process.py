"""Settings of the whole process, which the command may make and a library may not."""

import atexit
import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_M_ARENA_MAX = -8  # From glibc's malloc.h.


def take_over() -> None:
    """For a process that runs one command and ends."""
    gc.disable()  # Until the libraries are imported.
    # The last collection would walk every object of every library, to free what is about to go.
    atexit.register(gc.freeze)
    if sys.platform == "linux":
        # With an arena for each thread, what one step frees is of no use to the next.
        with suppress(OSError, AttributeError):
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


@contextmanager
def importing() -> Iterator[None]:
    """After `take_over`: modules live as long as the process, so the collector skips them."""
    try:
        yield
    finally:
        if not gc.isenabled():
            gc.freeze()
            gc.enable()
