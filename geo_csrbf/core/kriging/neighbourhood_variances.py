"""Kriging variances under all the levels at once, from small neighbourhoods.

The plane is cut into squares. Each has one dense kriging system, whose sites are chosen by
`neighbourhoods`, and the results of adjacent squares are blended. Below, C = L Lᵀ is the
covariance matrix of a square's sites, noise included, and y holds their values.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.compilation.borrowing import borrowed
from geo_csrbf.core.compilation.primitives import dot
from geo_csrbf.core.covariance.averaging import CURVATURE, KERNEL_SHARPNESS, NARROW
from geo_csrbf.core.covariance.levels import NOISE_FLOOR, LevelTable, look_up, wendland
from geo_csrbf.core.evaluation.blending import ramp
from geo_csrbf.core.jit import compiled, inlined
from geo_csrbf.core.keys import packed_keys, run_starts, unpacked_keys
from geo_csrbf.core.kriging.neighbourhoods import (
    JoinedLayers,
    Layer,
    PoolingWorkspace,
    SiteTable,
    gather_neighbourhood,
)
from geo_csrbf.core.linalg.lapack import LETTERS, address, dpotrf, dtrsm, flags_in
from geo_csrbf.core.points import Array

__all__ = [
    "Layer",
    "LocalModel",
    "SitePrecisions",
    "TargetVariances",
    "neighbourhood_precisions",
    "neighbourhood_variances",
]

_SIDE_IN_REACHES = 0.7
"""A square's side is this share of its layer's reach, so its targets have sites all round them."""
_TARGETS_PER_SOLVE = 127
"""One triangular solve serves this many targets, and the values, which bounds its memory."""
_SCALE_DECAY = 0.3
"""A site d sides from a target counts toward its local variance by 1 / (1 + this · d²)²."""
_NEGLIGIBLE_SHARE = 1e-9
"""A target is finished once no more than this share of it is left, which is only rounding."""


class LocalModel(NamedTuple):
    """The covariance, and the prior of the local variance by which it is multiplied."""

    levels: LevelTable
    typical_noise: float
    """The noise variance of a typical point where the local variance is 1."""
    prior_mean: float
    """The local variance is shrunk toward this value."""
    prior_df: float
    """The prior mean counts for this many sites."""
    blend: float
    """Half the width of the strip in which two squares are blended, as a share of their side."""


class TargetVariances(NamedTuple):
    """What `neighbourhood_variances` finds. Each field has one entry for each target."""

    variance: Array
    """The simple kriging variance of the surface, already multiplied by the local variance."""
    local_variance: Array
    coarsest_share: Array
    """The share of the target that no finer layer served, and that was left to the coarsest."""


class SitePrecisions(NamedTuple):
    """What `neighbourhood_precisions` finds. Each field has one entry for each place."""

    precision: Array
    """The site's entry on the diagonal of C⁻¹."""
    local_variance: Array
    coefficient: Array
    """The site's entry in C⁻¹y. Divided by the precision, it is the leave-one-out residual."""


class _Blend(NamedTuple):
    """For each target, sums over its squares of their results times their blending weights."""

    variance_or_precision: Array
    local_variance: Array
    coefficient: Array
    weight: Array
    """The sum of the weights themselves. It is below 1 beside a square that has no site."""

    @classmethod
    def zeros(cls, n_targets: int) -> _Blend:
        return cls(*np.zeros((len(cls._fields), n_targets)))


class _Squares(NamedTuple):
    """The squares of one layer that have targets in them, or in their blending strips."""

    side: float
    centres: Array
    starts: Array
    """Square p has the targets ``target_rows[starts[p] : starts[p + 1]]``."""
    target_rows: Array


class _System(NamedTuple):
    """Room for the system of one square. Python allocates it, since that is slow to compile."""

    sites: SiteTable
    amplitudes: Array
    """(levels, sites): the share of each level's standard deviation that a site's mean keeps."""
    noise: Array
    distances: Array
    """The distance of each site from the place that `_covariances` was last given."""
    innovation_variances: Array
    """The variance of each site's value, given those before it. It is the square of diag(L)."""
    factor: Array
    """Room for L, whose n rows of length n are packed one after another."""
    right_sides: Array
    """Room for the right-hand sides, which are packed likewise."""

    @classmethod
    def empty(cls, n_sites: int, n_levels: int) -> _System:
        return cls(
            sites=SiteTable.empty(n_sites),
            amplitudes=np.empty((n_levels, n_sites)),
            noise=np.empty(n_sites),
            distances=np.empty(n_sites),
            innovation_variances=np.empty(n_sites),
            factor=np.empty(n_sites * n_sites),
            right_sides=np.empty(n_sites * (_TARGETS_PER_SOLVE + 1)),
        )


