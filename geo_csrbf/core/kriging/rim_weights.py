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
from geo_csrbf.core.keys import TO_NEIGHBOURS, cell_keys
from geo_csrbf.core.points import Array

_N_UPDATES = 13
"""The weights on a rim are updated this many times. More no longer change how gaps are filled."""
_MIN_SHARE = 1e-3
"""No site falls below this share of its first weight, so that every cell keeps a mean."""


def rim_weights(xy: Array, noise: Array, covariance: Covariance, box: Box) -> Array:
    """Return positive weights b for which (K + diag(``noise``)) b is close to the sill everywhere.

    The sites ``xy`` are sorted by x, and only the weights of those within ``box`` are reliable.

    The exact solution swings below zero behind a rim, which a mean cannot use. Multiplicative
    updates stay positive, and Nesterov's momentum brings them close in a dozen steps.
    """
    sill = sum(covariance.weights)
    # The product of K with the weights is an expansion of one unbounded tile, sorted along x.
    tile_boxes = EVERYWHERE[None]
    sort_axes = np.zeros(1, np.int8)
    tile_starts = np.array([0, len(xy)])
    tile_rows = np.arange(len(xy), dtype=np.int32)

    def updated(weights: Array, rows: Array, targets: Targets) -> Array:
        """Scale the weights of these ``rows`` by the sill over their entries of the product."""
        product = targets.zeros(1)
        expansion = Expansion(xy, tile_boxes, sort_axes, tile_starts, tile_rows, weights[None])
        expansion.add(np.ones(1), covariance, 1.0, targets, product)
        return weights[rows] * sill / (targets.unpack(product)[0] + (noise * weights)[rows])

    weights = updated(sill / (sill + noise), np.arange(len(xy)), Targets(xy))
    # That one update is enough among evenly spread sites, so only those near a gap get more.
    rim = _near_gaps(xy, covariance.radius / 3)
    rim = rim[inside(xy[rim], box, covariance.radius / 2)]
    if not len(rim):
        return weights
    targets = Targets(xy[rim])
    previous = latest = weights[rim]
    floor = _MIN_SHARE * latest
    for step in range(_N_UPDATES):
        momentum = step / (step + 3)
        weights[rim] = latest * (latest / previous) ** momentum
        previous = latest
        latest = np.maximum(updated(weights, rim, targets), floor)
    weights[rim] = latest
    return weights


def _near_gaps(xy: Array, side: float) -> Array:
    """Return the rows of the sites whose square, of this side, has an empty one next to it."""
    occupied, square_of_site = np.unique(cell_keys(xy, side), return_inverse=True)
    neighbours = occupied[:, None] + TO_NEIGHBOURS
    is_occupied = occupied.take(np.searchsorted(occupied, neighbours), mode="clip") == neighbours
    return np.flatnonzero(~is_occupied.all(axis=1)[square_of_site])
