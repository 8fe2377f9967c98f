"""A CRS and its axes as the CF attributes of a grid."""

import math
import re
import unicodedata
import warnings
from contextlib import suppress
from typing import Any

import pyproj
from pyproj import CRS

from geo_csrbf.geo.crs import is_west_positive, unit_name, unit_size, xy_axes

# As UDUNITS and GDAL spell them, by their size in metres.
_CF_LENGTHS = {1.0: "metre", 1000.0: "km", 0.3048: "ft", round(1200 / 3937, 12): "US_survey_foot"}
_FREE_TEXT = re.compile(r'\b(?:AREA|SCOPE|REMARK)\["(?:[^"]|"")*"')


def grid_mapping_attributes(crs: CRS) -> dict[str, Any]:
    attributes = _completed(_to_cf(crs))
    # Other text than ASCII becomes a NetCDF string, at which GMT gives up. Names define a CRS and
    # must stay, but the degree signs are in its descriptions.
    wkt = _FREE_TEXT.sub(lambda found: _ascii(found[0]), attributes["crs_wkt"])
    if crs.geodetic_crs is not None and unit_size(crs.geodetic_crs) != 1:
        attributes = {}  # CF's angles are degrees, and pyproj copies grads into them.
    return attributes | {"crs_wkt": wkt, "spatial_ref": wkt}


def _to_cf(crs: CRS) -> dict[str, Any]:
    with warnings.catch_warnings():
        # CF lacks some parameters of some projections, but crs_wkt holds them all.
        warnings.filterwarnings("ignore", ".*lost in conversion to CF|.*lose important projection")
        with suppress(KeyError):
            return crs.to_cf()
        # The WKT leaves out a parameter, such as a scale of 1, for which PROJ has a default.
        with suppress(KeyError, TypeError, pyproj.exceptions.CRSError):
            return CRS(crs.to_proj4()).to_cf() | {"crs_wkt": crs.to_wkt()}
    return {"crs_wkt": crs.to_wkt()}


def _completed(attributes: dict[str, Any]) -> dict[str, Any]:
    """pyproj does not give quite the parameters that CF requires of three projections."""
    name, parallel = attributes.get("grid_mapping_name"), attributes.get("standard_parallel")
    if not isinstance(parallel, int | float):
        return attributes
    if name == "polar_stereographic":
        attributes.setdefault("latitude_of_projection_origin", math.copysign(90.0, parallel))
    elif name == "lambert_conformal_conic":
        attributes.setdefault("latitude_of_projection_origin", parallel)
    elif name == "mercator" and "scale_factor_at_projection_origin" in attributes:
        del attributes["standard_parallel"]
    return attributes


def axis_attributes(crs: CRS | None) -> tuple[dict[str, str], dict[str, str]]:
    """For x, and for y."""
    if crs is None:
        return {"axis": "X"}, {"axis": "Y"}
    if crs.is_geographic and crs.is_derived:
        names, units = ("grid_longitude", "grid_latitude"), ("degrees", "degrees")
    elif crs.is_geographic:
        names = "longitude", "latitude"
        units = "degrees_west" if is_west_positive(crs) else "degrees_east", "degrees_north"
    else:
        names, size = ("projection_x_coordinate", "projection_y_coordinate"), unit_size(crs)
        units = (_CF_LENGTHS.get(round(size, 12), f"{size!r} metre"),) * 2
    if crs.is_geographic and unit_size(crs) != 1:
        units = (unit_name(crs),) * 2
    x, y = (
        {"axis": letter, "long_name": axis.name, "standard_name": name, "units": unit}
        for letter, axis, name, unit in zip("XY", xy_axes(crs), names, units, strict=True)
    )
    return x, y


def _ascii(text: str) -> str:
    letters = unicodedata.normalize("NFD", text.replace("°", " deg "))
    return letters.encode("ascii", "ignore").decode()
