"""How the mean of a group of points differs from the field at their centroid.

A level that is narrow beside the group is partly averaged away. A wide one is not, but its
curvature makes the mean miss the value at the centroid by a little, which counts as noise.

Dense solves use `amplitudes_of`, and `neighbourhood_variances` has a compiled copy of it. Two users
need one rule for all their sites, and so decide by the side of the cell instead of by each site's
spread: `Window.amplitudes` for the likelihood, and `Stage.cell_noise` for the cascade's band.
"""

from collections.abc import Sequence

import numpy as np

from geo_csrbf.core.covariance.process import Term
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import Sites

KERNEL_SHARPNESS = 14
"""The Gaussian that best matches Wendland C² has a variance of radius² over this."""
CURVATURE = 12
"""A mean over s radii misses the value at its centroid by a variance of about this times s³."""
NARROW = 0.125
"""A mean that is spread over more radii than this averages part of a level away."""


def variance_left(sites: Sites, radius: float) -> Array:
    """The share of a level's variance that is left in each site's mean."""
    # One Gaussian stands in for the kernel, and another for the points.
    correlation = 1 / (1 + KERNEL_SHARPNESS * sites.spread / sites.weight / radius**2)
    return correlation + (1 - correlation) / sites.count


def amplitudes_of(sites: Sites, terms: Sequence[Term]) -> tuple[dict[float, Array], Array]:
    """The `Places.amplitudes` of some means, and the variance of their aggregation errors."""
    amplitudes: dict[float, Array] = {}
    error = np.zeros(len(sites))
    if not sites.spread.any():
        return amplitudes, error
    spread = np.sqrt(sites.spread / sites.weight)
    for term in terms:
        for radius, weight in zip(term.levels.radii, term.levels.weights, strict=True):
            size = spread / radius
            if (narrow := size > NARROW).any():
                amplitudes[radius] = np.where(narrow, np.sqrt(variance_left(sites, radius)), 1.0)
            error += np.where(narrow, 0.0, CURVATURE * weight * size * size * size)
    return amplitudes, error
