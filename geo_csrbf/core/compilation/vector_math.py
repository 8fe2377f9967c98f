"""A logarithm and an arctangent without branches or calls, so that loops over them vectorise.

Both are good to about 1e-11.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from geo_csrbf.core.jit import inlined

_MANTISSA, _ONE = (1 << 52) - 1, 1023 << 52
_ROOT_2, _TAN_EIGHTH = np.sqrt(2), np.tan(np.pi / 8)


def _reinterpreting(source: Any, target: Any) -> Any:
    def typed(context: Any, value: Any) -> Any:
        return target(source), lambda c, builder, _, given: builder.bitcast(
            given[0], c.get_value_type(target)
        )

    return intrinsic(typed)


_bits, _number = (
    _reinterpreting(types.float64, types.int64),
    _reinterpreting(types.int64, types.float64),
)


@inlined
def log(x: float) -> float:
    """For a positive, normal number."""
    bits = _bits(x)
    mantissa, exponent = (
        _number(bits & _MANTISSA | _ONE),
        float(np.int32(bits >> 52) - np.int32(1023)),
    )
    t = (mantissa - _ROOT_2) / (mantissa + _ROOT_2)
    s = t * t
    series = 1 + s * (1 / 3 + s * (1 / 5 + s * (1 / 7 + s * (1 / 9 + s * (1 / 11 + s / 13)))))
    return (exponent + 0.5) * np.log(2) + 2 * t * series


@inlined
def arctan2(y: float, x: float) -> float:
    steep = abs(y) > abs(x)
    low, high = (abs(x), abs(y)) if steep else (abs(y), abs(x))
    # Turning back by an eighth of a half turn leaves an angle small enough for a short series.
    t = (low - _TAN_EIGHTH * high) / (high + _TAN_EIGHTH * low + 1e-300)
    t /= 1 + np.sqrt(1 + t * t)
    s = t * t
    series = 1 - s * (1 / 3 - s * (1 / 5 - s * (1 / 7 - s * (1 / 9 - s * (1 / 11 - s / 13)))))
    angle = np.pi / 8 + 2 * t * series
    angle = np.pi / 2 - angle if steep else angle
    angle = np.pi - angle if x < 0 else angle
    return -angle if y < 0 else angle
