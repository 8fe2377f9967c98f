"""The sites that take part in the kriging system of a square.

A layer holds the sites of one stage of a cascade. The neighbourhood of a square has every site of
one layer that is within reach of its centre. Beyond that it has the cell means of the coarser
layers, pooled by direction and distance. What lies far away hardly changes a variance, so about a
hundred sites and pools stand in for all the points.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.compilation.borrowing import borrowed
from geo_csrbf.core.compilation.primitives import bisect
from geo_csrbf.core.jit import compiled, inlined
from geo_csrbf.core.keys import cell_keys
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import Sites

_SECTORS = 12
"""Distant sites are pooled in this many sectors of 30°, which `_sector_of` tells apart."""
_RING_EDGES = (1.0001, 2.5, 14.0)
"""A sector is cut into rings where a site's squared distance is these multiples of that of the
sector's nearest site. The first ring thus holds the nearest site alone."""
_POOLS = _SECTORS * (len(_RING_EDGES) + 1)
"""There is one pool for each ring of each sector."""
_SCREENING_RATIO = 200
"""A layer is left out if every sector has a site whose squared distance is this many times less
than any in the layer, since near sites screen those behind them."""
_MAX_UNPOOLED = 1900
"""A neighbourhood has at most this many unpooled sites, which keeps its system within 32 MB."""


class SiteTable(NamedTuple):
    """Sites in the form that the compiled loops take. Each field has one entry for each site."""

    x: Array
    y: Array
    precision: Array
    """The inverse of the noise variance, which is the site's weight divided by λ."""
    n_points: Array
    """The number of points that the site averages."""
    mean_square_radius: Array
    """The weighted mean of the squared distances of those points from the site."""
    value: Array

    @classmethod
    def empty(cls, size: int) -> SiteTable:
        return cls(*np.empty((len(cls._fields), size)))


@dataclass(frozen=True)
class Layer:
    """The sites of one stage, sorted into square cells whose side is half the reach."""

    sites: SiteTable
    keys: Array
    """The key of each site's cell, in ascending order."""
    reach: float
    """The layer serves a square out to this distance from the square's centre."""

    @classmethod
    def of(cls, sites: Sites, smoothing: float, reach: float) -> Layer:
        """Sort ``sites``, which have one column of values. ``smoothing`` is λ."""
        keys = cell_keys(sites.xy, reach / 2)
        order = np.argsort(keys, kind="stable")
        unsorted = SiteTable(
            x=sites.xy[:, 0],
            y=sites.xy[:, 1],
            precision=sites.weight / smoothing,
            n_points=sites.count,
            mean_square_radius=sites.spread / sites.weight,
            value=sites.values[:, 0],
        )
        table = SiteTable(*(np.asarray(field[order], float) for field in unsorted))
        return cls(table, keys[order], reach)


class JoinedLayers(NamedTuple):
    """All the layers, from fine to coarse, joined end to end for the compiled loops."""

    sites: SiteTable
    keys: Array
    starts: Array
    """Layer k has the rows from ``starts[k]`` up to ``starts[k + 1]``."""
    reaches: Array

    @classmethod
    def of(cls, layers: Sequence[Layer]) -> JoinedLayers:
        fields = zip(*(layer.sites for layer in layers), strict=True)
        return cls(
            sites=SiteTable(*map(np.concatenate, fields)),
            keys=np.concatenate([layer.keys for layer in layers]),
            starts=np.cumsum([0] + [len(layer.keys) for layer in layers]),
            reaches=np.array([layer.reach for layer in layers]),
        )

    @property
    def largest_neighbourhood(self) -> int:
        """The most sites and pools that a neighbourhood can have."""
        return min(len(self.keys), _MAX_UNPOOLED) + _POOLS


class PoolingWorkspace(NamedTuple):
    """Room for `gather_neighbourhood` to list the distant sites, and to pool them."""

    rows: Array
    """The row of each distant site in the joined layers."""
    sectors: Array
    squared_distances: Array
    nearest: Array
    """The squared distance of the nearest distant site in each sector."""
    sums: SiteTable
    """For each pool, the sums of its sites' precisions and numbers of points. The other fields
    are sums weighted by precision, with places and radii measured from the square's centre."""

    @classmethod
    def for_layers(cls, layers: JoinedLayers) -> PoolingWorkspace:
        n_sites = len(layers.keys)
        return cls(
            rows=np.empty(n_sites, np.int64),
            sectors=np.empty(n_sites, np.int64),
            squared_distances=np.empty(n_sites),
            nearest=np.empty(_SECTORS),
            sums=SiteTable.empty(_POOLS),
        )