class _LapackArguments(NamedTuple):
    """LAPACK takes every argument by address, so each of these numbers is an array of one."""

    letters: Array
    order: Array
    n_right_sides: Array
    info: Array
    one: Array


def neighbourhood_variances(
    layers: Sequence[Layer], model: LocalModel, xy: Array
) -> TargetVariances:
    """Find the kriging variance at the targets ``xy`` (n, 2). Layers run from fine to coarse."""
    blend, coarsest_share = _blend_layers(layers, model, xy, at_sites=False)
    return TargetVariances(blend.variance_or_precision, blend.local_variance, coarsest_share)


def neighbourhood_precisions(
    layers: Sequence[Layer], model: LocalModel, xy: Array
) -> SitePrecisions:
    """Find the leave-one-out quantities of the site that is nearest to each place of ``xy``."""
    blend, _ = _blend_layers(layers, model, xy, at_sites=True)
    return SitePrecisions(blend.variance_or_precision, blend.local_variance, blend.coefficient)


def _blend_layers(
    layers: Sequence[Layer], model: LocalModel, xy: Array, at_sites: bool
) -> tuple[_Blend, Array]:
    """Return the blended results, and the share of each target that reached the coarsest layer.

    A square with no site in reach leaves its weight to the larger squares of the next layer.
    """
    joined = JoinedLayers.of(layers)
    pooling = PoolingWorkspace.for_layers(joined)
    system = _System.empty(joined.largest_neighbourhood, len(model.levels.radii))
    order, n_right_sides, info = np.empty((3, 1), np.int32)
    lapack = _LapackArguments(LETTERS, order, n_right_sides, info, one=np.ones(1))

    total = _Blend.zeros(len(xy))
    unserved = np.ones(len(xy))
    coarsest_share = np.zeros(len(xy))
    for index, layer in enumerate(layers):
        rows = np.flatnonzero(unserved > _NEGLIGIBLE_SHARE)
        if not len(rows):
            break
        share = unserved[rows]
        if index == len(layers) - 1:
            coarsest_share[rows] = share
        targets = xy[rows]
        squares = _squares_of(targets, _SIDE_IN_REACHES * layer.reach, model.blend)
        found = _Blend.zeros(len(rows))
        _solve_squares(
            targets, squares, joined, index, model, at_sites, pooling, system, lapack, found
        )
        for sums, part in zip(total, found, strict=True):
            sums[rows] += share * part
        unserved[rows] = share * (1 - found.weight)

    # The share that no square served has no site in sight, so it keeps the prior variance.
    prior_scale = unserved * model.prior_mean * (unserved > _NEGLIGIBLE_SHARE)
    total.variance_or_precision[:] += prior_scale * model.levels.weights.sum()
    total.local_variance[:] += prior_scale
    return total, coarsest_share


def _squares_of(xy: Array, side: float, blend: float) -> _Squares:
    """Group the targets by square. A target in a blending strip belongs to two squares, or four."""
    in_sides = xy / side
    lowest = np.floor(in_sides - blend).astype(np.int64)
    highest = np.floor(in_sides + blend).astype(np.int64)
    straddles_x, straddles_y = (lowest != highest).T
    lowest_column, lowest_row = lowest.T
    key_parts = []
    target_parts = []
    for step_x, step_y in ((0, 0), (1, 0), (0, 1), (1, 1)):
        members = np.flatnonzero((straddles_x >= step_x) & (straddles_y >= step_y))
        key_parts.append(packed_keys(lowest_column[members] + step_x, lowest_row[members] + step_y))
        target_parts.append(members)
    keys = np.concatenate(key_parts)
    order = np.argsort(keys)
    starts = np.flatnonzero(run_starts(keys[order]))
    return _Squares(
        side=side,
        centres=(unpacked_keys(keys[order[starts]]) + 0.5) * side,
        starts=np.append(starts, len(keys)),
        target_rows=np.concatenate(target_parts)[order],
    )


