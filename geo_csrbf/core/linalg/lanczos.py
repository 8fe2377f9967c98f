"""Functions of a band's inverse, from a few Lanczos steps.

One factorisation at one λ then gives quadratic forms in (K + λI)⁻¹, and solves, for all λ near it.
"""

import numpy as np

from geo_csrbf.core.compilation.primitives import dot
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.linalg import envelope
from geo_csrbf.core.linalg.envelope import substitute
from geo_csrbf.core.points import Array

_STEPS = 6
"""Enough for the criterion to within a percent, over a factor of 30 in λ either way."""


class Krylov:
    """The Lanczos process for M = (L Lᵀ)⁻¹ − removedᵀ removed, from each of some start vectors.

    ``nodes`` and ``masses`` (starts, steps) are Gauss rules: sᵀf(M)s ≈ Σ mass·f(node) for a start
    s. With the last one's nodes, the masses ``crossed`` give leftᵀf(M)s instead.
    """

    def __init__(self, factor: envelope.Factor, removed: Array, starts: Array, left: Array) -> None:
        count, size = len(starts), factor.size
        vectors = np.zeros((3, count, len(factor.band)))
        vectors[0, :, :size] = starts
        jacobi, lengths = np.zeros((count, _STEPS, _STEPS)), np.zeros(count)
        overlaps, images = np.zeros(_STEPS), np.empty((count, _STEPS, size))
        band = factor.band.ravel(), factor.ends, vectors[0].ravel()
        _steps(
            band,
            envelope.padded(factor, removed),
            left,
            vectors,
            (jacobi, lengths, overlaps, images),
        )
        self.nodes, self._rotation = np.linalg.eigh(jacobi)
        self._first, self._images = self._rotation[:, 0] * lengths[:, None], images
        self.masses = self._first**2
        self.crossed = (overlaps @ self._rotation[-1]) * self._first[-1]

    def solved(self, shift: float) -> Array:
        """(L Lᵀ + shift·I)⁻¹ times each start, if nothing was removed. It is exact for no shift."""
        mix = self._rotation @ (self._first / (1 + shift * self.nodes))[..., None]
        return (mix.transpose(0, 2, 1) @ self._images)[:, 0]


@compiled
def _steps(band: tuple, removed: Array, left: Array, vectors: Array, out: tuple) -> None:
    jacobi, lengths, overlaps, solved = out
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
        substitute(*band)
        for s in range(len(images)):
            image, current, before = images[s], currents[s], previous[s]
            kept = solved[s, step]
            for i in range(len(kept)):
                kept[i] = image[i]
            for k in range(len(removed)):
                row = removed[k]
                part = dot(row, current)
                for i in range(len(image)):
                    image[i] -= part * row[i]
            diagonal, link = dot(image, current), jacobi[s, step, step - 1] if step else 0.0
            jacobi[s, step, step] = diagonal
            for i in range(len(image)):
                image[i] -= diagonal * current[i] + link * before[i]
