"""The kriging variances of a cascade, and the leave-one-out precision of each of its sites.

A fit of one stage has them exactly from its tiles. A fit of several has them from small
neighbourhoods that see all the levels at once. Either way the trend adds what the levels could
not absorb of it.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
import scipy

from geo_csrbf.core.boxes import inside, touching
from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.covariance.process import Places, Term
from geo_csrbf.core.evaluation.blending import Blend, box_weight
from geo_csrbf.core.evaluation.targets import Targets
from geo_csrbf.core.kriging.neighbourhood_variances import (
    Layer,
    LocalModel,
    neighbourhood_precisions,
    neighbourhood_variances,
)
from geo_csrbf.core.kriging.tile import Tile
from geo_csrbf.core.linalg import envelope
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import Sites
from geo_csrbf.engine.cascade.local_stages import LocalStages
from geo_csrbf.engine.cascade.solved_stage import SolvedChunk
from geo_csrbf.engine.model.scales import CELLS_PER_RESOLVED_RADIUS, resolved_radius
from geo_csrbf.engine.model.variance import Variances

_POINT_REACH = 1.05
"""A square sees the points within this many radii one by one, which is about fifty of them."""
_CELL_REACH = 0.7
"""It sees as many of a coarse stage's cells within this many of that stage's radii."""
_MAX_CELLS, _MAX_FIRST_CELLS = 10, 5
"""That reach is at most this many cells, since a target's cost goes as its fourth power. It is less
in the first layer, which serves nearly all the targets."""
_POOLED_RADII = 5.0
"""If the smoothing averages over more radii than this, pools around the points see too little of
it, and would overstate the standard errors by 10 to 30%."""
_SQUARE_MARGIN = 1.7
"""Sites are needed within this many reaches of a target: the reach, and the way to a square's
centre."""
_ROUNDING = 1e-12
"""Weights that fall short of one by less than this cover a place."""


def variances(cascade: LocalStages, targets: Targets) -> Variances:
    count, n_stages = len(targets.xy), len(cascade.parameters.stages)
    trend_share = np.ones(count)
    if n_stages == 0:
        kriging, local = np.zeros(count), np.full(count, cascade.model.variance.overall)
        noise = local
    elif n_stages == 1:
        kriging, noise, local = _from_tiles(cascade, targets)
    else:
        model = _local_model(cascade, cascade.process.levels)
        kriging, local, trend_share = neighbourhood_variances(
            _layers(cascade, targets), model, targets.xy
        )
        if first := _first_wide_layer(cascade):
            # The points still give the local variance, since means hide how the noise varies.
            layers = _layers(cascade, targets, first)
            kriging, of_means, trend_share = neighbourhood_variances(layers, model, targets.xy)
            kriging *= local / of_means
        noise = local * cascade.process.smoothing
    return Variances(kriging, _from_trend(cascade, targets, trend_share), noise, local)


def site_precisions(cascade: LocalStages, sites: Targets) -> tuple[Array, Array, Array | None]:
    """The diagonal of C⁻¹ at sites of the finest stage, the local variance, and perhaps C⁻¹y.

    The last is given if there are several stages. Their own coefficients also correct their
    averaging, and so are not those of the model. The fixed effects are taken as known.
    """
    stages, xy = cascade.parameters.stages, sites.xy
    if len(stages) > 1:
        model = _local_model(cascade, stages[-1].covariance)
        return neighbourhood_precisions(_layers(cascade, sites), model, xy)
    precision, local = np.zeros((2, len(xy)))
    for chunk, number, tile in _tiles_near(cascade, sites, stages[-1].covariance):
        rows, smoothing = np.flatnonzero(inside(xy, chunk.boxes[number])), chunk.smoothing[number]
        diagonal = tile.inverse_diagonal(smoothing) * tile.sites.weight
        precision[rows] = diagonal[scipy.spatial.KDTree(tile.sites.xy).query(xy[rows])[1]]
        local[rows] = _local_variance(cascade, tile, smoothing, xy[rows])
    return precision, local, None


def _local_model(cascade: LocalStages, covariance: Covariance) -> LocalModel:
    scale, noise = cascade.model.variance, cascade.process.typical_noise
    return LocalModel(covariance.table, noise, scale.prior_mean, scale.prior_df, scale.square_blend)


def _tiles_near(
    cascade: LocalStages, targets: Targets, covariance: Covariance
) -> Iterator[tuple[SolvedChunk, int, Tile]]:
    """The finest stage's tiles, assembled again: their factors are far too large to keep."""
    stage = cascade.parameters.stages[-1]
    for chunk in cascade.chunks[-1]:
        for number in touching(chunk.boxes, targets.box, stage.blend):
            if len(touching(targets.edges.T, chunk.boxes[number], stage.blend)):
                rows = chunk.rows[chunk.starts[number] : chunk.starts[number + 1]]
                sites = Sites.of(chunk.xy[rows], chunk.original[rows], chunk.weight[rows])
                yield chunk, number, Tile(sites, covariance)


