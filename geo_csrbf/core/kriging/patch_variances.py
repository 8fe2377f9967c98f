"""Kriging variances under all the levels at once, from small neighbourhoods.

A patch is a small square. Its neighbourhood is every site of one stage within reach and, beyond
that, the coarser stages' cell means pooled by direction and distance. What lies far away hardly
changes a variance, so about a hundred numbers stand in for all the points.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.compilation.primitives import bisect, dot
from geo_csrbf.core.covariance.averaging import CURVATURE, KERNEL_SHARPNESS, NARROW
from geo_csrbf.core.covariance.levels import NOISE_FLOOR, LevelTable, look_up, wendland
from geo_csrbf.core.evaluation.blending import ramp
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.linalg.lapack import LETTERS, dpotrf, dtrsm
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import cell_keys, run_starts

X, Y, PRECISION, COUNT, SPREAD, VALUE = range(6)
"""Columns of a table of sites. Precision is weight over λ; spread is a mean squared distance."""

_SECTORS, _RINGS, _RING_EDGES = 12, 4, (1.0001, 2.5, 14.0)
"""Far sites are pooled in sectors of 30°: the nearest alone, then by squared distance over its."""
_SCREENED = 200
"""A layer is left out if every sector has a site this many times nearer, in squared distance."""
_MOST_INNER, _BATCH = 1900, 128
"""Unpooled sites in a patch, and places solved at a time. They bound its memory at 32 MB."""
_FADING = 0.3
"""How fast, in squared sides of a patch, a site's error stops counting toward the local scale."""
_SIDE = 0.7
"""Of a patch, in reaches."""


@dataclass(frozen=True)
class Layer:
    """The sites of one stage, sorted into squares of half a reach."""

    table: Array
    keys: Array
    reach: float

    @classmethod
    def of(cls, table: Array, reach: float) -> Layer:
        keys = cell_keys(table[:, :2], reach / 2)
        order = np.argsort(keys, kind="stable")
        return cls(table.take(order, axis=0), keys[order], reach)


class LocalModel(NamedTuple):
    """The covariance, λ, and the prior mean and degrees of freedom of the local scale."""

    terms: LevelTable
    smoothing: float
    prior_mean: float
    prior_df: float
    blend: float
    """Half the width of the strip in which two patches are blended, in sides."""


class _Layers(NamedTuple):
    """All the layers' tables and keys, joined; where each begins; and their reaches."""

    table: Array
    keys: Array
    starts: Array
    reaches: Array


class _Workspace(NamedTuple):
    """Allocated by the caller, because allocation is slow to compile."""

    near: Array
    far: Array
    pools: Array
    vectors: Array
    """A row of amplitudes for each component, then the noise, then distances."""
    matrix: Array
    lapack: tuple[Array, Array, Array]


def patch_variances(
    layers: Sequence[Layer], model: LocalModel, xy: Array, at_sites: bool = False
) -> Array:
    """Rows: the variance at ``xy``, the local scale within it, and the coarsest layer's share.

    Layers run from fine to coarse; a patch with no site in reach leaves its weight to the next.
    The local scale multiplies the covariance, and is shrunk toward its prior mean. With
    ``at_sites``, the first and last rows are instead the diagonal of C⁻¹ and C⁻¹y at the nearest
    site.
    """
    sites = _Layers(
        np.concatenate([layer.table for layer in layers]),
        np.concatenate([layer.keys for layer in layers]),
        np.cumsum([0] + [len(layer.keys) for layer in layers]),
        np.array([layer.reach for layer in layers]),
    )
    weights, size = model.terms[1], min(len(sites.table), _MOST_INNER) + _SECTORS * _RINGS
    shapes = (6, size), (len(sites.table), 3), (_RINGS * _SECTORS + 2, 6), (len(weights) + 2, size)
    lapack = LETTERS, np.empty(4, np.int32), np.ones(1)
    near, far, pools, vectors = map(np.empty, shapes)
    work = _Workspace(near, far, pools, vectors, np.empty(size * (size + _BATCH)), lapack)
    result, left = np.zeros((3, len(xy))), np.ones(len(xy))
    for depth, layer in enumerate(layers):
        rows = np.flatnonzero(left > 1e-9)
        if not len(rows):
            break
        if depth == len(layers) - 1 and not at_sites:
            result[2, rows] = left[rows]
        places, side, out = xy[rows], _SIDE * layer.reach, np.zeros((4, len(rows)))
        _solve_patches(
            places, _members(places / side, model.blend), sites, depth, model, at_sites, work, out
        )
        result[:, rows] += left[rows] * out[:3]
        left[rows] *= 1 - out[3]
    # What no patch took has no site in sight.
    result[:2] += left * model.prior_mean * np.array([[weights.sum()], [1.0]]) * (left > 1e-9)
    return result


