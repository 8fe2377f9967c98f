"""Rasters given as options: a grid to copy, or a covariate, a base or a limit to sample."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from pyproj import CRS

from geo_csrbf.core.points import Array
from geo_csrbf.errors import DataError, FileError, LimitError, OptionError, warn
from geo_csrbf.extras import require
from geo_csrbf.geo import cf, zmap
from geo_csrbf.geo.crs import describe, full_turn, horizontal, parse_crs, reproject, unit_size
from geo_csrbf.geo.grid import Grid
from geo_csrbf.geo.local_paths import zarr_store
from geo_csrbf.geo.sphere import metres_per_degree
from geo_csrbf.held import stepping_aside
from geo_csrbf.progress import active_client

RASTER_TYPES = (str, os.PathLike, xr.DataArray, xr.Dataset)
ZARR_MARKERS = (".zgroup", "zarr.json")
_BLOCK = 1024  # Cells a side read at once when sampling: 8 MiB as doubles.
_CELLS_READ_AT_ONCE = 10**6  # A file this small travels to the workers, who need not see the disk.
_MOST_FETCHED_CELLS = 5000**2  # These take 200 MB, on the client and on each worker.
_AT_A_CENTRE = 1e-7
"""A place within this share of a cell from its centre is there but for rounding, and gets exactly
its value. Coordinates of 10,000 km round by a fifth of this in cells of 0.1 m."""
_EVERYWHERE = Grid(-1e30, 1e30, 2e30, 2e30, 1, 1, None)
"""One cell that holds every place in any CRS. A constant is a raster on it, and is saved as one."""


@dataclass(frozen=True, eq=False)
class Raster:
    """One band. ``cells`` is anything that gives a window of it when sliced by row and column."""

    grid: Grid
    cells: Any

    @property
    def constant(self) -> float | None:
        """The number that was given in place of a raster, if one was."""
        return float(self.cells[0, 0]) if self.grid == _EVERYWHERE else None

    def read(self, rows: slice = slice(None), columns: slice = slice(None)) -> Array:
        window = self.cells[rows, columns]
        if hasattr(window, "compute"):
            # This runs inside tasks, which must not wait on their own scheduler.
            window = window.compute(scheduler="synchronous")
        return np.asarray(window, dtype=float)

    def beside(self, crs: CRS | None, name: str) -> Raster:
        """This raster as the covariate ``name`` of points in ``crs``."""
        if self.constant is not None:
            return self
        return Raster(placed(self.grid, crs, f"covariates[{name!r}]"), self.cells)

    def cell_size(self, crs: CRS | None) -> float:
        """The shorter side of a cell in the unit of ``crs``, or in metres if that is geographic."""
        own, size = self.grid.crs, min(self.grid.dx, self.grid.dy)
        if own is None or crs is None:
            return size
        size *= unit_size(own) * (metres_per_degree(own) if own.is_geographic else 1)
        return size if crs.is_geographic else size / unit_size(crs)

    def sample(self, xy: Array, crs: CRS | None) -> Array:
        """Bilinear interpolation at ``xy``; NaN outside the raster and in its empty cells."""
        grid = self.grid
        rows, columns = grid.position(reproject(xy, crs, grid.crs))
        result = np.full(len(xy), np.nan)
        (within,) = np.nonzero(
            (rows >= 0) & (rows <= grid.height) & (columns >= 0) & (columns <= grid.width)
        )
        rows, columns = _snapped(rows[within] - 0.5), _snapped(columns[within] - 0.5)
        rows, last = np.clip(rows, 0, grid.height - 1), grid.width - 1
        values = self._at(rows, np.clip(columns, 0, last))
        if self._goes_round and (seam := (columns < 0) | (columns > last)).any():
            other = self._at(rows[seam], np.where(columns[seam] < 0, last, 0.0))
            share = np.maximum(-columns[seam], columns[seam] - last)
            values[seam] += share * np.nan_to_num(other - values[seam])
        result[within] = values
        return result

    @property
    def _goes_round(self) -> bool:
        """Whether the last column lies beside the first."""
        grid = self.grid
        if grid.crs is None or not grid.crs.is_geographic:
            return False
        return abs(grid.width - full_turn(grid.crs) / grid.dx) < 0.5

    def _at(self, rows: Array, columns: Array) -> Array:
        grid, result = self.grid, np.empty(len(rows))
        blocks = rows.astype(np.intp) // _BLOCK * grid.width + columns.astype(np.intp) // _BLOCK
        order = np.argsort(blocks, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(blocks[order])) + 1):
            if len(group):
                result[group] = self._interpolate(rows[group], columns[group])
        return result

    def _interpolate(self, rows: Array, columns: Array) -> Array:
        top, left = int(rows.min()), int(columns.min())
        bottom = min(int(rows.max()) + 2, self.grid.height)
        right = min(int(columns.max()) + 2, self.grid.width)
        window = np.pad(self.read(slice(top, bottom), slice(left, right)), (0, 1), mode="edge")
        down, i = np.modf(rows - top)
        across, j = np.modf(columns - left)
        i, j = i.astype(np.intp), j.astype(np.intp)
        # Sums of differences from the nearest cell leave level ground exactly level.
        nearest = window[i + (down > 0.5), j + (across > 0.5)]
        total, weight = np.zeros(len(rows)), np.zeros(len(rows))
        for di, row_share in enumerate((1 - down, down)):
            for dj, column_share in enumerate((1 - across, across)):
                corner = window[i + di, j + dj]
                known = np.isfinite(corner) & np.isfinite(nearest)
                share = row_share * column_share * known
                total += share * np.subtract(corner, nearest, out=np.zeros(len(rows)), where=known)
                weight += share
        # Empty neighbours are left out, so that a coast does not lose half a cell of land.
        return nearest + np.divide(total, weight, out=np.full(len(rows), np.nan), where=weight > 0)


def _snapped(positions: Array) -> Array:
    whole = np.rint(positions)
    return np.where(np.abs(positions - whole) < _AT_A_CENTRE, whole, positions)


def grid_of(source: Any, option: str) -> Grid:
    """The grid of a raster file or of an xarray object."""
    if isinstance(source, xr.DataArray | xr.Dataset):
        return _xarray_grid(cf.as_dataset(source), option)[0]
    if (variables := _open_variables(source, option)) is not None:
        with variables:
            return _xarray_grid(variables, option)[0]
    with _opened(source, option) as file:
        return _file_grid(file, option)


def open_raster(source: Any, name: str, option: str | None = None) -> Raster:
    """The only band, or that of this ``name``. It is a covariate, unless ``option`` says not."""
    option = option or f"covariates[{name!r}]"
    if isinstance(source, float):
        return Raster(_EVERYWHERE, np.full((1, 1), source))
    if isinstance(source, xr.DataArray | xr.Dataset):
        return _xarray_raster(cf.as_dataset(source), name, option)
    if (variables := _open_variables(source, option)) is not None:
        with variables:  # xarray opens it again for each window that is read later.
            return in_memory_if_small(_xarray_raster(variables, name, option))
    with _opened(source, option) as file:
        if file.count > 1 and name not in file.descriptions:
            raise OptionError(
                f"{option} has {file.count} bands, and none is named {name!r}. "
                "Open it with xarray and pass one band."
            )
        band = file.descriptions.index(name) + 1 if file.count > 1 else 1
        grid = _file_grid(file, option)
        path = os.path.abspath(source) if os.path.exists(source) else os.fspath(source)
    return in_memory_if_small(Raster(grid, _FileBand(path, band, option)))


def in_memory_if_small(raster: Raster) -> Raster:
    small = raster.grid.width * raster.grid.height <= _CELLS_READ_AT_ONCE
    return Raster(raster.grid, raster.read().copy()) if small else raster


def _open_variables(path: Any, option: str) -> xr.Dataset | None:
    """A file that GDAL would not place rightly: ZMAP+, Zarr, or NetCDF with several variables."""
    local = os.path.abspath(os.path.expanduser(path))
    if zmap.is_grid(local):
        return zmap.read_grid(local)
    if any(os.path.isfile(os.path.join(local, marker)) for marker in ZARR_MARKERS):
        source = zarr_store(local)
        how: dict[str, Any] = {"engine": "zarr", "consolidated": False}
    else:
        with warnings.catch_warnings(action="ignore"), _opened(path, option) as file:
            if not file.transform.is_identity or file.driver not in ("netCDF", "HDF5"):
                return None
        require("netCDF4", "netcdf")
        source, how = local, {"engine": "netcdf4"}
    try:
        variables = xr.open_dataset(source, chunks={}, decode_times=False, **how)
    except (OSError, ValueError, KeyError) as error:
        raise _unreadable(path, option, error) from None
    try:
        cf.locate(variables)
    except DataError:
        variables.close()
        raise _unreadable(path, option, "it has no x and y coordinates") from None
    return variables


def _unreadable(path: Any, option: str, cause: object) -> FileError:
    return FileError(
        f"{option}: {os.fspath(path)} cannot be read as a raster ({cause}). "
        "Check the path, or pass an xarray object."
    )


def placed(grid: Grid, crs: CRS | None, option: str) -> Grid:
    """Settle the CRS of a raster that is used with points in ``crs``, if either has none."""
    if (grid.crs is None) == (crs is None):
        return grid
    if crs is None:
        problem = f"The points have no CRS, so they are taken to be in that of {option}, "
        problem += f"{describe(grid.crs)}. Declare theirs with src_crs=."
    else:
        problem = f"{option} has no CRS, so it is taken to be in that of the points, "
        problem += f"{describe(crs)}. Give it one if that is wrong."
    warn(problem)
    return replace(grid, crs=grid.crs or crs)


@dataclass(frozen=True)
class _FileBand:
    """A band of a file, read north-up by windows."""

    path: str
    index: int
    option: str

    def __getitem__(self, window: tuple[slice, slice]) -> Array:
        with _opened(self.path, self.option) as file:
            steps = (1 if file.transform.e < 0 else -1, 1 if file.transform.a > 0 else -1)
            ranges = []
            for part, size, step in zip(window, file.shape, steps, strict=True):
                start, stop, _ = part.indices(size)
                ranges.append((start, stop) if step > 0 else (size - stop, size - start))
            cells = file.read(self.index, window=tuple(ranges), masked=True)
            scale, offset = file.scales[self.index - 1], file.offsets[self.index - 1]
        return cells.astype(float).filled(np.nan)[:: steps[0], :: steps[1]] * scale + offset


@contextmanager
def _opened(path: Any, option: str) -> Iterator[Any]:
    import rasterio

    try:
        with rasterio.open(path) as file:
            yield file
    except rasterio.errors.RasterioError as error:
        raise _unreadable(path, option, error) from None


def _file_grid(file: Any, option: str) -> Grid:
    transform = file.transform
    if transform.b or transform.d or transform.is_identity:
        fault = "has no georeferencing" if transform.is_identity else "is rotated"
        raise OptionError(f"{option}: {file.name} {fault}. Make it north-up with gdalwarp.")
    left = min(transform.c, transform.c + transform.a * file.width)
    top = max(transform.f, transform.f + transform.e * file.height)
    crs = horizontal(parse_crs(file.crs.to_wkt(version="WKT2_2019"))) if file.crs else None
    return Grid(left, top, abs(transform.a), abs(transform.e), file.width, file.height, crs)


def _xarray_grid(data: xr.Dataset, option: str) -> tuple[Grid, xr.DataArray, xr.DataArray]:
    x, y, crs = cf.locate(data)
    lattice = x.ndim == y.ndim == 1 and x.dims != y.dims
    grid = Grid.from_centres(x.values, y.values, horizontal(crs)) if lattice else None
    if grid is None:
        raise OptionError(
            f"{option} is not a regular grid: {x.name!r} and {y.name!r} must each be an axis of "
            "two or more evenly spaced cell centres. For other places, use Surface.predict."
        )
    return grid, x, y


def _xarray_raster(data: xr.Dataset, name: str, option: str) -> Raster:
    grid, x, y = _xarray_grid(data, option)
    dims = (*y.dims, *x.dims)
    bands = [key for key, band in data.data_vars.items() if set(dims) <= set(band.dims)]
    if name not in bands and len(bands) != 1:
        raise OptionError(f"{option} has the variables {bands}, but no {name!r}. Pass just one.")
    band = data[name if name in bands else bands[0]]
    extra = [dim for dim in band.dims if dim not in dims]
    if any(band.sizes[dim] > 1 for dim in extra):
        raise OptionError(f"{option} also varies along {extra}. Select one band with .isel().")
    cells = cf.decoded(band.squeeze(extra)).transpose(*dims)
    rows, columns = (1 if y[0] > y[-1] else -1), (1 if x[0] < x[-1] else -1)
    return Raster(grid, _off_the_cluster(cells[::rows, ::columns], option))


def _off_the_cluster(cells: Any, option: str) -> Any:
    """Tasks read a raster by themselves, and cannot if it depends on what a cluster holds."""
    if cells.chunks is None or active_client() is None:
        return cells
    from distributed import futures_of

    if not futures_of(cells.data):
        return cells
    if cells.size > _MOST_FETCHED_CELLS:
        raise LimitError(
            f"{option} is a raster of {cells.size:,} cells that the cluster holds or computes, and "
            f"at most {_MOST_FETCHED_CELLS:,} can be fetched. Write it to a file that the workers "
            "can read, as with .csrbf.to_geotiff(), and give its path."
        )
    with stepping_aside():
        return cells.compute()
