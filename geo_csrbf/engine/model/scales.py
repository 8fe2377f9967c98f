"""The scales of the model's levels, and the size up to which it is solved exactly."""

import numpy as np

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.points import Array

RATIO = 3.0
"""Each level's radius is this many times that of the next finer one."""
EXACT_POINTS = 1_500
"""Up to this many points are solved in one system, which takes a tenth of a second."""
SPACINGS_PER_RADIUS = 3.5
"""The default radius, which takes in 40 points, is about this many of their spacings."""
_POINTS_PER_BUMP = 4
"""About this many points lie under the peak of one kernel of the finest level."""


def above_noise(covariance: Covariance, noise: float, radius: float) -> Array:
    """Each level's weight, over the noise of the mean of the points under one of its kernels.

    ``noise`` is `Process.typical_noise`, and ``radius`` is that of the finest level.
    """
    weighted_areas = np.multiply(covariance.weights, np.square(covariance.radii))
    return _POINTS_PER_BUMP * weighted_areas / radius**2 / noise
