"""Gauss quadrature for functions of a band's inverse, from a few Lanczos steps.

One factorisation at one λ then gives quadratic forms in (K + λI)⁻¹ for all λ near it.
"""

import numpy as np

from geo_csrbf.core.band import substitute
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.points import Array

_STEPS = 6
"""Enough for the criterion to within a percent, over a factor of 30 in λ either way."""


def gauss_rules(
    lower: Array, removed: Array, starts: Array, left: Array
) -> tuple[Array, Array, Array]:
    """Rules Σ mass·f(node) for M = (L Lᵀ)⁻¹ − removedᵀ removed.

    Returns nodes and masses, (starts, steps), for sᵀf(M)s with each start vector s; and other
    masses for the last one's nodes, which give leftᵀf(M)s.
    """
    vectors = np.zeros((3, *starts.shape))
    vectors[0] = starts
    jacobi, lengths = np.zeros((len(starts), _STEPS, _STEPS)), np.zeros(len(starts))
    overlaps = np.zeros(_STEPS)
    _steps(lower, np.ascontiguousarray(removed), left, vectors, (jacobi, lengths, overlaps))
    nodes, rotation = np.linalg.eigh(jacobi)
    first = rotation[:, 0] * lengths[:, None]
    return nodes, first**2, (overlaps @ rotation[-1]) * first[-1]


@compiled
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled
def _steps(lower: Array, removed: Array, left: Array, vectors: Array, out: tuple) -> None:
    jacobi, lengths, overlaps = out
    images, currents, previous = vectors[0], vectors[1], vectors[2]
    for step in range(_STEPS):
        for s in range(len(images)):
            image, current, before = images[s], currents[s], previous[s]
            length = np.sqrt(dot(image, image))
            if step == 0:
                lengths[s] = length
            elif length > 1e-9 * jacobi[s, step - 1, step - 1]:
                jacobi[s, step, step - 1] = length
            else:
                length = 0.0  # The Krylov space has closed, and would go on with rounding errors.
            scale = 1 / length if length > 0 else 0.0
            for i in range(len(image)):
                before[i] = current[i]
                current[i] = image[i] = image[i] * scale
        overlaps[step] = dot(left, currents[-1])
        substitute(lower, images)
        for s in range(len(images)):
            image, current, before = images[s], currents[s], previous[s]
            for k in range(len(removed)):
                row = removed[k]
                part = dot(row, current)
                for i in range(len(image)):
                    image[i] -= part * row[i]
            diagonal, link = dot(image, current), jacobi[s, step, step - 1] if step else 0.0
            jacobi[s, step, step] = diagonal
            for i in range(len(image)):
                image[i] -= diagonal * current[i] + link * before[i]
