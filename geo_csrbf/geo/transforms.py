"""Changes of scale that keep a surface non-negative."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from geo_csrbf.core.points import Array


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


def carry_back(transform: str | None, fitted: dict[str, Array]) -> dict[str, Array]:
    return fitted if transform is None else TRANSFORMS[transform].carry_back(fitted)
