"""Weights for cell means that favour the sites on the edge of a gap.

The best linear estimate of a slowly varying field weights the data by C⁻¹1, where C is the
covariance of all that varies faster. Sites on a rim screen those behind them and carry most of
that weight, and it is they that tell what lies in the gap. A plain mean would drown them.
"""

from __future__ import annotations

import numpy as np

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.expansion import Expansion, Targets
from geo_csrbf.core.points import Array
from geo_csrbf.core.tune import T

_LEAST = 1e-3
"""No site falls below this share of its first weight, so that every cell keeps a mean."""


def screening_weights(xy: Array, noise: Array, covariance: Covariance) -> Array:
    """Positive b with (K + diag(noise)) b ≈ K(0), for sites sorted by x.

    The exact solution swings below zero behind a rim, which a mean cannot use. Multiplicative
    updates stay positive, and Nesterov's momentum brings them close in a dozen steps.
    """
    targets, sill = Targets(xy), sum(covariance.weights)
    tile = np.array([[-np.inf, -np.inf, np.inf, np.inf]]), np.zeros(1, int), np.array([0, len(xy)])

    def update(weights: Array) -> Array:
        product = targets.zeros(1)
        expansion = Expansion(xy, *tile, np.arange(len(xy)), weights[None])
        expansion.add(np.ones(1), covariance, 1.0, targets, product)
        return weights * sill / (targets.unpack(product)[0] + noise * weights)

    previous = weights = update(sill / (sill + noise))
    least = _LEAST * weights
    for step in range(T["it"] - 1):
        ahead = weights * (weights / previous) ** (step / (step + 3))
        previous, weights = weights, np.maximum(update(ahead), least)
    return weights
