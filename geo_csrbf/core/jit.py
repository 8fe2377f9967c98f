"""How the numerical loops are compiled: without the GIL, cached on disk, and announced once."""

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

# Reordering lets sums vectorise. Infinities stay meaningful: outer tiles are unbounded.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use. With nowhere to write a cache, compile in every process.

    Callers wrap integer constants in ``np.int64``: numba would compile a copy for each literal.
    """
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a small function that only compiled loops call. It needs no cache of its own."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


class _Announcer(event.Listener):
    said = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.said and module.startswith("geo_csrbf."):
            self.said = True
            logging.getLogger("geo_csrbf").warning(
                "geo_csrbf is compiling its numerical code. This takes some seconds, once."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
