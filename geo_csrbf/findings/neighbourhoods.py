"""Small least-squares fits to the neighbours of some points, all at once."""

from functools import cached_property

import numpy as np

from geo_csrbf.core.points import Array

X, Y, VALUE, WEIGHT, RAW, SCORE = range(6)
"""Columns of a table of points. VALUE is RAW less the covariates' terms."""

_RIDGE = 1e-3
"""In units of a neighbourhood's radius. It settles the slope across a track, and little else."""


class Neighbourhoods:
    def __init__(self, seeds: Array, tables: Array) -> None:
        """``tables`` (seeds, neighbours, columns) include each seed, unless it has many copies."""
        self.seeds = seeds
        offsets = tables[..., :2] - seeds[:, None, :2]
        radius = np.sqrt(tables[:, -1, SCORE])
        self.offsets = offsets / np.where(radius > 0, radius, 1)[:, None, None]
        self.values = tables[..., VALUE] - seeds[:, None, VALUE]
        self.others = (tables[..., SCORE] > 0) | (self.values != 0)
        """Which neighbours are neither the seed nor a copy of it."""

    @cached_property
    def thickness(self) -> Array:
        """The width of each neighbourhood over its length: 0 on a line, and 1 in a disc."""
        centred = self.offsets - self.offsets.mean(axis=1, keepdims=True)
        small, large = np.linalg.eigvalsh(centred.swapaxes(1, 2) @ centred).clip(0).T
        return np.sqrt(np.divide(small, large, out=np.full_like(small, np.nan), where=large > 0))

    def from_median(self) -> tuple[Array, Array]:
        """How far each seed is from its neighbours' median, and how far most of them are."""
        centre = np.median(self.values, axis=1)
        return np.abs(centre), np.quantile(np.abs(self.values - centre[:, None]), 0.75, axis=1)

    def from_polynomial(self, degree: int) -> tuple[Array, Array]:
        """The same for a fit to the others: the miss, allowing for extrapolation, and their RMS."""
        u, v = np.moveaxis(self.offsets, -1, 0)
        terms = [u**0, u, v, u * u, u * v, v * v][: 3 * degree]
        design = np.stack(terms, axis=-1) * self.others[..., None]
        ridge = np.diag([1e-9] + [_RIDGE] * (len(terms) - 1))
        inverse = np.linalg.inv(design.swapaxes(1, 2) @ design + ridge)
        coefficients = inverse @ (design.swapaxes(1, 2) @ self.values[..., None])
        residuals = self.values - (design @ coefficients)[..., 0]
        freedom = np.maximum(self.others.sum(axis=1) - len(terms), 1)
        miss = np.abs(coefficients[:, 0, 0]) / np.sqrt(1 + inverse[:, 0, 0])
        return miss, np.sqrt((residuals**2).sum(axis=1) / freedom)
