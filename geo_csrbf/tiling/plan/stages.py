"""A stage of the cascade, and what solving one of its chunks gives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.expansion import Expansion
from geo_csrbf.core.likelihood import NOISE_FLOOR, averaged
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import Sites


@dataclass(frozen=True)
class Stage:
    """One pass of band solves. It keeps one level, or several if they share a solve."""

    covariance: Covariance
    """All the components, in multiples of the finest."""
    first: int
    stop: int
    """The components kept are ``first`` to ``stop``, exclusive."""
    cell: float
    """The side of the cells whose means are solved; 0 for the points themselves."""
    overlap: float

    @property
    def kept(self) -> Covariance:
        return self.covariance.part(self.first, self.stop)

    @property
    def radius(self) -> float:
        return self.covariance.radii[self.stop - 1]

    @property
    def margin(self) -> float:
        return self.overlap * self.radius

    @property
    def least_side(self) -> float:
        """Of a tile. Narrower tiles have narrower bands, but are mostly margin."""
        return max((3 if self.cell else 4) * self.radius, 2.25 * self.margin)

    @property
    def blend(self) -> float:
        """Half the width of the strip in which neighbouring tiles are blended."""
        return self.radius * float(np.clip(self.overlap / 3, 0.05, 0.5))

    @property
    def banded(self) -> Covariance:
        """The components in the band. Those too narrow for the cells count as noise."""
        return self.covariance.part(self._narrow, self.stop)

    def cell_noise(self, cells: Sites, smoothing: float) -> Array:
        """The variance of each cell's mean that is not in the band."""
        radii, weights = self.covariance.radii, self.covariance.weights
        variance = smoothing / cells.weight + NOISE_FLOOR * sum(weights[: self.stop])
        return sum((weights[j] * averaged(cells, radii[j]) for j in range(self._narrow)), variance)

    @property
    def _narrow(self) -> int:
        return min(int(np.searchsorted(self.covariance.radii, 1.5 * self.cell)), self.first)


@dataclass(frozen=True)
class Piece(Expansion):
    """The fitted tiles of one chunk, and what standard errors need to know about their sites."""

    smoothing: Array
    """(tiles,)"""
    owner: Array
    """(sites,) the tile whose box holds each site; −1 for sites in the chunk's margin."""
    weight: Array
    count: Array
    spread: Array
    """Mean squared distance of a site's points from it, in squared radii."""
    raw: Array
    """(sites, columns) the data and covariates before any level was fitted."""


@dataclass(frozen=True)
class Totals:
    """Sums over a chunk's tiles, each site counted once. Matrices are (columns, columns)."""

    gram: Array
    """rᵀC⁻¹r, for generalised least squares."""
    penalty: Array
    """The part of ``gram`` that is the kept components' roughness."""
    squares: Array
    """Weighted squares of the residuals."""
    leverage: Array
    """λ rᵀC⁻¹W⁻¹C⁻¹r, for the degrees of freedom of the fixed terms."""
    scalars: Array
    """Observations, their scatter about replicates' means, tr(I − A), and tiles at a bound.

    In a cascade the trace is zᵀ(I − A)z for random signs z, the last column of every stage.
    """
    curve: Array
    """The search's `Figures` about its start."""

    @classmethod
    def sum(cls, parts: Sequence[Totals]) -> Totals:
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.sum(arrays, axis=0) for arrays in columns))
