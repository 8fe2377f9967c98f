"""What a writer needs to know of an xarray grid: its variables, transform, CRS and attributes."""

from __future__ import annotations

import json
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from rasterio.transform import Affine

from geo_csrbf.errors import DataError
from geo_csrbf.geo import cf
from geo_csrbf.geo.grid import even_step

_OF_AN_EARLIER_FILE = ("actual_range", "node_offset", "_CRS")


@dataclass(frozen=True)
class NorthUpGrid:
    """A grid turned north-up, with every gridded variable in the order (..., y, x)."""

    dataset: xr.Dataset
    variables: tuple[Hashable, ...]
    transform: Affine
    crs: pyproj.CRS | None
    grid_mapping: Hashable | None
    """Name of the coordinate that holds the CRS."""

    @classmethod
    def of(cls, grid: xr.Dataset | xr.DataArray) -> NorthUpGrid:
        grid = cf.as_dataset(grid)
        x, y = _dimensions(grid)
        variables = tuple(name for name, v in grid.data_vars.items() if {y, x} <= set(v.dims))
        if not variables or any(grid[name].size == 0 for name in variables):
            raise DataError(
                f"There are no cells to write: the grid has sizes {dict(grid.sizes)} and "
                f"variables {list(grid.data_vars)}. If you sliced it, note that y descends."
            )
        for name in variables:
            if grid[name].dtype.kind not in "fiub":
                raise DataError(
                    f"Variable {name!r} holds {grid[name].dtype}, and a raster holds real "
                    f"numbers. Leave it out with .drop_vars({name!r})."
                )
        if grid[y].values[0] < grid[y].values[-1]:
            grid = grid.isel({y: slice(None, None, -1)})
        if grid[x].values[0] > grid[x].values[-1]:
            grid = grid.isel({x: slice(None, None, -1)})
        xs, ys, crs = cf.locate(grid, x, y)
        mapping = next((n for n in grid.variables if "GeoTransform" in grid[n].attrs), None)
        transform = _transform(xs, ys, None if mapping is None else grid[mapping].GeoTransform)
        mapping = next((n for n in grid.variables if cf.is_grid_mapping(grid[n])), mapping)
        return cls(grid.transpose(..., y, x), variables, transform, crs, mapping)


def plain_attributes(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes as the text, numbers and lists of numbers that every format can hold.

    Those that describe the file a grid was read from are left out: its cells may have changed.
    """

    def is_number(value: Any) -> bool:
        return isinstance(value, int | float) and not isinstance(value, bool)

    plain = {}
    for key, value in attributes.items():
        if key in _OF_AN_EARLIER_FILE or str(key).upper().startswith("STATISTICS_"):
            continue
        value = _builtin(value)
        numbers = isinstance(value, list | tuple) and value and all(map(is_number, value))
        if not (isinstance(value, str) or is_number(value) or numbers):
            value = json.dumps(value, default=lambda v: _builtin(v, str), ensure_ascii=False)
        plain[str(key)] = value
    return plain


def _builtin(value: Any, otherwise: Any = lambda value: value) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else otherwise(value)


def _dimensions(grid: xr.Dataset) -> tuple[Hashable, Hashable]:
    with suppress(DataError):
        x, y, _ = cf.locate(grid)
        if x.name in grid.dims and y.name in grid.dims:
            return x.name, y.name
    raise DataError(
        f"A raster needs dimensions x and y, with coordinates, and this has {list(grid.dims)}. "
        "Grid points first with .csrbf.grid(), or rename the dimensions."
    )


def _transform(x: xr.DataArray, y: xr.DataArray, recorded: str | None) -> Affine:
    """The coordinates decide: the recorded transform is stale after slicing or coarsening."""
    try:
        old = Affine.from_gdal(*map(float, str(recorded).split()))
    except (TypeError, ValueError):
        old = None
    if old is not None and (old.b or old.d):
        raise DataError("The grid is rotated, which is not supported. Grid it north-up.")
    width, height = _step(x), _step(y)
    if old is not None:
        width, height = width or abs(old.a), height or abs(old.e)
    width, height = width or height, height or width
    if not width:
        raise DataError("One cell with no GeoTransform has no size. Write two cells or more.")
    west, north = float(x[0]) - width / 2, float(y[0]) + height / 2
    new = Affine(width, 0, west, 0, -height, north)
    if old is not None:
        # Where they agree, the recorded one is free of the rounding in the coordinates.
        corners = np.array([[0, 0, 1], [x.size, y.size, 1]]).T
        gap = (np.reshape(tuple(new), (3, 3)) - np.reshape(tuple(old), (3, 3))) @ corners
        if np.abs(gap).max() < 1e-6 * min(width, height):
            return old
    return new


def _step(coordinate: xr.DataArray) -> float:
    """Size of the cells along one axis; 0 if there is only one."""
    if coordinate.size == 1:
        return 0.0
    step = even_step(coordinate.values)
    if step is None:
        steps = np.abs(np.diff(coordinate.values.astype(float)))
        raise DataError(
            f"The {coordinate.name} coordinates are not evenly spaced in one direction (steps "
            f"from {steps.min():g} to {steps.max():g}), so no raster can hold them. Select "
            "cells with slices, or grid again with the bounds and resolution you need."
        )
    return step
