"""The thin-plate radial function, scaled so that cᵀKc is the roughness penalty itself."""

import math

import numpy as np
from scipy.spatial.distance import cdist

from geo_csrbf.core.points import Array
from geo_csrbf.core.thinplate.scaling import Axes


def radial_matrix(targets: Array, places: Array, order: int) -> Array:
    """(targets, places): a multiple of r²ᵐ⁻ᵈ, times ln r if d is even."""
    return _radial(cdist(targets, places, "sqeuclidean"), order, places.shape[1], 0)


def radial_sums(
    targets: Array, places: Array, coefficients: Array, order: int, wanted: list[Axes]
) -> dict[Axes, Array]:
    """Partial derivatives, up to the second, of Σ cⱼ E(‖target − placeⱼ‖)."""
    dimensions, highest = places.shape[1], len(wanted[-1])
    squared = cdist(targets, places, "sqeuclidean")
    radial = [_radial(squared, order, dimensions, times) for times in range(highest + 1)]
    # The gradient of the squared distance.
    steps = [2 * (targets[:, [a]] - places[:, a]) for a in range(dimensions if highest else 0)]
    sums = {}
    for axes in wanted:
        terms = radial[len(axes)]
        for axis in axes:
            terms = terms * steps[axis]
        if len(axes) == 2 and axes[0] == axes[1]:
            terms += 2 * radial[1]
        sums[axes] = terms @ coefficients
    return sums


def _radial(squared: Array, m: int, d: int, times: int) -> Array:
    """E as a function of s = r², differentiated ``times`` times with respect to s.

    Where that is infinite at s = 0, a point's own term is left out.
    """
    power = m - d / 2
    shared = 4**m * math.pi ** (d / 2) * math.factorial(m - 1)
    if d % 2:
        plain, logarithmic = math.gamma(-power) / shared, 0.0
    else:
        plain, logarithmic = 0.0, (-1) ** int(power + 1) / (shared * math.gamma(power + 1))
    for _ in range(times):
        plain, logarithmic, power = power * plain + logarithmic, power * logarithmic, power - 1

    at_place = squared < 1e-30
    safe = np.where(at_place, 1.0, squared)
    result = safe if power == 1 else safe**power
    result *= logarithmic * np.log(safe) + plain if logarithmic else plain
    result[at_place] = 0
    return result
