"""Writing a grid in the format that its extension names: GeoTIFF, NetCDF or Zarr."""

import asyncio
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from geo_csrbf.core.points import Array
from geo_csrbf.errors import DataError, FileError, OptionError
from geo_csrbf.extras import require
from geo_csrbf.io.atomic import PathLike, check_writable, replacing, write_failure
from geo_csrbf.io.writers.georeference import NorthUpGrid, plain_attributes
from geo_csrbf.io.writers.geotiff import write_geotiff
from geo_csrbf.io.writers.stream import BLOCK, ChunkSlices, in_whole_blocks, stream

_FORMATS = {".tif": "geotiff", ".tiff": "geotiff", ".nc": "netcdf", ".zarr": "zarr"}
_ZARR_MARKERS = (".zgroup", "zarr.json")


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
    if contents and not any(marker in contents for marker in _ZARR_MARKERS):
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
    """Write ``.tif``, ``.nc`` or ``.zarr`` atomically, a chunk at a time, from this process."""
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
            _write_zarr(grid, names, temporary, progress)
        else:
            _write_netcdf(grid, names, temporary, progress, path)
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
            # CF allows no missing values in a coordinate.
            other.encoding = {"_FillValue": None} if name in grid.dims else {}
    return grid


def _block_shape(variable: xr.DataArray) -> tuple[int, ...]:
    return (1,) * (variable.ndim - 2) + tuple(min(BLOCK, side) for side in variable.shape[-2:])


def _write_zarr(grid: xr.Dataset, names: list[str], store: Path, progress: bool | None) -> None:
    zarr = require("zarr", "zarr")
    # Format 2 is the one that GDAL and both generations of the zarr library read.
    version: dict[str, Any] = {} if zarr.__version__.startswith("2.") else {"zarr_format": 2}
    blank = {name: da.empty(grid[name].shape, dtype=grid[name].dtype, chunks=-1) for name in names}
    skeleton = grid.assign({name: grid[name].copy(data=blank[name]) for name in names})
    encoding = {name: {"chunks": _block_shape(grid[name])} for name in names}

    def write(number: int, region: ChunkSlices, values: Array) -> None:
        targets[number][region] = values

    try:
        skeleton.to_zarr(store, compute=False, consolidated=True, encoding=encoding, **version)
        group = zarr.open_group(store, mode="r+")
        targets = [group[name] for name in names]
        stream([grid[name].data for name in names], write, progress)
    except BaseException:
        _finish_zarr_writes()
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
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    @contextmanager
    def library_errors() -> Iterator[None]:
        try:
            yield
        except (RuntimeError, OSError) as error:
            raise write_failure(path, temporary, error) from error

    def write(number: int, region: ChunkSlices, values: Array) -> None:
        with library_errors(), NETCDF4_PYTHON_LOCK:
            targets[number][region] = values

    with library_errors():
        # With a cluster active, xarray would take its lock from the cluster's scheduler.
        with dask.config.set(scheduler="sync"):
            grid.drop_vars(names).to_netcdf(temporary, engine="netcdf4")
        with NETCDF4_PYTHON_LOCK:
            file = require("netCDF4", "netcdf").Dataset(temporary, "a")
    try:
        with library_errors(), NETCDF4_PYTHON_LOCK:
            targets = [_netcdf_variable(file, grid[name]) for name in names]
        stream([grid[name].data for name in names], write, progress)
    finally:
        with library_errors(), NETCDF4_PYTHON_LOCK:
            file.close()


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
