"""Kriging with all the levels and the lines, for one square of the plane, by a dense solve.

The square sees its own points one by one, and those of the eight squares around it as cell means.
Cells are taken in the extra coordinates too, so that no mean reaches across a barrier.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from geo_csrbf.core import dense
from geo_csrbf.core.boxes import Box, inside, padded
from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.points import Array
from geo_csrbf.core.random_field import RandomField, key_of, white_noise
from geo_csrbf.core.separation import STRENGTH, Sides, separated_covariance
from geo_csrbf.core.sites import Sites, cell_keys, number_keys, scramble, with_tracks
from geo_csrbf.core.windows import NOISE_FLOOR, misplacement
from geo_csrbf.lines.linework import Linework, crossed_cells

BLEND, _DETAIL, CONTEXT = 0.33, 0.45, 1.1
"""Margins of a square, in sides: where it is blended, where it sees each point, and any at all."""
_CONTEXT_CELLS = 3.7
"""To a side. Finer ones change the square's surface by under a tenth of its standard error."""
_MOST_DETAIL = 450
"""Sites within the margin of detail. Beside much denser points they become cell means too."""
_SPANNING = 2.0
"""A level this many times as wide as the neighbourhood stands in for all wider ones."""
_BATCH = 512
"""Places evaluated at a time, so that their covariances stay in cache."""


@dataclass(frozen=True)
class FieldModel:
    """Variances are multiples of the finest level's."""

    covariance: Covariance
    """For values."""
    likeliest: Covariance
    """For standard errors. Tension makes the two differ."""
    stretch: Array
    smoothing: float
    cell: float
    """Points this close tell no more than their mean does; 0 if each counts."""
    slope: float
    """How freely each region follows a plane of its own, from 0 to 1."""
    variance: float
    """Of the finest level, in the units of the values."""


