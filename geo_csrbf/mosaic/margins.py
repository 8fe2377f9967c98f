"""How widely the charts of a sphere overlap, and which points each takes from beyond its zone.

A chart takes every point at which it has weight. Farther out it takes a sample that thins with
distance. Dense points thus give it a narrow margin, while it still sees the far side of a gap, and
nearly all of a sparse network. Everything follows from counts in cells and a hash of position.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import cell_keys, place_order, scramble
from geo_csrbf.mosaic.charts import Cap, Panel, atlas, directions, east_of

_ROWS = 256
"""Of cells, from pole to pole. A power of two, so that they merge into larger ones."""
_CELL = 180 / _ROWS
_SPACINGS = 3.0
"""A margin is thinned until its points are this many of their spacings from the zone, which is
about a default radius. Held-out errors are no lower with four times as many."""
_BLEND_CELLS, _BLEND_QUANTILE, _WIDEST_BLEND = 16, 0.9, 20.0
"""The blend spans the distance to so many occupied cells, along this share of the borders: charts
differ most in gaps, where a narrow blend would show as a ramp. The last is in degrees."""


def count_cells(block: Points) -> Array:
    """(rows, columns): the points in each cell."""
    return np.bincount(_cells(block.xy), minlength=2 * _ROWS**2).reshape(_ROWS, -1)


def blend_width(counts: Array) -> float:
    """In degrees, to either side of the charts' borders."""
    centres = _centres()
    probes = centres[::2, ::2].reshape(-1, 2)
    zones = [chart.zone for chart in atlas(1.0, _CELL)]
    borders = probes[sum(zone.beyond(probes) == 0 for zone in zones) > 1]
    tree = KDTree(directions(centres[counts > 0]), balanced_tree=False)
    chords = tree.query(directions(borders), [_BLEND_CELLS])[0].clip(max=2)
    return min(float(np.degrees(np.quantile(chords, _BLEND_QUANTILE))), _WIDEST_BLEND)


def shares_taken(chart: Panel | Cap, counts: Array) -> Array:
    """For each cell, the share of its points that the chart takes."""
    centres = _centres()
    spacing = (chart.zone.beyond(centres) - _CELL).clip(0) / _SPACINGS
    shares = np.ones(counts.shape, np.float32)
    # The density is judged in squares of two to four times the spacing that is wanted.
    levels = np.ceil(np.log2((2 * spacing / _CELL).clip(1))).astype(int)
    for level in range(levels.max() + 1):
        side, cells = 2**level, (levels == level) & (spacing > 0)
        merged = counts.reshape(_ROWS // side, side, -1, side).sum(axis=(1, 3))
        rows, columns = np.nonzero(cells)
        area = (side * _CELL) ** 2 * np.cos(np.radians(centres[cells][:, 1]))
        wanted = np.maximum(area / spacing[cells] ** 2, 1)
        shares[cells] = wanted / np.maximum(merged[rows // side, columns // side], wanted)
    return (shares * chart.shows(centres)).ravel()


def on_chart(chart: Panel | Cap, shares: Array, block: Points) -> Points:
    """The points of a block that the chart takes, in its plane."""
    # Replicates share a lot, and so stay together.
    keys = cell_keys(np.column_stack([block.xy[:, 0] % 360, block.xy[:, 1] + 90]), np.pi * 1e-7)
    lots = scramble(keys).astype(np.uint64) % np.uint64(2**32) / 2**32
    own = block.take(lots < shares[_cells(block.xy)])
    own = replace(own, xy=chart.jet(own.xy, 0)[0])
    return own.take(place_order(own.xy)) if len(own) else own


def _cells(xy: Array) -> Array:
    rows = ((xy[:, 1] + 90) / _CELL).astype(np.intp).clip(0, _ROWS - 1)
    columns = ((east_of(xy[:, 0], 0) + 180) / _CELL).astype(np.intp).clip(0, 2 * _ROWS - 1)
    return rows * 2 * _ROWS + columns


def _centres() -> Array:
    steps = (np.arange(2 * _ROWS) + 0.5) * _CELL
    return np.stack(np.meshgrid(steps - 180, steps[:_ROWS] - 90), axis=-1)
