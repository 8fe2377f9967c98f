"""How the numerical loops are compiled: without the GIL, cached on disk, and announced."""

import logging
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache, NullCache
from numba.core.runtime import rtsys

# Reordering lets sums vectorise. Infinities stay meaningful: outer tiles are unbounded.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


class _Cache(FunctionCache):
    """Loading machine code needs only numba's runtime.

    numba's own cache first imports and registers all of the compiler, which takes longer than a
    small fit. Compiling still does that for itself.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        try:
            return self._load_overload(sig, target_context)
        except Exception:  # Whatever this version of numba needs, its own way provides.
            return super().load_overload(sig, target_context)


class _LazyCache:
    """Finding a folder that can be written takes a millisecond, so only the functions used do."""

    has_no_folder = False

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @cached_property
    def _found(self) -> Any:
        try:
            return _Cache(self._function)
        except RuntimeError:
            _LazyCache.has_no_folder = True
            return NullCache()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._found, name)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use. With nowhere to write a cache, compile in every process.

    Callers wrap integer constants in ``np.int64``: numba would compile a copy for each literal.
    """
    dispatcher = numba.njit(**_OPTIONS)(function)
    dispatcher._cache = _LazyCache(function)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a small function that only compiled loops call. It needs no cache of its own."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


class _Announcer(event.Listener):
    said = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if not self.said and module.startswith("geo_csrbf."):
            self.said = True
            kept = "and the result is kept for later jobs"
            if _LazyCache.has_no_folder:
                kept = "in every process: set NUMBA_CACHE_DIR to a folder that can keep the result"
            logging.getLogger("geo_csrbf").warning(
                "geo_csrbf is compiling numerical code that this job is the first to use. This "
                f"takes some seconds, {kept}."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
