"""Where an xarray object keeps its coordinates, its CRS and its missing-value markers."""

from collections.abc import Hashable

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
_CRS_ATTRIBUTES = ("crs_wkt", "spatial_ref", "grid_mapping_name")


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
    crs = reconcile(_declared_crs(data), crs)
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
    for name in ("_FillValue", "missing_value", "nodata"):
        for marker in np.atleast_1d(attrs.get(name, [])):
            if isinstance(marker, np.number) and not np.isnan(marker):
                if values.dtype.kind == "f":
                    marker = values.dtype.type(marker)
                values = values.where(values != marker)
    scale, offset = attrs.get("scale_factor", 1), attrs.get("add_offset", 0)
    return values if (scale, offset) == (1, 0) else values.astype(float) * scale + offset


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
                return parse_crs(CRS.from_cf(data[name].attrs))
            except (pyproj.exceptions.CRSError, KeyError) as error:
                raise CRSError(
                    f"The grid mapping {name!r} does not describe a CRS ({error}). "
                    "Drop it, and give the CRS with src_crs=."
                ) from None
    for holder in (data, *data.data_vars.values()):
        if holder.attrs.get("crs"):
            return parse_crs(holder.attrs["crs"], "the attribute crs")
    return None


def _in_units_of(coordinate: xr.DataArray, crs: CRS) -> xr.DataArray:
    """CF files often give kilometres for a projection that is defined in metres."""
    if metres_in(coordinate.attrs.get("units")) != 1000 or unit_size(crs) == 1000:
        return coordinate
    return coordinate.copy(data=coordinate.data.astype(float) * (1000 / unit_size(crs)))
