"""The solver of large fits with features: patches, solved where and when they are evaluated."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geo_csrbf.core.boxes import Box, inside, padded, touching
from geo_csrbf.core.evaluation.blending import box_weight
from geo_csrbf.core.features import TIME
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import Sites
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.dense.layout import Layout
from geo_csrbf.engine.dense.overview import Overview
from geo_csrbf.engine.dense.patch import solve_patch
from geo_csrbf.engine.dense.residual_sites import residual_sites
from geo_csrbf.engine.dense.solution import DenseSolution, Information
from geo_csrbf.engine.dense.time_patches import TimePatchSolver, parts_in_time
from geo_csrbf.engine.model.description import Description
from geo_csrbf.engine.model.solution import Part, Query, Solution
from geo_csrbf.graph import Graph

_SAMPLE_FOR_DF = 16
"""The patches around this many sampled points give the degrees of freedom to about a tenth. For the
slopes of covariates, those around all the sampled points are solved."""
_BOXES_FOR_SLOPES = 64
"""In space and time, this many patches give the slopes of covariates, in about two seconds."""

_PATCHES_PER_TASK = 8
_ROUNDING = 1e-12
"""Weights that fall short of one by less than this cover a place."""


@dataclass(frozen=True)
class Patches:
    blocks: PointBlocks
    """The points, without their track errors, and the heights on breaklines."""
    layout: Layout
    overview: Overview | None
    """None in a fit over space and time, whose means over all times would describe none."""

    @classmethod
    def of(cls, model: Description, blocks: PointBlocks, layout: Layout) -> Patches:
        return cls(blocks, layout, Overview.of(model, blocks) if layout.periods is None else None)

    def boxes(self) -> Array:
        """The squares of the patches, cut to the box of the points."""
        low, high = np.tile(np.reshape(self.blocks.bounds, (2, 2)), 2)
        return np.clip(self.layout.squares[self.layout.is_patch], low, high)


@dataclass(frozen=True)
class LocalPatches:
    """The patches in one part of the plane, with the points that they see at hand."""

    layout: Layout
    overview: Overview | None
    blocks: Sequence[Points]

    def parts(self, model: Description, query: Query, cascade: Solution | None) -> Iterator[Part]:
        """The solutions that have weight at the targets. Each is solved only when it is used.

        ``cascade`` serves the squares that are not patches.
        """
        if self.overview is None:
            yield from parts_in_time(model, self.layout, self.blocks, query)
            return
        left = np.ones(len(query.xy))
        near_points = 1 - self.overview.weight(query)
        solver = _PatchSolver(model, self.layout, self.blocks)
        for number, rows, weight in self._shares(query.xy, np.flatnonzero(near_points)):
            solution = cascade
            if number is not None:
                # A patch that sees nothing of a target's region leaves it to the overview.
                solution = patch = solver.patch(number)
                known = patch.knows(query.take(rows)) if patch else np.zeros(len(rows), bool)
                rows, weight = rows[known], weight[known]
            if solution is not None and len(rows):
                weight = weight * near_points[rows]
                left[rows] -= weight
                yield Part(solution, rows, weight)
        if len(rows := np.flatnonzero(left > _ROUNDING)):
            yield Part(self.overview.solution(model), rows, left[rows])

    def _shares(self, xy: Array, rows: Array) -> list[tuple[int | None, Array, Array]]:
        """For each patch: its number, its part of ``rows``, and its shares there.

        The cascade has None for a number.
        """
        is_patch, total = self.layout.is_patch, np.zeros(len(xy))
        found: list[tuple[int | None, Array, Array]] = []
        found += self._weights(np.flatnonzero(is_patch), xy, rows, total)
        if not is_patch.all():
            # Only where a patch has weight do the other squares need to work out theirs.
            of_patches, is_shared = total.copy(), total[rows] > 0
            self._weights(np.flatnonzero(~is_patch), xy, rows[is_shared], total)
            total[rows[~is_shared]] = 1.0
            own = np.flatnonzero(total > of_patches)
            found.append((None, own, (total - of_patches)[own]))
        return [(number, own, weight / total[own]) for number, own, weight in found]

    def _weights(
        self, numbers: Array, xy: Array, rows: Array, total: Array
    ) -> list[tuple[int, Array, Array]]:
        """Return (square, target rows, weights) for each square that has weight at ``rows``.

        The weights are also added to ``total``.
        """
        layout, found = self.layout, []
        boxes, sides, index = layout.unbounded(), layout.side_lengths, _SortedPlaces(xy, rows)
        for number in numbers.tolist() if len(rows) else ():
            blend = layout.margins.blend * sides[number]
            if len(own := index.within(padded(boxes[number], blend))):
                # A small square sees the points in more detail, and so counts for more.
                weight = (
                    box_weight(xy.take(own, axis=0), boxes[number], blend)[0] / sides[number] ** 2
                )
                own, weight = own[weight > 0], weight[weight > 0]
                total[own] += weight
                if len(own):
                    found.append((number, own, weight))
        return found


class _SortedPlaces:
    """Some places in the order of x, so that those within a box are quickly found."""

    def __init__(self, xy: Array, rows: Array) -> None:
        self._rows = rows[np.argsort(xy[:, 0].take(rows), kind="stable")]
        self._x, self._y = xy.take(self._rows, axis=0).T.copy()

    def within(self, box: Box) -> Array:
        xmin, ymin, xmax, ymax = box
        start, stop = self._x.searchsorted(xmin), self._x.searchsorted(xmax, "right")
        y = self._y[start:stop]
        return self._rows[start:stop].compress((y >= ymin) & (y <= ymax))


@dataclass(frozen=True)
class _PatchSolver:
    model: Description
    layout: Layout
    blocks: Sequence[Points]

    def patch(self, number: int) -> DenseSolution | None:
        """None if it sees no point."""
        if self._sites is None or not len(rows := self._index.within(self._contexts[number])):
            return None
        return solve_patch(self._local_model, self.layout, number, self._sites.take(rows))

    @cached_property
    def _contexts(self) -> Array:
        return self.layout.contexts()

    @cached_property
    def _local_model(self) -> Description:
        return self.model.near(self.layout.context())

    @cached_property
    def _sites(self) -> Sites | None:
        return residual_sites(self.model, self.blocks, self.layout.context())

    @cached_property
    def _index(self) -> _SortedPlaces:
        assert self._sites is not None
        return _SortedPlaces(self._sites.xy, np.arange(len(self._sites)))


def sampled_information(
    model: Description, blocks: PointBlocks, layout: Layout, sample: Array
) -> Information:
    """The sum over the patches whose squares hold some of the places ``sample``."""
    sample = sample if len(model.fixed.slopes) else sample[:_SAMPLE_FOR_DF]
    numbers = np.unique([touching(layout.squares, np.tile(place, 2))[0] for place in sample])
    graph, tasks = Graph(), []
    shared = graph.shared(model)
    for group in np.array_split(numbers, len(numbers) // _PATCHES_PER_TASK + 1):
        own = layout.take(group)
        near = {block.key: block for box in own.contexts() for block in blocks.near(box)}
        tasks.append(graph.task(_information, own)(shared, list(near.values())))
    return _added(graph.compute(*tasks))


def information_in_time(model: Description, layout: Layout, points: Points) -> Information:
    """As `sampled_information`, for boxes spread through a layout in space and time."""
    count = min(
        _BOXES_FOR_SLOPES if len(model.fixed.slopes) else _SAMPLE_FOR_DF, len(layout.squares)
    )
    own = layout.take(np.linspace(0, len(layout.squares) - 1, count).astype(int))
    assert own.periods is not None
    solver, found = TimePatchSolver(model, own, [points]), []
    for number, (square, (first, last)) in enumerate(zip(own.squares, own.periods, strict=True)):
        if (patch := solver.patch(number, None)) is not None:
            is_here, times = inside(patch.sites.xy, square), patch.sites.features[TIME]
            of_box = patch.information(is_here & (times >= first) & (times < last))
            # What is static tells of a slope only once, in however many periods it is seen.
            n_periods = len(touching(own.squares, np.tile((square[:2] + square[2:]) / 2, 2)))
            _, _, gram, scores = patch.information(is_here)
            found.append(
                of_box._replace(
                    covariate_gram=gram / n_periods, covariate_scores=scores / n_periods
                )
            )
    return _added(found)


def _information(layout: Layout, model: Description, blocks: Sequence[Points]) -> Information:
    found = []
    for number, (square, context) in enumerate(zip(layout.squares, layout.contexts(), strict=True)):
        sites = residual_sites(model, blocks, context)
        assert sites is not None
        patch = solve_patch(model, layout, number, sites)
        found.append(patch.information(inside(patch.sites.xy, square)))
    return _added(found)


def _added(parts: Sequence[Information]) -> Information:
    return Information(*(np.sum(each, axis=0) for each in zip(*parts, strict=True)))
