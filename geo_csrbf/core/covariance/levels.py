"""The levels of a covariance: one kernel at several radii, each with a weight."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from geo_csrbf.core.compilation.simd import positive_part, root
from geo_csrbf.core.jit import compiled, inlined
from geo_csrbf.core.kernels import Kernel, Wendland
from geo_csrbf.core.points import Array

_PIECES, _TERMS = 512, 6
"""512 polynomials of six terms match every named kernel to 1e-10, and stay in cache."""

NOISE_FLOOR = 1e-12
"""The least noise variance, as a share of the signal's, that double precision can carry."""


class LevelTable(NamedTuple):
    """A `Covariance` in the form that compiled loops take."""

    radii: Array
    weights: Array
    kernel: Array
    """See `tabulate`."""
    is_wendland: bool
    """Whether the kernel is Wendland C² or C⁴, whose formulas are quicker than the table."""
    is_c4: bool


@dataclass(frozen=True)
class Covariance:
    """Σⱼ weights[j] ψ(r / radii[j]), with the radii ascending."""

    kernel: Kernel
    radii: tuple[float, ...]
    weights: tuple[float, ...] = (1.0,)

    @property
    def radius(self) -> float:
        return self.radii[-1]

    @property
    def is_smooth(self) -> bool:
        """Whether the kernel has more continuous derivatives than Wendland C²."""
        return self.kernel.smoothness > 2

    @cached_property
    def table(self) -> LevelTable:
        radii, weights = np.array(self.radii, float), np.array(self.weights, float)
        is_c2, is_c4 = self.kernel == Wendland(k=1), self.kernel == Wendland(k=2)
        return LevelTable(radii, weights, tabulate(self.kernel), is_c2 or is_c4, is_c4)

    def __getstate__(self) -> dict[str, Any]:
        """Without the cached table, which would otherwise travel with every task."""
        return {name: value for name, value in vars(self).items() if name != "table"}

    def part(self, start: int, stop: int | None = None, unit: float = 1.0) -> Covariance:
        """Some of the levels, their weights in multiples of ``unit``."""
        weights = tuple(weight / unit for weight in self.weights[start:stop])
        return Covariance(self.kernel, self.radii[start:stop], weights)

    def __call__(self, distance: Array) -> Array:
        flat = np.ascontiguousarray(distance, dtype=float).ravel()
        out = np.zeros_like(flat)
        _covariances(flat, self.table, out)
        return out.reshape(np.shape(distance))


@lru_cache(maxsize=32)
def tabulate(kernel: Kernel) -> Array:
    """ψ, ψ′ and ψ″ as piecewise quintics in √r, shape (3, pieces + 1, 6); the last piece is zero.

    One compiled loop then serves every kernel. The square root crowds the pieces toward r = 0,
    where kernels with logarithms or fractional powers are least smooth.
    """
    nodes = (1 - np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)) / 2
    r = ((np.arange(_PIECES) + nodes[:, None]) / _PIECES) ** 2
    table = np.zeros((3, _PIECES + 1, _TERMS))
    for order, values in enumerate((kernel(r), kernel.derivative(r, 1), kernel.derivative(r, 2))):
        table[order, :-1] = np.linalg.solve(np.vander(nodes), values).T
    return table


@inlined
def look_up(table: Array, order: int, r: float) -> float:
    """The derivative of ψ of this order at ``r``, from what `tabulate` gave."""
    position = np.sqrt(min(r, 1.0)) * _PIECES
    piece = int(position)
    value = 0.0
    for term in range(_TERMS):
        value = value * (position - piece) + table[order, piece, term]
    return value


@compiled
def wendland(r: float, is_c4: bool) -> float:
    """Wendland C², or else C⁴."""
    rest = 1.0 - r if r < 1.0 else 0.0
    square = rest * rest
    return square * square * wendland_factor(r, rest, 1.0, is_c4)


@inlined
def wendland_lanes(dx: Any, dy: Any, scale: float, weight: float, is_c4: bool) -> Any:
    """``weight`` times `wendland` of ``scale`` times the lengths, for vectors of `simd`."""
    r = root(dx * dx + dy * dy) * scale
    rest = positive_part(1.0 - r)
    square = rest * rest
    return square * square * wendland_factor(r, rest, weight, is_c4)


@inlined
def wendland_factor(r: Any, rest: Any, weight: float, is_c4: bool) -> Any:
    """``weight`` times `wendland`, over the fourth power of ``rest``, which is 1 − r."""
    if is_c4:
        return rest * rest * ((r * (35 / 3 * weight) + 6.0 * weight) * r + weight)
    return r * (4.0 * weight) + weight


@compiled
def _covariances(distance: Array, levels: LevelTable, out: Array) -> None:
    add_covariance(distance, len(distance), levels, out)


@inlined
def add_covariance(distance: Array, count: int, levels: LevelTable, out: Array) -> None:
    """Add the sum of the levels at the first ``count`` distances to ``out``."""
    for level in range(len(levels.radii)):
        add_level(distance, count, levels, level, out)


@inlined
def add_level(distance: Array, count: int, levels: LevelTable, level: int, out: Array) -> None:
    """Add one level's ρ ψ(d / R) at the first ``count`` distances d to ``out``."""
    scale, weight = 1.0 / levels.radii[level], levels.weights[level]
    if levels.is_wendland:
        for i in range(count):
            out[i] += weight * wendland(distance[i] * scale, levels.is_c4)
    else:
        for i in range(count):
            out[i] += weight * look_up(levels.kernel, np.int64(0), distance[i] * scale)


@inlined
def level_slope(distance: Array, count: int, levels: LevelTable, level: int, out: Array) -> None:
    """Set ``out`` to one level's derivative by the distance, divided by the distance."""
    scale = 1.0 / levels.radii[level]
    weight = levels.weights[level] * scale * scale
    if levels.is_c4:
        for i in range(count):
            r = distance[i] * scale
            out[i] = -56 / 3 * weight * max(1 - r, 0.0) ** 5 * (5 * r + 1)
    elif levels.is_wendland:
        for i in range(count):
            out[i] = -20 * weight * max(1 - distance[i] * scale, 0.0) ** 3
    else:
        for i in range(count):
            out[i] = weight * _slope_over_distance(levels.kernel, distance[i] * scale)


@inlined
def level_curvature(
    distance: Array, count: int, levels: LevelTable, level: int, out: Array
) -> None:
    """Set ``out`` to the derivative of `level_slope` by the distance, divided by the distance."""
    scale = 1.0 / levels.radii[level]
    weight = levels.weights[level] * scale**4
    if levels.is_c4:
        for i in range(count):
            out[i] = 560 * weight * max(1 - distance[i] * scale, 0.0) ** 4
    elif levels.is_wendland:
        for i in range(count):
            r = distance[i] * scale
            out[i] = 60 * weight * max(1 - r, 0.0) ** 2 / (r + 1e-100)
    else:
        for i in range(count):
            r = distance[i] * scale
            excess = look_up(levels.kernel, np.int64(2), r) - _slope_over_distance(levels.kernel, r)
            out[i] = weight * excess / (r * r + 1e-100)


@inlined
def _slope_over_distance(table: Array, r: float) -> float:
    """ψ′(r) / r. At a centre the table's rounding would swamp it, so there it is its limit, ψ″."""
    return look_up(table, np.int64(1), r) / r if r > 1e-7 else look_up(table, np.int64(2), r)
