"""How widely the charts of a sphere overlap, and which points each takes from beyond its zone.

A chart takes every point at which it has weight. Farther out it takes a sample that thins with
distance. Dense points thus give it a narrow margin, while it still sees the far side of a gap, and
nearly all of a sparse network. Everything follows from counts in cells and a hash of position.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from geo_csrbf.core.evaluation.jets import VALUE
from geo_csrbf.core.keys import cell_keys, scramble
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import place_order
from geo_csrbf.mosaic.charts import Cap, Panel, atlas, directions, east_of
from geo_csrbf.mosaic.revisits import shares_of_a_place

_N_ROWS = 256
"""There are this many rows of cells from pole to pole. A power of two lets them merge evenly."""
_N_COLUMNS = 2 * _N_ROWS
_CELL = 180 / _N_ROWS
"""The side of a cell is this many degrees."""
_SPACINGS_FROM_ZONE = 3.0
"""A margin is thinned until its points are this many of their spacings from the zone, which is
about a default radius. Held-out errors are no lower with four times as many."""
_BLEND_CELLS = 16
"""The blend reaches from a border to this many occupied cells. Charts differ most in gaps, where
a narrower blend would show as a ramp."""
_BLEND_QUANTILE = 0.9
"""The blend does so along this share of the borders, so that one gap does not set its width."""
_MAX_BLEND = 20.0
"""The blend reaches at most this many degrees, which keeps it within what the charts show."""


def count_cells(block: Points, n_epochs: int = 1) -> Array:
    """Count the points in each cell. The result is (rows, columns), from the south-west.

    Over space and time it counts the places that are seen at one time.
    """
    shares = shares_of_a_place(n_epochs, block)
    counts = np.bincount(_cell_numbers(block.xy), shares, _N_ROWS * _N_COLUMNS)
    return counts.reshape(_N_ROWS, _N_COLUMNS)


def blend_width(counts: Array) -> float:
    """Return the degrees to either side of a border over which charts are to be blended."""
    centres = _cell_centres()
    probes = centres[::2, ::2].reshape(-1, 2)
    zones = [chart.zone for chart in atlas(radius=1.0, blend=_CELL)]
    on_borders = probes[sum(zone.beyond(probes) == 0 for zone in zones) > 1]
    occupied = KDTree(directions(centres[counts > 0]), balanced_tree=False)
    # A cell may be occupied for only a part of the time, and more of those are then needed.
    n_cells = round(_BLEND_CELLS / counts[counts > 0].clip(max=1).mean())
    chords, _ = occupied.query(directions(on_borders), [n_cells])
    # A chord is infinite if there are too few occupied cells, so it is cut to the diameter.
    chord = np.quantile(chords.clip(max=2), _BLEND_QUANTILE)
    return min(float(np.degrees(chord)), _MAX_BLEND)


def shares_taken(chart: Panel | Cap, counts: Array) -> Array:
    """Return the share of each cell's points that the chart takes, as a flat array."""
    centres = _cell_centres()
    latitudes = centres[..., 1]
    wanted_spacing = (chart.zone.beyond(centres) - _CELL).clip(0) / _SPACINGS_FROM_ZONE
    shares = np.ones(counts.shape, np.float32)
    # The density is judged in squares of two to four times the spacing that is wanted.
    log2_sides = np.ceil(np.log2((2 * wanted_spacing / _CELL).clip(1))).astype(int)
    for log2_side in range(log2_sides.max() + 1):
        side = 2**log2_side
        cells = (log2_sides == log2_side) & (wanted_spacing > 0)
        in_squares = counts.reshape(_N_ROWS // side, side, -1, side).sum(axis=(1, 3))
        rows, columns = np.nonzero(cells)
        n_present = in_squares[rows // side, columns // side]
        area = (side * _CELL) ** 2 * np.cos(np.radians(latitudes[cells]))
        n_wanted = np.maximum(area / wanted_spacing[cells] ** 2, 1)
        shares[cells] = n_wanted / np.maximum(n_present, n_wanted)
    return (shares * chart.shows(centres)).ravel()


def on_chart(chart: Panel | Cap, shares: Array, block: Points) -> Points:
    """Return the points of a block that the chart takes, projected to it and sorted by place."""
    # Points are drawn by a hash of their place, so replicates stay together.
    lon, lat = block.xy.T
    keys = cell_keys(np.column_stack([lon % 360, lat + 90]), np.pi * 1e-7)
    uniform = scramble(keys).astype(np.uint64) % np.uint64(2**32) / 2**32
    taken = block.take(uniform < shares[_cell_numbers(block.xy)])
    taken = replace(taken, xy=chart.jet(taken.xy, 0)[VALUE])
    return taken.take(place_order(taken.xy)) if len(taken) else taken


def _cell_numbers(xy: Array) -> Array:
    """Return the position of each place's cell in a flat array of all the cells."""
    lon, lat = xy.T
    rows = ((lat + 90) / _CELL).astype(np.intp).clip(0, _N_ROWS - 1)
    columns = ((east_of(lon, 0) + 180) / _CELL).astype(np.intp).clip(0, _N_COLUMNS - 1)
    return rows * _N_COLUMNS + columns


def _cell_centres() -> Array:
    """Return the longitude and latitude (rows, columns, 2) of the centre of every cell."""
    offsets = (np.arange(_N_COLUMNS) + 0.5) * _CELL
    return np.stack(np.meshgrid(offsets - 180, offsets[:_N_ROWS] - 90), axis=-1)
