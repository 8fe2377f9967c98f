"""The patches of a fit over space and time: one for each box, and each region within it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from geo_csrbf.core.boxes import bounds_of, inside, padded, union
from geo_csrbf.core.evaluation.blending import box_weight
from geo_csrbf.core.features import TIME, parts_of
from geo_csrbf.core.keys import cell_keys, keys_with_label, uniform_hashes
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import Sites
from geo_csrbf.engine.dense.layout import Layout
from geo_csrbf.engine.dense.patch import patch_of
from geo_csrbf.engine.dense.residual_sites import residual_sites, sides_of
from geo_csrbf.engine.dense.solution import DenseSolution
from geo_csrbf.engine.model.description import Description
from geo_csrbf.engine.model.solution import Part, Query
from geo_csrbf.engine.model.surroundings import Separations, surroundings
from geo_csrbf.engine.model.terms import has_lines

_SITES_PER_DETAIL = 1600
"""A patch has this many sites times `Margins.detail`, which is usually 800. The held-out errors of
real series are then within 1% of those of one exact solve."""

_FULL_PERIODS = 16.0
"""At n periods from its box, a patch considers a random share of the times: this number over n.
That is far more than it takes, and keeps its cost from growing with the length of the series."""

_BIN = "time_bin"
"""A label that keeps the means of different times apart."""


def parts_in_time(
    model: Description, layout: Layout, blocks: Sequence[Points], query: Query
) -> Iterator[Part]:
    """As `LocalPatches.parts`, but that the weights need not sum to one."""
    assert layout.periods is not None
    order = np.argsort(query.features[TIME], kind="stable")
    times, xy, parts = (
        query.features[TIME][order],
        query.xy[order],
        parts_of(query.features, len(order))[order],
    )
    periods = np.where(layout.periods == layout.time_span, [-np.inf, np.inf], layout.periods)
    lengths, sides, blend = np.diff(layout.periods)[:, 0], layout.side_lengths, layout.margins.blend
    starts, stops = times.searchsorted(periods + blend * np.outer(lengths, [-1, 1])).T
    if not len(numbers := np.flatnonzero(stops > starts)):
        return
    solver, squares = TimePatchSolver(model, layout.take(numbers), blocks), layout.unbounded()
    for position, number in enumerate(numbers.tolist()):
        box = padded(squares[number], blend * sides[number])
        near = starts[number] + np.flatnonzero(inside(xy[starts[number] : stops[number]], box))
        for part in np.unique(parts[near]):
            if (patch := solver.patch(position, part)) is None:
                continue
            rows = near[parts[near] == part]
            period = np.array([periods[number, 0], -np.inf, periods[number, 1], np.inf])
            in_plane, is_in_square = box_weight(xy[rows], squares[number], blend * sides[number])
            in_time, is_in_period = box_weight(
                np.column_stack([times[rows]] * 2), period, blend * lengths[number]
            )
            weight = in_plane * in_time
            if weight.any():
                # A small box sees the points in more detail, and so counts for more. With weights
                # by volume the change from one to the next would be abrupt enough to show.
                size = np.sqrt(sides[number] ** 2 * lengths[number])
                own, is_in_box = weight > 0, is_in_square & is_in_period
                yield Part(patch, order[rows[own]], weight[own] / size, is_in_box[own])


class TimePatchSolver:
    """Holds the sites that the boxes of a layout may see, and makes their patches."""

    def __init__(self, model: Description, layout: Layout, blocks: Sequence[Points]) -> None:
        assert layout.periods is not None and model.process is not None
        self._model, self._layout, self._periods = model, layout, layout.periods
        self._contexts, self._sides = layout.contexts(), layout.side_lengths
        self._has_lines = has_lines(model.process)
        box = padded(layout.context(), layout.cell)
        sites = residual_sites(model, [self._considered(block) for block in blocks], box)
        if sites is not None:
            sites = self._merged(sites)
            sites = sites.take(np.argsort(sites.features[TIME], kind="stable"))
            self._times, self._parts = sites.features[TIME], parts_of(sites.features, len(sites))
            self._place_hash = uniform_hashes(cell_keys(sites.xy, layout.cell, model.fixed.origin))
            self._time_hash = uniform_hashes(self._time_bins(self._times))
            self._by_x = np.argsort(sites.xy[:, 0], kind="stable")
            self._x, self._y = sites.xy[self._by_x].T.copy()
        self._sites = sites

    def patch(self, number: int, part: int | None) -> DenseSolution | None:
        """The patch of one region in a box, or of all. It is None if it sees no point."""
        if self._sites is None:
            return None
        rows = self._candidates(number)
        rows = rows if part is None else rows[self._parts[rows] == part]
        square, side, (first, last) = (
            self._layout.squares[number],
            self._sides[number],
            self._periods[number],
        )
        xy, times = self._sites.xy.take(rows, axis=0), self._times[rows]
        outside = np.maximum(np.maximum(square[:2] - xy, xy - square[2:]), 0)
        apart = Separations(
            np.hypot(*outside.T) / side,
            np.maximum(np.maximum(first - times, times - last), 0) / (last - first),
            self._place_hash[rows],
            self._time_hash[rows],
        )
        is_considered = apart.time_hash * apart.in_time < _FULL_PERIODS
        size = int(_SITES_PER_DETAIL * self._layout.margins.detail)
        chosen = surroundings(Separations(*(own[is_considered] for own in apart)), size)
        if not len(chosen):
            return None
        sites = self._sites.take(rows[is_considered][chosen])
        box, linework = union([bounds_of(sites.xy), square]), self._model.linework
        lines = linework.near(box) if linework and self._has_lines else None
        sides = sides_of(lines, box, np.unique(sites.xy, axis=0) if lines else sites.xy)
        return patch_of(
            self._model,
            sites.with_features(sides(sites.xy)),
            sides,
            box,
            variance_reach=(side, 2 * (last - first)),
        )

    def _candidates(self, number: int) -> Array:
        """The rows of the sites in a box's context, and of those at its place at other times."""
        assert self._sites is not None
        margins, (first, last) = self._layout.margins, self._periods[number]
        margin = margins.context * (last - first)
        start, stop = self._times.searchsorted([first - margin, last + margin])
        now = start + np.flatnonzero(inside(self._sites.xy[start:stop], self._contexts[number]))
        xmin, ymin, xmax, ymax = padded(
            self._layout.squares[number], margins.detail * self._sides[number]
        )
        strip = slice(*self._x.searchsorted([xmin, xmax]))
        here = self._by_x[strip].compress((self._y[strip] >= ymin) & (self._y[strip] <= ymax))
        return np.concatenate([now, here[(here < start) | (here >= stop)]])

    def _considered(self, block: Points) -> Points:
        """Without the points whose times are too distant for any of the boxes to consider."""
        times, cell = block.features[TIME], self._layout.time_cell
        distance = np.maximum(self._periods.min() - times, times - self._periods.max()) - cell
        limit = _FULL_PERIODS * np.diff(self._periods).max()
        if distance.max() < limit:
            return block
        # The middle of each bin decides, so that a cell is kept or dropped whole.
        bins = self._time_bins(times)
        middles = self._layout.time_span[0] + (bins + 0.5) * cell
        distance = np.maximum(self._periods.min() - middles, middles - self._periods.max()) - cell
        return block.take(np.flatnonzero(uniform_hashes(bins) * distance < limit))

    def _merged(self, sites: Sites) -> Sites:
        """The means of cells in space and time. With lines, only those of one place are merged."""
        assert self._model.process is not None
        cell = self._layout.cell
        labels = {_BIN: self._time_bins(sites.features[TIME])}
        for column in sites.xy.T if self._has_lines else ():
            labels[_BIN] = keys_with_label(labels[_BIN], column.copy().view(np.int64))
        merged = sites.with_features(labels).by_cell(
            cell, self._model.process.covariate_scales, origin=self._model.fixed.origin
        )
        features = {name: own for name, own in merged.features.items() if name != _BIN}
        return replace(merged, features=features)

    def _time_bins(self, times: Array) -> Array:
        return np.floor((times - self._layout.time_span[0]) / self._layout.time_cell).astype(
            np.int64
        )
