"""Near-duplicates: groups of points far closer to each other than to any other point.

They may be copies, which repeat one measurement and so are no evidence that there is little noise.
Copies come from joined lists with values or coordinates rounded, and from an instrument that logs
while it stands still. Whether a group holds copies or true replicates is told from its values.
"""

from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import scipy

from geo_csrbf.core.boxes import inside, padded
from geo_csrbf.core.estimation.windows import Window
from geo_csrbf.core.keys import cell_keys, keys_with_features, number_keys, scramble
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import Sites, place_order
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.graph import Graph, hold

_ISOLATION = 8.0
"""The points of a group are this many times nearer to each other than to the rest."""
_MANY = 0.06
"""Chance puts 1.5% of scattered points in such a group, so four times that share is no chance."""
_CROWD = 8
"""A group of this many points is a crowd, which chance does not make."""
_CROWD_ISOLATION = 3.0
"""A crowd therefore needs to be only this many times nearer together than to the rest."""
_FALSE_ALARMS = 0.01
"""A lone group counts if chance would put one so tight in under this share of all samples."""
_SIZE_QUANTILE = 0.8
"""A kind's size suits this share of its groups. The widest are mostly there by chance."""
_SURROUNDINGS = 2.5
"""A crowd is compared with all the points within this many sizes of it."""
_OUTNUMBERING = 0.7
"""A crowd has at least this share of those points. A stretch of track has 0.4."""
_MARGIN = 4
"""A block must see the points within this many sizes of it, which bear on its own groups."""
_RELIEF = 5.0
"""A crowd whose variance is this many times that of neighbours is a small survey in itself."""


class NearDuplicates(NamedTuple):
    """One kind of group."""

    size: float
    """The distance within which points are grouped; 0 stands for the very same place."""
    crowds_only: bool = False
    """Whether only groups that outnumber their surroundings count, as where a ship stood still."""


class Merged(NamedTuple):
    blocks: PointBlocks
    scatter: float
    """The usual variance within the groups that were merged, at weight 1."""


class _Groups(NamedTuple):
    """For each place that is in an isolated group: that group's figures."""

    width: Array
    gap: Array
    """The distance to the nearest place outside it."""
    members: Array


class _ScatterSums(NamedTuple):
    """A mean of logarithms is not swayed by neighbours that were merged by chance."""

    log_variances: float
    """The sum over the groups that vary of their log variance times their degrees of freedom."""
    varying_df: float
    constant_df: float


def find_near_duplicates(blocks: PointBlocks, windows: Sequence[Window]) -> list[NearDuplicates]:
    """The kinds that there are, largest first."""
    samples = [window.sites for window in windows if not window.cell]
    # The sample of all the places shows a group that is larger than a window.
    found = [_isolated_groups(xy) for xy in (blocks.sample, *(sites.xy for sites in samples))]
    groups = _Groups(*np.hstack(found))
    total, is_crowd = len(blocks.sample) + sum(map(len, samples)), groups.members >= _CROWD
    are_many = np.count_nonzero(~is_crowd) > _MANY * total
    # The chance that a place has a neighbour so much nearer than the next is the ratio squared.
    is_unlikely = (groups.width / groups.gap) ** 2 < _FALSE_ALARMS / total
    # The reach is generous beside the width of a group, and well short of the gap around it.
    reach = np.minimum(2 * groups.width, groups.gap / 3)
    kinds = [
        NearDuplicates(float(np.quantile(reach[chosen], _SIZE_QUANTILE)), crowds_only)
        for chosen, crowds_only in ((is_crowd, True), (~is_crowd & (are_many | is_unlikely), False))
        if chosen.any()
    ]
    has_replicates = any(sites.scatter.any() for sites in samples)
    return sorted(kinds, reverse=True) + [NearDuplicates(0.0)] * has_replicates


