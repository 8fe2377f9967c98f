"""Points from xarray: a list of points, stations by time, or the cells of a raster."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from geo_csrbf.core.features import CENSORED, TIME, TRACK
from geo_csrbf.core.points import Array, Points
from geo_csrbf.errors import DataError, OptionError
from geo_csrbf.geo import cf
from geo_csrbf.geo.crs import horizontal
from geo_csrbf.geo.grid import Grid
from geo_csrbf.ingest.censoring import combined, read_flags, read_values
from geo_csrbf.ingest.slicing import in_slices, labels_of
from geo_csrbf.ingest.source import (
    AXIS_PREFIX,
    ORIGIN_PREFIX,
    Selection,
    Source,
    Variable,
    listed,
    side_by_side,
    stacked,
    track_codes,
    unknown_name,
)
from geo_csrbf.ingest.times import TimeAxis

_KEPT_ATTRIBUTES = ("units", "long_name", "standard_name")
# These name other variables, which the result does not have.
_LINKING_ATTRIBUTES = (
    "ancillary_variables",
    "bounds",
    "cell_measures",
    "climatology",
    "coordinates",
    "edges",
    "formula_terms",
    "grid_mapping",
)
_TEXT = "OUST"
"""The kinds of NumPy type that may hold text."""
_PARTITION_BYTES = 32 * 2**20  # A quarter of dask's usual chunk, since cleaning copies it.


@dataclass(frozen=True)
class _Layout:
    """The parts of some points that follow x, y and the weights. Any others are the sides."""

    n_covariates: int
    features: tuple[str, ...]
    n_variables: int


def from_xarray(data: xr.Dataset | xr.DataArray, selection: Selection) -> Source:
    dataset = cf.unragged(cf.as_dataset(data))
    x, y, crs = cf.locate(dataset, selection.x, selection.y, selection.crs)
    sizes = {**y.sizes, **x.sizes}
    if not sizes:
        raise DataError(f"{x.name!r} and {y.name!r} give a single place. A surface needs several.")
    lattice = len(sizes) > 1 and x.ndim == y.ndim == 1
    names = selection.columns or _measurements(dataset, sizes, selection, x, y)
    arrays = [_numeric(dataset, name, sizes, allows_text=True) for name in names]
    time, features = None, {}
    if selection.spacetime is not None:
        time, features[TIME] = _times(dataset, selection.spacetime)
        # Each time at each place is a point.
        sizes = {**features[TIME].sizes, **sizes}
        if not selection.columns:
            arrays = [array for array in arrays if sizes.keys() <= set(array.dims)] or arrays
        arrays = [_over_time(array, sizes, time) for array in arrays]
    n_variables = len(arrays)
    arrays = _values_and_censoring(dataset, arrays, selection.censored)
    weights: Any = xr.Variable((), 1.0)
    if not isinstance(selection.weights, Hashable):
        raise OptionError("weights= must name a variable or a coordinate of the xarray object.")
    if selection.weights is not None:
        weights = _at_points(dataset, selection.weights, sizes)
    covariates = [
        xr.Variable((), np.nan)
        if name not in dataset.variables and str(name) in selection.rasters
        else _at_points(dataset, name, sizes)
        for name in selection.covariates
    ]
    if selection.tracks is not None:
        features[TRACK] = _tracks(dataset, selection.tracks, sizes)
    fixed = given = [cf.decoded(x), cf.decoded(y), weights, *covariates, *features.values()]
    if time is None:
        fixed, arrays = in_slices(dataset, given, arrays, selection.tracks)
    grid = Grid.from_centres(x.values, y.values, horizontal(crs)) if lattice else None
    # Gaps are to be expected wherever the values form a table of two or more dimensions.
    is_raster = len(sizes) > 1 or fixed is not given
    if time is None:
        sizes = {**fixed[1].sizes, **fixed[0].sizes}

    steps = _steps(features[TIME]) if time is not None and is_raster else None
    variables = [
        replace(_describe(array, sizes), time=time, time_steps=steps)
        for array in arrays[:n_variables]
    ]
    if selection.stack is not None:
        if any(variable.labels is not None for variable in variables):
            raise OptionError("stack= joins plain variables, but one is already a stack. Omit it.")
        shared = {
            k: v
            for k, v in variables[0].attrs.items()
            if all(other.attrs.get(k) == v for other in variables)
        }
        variables = [replace(stacked(selection.stack, names), attrs=shared)]

    parts = [*fixed, *(array.variable for array in arrays)]
    aligned = [_aligned(part, sizes) for part in parts]
    shape, layout = tuple(sizes.values()), _Layout(len(covariates), tuple(features), n_variables)
    if any(part.chunks is not None for part in parts):
        return Source(variables, _partitions(aligned, shape, layout), crs, None, grid, is_raster)
    rows = _flatten(shape, layout, *aligned)
    own_index = len(sizes) == 1 and sizes.keys() <= dataset.sizes.keys()
    index = dataset.get_index(*sizes) if own_index else pd.RangeIndex(len(rows))
    return Source(variables, rows, crs, index, grid, is_raster)


def _measurements(
    dataset: xr.Dataset, sizes: dict[Hashable, int], selection: Selection, *axes: xr.DataArray
) -> tuple[Hashable, ...]:
    """The numeric variables that lie on the points and have no other role."""
    taken = {*selection.roles, *selection.covariates, *(axis.name for axis in axes)}
    taken |= {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    names = tuple(
        name
        for name, array in dataset.data_vars.items()
        if array.dtype.kind in "fiu"
        and sizes.keys() <= set(array.dims)
        and name not in taken
        and not cf.is_position(array)
    )
    if not names:
        raise DataError(
            f"No numeric variable lies along {listed(sizes)}, where the points are. Name one with "
            f"column=. The variables are: {listed(dataset.variables)}."
        )
    return names


def _numeric(
    dataset: xr.Dataset, name: Hashable, sizes: dict[Hashable, int], allows_text: bool = False
) -> xr.DataArray:
    if name not in dataset.variables:
        raise unknown_name("variable", name, dataset.variables)
    array = dataset[name]
    if array.dtype.kind not in "fiub" + _TEXT * allows_text:
        raise DataError(f"Variable {name!r} holds {array.dtype}, not real numbers. Convert it.")
    if not sizes.keys() & set(array.dims):
        raise DataError(
            f"Variable {name!r} does not lie along {listed(sizes)}, where the points are. "
            "Choose another variable, or name its coordinates with x= and y=."
        )
    return array


def _values_and_censoring(
    dataset: xr.Dataset, arrays: list[xr.DataArray], censored: Hashable | None
) -> list[xr.DataArray]:
    """The values as numbers and then, if any may be only a limit, the sides of each variable."""
    each = partial(xr.apply_ufunc, dask="parallelized")
    values, censoring = [], []
    for array in arrays:
        if array.dtype.kind in _TEXT:
            read = partial(_read_text, array.name)
            own, side = each(
                read, array.variable, output_core_dims=[[], []], output_dtypes=[float, np.int8]
            )
        else:
            own, side = cf.decoded(array), xr.zeros_like(array.variable, np.int8)
        if censored is not None:
            if censored not in dataset.variables:
                raise unknown_name("variable", censored, dataset.variables)
            flags = dataset[censored].variable.to_base_variable()
            if extra := [dim for dim in flags.dims if dim not in array.dims]:
                raise DataError(
                    f"censored={censored!r} varies along {listed(extra)}, and {array.name!r} does "
                    "not. Give one mark for each value."
                )
            flags = each(partial(_read_flags, censored), flags, output_dtypes=[np.int8])
            if flags.ndim < array.ndim:
                # A mark for a whole station says nothing of its gaps.
                flags = flags * own.notnull()
            side = each(combined, side, flags, output_dtypes=[np.int8])
        values.append(array.copy(data=own.data))
        censoring.append(array.copy(data=side.data))
    has_censoring = censored is not None or any(array.dtype.kind in _TEXT for array in arrays)
    return values + censoring * has_censoring


def _read_text(name: Hashable, cells: Array) -> tuple[Array, Array]:
    def refuse(position: int, problem: str) -> DataError:
        return DataError(f"Variable {name!r} holds {str(cells.flat[position])!r}, which {problem}")

    numbers, censoring = read_values(cells.ravel(), refuse)
    return numbers.reshape(cells.shape), censoring.reshape(cells.shape)


def _read_flags(name: Hashable, flags: Array) -> Array:
    return read_flags(flags.ravel(), name).reshape(flags.shape)


def _at_points(dataset: xr.Dataset, name: Hashable, sizes: dict[Hashable, int]) -> xr.Variable:
    return cf.decoded(_one_a_point(_numeric(dataset, name, sizes), sizes))


def _times(dataset: xr.Dataset, name: Hashable) -> tuple[TimeAxis, xr.Variable]:
    """The axis, and the times as its numbers. They may be a dimension, or lie along the points."""
    if name not in dataset.variables and name not in dataset.dims:
        raise unknown_name("variable", name, dataset.variables)
    array = labels_of(dataset, name) if name in dataset.dims else dataset[name]
    times = cf.decoded(array).to_base_variable()
    if times.chunks is None:
        axis = TimeAxis.of(name, times.data)
    else:
        parts = map(dask.delayed(TimeAxis.examples), times.data.to_delayed().ravel())
        axis = TimeAxis.of(name, [time for own in dask.compute(*parts) for time in own])
    encode = partial(_encoded, axis)
    return axis, xr.apply_ufunc(encode, times, dask="parallelized", output_dtypes=[float])


def _steps(times: xr.Variable) -> Array | None:
    """The times along one side of a table. None if each of its cells has a time of its own."""
    if sum(size > 1 for size in times.shape) > 1:
        return None
    steps = times.to_numpy().ravel()
    return steps[~np.isnan(steps)]


def _encoded(axis: TimeAxis, times: Array) -> Array:
    return axis.encode(times).reshape(times.shape)


def _over_time(array: xr.DataArray, sizes: dict[Hashable, int], time: TimeAxis) -> xr.DataArray:
    """The values of a fit over space and time, which has one for each place and time."""
    if lacking := [dim for dim, size in sizes.items() if size > 1 and dim not in array.dims]:
        raise DataError(
            f"Variable {array.name!r} does not vary along {listed(lacking)}, so it cannot be "
            f"fitted over space and {time.name!r}. Choose another, or leave out spacetime=."
        )
    extra = [dim for dim in array.dims if dim not in sizes]
    if varying := [dim for dim in extra if array.sizes[dim] > 1]:
        raise DataError(
            f"Variable {array.name!r} varies along {listed(varying)} as well as in space and "
            f"{time.name!r}. Select along that first, as with .isel({varying[0]}=0)."
        )
    return array.squeeze(extra)


def _tracks(dataset: xr.Dataset, name: Hashable, sizes: dict[Hashable, int]) -> xr.Variable:
    if name not in dataset.variables and name not in dataset.dims:
        raise unknown_name("variable", name, dataset.variables)
    labels = _one_a_point(dataset[name], sizes).variable.to_base_variable()
    return xr.apply_ufunc(_codes, labels, dask="parallelized", output_dtypes=[np.int64])


def _codes(labels: Array) -> Array:
    return track_codes(labels.ravel()).reshape(labels.shape)


def _one_a_point(array: xr.DataArray, sizes: dict[Hashable, int]) -> xr.DataArray:
    extra = [dim for dim in array.dims if dim not in sizes]
    if any(array.sizes[dim] > 1 for dim in extra):
        raise DataError(
            f"{array.name!r} varies along {listed(extra)}, but weights, covariates and tracks have "
            "one value a point. Select or average along that, or fit the slices one at a time."
        )
    return array.squeeze(extra)


def _describe(array: xr.DataArray, sizes: dict[Hashable, int]) -> Variable:
    extra = [dim for dim in array.dims if dim not in sizes]
    # Dimensions of length one are dropped, but for the last if there is nothing else to stack.
    extra = [dim for dim in extra if array.sizes[dim] != 1] or extra[-1:]
    if len(extra) > 1:
        raise cf.too_many_dimensions(array.name, extra)
    attrs = {key: str(array.attrs[key]) for key in _KEPT_ATTRIBUTES if key in array.attrs}
    attrs |= {key: text for key, text in array.attrs.items() if str(key).startswith(ORIGIN_PREFIX)}
    labels = array.get_index(extra[0]) if extra else None
    for key, text in array[extra[0]].attrs.items() if extra else ():
        if isinstance(text, str) and key not in _LINKING_ATTRIBUTES and not key.startswith("_"):
            attrs[AXIS_PREFIX + key] = text
    if isinstance(labels, pd.MultiIndex):
        labels = labels.to_flat_index().map(str)
    return Variable(str(array.name), labels if labels is None else labels.rename(extra[0]), attrs)


def _aligned(part: xr.Variable, sizes: dict[Hashable, int]) -> Any:
    """The data with the points' dimensions first (length one if absent), then one of slices."""
    extra = [dim for dim in part.dims if dim not in sizes]
    part = part.set_dims([*sizes, *extra])
    slices = math.prod(part.shape[len(sizes) :])
    return part.data.reshape(*part.shape[: len(sizes)], slices)


