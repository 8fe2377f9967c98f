"""Dense Cholesky factors, by LAPACK and without the GIL."""

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dtrtri

from geo_csrbf.core.jit import compiled
from geo_csrbf.core.linalg.lapack import LETTERS, dpotrf, dpotri
from geo_csrbf.core.points import Array


def factor(matrix: Array, diagonal: Array, floor: float) -> Array:
    """The lower factor of ``matrix`` + diag(``diagonal``); the other triangle is not zeroed.

    The diagonal is at least ``floor``, which rises until rounding no longer spoils the factor.
    """
    while np.isfinite(floor):
        lower, sizes = matrix.copy(), np.array([len(matrix), 0], np.int32)
        lower.flat[:: len(lower) + 1] += np.maximum(diagonal, floor)
        _factor(lower, sizes, LETTERS)
        if not sizes[1]:
            return lower
        floor = 10 * floor or 1e-300
    raise np.linalg.LinAlgError("the matrix is not positive definite")


@compiled
def _factor(matrix: Array, sizes: Array, letters: Array) -> None:
    # Seen from Fortran, the lower triangle is the upper.
    at, upper = np.int64(sizes.ctypes.data), np.int64(letters.ctypes.data) + 4
    dpotrf(upper, at, np.int64(matrix.ctypes.data), at, at + 4)


def solve(lower: Array, right: Array) -> Array:
    return cho_solve((lower.T, False), right, check_finite=False)


def inverse_diagonal(lower: Array) -> Array:
    return (np.triu(dtrtri(lower.T, lower=False)[0]) ** 2).sum(axis=1)


@compiled
def invert(matrix: Array, sizes: Array, letters: Array) -> float:
    """In place, from the lower triangle. Returns log det, or infinity if there is no factor.

    ``sizes`` is room for two 32-bit numbers, and ``letters`` is `LETTERS`.
    """
    sizes[0], log_det = len(matrix), 0.0
    _factor(matrix, sizes, letters)
    if sizes[1]:
        return np.inf
    for i in range(len(matrix)):
        log_det += 2 * np.log(matrix[i, i])
    at, upper = np.int64(sizes.ctypes.data), np.int64(letters.ctypes.data) + 4
    dpotri(upper, at, np.int64(matrix.ctypes.data), at, at + 4)
    mirror(matrix)
    return log_det


@compiled
def mirror(matrix: Array) -> None:
    """Copy the lower triangle to the upper."""
    for i in range(len(matrix)):
        for k in range(i):
            matrix[k, i] = matrix[i, k]
