"""Gaussian random fields that are functions of position, a key and the number of the draw.

A field is a sum of white noises on square lattices of many steps, each smoothed by the cubic
B-spline. Their variances are fitted to the covariance's spectrum, band by band. The lattices are
turned and shifted at random, so that no direction or place is special.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.evaluation.bicubic import cubic_weights
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.kernels import Kernel
from geo_csrbf.core.keys import scramble
from geo_csrbf.core.points import Array

GROUP = 32
"""This many draws share their lattices, and so the work of finding a place's nodes and weights."""
_TABLE_BITS = 15
"""A table of 2¹⁵ normal deviates stays in cache, and reaches beyond four standard deviations."""
_NEGLIGIBLE = 1e-3
"""Detail is left out once it holds less than this share of the variance that the points cannot
resolve."""
_MAX_OCTAVES = 9
"""A field has at most this many octaves below the spacing of the points. Only a kernel with a cusp
needs so many."""
_WAVENUMBERS = np.geomspace(2.0**-8, 2.0**7, 301)
"""Spectra are tabulated at these wavenumbers, in inverse radii or steps. Beyond them a spectrum is
a power law."""
_CACHED_PLACES = 512
"""This many places are handled at a time, so that their sums stay in cache."""


class _Lattices(NamedTuple):
    """Each field has an entry for each lattice. A place is at (u, v) among a lattice's nodes."""

    cos: Array
    """The cosine of the lattice's angle, divided by its step."""
    sin: Array
    shift_u: Array
    shift_v: Array
    amplitude: Array
    key: Array


def key_of(*labels: object) -> int:
    """A key for an independent stream of random numbers, the same in every process."""
    return int.from_bytes(hashlib.sha256(repr(labels).encode()).digest()[:8], "little")


def white_noise(labels: Array, key: int, draws: range) -> Array:
    """(labels, draws) standard normal numbers, each fixed by its whole-number label and draw."""
    mixed, parts = scramble(labels), []
    for group, lanes in _groups(draws):
        starts = scramble(mixed ^ np.uint64(key_of(key, group))) >> np.uint64(64 - _TABLE_BITS)
        parts.append(_deviates()[starts.astype(np.intp)[:, None] + np.array(lanes)])
    return np.hstack(parts)


@dataclass(frozen=True)
class RandomField:
    steps: Array
    amplitudes: Array
    """The standard deviation of the noise on the lattice of each step."""
    key: int

    @classmethod
    def of(cls, covariance: Covariance, spacing: float, key: int) -> RandomField:
        """``spacing`` is that of the points, whose errors the finest detail must still show."""
        return cls(*_lattices(covariance, spacing), key)

    def at(self, xy: Array, draws: range) -> Array:
        """(places, draws). It is quickest if places that follow each other are close."""
        xy, parts = np.ascontiguousarray(xy, dtype=float), []
        for group, lanes in _groups(draws):
            numbers = np.arange(4 * len(self.steps), dtype=np.uint64)
            bits = scramble(numbers ^ np.uint64(key_of(self.key, group))).reshape(4, -1)
            *fractions, keys = bits
            angle, shift_u, shift_v = np.array(fractions) / 2.0**64
            cos, sin = np.array([np.cos(2 * np.pi * angle), np.sin(2 * np.pi * angle)]) / self.steps
            lattices = _Lattices(cos, sin, shift_u, shift_v, self.amplitudes, keys)
            parts.append(np.zeros((len(xy), len(lanes))))
            table, starts = _deviates()[lanes.start :], np.empty((4, 4), np.uint64)
            _add_noises(xy, lattices, table, starts, parts[-1])
        return parts[0] if len(parts) == 1 else np.hstack(parts)


