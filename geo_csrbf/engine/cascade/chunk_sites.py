"""What one chunk takes from each block of points, and how those cuts become its sites."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from geo_csrbf.core.boxes import Box, inside, touching
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.kriging.rim_weights import rim_weights
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import Sites, cell_keys, number_keys, place_order
from geo_csrbf.engine.cascade.stage_layout import CROWD_SPLIT
from geo_csrbf.engine.cascade.stages import Stage
from geo_csrbf.engine.cascade.tile_tree import Bins

Factors = tuple[Array, Array]
"""Keys of cells, and what to multiply their points' averaging weights by."""


@dataclass(frozen=True)
class SiteBuilder:
    stage: Stage
    bins: Bins | None = None
    crowded: Array | tuple[()] = ()
    """As in `StageLayout`. A coarse stage needs neither."""

    @property
    def reach(self) -> float:
        """How far around its tiles a chunk needs points: its margin, in whole cells."""
        if self.bins is None or not len(self.crowded):
            return self.stage.margin + self.stage.cell
        return self.stage.margin + self.bins.size.max() / CROWD_SPLIT

    def blocks_near(self, boxes: Array, box: Box) -> list[int]:
        """A chunk with no block in reach still takes an empty cut, which tells it the columns."""
        return touching(boxes, box, self.reach).tolist() or [0]

    def cut(self, box: Box, sites: Sites, averaging: Array | None, *columns: Array) -> Sites:
        """Sites with ``columns``, the residuals and the originals, merged within one block."""
        rows = np.flatnonzero(inside(sites.xy, box, self.reach))
        if not self.stage.cell:
            values = np.hstack([column.take(rows, axis=0) for column in columns])
            return self._merge(replace(sites.take(rows), values=values))
        # The means of two more columns say how much noise, and how many points, a mean is worth.
        table = np.empty((len(rows), sum(column.shape[1] for column in columns) + 2))
        at = 0
        for column in columns:
            _copy_rows(np.ascontiguousarray(column), rows, at, table)
            at += column.shape[1]
        weight = sites.weight.take(rows)
        share = weight if averaging is None else averaging.take(rows).astype(float)
        table[:, -2], table[:, -1] = share / weight, share
        return self._merge(Sites.of(sites.xy.take(rows, axis=0), table, share))

    def sites(self, cuts: Sequence[Sites]) -> Sites:
        """The chunk's sites by place, with all the columns that were cut."""
        sites = self._whole_cells(cuts)
        return _effective(sites) if self.stage.cell else sites

    def join(self, cuts: Sequence[Sites]) -> tuple[Sites, Array]:
        """The chunk's sites by place, holding the residuals; and the columns as they began."""
        sites = self.sites(cuts)
        residuals, original = np.hsplit(sites.values, 2)
        return replace(sites, values=residuals), original

    def weigh(self, box: Box, smoothing: float, cuts: Sequence[Sites]) -> Factors:
        """The factors that give this chunk's cells their rim weights."""
        cells = self._whole_cells(cuts)
        if not len(cells):
            return np.empty(0, np.int64), np.empty(0)
        noise = self.stage.cell_noise(_effective(cells), smoothing)
        factors = rim_weights(cells.xy, noise, self.stage.banded, box) / cells.weight
        own = inside(cells.xy, box)
        return cell_keys(cells.xy[own], self.stage.cell), factors[own]

    def reweigh(self, factors: Sequence[Factors], sites: Sites, averaging: Array | None) -> Array:
        """A block's averaging weights for the next coarser stage."""
        keys, values = (np.concatenate(arrays) for arrays in zip(*factors, strict=True))
        found = number_keys(np.append(keys, cell_keys(sites.xy, self.stage.cell)))[0][len(keys) :]
        share = sites.weight if averaging is None else averaging
        return (share * values.take(found, mode="clip")).astype(np.float32)

    def _whole_cells(self, cuts: Sequence[Sites]) -> Sites:
        sites = self._merge(Sites.concatenate(cuts)) if len(cuts) > 1 else cuts[0]
        return sites.take(place_order(sites.xy))

    def _merge(self, sites: Sites) -> Sites:
        if self.stage.cell:
            return sites.by_cell(self.stage.cell)
        if self.bins is None or not len(self.crowded):
            return sites
        alone = ~np.isin(self.bins.keys(sites.xy), self.crowded)
        keys = np.where(alone, -1 - np.arange(len(sites)), self.bins.keys(sites.xy, CROWD_SPLIT))
        return sites.by_key(keys)


@compiled
def _copy_rows(source: Array, rows: Array, first: int, out: Array) -> None:
    """``out[:, first:] = source[rows]``, which NumPy does slowly for so few columns."""
    for i in range(len(rows)):
        for k in range(source.shape[1]):
            out[i, first + k] = source[rows[i], k]


def _effective(cells: Sites) -> Sites:
    """With the weight and count of a plain mean that is as precise as the rim-weighted one."""
    per_weight, share = cells.values[:, -2:].T
    return replace(
        cells,
        values=cells.values[:, :-2],
        weight=cells.weight / per_weight,
        count=cells.weight / share,
        spread=cells.spread / per_weight,
    )
