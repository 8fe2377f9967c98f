"""The user's input as clean points in the plane of the fit, in memory or on the workers."""

from __future__ import annotations

import itertools
import operator
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from pyproj import CRS

from geo_csrbf.core.boxes import union
from geo_csrbf.core.features import CENSORED
from geo_csrbf.core.points import Array, Bounds, Points
from geo_csrbf.engine import PointBlocks
from geo_csrbf.errors import CRSError, DataError, OptionError
from geo_csrbf.extras import require
from geo_csrbf.geo import transforms
from geo_csrbf.geo.crs import describe, horizontal, is_geographic, reproject
from geo_csrbf.geo.grid import Grid
from geo_csrbf.geo.projection import check_degrees, choose_crs
from geo_csrbf.geo.rasters import Raster
from geo_csrbf.graph import Graph, computed_property, hold
from geo_csrbf.ingest import cleaning, spilling
from geo_csrbf.ingest.extremes import Extremes
from geo_csrbf.ingest.from_frame import from_frame, from_table
from geo_csrbf.ingest.from_xarray import from_xarray
from geo_csrbf.ingest.point_table import PointTable
from geo_csrbf.ingest.separation import Strays, each_part, separate, separate_impossible
from geo_csrbf.ingest.source import Selection, Source, Variable

T = TypeVar("T")


class Observed:
    """The points of one variable, with values on the scale of the fit.

    Any ``strays`` come after the others. `blocks` and `map` leave them out.
    """

    def __init__(
        self,
        variable: Variable,
        points: Points | PointBlocks,
        dropped: int,
        rows: Array | None = None,
        strays: Points | None = None,
    ) -> None:
        self.variable = variable
        self.dropped = dropped
        self.rows = rows
        """Where in the input each point came from; None if all are there, or out of memory."""
        self.strays = strays if strays else None
        self._points = points

    @property
    def body(self) -> Observed:
        """The same without the strays."""
        return self if self.strays is None else self._body

    @computed_property
    def _body(self) -> Observed:
        rows = None if self.rows is None else self.rows[: -len(self.strays or ())]
        return Observed(self.variable, self._points, self.dropped, rows)

    @computed_property
    def blocks(self) -> PointBlocks:
        if self.strays is not None:
            return self.body.blocks
        points = self._points
        return PointBlocks.from_points(points) if isinstance(points, Points) else points

    @property
    def in_memory(self) -> bool:
        return isinstance(self._points, Points)

    @property
    def count(self) -> int:
        own = len(self._points) if isinstance(self._points, Points) else self._points.count
        return own + len(self.strays or ())

    @computed_property
    def gaps(self) -> list[int]:
        """For each slice, how many of the points have no value in it."""
        if isinstance(self._points, Points):
            gaps = np.count_nonzero(np.isnan(self._points.values), axis=0)
        else:
            gaps = self._points.count - self._points.observed
        if self.strays is not None:
            gaps = gaps + np.count_nonzero(np.isnan(self.strays.values), axis=0)
        return gaps.tolist()

    @computed_property
    def ranges(self) -> Array:
        """(slices, 2): the lowest and the highest value; NaN for a slice that has none."""
        points = self._points
        own = _ranges(points) if isinstance(points, Points) else points.reduce(_ranges, _widest)
        return own if self.strays is None else _widest([own, _ranges(self.strays)])

    @computed_property
    def censored(self) -> Array:
        """(slices, 2): how many values are known only to be below a limit, and how many above."""
        points, total = self._points, partial(np.sum, axis=0)
        if isinstance(points, Points):
            own = _censored(points)
        elif CENSORED in points.feature_names:
            own = points.reduce(_censored, total)
        else:
            own = np.zeros((self.variable.size, 2), int)
        return own if self.strays is None else own + _censored(self.strays)

    def gather(self) -> Points:
        own = self._points if isinstance(self._points, Points) else self._points.gather()
        return own if self.strays is None else Points.concatenate([own, self.strays])

    def map(self, summarise: Callable[[Array], T]) -> list[T]:
        """Apply a function to the coordinates of each block of points, wherever that block is."""
        if isinstance(self._points, Points):
            return [summarise(self._points.xy)]
        return self._points.reduce(lambda block: [summarise(block.xy)], partial(sum, start=[]))


