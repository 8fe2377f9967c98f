"""Weights for cell means that favour the sites on the edge of a gap.

The best linear estimate of a slowly varying field weights the data by C⁻¹1, where C is the
covariance of all that varies faster. Sites on a rim screen those behind them and carry most of
that weight, and it is they that tell what lies in the gap. An unweighted mean loses that.
"""

import numpy as np

from geo_csrbf.core.boxes import EVERYWHERE, Box, inside
from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.evaluation.expansion import Expansion
from geo_csrbf.core.evaluation.targets import Targets
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import cell_keys

_STEPS = 13
"""Further steps no longer change how gaps are filled."""
_LEAST = 1e-3
"""No site falls below this share of its first weight, so that every cell keeps a mean."""


def rim_weights(xy: Array, noise: Array, covariance: Covariance, box: Box) -> Array:
    """Positive b with (K + diag(noise)) b ≈ K(0), within ``box``, for sites sorted by x.

    The exact solution swings below zero behind a rim, which a mean cannot use. Multiplicative
    updates stay positive, and Nesterov's momentum brings them close in a dozen steps.
    """
    sill = sum(covariance.weights)
    tile = EVERYWHERE[None], np.zeros(1, np.int8), np.array([0, len(xy)])

    def update(weights: Array, rows: Array, targets: Targets) -> Array:
        product = targets.zeros(1)
        expansion = Expansion(xy, *tile, np.arange(len(xy), dtype=np.int32), weights[None])
        expansion.add(np.ones(1), covariance, 1.0, targets, product)
        return weights[rows] * sill / (targets.unpack(product)[0] + (noise * weights)[rows])

    weights = update(sill / (sill + noise), np.arange(len(xy)), Targets(xy))
    # Among evenly spread sites that first step is all there is to do.
    rim = _near_gaps(xy, covariance.radius / 3)
    rim = rim[inside(xy[rim], box, covariance.radius / 2)]
    if not len(rim):
        return weights
    targets = Targets(xy[rim])
    previous = latest = weights[rim]
    least = _LEAST * latest
    for step in range(_STEPS):
        weights[rim] = latest * (latest / previous) ** (step / (step + 3))
        previous, latest = latest, np.maximum(update(weights, rim, targets), least)
    weights[rim] = latest
    return weights


def _near_gaps(xy: Array, side: float) -> Array:
    """Rows of the sites whose square of this side has an empty one next to it."""
    squares, where = np.unique(cell_keys(xy, side), return_inverse=True)
    around = squares[:, None] + [(i << 32) + j for i in (-1, 0, 1) for j in (-1, 0, 1)]
    held = squares.take(np.searchsorted(squares, around), mode="clip") == around
    return np.flatnonzero(~held.all(axis=1)[where])
