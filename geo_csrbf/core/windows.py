"""One window's part of the restricted likelihood, with its derivatives.

A window is a small group of points, or of cell means, that is treated as independent of the rest.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri
from scipy.spatial.distance import pdist, squareform

from geo_csrbf.core.covariance import Covariance, add_covariance
from geo_csrbf.core.kernels import Kernel
from geo_csrbf.core.points import Array
from geo_csrbf.core.separation import Sides, damping
from geo_csrbf.core.sites import Sites
from geo_csrbf.core.tile import orthonormal_rows

NOISE_FLOOR = 1e-12
"""The least noise variance, as a share of the signal's, that double precision can carry."""
KERNEL_SHARPNESS = 14
"""The Gaussian that best matches Wendland C² has a variance of radius² over this."""
CURVATURE = 12
"""A mean over s radii misses the value at its centroid by a variance of about this times s³."""
_STEP = 1e-3
"""Of the difference that gives a kernel's slope: far above rounding, and far below its bends."""


@dataclass(frozen=True)
class Window:
    """Sites whose first column is the data and whose others are covariates."""

    sites: Sites
    cell: float
    """The least distance between sites that their sampling aims at; 0 for the points themselves."""
    tracks: Array | None = None
    """The track of each site."""
    sides: Sides | None = None
    """Where there are barriers or breaklines."""

    def take(self, rows: Array) -> Window:
        tracks = None if self.tracks is None else self.tracks[rows]
        sides = self.sides and self.sides.take(rows)
        return replace(self, sites=self.sites.take(rows), tracks=tracks, sides=sides)


class Components(NamedTuple):
    """What a value is the sum of, in the order of the parameters.

    These are the levels, errors shared within a track over each of ``track_radii``, and noise.
    An infinite radius is a constant offset for each track.
    """

    kernel: Kernel
    radii: tuple[float, ...]
    track_radii: tuple[float, ...] = ()
    rough: int = 0
    """How many of ``radii`` are below the spacing of the points."""


class Contribution(NamedTuple):
    """P is the precision clear of a local trend, α = Py, and ∂C is by each parameter."""

    log_det: float
    energy: float
    """yᵀPy"""
    traces: Array
    """tr(P ∂C)"""
    energies: Array
    """αᵀ∂C α"""
    products: Array
    """αᵀ∂C P ∂C′α"""
    misses: Array
    """Each site's leave-one-out residual, in standard deviations."""


def averaged(sites: Sites, radius: float) -> Array:
    """The share of a component's variance that is left in each site's mean."""
    # One Gaussian stands in for the kernel, and another for the points.
    together = 1 / (1 + KERNEL_SHARPNESS * sites.spread / sites.weight / radius**2)
    return together + (1 - together) / sites.count


def misplacement(sites: Sites, covariance: Covariance) -> Array:
    """The variance by which a mean misses the field at its centroid."""
    sizes = np.sqrt(sites.spread / sites.weight)[:, None] / covariance.radii
    return np.minimum(CURVATURE * sizes**3, 1 / sites.count[:, None]) @ covariance.weights


