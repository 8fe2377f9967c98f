"""Which columns of a table are the coordinates, and in what CRS."""

from dataclasses import replace

import numpy as np
import pyproj

from geo_csrbf.core.points import Array
from geo_csrbf.errors import CRSError, DataError, listed, warn
from geo_csrbf.geo.crs import describe, same_crs, unit_name
from geo_csrbf.geo.lengths import metres_in
from geo_csrbf.io.readers import angles
from geo_csrbf.io.readers.angles import is_angle
from geo_csrbf.io.readers.request import Request, Table
from geo_csrbf.io.readers.tables import headers
from geo_csrbf.io.readers.tables.cells import to_numbers
from geo_csrbf.io.readers.tables.positions import check_column_order

SAME_UNIT = 1e-3
"""Units within this share of each other count as one, as files call the US survey foot "foot"."""

# These numbers often stand for a missing coordinate in a file.
_USUAL_MARKERS = (-999999, -99999, -32768, -32767, -9999.9, -9999, -999.9, -999, 9999, 32767, 99999)
# With no more other points than this, their spread says little about what is far from them.
_TOO_FEW_TO_JUDGE = 5
# Longitudes may run on past a full turn, as along a track that crosses the antimeridian.
_MAX_LONGITUDE = 720


def with_default_crs(table: Table, request: Request) -> Table:
    """The table in `Request.default_crs`, unless it has a CRS or that one cannot be meant."""
    default = request.default_crs
    if default is None or table.crs is not None or request.crs is not None:
        return table
    named = [request.x, request.y] if request.x and request.y else list(table.frame.columns)
    only_degrees = table.degrees or list(headers.coordinate_pairs(named)) == ["lon"]
    return table if only_degrees and not default.is_geographic else replace(table, crs=default)


def find_columns(table: Table, request: Request) -> tuple[str, str] | None:
    """The names of x and y; None if geometries give the places."""
    names = list(table.frame.columns)
    if request.x and request.y:
        x, y = (headers.find(name, names, table.source) for name in (request.x, request.y))
        return x, y
    if table.xy or table.geometry:
        return table.xy
    if table.headerless:
        check_column_order(table, request)
    pairs = headers.coordinate_pairs(names)
    if not pairs:
        if headers.geometry_column(names):
            return None
        raise DataError(
            f"No columns of {table.source} are named like coordinates. It has "
            f"{listed(names)}. Choose two with x= and y= or, if those are not the "
            "columns' names, give names=."
        )
    crs = request.crs or table.crs
    geographic = not request.planar and (crs is None or crs.is_geographic)
    if "lon" in pairs and (geographic or len(pairs) == 1):
        families = ["lon"]
    else:
        families = [family for family in pairs if family != "lon"]
    xs, ys = ([name for family in families for name in pairs[family][axis]] for axis in (0, 1))
    # R writes its row numbers under the name X.
    if "x" in xs and "X" in xs and "Y" not in ys:
        xs.remove("X")
    if len(xs) > 1 or len(ys) > 1:
        raise DataError(
            f"The coordinates in {table.source} could be any of {listed(xs + ys)}. "
            "Choose two with x= and y=."
        )
    return xs[0], ys[0]


def read_coordinates(table: Table, names: tuple[str, str], request: Request) -> Array:
    """(n, 2), NaN where a place is missing."""
    crs = request.crs or table.crs
    columns, lettered = [], False
    angular = [crs.is_geographic if crs else is_angle(name) for name in names]
    for axis, name in enumerate(names):
        if angular[axis]:
            values, has_letters = angles.read_degrees(table, name, request, axis)
            lettered |= has_letters
        else:
            values = to_numbers(table, name, request).to_numpy(float, na_value=np.nan)
        for sentinel in request.nodata:
            # nodata=0 must not remove the points on an axis or the equator.
            if not isinstance(sentinel, str) and _stands_apart(values, sentinel):
                values = np.where(values == sentinel, np.nan, values)
        columns.append(values)
    xy = np.column_stack(columns)
    # Plain numbers under x and y are far more often metres with the wrong CRS.
    if all(angular) and not request.planar and (lettered or all(map(is_angle, names))):
        return angles.unpacked(xy, lettered, table, names)
    return xy


