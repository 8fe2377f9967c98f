"""The heights that were given on breaklines, as further points of great weight."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.features import IS_HEIGHT, NO_LABEL, REGION, TRACK
from geo_csrbf.core.neighbours import nearest
from geo_csrbf.core.points import Array, Points
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.model.fixed_effects import FixedEffects
from geo_csrbf.engine.model.lines import Lines

_STEP = 0.5
"""Heights are taken this many point spacings apart, so that no point lies far from one."""
_WEIGHT = 100.0
"""Each has this many times the largest weight of a point, and so a tenth of its noise."""
_NEIGHBOURS = 4
"""A covariate that is not known on a breakline is the mean of this many points around it."""


def height_points(
    lines: Lines,
    blocks: PointBlocks,
    fixed: FixedEffects,
    noise_variance: float,
    regions: Array | None,
    cell: float,
) -> Points:
    """Sample the breaklines' heights as points, in the ``regions`` that have data.

    There are at least two to each cell of side ``cell``. ``noise_variance`` is that of a point of
    weight 1.
    """
    xy, values, covariates = lines.heights(_STEP * max(lines.linework.spacing, cell))
    if covariates is None:
        covariates = np.full((len(xy), len(fixed.slopes)), np.nan)
    max_point_weight = blocks.reduce(lambda block: block.weights.max(), max) if len(xy) else 1.0
    variance = np.full(len(xy), 1 / (_WEIGHT * max_point_weight))
    if len(rows := np.flatnonzero(np.isnan(covariates).any(axis=1))):
        around = blocks.reduce(partial(_neighbours, xy[rows]), _nearest_of_parts).covariates
        is_unknown = np.isnan(covariates[rows])
        covariates[rows] = np.where(is_unknown, around.mean(axis=1), covariates[rows])
        # A height says less about the rest of the surface if its covariates' effect is uncertain.
        effects = (around * is_unknown[:, None]) @ fixed.slopes
        variance[rows] += effects.var(axis=1) / noise_variance
    features = {IS_HEIGHT: np.ones(len(xy), np.int64)}
    if blocks.has_tracks:
        features[TRACK] = np.full(len(xy), NO_LABEL)
    if regions is not None:
        features[REGION] = lines.linework.regions_of(xy)
    points = Points.of(xy, values, 1 / variance, covariates, features=features)
    return points if regions is None else points.take(np.isin(features[REGION], regions))


class _Neighbours(NamedTuple):
    squared_distances: Array
    """(seeds, neighbours)"""
    covariates: Array
    """(seeds, neighbours, covariates)"""


def _neighbours(seeds: Array, block: Points) -> _Neighbours:
    rows = nearest(block.xy, seeds, _NEIGHBOURS)
    squares = np.square(block.xy[rows] - seeds[:, None]).sum(axis=2)
    return _Neighbours(squares, block.covariates[rows])


def _nearest_of_parts(parts: Sequence[_Neighbours]) -> _Neighbours:
    squares, covariates = (np.concatenate(each, axis=1) for each in zip(*parts, strict=True))
    order = np.argsort(squares, axis=1, kind="stable")[:, :_NEIGHBOURS]
    seeds = np.arange(len(order))[:, None]
    return _Neighbours(squares[seeds, order], covariates[seeds, order])
