"""The polynomial trend, in whitened coordinates so that it is well conditioned anywhere."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from geo_csrbf.core.points import Array, from_origin

_THIN = 1e-3
"""Points narrower than this share of their length lie on a line: a slope across it is noise."""


@dataclass(frozen=True)
class Trend:
    centre: Array
    axes: Array
    """(2, 2) from centred to whitened coordinates; a row is zero if the points do not span it."""
    powers: Array
    """(terms, 2) exponents of the whitened coordinates."""

    @classmethod
    def about(cls, centre: Array, scatter: Array, degree: int | None) -> Trend:
        """For points with this centroid and covariance matrix."""
        variances, vectors = np.linalg.eigh(scatter)
        spanned = variances > _THIN**2 * variances[1]
        axes = (vectors / np.sqrt(np.where(spanned, variances, np.inf))).T
        powers = [
            (i, total - i)
            for total in range(0 if degree is None else degree + 1)
            for i in range(total + 1)
            if (spanned[0] or i == 0) and (spanned[1] or i == total)
        ]
        return cls(centre, axes, np.array(powers, dtype=np.int64).reshape(-1, 2))

    @property
    def dimensions(self) -> int:
        return int(self.axes.any(axis=1).sum())

    def basis(self, xy: Array, orders: tuple[int, int] = (0, 0)) -> Array:
        """(terms, n): the terms, or their derivatives along the whitened axes."""
        whitened = self.axes @ from_origin(xy, self.centre).T
        out = np.ones((len(self.powers), len(xy)))
        for row, powers in zip(out, self.powers, strict=True):
            for u, power, order in zip(whitened, powers, orders, strict=True):
                if order:
                    row *= np.prod(power - np.arange(order))
                for _ in range(power - order):
                    row *= u
        return out

    def evaluate(self, xy: Array, coefficients: Array, rows: int) -> Array:
        """The value and, for 3 or 6 ``rows``, its derivatives: dx, dy, dxx, dxy, dyy."""
        orders = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)][:rows]
        return chain_rule(np.array([coefficients @ self.basis(xy, o) for o in orders]), self.axes)


def chain_rule(rows: Array, matrix: Array) -> Array:
    """Derivatives with respect to x, from those with respect to u = ``matrix`` x."""
    if len(rows) == 1:
        return rows
    (a, b), (c, d) = matrix
    second = np.array(
        [[a * a, 2 * a * c, c * c], [a * b, a * d + b * c, c * d], [b * b, 2 * b * d, d * d]]
    )
    parts = [rows[:1], matrix.T @ rows[1:3]]
    return np.vstack([*parts, second @ rows[3:]] if len(rows) == 6 else parts)


def independent_columns(triangle: Array) -> list[int]:
    """Columns of a matrix that the ones before them do not explain."""
    kept: list[int] = []
    for k in range(triangle.shape[1]):
        column = triangle[:, k]
        rest = column - triangle[:, kept] @ np.linalg.lstsq(triangle[:, kept], column)[0]
        if np.linalg.norm(rest) > 1e-9 * np.linalg.norm(column):
            kept.append(k)
    return kept
