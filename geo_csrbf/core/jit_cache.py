"""A cache of compiled code that cannot go stale, and whose failures cost only time.

numba's own cache watches only the file that defines a function, so it keeps running old helpers
after an upgrade. It also stops at a damaged file or a full disk. numba has no public way to
replace it, so every use of its internals is in this module. If one of them is gone, functions are
compiled in each process, which needs only `numba.njit`.
"""

import hashlib
import logging
import os
import pickle
import sys
from collections.abc import Callable
from typing import Any

import llvmlite
import numba
import numpy as np

from geo_csrbf.core import jit_store
from geo_csrbf.core.jit_sources import sources_digest

# Any other variable of numba's, such as NUMBA_BOUNDSCHECK, may change the code that it makes.
_HARMLESS_VARIABLES = ("NUMBA_CACHE_DIR", "NUMBA_NUM_THREADS")
_has_warned = False


def attach_cache(dispatcher: Any) -> None:
    """Give a function that `numba.njit` has wrapped a cache on disk."""
    # Inspecting a dispatcher costs nothing, and its files are only looked for on its first call.
    if hasattr(getattr(dispatcher, "_cache", None), "load_overload"):
        dispatcher._cache = _Cache(dispatcher.py_func, dispatcher._cache)


class _Cache:
    """The two methods that a dispatcher calls around compiling."""

    def __init__(self, function: Callable[..., Any], null_cache: Any) -> None:
        self._function = function
        self._source = function.__code__.co_filename
        self._null_cache = null_cache

    def __getattr__(self, name: str) -> Any:
        """Whatever else numba asks of a cache, the one that keeps nothing answers."""
        return getattr(self._null_cache, name)

    def load_overload(self, signature: Any, context: Any, *_: Any, **__: Any) -> Any:
        try:
            entry = self._entry(signature, context)
            content = entry and jit_store.read(self._source, *entry)
            return _rebuilt(content, context) if content else None
        except Exception:  # Whatever went wrong, compiling gives the right code.
            return None

    def save_overload(self, signature: Any, result: Any, *_: Any, **__: Any) -> None:
        try:
            entry = self._entry(signature, result.target_context)
            # Dynamic globals are addresses, which mean nothing to another process.
            if entry and not result.library.has_dynamic_globals:
                from numba.core.serialize import dumps

                jit_store.write(self._source, *entry, dumps(result._reduce()))
        except OSError as error:
            _warn_once(f"{error}. Set NUMBA_CACHE_DIR to a folder that can be written and has room")
        except Exception as error:
            _warn_once(f"numba {numba.__version__} gave {error!r}. Upgrade geo-csrbf")

    def _entry(self, signature: Any, context: Any) -> tuple[str, bytes] | None:
        """The name of the file and its key, or None if this code must not be cached.

        The name holds what may differ between jobs that share a folder. The key holds what an
        upgrade changes, so that the new code replaces the old.
        """
        function = self._function
        arguments = [_described(kind) for kind in getattr(signature, "args", signature)]
        # No source file says which values a closure holds, or which function an argument is.
        if function.__closure__ or "Dispatcher" in str(arguments):
            return None
        sources = sources_digest(function.__module__)
        if sources is None:
            return None
        settings = sorted(
            (name, os.environ[name])
            for name in os.environ
            if name.startswith("NUMBA_") and name not in _HARMLESS_VARIABLES
        )
        processor = context.codegen().magic_tuple()
        variant = repr((arguments, processor, sys.implementation.cache_tag, settings))
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        place = function.__module__, function.__qualname__, function.__code__.co_firstlineno
        module = function.__module__.rpartition(".")[2]
        label = hashlib.sha256(variant.encode()).hexdigest()[:16]
        key = sources + repr((place, variant, versions)).encode()
        return f"{module}.{function.__name__}-{label}.jit", key


def _described(kind: Any) -> Any:
    """A type in full. numba's name for a named tuple leaves out the order of its fields."""
    if not isinstance(kind, numba.types.BaseTuple):
        return str(kind)
    owner = getattr(kind, "instance_class", tuple)
    members = [_described(member) for member in getattr(kind, "types", ())]
    return owner.__module__, str(kind), getattr(kind, "fields", ()), members


def _rebuilt(content: bytes, context: Any) -> Any:
    from numba.core.compiler import CompileResult

    try:
        # Loading needs only numba's runtime. Refreshing the context imports and registers all of
        # the compiler as well, which takes longer than a small fit.
        from numba.core.runtime import rtsys

        rtsys.initialize(context)
        return CompileResult._rebuild(context, *pickle.loads(content))
    except Exception:
        context.refresh()
        return CompileResult._rebuild(context, *pickle.loads(content))


def _warn_once(cause_and_remedy: str) -> None:
    global _has_warned
    if not _has_warned:
        _has_warned = True
        logging.getLogger("geo_csrbf").warning(
            f"geo_csrbf cannot keep its compiled code, so every job compiles: {cause_and_remedy}."
        )
