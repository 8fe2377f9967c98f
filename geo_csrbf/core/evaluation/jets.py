"""Calculus on jets: arrays whose first axis holds a function and its derivatives, as in `NAMES`."""

import numpy as np

from geo_csrbf.core.points import Array

NAMES = ("value", "dx", "dy", "dxx", "dxy", "dyy")
LENGTHS = (1, 3, 6)
"""Of a jet, for each order of derivative."""
_SECOND = ((3, 1, 1), (4, 1, 2), (5, 2, 2))
"""The row of each second derivative, and of the two first derivatives that it is made of."""


def product(f: Array, g: Array) -> Array:
    out = f * g[0]
    out[1:] += f[0] * g[1:]
    for row, i, j in _SECOND if len(f) > 3 else ():
        out[row] += f[i] * g[j] + f[j] * g[i]
    return out


def quotient(f: Array, g: Array) -> Array:
    inverse = 1 / g[0]
    return product(f, composed(inverse, -(inverse**2), 2 * inverse**3, g))


def composed(value: Array, first: Array, second: Array, inner: Array) -> Array:
    """The jet of a function of ``inner``, given its value and its two derivatives there."""
    out = first * inner
    out[0] = value
    for row, i, j in _SECOND if len(inner) > 3 else ():
        out[row] += second * inner[i] * inner[j]
    return out


def step(inner: Array) -> Array:
    """From 0 to 1 as ``inner`` goes from 0 to 1. It is quintic, so curvature does not jump."""
    t = np.clip(inner[0], 0, 1)
    value = t**3 * (10 - 15 * t + 6 * t * t)
    return composed(value, 30 * (t * (1 - t)) ** 2, 60 * t * (1 - t) * (1 - 2 * t), inner)


def pulled_back(f: Array, u: Array, v: Array) -> Array:
    """The jet in (x, y) of a function whose jet in (u, v) is ``f``."""
    if len(f) == 1:
        return f
    out = f[1] * u + f[2] * v
    out[0] = f[0]
    for row, i, j in _SECOND if len(f) > 3 else ():
        out[row] += f[3] * u[i] * u[j] + f[4] * (u[i] * v[j] + u[j] * v[i]) + f[5] * v[i] * v[j]
    return out


def squared_length(offsets: Array, order: int) -> Array:
    """The jet of x² + y², at ``offsets`` (..., 2)."""
    x, y = offsets[..., 0], offsets[..., 1]
    rows = x * x + y * y, 2 * x, 2 * y, 2.0, 0.0, 2.0
    return np.stack(np.broadcast_arrays(*rows[: LENGTHS[order]]))
