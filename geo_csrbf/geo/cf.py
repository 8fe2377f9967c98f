"""Where an xarray object keeps its coordinates, its CRS and its missing-value markers."""

import math
import re
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from pyproj import CRS

from geo_csrbf.errors import CRSError, DataError
from geo_csrbf.geo.crs import parse_crs, reconcile, unit_size
from geo_csrbf.geo.lengths import metres_in

_PLANAR = {"x": ("x", "easting", "east"), "y": ("y", "northing", "north")}
_ANGULAR = {"x": ("lon", "longitude", "long", "lng"), "y": ("lat", "latitude")}
_DEGREE_UNITS = {
    "x": ("degrees_east", "degree_east", "degrees_e", "degree_e", "degreese", "degreee"),
    "y": ("degrees_north", "degree_north", "degrees_n", "degree_n", "degreesn", "degreen"),
}
_CRS_ATTRIBUTES = ("crs_wkt", "spatial_ref", "grid_mapping_name", "epsg_code")
# What NetCDF leaves in a value that was never written. Bytes have none: all 256 may be data.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}

SERIES = "ragged_instances"
"""The attribute in which `unragged` names the coordinate that tells the series apart."""


def as_dataset(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(data, xr.Dataset):
        return data
    return data.to_dataset(name="value" if data.name is None else data.name)


def locate(
    data: xr.Dataset, x: Hashable | None = None, y: Hashable | None = None, crs: CRS | None = None
) -> tuple[xr.DataArray, xr.DataArray, CRS | None]:
    """The x and y coordinates, in the units of the CRS, and that CRS if it is known.

    ``crs`` is the CRS the caller declares. Longitudes and latitudes with none are WGS 84.
    """
    carried = _declared_crs(data)
    crs = crs if _lacks_only_the_datum(carried, crs) else reconcile(carried, crs)
    names = []
    for axis, given in (("x", x), ("y", y)):
        name = _find_axis(data, axis, crs) if given is None else given
        if name is None or name not in data.variables:
            problem = f"No {axis} coordinate was found" if given is None else f"No {axis}={given!r}"
            raise DataError(
                f"{problem} among {', '.join(map(str, data.variables))}. "
                "Name the coordinates with x= and y=."
            )
        names.append(name)
    xs, ys = data[names[0]], data[names[1]]
    for coordinate in (xs, ys):
        if coordinate.dtype.kind in "Mm":
            name = coordinate.name
            raise DataError(
                f"The coordinate {name!r} holds times, not numbers. For a diagram against time, "
                f"convert it to days: days = (data[{name!r}] - data[{name!r}][0]) / "
                f'numpy.timedelta64(1, "D"), then data.assign_coords({{{name!r}: days.variable}}). '
                "For maps through time, name it in spacetime= instead."
            )
        if coordinate.dtype.kind not in "fiu":
            raise DataError(
                f"The coordinate {coordinate.name!r} holds {coordinate.dtype}, not numbers. "
                "Convert it, or name other coordinates with x= and y=."
            )
    if _is_angular(xs, "x") and _is_angular(ys, "y"):
        # They may stand beside the projected or rotated coordinates that the CRS describes.
        base = crs.geodetic_crs if crs is not None and not crs.is_geographic else crs
        base = base.source_crs if base is not None and base.is_derived else base
        return xs, ys, base or CRS(4326)
    if crs is None or crs.is_geographic:
        return xs, ys, crs
    return _in_units_of(xs, crs), _in_units_of(ys, crs), crs


def is_grid_mapping(variable: xr.DataArray) -> bool:
    return any(name in variable.attrs for name in _CRS_ATTRIBUTES) and variable.ndim == 0


def is_position(variable: xr.DataArray) -> bool:
    """Whether this looks like a horizontal coordinate, and so not like a measurement."""
    name = str(variable.name).lower()
    return any(_is_angular(variable, axis) or name in _PLANAR[axis] for axis in "xy")


def decoded(variable: xr.DataArray) -> xr.Variable:
    """The values as numbers: fill values made NaN and packing undone, without loading them."""
    attrs, values = variable.attrs, variable.variable
    if values.dtype.kind not in "fiu":
        return values
    if "dtype" in variable.encoding and variable.name not in variable.dims:
        values = _within_valid_range(variable)
    for name in ("_FillValue", "missing_value", "nodata"):
        for marker in np.atleast_1d(attrs.get(name, [])):
            if isinstance(marker, np.number) and not np.isnan(marker):
                if values.dtype.kind == "f":
                    marker = values.dtype.type(marker)
                values = values.where(values != marker)
    scale, offset = attrs.get("scale_factor", 1), attrs.get("add_offset", 0)
    return values if (scale, offset) == (1, 0) else values.astype(float) * scale + offset


def too_many_dimensions(name: Hashable, dims: list[Hashable]) -> DataError:
    others = ", ".join(f"{dim}=0" for dim in dims[1:])
    return DataError(
        f"Variable {name!r} varies along {', '.join(map(repr, dims))} as well as in space, and a "
        f"stack has one such dimension. Select along the others with .sel(), or .isel({others})."
    )


def default_fill(dtype: np.dtype) -> Any:
    fill = _DEFAULT_FILLS.get(dtype.str[1:])
    return None if fill is None else dtype.type(fill)


def unragged(data: xr.Dataset) -> xr.Dataset:
    """CF's ragged arrays as one list of samples, each with the values of its station or track."""
    links = {
        name: variable
        for name, variable in data.variables.items()
        if variable.ndim == 1 and {"sample_dimension", "instance_dimension"} & set(variable.attrs)
    }
    # In a series of profiles, stations are spread over profiles before profiles over samples.
    for name in sorted(links, key=lambda name: "sample_dimension" in links[name].attrs):
        attrs, numbers = links[name].attrs, decoded(data[name]).values.astype(float)
        (own,) = data[name].dims
        if "sample_dimension" in attrs:
            instances, samples = own, attrs["sample_dimension"]
            counts = np.nan_to_num(numbers)
            fits = (
                samples in data.dims
                and 0 <= counts.min(initial=0) <= counts.sum() <= data.sizes[samples]
            )
            owners = np.repeat(np.arange(len(counts)), counts.astype(int) if fits else 0)
            used = np.arange(len(owners))
        else:
            instances, samples = attrs["instance_dimension"], own
            used = np.flatnonzero(numbers >= 0)
            fits = instances in data.dims and (numbers[used] < data.sizes[instances]).all()
            owners = numbers[used].astype(int) if fits else used
        if not fits or instances == samples:
            raise DataError(
                f"The ragged array's {name!r} does not fit the dimensions {instances!r} and "
                f"{samples!r}. Use the whole file, or export it again."
            )
        data = data.drop_vars([name])
        if len(used) < data.sizes[samples]:
            data = data.isel({samples: used})
        if instances not in data.variables:
            data = data.assign_coords(
                {instances: np.arange(data.sizes.get(instances, len(numbers)))}
            )
        data = data.isel({instances: xr.Variable(samples, owners)})
        data = data.assign_attrs({SERIES: instances})
    return data


def _within_valid_range(variable: xr.DataArray) -> xr.Variable:
    """NaN for what a file marks as invalid, or never had written.

    Only values as they were read are judged: arithmetic keeps attributes that no longer hold, but
    it drops the encoding.
    """
    attrs, encoding, values = variable.attrs, variable.encoding, variable.variable
    stored = np.dtype(encoding["dtype"])
    # The encoding holds the packing that xarray has undone, and the attributes any that is left.
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    slack = abs(scale) / 2 if stored.kind in "iu" else 0
    fill = default_fill(stored)
    is_netcdf = "source" in encoding and "rasterio_dtype" not in encoding
    if is_netcdf and fill is not None and {**attrs, **encoding}.get("_FillValue") is None:
        values = values.where(abs(values - (float(fill) * scale + offset)) > slack)

    stated = np.ravel(attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")]))
    if len(stated) != 2 or not any(isinstance(end, int | float | np.number) for end in stated):
        return values
    ends = np.array(
        [sign * np.inf if end is None else end for sign, end in zip((-1, 1), stated, strict=True)],
        float,
    )
    if not ends[0] <= ends[1]:
        return values
    # CF gives the range in packed units, but fractions beside packed integers are unpacked.
    unpacked = stored.kind in "iu" and any(isinstance(end, float | np.floating) for end in stated)
    if not unpacked:
        ends = np.sort(ends * scale + offset) + np.array([-slack, slack])
    elif "scale_factor" in attrs:
        ends = np.sort((ends - attrs.get("add_offset", 0)) / attrs["scale_factor"])
    if _is_angular(variable, "x"):
        ends = np.array([-360.0, 360.0])  # Files often state one convention and use the other.
    if values.dtype.kind == "f":
        with np.errstate(over="ignore"):
            ends = ends.astype(values.dtype)
    return values.where((values >= ends[0]) & (values <= ends[1]))


def _is_angular(variable: xr.DataArray, axis: str) -> bool:
    return (
        str(variable.name).lower() in _ANGULAR[axis]
        or variable.attrs.get("standard_name") == _ANGULAR[axis][1]
        or str(variable.attrs.get("units")).lower() in _DEGREE_UNITS[axis]
    )


def _find_axis(data: xr.Dataset, axis: str, crs: CRS | None) -> Hashable | None:
    # With no CRS, longitudes and latitudes say where the points are, and x and y do not.
    prefer_angular = crs is None or (crs.is_geographic and not crs.is_derived)
    ranked = []
    for name, variable in data.variables.items():
        attrs = variable.attrs
        angular = _is_angular(data[name], axis)
        declared = str(attrs.get("axis")).lower() == axis or attrs.get("standard_name") in (
            f"projection_{axis}_coordinate",
            f"grid_{_ANGULAR[axis][1]}",
        )
        if variable.ndim and (angular or declared or str(name).lower() in _PLANAR[axis]):
            rank = (name in data.dims, angular == prefer_angular, declared, name in data.coords)
            ranked.append((rank, name))
    return max(ranked, key=lambda entry: entry[0])[1] if ranked else None


def _declared_crs(data: xr.Dataset) -> CRS | None:
    named = [
        holder.get("grid_mapping")
        for variable in data.data_vars.values()
        for holder in (variable.encoding, variable.attrs)
    ]
    for name in [*named, *data.variables]:
        if name in data.variables and is_grid_mapping(data[name]):
            try:
                return parse_crs(_crs_of_mapping(data[name].attrs))
            except (pyproj.exceptions.CRSError, KeyError) as error:
                raise CRSError(
                    f"The grid mapping {name!r} does not describe a CRS ({error}). "
                    "Drop it, and give the CRS with src_crs=."
                ) from None
    for holder in (data, *data.data_vars.values()):
        if holder.attrs.get("crs"):
            return parse_crs(holder.attrs["crs"], "the attribute crs")
    return None


def _crs_of_mapping(attrs: dict[Any, Any]) -> CRS:
    """CF's parameters seldom name a datum, so SeaDataNet and others add an EPSG code to them."""
    stated = (value for name, value in attrs.items() if str(name).lower() in ("epsg_code", "epsg"))
    code = re.fullmatch(r"(?:.*EPSG:+)?(\d{4,5})(?:\.0)?", str(next(stated, "")).strip().upper())
    if code is None or {"crs_wkt", "spatial_ref"} & set(attrs):
        return CRS(CRS.from_cf(attrs))  # pyproj's subclasses of CRS cannot drop a vertical axis.
    if "grid_mapping_name" not in attrs:
        return CRS.from_epsg(code[1])
    described = CRS(CRS.from_cf(attrs))
    with suppress(pyproj.exceptions.CRSError):
        # Beside a projection, the code may be only that of its longitudes and latitudes.
        if _same_projection(described, coded := CRS.from_epsg(code[1])):
            return coded
    return described


def _lacks_only_the_datum(carried: CRS | None, declared: CRS | None) -> bool:
    """Whether the data's CRS names no datum, and is otherwise the one that the caller declares."""
    if carried is None or declared is None or carried.datum is None:
        return False
    if not carried.datum.name.lower().startswith(("undefined", "unknown")):
        return False
    if carried.ellipsoid is None or declared.ellipsoid is None:
        return False
    own, other = [
        (one.semi_major_metre, one.semi_minor_metre)
        for one in (carried.ellipsoid, declared.ellipsoid)
    ]
    # Attributes in single precision give the axes to half a metre.
    return np.allclose(own, other, rtol=0, atol=1) and _same_projection(carried, declared)


def _same_projection(first: CRS, second: CRS) -> bool:
    """Whether the two are the same apart from their datums. Two that have no projection are."""
    one, other = (crs.to_2d().coordinate_operation for crs in (first, second))
    same_kind = first.is_geographic == second.is_geographic
    return same_kind and one == other and math.isclose(unit_size(first), unit_size(second))


def _in_units_of(coordinate: xr.DataArray, crs: CRS) -> xr.DataArray:
    """CF files often give kilometres for a projection that is defined in metres."""
    if metres_in(coordinate.attrs.get("units")) != 1000 or unit_size(crs) == 1000:
        return coordinate
    return coordinate.copy(data=coordinate.data.astype(float) * (1000 / unit_size(crs)))
