"""Checks of single option values. Each takes the option's name and value, and normalises it."""

from __future__ import annotations

import difflib
import os
import re
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from shapely import Geometry

from geo_csrbf.core.points import Bounds
from geo_csrbf.errors import OptionError
from geo_csrbf.geo.derivatives import DERIVATIVES
from geo_csrbf.geo.lengths import Length, is_number, metres_in
from geo_csrbf.geo.masks import POLYGON_TYPES
from geo_csrbf.geo.rasters import RASTER_TYPES

Check = Callable[[str, Any], Any]

CRITERIA = ("gcv", "pooled-gcv", "reml", "cp")

_MOST_THRESHOLDS = 100
"""A chunk holds a layer for each, so this many take 0.8 GB in the largest default chunks."""


def suggestion(word: Any, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(str(word).lower(), list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def invalid(option: str, value: Any, expected: str, known: Collection[str] = ()) -> OptionError:
    shown = repr(value)
    if len(shown) > 80 or "\n" in shown:
        shown = f"<{type(value).__name__}>"
    hint = suggestion(value, known) if isinstance(value, str) else ""
    return OptionError(f"{option}={shown} is not valid: it must be {expected}.{hint}")


def one_of(*choices: str) -> Check:
    def check(option: str, value: Any) -> str:
        if isinstance(value, str) and value.lower() in choices:
            return value.lower()
        raise invalid(option, value, "one of " + ", ".join(map(repr, choices)), choices)

    return check


def whole(low: int, high: int) -> Check:
    def check(option: str, value: Any) -> int:
        if is_number(value) and value == int(value) and low <= value <= high:
            return int(value)
        raise invalid(option, value, f"a whole number from {low} to {high:,}")

    return check


def flag(option: str, value: Any) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise invalid(option, value, "True or False")


def positive(option: str, value: Any) -> float:
    if is_number(value) and value > 0:
        return float(value)
    raise invalid(option, value, "a positive number")


def fraction(option: str, value: Any) -> float:
    if is_number(value) and 0 <= value <= 1:
        return float(value)
    raise invalid(option, value, "a number from 0 to 1")


def probability(option: str, value: Any) -> float:
    if is_number(value) and 0 < value < 1:
        return float(value)
    raise invalid(option, value, "a probability between 0 and 1, such as 0.95")


def text(option: str, value: Any) -> str:
    if isinstance(value, str) and value:
        return value
    raise invalid(option, value, "a name")


def name(option: str, value: Any) -> Hashable:
    if isinstance(value, Hashable) and not isinstance(value, tuple):
        return value
    raise invalid(option, value, "a name")


def column(option: str, value: Any) -> Hashable:
    if isinstance(value, Hashable) and not isinstance(value, tuple | bool):
        return value
    raise invalid(option, value, "the name of a column")


def names(option: str, value: Any) -> tuple[Hashable, ...]:
    given = tuple(name(option, item) for item in _items(value))
    if not given or len(set(map(str, given))) < len(given):
        raise invalid(option, value, "a name, or a list of different names")
    return given


def radii(option: str, value: Any) -> tuple[Length, ...]:
    if not _items(value):
        raise invalid(option, value, "a length, or a list of lengths to choose from")
    return tuple(Length.parse(option, item) for item in _items(value))


def distance(option: str, value: Any) -> Length:
    return Length.parse(option, value, allow_zero=True)


def smoothing(option: str, value: Any) -> str | float:
    if isinstance(value, str) and value.lower() in CRITERIA:
        return value.lower()
    if is_number(value) and value >= 0:
        return float(value)
    raise invalid(option, value, f"{', '.join(map(repr, CRITERIA))} or a number ≥ 0", CRITERIA)


def anisotropy(option: str, value: Any) -> str | tuple[float, float]:
    if isinstance(value, str) and value.lower() in ("auto", "axes"):
        return value.lower()
    pair = _items(value)
    if len(pair) == 2 and all(map(is_number, pair)) and 1 <= pair[1] <= 100:
        return float(pair[0]) % 180, float(pair[1])
    raise invalid(
        option,
        value,
        '"auto", "axes", None, or (azimuth, ratio): the direction of the long axis in degrees '
        "clockwise from north, and the long over the short length, from 1 to 100",
    )


def limits(option: str, value: Any) -> str | tuple[Any, Any]:
    """``"data"``, or a pair of floats, rasters or Surfaces, in which an open end is infinite."""
    if isinstance(value, str) and value.lower() == "data":
        return "data"
    is_pair = not isinstance(value, Mapping | set) and getattr(value, "ndim", 1) == 1
    ends = _items(value) if is_pair else []
    if len(ends) == 2:
        low, high = _limit(ends[0], -np.inf), _limit(ends[1], np.inf)
        # A raster or a surface is compared with the other end once the points are known.
        least = low if isinstance(low, float) else -np.inf
        most = high if isinstance(high, float) else np.inf
        if low is not None and high is not None and least < most:
            return low, high
    expected = (
        "(low, high) with low below high, where each is a number, a raster, a Surface or None; "
        'or "data"'
    )
    raise invalid(option, value, expected, ["data"])


def _limit(end: Any, if_open: float) -> Any:
    """None if it is not valid."""
    if end is None:
        return if_open
    end = end.item() if getattr(end, "ndim", None) == 0 else end
    if is_number(end) or isinstance(end, float):
        return float(end)
    if isinstance(end, str):
        # GDAL reads names that are no files, but they all have a suffix, a folder or a prefix.
        return end if os.path.exists(end) or re.search(r"[/\\:]|\.[A-Za-z]", end) else None
    # The class Surface is in a higher layer, so it is known by a method.
    return end if isinstance(end, RASTER_TYPES) or hasattr(type(end), "zonal") else None


def nodata(option: str, value: Any) -> tuple[float, ...]:
    markers = _items(value)
    if all(is_number(item) or isinstance(item, float | np.floating) for item in markers):
        return tuple(float(item) for item in markers if is_number(item))  # The rest go anyway.
    raise invalid(option, value, "a number or a list of numbers")


def thresholds(option: str, value: Any) -> tuple[float, ...]:
    """In ascending order and without repeats, as the coordinate of a grid must be."""
    items = _items(value.item() if getattr(value, "ndim", None) == 0 else value)
    is_short_list = not isinstance(value, Mapping) and 0 < len(items) <= _MOST_THRESHOLDS
    if is_short_list and all(map(is_number, items)):
        # Adding zero turns -0.0 into 0.0, which keeps the sign out of the names of columns.
        return tuple(sorted({float(item) + 0.0 for item in items}))
    raise invalid(option, value, f"a number, or a list of 1 to {_MOST_THRESHOLDS} numbers")


def times(option: str, value: Any) -> Any:
    """Only the fit knows which kind of time is right, so they are read later."""
    if isinstance(value, Mapping | slice | bool):
        raise invalid(option, value, "a time or a list of times, as from pandas.date_range")
    return list(value) if isinstance(value, Iterator) else value


def weights(option: str, value: Any) -> Any:
    if isinstance(value, Hashable) and not isinstance(value, tuple):
        return value
    array = np.asarray(value, dtype=object if isinstance(value, Mapping) else None)
    if array.ndim == 1 and array.dtype.kind in "fiub":
        return array if isinstance(value, tuple) else value
    raise invalid(option, value, "the name of a column, or a number for each point")


def raster(option: str, value: Any) -> Any:
    if isinstance(value, RASTER_TYPES):
        return value
    raise invalid(option, value, "the path of a raster, or an xarray DataArray or Dataset")


def covariates(option: str, value: Any) -> dict[Hashable, Any]:
    """Each name, with its raster, its constant or None."""
    if isinstance(value, RASTER_TYPES) and not isinstance(value, str):
        raise invalid(option, value, 'names, or a raster for each name: {"elev": raster}')
    sources = value if isinstance(value, Mapping) else {}
    if not sources and not _items(value):
        return {}
    return {
        key: _covariate_source(f"{option}[{key!r}]", sources.get(key))
        for key in names(option, value)
    }


def _covariate_source(option: str, value: Any) -> Any:
    if value is None or isinstance(value, RASTER_TYPES):
        return value
    if is_number(value):
        return float(value)
    raise invalid(
        option, value, "the path of a raster, an xarray DataArray or Dataset, or a number"
    )


def resolution(option: str, value: Any) -> tuple[Length, Length]:
    sizes = _items(value)
    if len(sizes) not in (1, 2):
        raise invalid(option, value, "a length, or (width, height) of a cell")
    return Length.parse(option, sizes[0]), Length.parse(option, sizes[-1])


def bounds(option: str, value: Any) -> Bounds:
    edges = _items(value)
    # xmin may exceed xmax across the antimeridian, which is settled once the CRS is known.
    if len(edges) == 4 and all(map(is_number, edges)):
        xmin, ymin, xmax, ymax = map(float, edges)
        if xmin != xmax and ymin < ymax:
            return xmin, ymin, xmax, ymax
    raise invalid(option, value, "(xmin, ymin, xmax, ymax), with each minimum below its maximum")


def lines(option: str, value: Any) -> Any:
    if isinstance(value, (*POLYGON_TYPES, str)):
        return value
    if isinstance(value, list | tuple | np.ndarray) and all(
        isinstance(one, Geometry | None) for one in value
    ):
        return list(value)
    raise invalid(option, value, "lines or polygons: a GeoDataFrame, shapely geometries or a path")


def mask(option: str, value: Any) -> Any:
    """``"hull"``, a `Length`, or polygons."""
    if isinstance(value, POLYGON_TYPES):
        return value
    if isinstance(value, str):
        if value.lower() == "hull":
            return "hull"
        if os.path.exists(value):
            return Path(value)
    if is_number(value) or (isinstance(value, str) and value.strip()[:1] in tuple("0123456789.")):
        return Length.parse(option, value)
    raise invalid(option, value, '"hull", a distance, polygons, or an existing file', ["hull"])


def derivatives(option: str, value: Any) -> tuple[str, ...]:
    if isinstance(value, bool):
        return tuple(DERIVATIVES) if value else ()
    chosen = {one_of(*DERIVATIVES)(option, item) for item in _items(value)}
    return tuple(kind for kind in DERIVATIVES if kind in chosen)


def unit(option: str, value: Any) -> float:
    metres = metres_in(value)
    if metres is None:
        raise invalid(option, value, 'a unit of length, such as "m", "ft" or "us-ft"')
    return metres


def chunks(option: str, value: Any) -> tuple[int, int]:
    sides = _items(value)
    if isinstance(value, Mapping):
        sides = [value["y"], value["x"]] if value.keys() == {"x", "y"} else []
    if len(sides) in (1, 2) and all(is_number(n) and isinstance(n, Integral) for n in sides):
        rows, columns = int(sides[0]), int(sides[-1])
        if all(side > 0 or side == -1 for side in (rows, columns)):
            return rows, columns
    raise invalid(option, value, "a number of cells a side, or (rows, columns); -1 takes them all")


def _items(value: Any) -> list[Any]:
    scalar = isinstance(value, str | bytes) or getattr(value, "ndim", None) == 0
    return list(value) if isinstance(value, Iterable) and not scalar else [value]
