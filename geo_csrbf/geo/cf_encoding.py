"""How the coordinates of a grid are stored, so that its file is CF-1.8, as it says it is."""

from typing import Any

import numpy as np
import xarray as xr

_INT32 = np.iinfo(np.int32)


def with_cf_types(grid: xr.Dataset) -> xr.Dataset:
    """A copy whose coordinates will be written in CF-1.8's types, which have no 64-bit integers."""
    grid = grid.copy()
    for name in grid.coords:
        variable = grid.variables[name]
        is_date = variable.dtype.kind == "M" or isinstance(grid.indexes.get(name), xr.CFTimeIndex)
        if is_date:
            variable.attrs = {"standard_name": "time", **variable.attrs}
        if is_date or variable.dtype.kind == "m":
            # The unit is chosen to make the counts whole, so doubles hold them exactly.
            variable.encoding = {**variable.encoding, "dtype": np.float64}
        elif variable.dtype.kind == "u" or variable.dtype == np.int64:
            variable.encoding = {**variable.encoding, "dtype": narrowed(variable.values).dtype}
        if name in grid.dims:
            # CF allows no missing values in a coordinate.
            variable.encoding = {**variable.encoding, "_FillValue": None}
    return grid


def narrowed(integers: Any) -> Any:
    """As 32-bit integers, or else as doubles. Integers that neither holds exactly are unchanged."""
    values = np.asarray(integers)
    if _INT32.min <= values.min(initial=0) and values.max(initial=0) <= _INT32.max:
        return values.astype(np.int32)
    doubles = values.astype(np.float64)
    return doubles if (np.abs(doubles) < 2**53).all() else values
