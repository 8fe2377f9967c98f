"""The default cell of a section, whose width and height are in different units."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from geo_csrbf.core.neighbours import nearest
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import new_places
from geo_csrbf.engine import PointBlocks
from geo_csrbf.mosaic import SectionChart

_ALONG_AN_AXIS = 0.9
"""Points lie in rows along an axis if it usually has this share of the distance to the nearest."""


def wanted_cell(blocks: PointBlocks, cells_per_spacing: float) -> Array:
    """The width and the height that resolve the points. Casts get a cell for each of their steps.

    It depends on the places alone, since a grid is planned before the fit.
    """
    axes = SectionChart.standardising(blocks)
    on_chart = axes.blocks(blocks)
    steps = on_chart.reduce(partial(_steps, on_chart.sample), _shortest)
    size = np.full(2, on_chart.spacing / cells_per_spacing)
    if np.isfinite(steps).all():
        lengths = np.hypot(*steps.T)
        is_in_rows = np.median(steps / lengths[:, None], axis=0) > _ALONG_AN_AXIS
        size[is_in_rows] = np.minimum(size, np.median(lengths))[is_in_rows]
    return size * axes.unit * np.array([axes.ratio, 1.0])


def _steps(seeds: Array, block: Points) -> Array:
    """(seeds, 2): how far the nearest other place in the block is along each axis."""
    places = block.xy.compress(new_places(block.xy), axis=0)
    steps = np.abs(places[nearest(places, seeds, 2)] - seeds[:, None])
    steps[~steps.any(axis=2)] = np.inf
    return _shortest(list(steps.swapaxes(0, 1)))


def _shortest(parts: Sequence[Array]) -> Array:
    steps = np.array(parts)
    return steps[np.square(steps).sum(axis=2).argmin(axis=0), np.arange(steps.shape[1])]
