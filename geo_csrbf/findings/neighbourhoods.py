"""Small least-squares fits to the neighbours of some points, all at once."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.points import Array

X, Y, VALUE, WEIGHT, RAW, SCORE, COVARIATES = range(7)
"""Columns of a table of points. VALUE is RAW less the covariates' terms, and the covariates run
from COVARIATES to the end."""

_RIDGE = 1e-3
"""In units of a neighbourhood's radius. It settles the slope across a track, and little else."""
_CELLS_A_RADIUS = 8
"""Points in one such cell of a neighbourhood count as one place. A track still has 17 places."""
_FEWEST_PLACES = 13
"""Twice the terms of a quadratic, and one for a shift. It would fit fewer places well by chance."""
_DIRECTIONS = np.exp(1j * np.pi * (np.arange(48) + 1 / np.e) / 48)
"""Steps are sought across these. They are close enough to part nearly any two neighbours, and none
follows the rows of gridded points."""
_FEWEST_ON_A_SIDE = 4
"""Fewer points beyond a step could be blunders."""


class Shifts(NamedTuple):
    """In each neighbourhood, the fit of a quadratic and a constant shift of some of the points."""

    size: Array
    precision: Array
    """The variance of a point of weight 1 over that of ``size``."""
    scatter: Array
    """The standard deviation of a point of weight 1 about the fit."""


class Neighbourhoods:
    def __init__(self, seeds: Array, tables: Array) -> None:
        """``tables`` (seeds, neighbours, columns) include each seed, unless it has many copies."""
        self.seeds, self.tables = seeds, tables
        offsets = tables[..., :2] - seeds[:, None, :2]
        self.radius = radius = np.sqrt(tables[:, -1, SCORE])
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
        design = self._terms[..., : 3 * degree] * self.others[..., None]
        ridge = np.diag([1e-9] + [_RIDGE] * (3 * degree - 1))
        inverse = np.linalg.inv(design.swapaxes(1, 2) @ design + ridge)
        coefficients = inverse @ (design.swapaxes(1, 2) @ self.values[..., None])
        residuals = self.values - (design @ coefficients)[..., 0]
        freedom = np.maximum(self.others.sum(axis=1) - 3 * degree, 1)
        miss = np.abs(coefficients[:, 0, 0]) / np.sqrt(1 + inverse[:, 0, 0])
        return miss, np.sqrt((residuals**2).sum(axis=1) / freedom)

    @classmethod
    def concatenate(cls, groups: Sequence["Neighbourhoods"]) -> "Neighbourhoods":
        seeds, tables = zip(*((group.seeds, group.tables) for group in groups), strict=True)
        return cls(np.concatenate(seeds), np.concatenate(tables))

    def take(self, rows: Array | slice) -> "Neighbourhoods":
        return Neighbourhoods(self.seeds[rows], self.tables[rows])

    def unweighted(self) -> "Neighbourhoods":
        if (self.tables[..., WEIGHT] == 1).all():
            return self
        tables = self.tables.copy()
        tables[..., WEIGHT] = 1
        return Neighbourhoods(self.seeds, tables)

    @cached_property
    def has_enough_places(self) -> Array:
        """Whether each can show its scatter, which copies or a tight cluster would hide."""
        cells = np.sort(np.rint(_CELLS_A_RADIUS * self.offsets) @ [1, 1j], axis=1)
        return 1 + np.count_nonzero(np.diff(cells, axis=1), axis=1) >= _FEWEST_PLACES

    @cached_property
    def scatter(self) -> Array:
        """The standard deviation of a point of weight 1 about a quadratic through them all."""
        return np.sqrt((self._residuals**2).sum(axis=1) / self._freedom)

    def shift_of(self, members: Array) -> Shifts:
        """Of the points that the mask ``members`` (seeds, neighbours) marks, against the others."""
        each = self._shifts(members[:, None] @ self._summands)
        return Shifts(*(figures[:, 0] for figures in each))

    def best_step(self) -> Shifts:
        """The shift of the points on one side of a straight line that explains the most."""
        across = ((self.offsets @ [1, 1j])[:, None] * _DIRECTIONS[:, None]).real
        order, seeds = np.argsort(across, axis=2), np.arange(len(across))
        sums = self._summands[seeds[:, None, None], order].cumsum(axis=2)
        sums = sums[:, :, _FEWEST_ON_A_SIDE - 1 : -_FEWEST_ON_A_SIDE]
        each = self._shifts(sums.reshape(len(seeds), -1, sums.shape[-1]))
        best = each.scatter.argmin(axis=1)
        return Shifts(*(figures[seeds, best] for figures in each))

    def _shifts(self, sums: Array) -> Shifts:
        """``sums`` (seeds, sets, :) are those of `_summands` over each set of shifted points."""
        product, weight, along_basis = sums[..., 0], sums[..., 1], sums[..., 2:]
        precision = weight - (along_basis**2).sum(axis=2)
        precision = np.where(precision > 1e-9 * weight, precision, 0.0)
        size = np.divide(product, precision, out=np.zeros_like(product), where=precision > 0)
        squares = (self._residuals**2).sum(axis=1)[:, None] - size * product
        return Shifts(size, precision, np.sqrt(squares.clip(0) / (self._freedom[:, None] - 1)))

    @cached_property
    def _summands(self) -> Array:
        """Each point's term in a shift's products with the residuals, itself and the basis."""
        roots = np.sqrt(self.tables[..., WEIGHT])
        return roots[..., None] * np.dstack([self._residuals, roots, self._basis])

    @cached_property
    def _terms(self) -> Array:
        u, v = np.moveaxis(self.offsets, -1, 0)
        return np.stack([u**0, u, v, u * u, u * v, v * v], axis=-1)

    @cached_property
    def _basis(self) -> Array:
        """Orthonormal columns that span the weighted quadratics; along a line, some are zero."""
        design = self._terms * np.sqrt(self.tables[..., WEIGHT, None])
        squares, vectors = np.linalg.eigh(design.swapaxes(1, 2) @ design)
        is_spanned = squares > 1e-10 * squares[:, -1:]
        return design @ (vectors / np.sqrt(np.where(is_spanned, squares, np.inf))[:, None])

    @cached_property
    def _residuals(self) -> Array:
        """About the quadratic, times the roots of the weights."""
        weighted = (self.values * np.sqrt(self.tables[..., WEIGHT]))[..., None]
        return (weighted - self._basis @ (self._basis.swapaxes(1, 2) @ weighted))[..., 0]

    @cached_property
    def _freedom(self) -> Array:
        return self.values.shape[1] - self._basis.any(axis=1).sum(axis=1)
