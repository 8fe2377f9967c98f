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

from geo_csrbf.errors import MissingExtraError

LETTERS = np.frombuffer(b"LRNTU", dtype=np.uint8).copy()
"""The routines' one-letter options, at addresses to pass."""


def _address(name: str) -> int:
    module = "cython_lapack" if name.startswith(("dp", "dtb", "ila")) else "cython_blas"
    return int(get_cython_function_address(f"scipy.linalg.{module}", name))


def _linked(name: str, arguments: int) -> Any:
    """A routine for compiled code; every argument is an address."""
    binding.add_symbol(f"geo_csrbf_{name}", _address(name))
    return types.ExternalFunction(f"geo_csrbf_{name}", types.void(*[types.uintp] * arguments))


def check_integer_width(ilaver: Any) -> None:
    """Sizes are passed as 32-bit integers, past which a 64-bit LAPACK would read and write.

    The routine that reports LAPACK's version shows how many bytes it takes an integer to have.
    """
    version = np.full((3, 2), -1, np.int32)
    ilaver(*(row.ctypes.data for row in version))
    if (version[:, 1] != -1).any():
        raise MissingExtraError(
            "This SciPy is built with 64-bit LAPACK integers (ILP64), and geo_csrbf needs the "
            "usual 32-bit ones. Run pip install --force-reinstall --only-binary scipy scipy"
        )


check_integer_width(ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(_address("ilaver")))

dgemm = _linked("dgemm", 13)
dsymm = _linked("dsymm", 12)
dtrsm = _linked("dtrsm", 11)
dpotrf = _linked("dpotrf", 5)
dpotri = _linked("dpotri", 5)
dpbtrf = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 6)(_address("dpbtrf"))
