"""Inputs that are fitted as xarray Datasets: rasters, NetCDF and Zarr, and tables with times."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import xarray as xr

from geo_csrbf.core.points import Array
from geo_csrbf.errors import DataError, LimitError, warn
from geo_csrbf.extras import require
from geo_csrbf.geo.rasters import Raster, grid_of, open_raster
from geo_csrbf.ingest.from_frame import column_of, coordinates_of
from geo_csrbf.io.readers import netcdf
from geo_csrbf.io.readers.failures import reading

RASTER_SUFFIXES = (".tif", ".tiff")
SUFFIXES = (*RASTER_SUFFIXES, *netcdf.SUFFIXES, ".zarr")

MAX_STACK_VALUES = 10**8
"""Places times dates in a table made into a stack: 800 MB for each column."""

_MOST_IN_MEMORY = 25_000_000  # Values: 200 MB as doubles.
_CHUNK = 2048  # Cells a side: 32 MiB as doubles.


def open_arrays(path: Path) -> xr.Dataset:
    """A raster or a Dataset of points. It stays on disk, in dask chunks, only if it is large."""
    suffix = path.suffix.lower()
    with reading(path):
        if suffix in RASTER_SUFFIXES:
            dataset = _open_geotiff(path)
        elif suffix == ".zarr":
            require("zarr", "zarr")
            dataset = xr.open_zarr(path)
        else:
            dataset = netcdf.open_netcdf(path)
        if sum(variable.size for variable in dataset.data_vars.values()) > _MOST_IN_MEMORY:
            return dataset if dataset.chunks else dataset.chunk("auto")
        with dataset:
            return dataset.load(scheduler="synchronous")


def _open_geotiff(path: Path) -> xr.Dataset:
    location = str(path.absolute())
    grid = grid_of(location, "input")
    with rasterio.open(location) as file:
        names = list(file.descriptions)
    if not all(names) or len(set(names)) < len(names):
        names = [f"band{n + 1}" for n in range(len(names))] if len(names) > 1 else ["z"]
    chunks = da.core.normalize_chunks(_CHUNK, (grid.height, grid.width))
    bands = {}
    for number, name in enumerate(names, 1):
        band = open_raster(f"vrt://{location}?bands={number}" if names[1:] else location, name)
        cells = da.map_blocks(_read_block, band, chunks=chunks, meta=np.empty((0, 0)))
        bands[name] = xr.Variable(("y", "x"), cells, encoding={"grid_mapping": "spatial_ref"})
    return xr.Dataset(bands, grid.coordinates())


def _read_block(band: Raster, block_info: Any = None) -> Array:
    return band.read(*(slice(*span) for span in block_info[None]["array-location"]))


def stations_by_time(points: gpd.GeoDataFrame, time: str, columns: Sequence[str]) -> xr.Dataset:
    """A table with a row for each place and time, as (time, station).

    The other columns, weights and covariates, belong to the station: where one changes, or a
    place has two rows for one time, there is a further station at the same place.
    """
    dated = points[time].notna()
    if not dated.any():
        raise DataError(f"Column {time!r} has no dates.")
    if not dated.all():
        warn(f"Dropped {(~dated).sum():,} of {len(dated):,} rows, which have no {time!r}.")
        points = points[dated]
    fixed = [name for name in points.columns if name not in (*columns, time, "geometry")]
    keys = np.column_stack(
        [coordinates_of(points.geometry), *(column_of(points, n) for n in fixed)]
    )
    moment, times = pd.factorize(points[time], sort=True)
    table = pd.DataFrame(keys)
    table["repeat"] = table.groupby([*table.columns, moment], dropna=False).cumcount()
    station = table.groupby(list(table.columns), dropna=False).ngroup().to_numpy()
    _, first = np.unique(station, return_index=True)
    if len(first) * len(times) > MAX_STACK_VALUES or len(points) < 2 * len(times):
        raise LimitError(
            f"{time!r} has {len(times):,} different values in {len(points):,} rows at "
            f"{len(first):,} places, and each would be a surface. Round it to days or months."
        )
    dataset = xr.Dataset(coords={"time": np.asarray(times)})
    for name, values in zip(["x", "y", *fixed], keys[first].T, strict=True):
        dataset.coords[name] = ("station", values)
    for name in columns:
        values = np.full((len(times), len(first)), np.nan)
        values[moment, station] = column_of(points, name)
        dataset[name] = (("time", "station"), values)
    if points.crs is not None:
        dataset.attrs["crs"] = points.crs.to_wkt()
    return dataset
