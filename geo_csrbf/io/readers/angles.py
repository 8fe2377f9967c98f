"""Longitudes and latitudes that are not plain degrees: in parts, packed, or signed by letters."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from geo_csrbf.core.points import Array
from geo_csrbf.errors import DataError, warn
from geo_csrbf.io.readers.request import Request, Table
from geo_csrbf.io.readers.tables import headers
from geo_csrbf.io.readers.tables.cells import is_numeric, to_numbers

_HEMISPHERES = ("EW", "NS")
# For each axis, these units in a column's name mean that its angles count west, or south.
_REVERSED_UNITS = (
    ("w", "west", "degw", "degreeswest", "degreesw"),
    ("s", "south", "degs", "degreessouth", "degreess"),
)
_DEGREES = re.compile(r"(.*?)(?:d|dd|deg|degs|degrees?|grad|grados|graus)?")
# These are the names of minutes, and then of seconds.
_PARTS = (
    "m|mm|(?:arc|dec|decimal)?(?:mins?|minut(?:es?|en|os))",
    "s|ss|(?:arc|dec|decimal)?(?:secs?|seconds?|sek(?:unden)?|seg(?:undos)?)",
)
_SIGN = r"ns|ew|hem\w*"
_WORDS = {"NORTH": "N", "SOUTH": "S", "EAST": "E", "WEST": "W", "OESTE": "W", "OUEST": "W"}
_SAMPLE_CELLS = 1000  # These are enough to tell whether a column holds only hemispheres.


def split_angles(names: Sequence[str]) -> dict[str, list[str]]:
    """For each column of degrees that has them, the columns of its minutes and seconds."""
    keys = [headers.key(name) if len(name) < headers.MAX_NAME_LENGTH else "" for name in names]
    if not any(map(is_angle, keys)):
        return {}
    # "Lat (deg)" and "Lat (min)" differ only in their brackets.
    full = [key + headers.unit(n) if "(" in n else key for key, n in zip(keys, names, strict=True)]
    parts = [[_axis_beside(key, words) for key in full] for words in _PARTS]
    # Beside lat_max, lat_min is a minimum.
    bounded = {_axis_beside(key, "max") for key in full}
    found: dict[str, list[str]] = {}
    for at, name in enumerate(names):
        angle, axis = headers.axis_of(keys[at]) or (False, 0)
        if not angle or axis in bounded or any(axes[at] is not None for axes in parts):
            continue
        for step, (words, axes) in enumerate(zip(_PARTS, parts, strict=True), 1):
            places = [n for n, other in enumerate(axes) if other == axis]
            # A bare "min" is minutes only if both angles have one.
            bare = [n for n, key in enumerate(keys) if re.fullmatch(f"(?:{words})\\d?", key)]
            places += [at + step] * (len(bare) > 1 and at + step in bare)
            if not places:
                break
            found.setdefault(name, []).append(names[min(places, key=lambda n: abs(n - at - step))])
    return found


def with_joined_angles(table: Table, request: Request) -> Table:
    """Degrees, minutes and seconds in columns of their own, as one column of degrees."""
    frame = table.frame
    # A nodata= from 0 to 60 is also a valid number of minutes or seconds, and marks no gap there.
    markers = [n for n in request.nodata if not isinstance(n, str) and not 0 <= n <= 60]
    for name, parts in split_angles([n for n in frame.columns if isinstance(n, str)]).items():
        axis = _axis_number(_stem(headers.key(name)))
        try:
            degrees, _ = _signed(table, name, request, axis, by_neighbour=False)
        except DataError:
            continue  # The error is raised later, if the column turns out to be a coordinate.
        if (degrees[np.isfinite(degrees)] % 1).any() or (np.abs(degrees) > 360).any():
            continue  # The column holds whole angles, in decimal or packed form.
        total, negative = np.abs(degrees), np.signbit(degrees)
        for place, part in enumerate(parts, 1):
            values, _ = _signed(table, part, request, axis, by_neighbour=False)
            values[np.isin(values, markers)] = np.nan
            if (beyond := np.abs(values) > 60).any():
                raise DataError(
                    f"{table.where(frame.index[beyond.argmax()])}: {values[beyond.argmax()]:g} in "
                    f"column {part!r} cannot be {('minutes', 'seconds')[place - 1]}. Correct it."
                )
            total, negative = total + np.abs(values) / 60**place, negative | (values < 0)
        frame = frame.drop(columns=parts, errors="ignore")
        frame[name] = np.where(negative, -total, total)
    return table if frame is table.frame else replace(table, frame=frame)


def read_degrees(table: Table, name: str, request: Request, axis: int) -> tuple[Array, bool]:
    """A column of signed angles, and whether letters gave their hemispheres."""
    values, lettered = _signed(table, name, request, axis, by_neighbour=True)
    if is_angle(name) and headers.unit(name) in _REVERSED_UNITS[axis] and not (values < 0).any():
        values = -values
    return values, lettered


def unpacked(xy: Array, lettered: bool, table: Table, names: tuple[str, str]) -> Array:
    """Degrees from NMEA's ddmm.mmm, or from ddmmss with a hemisphere. Others are unchanged."""
    if not (np.abs(xy[:, 1]) > 90).any() and not lettered:
        return xy
    sizes = np.abs(xy[np.isfinite(xy).all(axis=1)])
    if not len(sizes):
        return xy
    longitude, latitude = np.median(sizes, axis=0)
    # Without letters, a "latitude" of up to 360 is more likely a longitude in the wrong column.
    if latitude <= 360 and not (lettered and (latitude > 90 or longitude > 360)):
        return xy
    # As ddmm, no latitude is over 9000 and no longitude over 36000.
    with_seconds = lettered and (latitude > 9000 or longitude > 36000)
    degrees, sixtieths = np.abs(xy), np.zeros_like(xy)
    with np.errstate(invalid="ignore"):
        for _ in range(1 + bool(with_seconds)):
            degrees, last = np.divmod(degrees, 100)
            if (last > 60).any():
                return xy
            sixtieths = (sixtieths + last) / 60
    degrees = degrees + sixtieths
    if (degrees > [360, 90]).any():
        return xy
    if not lettered:
        warn(
            f"{names[1]!r} and {names[0]!r} in {table.source} are too large for degrees, and were "
            "read as NMEA's ddmm.mmm. If they are metres or feet, give their CRS with src_crs=."
        )
    return np.copysign(degrees, xy)


