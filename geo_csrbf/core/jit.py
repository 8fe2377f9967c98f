"""How the numerical loops are compiled: without the GIL, cached on disk, and announced."""

import functools
import logging
from collections.abc import Callable
from typing import Any, NoReturn

import numba
from numba.core import event

from geo_csrbf.core.jit_cache import attach_cache
from geo_csrbf.errors import OptionError

# Reordering lets sums vectorise. Infinities stay meaningful: outer tiles are unbounded.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the result for later processes.

    Callers wrap integer constants in ``np.int64``: numba would compile a copy for each literal.
    A closure, or a function that takes another as an argument, is compiled in every process.
    """
    dispatcher = numba.njit(**_OPTIONS)(function)
    if dispatcher is function:
        return _refusing(function)
    attach_cache(dispatcher)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a small function that only compiled loops call. It needs no cache of its own."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def _refusing(function: Callable[..., Any]) -> Callable[..., Any]:
    """The loops use vector instructions and LAPACK's addresses, which Python cannot run."""

    @functools.wraps(function)
    def refuse(*_: Any, **__: Any) -> NoReturn:
        raise OptionError(
            "NUMBA_DISABLE_JIT turns off numba's compiler, and geo_csrbf cannot run without it. "
            "Unset that variable, or set it to 0."
        )

    return refuse


class _Announcer(event.Listener):
    said = False

    def on_start(self, started: Any) -> None:
        module = getattr(started.data.get("dispatcher"), "__module__", None) or ""
        if not self.said and module.startswith("geo_csrbf."):
            self.said = True
            logging.getLogger("geo_csrbf").warning(
                "geo_csrbf is compiling numerical code that this job is the first to use. This "
                "takes some seconds, and the result is kept for later jobs."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