class WindowTerm:
    def __init__(self, window: Window, components: Components) -> None:
        sites, self.window = window.sites, window
        self.xy = sites.xy - sites.xy.mean(axis=0)
        local = [np.ones(len(sites)), *self.xy.T]
        self.dampings: list[Array] = []
        if (sides := window.sides) is not None:
            regions = sides.regions == np.unique(sides.regions)[:, None]
            local += [*regions, *sides.coordinates.T]
            apart = (
                squareform(pdist(sides.coordinates, "sqeuclidean"))
                if sides.coordinates.size
                else 0.0
            )
            together = sides.regions[:, None] == sides.regions
            self.dampings = [together * damping(apart, radius) for radius in components.radii]
        self.basis = orthonormal_rows(np.vstack([*local, *sites.values.T[1:]]))
        self.data = sites.values[:, 0] - (self.basis @ sites.values[:, 0]) @ self.basis
        # Replicates add their scatter to what is known of the noise.
        self.replicates = 0.0 if window.cell else float(sites.replicates.sum())
        self.scatter = 0.0 if window.cell else float(sites.scatter.sum())
        self.free = len(sites) - len(self.basis) + self.replicates
        self.levels = len(components.radii)
        radii = components.radii + components.track_radii
        self.terms = [Covariance(components.kernel, (radius,)).terms for radius in radii]
        self.amplitudes = {
            j: np.sqrt(averaged(sites, radius))
            for j, radius in enumerate(radii)
            if radius < 2 * window.cell
        }

    def evaluate(self, logs: Array, stretch: Array, turn: bool = False) -> Contribution:
        """For these log variances. With ``turn``, two more parameters stretch the plane further."""
        n, count = len(self.data), len(self.terms)
        x, y = stretch @ self.xy.T
        dx, dy = x[:, None] - x, y[:, None] - y
        square = dx * dx + dy * dy
        distance = np.sqrt(square).ravel()
        weights = np.exp(logs)
        parts = np.zeros((count + 1 + 2 * turn, n * n))
        self._components(distance, weights, parts)
        parts[count, :: n + 1] = weights[-1] / self.window.sites.weight
        matrix = parts[: count + 1].sum(axis=0).reshape(n, n)
        if turn:
            wider = np.zeros((count, n * n))
            self._components(distance * (1 + _STEP), weights, wider)
            slope = (wider - parts[:count]).sum(axis=0) / (4 * _STEP * square.ravel() + 1e-300)
            parts[-2] = slope * (dx * dx - dy * dy).ravel()
            parts[-1] = slope * (2 * dx * dy).ravel()
        matrix.flat[:: n + 1] += NOISE_FLOOR * weights[:-1].sum()

        lower, failed = dpotrf(matrix.T, lower=True, overwrite_a=True)
        if failed:
            zeros = np.zeros(len(parts))
            return Contribution(np.inf, 1.0, zeros, zeros, np.diag(zeros), np.zeros(n))
        log_det = 2 * np.log(lower.diagonal()).sum()
        half = dpotri(lower, lower=True, overwrite_c=True)[0]
        inverse = half + half.T
        inverse.flat[:: n + 1] /= 2
        solved = self.basis @ inverse
        gram = solved @ self.basis.T
        inverse -= solved.T @ np.linalg.solve(gram, solved)
        alpha = inverse @ self.data
        images = (parts.reshape(-1, n) @ alpha).reshape(-1, n)
        precision = np.abs(inverse.diagonal()) + 1e-12 * inverse.diagonal().max()
        traces, energies, products = (
            parts @ inverse.ravel(),
            images @ alpha,
            images @ inverse @ images.T,
        )
        scatter = self.scatter / weights[-1]
        traces[count] += self.replicates
        energies[count] += scatter
        products[count, count] += scatter
        log_det += np.linalg.slogdet(gram)[1] + self.replicates * logs[-1]
        energy, misses = alpha @ self.data + scatter, alpha / np.sqrt(precision)
        return Contribution(log_det, energy, traces, energies, products, misses)

    def covariances(self, variances: Array, stretch: Array) -> tuple[Array, Array]:
        """Between the sites: of the field, and of the errors that tracks share."""
        assert self.window.tracks is not None
        # Half of each matrix, and no array for each component: these windows can be large.
        distance = pdist(self.xy @ stretch)
        sums, diagonals = np.zeros((2, len(distance))), np.zeros((2, len(self.data)))
        first, second = np.triu_indices(len(self.data), 1)
        (same,) = np.nonzero(self.window.tracks[first] == self.window.tracks[second])
        for j, (radius, _, *kernel) in enumerate(self.terms):
            kind, amplitude = int(j >= self.levels), self.amplitudes.get(j)
            pairs = same if kind else slice(None)
            part = np.zeros(len(distance[pairs]))
            add_covariance(distance[pairs], len(part), radius, variances[j : j + 1], *kernel, part)
            if amplitude is not None:
                part *= amplitude[first[pairs]] * amplitude[second[pairs]]
            if j < len(self.dampings):
                part *= self.dampings[j][first, second]
            sums[kind, pairs] += part
            diagonals[kind] += variances[j] * (1.0 if amplitude is None else amplitude**2)
        field, shared = (squareform(sums[k]) + np.diag(diagonals[k]) for k in (0, 1))
        return field, shared

    def _components(self, distance: Array, weights: Array, out: Array) -> None:
        for j, (radius, _, *kernel) in enumerate(self.terms):
            add_covariance(distance, len(distance), radius, weights[j : j + 1], *kernel, out[j])
        for j, amplitude in self.amplitudes.items():
            out[j] *= np.outer(amplitude, amplitude).ravel()
        for j, factor in enumerate(self.dampings):
            out[j] *= factor.ravel()
        if (tracks := self.window.tracks) is not None:
            out[self.levels : len(self.terms)] *= (tracks[:, None] == tracks).ravel()
