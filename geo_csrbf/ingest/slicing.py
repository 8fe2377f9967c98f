"""Samples that each have a time and a place, as a stack: slices by stations."""

import math
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from geo_csrbf.core.points import Array
from geo_csrbf.errors import LimitError, warn
from geo_csrbf.geo import cf

MAX_STACK_VALUES = 10**8
"""Stations times slices: 800 MB for each variable."""

_FEWEST_PLACES = 3  # For a surface, on average over the slices.
_TIME_NAMES = ("time", "times", "date", "datetime", "valid_time")


def stations_of(keys: Array, slice_of: Array, name: Hashable) -> tuple[Array, Array]:
    """The station of each sample, and the first sample of each station.

    ``keys`` holds what belongs to a station: its place, weight, covariates and track. Where one
    changes, or a place has two samples in a slice, there is a further station.
    """
    table = pd.DataFrame(keys)
    table["repeat"] = table.groupby([*table.columns, slice_of], dropna=False).cumcount()
    station = table.groupby(list(table.columns), dropna=False).ngroup().to_numpy()
    _, first = np.unique(station, return_index=True)
    slices = int(slice_of.max()) + 1
    if len(first) * slices > MAX_STACK_VALUES or len(keys) < 2 * slices:
        raise LimitError(
            f"{name!r} has {slices:,} different values in {len(keys):,} rows at {len(first):,} "
            "places, and each would be a surface. Round it to days or months, or fit a part."
        )
    return station, first


def in_slices(
    dataset: xr.Dataset, fixed: list[xr.Variable], arrays: list[xr.DataArray], tracks: Hashable
) -> tuple[list[xr.Variable], list[xr.DataArray]]:
    """Take time out of the dimensions of the places, where it is among them.

    ``fixed`` begins with x and y, and holds all else that has one value a point. Without this,
    WRF's XLAT(Time, y, x), drifting buoys and ragged series would be averaged over time.
    """
    along: xr.DataArray | None
    sizes = {**fixed[1].sizes, **fixed[0].sizes}
    dim = next((dim for dim in sizes if sizes[dim] > 1 and _is_time(dataset[dim])), None)
    if dim is not None and any(dim in axis.dims and axis.ndim > 1 for axis in fixed[:2]):
        along = labels_of(dataset, dim)
        places = math.prod(sizes.values()) // sizes[dim]
        if tracks in (dim, along.name) or places == 1:
            return fixed, arrays
        if places >= _FEWEST_PLACES and all(_is_steady(part, dim) for part in fixed):
            labelled = {dim: (dim, along.values, along.attrs)}
            return (
                [part.isel({dim: 0}, missing_dims="ignore") for part in fixed],
                [a.assign_coords(labelled) if dim in a.dims else a for a in arrays],
            )
        return _pivoted(fixed, arrays, along.rename(dim), None)
    along = _sampling_coordinate(dataset, sizes)
    if along is None or along.name in (tracks, *(array.name for array in arrays)):
        return fixed, arrays
    if any(n > 1 and d not in (*sizes, *along.dims) for a in arrays for d, n in a.sizes.items()):
        return fixed, arrays  # Already a stack, along something else.
    series = dataset.attrs.get(cf.SERIES)
    return _pivoted(
        fixed, arrays, along, dataset[series].variable if series in dataset.variables else None
    )


def _is_time(variable: xr.DataArray) -> bool:
    attrs = {**variable.encoding, **variable.attrs}
    return (
        variable.dtype.kind == "M"
        or str(variable.name).lower() in _TIME_NAMES
        or attrs.get("axis") == "T"
        or " since " in str(attrs.get("units"))
    )


def _is_vertical(variable: xr.DataArray) -> bool:
    named = str(variable.name).lower() in ("z", "depth", "pres", "pressure", "level")
    return named or variable.attrs.get("axis") == "Z" or "positive" in variable.attrs


