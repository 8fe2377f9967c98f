"""Kriging with all the levels and the lines, for one square of the plane, by a dense solve.

The square sees its own points one by one, and those of the eight squares around it as cell means.
Cells are taken in the extra coordinates too, so that no mean reaches across a barrier.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import solve_triangular

from geo_csrbf.core.boxes import Box, inside, padded
from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.covariance.averaging import misplacement
from geo_csrbf.core.covariance.levels import NOISE_FLOOR
from geo_csrbf.core.covariance.separation import (
    STRENGTH,
    Sides,
    separated_covariance,
    separated_sums,
    separated_triangle,
)
from geo_csrbf.core.jit import compiled, inlined
from geo_csrbf.core.linalg import dense
from geo_csrbf.core.points import Array, from_origin
from geo_csrbf.core.simulation.random_field import RandomField, key_of, white_noise
from geo_csrbf.core.sites import Sites, cell_keys, number_keys, scramble
from geo_csrbf.lines.linework import Linework, in_crossed_cells
from geo_csrbf.lines.squares import Margins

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
    margins: Margins


class Neighbourhood:
    """``square`` is None for the one neighbourhood of a small survey, which is all of ``box``."""

    def __init__(
        self, sites: Sites, linework: Linework, model: FieldModel, box: Box, square: Box | None
    ) -> None:
        self.linework, self.model = linework, model
        self.outline = box if square is None else square
        self.centre, self.size = (
            np.add(box[:2], box[2:]) / 2,
            np.hypot(*np.subtract(box[2:], box[:2])),
        )
        self._extra = linework.coordinates(
            box, max(linework.spacing, model.cell, self._width(sites, square))
        )
        self._tilt = self._mean_gradient(sites.xy)
        if square is None:
            self.sites, self.sides = self._merged((sites, model.cell, box))
        else:
            self.sites, self.sides = self._around(sites, square, box)
        # The trend is a random effect, so that a region with a point or two is still well posed.
        values, regions = self.sites.values[:, 0], self.sides.regions
        self._known = np.unique(regions)
        number = np.searchsorted(self._known, regions)
        self._means = np.bincount(number, values) / np.bincount(number)
        self._centred = values - self._means[number]
        self._vague = float(np.mean(self._centred**2)) / model.variance + model.smoothing
        self._centres = self._stretched(self.sites.xy), self.sides
        self._own_terms = self._terms(self.sites.xy, self.sides)

    def knows(self, regions: Array) -> Array:
        """Whether it has a site in each of these regions. It is evaluated in no others."""
        return self._known.take(self._known.searchsorted(regions), mode="clip") == regions

    def evaluate(self, xy: Array, stderr: bool) -> Array:
        """Rows: the value, and the variance if it is wanted."""
        sides, out = self._sides(xy), np.empty((1 + stderr, len(xy)))
        levels = self._lumped(self.model.covariance), self._stretched(xy), sides, *self._centres
        out[0] = separated_sums(*levels, self._solution[1])
        for start in range(0, len(xy) * stderr, _BATCH):
            rows = np.arange(start, min(start + _BATCH, len(xy)))
            own = xy[rows], sides.take(rows)
            cross = self._levels(self.model.likeliest, *own) + self._trend(*own)
            whitened = solve_triangular(self._likeliest[0], cross.T, lower=True, check_finite=False)
            prior = sum(self._lumped(self.model.likeliest).weights)
            prior += (self._terms(*own) ** 2).sum(axis=1)
            out[1, rows] = np.maximum(prior - (whitened**2).sum(axis=0), 0)
        number = np.searchsorted(self._known, sides.regions).clip(max=len(self._known) - 1)
        trends = (self._own_terms.T * self._solution[1]) @ (
            self.sides.regions[:, None] == self._known
        )
        out[0] += self._means[number] + np.einsum(
            "ij,ij->i", self._terms(xy, sides), trends.T[number]
        )
        return out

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
        terms, places = self._terms(xy, sides), self._stretched(xy)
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
        found = self._extra((sample + step * np.eye(3, 2, -1)[:, None]).reshape(-1, 2))
        found = found.reshape(3, len(sample), found.shape[1])
        slopes = np.sort((found[1:] - found[0]) / step, axis=1)
        tilt = (slopes[:, len(sample) // 2] + slopes[:, (len(sample) - 1) // 2]) / 2
        return tilt.clip(-1, 1) * (np.arange(tilt.shape[1]) < self._extra.jumps)

    def _sides(self, xy: Array) -> Sides:
        xy = self.linework.off_barriers(xy)
        return Sides(
            self._extra(xy) - from_origin(xy, self.centre) @ self._tilt,
            self.linework.regions_of(xy),
        )

    def _around(self, sites: Sites, square: Box, box: Box) -> tuple[Sites, Sides]:
        side, margins = square[2] - square[0], self.model.margins
        close = inside(sites.xy, square, margins.detail * side)
        detail, cell = sites.take(np.flatnonzero(close)), self.model.cell
        while _occupied(detail.xy, cell) > _MOST_DETAIL:
            cell = max(1.3 * cell, side / 40)
        context = sites.take(np.flatnonzero(~close))
        return self._merged(
            (detail, cell, padded(square, margins.detail * side)),
            (context, side / margins.context_cells, box),
        )

    def _merged(self, *parts: tuple[Sites, float, Box]) -> tuple[Sites, Sides]:
        """Each part is some sites, the side of their cells (0 for none), and a box around them."""
        thinned = [self._thinned(*part) for part in parts]
        sites = Sites.concatenate(thinned)
        sides = self._sides(sites.xy)
        numbers = np.repeat(np.arange(len(parts)), [len(own) for own in thinned])
        cells, keys = (
            np.array([cell for _, cell, _ in parts], float),
            np.empty(len(sites), np.int64),
        )
        _keys(sites.xy, numbers, cells, sides.regions, sides.coordinates, keys)
        columns = np.concatenate([sites.values, sides.regions[:, None], sides.coordinates], axis=1)
        merged = replace(sites, values=columns).by_key(keys)
        sides = Sides(merged.values[:, 2:], merged.values[:, 1].astype(int))
        return replace(merged, values=merged.values[:, :1]), sides

    def _thinned(self, sites: Sites, cell: float, box: Box) -> Sites:
        """Only the points in cells that a line crosses need their own extra coordinates."""
        if not cell or not len(sites):
            return sites
        crossed = in_crossed_cells(sites.xy, self.linework.segments, cell, box)
        alone = scramble(np.arange(len(sites))).view(np.int64)
        return sites.by_key(np.where(crossed, alone, cell_keys(sites.xy, cell)))

    def _lumped(self, covariance: Covariance) -> Covariance:
        spanning = int(np.searchsorted(covariance.radii, _SPANNING * self.size))
        return _lumped_at(covariance, min(spanning, len(covariance.radii) - 1))

    def _terms(self, xy: Array, sides: Sides) -> Array:
        """A constant, a plane and the barriers' jumps, scaled by their prior deviations."""
        terms = np.empty((len(xy), 3 + self._extra.jumps))
        terms[:, 0], terms[:, 3:] = 0.75 * self.size, sides.coordinates[:, : self._extra.jumps]
        terms[:, 1:3] = from_origin(xy, self.centre) * self.model.slope
        return terms * (4 * np.sqrt(self._vague) / self.size)

    def _stretched(self, xy: Array) -> Array:
        return from_origin(xy, self.centre) @ self.model.stretch

    def _levels(self, covariance: Covariance, xy: Array, sides: Sides) -> Array:
        places = self._stretched(xy), sides
        return separated_covariance(self._lumped(covariance), *places, *self._centres)

    def _trend(self, xy: Array, sides: Sides) -> Array:
        trend = self._terms(xy, sides) @ self._own_terms.T
        return (
            trend * (sides.regions[:, None] == self.sides.regions)
            if len(self._known) > 1
            else trend
        )

    def _solved(self, covariance: Covariance) -> tuple[Array, Array]:
        matrix = separated_triangle(self._lumped(covariance), *self._centres)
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


