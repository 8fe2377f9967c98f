"""How fast the levels' weights grow with their radius, which decides how gaps are filled.

Weights that grow as the square of the radius give a thin plate, which carries slopes into a gap.
Equal weights give a membrane, which makes no peak or pit there. Where there are points it makes
little difference.
"""

from dataclasses import replace

import numpy as np

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.covariance.process import Process
from geo_csrbf.core.points import Array
from geo_csrbf.engine.model.scales import RATIO, above_noise

_WAVENUMBER = 3.0
"""The wavenumber of the finest level, in the units in which GMT mixes its two terms. The plate then
gives way to the membrane at about three radii for a tension of 0.35, and at one for 0.9."""
_RESOLVED = 4
"""A level is resolved if its signal-to-noise ratio, from `above_noise`, exceeds this."""
_TENSIONS = np.round(np.append(0, np.geomspace(1e-4, 1, 41)), 4)
"""The tensions among which `equivalent_tension` chooses."""


def with_tension(process: Process, tension: float) -> Covariance:
    """The finest level that stands above the noise keeps its weight, and the others follow."""
    weights, subgrid = np.array(process.levels.weights), process.n_subgrid_levels
    anchor, growth = _first_resolved(process), _growth(tension, len(weights) - subgrid)
    wanted = np.append(weights[:subgrid], growth * weights[anchor] / growth[anchor - subgrid])
    # Levels finer than the anchor never fall below their estimated weights.
    weights = np.where(np.arange(len(weights)) < anchor, np.maximum(wanted, weights), wanted)
    return replace(process.levels, weights=tuple(weights.tolist()))


def equivalent_tension(process: Process, solved: Covariance) -> float:
    """The tension whose weights are nearest to those that were solved with."""
    each = [with_tension(process, tension).weights for tension in _TENSIONS]
    misfits = np.log(np.divide(each, solved.weights))[:, _first_resolved(process) :]
    misfits -= misfits[:, :1]
    return float(_TENSIONS[np.argmin(np.square(misfits).sum(axis=1))])


def _first_resolved(process: Process) -> int:
    subgrid = process.n_subgrid_levels
    ratios = above_noise(process.levels, process.typical_noise, process.radius)
    resolved = ratios[subgrid:] > _RESOLVED
    return subgrid + int(np.argmax(resolved)) if resolved.any() else subgrid


def _growth(tension: float, count: int) -> Array:
    """GMT's spectrum, 1 / ((1 − T) k⁴ + T k²), as the variance in bands of a factor of three."""
    squares = _WAVENUMBER**2 * RATIO ** (-2.0 * np.arange(count))
    variances = 1 / ((1 - tension) * squares + tension)
    return variances / variances[0]
