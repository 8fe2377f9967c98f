"""Standard errors, and the leave-one-out precision of each site.

A fit of one stage has them exactly from its tiles. A cascade has them from patches that see all
the levels at once. Either way the fixed terms add what the levels could not absorb of them.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import scipy

from geo_csrbf.core.boxes import inside, touching
from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.evaluation.blending import box_weight
from geo_csrbf.core.evaluation.targets import Targets
from geo_csrbf.core.kriging.patch_variances import Layer, patch_precisions, patch_variances
from geo_csrbf.core.kriging.tile import Tile
from geo_csrbf.core.linalg import envelope
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import Sites
from geo_csrbf.engine.cascade.solved_stage import SolvedChunk
from geo_csrbf.engine.model.variance import CONSTANT

if TYPE_CHECKING:
    from geo_csrbf.engine.fitted.local_spline import LocalSpline

REACH = 2.5
"""In radii: how far around a place the sites count toward its standard error."""
_POINT_REACH, _CELL_REACH = 1.05, 0.7
"""In radii: the unpooled neighbourhood of a patch, which then holds about fifty sites."""
_PATCH_MARGIN = 1.7
"""In those reaches: the neighbourhood, plus the farthest that a patch's centre is from a place."""


def variances(spline: LocalSpline, targets: Targets, covariates: Array) -> tuple[Array, Array]:
    """Of the surface, and of the noise at weight 1. ``covariates`` are centred."""
    fit, xy = spline.parameters, targets.xy
    model, trend_share = fit.variance, np.ones(len(xy))
    if not fit.stages:
        variance, noise = np.zeros(len(xy)), np.full(len(xy), model.overall * model.smoothing)
    elif len(fit.stages) == 1:
        variance, noise = _from_tiles(spline, targets)
    else:
        variance, scale, trend_share = patch_variances(_layers(spline, targets), model.local(), xy)
        noise = scale * model.smoothing
    fixed = from_fixed_terms(spline, targets, covariates, trend_share)
    variance = model.inflation * (np.maximum(variance, 0.0) + model.overall * fixed)
    return variance + model.levelling, noise + model.track_noise


def site_precisions(spline: LocalSpline, sites: Targets) -> tuple[Array, Array, Array | None]:
    """The diagonal of C⁻¹ at sites of the finest stage, the local variance, and for a cascade C⁻¹y.

    A cascade's own coefficients also mend its averaging, so they are not those of the model.
    The fixed terms are taken as known.
    """
    fit, xy = spline.parameters, sites.xy
    if len(fit.stages) > 1:
        model = fit.variance.local(fit.stages[-1].covariance)
        return patch_precisions(_layers(spline, sites), model, xy)
    precision, scale = np.zeros((2, len(xy)))
    for chunk, t, tile in _tiles_near(spline, sites, fit.stages[-1].covariance):
        rows = np.flatnonzero(inside(xy, chunk.boxes[t]))
        diagonal = tile.inverse_diagonal(chunk.smoothing[t]) * tile.sites.weight
        precision[rows] = diagonal[scipy.spatial.KDTree(tile.sites.xy).query(xy[rows])[1]]
        scale[rows] = _local_scale(spline, chunk, t, tile, xy[rows])
    return precision, scale, None


def _tiles_near(
    spline: LocalSpline, targets: Targets, covariance: Covariance
) -> Iterator[tuple[SolvedChunk, int, Tile]]:
    """Tiles assembled again: their factors are far too large to keep."""
    stage = spline.parameters.stages[-1]
    for chunk in spline.chunks[-1]:
        for t in touching(chunk.boxes, targets.box, stage.blend):
            if len(touching(targets.edges.T, chunk.boxes[t], stage.blend)):
                rows = chunk.rows[chunk.starts[t] : chunk.starts[t + 1]]
                sites = Sites.of(chunk.xy[rows], chunk.original[rows], chunk.weight[rows])
                yield chunk, t, Tile(sites, covariance)


def _from_tiles(spline: LocalSpline, targets: Targets) -> tuple[Array, Array]:
    model, stage, xy = spline.parameters.variance, spline.parameters.stages[0], targets.xy
    variance, noise, left = np.zeros(len(xy)), np.zeros(len(xy)), np.ones(len(xy))
    for chunk, t, tile in _tiles_near(spline, targets, model.covariance or stage.covariance):
        rows = np.flatnonzero(inside(xy, chunk.boxes[t], stage.blend))
        if not len(rows):
            continue
        smoothing = chunk.smoothing[t]
        share = box_weight(xy[rows], chunk.boxes[t], stage.blend)[0]
        scaled = share * _local_scale(spline, chunk, t, tile, xy[rows])
        variance[rows] += scaled * tile.variance(smoothing, xy[rows])
        noise[rows] += scaled * smoothing
        left[rows] -= share
    # Where there is no tile, there is no point in reach either.
    unknown = np.where(left > 1e-12, left, 0.0) * model.overall
    return variance + unknown * sum(stage.covariance.weights), noise + unknown * model.smoothing