def is_angle(name: str) -> bool:
    if known := headers.axis_of(name):
        return known.is_angle
    qualified = headers.qualified_axis(name)
    return qualified is not None and qualified.family == "lon"


def _axis_number(name: str) -> int:
    """1 for a usual name of latitude, and otherwise 0."""
    axis = headers.axis_of(name)
    return axis.number if axis else 0


def _axis_beside(key: str, words: str) -> int | None:
    """The axis of the angle that a name such as "latmin" or "minlat" joins to one of the words."""
    if key.endswith(("degs", "degrees", "dms", "ddm")):
        return None
    for pattern in (f"(.+?)(?:{words})", f"(?:{words})(l.+|b.+)"):
        if (match := re.fullmatch(pattern, key)) and is_angle(match[1]):
            return _axis_number(match[1])
    return None


def _stem(key: str) -> str:
    """The "lat" of "latdeg"."""
    stem = _DEGREES.fullmatch(key)
    return stem[1] if stem and is_angle(stem[1]) else key


def _signed(
    table: Table, name: str, request: Request, axis: int, *, by_neighbour: bool
) -> tuple[Array, bool]:
    """The angles in a column, and whether letters gave their signs.

    With ``by_neighbour``, those letters may stand in another column.
    """
    column, lettered = table.frame[name], False
    if not is_numeric(column):
        letters = column.astype(str).str.extract(r"(?i)^\s*([NSEWO])[\s\d]|[^a-z]([NSEWO])\s*$")
        found = {*letters[0].dropna().str.upper(), *letters[1].dropna().str.upper()}
        lettered = bool(found)
        if "O" in found and axis == 0 and _o_is_east(found, name, table.source):
            east = column.map(
                lambda c: re.sub("(?i)^o|o$", "E", c.strip()) if isinstance(c, str) else c
            )
            table = replace(table, frame=east.to_frame(name))
    numbers = to_numbers(table, name, request, _HEMISPHERES[axis])
    values = numbers.to_numpy(dtype=float, na_value=np.nan, copy=True)
    if by_neighbour and not lettered and (signs := _hemispheres(table, name, axis)) is not None:
        return np.where(signs == _HEMISPHERES[axis][1], -np.abs(values), values), True
    return values, lettered


def _hemispheres(table: Table, name: str, axis: int) -> pd.Series | None:
    """The letters in the column after an angle, as in GPS logs, or in one named for them."""
    names = [str(other) for other in table.frame.columns]
    stem = re.escape(_stem(headers.key(name)))
    pattern = re.compile(f"(?:{stem})?(?:{_SIGN})|{stem}(?:dir\\w*|ref)")
    places = [n for n, other in enumerate(names) if pattern.fullmatch(headers.key(other))]
    after = names.index(name) + 1
    places += [after] if table.notation and after < len(names) else []
    allowed = {*_HEMISPHERES[axis], *("O" if axis == 0 else "")}
    for place in places:
        column = table.frame.iloc[:, place]
        if is_numeric(column):
            continue
        first = {str(cell).strip().upper() for cell in column.dropna().iloc[:_SAMPLE_CELLS]}
        if first and {_WORDS.get(word, word) for word in first} <= allowed:
            letters = column.astype(str).str.strip().str.upper().replace(_WORDS)
            found = set(letters.unique())
            east = "O" in found and _o_is_east(found, name, table.source)
            return letters.replace({"O": "E" if east else "W"})
    return None


def _o_is_east(letters: set[str], name: str, source: str) -> bool:
    """O is west in the Romance languages, but east in German and Dutch."""
    key = headers.key(name)
    if "W" in letters or re.search("la?e?nge|lengte", key):
        return True
    if "E" not in letters and not re.search("longitud(?!e)", key):
        warn(
            f"The letter O in the longitudes of {source} was read as west (oeste, ouest). If it "
            "is east (Ost), write E in its place."
        )
    return False
