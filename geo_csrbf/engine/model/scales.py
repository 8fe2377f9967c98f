"""The scales of the model's levels, and the size up to which it is solved exactly."""

from dataclasses import replace

import numpy as np

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.covariance.process import Process
from geo_csrbf.core.points import Array

RATIO = 3.0
"""Each level's radius is this many times that of the next finer one."""
EXACT_POINTS = 1_500
"""Up to this many points are solved in one system, which takes a tenth of a second."""
SPACINGS_PER_RADIUS = 3.5
"""The default radius, which takes in 40 points, is about this many of their spacings."""
CELLS_PER_RESOLVED_RADIUS = 6.0
"""A surface bends little within one of this many cells across the radius that it resolves."""
_POINTS_PER_BUMP = 4
"""About this many points lie under the peak of one kernel of the finest level."""


def above_noise(covariance: Covariance, noise: float, radius: float) -> Array:
    """Each level's weight, over the noise of the mean of the points under one of its kernels.

    ``noise`` is `Process.typical_noise`, and ``radius`` is that of the finest level.
    """
    weighted_areas = np.multiply(covariance.weights, np.square(covariance.radii))
    return _POINTS_PER_BUMP * weighted_areas / radius**2 / noise


def resolved_radius(process: Process) -> float:
    """The radius of a level that would just stand above the noise; at least the finest's."""
    radii, weights = np.array(process.levels.radii), np.array(process.levels.weights)
    # Each wider level adds the roughness of the first odd power in its kernel.
    power = 5 if process.levels.is_smooth else 3
    roughness = np.cumsum((weights / radii**power)[::-1])[::-1] * radii**power
    lumped = replace(process.levels, weights=tuple(roughness))
    ratios = np.log(above_noise(lumped, process.typical_noise, process.radius))
    found = np.interp(0.0, np.maximum.accumulate(ratios), np.log(radii))
    return max(float(np.exp(found)), process.radius)