@compiled
def gather_neighbourhood(
    x: float, y: float, layers: JoinedLayers, own_layer: int, work: PoolingWorkspace, out: SiteTable
) -> int:
    """Write the neighbourhood of the square centred at (x, y) to ``out``, and return its size.

    The unpooled sites of ``own_layer`` come first, and then the pools from the centre outward.
    The size is zero if that layer has no site within reach and a coarser one can take its place.
    """
    layers, work, out = borrowed((layers, work, out))
    sites = layers.sites
    nearest = work.nearest
    coarsest = len(layers.reaches) - 1
    n_unpooled = 0
    n_distant = 0
    nearest.fill(np.inf)
    for layer in range(own_layer, coarsest + 1):
        # A layer serves from the reach of the one before it to its own. The coarsest has no limit.
        inner = 0.0 if layer == own_layer else layers.reaches[layer - 1]
        reach = layers.reaches[layer]
        widest_gap = 0.0
        for sector in range(_SECTORS):
            widest_gap = max(widest_gap, nearest[sector])
        if inner * inner > _SCREENING_RATIO * widest_gap:
            break
        # The disc lies within five columns of five cells, and the keys of each column are a run.
        cell = reach / 2
        first_column = int(np.floor(x / cell)) - 2
        first_row = int(np.floor(y / cell)) - 2
        n_runs = 5 if layer < coarsest else 1
        for column in range(first_column, first_column + n_runs):
            start, stop = layers.starts[layer], layers.starts[layer + 1]
            if layer < coarsest:
                start = bisect(layers.keys, start, stop, (column << 32) + first_row)
                stop = bisect(layers.keys, start, stop, (column << 32) + first_row + 5)
            for i in range(start, stop):
                dx, dy = sites.x[i] - x, sites.y[i] - y
                squared_distance = dx * dx + dy * dy
                within_reach = squared_distance < reach * reach
                if squared_distance < inner * inner or (not within_reach and layer < coarsest):
                    continue
                if layer == own_layer and within_reach and n_unpooled < _MAX_UNPOOLED:
                    out.x[n_unpooled] = sites.x[i]
                    out.y[n_unpooled] = sites.y[i]
                    out.precision[n_unpooled] = sites.precision[i]
                    out.n_points[n_unpooled] = sites.n_points[i]
                    out.mean_square_radius[n_unpooled] = sites.mean_square_radius[i]
                    out.value[n_unpooled] = sites.value[i]
                    n_unpooled += 1
                    continue
                sector = _sector_of(dx, dy)
                nearest[sector] = min(nearest[sector], squared_distance)
                work.rows[n_distant] = i
                work.sectors[n_distant] = sector
                work.squared_distances[n_distant] = squared_distance
                n_distant += 1
        if n_unpooled == 0 and own_layer < coarsest:
            return 0
    _sum_pools(x, y, sites, np.int64(n_distant), work)
    return _append_pools(x, y, work.sums, out, np.int64(n_unpooled))


@inlined
def _sector_of(dx: float, dy: float) -> int:
    """Number the sector of a direction by its quadrant, and by which third of that it is in."""
    third = (3 * dy * dy > dx * dx) + (dy * dy > 3 * dx * dx)
    return third + 3 * (dx < 0) + 6 * (dy < 0)


@compiled
def _sum_pools(
    x: float, y: float, sites: SiteTable, n_distant: int, work: PoolingWorkspace
) -> None:
    """Add each of the distant sites that ``work`` lists to the sums of its pool."""
    sums = work.sums
    for field in sums:
        field.fill(0.0)
    for k in range(n_distant):
        i = work.rows[k]
        sector = work.sectors[k]
        squared_distance = work.squared_distances[k]
        # Rings are measured from the sector's nearest site, which keeps a gap's far edge sharp.
        ratio = squared_distance / work.nearest[sector]
        ring = 0
        for edge in _RING_EDGES:
            ring += ratio > edge
        pool = ring * _SECTORS + sector
        precision = sites.precision[i]
        sums.x[pool] += precision * (sites.x[i] - x)
        sums.y[pool] += precision * (sites.y[i] - y)
        sums.precision[pool] += precision
        sums.n_points[pool] += sites.n_points[i]
        sums.mean_square_radius[pool] += precision * (
            sites.mean_square_radius[i] + squared_distance
        )
        sums.value[pool] += precision * sites.value[i]


@compiled
def _append_pools(x: float, y: float, sums: SiteTable, out: SiteTable, n: int) -> int:
    """Put the mean of each occupied pool after the first ``n`` sites, and return the new size."""
    for pool in range(_POOLS):
        precision = sums.precision[pool]
        if precision > 0:
            dx, dy = sums.x[pool] / precision, sums.y[pool] / precision
            about_centre = sums.mean_square_radius[pool] / precision
            out.x[n] = x + dx
            out.y[n] = y + dy
            out.precision[n] = precision
            out.n_points[n] = sums.n_points[pool]
            out.mean_square_radius[n] = max(about_centre - dx * dx - dy * dy, 0.0)
            out.value[n] = sums.value[pool] / precision
            n += 1
    return n
