"""The thin-plate radial function, scaled so that cᵀKc is the roughness penalty itself."""

import math

import numpy as np
from scipy.spatial.distance import cdist

from geo_csrbf.core.points import Array
from geo_csrbf.core.thinplate.scaling import Axes


def radial_matrix(targets: Array, places: Array, order: int) -> Array:
    """Return the radial function E(r) between each of the ``targets`` and each of the ``places``.

    For order m in d dimensions, E is a multiple of r²ᵐ⁻ᵈ, times ln r if d is even.
    """
    return _radial(cdist(targets, places, "sqeuclidean"), order, places.shape[1], 0)


def radial_sums(
    targets: Array, places: Array, coefficients: Array, order: int, wanted: list[Axes]
) -> dict[Axes, Array]:
    """Return the ``wanted`` derivatives of Σ cⱼ E(‖target − placeⱼ‖) at each target.

    They are of the second order at most, and the highest is listed last.
    """
    dimensions = places.shape[1]
    highest = len(wanted[-1])
    squared = cdist(targets, places, "sqeuclidean")
    # The chain rule takes derivatives by the squared distance, and the gradient of that distance.
    radial = [_radial(squared, order, dimensions, times) for times in range(highest + 1)]
    gradient = [
        2 * (targets[:, [axis]] - places[:, axis]) for axis in range(dimensions if highest else 0)
    ]
    sums = {}
    for axes in wanted:
        terms = radial[len(axes)]
        for axis in axes:
            terms = terms * gradient[axis]
        if len(axes) == 2 and axes[0] == axes[1]:
            terms += 2 * radial[1]
        sums[axes] = terms @ coefficients
    return sums


def _radial(squared: Array, order: int, dimensions: int, times: int) -> Array:
    """Return E at these values of s = r², differentiated ``times`` times with respect to s.

    The result is 0 at s = 0, so that a point's own term is left out where it would be infinite.
    """
    # E and each of its derivatives have the form (constant + log_factor · ln s) · s^power.
    power = order - dimensions / 2
    normaliser = 4**order * math.pi ** (dimensions / 2) * math.factorial(order - 1)
    if dimensions % 2:
        constant = math.gamma(-power) / normaliser
        log_factor = 0.0
    else:
        constant = 0.0
        log_factor = (-1) ** int(power + 1) / (normaliser * math.gamma(power + 1))
    for _ in range(times):
        constant = power * constant + log_factor
        log_factor = power * log_factor
        power -= 1

    at_place = squared < 1e-30
    positive = np.where(at_place, 1.0, squared)
    result = positive if power == 1 else positive**power
    result *= log_factor * np.log(positive) + constant if log_factor else constant
    result[at_place] = 0
    return result
