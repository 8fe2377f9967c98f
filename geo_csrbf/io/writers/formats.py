"""Writing a grid in the format that its extension names: GeoTIFF, NetCDF or Zarr."""

import asyncio
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pyproj
import xarray as xr

from geo_csrbf.core.points import Array
from geo_csrbf.errors import DataError, FileError, OptionError
from geo_csrbf.extras import require
from geo_csrbf.geo import cf
from geo_csrbf.geo.cf_encoding import narrowed, with_cf_types
from geo_csrbf.geo.local_paths import zarr_store
from geo_csrbf.geo.rasters import ZARR_MARKERS
from geo_csrbf.io.atomic import PathLike, check_writable, replacing, write_failure
from geo_csrbf.io.writers.georeference import NorthUpGrid, plain_attributes
from geo_csrbf.io.writers.geotiff import write_geotiff
from geo_csrbf.io.writers.stream import BLOCK, ChunkSlices, in_whole_blocks, stream
from geo_csrbf.io.writers.zarr_blocks import write_blocks

_FORMATS = {".tif": "geotiff", ".tiff": "geotiff", ".nc": "netcdf", ".zarr": "zarr"}


def check_raster_path(path: PathLike, *, cog: bool = False) -> str:
    """Name the format, after raising whatever error a write can be known to end in."""
    kind = _FORMATS.get(Path(path).suffix.lower())
    if kind is None:
        raise OptionError(
            f"The name {path} does not give a raster format. End it in {', '.join(_FORMATS)}."
        )
    if cog and kind != "geotiff":
        raise OptionError(f"cog is a kind of GeoTIFF, and {path} is not one. End it in .tif.")
    if kind == "netcdf":
        require("netCDF4", "netcdf")
    if kind == "zarr":
        require("zarr", "zarr")
    check_writable(path, folder=kind == "zarr")
    folder = os.path.expanduser(path)
    contents = os.listdir(folder) if os.path.isdir(folder) else []
    if contents and not any(marker in contents for marker in ZARR_MARKERS):
        raise FileError(
            f"{path} is a folder with files in it and not a Zarr store, so it is left alone. "
            "Choose another name."
        )
    return kind


def write_raster(
    dataset: xr.Dataset | xr.DataArray,
    path: PathLike,
    *,
    cog: bool = False,
    progress: bool | None = None,
) -> Path:
    """Write ``.tif``, ``.nc`` or ``.zarr`` atomically, a chunk at a time."""
    kind = check_raster_path(path, cog=cog)
    if kind == "geotiff":
        return write_geotiff(dataset, path, cog=cog, progress=progress)
    north_up = NorthUpGrid.of(dataset)
    for name in north_up.variables:
        if not isinstance(name, str) or "/" in name or not (name[:1].isalnum() or name[:1] == "_"):
            raise DataError(
                f"{name!r} cannot name a variable in {path}: it must be text that starts with a "
                "letter or a digit and has no slash. Rename the column, or write a GeoTIFF."
            )
    grid = _portable(north_up)
    names = [str(name) for name in north_up.variables]
    with replacing(path, folder=kind == "zarr") as temporary:
        if kind == "zarr":
            _write_zarr(grid, names, north_up.crs, temporary, progress)
        else:
            _write_netcdf(_conforming(grid, names), names, temporary, progress, path)
    return Path(path)


def _portable(north_up: NorthUpGrid) -> xr.Dataset:
    """A copy with a fresh transform, plain attributes, and no encoding from an earlier file."""
    grid = north_up.dataset.copy()
    grid.attrs = plain_attributes(grid.attrs)
    for name in north_up.variables:
        variable = grid[name].variable
        values = in_whole_blocks(variable.data)
        attributes = plain_attributes(variable.attrs)
        if north_up.grid_mapping is not None:
            attributes["grid_mapping"] = north_up.grid_mapping
        grid[name] = (variable.dims, values.astype("i1") if values.dtype == bool else values)
        grid[name].attrs = attributes
    if north_up.grid_mapping is not None:
        grid = grid.set_coords(north_up.grid_mapping)
        transform = " ".join(map(repr, north_up.transform.to_gdal()))
        grid[north_up.grid_mapping].attrs["GeoTransform"] = transform
    for name, other in grid.variables.items():
        if name not in north_up.variables:
            other.load()
            other.attrs = plain_attributes(other.attrs)
            # CF allows no missing values in a coordinate.
            other.encoding = {"_FillValue": None} if name in grid.dims else {}
    return grid


def _conforming(grid: xr.Dataset, names: list[str]) -> xr.Dataset:
    """With the types that CF-1.8 allows, and the attributes that it asks for."""
    grid = with_cf_types(grid)
    history = f"Gridded by {grid.attrs.get('source', 'geo_csrbf')}"
    grid.attrs = {"title": ", ".join(names), "history": history, **grid.attrs}
    for name, variable in grid.variables.items():
        if not {"long_name", "standard_name"} & set(variable.attrs):
            variable.attrs["long_name"] = str(name)
        if name in grid.dims and all(isinstance(label, str) for label in variable.values):
            # A coordinate of CF's holds numbers. As characters, these are labels of the dimension.
            variable.encoding["dtype"] = "S1"
    for attributes in (grid.attrs, *(variable.attrs for variable in grid.variables.values())):
        for key, value in attributes.items():
            if key != "_FillValue" and np.asarray(value).dtype == np.int64:
                attributes[key] = narrowed(value)
    return grid


