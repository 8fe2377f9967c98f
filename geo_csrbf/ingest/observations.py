"""The user's input as clean points in the plane of the fit, in memory or on the workers."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from pyproj import CRS

from geo_csrbf.core.boxes import union
from geo_csrbf.core.points import Array, Bounds, Points
from geo_csrbf.errors import CRSError, DataError
from geo_csrbf.extras import require
from geo_csrbf.geo import transforms
from geo_csrbf.geo.crs import describe, horizontal, reproject
from geo_csrbf.geo.grid import Grid
from geo_csrbf.geo.projection import choose_crs
from geo_csrbf.geo.rasters import Raster
from geo_csrbf.graph import Graph
from geo_csrbf.ingest import cleaning
from geo_csrbf.ingest.from_frame import from_frame
from geo_csrbf.ingest.from_xarray import from_xarray
from geo_csrbf.ingest.source import Selection, Source, Variable
from geo_csrbf.tiling import PointBlocks

T = TypeVar("T")


class Observed:
    """The points of one variable, with values on the scale of the fit."""

    def __init__(
        self,
        variable: Variable,
        points: Points | PointBlocks,
        dropped: int,
        rows: Array | None = None,
    ) -> None:
        self.variable = variable
        self.dropped = dropped
        self.rows = rows
        """Where in the input each point came from; None if all are there, or out of memory."""
        self._points = points

    @cached_property
    def blocks(self) -> PointBlocks:
        points = self._points
        return PointBlocks.from_points(points) if isinstance(points, Points) else points

    @property
    def in_memory(self) -> bool:
        return isinstance(self._points, Points)

    @property
    def count(self) -> int:
        return len(self._points) if isinstance(self._points, Points) else self._points.count

    @cached_property
    def gaps(self) -> list[int]:
        """For each slice, how many of the points have no value in it."""
        if isinstance(self._points, Points):
            return np.count_nonzero(np.isnan(self._points.values), axis=0).tolist()
        return (self.count - self._points.observed).tolist()

    def gather(self) -> Points:
        return self._points if isinstance(self._points, Points) else self._points.gather()

    def map(self, summarise: Callable[[Array], T]) -> list[T]:
        """Apply a function to the coordinates of each block of points, wherever that block is."""
        if isinstance(self._points, Points):
            return [summarise(self._points.xy)]
        return self._points.reduce(lambda block: [summarise(block.xy)], partial(sum, start=[]))


@dataclass(frozen=True)
class Observations:
    variables: dict[str, Observed]
    crs: CRS | None
    """Of the fit: projected, or None."""
    source_crs: CRS | None
    """Of the input, with its vertical axis if it had one."""
    source_bounds: Bounds
    source_grid: Grid | None
    index: pd.Index | None
    source_xy: Array | None
    """The index and the coordinates of every row of the input; None if it is out of memory."""
    rasters: dict[str, Raster]
    """The covariates that came with a raster."""

    @property
    def bounds(self) -> Bounds:
        return union(observed.blocks.bounds for observed in self.variables.values())

    def map(self, summarise: Callable[[Array], T]) -> list[T]:
        return [part for observed in self.variables.values() for part in observed.map(summarise)]


def observe(data: Any, selection: Selection, wanted: CRS | None) -> Observations:
    """Read, check and project ``data``. ``wanted`` is the ``crs`` option."""
    source = _read(data, selection)
    source_crs = horizontal(source.crs)
    rasters = {name: raster.beside(source_crs, name) for name, raster in selection.rasters.items()}
    selection = replace(selection, rasters=rasters)
    edges = [0, *itertools.accumulate(variable.size for variable in source.variables)]
    slots = [slice(*pair) for pair in itertools.pairwise(edges)]
    cleaned: Any
    if isinstance(source.rows, Points):
        cleaned = cleaning.clean(source.rows, selection, source_crs)
        total = cleaning.tally(cleaned, slots, source_crs)
    else:
        require("pyarrow", "cluster")
        graph = Graph()
        rules = graph.shared(selection), graph.shared(source_crs)
        parts = [graph.task(cleaning.clean)(part, *rules) for part in source.rows]
        cleaned = graph.delayed(*parts)
        tallies = [graph.task(cleaning.tally)(part, slots, rules[1]) for part in parts]
        total = reduce(operator.add, graph.compute(*tallies))
    cleaning.report(total, source, selection)
    crs = choose_crs(source_crs, wanted, total.bounds, total.cells)

    variables = {}
    for variable, slot, kept in zip(source.variables, slots, total.kept, strict=True):
        projector = _Projector(slot, source_crs, crs, selection.transform)
        dropped = int(total.rows - kept)
        if isinstance(cleaned, Points):
            points, rows = projector.points(cleaned)
            variables[variable.name] = Observed(variable, points, dropped, rows)
        else:
            blocks = projector.blocks(
                cleaned, len(selection.covariates), selection.tracks is not None
            )
            variables[variable.name] = Observed(variable, blocks, dropped)
    xy = cleaned.xy if isinstance(cleaned, Points) else None
    return Observations(
        variables, crs, source.crs, total.bounds, source.grid, source.index, xy, rasters
    )


def _read(data: Any, selection: Selection) -> Source:
    if isinstance(data, xr.Dataset | xr.DataArray):
        source = from_xarray(data, selection)
    elif isinstance(getattr(data, "_meta", data), pd.DataFrame):
        source = from_frame(data, selection)
    else:
        raise DataError(
            f"A {type(data).__name__} cannot be fitted. Give a GeoDataFrame, a dask-geopandas "
            "frame or an xarray object; geo_csrbf.read_points reads files."
        )
    for variable in source.variables:
        if variable.name in ("x", "y", "spatial_ref", "geometry"):
            raise DataError(
                f"The result has a {variable.name!r} of its own, so a column of that name cannot "
                "be fitted. Rename it."
            )
        if not variable.size:
            raise DataError(f"{variable.name!r} has no slices. Check how it was selected.")
        if variable.labels is not None and not variable.labels.is_unique:
            twice = variable.labels[variable.labels.duplicated()][0]
            raise DataError(
                f"{variable.name!r} has more than one slice labelled {twice}. Average them with "
                f".groupby({variable.labels.name!r}).mean(), or keep one with .drop_duplicates()."
            )
    return source


@dataclass(frozen=True)
class _Projector:
    """Takes one variable out of cleaned rows, into the plane and the scale of the fit."""

    slot: slice
    source: CRS | None
    target: CRS | None
    transform: str | None

    def points(self, cleaned: Points) -> tuple[Points, Array | None]:
        own = replace(cleaned, values=cleaned.values[:, self.slot])
        observed = cleaning.has_value(own.values)
        rows = None if observed.all() else np.flatnonzero(observed)
        own = own if rows is None else own.take(rows)
        xy = reproject(own.xy, self.source, self.target)
        if xy is not own.xy and not np.isfinite(xy).all():
            x, y = own.xy[np.argmin(np.isfinite(xy).all(axis=1))]
            raise CRSError(
                f"The point ({x:g}, {y:g}) cannot be projected to {describe(self.target)}. "
                "Choose a crs= that covers all the points, or leave it unset."
            )
        values = transforms.forward(self.transform, own.values)
        return Points.of(xy, values, own.weights, own.covariates, own.tracks), rows

    def blocks(self, partitions: list[Any], covariates: int, tracked: bool) -> PointBlocks:
        import dask.dataframe as dd

        values = [f"value{i}" for i in range(self.slot.stop - self.slot.start)]
        terms = [f"covariate{i}" for i in range(covariates)]
        names = ["x", "y", "weight", *values, *terms, *["track"] * tracked]
        graph = Graph()
        frames = graph.delayed(*(graph.task(self.frame)(part, names) for part in partitions))
        meta = pd.DataFrame(np.empty((0, len(names))), columns=names)
        return PointBlocks.from_frame(
            dd.from_delayed(frames, meta, verify_meta=False), values, terms
        )

    def frame(self, cleaned: Points, names: list[str]) -> pd.DataFrame:
        own, _ = self.points(cleaned)
        tracks = [] if own.tracks is None else [own.tracks]
        table = np.column_stack([own.xy, own.weights, own.values, own.covariates, *tracks])
        return pd.DataFrame(table, columns=names, copy=False)
