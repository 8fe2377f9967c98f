"""How fast the levels' weights grow with their radius, which decides how gaps are filled.

Weights that grow as the square of the radius give a thin plate, which carries slopes into a gap.
Equal weights give a membrane, which makes no peak or pit there. Where there are points it makes
little difference.
"""

from dataclasses import replace

import numpy as np

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.points import Array
from geo_csrbf.engine.estimation.plan import Plan
from geo_csrbf.engine.model.scales import RATIO, above_noise

_WAVENUMBER = 3.0
"""Of the finest level, in the units in which GMT mixes its two terms. The plate then gives way to
the membrane at about three radii for a tension of 0.35, and at one for 0.9."""
_TENSIONS = np.round(np.append(0, np.geomspace(1e-4, 1, 41)), 4)


def steepened(covariance: Covariance) -> Covariance:
    """Make each level at least three times the last, as in a Brownian surface.

    With a flatter spectrum a cascade fills a gap with the mean of a wide region, and ignores the
    islands of points within it.
    """
    steps = np.maximum(np.diff(np.log(covariance.weights)), np.log(RATIO))
    return replace(covariance, weights=tuple(np.exp(np.cumsum([0, *steps])).tolist()))


def with_tension(plan: Plan, tension: float) -> Covariance:
    """The finest level that stands above the noise keeps its weight, and the others follow."""
    weights, rough, anchor = np.array(plan.covariance.weights), plan.rough, _first_resolved(plan)
    growth = _growth(tension, len(weights) - rough)
    wanted = np.append(weights[:rough], growth * weights[anchor] / growth[anchor - rough])
    # Finer levels may be raised, but are not starved of what the points show them to have.
    weights = np.where(np.arange(len(weights)) < anchor, np.maximum(wanted, weights), wanted)
    return replace(plan.covariance, weights=tuple(weights.tolist()))


def equivalent_tension(plan: Plan, solved: Covariance) -> float:
    """The tension whose weights are nearest to those that were solved with."""
    each = [with_tension(plan, tension).weights for tension in _TENSIONS]
    misfits = np.log(np.divide(each, solved.weights))[:, _first_resolved(plan) :]
    misfits -= misfits[:, :1]
    return float(_TENSIONS[np.argmin(np.square(misfits).sum(axis=1))])


def _first_resolved(plan: Plan) -> int:
    resolved = above_noise(plan.covariance, plan.smoothing, plan.radius)[plan.rough :] > 4
    return plan.rough + int(np.argmax(resolved)) if resolved.any() else plan.rough


def _growth(tension: float, count: int) -> Array:
    """GMT's spectrum, 1 / ((1 − T) k⁴ + T k²), as the variance in bands of a factor of three."""
    squares = _WAVENUMBER**2 * RATIO ** (-2.0 * np.arange(count))
    variances = 1 / ((1 - tension) * squares + tension)
    return variances / variances[0]
