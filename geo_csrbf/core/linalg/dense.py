"""Dense Cholesky factors, by LAPACK and without the GIL."""

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dtrtri

from geo_csrbf.core.jit import compiled
from geo_csrbf.core.linalg.lapack import LETTERS, address, dpotrf, dpotri, flags_in
from geo_csrbf.core.points import Array


def factor(matrix: Array, diagonal: Array, floor: float) -> Array:
    """Return the lower Cholesky factor of ``matrix`` + diag(``diagonal``).

    The upper triangle is not zeroed. What is added to the diagonal is at least ``floor``, which is
    raised tenfold until rounding no longer spoils the factor.
    """
    sizes = np.empty(2, np.int32)
    while np.isfinite(floor):
        lower = matrix.copy()
        lower.flat[:: len(lower) + 1] += np.maximum(diagonal, floor)
        if _factor_in_place(lower, sizes, LETTERS):
            return lower
        floor = 10 * floor or 1e-300
    raise np.linalg.LinAlgError("the matrix is not positive definite")


@compiled
def _factor_in_place(matrix: Array, sizes: Array, letters: Array) -> bool:
    """Factor the lower triangle, and return whether that succeeded. See `invert` for the rest."""
    order, info = sizes[:1], sizes[1:]
    order[0] = len(matrix)
    # Fortran reads the rows as columns, so our lower triangle is its upper one.
    dpotrf(flags_in(letters).upper, address(order), address(matrix), address(order), address(info))
    return info[0] == 0


def solve(lower: Array, right: Array) -> Array:
    """Solve L Lᵀ x = ``right``, where L is what `factor` returned."""
    return cho_solve((lower.T, False), right, check_finite=False)


def inverse_diagonal(lower: Array) -> Array:
    """Return the diagonal of (L Lᵀ)⁻¹, where L is what `factor` returned."""
    return (np.triu(dtrtri(lower.T, lower=False)[0]) ** 2).sum(axis=1)


@compiled
def invert(matrix: Array, sizes: Array, letters: Array) -> float:
    """Invert a symmetric matrix in place, reading only its lower triangle.

    Return the logarithm of its determinant, or infinity if it is not positive definite.
    ``sizes`` is room for two 32-bit integers, and ``letters`` is `LETTERS`.
    """
    if not _factor_in_place(matrix, sizes, letters):
        return np.inf
    log_det = 0.0
    for i in range(len(matrix)):
        log_det += 2 * np.log(matrix[i, i])
    order, info = sizes[:1], sizes[1:]
    dpotri(flags_in(letters).upper, address(order), address(matrix), address(order), address(info))
    mirror(matrix)
    return log_det


@compiled
def mirror(matrix: Array) -> None:
    """Copy the lower triangle to the upper."""
    for i in range(len(matrix)):
        for k in range(i):
            matrix[k, i] = matrix[i, k]
