"""Functions of a band's inverse, from a few Lanczos steps.

One factorisation at one λ then gives quadratic forms in (K + λI)⁻¹, and solves, for all λ near it.
"""

from typing import NamedTuple

import numpy as np

from geo_csrbf.core.compilation.borrowing import borrowed
from geo_csrbf.core.compilation.primitives import dot
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.linalg import envelope
from geo_csrbf.core.linalg.envelope import substitute
from geo_csrbf.core.points import Array

_STEPS = 6
"""This many steps give the criterion to within a percent, over a factor of 30 in λ either way."""


class Krylov:
    """The Lanczos process for M = (L Lᵀ)⁻¹ − RᵀR, run from each of several start vectors.

    ``factor`` is L, ``removed`` (terms, n) is R, and ``starts`` is (starts, n).

    The attributes ``nodes`` and ``masses``, both (starts, steps), are Gauss quadrature rules:
    sᵀf(M)s ≈ Σ mass · f(node) for a start s and any smooth f. With the nodes of the last start s,
    the masses in ``crossed`` give uᵀf(M)s instead, where u is the vector ``left``.
    """

    def __init__(self, factor: envelope.Factor, removed: Array, starts: Array, left: Array) -> None:
        n_starts = len(starts)
        following, current, previous = np.zeros((3, n_starts, len(factor.band)))
        following[:, : factor.size] = starts
        found = _Recurrence(
            tridiagonal=np.zeros((n_starts, _STEPS, _STEPS)),
            start_norms=np.zeros(n_starts),
            left_products=np.zeros(_STEPS),
            solutions=np.empty((n_starts, _STEPS, factor.size)),
        )
        vectors = _Vectors(previous, current, following, following.ravel())
        removed = envelope.padded(factor, removed)
        _run_lanczos(factor.band.ravel(), factor.ends, removed, left, vectors, found)

        self.nodes, self._eigenvectors = np.linalg.eigh(found.tridiagonal)
        # These are the coordinates of each start in the basis of its Ritz vectors.
        self._start_coordinates = self._eigenvectors[:, 0] * found.start_norms[:, None]
        self._solutions = found.solutions
        self.masses = self._start_coordinates**2
        left_coordinates = found.left_products @ self._eigenvectors[-1]
        self.crossed = left_coordinates * self._start_coordinates[-1]

    def solved(self, shift: float) -> Array:
        """Return (L Lᵀ + shift · I)⁻¹s for each start s, provided that nothing was removed.

        The result is exact if the shift is zero.
        """
        damped = self._start_coordinates / (1 + shift * self.nodes)
        weights = self._eigenvectors @ damped[..., None]
        return (weights.transpose(0, 2, 1) @ self._solutions)[:, 0]


class _Vectors(NamedTuple):
    """Three consecutive Lanczos vectors for each start, padded as `substitute` needs."""

    previous: Array
    current: Array
    following: Array
    """The next vectors, which are not yet normalised. At first they are the starts."""
    following_flat: Array
    """A flat view of ``following``."""


class _Recurrence(NamedTuple):
    """What the Lanczos steps find."""

    tridiagonal: Array
    """(starts, steps, steps): the lower triangle of M in the basis of the Lanczos vectors."""
    start_norms: Array
    left_products: Array
    """The inner product of ``left`` with each Lanczos vector of the last start."""
    solutions: Array
    """(starts, steps, n): (L Lᵀ)⁻¹ times each Lanczos vector."""


@compiled
def _run_lanczos(
    flat_band: Array, ends: Array, removed: Array, left: Array, vectors: _Vectors, out: _Recurrence
) -> None:
    """Take the steps for all the starts together, so that each step reads the factor once."""
    flat_band, ends, removed, left, vectors, out = borrowed(
        (flat_band, ends, removed, left, vectors, out)
    )
    n_starts = len(vectors.current)
    for step in range(_STEPS):
        # Normalise each following vector, and make it the current one.
        for start in range(n_starts):
            previous = vectors.previous[start]
            current = vectors.current[start]
            following = vectors.following[start]
            norm = np.sqrt(dot(following, following))
            if step == 0:
                out.start_norms[start] = norm
            elif norm > 1e-9 * out.tridiagonal[start, step - 1, step - 1]:
                out.tridiagonal[start, step, step - 1] = norm
            else:
                norm = 0.0  # The Krylov space has closed, and would go on with rounding errors.
            scale = 1 / norm if norm > 0 else 0.0
            for i in range(len(following)):
                previous[i] = current[i]
                current[i] = following[i] = following[i] * scale
        out.left_products[step] = dot(left, vectors.current[-1])

        # Multiply by M, and orthogonalise against the last two vectors.
        substitute(flat_band, ends, vectors.following_flat)
        for start in range(n_starts):
            previous = vectors.previous[start]
            current = vectors.current[start]
            following = vectors.following[start]
            solution = out.solutions[start, step]
            for i in range(len(solution)):
                solution[i] = following[i]
            for k in range(len(removed)):
                row = removed[k]
                projection = dot(row, current)
                for i in range(len(following)):
                    following[i] -= projection * row[i]
            diagonal = dot(following, current)
            subdiagonal = out.tridiagonal[start, step, step - 1] if step else 0.0
            out.tridiagonal[start, step, step] = diagonal
            for i in range(len(following)):
                following[i] -= diagonal * current[i] + subdiagonal * previous[i]
