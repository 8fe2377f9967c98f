"""Contour lines and filled bands of a grid, traced chunk by chunk and joined."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Generator, Hashable, Iterator
from typing import Any

import dask.array as da
import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from geo_csrbf.contours.joining import joined
from geo_csrbf.contours.levels import ContourOptions
from geo_csrbf.contours.margins import MARGIN, ChunkBorder, borrowed, with_margin
from geo_csrbf.contours.ties import Ties, rounding_of
from geo_csrbf.contours.tracing import Pieces, Tracer
from geo_csrbf.core.points import Array
from geo_csrbf.errors import DataError, OptionError, listed, warn
from geo_csrbf.geo import cf
from geo_csrbf.geo.crs import horizontal
from geo_csrbf.geo.grid import Grid
from geo_csrbf.graph import Graph
from geo_csrbf.ingest.source import unknown_name
from geo_csrbf.io.writers.georeference import NorthUpGrid
from geo_csrbf.options import checks
from geo_csrbf.progress import progress_bar
from geo_csrbf.surface import Surface
from geo_csrbf.surface.fit_lines import barrier_segments
from geo_csrbf.surface.quantities import is_derived

_CHUNK = 1024  # Cells a side. Tracing this many takes about 80 MB.
_CELLS_KEPT = 4096**2
"""A grid is read twice: for its range, and to trace it. One of up to this many cells, which take
134 MB, is kept in between, so that a lazy one is not evaluated again."""
_BATCH_VERTICES = 500_000
"""A batch ends with the level that brings it to this many vertices. Writing them takes 30 MB."""


def contours(
    grid: xr.Dataset | xr.DataArray,
    column: Hashable | None,
    wanted: ContourOptions,
    surface: Surface | None = None,
    progress: bool | None = None,
) -> gpd.GeoDataFrame:
    """`XarrayAccessor.contours` describes the arguments and the result."""
    return pd.concat(contour_batches(grid, column, wanted, surface, progress), ignore_index=True)


def contour_batches(
    grid: xr.Dataset | xr.DataArray,
    column: Hashable | None,
    wanted: ContourOptions,
    surface: Surface | None = None,
    progress: bool | None = None,
) -> Generator[gpd.GeoDataFrame, None, None]:
    """The rows of `contours` in one or more tables, so that each can be written and let go."""
    if surface is not None and not isinstance(surface, Surface):
        raise checks.invalid("surface", surface, "the Surface that this grid was made from")
    north_up = NorthUpGrid.of(grid)
    variable = north_up.dataset[_chosen(north_up.variables, column)]
    *stacked, height, width = variable.shape
    if min(height, width) < 2:
        raise DataError(
            f"Contours run between cell centres, and this grid has {width} x {height} cells. "
            "Give a finer resolution=, or a larger part of the grid."
        )
    step = north_up.transform
    cells = Grid(step.c, step.f, step.a, -step.e, width, height, horizontal(north_up.crs))
    barriers = np.empty((0, 2, 2))
    if surface is not None:
        middle = cells.left + width * cells.dx / 2
        barriers = _in_cells(barrier_segments(surface, cells.crs, middle), cells)
    with progress_bar("Contouring", progress):
        values = _values(variable)
        borders = _borders(values)
        low, high = _range(borders, variable.name)
        ties = Ties(wanted.spanning(low, high), wanted.filled, rounding_of(variable.dtype))
        tracer = Tracer(cells, ties, (low, high))
        is_empty = True
        for at in np.ndindex(*stacked):
            for traced in _traced(values, at, borders, tracer, barriers):
                labelled = _labelled(traced, variable, at)
                table = gpd.GeoDataFrame(labelled, geometry="geometry", crs=north_up.crs)
                if len(table):
                    is_empty = False
                    yield table
    if is_empty:
        jumps = ", except where it jumps at a barrier" * bool(len(barriers))
        warn(
            f"There are no contours: {variable.name!r} runs from {low:g} to {high:g}, and crosses "
            f"no level{jumps}. Give levels= within that range, or a smaller interval=."
        )
        yield table


def _chosen(names: tuple[Hashable, ...], column: Hashable | None) -> Hashable:
    if column is not None:
        if checks.name("column", column) not in names:
            raise unknown_name("variable", column, names)
        return column
    if all(is_derived(str(name), str(names[0])) for name in names[1:]):
        return names[0]
    raise OptionError(
        f"The grid holds {listed(names)}. Name the one to contour, as in column={names[0]!r}."
    )


def _values(variable: xr.DataArray) -> da.Array:
    """In chunks of one slice, with NaN in every empty cell."""
    chunks = dict(zip(variable.dims, [1] * (variable.ndim - 2) + [_CHUNK] * 2, strict=True))
    values = cf.decoded(variable.chunk(chunks)).data.map_blocks(_finite, dtype=float)
    return values.persist() if values.size <= _CELLS_KEPT else values


def _finite(cells: Array) -> Array:
    return np.where(np.isfinite(cells), cells.astype(float, copy=False), np.nan)


def _borders(values: da.Array) -> dict[tuple[int, ...], ChunkBorder]:
    graph, chunks = Graph(), values.to_delayed(optimize_graph=False)
    borders = graph.compute(*(graph.task(_border)(chunk) for chunk in chunks.flat))
    return dict(zip(np.ndindex(chunks.shape), borders, strict=True))


def _border(chunk: Array) -> ChunkBorder:
    return ChunkBorder.of(chunk.reshape(chunk.shape[-2:]))


def _range(borders: dict[tuple[int, ...], ChunkBorder], name: Hashable) -> tuple[float, float]:
    low = np.fmin.reduce([border.lowest for border in borders.values()])
    high = np.fmax.reduce([border.highest for border in borders.values()])
    if np.isnan(low):
        raise DataError(f"Every cell of {name!r} is empty. Check the grid's bounds= and mask=.")
    return float(low), float(high)


def _in_cells(segments: Array, grid: Grid) -> Array:
    """As (column, row), with the centres of cells at whole numbers."""
    return (segments.reshape(-1, 2, 2) - [grid.left, grid.top]) / [grid.dx, -grid.dy] - 0.5


def _traced(
    values: da.Array,
    at: tuple[int, ...],
    borders: dict[tuple[int, ...], ChunkBorder],
    tracer: Tracer,
    barriers: Array,
) -> Iterator[pd.DataFrame]:
    """The contours of the slice ``at``, in one or more batches of whole levels."""
    graph, tasks = Graph(), []
    lowest, highest = barriers.min(axis=1), barriers.max(axis=1)
    for (row, column), chunk in np.ndenumerate(values[at].to_delayed(optimize_graph=False)):
        origin = column * _CHUNK - MARGIN, row * _CHUNK - MARGIN
        reaches = (highest >= origin) & (lowest <= np.add(origin, _CHUNK + 2 * MARGIN))
        padded = graph.task(with_margin, borrowed(borders, (*at, row, column)))(chunk)
        tasks.append(graph.task(tracer.trace, origin, barriers[reaches.all(axis=1)])(padded))
    by_level: dict[int, list[Pieces]] = defaultdict(list)
    for number, pieces in itertools.chain(*map(dict.items, graph.compute(*tasks))):
        by_level[number].append(pieces)

    numbers, shapes, vertices = [], [], 0
    for number in sorted(by_level):
        # The pieces of one level are let go before the next is joined.
        whole, loose = (
            shapely.from_wkb(np.concatenate(own)) for own in zip(*by_level.pop(number), strict=True)
        )
        own = [*whole, *tracer.without_specks(joined(loose, tracer.filled))]
        numbers += [number] * len(own)
        shapes += own
        vertices += int(shapely.get_num_coordinates(own).sum()) if own else 0
        if vertices >= _BATCH_VERTICES:
            yield _table(numbers, shapes, tracer)
            numbers, shapes, vertices = [], [], 0
    yield _table(numbers, shapes, tracer)


def _table(numbers: list[int], shapes: list[Any], tracer: Tracer) -> pd.DataFrame:
    rows = np.array(numbers, dtype=np.intp)
    columns = {"level": tracer.levels[rows]}
    if tracer.filled:
        columns = {"lower": tracer.levels[rows], "upper": tracer.levels[rows + 1]}
    return pd.DataFrame({**columns, "geometry": gpd.array.from_shapely(shapes)})


def _labelled(table: pd.DataFrame, variable: xr.DataArray, at: tuple[int, ...]) -> pd.DataFrame:
    """With a column for each dimension of a stack."""
    for place, (dim, position) in enumerate(zip(variable.dims, at, strict=False)):
        labels: Any = variable[dim].to_index().take(np.full(len(table), position))
        table.insert(place, f"{dim}_input" if dim in table else str(dim), labels)
    return table
