"""NetCDF: points, stations with times, or the cells of a grid, as rows."""

from pathlib import Path

import pandas as pd
import xarray as xr

from geo_csrbf.errors import DataError
from geo_csrbf.extras import require
from geo_csrbf.geo import cf
from geo_csrbf.io.readers.request import Request, Table
from geo_csrbf.io.readers.tables import headers

SUFFIXES = (".nc", ".nc4", ".cdf")


def open_netcdf(path: Path) -> xr.Dataset:
    require("netCDF4", "netcdf")
    return xr.open_dataset(path, engine="netcdf4", decode_timedelta=False)


def read_netcdf(path: Path, request: Request) -> Table:
    with open_netcdf(path) as dataset:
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
        kept = found.values() if request.columns else names
        columns = {n: dataset[n].variable for n in kept if set() < set(dataset[n].dims) <= dims}
        columns |= {str(x.name): x.variable, str(y.name): y.variable}
        sizes = {dim: size for dim, size in dataset.sizes.items() if dim in dims}
        frame = pd.DataFrame(
            {name: v.set_dims(sizes).values.ravel() for name, v in columns.items()}
        )
    xy = str(x.name), str(y.name)
    return Table(frame, path.name, "element", None if assumed else crs, xy=xy, degrees=assumed)


def declares_crs(dataset: xr.Dataset) -> bool:
    holders = [dataset, *dataset.data_vars.values()]
    return any(holder.attrs.get("crs") for holder in holders) or any(
        cf.is_grid_mapping(dataset[name]) for name in dataset.variables
    )