def _block_shape(variable: xr.DataArray) -> tuple[int, ...]:
    return (1,) * (variable.ndim - 2) + tuple(min(BLOCK, side) for side in variable.shape[-2:])


def _write_zarr(
    grid: xr.Dataset, names: list[str], crs: pyproj.CRS | None, store: Path, progress: bool | None
) -> None:
    zarr = require("zarr", "zarr")
    # Format 2 is the one that GDAL and both generations of the zarr library read.
    version: dict[str, Any] = {} if zarr.__version__.startswith("2.") else {"zarr_format": 2}
    blank = {name: da.empty(grid[name].shape, dtype=grid[name].dtype, chunks=-1) for name in names}
    skeleton = grid.assign({name: grid[name].copy(data=blank[name]) for name in names})
    encoding = {name: {"chunks": _block_shape(grid[name])} for name in names}
    if crs is not None:
        for name in names:
            # Older releases of GDAL look for the CRS nowhere else.
            skeleton[name].attrs["_CRS"] = {"wkt": crs.to_wkt()}
    try:
        skeleton.to_zarr(
            zarr_store(store), compute=False, consolidated=True, encoding=encoding, **version
        )
        # Zarr takes a backslash in a name for a slash.
        write = partial(write_blocks, [str(store / name.replace("\\", "/")) for name in names])
        stream([grid[name].data for name in names], write, progress, on_workers=True)
    except BaseException:
        _finish_zarr_writes()
        # Out of the reach of tasks that still run on workers, so that it can be deleted.
        with suppress(OSError):
            store.rename(store.with_name(f"{store.name}-abandoned"))
        raise


def _finish_zarr_writes() -> None:
    """Zarr 3 raises at the first failed write, and the others would recreate the deleted store."""

    async def wait() -> None:
        while others := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(others)

    # Zarr 2 writes one file at a time, and has no such module.
    with suppress(ImportError, TimeoutError):
        from zarr.core.sync import sync

        sync(wait(), timeout=10)


def _write_netcdf(
    grid: xr.Dataset, names: list[str], temporary: Path, progress: bool | None, path: PathLike
) -> None:
    # HDF5 is not thread-safe, and tasks may be reading other files under this lock.
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK, NetCDF4DataStore

    @contextmanager
    def library_errors() -> Iterator[None]:
        try:
            yield
        except (RuntimeError, OSError) as error:
            raise write_failure(path, temporary, error) from error

    def write(number: int, region: ChunkSlices, values: Array) -> None:
        with library_errors(), NETCDF4_PYTHON_LOCK:
            targets[number][region] = values
        cells = cf.decoded(xr.DataArray(values, attrs=grid[names[number]].attrs)).values
        if (cells := cells[np.isfinite(cells)]).size:
            extremes[number] += [cells.min(), cells.max()]

    extremes: list[list[Any]] = [[] for _ in names]
    with library_errors(), NETCDF4_PYTHON_LOCK:
        file = require("netCDF4", "netcdf").Dataset(temporary, "w")
    try:
        with library_errors():
            # Not to_netcdf, which with a cluster active takes its lock from the scheduler.
            grid.drop_vars(names).dump_to_store(NetCDF4DataStore(file))
        with library_errors(), NETCDF4_PYTHON_LOCK:
            targets = [_netcdf_variable(file, grid[name]) for name in names]
            _suit_gmt(file)
        stream([grid[name].data for name in names], write, progress)
        with library_errors(), NETCDF4_PYTHON_LOCK:
            for target, found in zip(targets, extremes, strict=True):
                if found:
                    target.actual_range = np.array([min(found), max(found)])
    finally:
        with library_errors(), NETCDF4_PYTHON_LOCK:
            file.close()


def _suit_gmt(file: Any) -> None:
    # Cells, and not nodes. Without this GMT guesses from the coordinates.
    file.node_offset = np.int32(1)
    for holder in (file, *file.variables.values()):
        for name in holder.ncattrs():
            text = holder.getncattr(name)
            if isinstance(text, str) and not text.isascii():
                # Bytes are stored as characters. As a NetCDF string, GMT would refuse the file.
                holder.delncattr(name)
                holder.setncattr(name, text.encode())


def _netcdf_variable(file: Any, variable: xr.DataArray) -> Any:
    for dimension, size in variable.sizes.items():
        if dimension not in file.dimensions:
            file.createDimension(dimension, size)
    attributes = dict(variable.attrs)
    fill = attributes.pop("_FillValue", np.nan if variable.dtype.kind == "f" else None)
    target = file.createVariable(
        variable.name,
        variable.dtype,
        variable.dims,
        zlib=True,
        complevel=1,
        chunksizes=_block_shape(variable),
        fill_value=fill,
    )
    target.set_auto_maskandscale(False)
    # Whole blocks are written once, so a cache would only hold memory.
    target.set_var_chunk_cache(size=1 << 20)
    if others := [str(name) for name in variable.coords if name not in variable.dims]:
        attributes["coordinates"] = " ".join(others)
    target.setncatts(attributes)
    return target
