"""What the user asked of a file, validated once, and what each format's reader hands back."""

from __future__ import annotations

import codecs
import numbers
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd
import pyproj

from geo_csrbf.errors import OptionError
from geo_csrbf.geo.crs import parse_crs
from geo_csrbf.geo.lengths import Length
from geo_csrbf.ingest.numerals import Notation
from geo_csrbf.io.readers.tables import headers

WHITESPACE = " "
"""The separator that stands for any run of spaces and tabs."""

MAX_ROWS = 50_000_000
"""At most so many rows are made from cells or along lines. With geometries they take 10 GB."""

_LETTERS = {"p": "point", "n": "y", "e": "x", "x": "x", "y": "y", "z": "z", "d": "description"}
_SEPARATORS = {
    "tab": "\t",
    "\\t": "\t",
    "space": WHITESPACE,
    "whitespace": WHITESPACE,
    "comma": ",",
    "semicolon": ";",
}
_LIDAR_CLASSES = {"unclassified": 1, "ground": 2, "building": 6, "water": 9, "road": 11}


@dataclass(frozen=True)
class Request:
    """The options of `read_points`."""

    columns: tuple[str, ...] = ()
    crs: pyproj.CRS | None = None
    planar: bool = False
    x: str | None = None
    y: str | None = None
    time: str | None = None
    nodata: tuple[float | str, ...] = ()
    layer: str | None = None
    classes: tuple[int, ...] = ()
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    names: tuple[str, ...] = ()
    skip_rows: int = 0
    densify: Length | Literal["auto"] | None = None
    optional: tuple[str, ...] = ()
    """Further columns to keep beside ``columns``, of any type, if the file has them."""
    default_crs: pyproj.CRS | None = None
    """For a file that names none, unless its columns plainly hold another kind of coordinates."""
    sufficient: str | None = None
    """Without ``columns``: if the file has this column, the others need not be read."""
    keeps_null_rows: bool = False
    """Keep the rows of a text table that say NaN or the like throughout, but not its blank ones.

    In a table of vertices, such a row ends a line.
    """

    @classmethod
    def of(cls, **given: Any) -> Request:
        options = defaultdict(lambda: None, given)
        if options["crs"] is not None and options["src_crs"] is not None:
            raise OptionError(
                "In reading a file, crs= is another name for src_crs=. Give only src_crs=; to "
                "reproject, give crs= to the fit."
            )
        spelling = "src_crs" if options["crs"] is None else "crs"
        crs = options[spelling]
        planar = isinstance(crs, str) and crs.strip().lower() == "planar"
        if (options["x"] is None) != (options["y"] is None):
            raise OptionError("Give both x= and y=, or neither.")
        if options["x"] is not None and options["x"] == options["y"]:
            raise OptionError(f"x= and y= both name {options['x']!r}. Name two columns.")
        return cls(
            columns=tuple(dict.fromkeys(map(str, _several(options["column"])))),
            crs=None if planar else parse_crs(crs, spelling),
            planar=planar,
            x=_text(options["x"]),
            y=_text(options["y"]),
            time=_text(options["time"]),
            nodata=tuple(map(_sentinel, _several(options["nodata"]))),
            layer=_text(options["layer"]),
            classes=tuple(map(_lidar_class, _several(options["classes"]))),
            separator=_separator(options["separator"]),
            decimal=_decimal(options["decimal"]),
            encoding=_encoding(options["encoding"]),
            names=_names(options["names"]),
            skip_rows=_skip_rows(options["skip_rows"] or 0),
            densify=_densify(options["densify"]),
            optional=tuple(_several(options["optional"])),
            default_crs=options["default_crs"],
            sufficient=options["sufficient"],
        )

    def optional_among(self, names: Sequence[str]) -> list[str]:
        return [name for name in self.optional if headers.matches(name, names)]

    def needed(self, names: Sequence[str]) -> list[str] | None:
        """Those that must be read besides the coordinates; None for all."""
        if self.columns:
            return self.wanted(names)
        if self.sufficient and headers.matches(self.sufficient, names):
            return [self.sufficient, *self.wanted(names)]
        return None

    def wanted(self, names: Sequence[str]) -> list[str]:
        """Every column asked for by name from a file that has these."""
        single = [name for name in (self.x, self.y, self.time) if name]
        return [*self.columns, *single, *self.optional_among(names)]