def _isolated_groups(xy: Array) -> _Groups:
    if len(xy) < 2 * _CROWD:
        return _Groups(*np.empty((3, 0)))
    x, y = xy.T
    # A group must leave several places outside it, or it would be the sample itself.
    largest_group = len(xy) - _CROWD + 1
    to_others = np.sort((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2)[:, 1:]
    squares = to_others[:, :largest_group]
    members = np.arange(2, squares.shape[1] + 1)
    isolation = np.where(members < _CROWD, _ISOLATION, _CROWD_ISOLATION)
    rows, k = np.nonzero(squares[:, 1:] > isolation**2 * squares[:, :-1])
    return _Groups(np.sqrt(squares[rows, k]), np.sqrt(squares[rows, k + 1]), members[k])


def merge_near_duplicates(blocks: PointBlocks, kind: NearDuplicates) -> Merged:
    """Each group as one point at its mean, with the weight of one of its points."""
    graph, results = Graph(), []
    for block, box in zip(blocks.blocks, blocks.boxes, strict=True):
        others = [
            near for near in blocks.near(padded(box, _MARGIN * kind.size)) if near is not block
        ]
        results.append(graph.task(_merge, kind, blocks.origin)(block, others, box))
    parts, sums = (list(map(graph.task(itemgetter(k)), results)) for k in (0, 1))
    total, *held = hold(graph.delayed(graph.reduce(partial(np.sum, axis=0), sums), *parts))
    log_variances, varying_df, constant_df = _ScatterSums(*total.compute())
    if constant_df > varying_df:
        return Merged(PointBlocks(held), 0.0)
    return Merged(PointBlocks(held), np.exp(log_variances / varying_df) if varying_df else np.inf)


def _merge(
    kind: NearDuplicates, origin: Array, block: Points, others: Sequence[Points], box: Array
) -> tuple[Points, _ScatterSums]:
    """The groups whose first point is in ``block``."""
    around = [other.take(inside(other.xy, box, _MARGIN * kind.size)) for other in others]
    points = Points.concatenate([block, *around])
    order = place_order(points.xy)
    points, is_own = points.take(order), order < len(block)
    keys = keys_with_features(_group_keys(points, kind, origin), points.features, {})
    groups, count = number_keys(keys)
    columns = np.hstack([points.values, points.covariates, points.weights[:, None]])
    sites = Sites.of(points.xy, columns, points.weights, points.features).merge(groups, count)
    sites = sites.take(np.flatnonzero(is_own[np.unique(groups, return_index=True)[1]]))
    sites = sites.take(place_order(sites.xy))
    values, covariates, weights = np.hsplit(sites.values, [1, 1 + points.covariates.shape[1]])
    merged = Points(sites.xy, values, weights[:, 0], covariates, features=sites.features)
    varies = sites.scatter > 0
    df = sites.count[varies] - 1
    logs = np.log(sites.scatter[varies] / 2) - scipy.special.digamma(df / 2)  # Unbiased for log σ².
    return merged, _ScatterSums(logs @ df, df.sum(), (sites.count[~varies] - 1).sum())


def _linked(xy: Array, size: float) -> Array:
    """A key for each place. A small cell takes the least hash among the cells within ``size``."""
    cell_key, cells = np.unique(cell_keys(xy, size / 3), return_inverse=True)
    centres = np.column_stack([np.bincount(cells, axis) / np.bincount(cells) for axis in xy.T])
    pairs = scipy.spatial.KDTree(centres).query_pairs(size, output_type="ndarray")
    hashes = (scramble(cell_key) >> np.uint64(2)).astype(np.int64)
    least = hashes.copy()
    np.minimum.at(least, pairs.ravel(), hashes[pairs[:, ::-1].ravel()])
    return least[cells]


def _group_keys(points: Points, kind: NearDuplicates, origin: Array) -> Array:
    """A key for each point, which it shares with those that it is to be merged with."""
    xy, size = points.xy - origin, kind.size
    places = np.cumsum(np.append(True, np.diff(xy, axis=0).any(axis=1)))
    if not size:
        return places
    keys = _linked(xy, size)
    order = np.argsort(keys, kind="stable")
    _, starts, counts = np.unique(keys[order], return_index=True, return_counts=True)
    is_crowd = counts >= _CROWD
    if kind.crowds_only:
        firsts = xy[order[starts[is_crowd]]]
        around = scipy.spatial.KDTree(xy).query_ball_point(
            firsts, _SURROUNDINGS * size, return_length=True
        )
        is_crowd[is_crowd] = counts[is_crowd] >= _OUTNUMBERING * around
    is_merged = is_crowd.copy() if kind.crowds_only else np.ones(len(counts), bool)
    for group in np.flatnonzero(is_crowd & (counts > 2 * _CROWD)):
        rows = order[starts[group] : starts[group] + counts[group]]
        is_merged[group] = not _has_relief(xy[rows], points.values[rows, 0])
    # Hashes are never negative, so these keys join nothing but the replicates at one place.
    alone = order[~np.repeat(is_merged, counts)]
    keys[alone] = -places[alone]
    return keys


def _has_relief(xy: Array, values: Array) -> bool:
    """Whether the values vary much more across a crowd than between neighbours in it."""
    steps = values - values[scipy.spatial.KDTree(xy).query(xy, 2)[1][:, 1]]
    return bool(values.var() > _RELIEF * np.mean(steps**2) / 2)
