"""Standard errors, and the leave-one-out precision of each site.

A fit of one stage has them exactly from its tiles. A cascade has them from patches that see all
the levels at once. Either way the fixed terms add what the levels could not absorb of them.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.expansion import Targets, box_weight
from geo_csrbf.core.local_kriging import Layer, patch_variances
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import Sites, within
from geo_csrbf.core.tile import Tile
from geo_csrbf.tiling.model.parameters import Part
from geo_csrbf.tiling.plan.stages import Piece
from geo_csrbf.tiling.plan.tile_tree import touching


def variances(part: Part, targets: Targets, covariates: Array) -> tuple[Array, Array]:
    """Of the surface, and of the noise at weight 1. ``covariates`` are centred."""
    form, xy = part.form, targets.xy
    trend_share = np.ones(len(xy))
    if not form.stages:
        variance, noise = np.zeros(len(xy)), np.full(len(xy), form.variance * form.smoothing)
    elif len(form.stages) == 1:
        variance, noise = _from_tiles(part, targets)
    else:
        layers = _layers(part, targets)
        assert form.covariance is not None
        variance, scale, trend_share = patch_variances(
            layers, form.covariance, xy, form.prior, form.smoothing
        )
        noise = scale * form.smoothing
    fixed = from_fixed_terms(part, targets, covariates, trend_share)
    return form.inflation * (np.maximum(variance, 0.0) + form.variance * fixed), noise


def site_precisions(part: Part, sites: Targets) -> tuple[Array, Array, Array | None]:
    """The diagonal of C⁻¹ at sites of the finest stage, the local variance, and for a cascade C⁻¹y.

    A cascade's own coefficients also mend its averaging, so they are not those of the model.
    The fixed terms are taken as known.
    """
    form, xy = part.form, sites.xy
    if len(form.stages) > 1:
        layers, covariance = _layers(part, sites), form.stages[-1].covariance
        rows = patch_variances(layers, covariance, xy, form.prior, form.smoothing, at_sites=True)
        return rows[0], rows[1], rows[2]
    precision, scale = np.zeros((2, len(xy)))
    for piece, t, tile in _tiles_near(part, sites):
        rows = np.flatnonzero(within(xy, piece.boxes[t]))
        diagonal = tile.inverse_diagonal(piece.smoothing[t]) * tile.sites.weight
        precision[rows] = diagonal[KDTree(tile.sites.xy).query(xy[rows])[1]]
        scale[rows] = _local_scale(part, piece, t, tile, xy[rows])
    return precision, scale, None


def _tiles_near(part: Part, targets: Targets) -> Iterator[tuple[Piece, int, Tile]]:
    """Tiles assembled again: their factors are far too large to keep."""
    stage = part.form.stages[-1]
    for piece in part.pieces[-1]:
        for t in touching(piece.boxes, targets.box, stage.blend):
            if len(touching(targets.edges.T, piece.boxes[t], stage.blend)):
                rows = piece.rows[piece.starts[t] : piece.starts[t + 1]]
                sites = Sites.of(piece.xy[rows], piece.raw[rows], piece.weight[rows])
                yield piece, t, Tile(sites, stage.covariance)


def _from_tiles(part: Part, targets: Targets) -> tuple[Array, Array]:
    form, xy = part.form, targets.xy
    stage = form.stages[0]
    variance, noise, left = np.zeros(len(xy)), np.zeros(len(xy)), np.ones(len(xy))
    for piece, t, tile in _tiles_near(part, targets):
        rows = np.flatnonzero(within(xy, piece.boxes[t], stage.blend))
        if not len(rows):
            continue
        smoothing = piece.smoothing[t]
        share = box_weight(xy[rows], piece.boxes[t], stage.blend)[0]
        scaled = share * _local_scale(part, piece, t, tile, xy[rows])
        variance[rows] += scaled * tile.variance(smoothing, xy[rows])
        noise[rows] += scaled * smoothing
        left[rows] -= share
    # Where there is no tile, there is no point in reach either.
    unknown = np.where(left > 1e-12, left, 0.0) * form.variance
    return variance + unknown * sum(stage.covariance.weights), noise + unknown * form.smoothing


def _local_scale(part: Part, piece: Piece, t: int, tile: Tile, xy: Array) -> Array | float:
    """The variance about ``xy``, from the standardised leave-one-out residuals there."""
    variance, freedom = part.form.prior
    if freedom > 1e6:
        return variance
    columns = piece.coefficients[:, piece.starts[t] : piece.starts[t + 1]]
    c = (part.form.trend_mix @ part.form.column_mix @ columns)[tile.order]
    squares = c**2 / (tile.inverse_diagonal(piece.smoothing[t]) * tile.sites.weight)
    window = Covariance(tile.covariance.kernel, (2.5 * tile.covariance.radii[0],))
    batches = (
        window(cdist(some, tile.sites.xy)) for some in np.array_split(xy, len(xy) // 256 + 1)
    )
    return np.concatenate(
        [(freedom * variance + near @ squares) / (freedom + near.sum(axis=1)) for near in batches]
    )


def _layers(part: Part, targets: Targets) -> list[Layer]:
    # One tile has few enough sites for every patch to see them all.
    form, layers, whole = part.form, [], part.starts_with_one_tile
    for k in reversed(range(len(form.stages))):
        stage = form.stages[k]
        reach = stage.covariance.radii[stage.first] * (0.7 if stage.cell else 1.05)
        tables = [np.empty((0, 6))]
        for piece in part.pieces[k]:
            near = within(piece.xy, targets.box, np.inf if whole and not k else 1.7 * reach)
            rows = np.flatnonzero(near & (piece.owner >= 0))
            weight, value = piece.weight[rows], piece.raw[rows] @ form.column_mix
            spread = piece.spread[rows].astype(float) * stage.radius**2
            columns = weight / form.smoothing, piece.count[rows], spread, value
            tables.append(np.column_stack([piece.xy[rows], *columns]))
        layers.append(Layer.of(np.concatenate(tables), reach))
    if not whole:
        layers.append(Layer.of(np.empty((0, 6)), layers[-1].reach))
    return layers


def from_fixed_terms(part: Part, targets: Targets, covariates: Array, trend_share: Array) -> Array:
    """In multiples of the finest component's variance.

    In a cascade the finer levels mend the trend's error wherever they have sites, so it counts
    only where the coarsest stage is all there is.
    """
    form = part.form
    columns, terms = len(form.column_mix), len(form.trend.powers)
    out = np.zeros(len(targets.xy))
    rows = np.flatnonzero(trend_share)
    if terms and len(rows):
        some = targets if len(rows) == len(out) else Targets(targets.xy[rows])
        absorbed = some.zeros(terms)
        for stage, fields in zip(form.stages[:1], part.fields, strict=False):
            for field, k in product(fields, range(terms)):
                column = np.eye(len(form.trend_mix))[form.term_rows][k]
                field.add(column, stage.kept, stage.blend, some, absorbed[k : k + 1])
        missed = form.trend.basis(some.xy) - some.unpack(absorbed)
        out[rows] = trend_share[rows] * ((form.trend_covariance @ missed) * missed).sum(axis=0)
    if columns > 1:
        absorbed = np.vstack([part.levels(targets, mix) for mix in np.eye(columns)[1:]])
        missed = (
            covariates.T
            - absorbed
            + form.trend_mix[form.term_rows, 1:].T @ form.trend.basis(targets.xy)
        )
        out += ((form.covariate_covariance @ missed) * missed).sum(axis=0)
    return out