def choose_crs(
    table: Table, names: tuple[str, str] | None, xy: Array, request: Request
) -> pyproj.CRS | None:
    """The CRS of the coordinates, after checking it against their names and values."""
    if request.planar:
        return None
    crs, source = request.crs or table.crs, table.source
    if request.crs and table.crs and not same_horizontal_crs(request.crs, table.crs):
        warn(
            f"{source} says that it is in {describe(table.crs)}; src_crs= relabels it as "
            f"{describe(request.crs)} without moving any point."
        )
    elif request.crs and table.crs and len(table.crs.axis_info) > len(request.crs.axis_info):
        crs = table.crs  # It also knows the unit of the heights.
    finite = xy if np.isfinite(xy).all() else xy[np.isfinite(xy).all(axis=1)]
    if names and len(finite):
        _check_sentinels(table, names, xy)
    largest_x, largest_y = (max(-axis.min(initial=0), axis.max(initial=0)) for axis in finite.T)
    could_be_degrees = largest_x <= _MAX_LONGITUDE and largest_y <= 90
    named_degrees = table.degrees or (names is not None and all(map(is_angle, names)))
    if names and (crs.is_geographic if crs else named_degrees):
        _check_degrees(table, names, xy, request)
    if crs is None and named_degrees and names:
        warn(
            f"{source} names no coordinate reference system: {names[0]!r} and {names[1]!r} were "
            "taken as WGS 84. Say so, or give another, with src_crs=4326."
        )
        return pyproj.CRS(4326)
    if crs is None:
        hint = (
            "they look like degrees, which need src_crs=4326"
            if could_be_degrees
            else "give src_crs="
        )
        warn(
            f"{source} names no coordinate reference system, so its coordinates are taken as "
            f"planar. To place the result on a map, {hint}; src_crs='planar' says there is none."
        )
    elif names and crs.is_projected:
        if named_degrees and could_be_degrees:
            raise CRSError(
                f"{names[0]!r} and {names[1]!r} in {source} are degrees, but {crs.name} is a "
                "projection. Give the system that the file is in, such as src_crs=4326."
            )
        check_unit(source, names[0], crs)
    return crs


def same_horizontal_crs(one: pyproj.CRS, other: pyproj.CRS) -> bool:
    """Two descriptions of one EPSG code count as the same, as a .prj file and the code do."""
    one, other = one.to_2d(), other.to_2d()
    code = one.to_epsg()
    return same_crs(one, other) or bool(code and code == other.to_epsg())


def _stands_apart(values: Array, sentinel: float) -> bool:
    """Whether a value occurs, further from all the others than they spread."""
    marked = values == sentinel
    if not marked.any():
        return False
    others = values[~marked & np.isfinite(values)]
    if not len(others):
        return False
    low, high = others.min(), others.max()
    return bool(max(low - sentinel, sentinel - high) > high - low)


def _check_sentinels(table: Table, names: tuple[str, str], xy: Array) -> None:
    alike = xy[:, 0] == xy[:, 1]
    for sentinel in (0, *_USUAL_MARKERS) if alike.any() else ():
        marked = alike & (xy[:, 0] == sentinel)
        if (
            marked.any()
            and (~marked).sum() > _TOO_FEW_TO_JUDGE
            and any(_stands_apart(v, sentinel) for v in xy.T)
        ):
            warn(
                f"{table.where(table.frame.index[marked.argmax()])}: {names[0]!r} and "
                f"{names[1]!r} are both {sentinel:g}, far from the other points. If that marks "
                f"a missing place, declare it with nodata={sentinel:g}."
            )


def _check_degrees(table: Table, names: tuple[str, str], xy: Array, request: Request) -> None:
    beyond = np.isfinite(xy[:, 1]) & (np.abs(xy[:, 1]) > 90)
    if beyond.any():
        row = beyond.argmax()
        if not (np.abs(xy[:, 0]) > 90).any() and abs(xy[row, 1]) <= 360:
            remedy = f"If latitude comes first, swap them with x={names[1]!r} and y={names[0]!r}."
        else:
            remedy = (
                "If the coordinates are metres or feet, give their projection with src_crs=; if "
                "this marks a missing place, declare it with nodata=."
            )
        raise CRSError(
            f"{table.where(table.frame.index[row])}: {xy[row, 1]:.10g} in column {names[1]!r} "
            f"cannot be a latitude. {remedy}"
        )
    if table.headerless and not request.x and not (np.abs(xy[:, 0]) > 90).any():
        warn(
            f"{table.source} has no header: its first column was taken as longitude and its "
            "second as latitude. Say so with names='lon,lat,z', or the reverse."
        )


def check_unit(source: str, name: str, crs: pyproj.CRS) -> None:
    """Refuse a projection whose unit is not the one in a coordinate's name, as in "X (ft)"."""
    unit = headers.unit(name).replace("ussurveyfoot", "usft")
    stated, axis = metres_in(unit), crs.axis_info[0]
    if stated and abs(stated / axis.unit_conversion_factor - 1) > SAME_UNIT:
        raise CRSError(
            f"The coordinate {name!r} in {source} names another unit than that of {crs.name} "
            f"({unit_name(crs)}). With src_crs=, give a CRS in the file's unit, or correct "
            "the file."
        )