@compiled
def _solve_squares(
    xy: Array,
    squares: _Squares,
    layers: JoinedLayers,
    own_layer: int,
    model: LocalModel,
    at_sites: bool,
    pooling: PoolingWorkspace,
    system: _System,
    lapack: _LapackArguments,
    out: _Blend,
) -> None:
    """Solve each square of one layer, and add its weighted results to ``out``.

    A target's right-hand side b holds its covariances with the sites, and its variance is the
    sill less ‖L⁻¹b‖². With ``at_sites``, b is the indicator of the nearest site instead, and
    ‖L⁻¹b‖² is then that site's precision.
    """
    xy, squares, layers, model, pooling, system, lapack, out = borrowed(
        (xy, squares, layers, model, pooling, system, lapack, out)
    )
    side = squares.side
    sill = 0.0
    for level_weight in model.levels.weights:
        sill += level_weight
    for square in range(len(squares.centres)):
        centre_x, centre_y = squares.centres[square, 0], squares.centres[square, 1]
        n = gather_neighbourhood(centre_x, centre_y, layers, own_layer, pooling, system.sites)
        if n == 0:
            continue
        _allow_for_averaging(system, n, model.levels)
        _factor(system, n, model.levels, sill, lapack)
        stop = squares.starts[square + 1]
        for first in range(squares.starts[square], stop, _TARGETS_PER_SOLVE):
            batch = squares.target_rows[first : min(first + _TARGETS_PER_SOLVE, stop)]
            _solve_batch(xy, batch, system, n, model.levels, at_sites, lapack)
            innovations = system.right_sides[len(batch) * n :]
            for k in range(len(batch)):
                target = batch[k]
                x, y = xy[target, 0], xy[target, 1]
                weight = ramp(x - centre_x, -side / 2, side / 2, side * model.blend)
                weight *= ramp(y - centre_y, -side / 2, side / 2, side * model.blend)
                whitened = system.right_sides[k * n : (k + 1) * n]
                squared_norm = dot(whitened, whitened)
                variance = max(sill - squared_norm, 0.0)
                error_variance = 1 / squared_norm if at_sites else variance + model.typical_noise
                scale = _local_variance(x, y, side, error_variance, system, n, innovations, model)
                if at_sites:
                    out.variance_or_precision[target] += weight * squared_norm
                    out.coefficient[target] += weight * dot(whitened, innovations)
                else:
                    out.variance_or_precision[target] += weight * scale * variance
                out.local_variance[target] += weight * scale
                out.weight[target] += weight


@compiled
def _allow_for_averaging(system: _System, n: int, levels: LevelTable) -> None:
    """Set the amplitudes and the noise of the first ``n`` sites, as `covariance.averaging` does.

    A mean keeps only part of a level that is narrow beside its points. Of a wide level it misses
    the value at the centroid by a little, which counts as noise.
    """
    system, levels = borrowed((system, levels))
    sites = system.sites
    for i in range(n):
        system.noise[i] = 1 / sites.precision[i]
        site_radius = np.sqrt(sites.mean_square_radius[i])
        for level in range(len(levels.radii)):
            size = site_radius / levels.radii[level]
            if size > NARROW:
                correlation = 1 / (1 + KERNEL_SHARPNESS * size * size)
                variance_left = correlation + (1 - correlation) / sites.n_points[i]
                system.amplitudes[level, i] = np.sqrt(variance_left)
            else:
                system.amplitudes[level, i] = 1.0
                system.noise[i] += CURVATURE * levels.weights[level] * size * size * size


@compiled
def _factor(
    system: _System, n: int, levels: LevelTable, sill: float, lapack: _LapackArguments
) -> None:
    """Assemble C for the first ``n`` sites, and replace it by its Cholesky factor L."""
    system, levels, lapack = borrowed((system, levels, lapack))
    # Fortran reads the rows as columns, so our lower triangle is its upper one.
    upper = flags_in(lapack.letters).upper
    lapack.order[0] = n
    order = address(lapack.order)
    # Rounding can spoil the factor. The least noise is then raised until the factor exists.
    least_noise = NOISE_FLOOR * sill
    while least_noise < 100 * sill:
        for i in range(n):
            row = system.factor[i * n :]
            _covariances(system.sites.x[i], system.sites.y[i], i, system, i + 1, levels, row)
            row[i] += max(system.noise[i], least_noise)
        dpotrf(upper, order, address(system.factor), order, address(lapack.info))
        if lapack.info[0] == 0:
            break
        least_noise *= 10
    for i in range(n):
        system.innovation_variances[i] = system.factor[i * n + i] ** 2