@dataclass(frozen=True)
class Observations:
    variables: dict[str, Observed]
    crs: CRS | None
    """Of the fit: projected, or None; geographic if the fit is on the sphere."""
    source_crs: CRS | None
    """Of the input, with its vertical axis if it had one."""
    source_bounds: Bounds
    """Around all but the strays."""
    source_grid: Grid | None
    index: pd.Index | None
    source_xy: Array | None
    """The index and the coordinates of every row of the input; None if it is out of memory."""
    rasters: dict[str, Raster]
    """The covariates that came with a raster."""
    strays: Strays | None = None
    extremes: dict[str, Extremes] = field(default_factory=dict)
    """Of each variable and covariate, as given. Both are for the checks, and are not saved."""

    @property
    def bounds(self) -> Bounds:
        return union(observed.blocks.bounds for observed in self.variables.values())

    def map(self, summarise: Callable[[Array], T]) -> list[T]:
        return [part for observed in self.variables.values() for part in observed.map(summarise)]


def observe(data: Any, selection: Selection, wanted: CRS | str | None) -> Observations:
    """Read, check and project ``data``. ``wanted`` is the ``crs`` option."""
    source = _read(data, selection)
    source_crs = horizontal(source.crs)
    if selection.is_section and is_geographic(source_crs):
        raise CRSError(
            'anisotropy="axes" is for sections whose x and y are in different units, but these '
            f"points are longitudes and latitudes in {describe(source_crs)}. If y is a depth or a "
            "time, give the points no CRS. Otherwise leave anisotropy unset."
        )
    rasters = {name: raster.beside(source_crs, name) for name, raster in selection.rasters.items()}
    selection = replace(selection, rasters=rasters)
    edges = [0, *itertools.accumulate(variable.size for variable in source.variables)]
    slots = [slice(*pair) for pair in itertools.pairwise(edges)]
    cleaned: Any
    if isinstance(source.rows, Points):
        cleaned = cleaning.clean(source.rows, selection, source_crs)
    else:
        require("pyarrow", "cluster")
        graph = Graph()
        rules = graph.shared(selection), graph.shared(source_crs)
        parts = [graph.task(cleaning.clean)(part, *rules) for part in source.rows]
        # Several passes follow, and reading a file costs more than all of them.
        cleaned = hold(graph.delayed(*parts))
    tally = partial(cleaning.tally, slots=slots, crs=source_crs)
    whole = total = reduce(operator.add, each_part(cleaned, tally))
    every, strays = cleaned, None
    may_have_strays = source.grid is None and not selection.is_section
    if may_have_strays and (apart := separate(cleaned, whole, source_crs)):
        rest = reduce(operator.add, each_part(apart[0], tally))
        # A column that was measured at those places alone shows that they are meant.
        if rest.kept.all():
            (cleaned, strays), total = apart, rest
    if total.kept.any():
        check_degrees(total.bounds, source_crs)
    cleaning.report(whole, source, selection)
    wanted = wanted if isinstance(wanted, str) else horizontal(wanted)
    crs = choose_crs(source_crs, wanted, total.bounds, total.cells)
    if strays is not None and is_geographic(crs):
        cleaned, strays = separate_impossible(every, strays.body)
        total = reduce(operator.add, each_part(cleaned, tally))
        strays = strays if len(strays.points) else None
    if strays is not None:
        strays = strays.within(source_crs, crs)

    variables = {}
    for variable, slot, kept in zip(source.variables, slots, total.kept, strict=True):
        projector = _Projector(slot, source_crs, crs, selection.transform)
        body, rows, outlying = None, None, None
        if isinstance(cleaned, Points):
            body, rows = projector.points(cleaned)
        if strays is not None:
            outlying, own = projector.points(strays.points)
            if rows is not None and strays.rows is not None:
                rows = np.r_[rows, strays.rows if own is None else strays.rows[own]]
        points = body or projector.blocks(cleaned, total.layout)
        if isinstance(data, PointTable) and sys.getsizeof(points) >= spilling.SMALLEST_BYTES:
            # The fit works on its blocks. These serve only to name rows, and for residuals.
            points = spilling.moved_to_disk(points)
        dropped = int(total.rows - kept) - len(outlying or ())
        variables[variable.name] = Observed(variable, points, dropped, rows, outlying)
    xy = cleaned.xy if isinstance(cleaned, Points) else None
    spilling.unload()
    extremes = dict(zip([*variables, *map(str, selection.covariates)], whole.extremes, strict=True))
    return Observations(
        variables,
        crs,
        source.crs,
        total.bounds,
        source.grid,
        source.index,
        xy,
        rasters,
        strays,
        extremes,
    )


