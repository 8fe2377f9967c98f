"""Hold BLAS at one thread while our own threads do the parallel work."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401 (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _Keeper(threading.Thread):
    """Holds a process-wide limit, which threadpoolctl lets only the thread that set it lift."""

    def __init__(self) -> None:
        super().__init__(name="geo_csrbf-blas-limit", daemon=True)
        self.limited, self.released = threading.Event(), threading.Event()

    def run(self) -> None:
        try:
            with _controller().limit(limits=1):
                self.limited.set()
                self.released.wait()
        finally:
            self.limited.set()


_lock = threading.Lock()
_holders = 0
_keeper = _Keeper()


@contextmanager
def single_threaded() -> Iterator[None]:
    """The user's setting comes back when the last thread leaves."""
    global _holders, _keeper
    with _lock:
        if _holders == 0:
            _keeper = _Keeper()
            _keeper.start()
            _keeper.limited.wait()
        _holders += 1
    try:
        # Under OpenMP the limit is each thread's own.
        with _controller().limit(limits=1):
            yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _keeper.released.set()
                _keeper.join()
