"""SciPy's BLAS and LAPACK, callable without the GIL.

SciPy's Python wrappers hold the GIL, and numba cannot cache code that holds a function pointer.
So Python calls go through ctypes, and compiled code links to the routines by name.
"""

import ctypes
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from geo_csrbf.core.jit import inlined
from geo_csrbf.core.points import Array
from geo_csrbf.errors import MissingExtraError

LETTERS = np.frombuffer(b"LRNTU", dtype=np.uint8).copy()
"""The routines take their one-letter options by address. `flags_in` names those addresses."""


class Flags(NamedTuple):
    """The address of the letter for each option. Some letters have two meanings."""

    lower: int
    upper: int
    left: int
    right: int
    transpose: int
    no_transpose: int
    non_unit: int
    """This says that the diagonal of a triangular matrix is stored, and is not all ones."""


@inlined
def address(array: Array) -> int:
    """Return the address of the first entry of ``array``, which the caller must keep alive."""
    return np.int64(array.ctypes.data)  # type: ignore[return-value]


@inlined
def flags_in(letters: Array) -> Flags:
    """Name the addresses in `LETTERS`. Cached code cannot hold one, so it is given the array."""
    first = address(letters)
    return Flags(
        lower=first,
        left=first,
        right=first + 1,
        no_transpose=first + 2,
        non_unit=first + 2,
        transpose=first + 3,
        upper=first + 4,
    )


def _routine_address(name: str) -> int:
    module = "cython_lapack" if name.startswith(("dp", "dtb", "ila")) else "cython_blas"
    return int(get_cython_function_address(f"scipy.linalg.{module}", name))


def _linked(name: str, n_arguments: int) -> Any:
    """Make a routine callable from compiled code. Every argument of it is an address."""
    binding.add_symbol(f"geo_csrbf_{name}", _routine_address(name))
    return types.ExternalFunction(f"geo_csrbf_{name}", types.void(*[types.uintp] * n_arguments))


def check_integer_width(ilaver: Any) -> None:
    """Refuse a LAPACK with 64-bit integers, which would overrun the 32-bit ones that we pass.

    ``ilaver`` writes the three numbers of LAPACK's version. Each is given room for two 32-bit
    integers, and only a 64-bit LAPACK changes the second.
    """
    version = np.full((3, 2), -1, np.int32)
    ilaver(*(row.ctypes.data for row in version))
    if (version[:, 1] != -1).any():
        raise MissingExtraError(
            "This SciPy is built with 64-bit LAPACK integers (ILP64), and geo_csrbf needs the "
            "usual 32-bit ones. Run pip install --force-reinstall --only-binary scipy scipy"
        )


check_integer_width(ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(_routine_address("ilaver")))

dgemm = _linked("dgemm", 13)
dsymm = _linked("dsymm", 12)
dtrsm = _linked("dtrsm", 11)
dpotrf = _linked("dpotrf", 5)
dpotri = _linked("dpotri", 5)
dpbtrf = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 6)(_routine_address("dpbtrf"))