@compiled
def _solve_batch(
    xy: Array,
    batch: Array,
    system: _System,
    n: int,
    levels: LevelTable,
    at_sites: bool,
    lapack: _LapackArguments,
) -> None:
    """Fill ``system.right_sides`` with L⁻¹b for each target of ``batch``, and then with L⁻¹y."""
    xy, batch, system, levels, lapack = borrowed((xy, batch, system, levels, lapack))
    not_a_site = np.int64(-1)
    for k in range(len(batch)):
        row = system.right_sides[k * n :]
        _covariances(xy[batch[k], 0], xy[batch[k], 1], not_a_site, system, n, levels, row)
        if at_sites:
            nearest = 0
            for i in range(n):
                row[i] = 0.0
                if system.distances[i] < system.distances[nearest]:
                    nearest = i
            row[nearest] = 1.0
    for i in range(n):
        system.right_sides[len(batch) * n + i] = system.sites.value[i]
    flags = flags_in(lapack.letters)
    lapack.order[0] = n
    lapack.n_right_sides[0] = len(batch) + 1
    order = address(lapack.order)
    dtrsm(
        flags.left,
        flags.upper,
        flags.transpose,
        flags.non_unit,
        order,
        address(lapack.n_right_sides),
        address(lapack.one),
        address(system.factor),
        order,
        address(system.right_sides),
        order,
    )


@inlined
def _covariances(
    x: float, y: float, own_site: int, system: _System, n: int, levels: LevelTable, out: Array
) -> None:
    """Write the covariances between (x, y) and the first ``n`` sites to ``out``.

    ``own_site`` is the number of the site at (x, y), and is negative if the place is a target.
    """
    distances = system.distances
    for i in range(n):
        distances[i] = np.sqrt((system.sites.x[i] - x) ** 2 + (system.sites.y[i] - y) ** 2)
        out[i] = 0.0
    for level in range(len(levels.radii)):
        amplitudes = system.amplitudes[level]
        scale = 1.0 / levels.radii[level]
        weight = levels.weights[level] * (amplitudes[own_site] if own_site >= 0 else 1.0)
        if levels.is_wendland:
            for i in range(n):
                out[i] += weight * amplitudes[i] * wendland(distances[i] * scale, levels.is_c4)
        else:
            for i in range(n):
                correlation = look_up(levels.kernel, np.int64(0), distances[i] * scale)
                out[i] += weight * amplitudes[i] * correlation


@inlined
def _local_variance(
    x: float,
    y: float,
    side: float,
    error_variance: float,
    system: _System,
    n: int,
    innovations: Array,
    model: LocalModel,
) -> float:
    """Estimate the factor by which the model's variances are to be multiplied at (x, y).

    The ``innovations`` L⁻¹y are the standardised errors of predicting each site from those before
    it. One counts for more if its site is near, and if its variance is close to ``error_variance``,
    which is that of a prediction at (x, y). Their absolute values are averaged, because those
    resist blunders. The last factor allows for the scale's own uncertainty, as Student's t does.
    """
    sum_of_deviations = model.prior_df * np.sqrt(model.prior_mean)
    df = model.prior_df
    for i in range(n):
        squared_distance = (system.sites.x[i] - x) ** 2 + (system.sites.y[i] - y) ** 2
        remoteness = 1 + _SCALE_DECAY * squared_distance / side**2
        site_variance = system.innovation_variances[i]
        denominator = ((error_variance + site_variance) * remoteness) ** 2
        weight = 4 * error_variance * site_variance / denominator
        # The mean absolute value of a normal variable is √(2/π) standard deviations.
        sum_of_deviations += weight * abs(innovations[i]) * np.sqrt(np.pi / 2)
        df += weight
    return (sum_of_deviations / df) ** 2 * (1 + 3 / df)
