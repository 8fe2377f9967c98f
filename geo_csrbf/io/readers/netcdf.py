"""Opening NetCDF files, GMT's grids among them."""

from pathlib import Path

import numpy as np
import xarray as xr

from geo_csrbf.extras import require
from geo_csrbf.geo import cf


def open_netcdf(path: Path) -> xr.Dataset:
    require("netCDF4", "netcdf")
    stored = xr.open_dataset(path, engine="netcdf4", decode_cf=False)
    for name, variable in stored.variables.items():
        # A time that was never written cannot be decoded, so it must be masked first.
        is_time = " since " in str(variable.attrs.get("units")) and name not in stored.dims
        unmarked = not {"_FillValue", "missing_value"} & set(variable.attrs)
        if is_time and unmarked and (fill := cf.default_fill(variable.dtype)) is not None:
            variable.attrs["_FillValue"] = fill
    dataset = xr.decode_cf(stored, decode_timedelta=False)
    if {"x_range", "y_range", "dimension", "z"} <= set(dataset.variables):
        with dataset:
            return _from_early_gmt(dataset.load())
    return dataset


def _from_early_gmt(dataset: xr.Dataset) -> xr.Dataset:
    """Until version 4, GMT stored a grid as one list of values, from the top row down."""
    cells, axes = dataset["z"], {}
    for axis, count in zip("xy", map(int, dataset["dimension"].values), strict=True):
        ends = dataset[f"{axis}_range"]
        low, high = map(float, ends.values)
        inset = (high - low) / count / 2 if cells.attrs.get("node_offset") else 0
        axes[axis] = (axis, np.linspace(low + inset, high - inset, count), ends.attrs)
    values = cf.decoded(cells).values.reshape(len(axes["y"][1]), -1)[::-1]
    return xr.Dataset({"z": (("y", "x"), values)}, axes)
