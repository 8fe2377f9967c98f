"""Expectation propagation (Minka, 2001) for values that are known only to lie beyond a limit.

Each has a **stand-in**: a measurement that would change the prediction of the surface at its place
as the inequality does, in mean and in variance. That prediction, from all the other points, is
called the cavity. Every value here is a **depth**: a distance from the limit, which is positive on
the side where the true value lies.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from geo_csrbf.core.points import Array

_DEEPEST = 5.0
"""A cavity this many standard deviations inside its limit has a stand-in with a millionth of its
own precision. With less, the next cavity would be lost in rounding."""
_MOST_CONTRADICTED = -30.0
"""So far outside its limit, a stand-in is a measurement at the limit to a part in a thousand."""

_DAMPING, _BOLD_SWEEPS = 0.8, 6
"""With 0.95 the sweeps may cycle where there is little noise, and with 0.6 they take half as long
again. After so many sweeps the steps shrink, which ends any cycle."""
_NEGLIGIBLE = 1e-3
"""A variance of the surface below this share of the noise's is too small to measure moves by."""

_PRIOR_RANGES = 2.0
"""The priors of all the censored values together count as one measurement, whose standard deviation
is this many times the range of the values. If four fifths are censored, 1 lifts the surface there
by a quarter of its error, and 4 lets it sink by as much."""


class Cavity(NamedTuple):
    depth: Array
    variance: Array
    """Of the surface, without the noise."""


class StandIns(NamedTuple):
    depth: Array
    precision: Array
    """One over the variance of their errors, of which the noise of a measurement is a part."""

    @classmethod
    def of_prior(cls, count: int, prior: float) -> StandIns:
        """The first stand-ins. From measurements at the limits, the sweeps would take many times
        as long, since a surface with little noise could sink only by that noise in each."""
        return cls(np.zeros(count), np.full(count, prior))

    @classmethod
    def matching(cls, cavity: Cavity, noise: Array, prior: float) -> StandIns:
        """``noise`` is the variance that a measurement would have had.

        Where every value is censored, nothing but a prior keeps the surface from sinking without
        end. It is a measurement at the limit, whose precision is ``prior``.
        """
        std = np.sqrt(cavity.variance + noise)
        z = np.clip(cavity.depth / std, _MOST_CONTRADICTED, _DEEPEST)
        mean = _inverse_mills_ratio(z) + z
        variance_lost = (mean - z) * mean
        depth = np.maximum(cavity.depth, z * std) + std / mean
        precision = variance_lost / (std**2 - variance_lost * cavity.variance)
        total = precision + prior
        return cls(depth * precision / total, total)

    def toward(self, other: StandIns, share: float) -> StandIns:
        """A step of this share of the way, in the natural parameters of the normal distribution."""
        own, theirs = (1 - share) * self.precision, share * other.precision
        return StandIns((own * self.depth + theirs * other.depth) / (own + theirs), own + theirs)

    def applied_to(self, cavity: Cavity) -> Cavity:
        """What is known of the surface with these stand-ins too."""
        kept = 1 / (1 + cavity.variance * self.precision)
        return Cavity(self.depth + kept * (cavity.depth - self.depth), kept * cavity.variance)


def damping(sweep: int) -> float:
    """The share of a full step that this sweep takes. Neighbours would overshoot together."""
    return _DAMPING * min(1.0, _BOLD_SWEEPS / (sweep + 1))


def squared_moves(earlier: Cavity, later: Cavity, noise: Array) -> Array:
    """How far the surface and its error have moved, squared, over the surface's variance."""
    std, earlier_std = np.sqrt(later.variance), np.sqrt(earlier.variance)
    squares = np.square(later.depth - earlier.depth) + np.square(std - earlier_std)
    return squares / (later.variance + _NEGLIGIBLE * noise)


def drawn_depth(surface: Array, noise: Array, uniform: Array) -> Array:
    """A value that might have been measured beyond the limit, if the surface is at this depth."""
    std = np.sqrt(noise)
    log_beyond = scipy.special.log_ndtr(np.maximum(surface / std, _MOST_CONTRADICTED))
    return np.maximum(surface - std * scipy.special.ndtri_exp(log_beyond + np.log(uniform)), 0.0)


def prior_precision(spread: float, count: float) -> float:
    """See `StandIns.matching`. That of each of ``count`` values, if all have this range."""
    return 1 / ((_PRIOR_RANGES * spread) ** 2 * max(count, 1))


def _inverse_mills_ratio(z: Array) -> Array:
    """φ(z) / Φ(z), in a form that does not underflow."""
    return np.sqrt(2 / np.pi) / scipy.special.erfcx(-z / np.sqrt(2))
