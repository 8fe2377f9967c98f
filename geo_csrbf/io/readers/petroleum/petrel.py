"""Petrel's points with attributes, and its well tops, which have the same header."""

import re
from dataclasses import replace

import pandas as pd

from geo_csrbf.errors import warn
from geo_csrbf.geo.lengths import metres_in
from geo_csrbf.io.readers.petroleum.columns import read_columns
from geo_csrbf.io.readers.request import Request, Table
from geo_csrbf.io.readers.tables.cells import is_numeric

HEADER = re.compile(
    rb"(?:(?![ \t]*(?:BEGIN HEADER|[-+.\d])).*\n)*+"  # Comments and a version, but no points.
    rb"[ \t]*BEGIN HEADER[ \t]*\n(?P<names>(?:.*\n)*?)[ \t]*END HEADER.*\n?",
    re.IGNORECASE,
)

_UNDEFINED = -999
# Without a comma only capitals make a type, since well tops have names such as "Date picked".
_TYPES = "(?:STRING|FLOAT|REAL|DOUBLE|INT|BOOL|DATE)"
_TYPE = re.compile(rf"^(?:(?i:{_TYPES})\w*\s*,\s*|{_TYPES}(?:EGER|EAN|TIME|\d+)?\s+)")
_UNIT = r"(?im)^\s*#\s*Unit in {}\s*:\s*(\w+)"


def read_points(text: bytes, request: Request, source: str) -> Table:
    header = HEADER.match(text)
    assert header is not None
    lines = filter(None, map(str.strip, header["names"].decode().split("\n")))
    names = [_TYPE.sub("", line).strip('"') for line in lines if not line.startswith("#")]
    first_line = header[0].count(b"\n") + 1
    table = read_columns(text[header.end() :], names, first_line, request, source)
    frame = table.frame.apply(_without_undefined, args=(request, source))
    table = replace(table, frame=frame)
    # Where the comments also speak of time, z may be in milliseconds.
    mentions_time = re.search(rb"(?im)^[ \t]*#.*\b(?:time|ms|twt)\b", header[0])
    if (unit := _unit(header[0], "depth")) and "Z" in frame and not mentions_time:
        table = replace(table, attributes={"Z": {"units": unit}})
    if (unit := _unit(header[0], "X and Y direction")) and {"X", "Y"} <= set(frame):
        # With the unit in their names, the coordinates are checked against the CRS.
        x, y = f"X ({unit})", f"Y ({unit})"
        table = replace(table, frame=table.frame.rename(columns={"X": x, "Y": y}), xy=(x, y))
    return table


def _unit(header: bytes, quantity: str) -> str | None:
    stated = re.search(_UNIT.format(quantity), header.decode())
    if stated is None or not metres_in(stated[1]):
        return None
    return "US_survey_foot" if stated[1].lower() == "ftus" else stated[1]


def _without_undefined(column: pd.Series, request: Request, source: str) -> pd.Series:
    if not is_numeric(column):
        return column.mask(column == str(_UNDEFINED))
    marked = column == _UNDEFINED
    others = column[~marked]
    # Petrel writes depths as negative elevations, so a horizon can really pass through -999.
    if column.name in ("X", "Y", "Z") and others.min() < _UNDEFINED < others.max():
        if marked.any() and _UNDEFINED not in request.nodata:
            warn(
                f"{source}, line {marked.idxmax()}: {column.name} is {_UNDEFINED}, which lies "
                "among the other values and was kept. If it is Petrel's mark for a missing value, "
                f"declare it with nodata={_UNDEFINED}."
            )
        return column
    return column.mask(marked) if marked.any() else column
