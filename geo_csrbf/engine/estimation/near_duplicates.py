"""Near-copies: rows that repeat one measurement, and so are no evidence that there is little noise.

They come from joined lists with values or coordinates rounded, and from an instrument that logs
while it stands still. They show as huddles: groups of points far closer to each other than to any
other point. Whether a huddle holds copies or true replicates is told from its values.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from geo_csrbf.core.boxes import inside, padded
from geo_csrbf.core.estimation.windows import Window
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import Sites, cell_keys, number_keys, place_order, scramble
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.graph import Graph, hold

_ISOLATION, _MANY = 8.0, 0.06
"""A huddle is this many times nearer together than to the rest. Chance puts 1.5% of scattered
points in one, so four times that share means copies, as does one that chance could not explain."""
_CROWD, _CROWD_ISOLATION = 8, 3.0
"""Chance makes no huddle of so many, even one that is only so much nearer together."""
_OUTNUMBERING = 0.7
"""The share that a crowd has of all the points within 2.5 sizes. A stretch of line has 0.4."""
_RELIEF = 5.0
"""A crowd whose variance is this many times that of neighbours is a small survey in itself."""


class Huddles(NamedTuple):
    size: float
    """The distance within which points huddle; 0 stands for the very same place."""
    crowds: bool = False
    """Whether only groups that outnumber their surroundings count, as where a ship stood still."""


class Merged(NamedTuple):
    blocks: PointBlocks
    scatter: float
    """The usual variance within the groups that were merged, at weight 1."""


def find_huddles(blocks: PointBlocks, windows: Sequence[Window]) -> list[Huddles]:
    """The kinds that there are, largest first."""
    samples = [window.sites for window in windows if not window.cell]
    # The sample of all the places shows a huddle that is larger than a window.
    found = [_huddles(xy) for xy in (blocks.sample, *(sites.xy for sites in samples))]
    widths, gaps, members = np.concatenate(found).T
    total, crowds = len(blocks.sample) + sum(map(len, samples)), members >= _CROWD
    many = np.count_nonzero(~crowds) > _MANY * total
    sure = ~crowds & (many | ((widths / gaps) ** 2 < 0.01 / total))
    # Twice the width of most takes in all but the widest few, which are mostly there by chance.
    reach = np.minimum(2 * widths, gaps / 3)
    kinds = [
        Huddles(float(np.quantile(reach[k], 0.8)), k is crowds) for k in (crowds, sure) if k.any()
    ]
    return sorted(kinds, reverse=True) + [Huddles(0.0)] * any(
        sites.scatter.any() for sites in samples
    )


def _huddles(xy: Array) -> Array:
    """For each place that is in one: its width, its distance from the rest, and its places."""
    if len(xy) < 2 * _CROWD:
        return np.empty((0, 3))
    x, y = xy.T
    # Most of a sample is no huddle, unless several places are left beside it.
    squares = np.sort((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2)[:, 1 : 2 - _CROWD]
    members = np.arange(2, squares.shape[1] + 1)
    isolation = np.where(members < _CROWD, _ISOLATION, _CROWD_ISOLATION)
    rows, k = np.nonzero(squares[:, 1:] > isolation**2 * squares[:, :-1])
    return np.column_stack([np.sqrt(squares[rows, k]), np.sqrt(squares[rows, k + 1]), members[k]])


def merge_huddles(blocks: PointBlocks, huddles: Huddles) -> Merged:
    """Each huddle as one point at its mean, with the weight of one of its points."""
    graph, size = Graph(), huddles.size
    merge = graph.task(_merge, huddles, blocks.origin)
    results = [
        merge(
            block, [near for near in blocks.near(padded(box, 4 * size)) if near is not block], box
        )
        for block, box in zip(blocks.blocks, blocks.boxes, strict=True)
    ]
    parts = [graph.task(lambda result: result[0])(result) for result in results]
    sums = [graph.task(lambda result: result[1])(result) for result in results]
    total, *held = hold(graph.delayed(graph.reduce(partial(np.sum, axis=0), sums), *parts))
    logs, varied, equal = total.compute()
    scatter = 0.0 if equal > varied else np.exp(logs / varied) if varied else np.inf
    return Merged(PointBlocks(held), scatter)


def _merge(
    huddles: Huddles, origin: Array, block: Points, others: Sequence[Points], box: Array
) -> tuple[Points, Array]:
    """The groups whose first point is in ``block``, and three sums over them.

    These are of log variances times degrees of freedom, and of the degrees of freedom of the groups
    that vary and that do not. A mean of logs is not swayed by neighbours merged by chance.
    """
    points = Points.concatenate(
        [block, *(o.take(inside(o.xy, box, 4 * huddles.size)) for o in others)]
    )
    order = place_order(points.xy)
    points, own = points.take(order), order < len(block)
    groups, count = number_keys(_leaders(points, huddles, origin))
    columns = np.hstack([points.values, points.covariates, points.weights[:, None]])
    sites = Sites.of(points.xy, columns, points.weights).merge(groups, count)
    sites = sites.take(np.flatnonzero(own[np.unique(groups, return_index=True)[1]]))
    sites = sites.take(place_order(sites.xy))
    merged = replace(block, xy=sites.xy, values=sites.values[:, :1], weights=sites.values[:, -1])
    varied = sites.scatter > 0
    df = sites.count[varied] - 1
    logs = np.log(sites.scatter[varied] / 2) - scipy.special.digamma(df / 2)  # Unbiased for log σ².
    sums = np.array([logs @ df, df.sum(), (sites.count[~varied] - 1).sum()])
    return replace(merged, covariates=sites.values[:, 1:-1]), sums


def _leaders(points: Points, huddles: Huddles, origin: Array) -> Array:
    """A key for each point's group. Small cells join the cell in reach that has the lowest lot."""
    xy, size = points.xy - origin, huddles.size
    places = np.cumsum(np.append(True, np.diff(xy, axis=0).any(axis=1)))
    if not size:
        return places
    keys, cells = np.unique(cell_keys(xy, size / 3), return_inverse=True)
    centres = np.column_stack([np.bincount(cells, axis) for axis in xy.T])
    pairs = scipy.spatial.KDTree(centres / np.bincount(cells)[:, None]).query_pairs(
        size, output_type="ndarray"
    )
    lots = (scramble(keys) >> np.uint64(2)).astype(np.int64)
    lowest = lots.copy()
    np.minimum.at(lowest, pairs.ravel(), lots[pairs[:, ::-1].ravel()])
    leaders = lowest[cells]
    order = np.argsort(leaders, kind="stable")
    _, starts, counts = np.unique(leaders[order], return_index=True, return_counts=True)
    large = counts >= _CROWD
    if huddles.crowds:
        centres = xy[order[starts[large]]]
        around = scipy.spatial.KDTree(xy).query_ball_point(centres, 2.5 * size, return_length=True)
        large[large] = counts[large] >= _OUTNUMBERING * around
    merged = large.copy() if huddles.crowds else np.ones(len(counts), bool)
    for k in np.flatnonzero(large & (counts > 2 * _CROWD)):
        rows = order[starts[k] : starts[k] + counts[k]]
        values = points.values[rows, 0]
        steps = values - values[scipy.spatial.KDTree(xy[rows]).query(xy[rows], 2)[1][:, 1]]
        merged[k] = values.var() <= _RELIEF * np.mean(steps**2) / 2
    alone = order[~np.repeat(merged, counts)]
    leaders[alone] = -places[alone]
    return leaders