def _members(xy: Array, blend: float) -> tuple[Array, Array, Array]:
    """Each patch's key, where its members begin, and the members; ``xy`` is in sides."""
    low, high = (np.floor(xy + shift).astype(np.int64) for shift in (-blend, blend))
    straddles = low != high
    keys, rows = [], []
    for step in ((0, 0), (1, 0), (0, 1), (1, 1)):
        rows.append(np.flatnonzero((straddles[:, 0] >= step[0]) & (straddles[:, 1] >= step[1])))
        keys.append((low[rows[-1], 0] + step[0] << 32) + low[rows[-1], 1] + step[1])
    key = np.concatenate(keys)
    order = np.argsort(key)
    starts = np.flatnonzero(run_starts(key[order]))
    return key[order[starts]], np.append(starts, len(key)), np.concatenate(rows)[order]


@compiled
def _gather(x: float, y: float, sites: _Layers, depth: int, work: _Workspace) -> int:
    """Fill ``work.near``, from the centre outward. Returns how many it holds."""
    (table, keys, bounds, reaches), near, far, slots = sites, work.near, work.far, work.pools
    last = len(reaches) - 1
    n = found = 0
    slots.fill(0.0)
    nearest = slots[-2:].ravel()
    nearest.fill(np.inf)
    for layer in range(depth, last + 1):
        inner = 0.0 if layer == depth else reaches[layer - 1]
        reach, cell = reaches[layer], reaches[layer] / 2
        farthest = 0.0
        for sector in range(_SECTORS):
            farthest = max(farthest, nearest[sector])
        if inner * inner > _SCREENED * farthest:
            break
        column, row = int(np.floor(x / cell)), int(np.floor(y / cell))
        for strip in range(column - 2, column + 3 if layer < last else column - 1):
            start, stop = bounds[layer], bounds[layer + 1]
            if layer < last:
                start = bisect(keys, start, stop, (strip << 32) + row - 2)
                stop = bisect(keys, start, stop, (strip << 32) + row + 3)
            for i in range(start, stop):
                dx, dy = table[i, X] - x, table[i, Y] - y
                square = dx * dx + dy * dy
                if square < inner * inner or (square >= reach * reach and layer < last):
                    continue
                if layer == depth and square < reach * reach and n < _MOST_INNER:
                    for k in range(6):
                        near[k, n] = table[i, k]
                    n += 1
                    continue
                third = (3 * dy * dy > dx * dx) + (dy * dy > 3 * dx * dx)
                sector = third + 3 * (dx < 0) + 6 * (dy < 0)
                nearest[sector] = min(nearest[sector], square)
                far[found, 0], far[found, 1], far[found, 2] = i, sector, square
                found += 1
        if n == 0 and depth < last:
            return 0
    # Rings are measured from each sector's nearest site, which keeps the far edge of a gap sharp.
    for j in range(found):
        site, sector = table[int(far[j, 0])], int(far[j, 1])
        ratio = far[j, 2] / nearest[sector]
        ring = (ratio > _RING_EDGES[0]) + (ratio > _RING_EDGES[1]) + (ratio > _RING_EDGES[2])
        slot, weight = slots[ring * _SECTORS + sector], site[PRECISION]
        dx, dy = site[X] - x, site[Y] - y
        slot[X] += weight * dx
        slot[Y] += weight * dy
        slot[PRECISION] += weight
        slot[COUNT] += site[COUNT]
        slot[SPREAD] += weight * (site[SPREAD] + far[j, 2])
        slot[VALUE] += weight * site[VALUE]
    for j in range(_RINGS * _SECTORS):
        slot, weight = slots[j], slots[j, PRECISION]
        if weight > 0:
            dx, dy = slot[X] / weight, slot[Y] / weight
            near[X, n], near[Y, n], near[VALUE, n] = x + dx, y + dy, slot[VALUE] / weight
            near[PRECISION, n], near[COUNT, n] = weight, slot[COUNT]
            near[SPREAD, n] = max(slot[SPREAD] / weight - dx * dx - dy * dy, 0.0)
            n += 1
    return n


@compiled
def _covariances(
    x: float, y: float, own: int, near: Array, n: int, vectors: Array, terms: LevelTable, out: Array
) -> None:
    """Between (x, y), which is site ``own`` unless that is negative, and the first ``n`` sites."""
    xs, ys, distance, (radii, weights, table, is_wendland) = near[X], near[Y], vectors[-1], terms
    for i in range(n):
        distance[i], out[i] = np.sqrt((xs[i] - x) ** 2 + (ys[i] - y) ** 2), 0.0
    for j in range(len(radii)):
        amplitude, scale = vectors[j], 1.0 / radii[j]
        weight = weights[j] * (amplitude[own] if own >= 0 else 1.0)
        if is_wendland:
            for i in range(n):
                out[i] += weight * amplitude[i] * wendland(distance[i] * scale)
        else:
            for i in range(n):
                out[i] += weight * amplitude[i] * look_up(table, np.int64(0), distance[i] * scale)


