"""A logarithm and an arctangent without branches or calls, so that loops over them vectorise.

Both are accurate to about 1e-11.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from geo_csrbf.core.jit import inlined

_MANTISSA_BITS = 52
"""A double holds its mantissa in this many of its lowest bits, and its exponent above them."""
_MANTISSA_MASK = (1 << _MANTISSA_BITS) - 1
_EXPONENT_BIAS = 1023
"""A double stores its exponent plus this number."""
_BITS_OF_ONE = _EXPONENT_BIAS << _MANTISSA_BITS
_ROOT_2 = np.sqrt(2)
"""The series of the logarithm is taken about this, the geometric middle of a mantissa's range."""
_TAN_PI_OVER_8 = np.tan(np.pi / 8)
"""The series of the arctangent is taken about π/8, the middle of the first octant."""
_TINY = 1e-300
"""Added to a denominator, this avoids 0 / 0 at the origin without a branch."""


def _bit_cast(source: Any, target: Any) -> Any:
    """Make a compiled function that reads the bits of one numba type as another."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    def cast(typing_context: Any, value: Any) -> Any:
        return target(source), generate

    return intrinsic(cast)


_float_to_bits = _bit_cast(types.float64, types.int64)
_bits_to_float = _bit_cast(types.int64, types.float64)


@inlined
def log(x: float) -> float:
    """Return the natural logarithm of ``x``, which must be positive and not subnormal."""
    bits = _float_to_bits(x)
    mantissa = _bits_to_float(bits & _MANTISSA_MASK | _BITS_OF_ONE)
    exponent = float(np.int32(bits >> _MANTISSA_BITS) - np.int32(_EXPONENT_BIAS))
    # The logarithm of mantissa / √2 is 2 artanh(t), whose series converges quickly.
    t = (mantissa - _ROOT_2) / (mantissa + _ROOT_2)
    s = t * t
    series = 1 + s * (1 / 3 + s * (1 / 5 + s * (1 / 7 + s * (1 / 9 + s * (1 / 11 + s / 13)))))
    return (exponent + 0.5) * np.log(2) + 2 * t * series


@inlined
def arctan2(y: float, x: float) -> float:
    """Return the angle from the x axis to (x, y), between −π and π."""
    # The vector is reflected into the first octant, and its angle is reflected back at the end.
    steep = abs(y) > abs(x)
    smaller, larger = (abs(x), abs(y)) if steep else (abs(y), abs(x))
    # Subtracting π/8 and then halving leaves an angle that is small enough for a short series.
    t = (smaller - _TAN_PI_OVER_8 * larger) / (larger + _TAN_PI_OVER_8 * smaller + _TINY)
    t /= 1 + np.sqrt(1 + t * t)
    s = t * t
    series = 1 - s * (1 / 3 - s * (1 / 5 - s * (1 / 7 - s * (1 / 9 - s * (1 / 11 - s / 13)))))
    angle = np.pi / 8 + 2 * t * series
    angle = np.pi / 2 - angle if steep else angle
    angle = np.pi - angle if x < 0 else angle
    return -angle if y < 0 else angle