@dataclass(frozen=True)
class Table:
    """A file's rows as stored. The index numbers them as the user's own software would."""

    frame: pd.DataFrame
    source: str
    """The file's name, for messages."""
    row_word: str = "row"
    crs: pyproj.CRS | None = None
    xy: tuple[str, str] | None = None
    """The coordinate columns, where the format fixes them."""
    geometry: str | None = None
    """A column of shapely geometries, in place of coordinate columns."""
    notation: Notation | None = None
    """What is known of how the cells write numbers. Only text tables and workbooks have one."""
    headerless: bool = False
    """The names x, y and z come from the order of the columns alone."""
    degrees: bool = False
    """The file says that the coordinates are longitude and latitude, whatever their names."""
    constant_z: bool = False
    """The geometries have one height throughout, so the values are more likely an attribute."""
    attributes: dict[str, dict[str, str]] = field(default_factory=dict)
    """What the file says of some columns, as CF's attributes, such as their units."""

    def where(self, row: Any) -> str:
        return f"{self.source}, {self.row_word} {row}"


def _several(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if pd.api.types.is_list_like(value) else [value]


def _text(value: Any) -> str | None:
    return None if value is None else str(value)


def _separator(value: Any) -> str | None:
    if value is None:
        return None
    separator = _SEPARATORS.get(str(value).lower(), str(value))
    if separator not in set("\t ,;|:~^!&@/"):
        raise OptionError(
            f"separator={value!r} cannot separate columns. Give one character such as ',' ';' "
            "or '|', or 'tab' or 'space'."
        )
    return separator


def _decimal(value: Any) -> str | None:
    mark = {"point": ".", "comma": ","}.get(str(value).lower(), value)
    if mark not in (None, ".", ","):
        raise OptionError(f"decimal={value!r} is not a decimal mark. Give '.' or ','.")
    return mark


def _encoding(value: Any) -> str | None:
    if value is None:
        return None
    try:
        "x".encode(value)  # Refuses codecs such as hex, which are not for text.
        return codecs.lookup(value).name
    except (LookupError, TypeError, ValueError):
        raise OptionError(
            f"encoding={value!r} is not a text encoding. Give one such as utf-8, cp1251 or "
            "shift_jis."
        ) from None


def _sentinel(value: Any) -> float | str:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        if isinstance(value, str):
            return value.strip()
        raise OptionError(f"nodata={value!r} is neither a number nor a text.") from None


def _lidar_class(value: Any) -> int:
    text = str(value).strip().lower()
    if text in _LIDAR_CLASSES:
        return _LIDAR_CLASSES[text]
    if text.isdecimal() and len(text) <= 3 and int(text) < 256:
        return int(text)
    raise OptionError(
        f"classes={value!r} is not a lidar class. Give numbers from 0 to 255, or "
        f"{', '.join(_LIDAR_CLASSES)}."
    )


def _names(value: Any) -> tuple[str, ...]:
    code = value.strip().lower() if isinstance(value, str) else ""
    if code and set(code) <= set(_LETTERS) and {"x", "y"} <= set(map(_LETTERS.get, code)):
        value = ",".join(_LETTERS[letter] for letter in code)
    parts = value.split(",") if isinstance(value, str) else _several(value)
    names = tuple(str(name).strip() for name in parts)
    if len(names) == 1 or "" in names or len(set(names)) < len(names):
        raise OptionError(
            f"names={value!r} must give each column its own name, in order, as in 'id,y,x,z', "
            "or be a code such as 'pnezd'."
        )
    return names


def _skip_rows(value: Any) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < 0:
        raise OptionError(f"skip_rows={value!r} must be a whole number, 0 or more.")
    return int(value)


def _densify(value: Any) -> Length | Literal["auto"] | None:
    word = value.strip().lower() if isinstance(value, str) else None
    if value is None or value is False or word == "none":
        return None
    return "auto" if value is True or word == "auto" else Length.parse("densify", value)
