"""The polynomial trend, in whitened coordinates so that it is well conditioned anywhere."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from geo_csrbf.core.evaluation.jets import ORDERS, pulled_back_linearly
from geo_csrbf.core.points import Array, from_origin

_MIN_ASPECT = 1e-3
"""Points narrower than this share of their length count as collinear, since a slope across them
would be noise."""


@dataclass(frozen=True)
class Trend:
    """The monomials of a trend, in coordinates (u, v) in which the points have unit covariance."""

    centre: Array
    axes: Array
    """(2, 2): the map from centred coordinates to (u, v). An axis with no spread has a zero row."""
    powers: Array
    """(terms, 2): the exponents of u and v in each monomial."""

    @classmethod
    def about(cls, centre: Array, scatter: Array, degree: int | None) -> Trend:
        """Make the trend of this degree for points with this centroid and covariance matrix.

        A degree of None gives no terms. Terms along an axis with no spread are left out.
        """
        variances, directions = np.linalg.eigh(scatter)
        spanned = variances > _MIN_ASPECT**2 * variances[-1]
        axes = (directions / np.sqrt(np.where(spanned, variances, np.inf))).T
        spans_u, spans_v = spanned
        powers = [
            (u_power, total - u_power)
            for total in range(0 if degree is None else degree + 1)
            for u_power in range(total + 1)
            if (spans_u or u_power == 0) and (spans_v or u_power == total)
        ]
        return cls(centre, axes, np.array(powers, dtype=np.int64).reshape(-1, 2))

    @property
    def dimensions(self) -> int:
        """The number of directions in which the points are spread."""
        return int(self.axes.any(axis=1).sum())

    def basis(self, xy: Array, orders: tuple[int, int] = (0, 0)) -> Array:
        """Return the monomials (terms, n) at ``xy``, differentiated ``orders`` times by u and v."""
        whitened = self.axes @ from_origin(xy, self.centre).T
        out = np.ones((len(self.powers), len(xy)))
        for row, powers in zip(out, self.powers, strict=True):
            for coordinate, power, order in zip(whitened, powers, orders, strict=True):
                if order:
                    row *= np.prod(power - np.arange(order))
                for _ in range(power - order):
                    row *= coordinate
        return out

    def evaluate(self, xy: Array, coefficients: Array, rows: int) -> Array:
        """Return the trend's value and, for 3 or 6 ``rows``, its dx, dy, dxx, dxy and dyy."""
        whitened = [coefficients @ self.basis(xy, orders) for orders in ORDERS[:rows]]
        return pulled_back_linearly(np.array(whitened), self.axes)


def independent_columns(triangle: Array) -> list[int]:
    """List the columns of a matrix that are not linear combinations of those before them."""
    kept: list[int] = []
    for k in range(triangle.shape[1]):
        column = triangle[:, k]
        residual = (
            column - triangle[:, kept] @ np.linalg.lstsq(triangle[:, kept], column, rcond=None)[0]
        )
        if np.linalg.norm(residual) > 1e-9 * np.linalg.norm(column):
            kept.append(k)
    return kept
