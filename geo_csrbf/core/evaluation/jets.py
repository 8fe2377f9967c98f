"""Calculus on jets. A jet is an array whose first axis holds a function and its derivatives."""

import numpy as np

from geo_csrbf.core.points import Array

NAMES = ("value", "dx", "dy", "dxx", "dxy", "dyy")
"""A jet's rows are in this order. A jet of lower order has only the first of them."""
VALUE, DX, DY, DXX, DXY, DYY = range(len(NAMES))
ORDERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
"""Each row is differentiated this many times along x and along y."""
LENGTHS = (1, 3, 6)
"""A jet with derivatives up to order k has ``LENGTHS[k]`` rows."""


def _second_derivatives(jet: Array) -> tuple[tuple[int, int, int], ...]:
    """List the row of each second derivative in ``jet``, with the rows of its two directions."""
    return ((DXX, DX, DX), (DXY, DX, DY), (DYY, DY, DY)) if len(jet) > DXX else ()


def product(f: Array, g: Array) -> Array:
    """Return the jet of f · g, by Leibniz's rule."""
    out = f * g[VALUE]
    out[DX:] += f[VALUE] * g[DX:]
    for row, i, j in _second_derivatives(f):
        out[row] += f[i] * g[j] + f[j] * g[i]
    return out


def quotient(f: Array, g: Array) -> Array:
    """Return the jet of f / g."""
    inverse = 1 / g[VALUE]
    return product(f, composed(inverse, -(inverse**2), 2 * inverse**3, g))


def composed(value: Array, first: Array, second: Array, inner: Array) -> Array:
    """Return the jet of h(``inner``), given the value and the two derivatives of h there."""
    out = first * inner
    out[VALUE] = value
    for row, i, j in _second_derivatives(inner):
        out[row] += second * inner[i] * inner[j]
    return out


def step(inner: Array) -> Array:
    """Return the jet of a smooth step, which rises from 0 to 1 as ``inner`` does.

    The step is a quintic, so that its curvature does not jump at either end.
    """
    t = np.clip(inner[VALUE], 0, 1)
    value = t**3 * (10 - 15 * t + 6 * t * t)
    first = 30 * (t * (1 - t)) ** 2
    second = 60 * t * (1 - t) * (1 - 2 * t)
    return composed(value, first, second, inner)


def pulled_back_linearly(f: Array, matrix: Array) -> Array:
    """As `pulled_back` for a jet (rows, n), where (u, v) = ``matrix`` (x, y)."""
    coordinates = np.zeros((2, len(NAMES), 1))
    coordinates[:, [DX, DY], 0] = matrix
    u, v = coordinates[:, : len(f)]
    return pulled_back(f, u, v)


def pulled_back(f: Array, u: Array, v: Array) -> Array:
    """Return the jet in (x, y) of a function whose jet in (u, v) is ``f``, by the chain rule.

    ``u`` and ``v`` are the jets in (x, y) of those two coordinates.
    """
    if len(f) == 1:
        return f
    f_u, f_v = f[DX], f[DY]
    out = f_u * u + f_v * v
    out[VALUE] = f[VALUE]
    for row, i, j in _second_derivatives(f):
        f_uu, f_uv, f_vv = f[DXX:]
        out[row] += f_uu * u[i] * u[j] + f_uv * (u[i] * v[j] + u[j] * v[i]) + f_vv * v[i] * v[j]
    return out


def squared_length(offsets: Array, order: int) -> Array:
    """Return the jet of x² + y² at ``offsets`` (..., 2), with derivatives up to ``order``."""
    x, y = offsets[..., 0], offsets[..., 1]
    rows = x * x + y * y, 2 * x, 2 * y, 2.0, 0.0, 2.0
    return np.stack(np.broadcast_arrays(*rows[: LENGTHS[order]]))
