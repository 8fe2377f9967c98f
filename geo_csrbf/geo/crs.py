"""Coordinate reference systems: parsing, units, and moving coordinates between them."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj
from pyproj import CRS, Transformer
from pyproj.crs import CompoundCRS

from geo_csrbf.core.points import Array, Bounds
from geo_csrbf.errors import CRSError

_EARTH_RADIUS = 6_371_000.0
_OTHER_BODY = 0.01  # The Earth's ellipsoids are within 0.2% of that radius, and Venus is 5% off.
_LONGEST_NAME = 100  # characters; enough for a PROJ string, and a tenth of a WKT
_SHORT_LENGTHS = {1.0: "m", 1000.0: "km", 0.3048: "ft", round(1200 / 3937, 9): "US ft"}
_COMPASS = {"east": (1, 0), "north": (0, 1), "west": (-1, 0), "south": (0, -1)}


def parse_crs(value: Any, option: str = "crs") -> CRS | None:
    """Anything pyproj understands, as a projected, geographic or local engineering CRS."""
    if value is None:
        return None
    try:
        crs = CRS.from_user_input(value)
    except (pyproj.exceptions.CRSError, TypeError, ValueError):
        raise CRSError(
            f"{option}={_shortened(repr(value))} is not a known coordinate reference system. "
            'Give an EPSG code such as "EPSG:32633", a PROJ string or WKT.'
        ) from None
    flat = crs.sub_crs_list[0] if crs.is_compound else crs
    if not (flat.is_projected or flat.is_geographic or flat.is_engineering):
        raise CRSError(
            f"{crs.name} is a {crs.type_name}, which has no map coordinates. "
            "Use a projected or geographic CRS."
        )
    return crs


def reconcile(carried: CRS | None, declared: CRS | None) -> CRS | None:
    """The CRS of some data, from the one they carry and the one given as ``src_crs``."""
    if carried is None or declared is None:
        return carried or declared
    if not same_crs(horizontal(carried), horizontal(declared)):
        raise CRSError(
            f"src_crs is {describe(declared)}, but the data say they are in {describe(carried)}. "
            "Leave src_crs out, or correct the data's CRS. To reproject, use crs=."
        )
    # A horizontal src_crs says nothing against the heights that the data declare.
    return carried if len(carried.axis_info) > len(declared.axis_info) else declared


def horizontal(crs: CRS | None) -> CRS | None:
    """The CRS without its vertical axis."""
    return crs.to_2d() if crs is not None and len(crs.axis_info) > 2 else crs


def with_vertical(crs: CRS | None, source: CRS | None) -> CRS | None:
    """``crs`` with the vertical CRS of ``source``, if it has one: heights are never transformed."""
    if crs is None or source is None or len(crs.axis_info) > 2 or not source.is_compound:
        return crs
    flat, vertical = source.sub_crs_list[:2]
    if same_crs(crs, flat):
        return source
    if not vertical.is_vertical:
        return crs
    return CRS(CompoundCRS(f"{crs.name} + {vertical.name}", [crs, vertical]).to_wkt())


def xy_axes(crs: CRS) -> tuple[Any, Any]:
    """The axes that x and y run along. A southing stays before its westing, as in GDAL."""
    first, second = crs.axis_info[:2]
    if first.direction == second.direction:  # Around a pole, both follow meridians.
        swapped = first.name.lower().startswith("north")
    elif crs.is_geographic:
        swapped = first.direction in ("north", "south")
    else:
        swapped = (first.direction, second.direction) == ("north", "east")
    return (second, first) if swapped else (first, second)


def compass(crs: CRS | None) -> Array:
    """(2, 2): the columns are the directions of x and y on the map, as (east, north)."""
    directions = [] if crs is None else [_COMPASS.get(axis.direction) for axis in xy_axes(crs)]
    if not directions or None in directions or np.dot(*np.array(directions)):
        return np.eye(2)
    return np.array(directions, float).T


def is_west_positive(crs: CRS) -> bool:
    """Whether longitudes grow westwards, as planetographic ones do."""
    return crs.is_geographic and xy_axes(crs)[0].direction == "west"


def other_body_radius(crs: CRS) -> float | None:
    """The mean radius in metres of the moon or planet that a CRS maps; None for the Earth."""
    if crs.ellipsoid is None:
        return None
    radius = (2 * crs.ellipsoid.semi_major_metre + crs.ellipsoid.semi_minor_metre) / 3
    return radius if abs(radius / _EARTH_RADIUS - 1) > _OTHER_BODY else None


def is_geographic(crs: CRS | None) -> bool:
    return crs is not None and crs.is_geographic


def same_crs(first: CRS | None, second: CRS | None) -> bool:
    if first is None or second is None or first is second:
        return first is second
    return first.equals(second, ignore_axis_order=True)


def unit_size(crs: CRS) -> float:
    """One unit of the coordinates in metres; in degrees if the CRS is geographic."""
    factor = crs.axis_info[0].unit_conversion_factor
    return round(math.degrees(factor), 12) if crs.is_geographic else factor


def unit_name(crs: CRS | None) -> str:
    """A short name for messages; empty if there is no CRS."""
    if crs is None:
        return ""
    # By size, since every dialect of WKT has its own spelling.
    known = {1.0: "degree", 0.9: "grad"} if crs.is_geographic else _SHORT_LENGTHS
    return known.get(round(unit_size(crs), 9), crs.axis_info[0].unit_name)


def fit_unit_name(crs: CRS | None) -> str:
    """Of the lengths of a fit in ``crs``. A geographic one is on the sphere."""
    return "m" if is_geographic(crs) else unit_name(crs)


def describe_fit(crs: CRS | None) -> str:
    return f"the sphere of {describe(crs)}" if is_geographic(crs) else describe(crs)


def height_unit(crs: CRS) -> float:
    """Metres in the unit that heights are taken to have in this CRS."""
    if len(crs.axis_info) > 2:
        return float(crs.axis_info[2].unit_conversion_factor)
    return 1.0 if crs.is_geographic else unit_size(crs)


def describe(crs: CRS | None) -> str:
    if crs is None:
        return "none (planar)"
    identifier = crs.to_json_dict().get("id")
    if identifier:
        return f"{identifier['authority']}:{identifier['code']} ({crs.name})"
    if crs.name.lower() not in ("unknown", "unnamed", "undefined", ""):
        return _shortened(crs.name)
    if crs.srs.startswith("+"):
        return _shortened(crs.srs.replace(" +type=crs", "").replace(" +no_defs", ""))
    flat = crs.source_crs if crs.is_bound else crs
    method = flat.coordinate_operation if flat is not None else None
    return f"an unnamed {crs.type_name if method is None else method.method_name}"


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_NAME else f"{text[:_LONGEST_NAME]}..."


def full_turn(crs: CRS) -> float:
    """360 degrees, in the unit of a geographic CRS."""
    return 360 / unit_size(crs)


def wrap(longitude: Array, centre: Array | float, turn: float = 360.0) -> Array:
    """The same meridians, within half a turn of ``centre``. Those already there are unchanged."""
    with np.errstate(invalid="ignore"):
        return longitude - turn * np.round((longitude - centre) / turn)


def reproject(xy: Array, source: CRS | None, target: CRS | None) -> Array:
    """Transform (n, 2) coordinates, x or longitude first. Places with no image are not finite."""
    if source is None or target is None or same_crs(source, target):
        return xy
    x = wrap(xy[:, 0], 0.0, full_turn(source)) if source.is_geographic else xy[:, 0]
    y = xy[:, 1]
    if len(xy) == 1:  # pyproj would turn an array of one into a scalar, with a warning.
        return np.array([_transformer(source, target).transform(x[0], y[0])])
    return np.column_stack(_transformer(source, target).transform(x, y))


def reproject_bounds(bounds: Bounds, source: CRS | None, target: CRS | None) -> Bounds | None:
    """A box sure to hold the image of ``bounds``; None if part of it has no image."""
    if source is None or target is None or same_crs(source, target):
        return bounds
    steps = np.linspace(bounds[:2], bounds[2:], 17)
    lattice = np.stack(np.meshgrid(steps[:, 0], steps[:, 1]), axis=-1)
    image = reproject(lattice.reshape(-1, 2), source, target).reshape(lattice.shape)
    if not np.isfinite(image).all():
        return None
    # Between samples the image bulges by less than a step, and a pole or a cut makes a step huge.
    margin = np.maximum(*(np.abs(np.diff(image, axis=axis)).max(axis=(0, 1)) for axis in (0, 1)))
    return (*(image.min(axis=(0, 1)) - margin), *(image.max(axis=(0, 1)) + margin))


def _x_first(crs: CRS) -> CRS:
    """PROJ's ``always_xy`` leaves a latitude before a longitude that grows westwards."""
    if not is_west_positive(crs) or crs.axis_info[0].direction == "west":
        return crs
    described = crs.to_2d().to_json_dict()
    own = described.get("source_crs", described)
    own["coordinate_system"]["axis"].reverse()
    own.pop("id", None)
    return CRS.from_json_dict(described)


@lru_cache(maxsize=32)
def _transformer(source: CRS, target: CRS) -> Transformer:
    try:
        return Transformer.from_crs(_x_first(source), _x_first(target), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise CRSError(
            f"There is no transformation from {describe(source)} to {describe(target)}. "
            "Give everything in one CRS."
        ) from None