@compiled
def _local_scale(
    x: float, y: float, side: float, error: float, misses: tuple[Array, ...], model: LocalModel
) -> float:
    """What the model's variances are worth at (x, y), where it expects a squared ``error``.

    Each site was predicted from those before it. The standardised misses count more if they are
    near, and if that prediction was about as hard as this one. Absolute values resist blunders,
    and the last factor allows for the scale's own uncertainty, as Student's t does.
    """
    xs, ys, innovations, expected = misses
    total, count = model.prior_df * np.sqrt(model.prior_mean), model.prior_df
    for i in range(len(xs)):
        remote = 1 + _FADING * ((xs[i] - x) ** 2 + (ys[i] - y) ** 2) / side**2
        weight = 4 * error * expected[i] / ((error + expected[i]) * remote) ** 2
        total += weight * abs(innovations[i]) * np.sqrt(np.pi / 2)
        count += weight
    return (total / count) ** 2 * (1 + 3 / count)


@compiled
def _solve_patches(
    xy: Array,
    membership: tuple[Array, Array, Array],
    sites: _Layers,
    depth: int,
    model: LocalModel,
    at_sites: bool,
    workspace: _Workspace,
    out: Array,
) -> None:
    (patches, starts, members), side = membership, _SIDE * sites.reaches[depth]
    near, _, _, work, matrix, (letters, sizes, unit) = workspace
    radii, weights, _, _ = terms = model.terms
    total = 0.0
    for weight in weights:
        total += weight
    at, one = np.int64(sizes.ctypes.data), np.int64(unit.ctypes.data)
    left = np.int64(letters.ctypes.data)
    no, turned, upper = left + 2, left + 3, left + 4
    factor = np.int64(matrix.ctypes.data)
    for p in range(len(patches)):
        column = (patches[p] + (1 << 31)) >> 32
        x, y = (column + 0.5) * side, (patches[p] - (column << 32) + 0.5) * side
        n = _gather(x, y, sites, depth, workspace)
        if n == 0:
            continue
        # A mean keeps part of each narrow component (see `windows.averaged`). Of a wide one it
        # misses the value at the centroid by a little, which counts as noise.
        noise = work[-2]
        for i in range(n):
            noise[i], spread = 1 / near[PRECISION, i], np.sqrt(near[SPREAD, i])
            for j in range(len(radii)):
                work[j, i], size = 1.0, spread / radii[j]
                if size > NARROW:
                    together = 1 / (1 + KERNEL_SHARPNESS * size * size)
                    work[j, i] = np.sqrt(together + (1 - together) / near[COUNT, i])
                else:
                    noise[i] += CURVATURE * weights[j] * size * size * size
        floor = NOISE_FLOOR * total
        while floor < 100 * total:  # Rounding can spoil a factor; more noise mends it.
            for i in range(n):
                row = matrix[i * n :]
                place = near[X, i], near[Y, i]
                _covariances(*place, i, near, i + 1, work, terms, row)
                row[i] += max(noise[i], floor)
            sizes[0] = n
            dpotrf(upper, at, factor, at, at + 8)
            if sizes[2] == 0:
                break
            floor *= 10
        right = matrix[n * n :]
        for first in range(starts[p], starts[p + 1], _BATCH - 1):
            count = min(_BATCH - 1, starts[p + 1] - first)
            for i in range(n):
                right[count * n + i] = near[VALUE, i]
            for k in range(count):
                row, place = right[k * n :], (xy[members[first + k], 0], xy[members[first + k], 1])
                none = np.int64(-1)
                _covariances(*place, none, near, n, work, terms, row)
                if at_sites:
                    closest = 0
                    for i in range(n):
                        row[i], closest = 0.0, i if work[-1, i] < work[-1, closest] else closest
                    row[closest] = 1.0
            sizes[1] = count + 1
            dtrsm(left, upper, turned, no, at, at + 4, one, factor, at, factor + 8 * n * n, at)
            innovations, expected = right[count * n :], work[-2]
            for i in range(n):
                expected[i] = matrix[i * n + i] ** 2
            for k in range(count):
                row, target = right[k * n :], members[first + k]
                explained = dot(row[:n], row)
                variance, place = max(total - explained, 0.0), (xy[target, 0], xy[target, 1])
                error = 1 / explained if at_sites else variance + model.smoothing
                misses = near[X, :n], near[Y, :n], innovations, expected
                scale = _local_scale(*place, side, error, misses, model)
                share = ramp(place[0] - x, -side / 2, side / 2, side * model.blend)
                share *= ramp(place[1] - y, -side / 2, side / 2, side * model.blend)
                out[0, target] += share * (explained if at_sites else scale * variance)
                out[1, target] += share * scale
                out[2, target] += share * dot(row[:n], innovations) if at_sites else 0.0
                out[3, target] += share
