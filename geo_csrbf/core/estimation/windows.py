"""One window's part of the restricted likelihood, with its derivatives.

A window is a small group of points, or of cell means, that is treated as independent of the rest.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from geo_csrbf.core.compilation.primitives import dot
from geo_csrbf.core.covariance.averaging import variance_left
from geo_csrbf.core.covariance.levels import NOISE_FLOOR, Covariance, LevelTable, look_up, wendland
from geo_csrbf.core.covariance.separation import Sides, damping
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.kernels import Kernel
from geo_csrbf.core.kriging.tile import orthonormal_rows
from geo_csrbf.core.linalg import dense
from geo_csrbf.core.linalg.lapack import LETTERS
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import Sites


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
    mixed: Array | None = None
    """Which sites are means that may reach across a line. They have next to no weight."""

    def take(self, rows: Array) -> Window:
        tracks = None if self.tracks is None else self.tracks[rows]
        sides = self.sides and self.sides.take(rows)
        mixed = None if self.mixed is None else self.mixed[rows]
        return Window(self.sites.take(rows), self.cell, tracks, sides, mixed)

    def unmixed(self) -> Window:
        """For a likelihood. Sites of no weight fit so well that they would argue against noise."""
        return self if self.mixed is None else self.take(np.flatnonzero(~self.mixed))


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


class WindowTerm:
    def __init__(self, window: Window, components: Components) -> None:
        sites, self.window = window.sites, window
        self.xy = np.ascontiguousarray(sites.xy - sites.xy.mean(axis=0))
        local = [np.ones(len(sites)), *self.xy.T]
        n, radii = len(sites), np.array(components.radii + components.track_radii)
        apart = np.empty((0, 0))
        regions = np.zeros(n)
        if (sides := window.sides) is not None:
            # A straight line leaves nothing but rounding in half of its coordinates.
            varying = np.ptp(sides.coordinates, axis=0) > 1e-6 * np.ptp(self.xy)
            local += [
                *(sides.regions == np.unique(sides.regions)[:, None]),
                *sides.coordinates.T[varying],
            ]
            regions = sides.regions.astype(float)
            if sides.coordinates.size:
                apart = scipy.spatial.distance.cdist(
                    sides.coordinates, sides.coordinates, "sqeuclidean"
                )
        self.basis = orthonormal_rows(np.vstack([*local, *sites.values.T[1:]])).copy()
        self.data = sites.values[:, 0] - (self.basis @ sites.values[:, 0]) @ self.basis
        # Replicates add their scatter to what is known of the noise.
        self.replicates = 0.0 if window.cell else float(sites.replicates.sum())
        self.scatter = 0.0 if window.cell else float(sites.scatter.sum())
        self.free = len(sites) - len(self.basis) + self.replicates
        self.levels = len(components.radii)
        self.narrow = radii < 2 * window.cell
        amplitudes = np.ones((len(radii), n))
        for j in np.flatnonzero(self.narrow):
            amplitudes[j] = np.sqrt(variance_left(sites, radii[j]))
        tracks = np.zeros(n) if window.tracks is None else window.tracks.astype(float)
        self._structure = amplitudes, self.narrow, regions, apart, tracks, self.levels
        self._weight = np.ascontiguousarray(sites.weight)
        self._terms = Covariance(components.kernel, tuple(radii)).table

    def evaluate(self, logs: Array, stretch: Array, turn: bool = False) -> Contribution:
        """For these log variances. With ``turn``, two more parameters stretch the plane further."""
        n, weights = len(self.data), np.exp(logs)
        parts = self._parts(weights[:-1], stretch, turn)
        size = len(parts) + 1
        work = np.empty((n, n)), np.zeros((size + 2, n)), np.zeros(2, np.int32), LETTERS
        out = np.zeros(size), np.zeros(size), np.zeros((size, size)), np.zeros(n)
        known = self.data, self.basis, self._weight, self.replicates, self.scatter
        log_det, energy = _contribute(parts, weights, known, work, out)
        return Contribution(log_det, energy, *out)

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
        terms, work = (
            LevelTable(radii, variances, table, is_wendland),
            np.empty((6, parts.shape[1])),
        )
        _fill(self.xy, np.ascontiguousarray(stretch), terms, self._structure, work, parts)
        return parts


@compiled
def _fill(
    xy: Array, stretch: Array, terms: LevelTable, structure: tuple, work: Array, parts: Array
) -> None:
    (radii, weights, table, is_wendland), (amplitudes, narrow, regions, apart, tracks, levels) = (
        terms,
        structure,
    )
    distance, slope, bend, factor = work[0], work[1], work[2], work[3]
    x, y = work[4, : len(xy)], work[5, : len(xy)]
    for i in range(len(xy)):
        x[i], y[i] = dot(stretch[0], xy[i]), dot(stretch[1], xy[i])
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
def _contribute(
    parts: Array, weights: Array, known: tuple, work: tuple, out: tuple
) -> tuple[float, float]:
    """The fields of a `Contribution`. It is one call, so that threads do not queue for the GIL."""
    (data, basis, weight, replicates, scatter), (traces, energies, products, misses) = known, out
    (precision, vectors, sizes, letters), n, count = work, len(data), len(weights) - 1
    images, alpha, solved, noise, signal = vectors[2:], vectors[0], vectors[1], weights[-1], 0.0
    _add_up(parts, np.int64(0), count, precision)
    for j in range(count):
        signal += weights[j]
    for i in range(n):
        precision[i, i] += noise / weight[i] + NOISE_FLOOR * signal
    log_det = dense.invert(precision, sizes, letters) + replicates * np.log(noise)
    if log_det == np.inf:
        return log_det, 1.0
    for term in range(len(basis)):
        _multiply(precision, basis[term], solved)
        gram = dot(solved, basis[term])
        log_det += np.log(abs(gram))
        for i in range(n):
            row, share = precision[i], solved[i] / gram
            for k in range(n):
                row[k] -= share * solved[k]
    _multiply(precision, data, alpha)
    _contract(parts, count, precision, alpha, images, traces)
    largest = 0.0
    for i in range(n):
        images[count, i] = noise / weight[i] * alpha[i]
        traces[count] += noise / weight[i] * precision[i, i]
        largest = max(largest, precision[i, i])
    for i in range(n):
        misses[i] = alpha[i] / np.sqrt(abs(precision[i, i]) + 1e-12 * largest)
    for j in range(len(images)):
        energies[j] = dot(images[j], alpha)
        _multiply(precision, images[j], solved)
        _multiply(images, solved, products[j])
    traces[count] += replicates
    energies[count] += scatter / noise
    products[count, count] += scatter / noise
    return log_det, dot(alpha, data) + scatter / noise


@compiled
def _multiply(matrix: Array, vector: Array, out: Array) -> None:
    for i in range(len(matrix)):
        out[i] = dot(matrix[i], vector)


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
