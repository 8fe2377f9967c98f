"""The weights of the levels with which a cascade solves, so as to make up for its cell means.

In both functions ``finest`` is the number of the level that is solved at the points. It is the
first that is not a subgrid level.
"""

from dataclasses import replace

import numpy as np

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.engine.model.scales import RATIO

_MISSED_ROUGHNESS = 0.4
"""The cells of the coarser levels miss about this share of their roughness. With 1, the error on a
Gaussian field is 10% larger, and with 0.3 that on 300,000 points of a Matérn field is 5% larger."""
_SMOOTHEST = 4
"""Beyond this many derivatives, what the cells miss is set by the curvature within them."""


def steepened(covariance: Covariance, finest: int) -> Covariance:
    """Make each level at least three times the last, as in a Brownian surface.

    With a flatter spectrum a cascade fills a gap with the mean of a wide region, and ignores the
    islands of points within it.
    """
    weights = np.array(covariance.weights)
    steps = np.maximum(np.diff(np.log(weights[finest:])), np.log(RATIO))
    weights[finest + 1 :] = weights[finest] * np.exp(np.cumsum(steps))
    return replace(covariance, weights=tuple(weights.tolist()))


def able_to_correct(covariance: Covariance, finest: int) -> Covariance:
    """Give each level at least the weight to take up what the cells of the next one miss.

    A kernel with k derivatives is as rough over short distances as one of a third of its radius
    and 3⁻ᵏ⁻¹ of its weight. On a smooth field the fine levels have far less, and could not correct.
    """
    step = RATIO ** (min(covariance.kernel.smoothness, _SMOOTHEST) + 1)
    weights, roughness = list(covariance.weights), 0.0
    for level in range(len(weights) - 1, finest, -1):
        # This is the weight that would make the next finer level as rough as all the coarser ones.
        roughness = (roughness + covariance.weights[level]) / step
        weights[level - 1] = max(weights[level - 1], _MISSED_ROUGHNESS * roughness)
    return replace(covariance, weights=tuple(weights))
