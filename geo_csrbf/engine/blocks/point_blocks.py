"""The points, held by dask as blocks that each cover one region.

Everything that is computed from them is a reduction over the blocks, so no result depends on
how the points were split. Points at the same place are always in the same block.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import dask
import numpy as np
from dask.delayed import Delayed

from geo_csrbf.core.boxes import Box, bounds_of, diagonal, touching, union
from geo_csrbf.core.features import TIME, TRACK
from geo_csrbf.core.keys import cell_keys, distinct, run_starts, scramble
from geo_csrbf.core.linalg.blas import single_threaded
from geo_csrbf.core.neighbours import nearest
from geo_csrbf.core.points import Array, Bounds, Points, from_origin
from geo_csrbf.core.sites import new_places, place_order
from geo_csrbf.engine.blocks.shuffle import shuffle_by_place
from geo_csrbf.graph import Graph, computed_property, delay, hold, local_threads

R = TypeVar("R")

BLOCK_POINTS = 130_000
"""A block's arrays then stay in cache, and a million points make eight tasks."""
_SMALL = 3_000
"""So few points are worked on where they are: a scheduler would only add its overhead."""
_SAMPLE = 192
"""This many places are sampled, which gives the usual spacing to within a few percent."""
_NEIGHBOURS = 32
"""The spacing at each of them comes from the distance to this many neighbours."""