def labels_of(dataset: xr.Dataset, dim: Hashable) -> xr.DataArray:
    """WRF leaves its dimension bare, and keeps the times in XTIME or as the text Times."""
    beside = [dataset[name] for name, v in dataset.variables.items() if v.dims == (dim,)]
    if dim not in dataset.indexes:
        for variable in sorted(filter(_is_time, beside), key=lambda v: v.dtype.kind != "M"):
            if variable.dtype.kind == "S":
                texts = np.char.replace(variable.values.astype(str), "_", " ")
                variable = variable.copy(data=pd.to_datetime(texts, errors="coerce").to_numpy())
            if pd.Index(variable.values).is_unique:
                return variable
    return dataset[dim]


def _is_steady(part: xr.Variable, dim: Hashable) -> bool:
    if dim not in part.dims:
        return True
    first = part.isel({dim: 0})
    return bool(((part == first) | (part.isnull() & first.isnull())).all())


def _sampling_coordinate(dataset: xr.Dataset, sizes: dict[Hashable, int]) -> xr.DataArray | None:
    """In CF's series, trajectories and profiles, the time or the depth of each sample."""
    kind = str(dataset.attrs.get("featureType", "")).lower()
    ragged = cf.SERIES in dataset.attrs
    if not ragged and kind not in ("timeseries", "trajectory", "profile"):
        return None
    fits = _is_vertical if "profile" in kind else _is_time
    found = [
        dataset[name]
        for name, variable in dataset.variables.items()
        if sizes.keys() & set(variable.dims)
        and (ragged or variable.ndim == 2)
        and fits(dataset[name])
    ]
    # Launch dates and the like stand beside the time of the samples.
    return max(
        found,
        key=lambda v: (str(v.name).lower() in _TIME_NAMES, v.name in dataset.coords),
        default=None,
    )


def _pivoted(
    fixed: list[xr.Variable],
    arrays: list[xr.DataArray],
    along: xr.DataArray,
    series: xr.Variable | None,
) -> tuple[list[xr.Variable], list[xr.DataArray]]:
    sizes = {**fixed[1].sizes, **fixed[0].sizes, **along.sizes}
    if math.prod(sizes.values()) > MAX_STACK_VALUES:
        raise LimitError(
            f"The places change along {along.name!r}, and {math.prod(sizes.values()):,} of them "
            f"are over the limit of {MAX_STACK_VALUES:,} for such a stack. Fit a part."
        )

    def flat(part: xr.Variable) -> Array:
        return part.set_dims(sizes).values.ravel()

    slice_of, labels = pd.factorize(flat(cf.decoded(along)), sort=True)
    keys = np.column_stack([flat(part) for part in fixed]).astype(float)
    used = (slice_of >= 0) & np.isfinite(keys[:, :2]).all(axis=1)
    keys, slice_of = keys[used], slice_of[used]
    if not used.any():
        return fixed, arrays
    # Many samples of one ship within a minute are still one place.
    apart = (
        len(keys)
        if series is None
        else len(pd.MultiIndex.from_arrays([flat(series)[used], slice_of]).unique())
    )
    if apart < _FEWEST_PLACES * len(labels):
        if len(labels) > 1:
            warn(
                f"Fewer than {_FEWEST_PLACES} places share each {along.name!r}, too few for a "
                "stack, so all were fitted as one surface. For a stack, round it to days or months."
            )
        return fixed, arrays
    station, first = stations_of(keys, slice_of, along.name)
    stacks = []
    for array in arrays:
        array = array.squeeze([d for d, n in array.sizes.items() if d not in sizes and n == 1])
        if extra := [dim for dim in array.dims if dim not in sizes]:
            raise cf.too_many_dimensions(array.name, [along.name, *extra])
        values = np.full((len(labels), len(first)), np.nan)
        values[slice_of, station] = flat(array.variable)[used]
        coordinates = {along.name: (along.name, np.asarray(labels), along.attrs)}
        stacks.append(
            xr.DataArray(values, coordinates, (along.name, "_station"), array.name, array.attrs)
        )
    return [xr.Variable("_station", column) for column in keys[first].T], stacks
