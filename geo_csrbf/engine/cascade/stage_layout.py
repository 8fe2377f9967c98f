"""Each stage's tiles and chunks, from one pass over the points; and the limits on a tile."""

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

CROWD_SPLIT = 48
"""A crowded bin is merged on a lattice this many times finer: about a tenth of the radius."""
_CROWDED = {True: (5.0, 5_000), False: (4.0, 1_500)}
"""A square of so many radii is crowded past so many sites; for one level and for several."""
_MOST_BAND = 4e8
"""Numbers in one tile's band. It is held twice, so this is 6.4 GB."""


class StageLayout(NamedTuple):
    stage: Stage
    chunks: list[Array]
    """The boxes of each chunk's tiles."""
    bins: Bins
    crowded: Array
    """Keys of the bins whose points are too many to solve one by one."""


def lay_out_stages(
    blocks: PointBlocks, frame: Frame, stages: Sequence[Stage]
) -> tuple[list[StageLayout], int]:
    """Also how many sites are in crowds, to be merged."""
    bounds = frame.box(blocks.bounds)
    radii, most = _CROWDED[len(stages[-1].covariance.radii) == 1]
    sides = bounds[2:] - bounds[:2]
    longest = sides.max()
    squares = Bins.over(bounds, min(radii * stages[-1].radius, longest))
    none = np.empty(0, dtype=np.int64)
    if blocks.count <= EXACT_POINTS:
        return [StageLayout(stage, [EVERYWHERE[None]], squares, none) for stage in stages], 0

    all_bins = [Bins.over(bounds, stage.least_side) for stage in stages]
    each = partial(_histograms, frame, [squares, *all_bins])
    (keys, counts), *histograms = blocks.reduce(each, _add_each)
    crowded = counts > most
    merged, left = int(counts[crowded].sum()), np.where(crowded, CROWD_SPLIT**2, counts)
    layouts = []
    for stage, bins, (filled, sites) in zip(stages, all_bins, histograms, strict=True):
        if stage.cell:
            sites = np.minimum(
                sites, np.prod(np.minimum(bins.size, sides + stage.cell) / stage.cell)
            )
        elif merged:
            sites = np.minimum(
                sites, min(left.sum(), left.max() * np.prod(bins.size / squares.size))
            )
        _check_size(stage, bins, sites, longest)
        chunks = lay_out(bins, filled, sites, stage.margin, slender=stage.without_gaps)
        layouts.append(StageLayout(stage, chunks, squares, none if stage.cell else keys[crowded]))
    return layouts, merged


def _check_size(stage: Stage, bins: Bins, sites: Array, longest: float) -> None:
    widened = bins.size + 2 * stage.margin
    largest = min(sites.max() * np.prod(widened / bins.size), sites.sum())
    numbers = largest**2 * min(stage.radius / min(widened.max(), longest), 1.0)
    if numbers > _MOST_BAND:
        raise LimitError(
            f"overlap={stage.overlap:g} would put about {largest:,.0f} points in one tile, which "
            f"needs {numbers * 16 / 1e9:,.0f} GB; the limit is {_MOST_BAND * 16 / 1e9:g} GB. Give "
            "a smaller overlap or radius: an overlap of 4 is all but one global solve."
        )


def _histograms(frame: Frame, all_bins: Sequence[Bins], block: Points) -> list[Histogram]:
    places = frame.forward(block.xy.compress(new_places(block.xy), axis=0))
    return [bins.histogram(places) for bins in all_bins]


def _add_each(parts: Sequence[list[Histogram]]) -> list[Histogram]:
    return [add_histograms(group) for group in zip(*parts, strict=True)]