@lru_cache(maxsize=32)
def _lumped_at(covariance: Covariance, last: int) -> Covariance:
    """A wide level's roughness goes as its weight over the cube of its radius."""
    radii, weights = np.array(covariance.radii), np.array(covariance.weights)
    weights[last] = weights[last:] @ (radii[last] / radii[last:]) ** 3
    return replace(covariance, weights=tuple(weights.tolist())).part(0, last + 1)


@compiled
def _keys(
    xy: Array, parts: Array, cells: Array, regions: Array, coordinates: Array, out: Array
) -> None:
    """Equal for the sites of one part that share a cell, in the extra coordinates too."""
    for i in range(len(xy)):
        cell, key = cells[parts[i]], _mixed(parts[i], regions[i])
        if not cell:
            out[i] = _mixed(key, i)
            continue
        for axis in range(2):
            key = _mixed(key, int(np.floor(xy[i, axis] * (1 / cell))))
        for s in coordinates[i]:
            key = _mixed(key, int(np.rint(s / (2 * cell))))
        out[i] = key


@inlined
def _mixed(key: int, number: int) -> int:
    key = (key + 1) * 0x2545F4914F6CDD1D
    return (key ^ (key >> 29)) * 0x2545F4914F6CDD1D + number


def _occupied(xy: Array, cell: float) -> int:
    return number_keys(cell_keys(xy, cell))[1] if cell else len(xy)