def _groups(draws: range) -> Iterator[tuple[int, range]]:
    for group in range(draws.start // GROUP, (draws.stop - 1) // GROUP + 1):
        first = group * GROUP
        yield group, range(max(draws.start - first, 0), min(draws.stop - first, GROUP))


@cache
def _deviates() -> Array:
    """Shuffled normal quantiles. A node's draws are a run of them, from where its hash points."""
    size = 1 << _TABLE_BITS
    values = scipy.special.ndtri((np.argsort(scramble(np.arange(size))) + 0.5) / size)
    return np.append(values, values[:GROUP]) / values.std()


@compiled
def _add_noises(xy: Array, lattices: _Lattices, table: Array, starts: Array, out: Array) -> None:
    for first in range(0, len(xy), _CACHED_PLACES):
        for n in range(len(lattices.key)):
            cos, sin, amplitude = lattices.cos[n], lattices.sin[n], lattices.amplitude[n]
            shift_u, shift_v, key = lattices.shift_u[n], lattices.shift_v[n], lattices.key[n]
            last_i = last_j = 0.5
            for p in range(first, min(first + _CACHED_PLACES, len(xy))):
                row = np.uint64(p)
                u = cos * xy[row, 0] + sin * xy[row, 1] + shift_u
                v = cos * xy[row, 1] - sin * xy[row, 0] + shift_v
                i, j = np.floor(u), np.floor(v)
                if i != last_i or j != last_j:
                    last_i, last_j = i, j
                    for a in range(4):
                        for b in range(4):
                            starts[a, b] = _hash(key, np.int64(i) + a, np.int64(j) + b)
                (a0, a1, a2, a3), across = cubic_weights(u - i), cubic_weights(v - j)
                s0 = starts[0, 0], starts[0, 1], starts[0, 2], starts[0, 3]
                s1 = starts[1, 0], starts[1, 1], starts[1, 2], starts[1, 3]
                s2 = starts[2, 0], starts[2, 1], starts[2, 2], starts[2, 3]
                s3 = starts[3, 0], starts[3, 1], starts[3, 2], starts[3, 3]
                for k in range(out.shape[1]):
                    lane = np.uint64(k)
                    total = a0 * _mix(table, s0, across, lane) + a1 * _mix(table, s1, across, lane)
                    total += a2 * _mix(table, s2, across, lane) + a3 * _mix(table, s3, across, lane)
                    out[row, k] += amplitude * total


@compiled
def _mix(table: Array, starts: tuple, weights: tuple, lane: int) -> float:
    total = weights[0] * table[starts[0] + lane] + weights[1] * table[starts[1] + lane]
    return total + weights[2] * table[starts[2] + lane] + weights[3] * table[starts[3] + lane]


@compiled
def _hash(key: np.uint64, i: int, j: int) -> np.uint64:
    z = key + np.uint64(i) * np.uint64(0x9E3779B97F4A7C15)
    z += np.uint64(j) * np.uint64(0xC2B2AE3D27D4EB4F)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z >> np.uint64(64 - _TABLE_BITS)


@lru_cache(maxsize=32)
def _lattices(covariance: Covariance, spacing: float) -> tuple[Array, Array]:
    """Steps and amplitudes whose variance in each half octave is nearest, in ratio, to the aim."""

    def above(wavenumbers: Array) -> Array:
        tails = _tail(_kernel_tail(covariance.kernel), np.outer(wavenumbers, covariance.radii))
        return tails @ covariance.weights

    octaves = np.log2(np.pi * covariance.radius / spacing) + _MAX_OCTAVES
    edges = 2 ** np.arange(0, octaves, 0.5) / covariance.radius
    floor = _NEGLIGIBLE * above(np.array([np.pi / spacing]))[0]
    edges = edges[: np.count_nonzero(above(edges) > floor) + 1]
    # A lattice has most of its variance at wavenumbers of one to three over its step.
    steps = covariance.radius / 2 ** np.arange(0, np.log2(edges[-1] * covariance.radius / 2), 0.125)
    edges = np.append(0.0, edges)
    wanted = -np.diff(above(edges), append=0.0)
    given = -np.diff(_tail(_spline_tail(), np.outer(edges, steps)), axis=0, append=0.0)
    # The whole variance is that of the error far from the points, and counts as ten bands.
    whole = np.sqrt(10) / wanted.sum()
    design = np.vstack([given / (wanted + floor)[:, None], whole * given.sum(axis=0)])
    sizes = np.linalg.norm(design, axis=0)
    aim = np.append(wanted / (wanted + floor), np.sqrt(10))
    variances = _non_negative_solution(design / sizes, aim) / sizes
    return steps[variances > 0], np.sqrt(variances[variances > 0])


def _non_negative_solution(design: Array, aim: Array) -> Array:
    try:
        return np.asarray(scipy.optimize.nnls(design, aim, maxiter=100 * design.shape[1])[0])
    except RuntimeError:
        # SciPy 1.12 solves the normal equations, and can cycle among columns that are so alike.
        return np.asarray(scipy.optimize.lsq_linear(design, aim, (0, np.inf), method="bvls").x)


def _tail(table: Array, wavenumbers: Array) -> Array:
    """The variance above each wavenumber, from a table of it at `_WAVENUMBERS`."""
    known, logs = np.log(_WAVENUMBERS), np.log(np.maximum(table, 1e-14))
    wanted = np.log(np.maximum(wavenumbers, _WAVENUMBERS[0]))
    # A kernel with a cusp has the slowest decay of all.
    slope = min(np.polyfit(known[-30:], logs[-30:], 1)[0], -0.5)
    return np.exp(np.interp(wanted, known, logs) + slope * np.maximum(wanted - known[-1], 0))


@lru_cache(maxsize=32)
def _kernel_tail(kernel: Kernel) -> Array:
    """In the plane, the variance below the wavenumber q is q ∫ ψ(r) J₁(qr) dr."""
    nodes, weights = scipy.special.roots_legendre(400)
    r = (nodes + 1) / 2
    return 1 - _WAVENUMBERS * (
        scipy.special.j1(np.outer(_WAVENUMBERS, r)) @ (kernel(r) * weights / 2)
    )


@cache
def _spline_tail() -> Array:
    """Unit noise through the cubic B-spline has the spectrum sinc⁸ along each axis."""
    angles = (np.arange(256) + 0.5) * np.pi / 4 / 256
    cycles = np.geomspace(_WAVENUMBERS[0], 4 * _WAVENUMBERS[-1], 341) / (2 * np.pi)
    along, across = np.outer(cycles, np.cos(angles)), np.outer(cycles, np.sin(angles))
    density = 2 * np.pi * cycles**2 * ((np.sinc(along) * np.sinc(across)) ** 8).mean(axis=1)
    tail = np.cumsum(density[::-1])[::-1] - density / 2
    return tail[: len(_WAVENUMBERS)] * np.log(cycles[1] / cycles[0])
