"""Rasters, NetCDF and Zarr: as xarray Datasets, or as a row for each point, time and cell."""

import math
from pathlib import Path

import pandas as pd
import xarray as xr

from geo_csrbf.errors import DataError, LimitError
from geo_csrbf.extras import require
from geo_csrbf.geo import cf
from geo_csrbf.io.readers import netcdf, raster
from geo_csrbf.io.readers.failures import reading
from geo_csrbf.io.readers.formats import Format, identify
from geo_csrbf.io.readers.request import MAX_ROWS, Request, Table
from geo_csrbf.io.readers.tables import headers

_MAX_VALUES_IN_MEMORY = 25_000_000  # As doubles, they take 200 MB.


def open_arrays(path: Path) -> xr.Dataset:
    """A raster or a Dataset of points. It stays on disk, in dask chunks, only if it is large."""
    with reading(path):
        dataset = _open(path, identify(path))
        if sum(variable.size for variable in dataset.data_vars.values()) > _MAX_VALUES_IN_MEMORY:
            return cf.unragged(dataset if dataset.chunks else dataset.chunk("auto"))
        with dataset:
            return cf.unragged(dataset.load(scheduler="synchronous"))


def read_cells(path: Path, request: Request) -> Table:
    kind = identify(path)
    with _open(path, kind) as opened:
        dataset = cf.unragged(opened)
        names = list(map(str, dataset.variables))
        found = {
            name: headers.find(name, names, path.name, "variable") for name in request.wanted(names)
        }
        axes = found.get(request.x or ""), found.get(request.y or "")
        x, y, crs = cf.locate(dataset, *axes, request.crs)
        assumed = crs is not None and request.crs is None and not declares_crs(dataset)
        places = {*x.dims, *y.dims}
        located = [n for n, variable in dataset.data_vars.items() if places <= set(variable.dims)]
        chosen = [found[name] for name in request.columns] or located
        # The variable with the most dimensions sets the rows; the others repeat along them.
        widest = max([x, *(dataset[name] for name in chosen)], key=lambda variable: variable.ndim)
        dims = {*places, *widest.dims}
        for name in found.values():
            if not set(dataset[name].dims) <= dims:
                raise DataError(
                    f"{name!r} in {path.name} varies along {dataset[name].dims}, and the points "
                    f"along {tuple(sorted(map(str, dims)))}. Read it on its own."
                )
        sizes = {dim: size for dim, size in dataset.sizes.items() if dim in dims}
        if (rows := math.prod(sizes.values())) > MAX_ROWS:
            raise LimitError(
                f"{path.name} would be a table of {rows:,} rows, over the limit of {MAX_ROWS:,}. "
                "Fit it as an array, which stays on disk, or cut out a part."
            )
        kept = found.values() if request.columns else names
        columns = {n: dataset[n] for n in kept if set() < set(dataset[n].dims) <= dims}
        columns |= {str(x.name): x, str(y.name): y}
        frame = pd.DataFrame(
            {name: cf.decoded(v).set_dims(sizes).values.ravel() for name, v in columns.items()}
        )
    if kind is Format.RASTER:
        frame = frame.dropna(how="all", subset=chosen)
    xy = str(x.name), str(y.name)
    return Table(frame, path.name, "element", None if assumed else crs, xy=xy, degrees=assumed)


def declares_crs(dataset: xr.Dataset) -> bool:
    holders = [dataset, *dataset.data_vars.values()]
    return any(holder.attrs.get("crs") for holder in holders) or any(
        cf.is_grid_mapping(dataset[name]) for name in dataset.variables
    )


def _open(path: Path, kind: Format) -> xr.Dataset:
    if kind is Format.ZARR:
        require("zarr", "zarr")
        return xr.open_zarr(path)
    return netcdf.open_netcdf(path) if kind is Format.NETCDF else raster.open_bands(path)
