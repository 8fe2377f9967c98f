"""Which columns of a table are the coordinates, and in what CRS."""

from dataclasses import replace

import numpy as np
import pyproj

from geo_csrbf.core.points import Array
from geo_csrbf.errors import CRSError, DataError, warn
from geo_csrbf.geo.crs import same_crs
from geo_csrbf.geo.lengths import metres_in
from geo_csrbf.ingest.cleaning import USUAL_MARKERS
from geo_csrbf.ingest.source import listed
from geo_csrbf.io.readers.request import Request, Table
from geo_csrbf.io.readers.tables import headers
from geo_csrbf.io.readers.tables.cells import is_numeric, mostly_numbers, to_numbers

_BACKWARDS = (
    ("w", "west", "degw", "degreeswest", "degreesw"),
    ("s", "south", "degs", "degreessouth", "degreess"),
)


def with_default_crs(table: Table, request: Request) -> Table:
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
        _check_column_order(table)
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
    columns = []
    for axis, name in enumerate(names):
        named_angle = _is_angle(name)
        angular = crs.is_geographic if crs else named_angle
        numbers = to_numbers(table, name, request, ("EW", "NS")[axis] if angular else "")
        values = numbers.to_numpy(dtype=float, na_value=np.nan, copy=True)
        if named_angle and headers.unit(name) in _BACKWARDS[axis] and not (values < 0).any():
            values = -values
        if angular:
            values = _signed_by_neighbour(values, table, name, ("EW", "NS")[axis])
        for sentinel in request.nodata:
            # nodata=0 must not remove the points on an axis or the equator.
            if not isinstance(sentinel, str) and _stands_apart(values, sentinel):
                values[values == sentinel] = np.nan
        columns.append(values)
    return np.column_stack(columns)


def choose_crs(
    table: Table, names: tuple[str, str] | None, xy: Array, request: Request
) -> pyproj.CRS | None:
    """The CRS of the coordinates, after checking it against their names and values."""
    if request.planar:
        return None
    crs, source = request.crs or table.crs, table.source
    if request.crs and table.crs and not _same(request.crs, table.crs):
        warn(
            f"{source} says that it is in {table.crs.name}; crs= relabels it as "
            f"{request.crs.name} without moving any point."
        )
    finite = xy if np.isfinite(xy).all() else xy[np.isfinite(xy).all(axis=1)]
    if names and len(finite):
        _check_sentinels(table, names, xy)
    reach = [max(-axis.min(initial=0), axis.max(initial=0)) for axis in finite.T]
    could_be_degrees = reach[0] <= 720 and reach[1] <= 90
    named_degrees = table.degrees or (names is not None and all(map(_is_angle, names)))
    if names and (crs.is_geographic if crs else named_degrees):
        _check_degrees(table, names, xy, request)
    if crs is None and named_degrees and names:
        warn(
            f"{source} names no coordinate reference system: {names[0]!r} and {names[1]!r} were "
            "taken as WGS 84. Say so, or give another, with crs=4326."
        )
        return pyproj.CRS(4326)
    if crs is None:
        hint = "they look like degrees, which need crs=4326" if could_be_degrees else "give crs="
        warn(
            f"{source} names no coordinate reference system, so its coordinates are taken as "
            f"planar. To place the result on a map, {hint}; crs='planar' says there is none."
        )
    elif names and crs.is_projected:
        if named_degrees and could_be_degrees:
            raise CRSError(
                f"{names[0]!r} and {names[1]!r} in {source} are degrees, but {crs.name} is a "
                "projection. Give the system that the file is in, such as crs=4326."
            )
        _check_unit(source, names[0], crs)
    return crs


def _signed_by_neighbour(values: Array, table: Table, name: str, hemispheres: str) -> Array:
    """GPS logs put N or S, and E or W, in the column after each angle."""
    after = list(table.frame.columns).index(name) + 1
    if after == table.frame.shape[1] or not table.notation:
        return values
    column = table.frame.iloc[:, after]
    letters = {str(cell).strip().upper() for cell in column.dropna().iloc[:1000]}
    if not letters or not letters <= set(hemispheres):
        return values
    backwards = column.astype(str).str.strip().str.upper() == hemispheres[1]
    return np.where(backwards, -np.abs(values), values)


def _is_angle(name: str) -> bool:
    return (headers.axis_of(name) or (False,))[0]


def _same(one: pyproj.CRS, other: pyproj.CRS) -> bool:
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
    for sentinel in (0, *USUAL_MARKERS):
        marked = (xy[:, 0] == sentinel) & (xy[:, 1] == sentinel)
        # A handful of points says little about what is far.
        if marked.any() and (~marked).sum() > 5 and any(_stands_apart(v, sentinel) for v in xy.T):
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
                "If the coordinates are metres or feet, give their projection with crs=; if this "
                "marks a missing place, declare it with nodata=."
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


def _check_unit(source: str, name: str, crs: pyproj.CRS) -> None:
    stated, axis = metres_in(headers.unit(name)), crs.axis_info[0]
    if stated and abs(stated / axis.unit_conversion_factor - 1) > 1e-3:
        raise CRSError(
            f"The header {name!r} in {source} names another unit than that of {crs.name} "
            f"({axis.unit_name}). Give a crs= in the file's unit, or correct the file."
        )


def _check_column_order(table: Table) -> None:
    """Surveyors' files often begin with a point number, and then have northing before easting."""
    frame = table.frame.dropna(axis=1, how="all")
    if frame.shape[1] <= 3:
        return
    first = frame.iloc[:, 0].dropna()
    numbered = is_numeric(first) and (first % 1 == 0).all() and (np.diff(first) > 0).all()
    if numbered or not (is_numeric(first) or mostly_numbers(first)):
        raise DataError(
            f"{table.source} has no header, and the first of its {frame.shape[1]} columns looks "
            "like a label rather than x. Name them in order, as in names='id,x,y,z' or "
            "names='id,y,x,z'."
        )
    warn(
        f"{table.source} has no header: the first three of its {frame.shape[1]} columns were "
        "taken as x, y and z. Name them all, in order, with names=."
    )


def ends_in_total(xy: Array) -> bool:
    """Whether the last row, though it has no label, holds the sums of the coordinates."""
    if len(xy) < 6:
        return False
    last, rest = xy[-1], xy[:-1]
    with np.errstate(all="ignore"):
        return all(
            np.isclose(last[axis], np.nansum(rest[:, axis]), rtol=1e-6, atol=0)
            and not (np.abs(rest[:, axis]) * 2 >= abs(last[axis])).any()
            for axis in (0, 1)
        )