class PointBlocks:
    def __init__(self, blocks: Sequence[Delayed], local: Points | None = None) -> None:
        """``local`` is the content of the only block, if it is small and at hand."""
        self.local = local
        if local is None:
            described = dask.compute(*[delay(_describe, block) for block in blocks])
        else:
            described = (_describe(local),)
        held = [k for k, block in enumerate(described) if block.n_points]
        self.blocks = [blocks[k] for k in held]
        self.boxes = np.array([described[k].bounds for k in held]).reshape(-1, 4)
        self.count: int = sum(block.n_points for block in described)
        self.total_weight: float = sum(block.total_weight for block in described)
        self.observed: Array = np.sum([block.observed for block in described], axis=0)
        """How many points have a value, for each variable."""
        self.feature_names = frozenset[str]().union(*(block.feature_names for block in described))
        if local is None and 0 < self.count <= _SMALL:
            self.local = _sort(self.gather())
            self.blocks, self.boxes = [delay(_same, self.local)], np.array([self.bounds])

    @classmethod
    def from_points(cls, points: Points) -> PointBlocks:
        if len(points) <= _SMALL:
            points = _sort(points)
            return cls([delay(_same, points)], points)
        # Wide stacks make smaller blocks, to stay below dask's limit on the size of a graph.
        columns = 3 + points.values.shape[1] + points.covariates.shape[1]
        size = min(BLOCK_POINTS, 1_000_000 // columns)
        with local_threads() as each:
            blocks = [delay(_sort, own) for own in each(points.take, split(points.xy, size))]
        return cls(hold(blocks, one_by_one=True))

    @classmethod
    def from_partitions(cls, partitions: Sequence[Delayed], layout: Points) -> PointBlocks:
        """Shuffle `Points` that dask holds. ``layout`` has no rows, but all their features."""
        parts = shuffle_by_place(partitions, layout, BLOCK_POINTS)
        return cls(hold([delay(_sort, part) for part in parts]))

    @classmethod
    def held(cls, blocks: Sequence[Delayed]) -> PointBlocks:
        """From blocks that are computed now, and kept."""
        return cls(hold(blocks))

    @property
    def has_tracks(self) -> bool:
        return TRACK in self.feature_names

    @property
    def has_times(self) -> bool:
        return TIME in self.feature_names

    def variable(self, index: int) -> PointBlocks:
        """The points at which one variable was observed, with that variable alone."""
        if len(self.observed) == 1 and self.observed[0] == self.count:
            return self
        return self.changed([operator.methodcaller("variable", index)] * len(self.blocks))

    def changed(
        self, changes: Sequence[Callable[[Points], Points]], now: bool = False
    ) -> PointBlocks:
        """With a change to each block, which must keep its points in order.

        The changes are made at each use of the blocks, which saves memory, unless ``now``.
        """
        if self.local is not None:
            points = changes[0](self.local)
            return PointBlocks([delay(_same, points)], points)
        blocks = [delay(*call) for call in zip(changes, self.blocks, strict=True)]
        return PointBlocks(hold(blocks) if now else blocks)

    def joined(self, more: Points) -> PointBlocks:
        """With more points, in blocks of their own that may overlap the others."""
        if not len(more):
            return self
        if self.local is not None:
            return PointBlocks.from_points(Points.concatenate([self.local, more]))
        return PointBlocks([*self.blocks, *PointBlocks.from_points(more).blocks])

    @property
    def bounds(self) -> Bounds:
        return union(self.boxes)

    @property
    def extent(self) -> float:
        """The diagonal of the bounds."""
        return diagonal(self.bounds)

    @property
    def origin(self) -> Array:
        """Just outside the bounds, so that no lattice laid from it meets rows of gridded data."""
        return np.array(self.bounds[:2]) - self.extent * np.array([np.pi, math.e]) / 1000

    def outline(self) -> Array:
        """The points that lie farthest in each of 16 directions, which span nearly their hull."""
        return self.reduce(lambda block: _outermost([block.xy]), _outermost)

    def near(self, bounds: Box) -> list[Delayed]:
        return [self.blocks[k] for k in touching(self.boxes, bounds)]

    def gather(self) -> Points:
        if self.local is not None:
            return self.local
        return Points.concatenate(dask.compute(*self.blocks))

    def reduce(self, each: Callable[[Points], R], combine: Callable[[Sequence[R]], R]) -> R:
        """``combine`` must accept its own results."""
        with single_threaded():
            if self.local is not None:
                return combine([each(self.local)])
            graph = Graph()
            total = graph.reduce(combine, list(map(graph.task(each), self.blocks)))
            return graph.compute(total)[0]

    @computed_property
    def sample(self) -> Array:
        """A sample of the distinct places, in an order that is random but fixed by position."""
        draw = partial(_draw, self.origin, (self.extent or 1.0) / (np.pi * 1e7))
        return self.reduce(lambda block: draw([block.xy]), draw)

    @computed_property
    def spacings(self) -> Array:
        """At each sampled place, the spacing of a lattice as dense as the places around it."""
        squares = self.reduce(partial(_squares, self.sample), _smallest)
        k = squares.shape[1] - 1
        return np.sqrt(squares[:, k] * np.pi / k) if k else np.ones(1)

    @property
    def median_spacing(self) -> float:
        return float(np.median(self.spacings))

    @property
    def spacing(self) -> float:
        """The median spacing, raised where tracks or clusters leave most of the bounds empty."""
        xmin, ymin, xmax, ymax = self.bounds
        even = np.sqrt((xmax - xmin) * (ymax - ymin) / self.count)
        return float(max(self.median_spacing, even / 4))


def split(xy: Array, size: int) -> list[Array]:
    """Rows of compact groups of about ``size`` points at most; equal places stay together."""
    xy, groups, pending = np.ascontiguousarray(xy), [], [np.arange(len(xy))]
    while pending:
        rows = pending.pop()
        below = _below_median(xy, rows) if len(rows) > size else None
        if below is None:
            groups.append(rows)
        else:
            pending += [rows.compress(~below), rows.compress(below)]
    return groups


def _below_median(xy: Array, rows: Array) -> Array | None:
    sample = xy[rows[:: len(rows) // 4999 + 1]]
    for axis in np.argsort(-np.ptp(sample, axis=0)):
        coordinate, median = xy.ravel().take(2 * rows + axis), np.median(sample[:, axis])
        for below in (coordinate < median, coordinate <= median):
            if 0 < np.count_nonzero(below) < len(rows):
                return below
    return None


def _outermost(parts: Sequence[Array]) -> Array:
    xy, angles = np.concatenate(parts), np.arange(16) * np.pi / 8
    return xy[[np.argmax(xy @ [np.cos(angle), np.sin(angle)]) for angle in angles]]


def _same(points: Points) -> Points:
    return points


def _sort(points: Points) -> Points:
    return points.take(place_order(points.xy))


class _BlockSummary(NamedTuple):
    n_points: int
    total_weight: float
    bounds: Bounds
    observed: Array
    feature_names: frozenset[str]


def _describe(block: Points) -> _BlockSummary:
    observed = np.count_nonzero(~np.isnan(block.values), axis=0)
    weight, names = float(block.weights.sum()), frozenset(block.features)
    return _BlockSummary(len(block), weight, bounds_of(block.xy), observed, names)


def _draw(origin: Array, quantum: float, parts: Sequence[Array]) -> Array:
    """The places whose positions have the least hashes, in the order of those hashes."""
    xy = np.concatenate(parts)
    hashes = scramble(cell_keys(from_origin(xy, origin), quantum))
    drawn = hashes <= distinct(hashes)[:_SAMPLE][-1]
    xy, hashes = xy[drawn], hashes[drawn]
    order = np.lexsort((xy[:, 1], xy[:, 0], hashes))
    return xy[order[run_starts(hashes[order])]]


def _squares(seeds: Array, block: Points) -> Array:
    """The squared distances from each seed to its nearest places in the block."""
    places = block.xy.compress(new_places(block.xy), axis=0)
    return ((places[nearest(places, seeds, _NEIGHBOURS + 1)] - seeds[:, None]) ** 2).sum(axis=2)


def _smallest(parts: Sequence[Array]) -> Array:
    return np.sort(np.hstack(parts), axis=1)[:, : _NEIGHBOURS + 1]