def _ranges(points: Points) -> Array:
    return np.column_stack(
        [end.reduce(points.values, initial=np.nan) for end in (np.fmin, np.fmax)]
    )


def _censored(points: Points) -> Array:
    if (censoring := points.features.get(CENSORED)) is None:
        return np.zeros((points.values.shape[1], 2), int)
    is_used = ~np.isnan(points.values)
    return np.column_stack([(is_used & (censoring == side)).sum(axis=0) for side in (-1, 1)])


def _widest(ranges: Sequence[Array]) -> Array:
    low, high = np.moveaxis(np.array(ranges), -1, 0)
    return np.column_stack([np.fmin.reduce(low), np.fmax.reduce(high)])


def _read(data: Any, selection: Selection) -> Source:
    if selection.spacetime is not None and selection.stack is not None:
        raise OptionError(
            "stack= fits each column by itself, and spacetime= fits all times together from a "
            "column of times. Leave one out. For spacetime=, put a table with a column for each "
            'time into rows first: geopandas.GeoDataFrame(frame.melt("geometry", columns, '
            'var_name="time")).'
        )
    if selection.censored in selection.columns:
        raise OptionError(
            f"censored={selection.censored!r} must name a column of marks beside the values. Text "
            'such as "<0.5" among the values needs no option.'
        )
    if selection.spacetime in selection.columns:
        raise OptionError(
            f"{selection.spacetime!r} is both fitted and the time. Remove it from one."
        )
    if isinstance(data, xr.Dataset | xr.DataArray):
        source = from_xarray(data, selection)
    elif isinstance(data, PointTable):
        source = from_table(data, selection)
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
        if variable.time is not None and variable.time.name in ("x", "y", "spatial_ref"):
            raise DataError(
                f"The result has a {variable.time.name!r} of its own, so the times cannot have "
                "that name. Rename them."
            )
        if not variable.size:
            raise DataError(f"{variable.name!r} has no slices. Check how it was selected.")
        if variable.labels is not None and not variable.labels.is_unique:
            twice = variable.labels[variable.labels.duplicated()][0]
            raise DataError(
                f"{variable.name!r} has more than one slice labelled {twice}. Average them with "
                f".groupby({variable.labels.name!r}).mean(), or keep one with "
                f".drop_duplicates({variable.labels.name!r})."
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
        own = cleaned.variables(self.slot)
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
        return Points.of(xy, values, own.weights, own.covariates, features=own.features), rows

    def blocks(self, partitions: list[Any], layout: Points) -> PointBlocks:
        graph = Graph()
        parts = graph.delayed(*map(graph.task(self._points_alone), partitions))
        return PointBlocks.from_partitions(parts, layout.variables(self.slot))

    def _points_alone(self, cleaned: Points) -> Points:
        return self.points(cleaned)[0]
