"""One window's part of the restricted likelihood, with its derivatives.

A window is a small group of points, or of cell means, that is treated as independent of the rest.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from geo_csrbf.core import dense
from geo_csrbf.core.covariance import Covariance, Terms, look_up, wendland
from geo_csrbf.core.jit import compiled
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

    def scaled(self, factor: float, free: float) -> Contribution:
        """For variances that are all this many times as large."""
        log_det, misses = self.log_det + free * np.log(factor), self.misses / np.sqrt(factor)
        energy, energies, products = (
            self.energy / factor,
            self.energies / factor,
            self.products / factor,
        )
        return Contribution(log_det, energy, self.traces, energies, products, misses)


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
        n, radii = len(sites), np.array(components.radii + components.track_radii)
        apart = np.empty((0, 0))
        regions = np.zeros(n)
        if (sides := window.sides) is not None:
            local += [*(sides.regions == np.unique(sides.regions)[:, None]), *sides.coordinates.T]
            regions = sides.regions.astype(float)
            if sides.coordinates.size:
                apart = scipy.spatial.distance.cdist(
                    sides.coordinates, sides.coordinates, "sqeuclidean"
                )
        self.basis = orthonormal_rows(np.vstack([*local, *sites.values.T[1:]]))
        self.data = sites.values[:, 0] - (self.basis @ sites.values[:, 0]) @ self.basis
        # Replicates add their scatter to what is known of the noise.
        self.replicates = 0.0 if window.cell else float(sites.replicates.sum())
        self.scatter = 0.0 if window.cell else float(sites.scatter.sum())
        self.free = len(sites) - len(self.basis) + self.replicates
        self.levels = len(components.radii)
        self.narrow = radii < 2 * window.cell
        amplitudes = np.ones((len(radii), n))
        for j in np.flatnonzero(self.narrow):
            amplitudes[j] = np.sqrt(averaged(sites, radii[j]))
        tracks = np.zeros(n) if window.tracks is None else window.tracks.astype(float)
        self._structure = amplitudes, self.narrow, regions, apart, tracks, self.levels
        self._terms = Covariance(components.kernel, tuple(radii)).terms

    def evaluate(self, logs: Array, stretch: Array, turn: bool = False) -> Contribution:
        """For these log variances. With ``turn``, two more parameters stretch the plane further."""
        n, count, weights = len(self.data), len(logs) - 1, np.exp(logs)
        parts = self._parts(weights[:-1], stretch, turn)
        noise = weights[-1] / self.window.sites.weight
        matrix = np.empty((n, n))
        _add_up(parts, 0, count, matrix)
        matrix.flat[:: n + 1] += noise + NOISE_FLOOR * weights[:-1].sum()

        log_det, inverse = dense.invert(matrix), matrix
        if not np.isfinite(log_det):
            zeros = np.zeros(len(parts) + 1)
            return Contribution(np.inf, 1.0, zeros, zeros, np.diag(zeros), np.zeros(n))
        solved = self.basis @ inverse
        gram = solved @ self.basis.T
        inverse -= solved.T @ (np.linalg.inv(gram) @ solved)
        alpha = inverse @ self.data
        images, traces = np.zeros((len(parts) + 1, n)), np.zeros(len(parts) + 1)
        _contract(parts, count, inverse, alpha, images, traces)
        images[count], traces[count] = noise * alpha, noise @ inverse.diagonal()
        precision = np.abs(inverse.diagonal()) + 1e-12 * inverse.diagonal().max()
        energies, products = images @ alpha, images @ inverse @ images.T
        scatter = self.scatter / weights[-1]
        traces[count] += self.replicates
        energies[count] += scatter
        products[count, count] += scatter
        log_det += np.linalg.slogdet(gram)[1] + self.replicates * logs[-1]
        energy, misses = alpha @ self.data + scatter, alpha / np.sqrt(precision)
        return Contribution(log_det, energy, traces, energies, products, misses)

    def covariances(self, variances: Array, stretch: Array) -> tuple[Array, Array]:
        """Between the sites: of the field, and of the errors that tracks share."""
        parts, (field, shared) = (
            self._parts(variances, stretch, False),
            np.empty((2, len(self.data), len(self.data))),
        )
        for matrix, first, stop in ((field, 0, self.levels), (shared, self.levels, len(parts))):
            _add_up(parts, first, stop, matrix)
            dense.mirror(matrix)
        return field, shared

    def _parts(self, variances: Array, stretch: Array, turn: bool) -> Array:
        """∂C by each log variance but the noise's, then by the stretches; packed triangles."""
        n, (radii, _, table, is_wendland) = len(self.data), self._terms
        parts = np.empty((len(variances) + 2 * turn, n * (n + 1) // 2))
        terms, work = (radii, variances, table, is_wendland), np.empty((4, parts.shape[1]))
        _fill(stretch @ self.xy.T, terms, self._structure, work, parts)
        return parts


@compiled
def _fill(places: Array, terms: Terms, structure: tuple, work: Array, parts: Array) -> None:
    (radii, weights, table, is_wendland), (amplitudes, narrow, regions, apart, tracks, levels) = (
        terms,
        structure,
    )
    x, y, distance, slope, bend, factor = places[0], places[1], work[0], work[1], work[2], work[3]
    divided = len(apart) > 0
    for region in regions:
        divided |= region != regions[0]
    turn, at = len(parts) > len(radii), 0
    for i in range(len(x)):
        row = distance[at:]
        for k in range(i + 1):
            row[k] = np.sqrt((x[k] - x[i]) ** 2 + (y[k] - y[i]) ** 2)
        at += i + 1
    for k in range(at):
        slope[k] = 0.0
    for j in range(len(radii)):
        part, scale, weight = parts[j], 1 / radii[j], weights[j]
        # With ψ goes ψ′(r) / r, from which the derivatives by the stretches follow.
        if is_wendland:
            for k in range(at):
                r = distance[k] * scale
                part[k], bend[k] = weight * wendland(r), -20 * weight * max(1 - r, 0.0) ** 3
        else:
            for k in range(at):
                r = distance[k] * scale
                part[k] = weight * look_up(table, np.int64(0), r)
                bend[k] = weight * look_up(table, np.int64(1), r) / (r + 1e-100) if turn else 0.0
        if narrow[j] or j >= levels or divided:
            amplitude, labels, start = amplitudes[j], tracks if j >= levels else regions, 0
            for i in range(len(x)):
                row = factor[start:]
                for k in range(i + 1):
                    row[k] = amplitude[i] * amplitude[k] * (labels[i] == labels[k])
                for k in range(i + 1 if j < levels and len(apart) else 0):
                    row[k] *= damping(apart[i, k], scale)
                start += i + 1
            for k in range(at):
                part[k] *= factor[k]
                bend[k] *= factor[k]
        for k in range(at * turn):
            slope[k] += bend[k] * (scale * scale / 4)
    at = 0
    for i in range(len(x) * turn):
        own, first, second = slope[at:], parts[-2, at:], parts[-1, at:]
        for k in range(i + 1):
            dx, dy = x[k] - x[i], y[k] - y[i]
            first[k], second[k] = own[k] * (dx * dx - dy * dy), own[k] * 2 * dx * dy
        at += i + 1


@compiled
def _add_up(parts: Array, first: int, stop: int, matrix: Array) -> None:
    """Some parts' sum, as the lower triangle of ``matrix``."""
    at = 0
    for i in range(len(matrix)):
        row = matrix[i]
        for k in range(i + 1):
            row[k] = 0.0
        for j in range(first, stop):
            part = parts[j, at:]
            for k in range(i + 1):
                row[k] += part[k]
        at += i + 1


@compiled
def _contract(
    parts: Array, gap: int, inverse: Array, alpha: Array, images: Array, traces: Array
) -> None:
    """Each part times α, and the trace of its product with ``inverse``; skipping row ``gap``."""
    for j in range(len(parts)):
        image, at, trace = images[j + (j >= gap)], 0, 0.0
        for i in range(len(alpha)):
            part, row, own, total = parts[j, at:], inverse[i], alpha[i], 0.0
            for k in range(i):
                total += part[k] * alpha[k]
                trace += 2 * part[k] * row[k]
                image[k] += part[k] * own
            image[i] += total + part[i] * own
            trace += part[i] * row[i]
            at += i + 1
        traces[j + (j >= gap)] = trace