class Neighbourhood:
    """``square`` is None for the one neighbourhood of a small survey, which is all of ``box``."""

    def __init__(
        self, sites: Sites, linework: Linework, model: FieldModel, box: Box, square: Box | None
    ) -> None:
        self.linework, self.model = linework, model
        self.centre, self.size = (
            np.add(box[:2], box[2:]) / 2,
            np.hypot(*np.subtract(box[2:], box[:2])),
        )
        self._extra = linework.coordinates(
            box, max(linework.spacing, model.cell, self._width(sites, square))
        )
        self._tilt = self._mean_gradient(sites.xy)
        if square is None:
            self.sites, self.sides = self._merged(sites, model.cell, box)
        else:
            self.sites, self.sides = self._around(sites, square, box)
        # The trend is a random effect, so that a region with a point or two is still well posed.
        values, regions = self.sites.values[:, 0], self.sides.regions
        self._known = np.unique(regions)
        number = np.searchsorted(self._known, regions)
        self._means = np.bincount(number, values) / np.bincount(number)
        self._centred = values - self._means[number]
        self._vague = float(np.mean(self._centred**2)) / model.variance + model.smoothing
        self._own_terms = self._terms(self.sites.xy, self.sides)

    def evaluate(self, xy: Array, stderr: bool) -> Array:
        """Rows: the value, and the variance if it is wanted. NaN in a region with no site."""
        sides, out = self._sides(xy), np.empty((1 + stderr, len(xy)))
        for start in range(0, len(xy), _BATCH):
            rows = np.arange(start, min(start + _BATCH, len(xy)))
            levels = self._levels(self.model.covariance, xy[rows], sides.take(rows))
            out[0, rows] = levels @ self._solution[1]
            if stderr:
                if self.model.likeliest != self.model.covariance:
                    levels = self._levels(self.model.likeliest, xy[rows], sides.take(rows))
                cross = levels + self._trend(xy[rows], sides.take(rows))
                whitened = solve_triangular(
                    self._likeliest[0], cross.T, lower=True, check_finite=False
                )
                terms = self._terms(xy[rows], sides.take(rows))
                prior = sum(self._lumped(self.model.likeliest).weights) + (terms**2).sum(axis=1)
                out[1, rows] = np.maximum(prior - (whitened**2).sum(axis=0), 0)
        number = np.searchsorted(self._known, sides.regions).clip(max=len(self._known) - 1)
        trends = (self._own_terms.T * self._solution[1]) @ (
            self.sides.regions[:, None] == self._known
        )
        out[0] += self._means[number] + (self._terms(xy, sides) * trends.T[number]).sum(axis=1)
        return np.where(self._known[number] == sides.regions, out, np.nan)

    def errors(self, xy: Array, key: int, draws: range) -> Array:
        """(places, draws) of a random field less its kriging from noisy values at the sites."""
        sides, covariance, sites = self._sides(xy), self.model.likeliest, self.sites
        labels = cell_keys(sites.xy - self.centre, self.linework.spacing / (1000 * np.pi))
        noise = self.model.smoothing / sites.weight + misplacement(sites, covariance)
        seen = np.sqrt(noise)[:, None] * white_noise(labels, key_of(key, "noise"), draws)
        seen += self._field(sites.xy, self.sides, key, draws)
        c, out = dense.solve(self._likeliest[0], seen), self._field(xy, sides, key, draws)
        for rows in np.array_split(np.arange(len(xy)), len(xy) // _BATCH + 1):
            own = xy[rows], sides.take(rows)
            out[rows] -= (self._levels(covariance, *own) + self._trend(*own)) @ c
        return out

    def _field(self, xy: Array, sides: Sides, key: int, draws: range) -> Array:
        """Each level is two planar fields, mixed by a wave in s whose frequency each draw picks."""
        covariance, out = self._lumped(self.model.likeliest), np.zeros((len(xy), len(draws)))
        terms, places = self._terms(xy, sides), (xy - self.centre) @ self.model.stretch
        for region in np.unique(sides.regions).tolist():
            rows = np.flatnonzero(sides.regions == region)
            out[rows] = terms[rows] @ white_noise(
                np.arange(terms.shape[1]), key_of(key, region), draws
            )
            for j, radius in enumerate(covariance.radii):
                normal = white_noise(
                    np.arange(8 + sides.coordinates.shape[1]), key_of(key, j, "wave"), draws
                )
                # The factor of `core.separation` is a Gaussian whose rate is χ² with 8 degrees.
                rates = STRENGTH * (normal[:8] ** 2).sum(axis=0) / (4 * radius**2)
                phases = sides.coordinates[rows] @ (normal[8:] * np.sqrt(rates))
                for k, wave in enumerate((np.cos, np.sin)):
                    level = (
                        covariance.part(j, j + 1),
                        self.linework.spacing,
                        key_of(key, region, j, k),
                    )
                    out[rows] += wave(phases) * RandomField.of(*level).at(places[rows], draws)
        return out

    def squared_misses(self, heaviest: float) -> Array:
        """Standardised leave-one-out errors, of the sites with no more than this weight a point."""
        lower, c = self._likeliest
        squares = c**2 / dense.inverse_diagonal(lower)
        return squares[self.sites.weight / self.sites.count <= heaviest]

    @staticmethod
    def _width(sites: Sites, square: Box | None) -> float:
        if square is None:
            return 0.0
        side = square[2] - square[0]
        return 3 * side / np.sqrt(len(sites))

    def _mean_gradient(self, xy: Array) -> Array:
        """A plane in s would only stretch the covariance, so the usual one is taken out."""
        step = 1e-4 * self.size
        sample = self.linework.off_lines(xy[:: len(xy) // 16 + 1], 3 * step)
        here, *there = np.split(
            self._extra(np.vstack([sample + d for d in step * np.eye(3, 2, -1)])), 3
        )
        tilt = np.median((np.array(there) - here) / step, axis=1)
        return tilt.clip(-1, 1) * (np.arange(tilt.shape[1]) < self._extra.jumps)

    def _sides(self, xy: Array) -> Sides:
        xy = self.linework.off_barriers(xy)
        return Sides(
            self._extra(xy) - (xy - self.centre) @ self._tilt, self.linework.regions_of(xy)
        )

    def _around(self, sites: Sites, square: Box, box: Box) -> tuple[Sites, Sides]:
        side = square[2] - square[0]
        close = inside(sites.xy, square, _DETAIL * side)
        detail, cell = sites.take(np.flatnonzero(close)), self.model.cell
        while _occupied(detail.xy, cell) > _MOST_DETAIL:
            cell = max(1.3 * cell, side / 40)
        context = sites.take(np.flatnonzero(~close))
        parts = [self._merged(detail, cell, padded(square, _DETAIL * side))]
        parts.append(self._merged(context, side / _CONTEXT_CELLS, box))
        sides = Sides(*map(np.concatenate, zip(*(own for _, own in parts), strict=True)))
        return Sites.concatenate([own for own, _ in parts]), sides

    def _merged(self, sites: Sites, cell: float, box: Box) -> tuple[Sites, Sides]:
        if not cell or not len(sites):
            return sites, self._sides(sites.xy)
        # Only the points in cells that a line crosses need their own extra coordinates.
        keys = cell_keys(sites.xy, cell)
        crossed = np.isin(keys, crossed_cells(self.linework.segments, cell, box))
        sites = sites.by_key(np.where(crossed, scramble(np.arange(len(keys))).view(np.int64), keys))
        sides = self._sides(sites.xy)
        keys = with_tracks(cell_keys(sites.xy, cell), sides.regions)
        for column in np.round(sides.coordinates / (2 * cell)).T:
            keys = with_tracks(keys, column)
        groups, count = number_keys(keys)
        columns = np.column_stack([sites.values, sides.regions, sides.coordinates])
        merged = replace(sites, values=columns).merge(groups, count)
        values, regions, coordinates = np.hsplit(merged.values, [1, 2])
        return replace(merged, values=values), Sides(coordinates, regions[:, 0].astype(int))

    def _lumped(self, covariance: Covariance) -> Covariance:
        """A wide level's roughness goes as its weight over the cube of its radius."""
        radii, weights = np.array(covariance.radii), np.array(covariance.weights)
        last = min(int(np.searchsorted(radii, _SPANNING * self.size)), len(radii) - 1)
        weights[last] = weights[last:] @ (radii[last] / radii[last:]) ** 3
        return replace(covariance, weights=tuple(weights.tolist())).part(0, last + 1)

    def _terms(self, xy: Array, sides: Sides) -> Array:
        """A constant, a plane and the barriers' jumps, scaled by their prior deviations."""
        sloping = np.hstack(
            [(xy - self.centre) * self.model.slope, sides.coordinates[:, : self._extra.jumps]]
        )
        return np.sqrt(self._vague) * np.column_stack(
            [np.full(len(xy), 3.0), 4 * sloping / self.size]
        )

    def _levels(self, covariance: Covariance, xy: Array, sides: Sides) -> Array:
        places, centres = ((own - self.centre) @ self.model.stretch for own in (xy, self.sites.xy))
        return separated_covariance(self._lumped(covariance), places, sides, centres, self.sides)

    def _trend(self, xy: Array, sides: Sides) -> Array:
        trend = self._terms(xy, sides) @ self._own_terms.T
        return (
            trend * (sides.regions[:, None] == self.sides.regions)
            if len(self._known) > 1
            else trend
        )

    def _solved(self, covariance: Covariance) -> tuple[Array, Array]:
        matrix = self._levels(covariance, self.sites.xy, self.sides)
        matrix += self._trend(self.sites.xy, self.sides)
        noise = self.model.smoothing / self.sites.weight + misplacement(self.sites, covariance)
        lower = dense.factor(matrix, noise, NOISE_FLOOR * matrix.diagonal().max())
        return lower, dense.solve(lower, self._centred)

    @cached_property
    def _solution(self) -> tuple[Array, Array]:
        return self._solved(self.model.covariance)

    @cached_property
    def _likeliest(self) -> tuple[Array, Array]:
        same = self.model.likeliest == self.model.covariance
        return self._solution if same else self._solved(self.model.likeliest)


def _occupied(xy: Array, cell: float) -> int:
    return number_keys(cell_keys(xy, cell))[1] if cell else len(xy)
