"""How a chunk gets its sites from the blocks of points.

A cut is what one chunk takes from one block, already merged into cells as far as that block allows.
The cuts from all the blocks are then merged with each other.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.boxes import Box, inside, touching
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.keys import cell_keys, number_keys
from geo_csrbf.core.kriging.rim_weights import rim_weights
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import Sites, place_order
from geo_csrbf.engine.cascade.stage_layout import CROWD_SPLIT
from geo_csrbf.engine.cascade.stages import Stage
from geo_csrbf.engine.cascade.tile_tree import Bins

_NOISE_RATIO = -2
"""A cut of cells has two more columns of values, from which `_as_plain_means` finds what a mean is
worth. This one is the mean of each point's averaging weight over its own weight."""
_AVERAGING_WEIGHT = -1
"""This last column is the mean of the averaging weights themselves."""
_N_EXTRA_COLUMNS = 2


class CellFactors(NamedTuple):
    """The keys of some cells, and the factor for the averaging weights of the points in each."""

    keys: Array
    factors: Array


@dataclass(frozen=True)
class SiteBuilder:
    """The steps that make the sites of one stage. Those that take a ``box`` serve that chunk."""

    stage: Stage
    bins: Bins | None = None
    crowded: Array | tuple[()] = ()
    """These two fields are those of `StageLayout`. A coarse stage needs neither."""

    @property
    def reach(self) -> float:
        """The distance around its tiles to which a chunk needs points: its margin, and one cell."""
        if self.bins is None or not len(self.crowded):
            return self.stage.margin + self.stage.cell
        return self.stage.margin + self.bins.size.max() / CROWD_SPLIT

    def blocks_near(self, boxes: Array, box: Box) -> list[int]:
        """List the blocks within reach of a chunk, given their ``boxes``.

        If there is none, the first is listed, so that an empty cut shows the chunk its columns.
        """
        return touching(boxes, box, self.reach).tolist() or [0]

    def cut(self, box: Box, sites: Sites, averaging: Array | None, *columns: Array) -> Sites:
        """Take the ``sites`` of one block that are within reach, and merge them.

        Their values are replaced by ``columns``, such as the residuals and the original values.
        ``averaging`` holds their weights in the cell means, and is None if those are their own.
        """
        rows = np.flatnonzero(inside(sites.xy, box, self.reach))
        if not self.stage.cell:
            values = np.hstack([column.take(rows, axis=0) for column in columns])
            return self._merge(replace(sites.take(rows), values=values))
        n_columns = sum(column.shape[1] for column in columns)
        values = np.empty((len(rows), n_columns + _N_EXTRA_COLUMNS))
        first_column = 0
        for column in columns:
            _copy_rows(np.ascontiguousarray(column), rows, first_column, values)
            first_column += column.shape[1]
        own_weight = sites.weight.take(rows)
        averaging_weight = own_weight if averaging is None else averaging.take(rows).astype(float)
        values[:, _NOISE_RATIO] = averaging_weight / own_weight
        values[:, _AVERAGING_WEIGHT] = averaging_weight
        return self._merge(Sites.of(sites.xy.take(rows, axis=0), values, averaging_weight))

    def sites(self, cuts: Sequence[Sites]) -> Sites:
        """Return the chunk's sites, sorted by place, with all the columns that were cut."""
        sites = self._merge_cuts(cuts)
        return _as_plain_means(sites) if self.stage.cell else sites

    def join(self, cuts: Sequence[Sites]) -> tuple[Sites, Array]:
        """Return the chunk's `sites` with the residuals as values, and the original values."""
        sites = self.sites(cuts)
        residuals, original = np.hsplit(sites.values, 2)
        return replace(sites, values=residuals), original

    def weigh(self, box: Box, smoothing: float, cuts: Sequence[Sites]) -> CellFactors:
        """Return the factors that turn the weights of a chunk's own cells into rim weights."""
        cells = self._merge_cuts(cuts)
        if not len(cells):
            return CellFactors(np.empty(0, np.int64), np.empty(0))
        noise = self.stage.cell_noise(_as_plain_means(cells), smoothing)
        factors = rim_weights(cells.xy, noise, self.stage.banded, box) / cells.weight
        own = inside(cells.xy, box)
        return CellFactors(cell_keys(cells.xy[own], self.stage.cell), factors[own])

    def reweigh(
        self, factors: Sequence[CellFactors], sites: Sites, averaging: Array | None
    ) -> Array:
        """Return a block's averaging weights for the next coarser stage.

        ``factors`` come from the chunks near the block, and ``averaging`` is as in `cut`.
        """
        keys = np.concatenate([part.keys for part in factors])
        cell_factors = np.concatenate([part.factors for part in factors])
        # Keys are numbered as they first appear, so each site gets the position of its cell.
        numbers, _ = number_keys(np.append(keys, cell_keys(sites.xy, self.stage.cell)))
        cell_of_site = numbers[len(keys) :]
        averaging_weight = sites.weight if averaging is None else averaging
        return (averaging_weight * cell_factors.take(cell_of_site, mode="clip")).astype(np.float32)

    def _merge_cuts(self, cuts: Sequence[Sites]) -> Sites:
        """Merge the parts of cells that lie in different blocks, and sort the sites by place."""
        sites = self._merge(Sites.concatenate(cuts)) if len(cuts) > 1 else cuts[0]
        return sites.take(place_order(sites.xy))

    def _merge(self, sites: Sites) -> Sites:
        """Merge the sites of each cell. The finest stage has cells only where it is crowded."""
        if self.stage.cell:
            return sites.by_cell(self.stage.cell)
        if self.bins is None or not len(self.crowded):
            return sites
        is_crowded = np.isin(self.bins.keys(sites.xy), self.crowded)
        unique_keys = -1 - np.arange(len(sites))
        keys = np.where(is_crowded, self.bins.keys(sites.xy, CROWD_SPLIT), unique_keys)
        return sites.by_key(keys)


@compiled
def _copy_rows(source: Array, rows: Array, first_column: int, out: Array) -> None:
    """Copy ``source[rows]`` to ``out`` from ``first_column`` on, which NumPy does slowly."""
    for i in range(len(rows)):
        for k in range(source.shape[1]):
            out[i, first_column + k] = source[rows[i], k]


def _as_plain_means(cells: Sites) -> Sites:
    """Give each cell the weight and count of a plain mean that is as precise as its own.

    With averaging weights a and the points' own weights w, those are (Σa)² / Σ(a²/w) and Kish's
    effective count (Σa)² / Σa². The two extra columns are dropped.
    """
    noise_ratio = cells.values[:, _NOISE_RATIO]
    return replace(
        cells,
        values=cells.values[:, :-_N_EXTRA_COLUMNS],
        weight=cells.weight / noise_ratio,
        count=cells.weight / cells.values[:, _AVERAGING_WEIGHT],
        spread=cells.spread / noise_ratio,
    )
