"""SciPy's BLAS and LAPACK, callable without the GIL.

SciPy's Python wrappers hold the GIL, and numba cannot cache code that holds a function pointer.
So Python calls go through ctypes, and compiled code links to the routines by name.
"""

import ctypes
from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

LETTERS = np.frombuffer(b"LRNTU", dtype=np.uint8).copy()
"""The routines' one-letter options, at addresses to pass."""


def _address(name: str) -> int:
    module = "cython_lapack" if name.startswith(("dp", "dtb")) else "cython_blas"
    return int(get_cython_function_address(f"scipy.linalg.{module}", name))


def _linked(name: str, arguments: int) -> Any:
    """A routine for compiled code; every argument is an address."""
    binding.add_symbol(f"geo_csrbf_{name}", _address(name))
    return types.ExternalFunction(f"geo_csrbf_{name}", types.void(*[types.uintp] * arguments))


dgemm = _linked("dgemm", 13)
dsymm = _linked("dsymm", 12)
dtrsm = _linked("dtrsm", 11)
dpotrf = _linked("dpotrf", 5)
dpotri = _linked("dpotri", 5)
dpbtrf = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 6)(_address("dpbtrf"))