def _flatten(shape: tuple[int, ...], layout: _Layout, *parts: Array) -> Points:
    covariates, first_value = layout.n_covariates, layout.n_covariates + len(layout.features)
    count = math.prod(shape)
    x, y, weights, *rest = (
        np.broadcast_to(part, (*shape, part.shape[-1])).reshape(count, part.shape[-1])
        for part in parts
    )
    features = {
        name: part[:, 0].astype(np.int64 if name == TRACK else float)
        for name, part in zip(layout.features, rest[covariates:first_value], strict=True)
    }
    first_side = first_value + layout.n_variables
    # The gaps of a table of slices have NaN for their side.
    if (censoring := np.nan_to_num(side_by_side(rest[first_side:], count))).any():
        features[CENSORED] = censoring.astype(np.int8)
    return Points(
        side_by_side([x, y], count),
        side_by_side(rest[first_value:first_side], count),
        weights[:, 0].astype(float),
        side_by_side(rest[:covariates], count),
        features=features,
    )


def _partitions(parts: list[Any], shape: tuple[int, ...], layout: _Layout) -> list[Any]:
    import dask.array as da

    columns = sum(part.shape[-1] for part in parts)
    native = [
        part.chunks[:-1]
        for part in parts
        if isinstance(part, da.Array) and part.shape[:-1] == shape
    ]
    chunks = da.core.normalize_chunks(
        "auto",
        shape,
        limit=max(_PARTITION_BYTES // columns, 8),
        dtype=float,
        previous_chunks=native[-1] if native else None,
    )
    blocks = []
    for part in parts:
        own = [c if n > 1 else (1,) for c, n in zip(chunks, part.shape[:-1], strict=True)]
        lazy = part if isinstance(part, da.Array) else da.from_array(part, (*own, -1))
        pieces = lazy.rechunk((*own, -1)).to_delayed()[..., 0]
        blocks.append(np.broadcast_to(pieces, [len(c) for c in chunks]))
    return [
        dask.delayed(_flatten)(
            tuple(c[i] for c, i in zip(chunks, at, strict=True)),
            layout,
            *(block[at] for block in blocks),
        )
        for at in np.ndindex(blocks[0].shape)
    ]
