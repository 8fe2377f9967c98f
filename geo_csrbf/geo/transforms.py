"""Changes of scale that keep a surface non-negative, and limits that keep it within a range."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from geo_csrbf.core.points import Array

_OUTWARD = np.array([[-1], [1]])
"""The direction in which a value passes the lower limit, and the upper."""


@dataclass(frozen=True)
class Transform:
    forward: Callable[[Array], Array]
    back: Callable[[Array], Array]
    back_derivatives: Callable[[Array], tuple[Array, Array]]
    """First and second."""

    def carry_back(self, fitted: dict[str, Array]) -> dict[str, Array]:
        """The value, standard error and derivatives of an evaluation, in the data's units."""
        value = fitted["value"]
        result = {"value": self.back(value)}
        if "stderr" in fitted:
            # Unlike the delta method, this is not zero where a square root touches zero.
            spread = fitted["stderr"]
            result["stderr"] = (self.back(value + spread) - self.back(value - spread)) / 2
        if "dx" in fitted:
            first, second = self.back_derivatives(value)
            for name in ("dx", "dy"):
                result[name] = first * fitted[name]
            for name in {"dxx", "dxy", "dyy"} & fitted.keys():
                slopes = fitted["d" + name[1]] * fitted["d" + name[2]]
                result[name] = first * fitted[name] + second * slopes
        return result


def _exp_derivatives(value: Array) -> tuple[Array, Array]:
    return (np.exp(value),) * 2


def _square(value: Array) -> Array:
    return np.maximum(value, 0) ** 2


def _square_derivatives(value: Array) -> tuple[Array, Array]:
    return 2 * np.maximum(value, 0), 2.0 * (value > 0)


TRANSFORMS = {
    "log": Transform(np.log, np.exp, _exp_derivatives),
    "sqrt": Transform(np.sqrt, _square, _square_derivatives),
}


def forward(transform: str | None, values: Array) -> Array:
    return values if transform is None else TRANSFORMS[transform].forward(values)


def back(transform: str | None, values: Array) -> Array:
    return values if transform is None else TRANSFORMS[transform].back(values)


def fit_limits(transform: str | None, limits: Array) -> Array:
    """``limits`` on the scale of the fit. Those that the transform keeps anyway are infinite."""
    if transform is None:
        return limits
    return np.where(limits > 0, forward(transform, np.where(limits > 0, limits, 1)), -np.inf)


def limited(
    transform: str | None, limits: Array | None, value: Array, step: Array | float = 0.0
) -> Array:
    """``value + step`` in the data's units, where both ``value`` and the sum are kept in limits.

    ``limits`` are (2,), or (2, n) if they differ from place to place.

    A step starts from the limited value, so intervals do not shrink to nothing just where the
    unlimited surface is most wrong.
    """
    if limits is None:
        return back(transform, value + step)
    low, high = limits
    return np.clip(
        back(transform, np.clip(value, *fit_limits(transform, limits)) + step), low, high
    )


def observation(
    transform: str | None,
    limits: Array | None,
    value: Array,
    deviate: float,
    std: Array,
    noise: Array | float,
) -> Array:
    """The quantile of a new observation at a normal ``deviate``, in the data's units.

    ``std`` is of its whole error. ``noise`` (2, n) is the part of that which can carry it beyond
    each limit, and is 0 at a limit that observations keep to.
    """
    if limits is None:
        return back(transform, value + deviate * std)
    limits = limits.reshape(2, -1)
    scaled, overshoot = fit_limits(transform, limits), abs(deviate) * noise
    widened = np.where(overshoot > 0, back(transform, scaled + overshoot * _OUTWARD), limits)
    return np.clip(back(transform, np.clip(value, *scaled) + deviate * std), *widened)


def exceedance(
    transform: str | None, limits: Array | None, value: Array, stderr: Array, threshold: float
) -> Array:
    """The probability that `limited` lies above ``threshold``, for a normal step of ``stderr``."""
    from scipy.special import ndtr

    low, high = (-np.inf, np.inf) if limits is None else limits
    if limits is not None:
        value = np.clip(value, *fit_limits(transform, limits))
    with np.errstate(divide="ignore", invalid="ignore"):
        scaled_threshold = forward(transform, np.array(threshold))
        score = (value - scaled_threshold) / stderr
    # A surface that has no error does not lie above its own value.
    score = np.where((stderr == 0) & (value == scaled_threshold), -np.inf, score)
    is_passed = (threshold < low) | (transform is not None and threshold < 0)
    score = np.where(threshold >= high, -np.inf, np.where(is_passed, np.inf, score))
    return np.where(np.isnan(value + stderr), np.nan, ndtr(score))


def held(transform: str | None, limits: Array, value: Array) -> Array:
    """(2, n): whether ``value``, on the scale of the fit, is held at the lower or upper limit."""
    low, high = fit_limits(transform, limits)
    return np.array([value < low, value > high])


def carry_back(
    transform: str | None, fitted: dict[str, Array], limits: Array | None = None
) -> dict[str, Array]:
    """See `Transform.carry_back`. The surface is level where it is held at one of ``limits``."""
    if limits is not None:
        value = fitted["value"]
        is_held = held(transform, limits, value).any(axis=0)
        clipped = np.clip(value, *fit_limits(transform, limits))
        free = carry_back(transform, fitted | {"value": clipped})
        result = {name: np.where(is_held, 0.0, free[name]) for name in free if name.startswith("d")}
        result["value"] = limited(transform, limits, value)
        if "stderr" in fitted:
            up, down = (limited(transform, limits, value, s * fitted["stderr"]) for s in (1, -1))
            result["stderr"] = (up - down) / 2
        return result
    return fitted if transform is None else TRANSFORMS[transform].carry_back(fitted)