def _local_scale(
    spline: LocalSpline, chunk: SolvedChunk, t: int, tile: Tile, xy: Array
) -> Array | float:
    """The variance about ``xy``, from the standardised leave-one-out residuals there."""
    fit = spline.parameters
    mean, df = fit.variance.prior_mean, fit.variance.prior_df
    if df >= CONSTANT:
        return mean
    mix = fit.trend_mix @ fit.column_mix
    columns = np.hstack([tile.sites.values, fit.trend.basis(tile.sites.xy).T])
    c = (
        envelope.solve(tile.factor(chunk.smoothing[t]), (columns @ mix * tile.scale)[None])[0]
        * tile.scale
    )
    squares = c**2 / (tile.inverse_diagonal(chunk.smoothing[t]) * tile.sites.weight)
    window = Covariance(tile.covariance.kernel, (REACH * fit.variance.radius,))
    batches = (
        window(scipy.spatial.distance.cdist(some, tile.sites.xy))
        for some in np.array_split(xy, len(xy) // 256 + 1)
    )
    return np.concatenate(
        [(df * mean + near @ squares) / (df + near.sum(axis=1)) for near in batches]
    )


def _layers(spline: LocalSpline, targets: Targets) -> list[Layer]:
    # One tile has few enough sites for every patch to see them all.
    fit, layers, whole = spline.parameters, [], spline.starts_with_one_tile
    no_sites = Sites.of(np.empty((0, 2)), np.empty((0, 1)), np.empty(0))
    for k in reversed(range(len(fit.stages))):
        stage = fit.stages[k]
        reach = stage.covariance.radii[stage.first] * (_CELL_REACH if stage.cell else _POINT_REACH)
        parts = [no_sites]
        for chunk in spline.chunks[k]:
            near = inside(
                chunk.xy, targets.box, np.inf if whole and not k else _PATCH_MARGIN * reach
            )
            rows = np.flatnonzero(near & (chunk.owner >= 0))
            weight, value = chunk.weight[rows], chunk.original[rows] @ fit.column_mix
            spread = chunk.spread[rows].astype(float) * stage.radius**2 * weight
            count, scatter = chunk.count[rows], np.zeros(len(rows))
            parts.append(Sites(chunk.xy[rows], value[:, None], weight, count, scatter, spread))
        layers.append(Layer.of(Sites.concatenate(parts), fit.variance.smoothing, reach))
    if not whole:
        layers.append(Layer.of(no_sites, fit.variance.smoothing, layers[-1].reach))
    return layers


def from_fixed_terms(
    spline: LocalSpline, targets: Targets, covariates: Array, trend_share: Array
) -> Array:
    """In multiples of the finest component's variance.

    In a cascade the finer levels mend the trend's error wherever they have sites, so it counts
    only where the coarsest stage is all there is.
    """
    fit = spline.parameters
    columns, terms = fit.columns, fit.columns.n_terms
    out = np.zeros(len(targets.xy))
    rows = np.flatnonzero(trend_share)
    if terms and len(rows):
        some = targets if len(rows) == len(out) else Targets(targets.xy[rows])
        absorbed = some.zeros(terms)
        for stage, summands in zip(fit.stages[:1], spline.summands, strict=False):
            for summand, k in product(summands, range(terms)):
                column = np.eye(len(columns))[columns.trend][k]
                summand.add(column, stage.kept, stage.blend, some, absorbed[k : k + 1])
        missed = fit.trend.basis(some.xy) - some.unpack(absorbed)
        out[rows] = trend_share[rows] * ((fit.trend_covariance @ missed) * missed).sum(axis=0)
    if columns.n_covariates:
        mixes = np.eye(len(fit.column_mix))[columns.covariates]
        absorbed = np.vstack([spline.sum_of_levels(targets, mix) for mix in mixes])
        own_trend = fit.trend_mix[columns.trend, columns.covariates].T @ fit.trend.basis(targets.xy)
        missed = covariates.T - absorbed + own_trend
        out += ((fit.covariate_covariance @ missed) * missed).sum(axis=0)
    return out
