"""The coordinates a thin-plate spline is solved in, and its unpenalised polynomials."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from geo_csrbf.core.covariance.anisotropy import stretch_of
from geo_csrbf.core.points import Array

Axes = tuple[int, ...]
"""A partial derivative is named by its axes, so () is the value and (0, 1) is ∂²/∂x∂y."""


@dataclass(frozen=True)
class Scaling:
    """Centred, isotropic coordinates in which the points span one unit."""

    origin: Array
    """(d,): the middle of the points' bounds."""
    matrix: Array
    """(d, d): local coordinates are (xy − origin) @ matrix."""

    @classmethod
    def around(cls, xy: Array, anisotropy: tuple[float, float] | None) -> Scaling:
        # Centre first: UTM northings lose about seven digits when squared.
        origin = (xy.min(axis=0) + xy.max(axis=0)) / 2
        matrix = np.eye(xy.shape[1]) if anisotropy is None else stretch_of(*anisotropy)
        extent = np.ptp((xy - origin) @ matrix, axis=0).max()
        return cls(origin, matrix / (extent or 1.0))

    @property
    def dimensions(self) -> int:
        return len(self.origin)

    @property
    def length(self) -> float:
        """The length of one local unit, in the units of the coordinates."""
        return float(abs(np.linalg.det(self.matrix)) ** (-1 / self.dimensions))

    def local(self, xy: Array) -> Array:
        # A place must always map to the same bits, and the rounding of BLAS varies with the row.
        return np.sum((xy - self.origin)[:, :, None] * self.matrix, axis=1)

    def smoothing_unit(self, order: int) -> float:
        """Return the λ, in the user's units, that equals a local λ of 1."""
        return self.length ** (2 * order - self.dimensions)

    def name_derivatives(self, local: dict[Axes, Array]) -> dict[str, Array]:
        """Turn derivatives along the local axes into ``dx``, ``dxy``, ... by the chain rule."""
        named: dict[str, Any] = {}
        for axes in filter(None, local):
            named["d" + "".join("xyz"[axis] for axis in axes)] = sum(
                self.matrix[axes, local_axes].prod() * local[tuple(sorted(local_axes))]
                for local_axes in itertools.product(range(self.dimensions), repeat=len(axes))
            )
        return named


def partials(dimensions: int, highest: int) -> list[Axes]:
    """List the partial derivatives up to an order. Read as products, they are the monomials."""
    return [
        axes
        for order in range(highest + 1)
        for axes in itertools.combinations_with_replacement(range(dimensions), order)
    ]


def polynomials(xy: Array, degree: int, axes: Axes = ()) -> Array:
    """Return the monomials (n, terms) up to ``degree``, differentiated along ``axes``."""
    monomials = partials(xy.shape[1], degree)
    columns = np.ones((len(xy), len(monomials)))
    for j, monomial in enumerate(monomials):
        for axis in range(xy.shape[1]):
            power = monomial.count(axis)
            times = axes.count(axis)
            columns[:, j] *= math.perm(power, times) * xy[:, axis] ** max(power - times, 0)
    return columns