def _from_tiles(cascade: LocalStages, targets: Targets) -> Array:
    """Three rows: the kriging variance, the variance of the noise, and the local variance."""
    stage, process, xy = cascade.parameters.stages[0], cascade.process, targets.xy
    blend, uncovered = Blend(3, len(xy)), np.ones(len(xy))
    for chunk, number, tile in _tiles_near(cascade, targets, process.levels):
        box, smoothing = chunk.boxes[number], chunk.smoothing[number]
        if len(rows := np.flatnonzero(inside(xy, box, stage.blend))):
            weight = box_weight(xy[rows], box, stage.blend)[0]
            local = _local_variance(cascade, tile, smoothing, xy[rows])
            kriging = local * tile.variance(smoothing, xy[rows])
            blend.add(rows, weight, np.array([kriging, local * smoothing, local]))
            uncovered[rows] -= weight
    # Where there is no tile there is no point in reach either, and the prior variance holds.
    rows = np.flatnonzero(uncovered > _ROUNDING)
    prior = np.array([[sum(stage.covariance.weights)], [process.smoothing], [1.0]])
    blend.add(rows, uncovered[rows], cascade.model.variance.overall * prior)
    return blend.mean()


def _local_variance(cascade: LocalStages, tile: Tile, smoothing: float, xy: Array) -> Array:
    scale, parameters = cascade.model.variance, cascade.parameters
    if scale.is_constant:
        return np.full(len(xy), scale.prior_mean)
    columns = np.hstack([tile.sites.values, cascade.trend.basis(tile.sites.xy).T])
    residual = columns @ (parameters.trend_mix @ parameters.column_mix)
    solved = envelope.solve(tile.factor(smoothing), (residual * tile.scale)[None])[0]
    squared_errors = solved**2 / tile.inverse_diagonal(smoothing)
    places = Places(xy, {}), Places(tile.sites.xy, {})
    return scale.local_variance(
        *places, squared_errors, Term(tile.covariance), cascade.process.radius
    )


def _first_wide_layer(cascade: LocalStages) -> int:
    """The layer that a square must start from, to see as far as the smoothing averages."""
    resolved, coarse = resolved_radius(cascade.process), cascade.parameters.stages[:-1]
    if resolved < _POOLED_RADII * cascade.process.radius:
        return 0
    return sum(stage.cell < resolved / CELLS_PER_RESOLVED_RADIUS for stage in coarse)


def _layers(cascade: LocalStages, targets: Targets, first: int = 0) -> list[Layer]:
    """The sites of each stage around the targets, from fine to coarse, from the ``first`` on."""
    parameters, smoothing = cascade.parameters, cascade.process.smoothing
    layers: list[Layer] = []
    no_sites = Sites.of(np.empty((0, 2)), np.empty((0, 1)), np.empty(0))
    for number, stage in list(enumerate(parameters.stages))[::-1][first:]:
        reach = _POINT_REACH * stage.radius
        if stage.cell:
            cells = _MAX_CELLS if layers else _MAX_FIRST_CELLS
            reach = min(_CELL_REACH * stage.kept.radii[0], cells * stage.cell)
        # One tile has few enough sites for every square to see them all.
        sees_all = number == 0 and cascade.starts_with_one_tile
        parts = [no_sites]
        for chunk in cascade.chunks[number]:
            near = inside(chunk.xy, targets.box, np.inf if sees_all else _SQUARE_MARGIN * reach)
            rows = np.flatnonzero(near & (chunk.owner >= 0))
            weight = chunk.weight[rows]
            parts.append(
                Sites(
                    xy=chunk.xy[rows],
                    values=(chunk.original[rows] @ parameters.column_mix)[:, None],
                    weight=weight,
                    count=chunk.count[rows],
                    scatter=np.zeros(len(rows)),
                    spread=chunk.spread[rows].astype(float) * stage.radius**2 * weight,
                )
            )
        layers.append(Layer.of(Sites.concatenate(parts), smoothing, reach))
    if not cascade.starts_with_one_tile:
        # Every square sees the whole of the last layer, so that must not be one of several tiles.
        layers.append(Layer.of(no_sites, smoothing, layers[-1].reach))
    return layers


def _from_trend(cascade: LocalStages, targets: Targets, share: Array) -> Array:
    """See `Variances.trend`.

    Finer stages correct the trend's error wherever they have sites, so it counts only for the
    ``share`` of a variance that came from the coarsest stage alone.
    """
    parameters = cascade.parameters
    columns, out = parameters.columns, np.zeros(len(targets.xy))
    if not (columns.n_terms and len(rows := np.flatnonzero(share))):
        return out
    some = targets if len(rows) == len(out) else Targets(targets.xy[rows])
    absorbed, mixes = some.zeros(columns.n_terms), np.eye(len(columns))[columns.trend]
    for stage, summands in zip(parameters.stages[:1], cascade.summands, strict=False):
        for summand, term in product(summands, range(columns.n_terms)):
            summand.add(mixes[term], stage.kept, stage.blend, some, absorbed[term : term + 1])
    unexplained = cascade.trend.basis(some.xy) - some.unpack(absorbed)
    out[rows] = share[rows] * ((parameters.trend_covariance @ unexplained) * unexplained).sum(
        axis=0
    )
    return out
