"""Integrals of a surface less its base: of the estimate, and of each random draw."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from geo_csrbf.core.keys import run_starts
from geo_csrbf.core.points import Array
from geo_csrbf.geo.zones import Nodes
from geo_csrbf.surface.zonal_heights import Chosen, FittedHeights, Gap, Heights

SHIFTS = np.array([[0, 1, -1, 0, 0], [0, 0, 0, 1, -1]])
"""The shifts, in standard errors, of the surface and of a fitted base in five further draws.

The mean offset of tracks can be nearly all the error of a large zone. It is one number, so its
effect is found from these, and not left to chance.
"""


class Drawn(NamedTuple):
    """Each is (draws, pieces) or (draws, zones). Any `SHIFTS` follow the random draws."""

    total: Array
    above: Array
    crossed: Array
    """The volume that lies on the other side of the base than the estimate does."""


class Sums(NamedTuple):
    """Each array has an entry for each piece, or for each zone."""

    covered: Array
    """The area in which both the surface and the base have a value."""
    above: Array
    below: Array
    lognormal: Array
    """The integral of the surface and of the base, as far as they are fitted to logarithms."""
    tail: Array
    """The part of that which is in their tails."""
    missing: dict[Gap, Array]
    """The area that each cause leaves out."""
    drawn: Drawn


@dataclass(frozen=True)
class Difference:
    """A surface less a base, at the nodes of one group of so many ``pieces``."""

    pieces: int
    nodes: Nodes
    surface: Heights
    base: Heights
    chosen: Chosen

    @classmethod
    def of(cls, pieces: int, nodes: Nodes, surface: Heights, base: Heights) -> Difference:
        rows = np.flatnonzero(~np.isnan(surface.mean + base.mean + nodes.area))
        return cls(pieces, nodes, surface, base, _with_samples(nodes, rows))

    def drawn(self, count: int, errors: Any, base_errors: Any) -> Array:
        """The fields of `Drawn` for a batch of ``count`` draws, as one array."""
        found, rows = np.zeros((len(Drawn._fields), count, self.pieces)), self.chosen.rows
        if not len(rows):
            return found
        area, piece = self.nodes.area[rows], self.nodes.piece[rows]
        starts = np.flatnonzero(run_starts(piece))
        is_above = (self.surface.mean[rows] > self.base.mean[rows]).astype(float)
        each = self.surface.draws(errors, self.chosen), self.base.draws(base_errors, self.chosen)
        for k, (surface, base) in enumerate(zip(*each, strict=False)):
            volume = area * (surface - base)
            above = np.maximum(volume, 0)
            for sums, values in zip(found, (volume, above, above - is_above * volume), strict=True):
                sums[k, piece[starts]] = np.add.reduceat(values, starts)
        return found

    def sums(self, batches: Sequence[Array]) -> Sums:
        def integral(rows: Array, values: Array | float) -> Array:
            return np.bincount(self.nodes.piece[rows], self.nodes.area[rows] * values, self.pieces)

        rows, missing = self.chosen.rows, {}
        is_explained = np.zeros(len(self.nodes.xy), bool)
        for gap, applies in (*self.surface.gaps.items(), *self.base.gaps.items()):
            if (is_new := applies & ~is_explained).any():
                missing[gap] = integral(is_new, 1.0)
                is_explained |= is_new
        height = self.surface.mean[rows] - self.base.mean[rows]
        above, below = (integral(rows, np.maximum(sign * height, 0)) for sign in (1, -1))
        drawn = Drawn(*np.concatenate(batches, axis=1))
        lognormal, tail = np.zeros((2, self.pieces))
        for heights in (self.surface, self.base):
            if isinstance(heights, FittedHeights) and heights.tail is not None:
                lognormal += integral(rows, heights.mean[rows])
                tail += integral(rows, heights.tail[rows])
        return Sums(integral(rows, 1.0), above, below, lognormal, tail, missing, drawn)


def by_zone(zones: Sequence[Array], count: int, draws: int, groups: Sequence[Sums]) -> Sums:
    """The sums of ``count`` zones, from those of each group's pieces, which lie in ``zones``."""
    estimates, drawn = np.zeros((5, count)), np.zeros((len(Drawn._fields), draws, count))
    missing: dict[Gap, Array] = {}
    for zone, own in zip(zones, groups, strict=True):
        integrals = own.covered, own.above, own.below, own.lognormal, own.tail
        np.add.at(estimates.T, zone, np.transpose(integrals))
        np.add.at(drawn.T, zone, np.transpose(own.drawn))
        for gap, area in own.missing.items():
            np.add.at(missing.setdefault(gap, np.zeros(count)), zone, area)
    covered, above, below, lognormal, tail = estimates
    return Sums(covered, above, below, lognormal, tail, missing, Drawn(*drawn))


def _with_samples(nodes: Nodes, rows: Array) -> Chosen:
    """Each block is sampled at the one of ``rows`` that is nearest to its centroid."""
    block = np.unique(nodes.block[rows], return_inverse=True)[1]
    area, xy = nodes.area[rows], nodes.xy[rows] - nodes.xy[:1]
    total = np.bincount(block, area)
    # The slight offset settles the ties of a regular lattice, so that rounding does not.
    offsets = [axis - (np.bincount(block, area * axis) / total)[block] for axis in xy.T]
    distance = np.hypot(*offsets) + 1e-3 * (offsets[0] + offsets[1] / np.pi)
    order = np.lexsort((distance, block))
    return Chosen(rows, rows[order[run_starts(block[order])]], block)
