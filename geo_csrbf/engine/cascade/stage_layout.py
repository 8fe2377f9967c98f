"""The tiles and chunks of every stage, laid out from one pass over the points."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.boxes import EVERYWHERE
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import new_places
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.cascade.stages import Stage
from geo_csrbf.engine.cascade.tile_tree import Bins, Histogram, add_histograms, lay_out
from geo_csrbf.engine.model.frame import Frame
from geo_csrbf.engine.model.scales import EXACT_POINTS
from geo_csrbf.errors import LimitError


class _Crowding(NamedTuple):
    """A square is crowded if it is ``radii`` wide and holds more than ``max_sites``."""

    radii: float
    max_sites: int


_ONE_LEVEL_CROWDING = _Crowding(radii=5.0, max_sites=5_000)
"""Beyond this density the points of a single level are merged, to bound the width of its band."""
_CASCADE_CROWDING = _Crowding(radii=4.0, max_sites=1_500)
"""The finest level of a cascade is merged beyond this density, for the same reason."""
CROWD_SPLIT = 48
"""A crowded square is merged in this many cells to a side, each about a tenth of the radius."""
_MAX_BAND_ENTRIES = 4e8
"""A tile's band may have this many entries, which take 6.4 GB."""
_BYTES_PER_ENTRY = 16
"""An entry takes this many bytes, since the band is held twice."""


class StageLayout(NamedTuple):
    stage: Stage
    chunks: list[Array]
    """The boxes of each chunk's tiles."""
    bins: Bins
    """The squares in which crowding is judged."""
    crowded: Array
    """The keys of those squares whose points are too many to solve one by one."""


def lay_out_stages(
    blocks: PointBlocks, frame: Frame, stages: Sequence[Stage]
) -> tuple[list[StageLayout], int]:
    """Return the layout of each stage, and the number of sites in crowds, which will be merged."""
    finest = stages[-1]
    crowding = _ONE_LEVEL_CROWDING if len(finest.covariance.radii) == 1 else _CASCADE_CROWDING
    bounds = frame.box(blocks.bounds)
    extent = bounds[2:] - bounds[:2]
    longest_side = extent.max()
    squares = Bins.over(bounds, min(crowding.radii * finest.radius, longest_side))
    no_keys = np.empty(0, dtype=np.int64)
    if blocks.count <= EXACT_POINTS:
        return [StageLayout(stage, [EVERYWHERE[None]], squares, no_keys) for stage in stages], 0

    stage_bins = [Bins.over(bounds, stage.least_side) for stage in stages]
    in_block = partial(_histograms, frame, [squares, *stage_bins])
    in_squares, *histograms = blocks.reduce(in_block, _add_each)
    is_crowded = in_squares.counts > crowding.max_sites
    n_merged = int(in_squares.counts[is_crowded].sum())
    after_merging = np.where(is_crowded, CROWD_SPLIT**2, in_squares.counts)

    layouts = []
    for stage, bins, histogram in zip(stages, stage_bins, histograms, strict=True):
        # Averaging in cells, or merging crowds, limits the sites that a bin can hold.
        n_sites = histogram.counts
        if stage.cell:
            cells_per_bin = np.prod(np.minimum(bins.size, extent + stage.cell) / stage.cell)
            n_sites = np.minimum(n_sites, cells_per_bin)
        elif n_merged:
            squares_per_bin = np.prod(bins.size / squares.size)
            limit = min(after_merging.sum(), after_merging.max() * squares_per_bin)
            n_sites = np.minimum(n_sites, limit)
        _check_band_size(stage, bins, n_sites, longest_side)
        chunks = lay_out(bins, histogram.keys, n_sites, stage.margin, slender=stage.without_gaps)
        crowded = no_keys if stage.cell else in_squares.keys[is_crowded]
        layouts.append(StageLayout(stage, chunks, squares, crowded))
    return layouts, n_merged


def _check_band_size(stage: Stage, bins: Bins, n_sites: Array, longest_side: float) -> None:
    """Refuse a stage if the fullest bin, with its margin, would need too large a band."""
    with_margin = bins.size + 2 * stage.margin
    tile_sites = min(n_sites.max() * np.prod(with_margin / bins.size), n_sites.sum())
    share_in_band = min(stage.radius / min(with_margin.max(), longest_side), 1.0)
    entries = tile_sites**2 * share_in_band
    if entries > _MAX_BAND_ENTRIES:
        needed_gb = entries * _BYTES_PER_ENTRY / 1e9
        limit_gb = _MAX_BAND_ENTRIES * _BYTES_PER_ENTRY / 1e9
        raise LimitError(
            f"overlap={stage.overlap:g} would put about {tile_sites:,.0f} points in one tile, "
            f"which needs {needed_gb:,.0f} GB; the limit is {limit_gb:g} GB. Give "
            "a smaller overlap or radius: an overlap of 4 is all but one global solve."
        )


def _histograms(frame: Frame, all_bins: Sequence[Bins], block: Points) -> list[Histogram]:
    """Count the distinct places of a block in each set of bins."""
    places = frame.forward(block.xy.compress(new_places(block.xy), axis=0))
    return [bins.histogram(places) for bins in all_bins]


def _add_each(parts: Sequence[list[Histogram]]) -> list[Histogram]:
    """Add up several results of `_histograms`, for each set of bins."""
    return [add_histograms(group) for group in zip(*parts, strict=True)]
