"""``--times`` as a list for the library, which checks that they are of the kind that was fitted."""

from __future__ import annotations

import re
from decimal import Decimal, InvalidOperation
from typing import Any

import pandas as pd

from geo_csrbf.errors import OptionError

_MOST = 100_000
"""Over ten years of hours. A longer range has a mistaken step, and listing it would take long."""
_STEP = re.compile(r"(\d*\.?\d+)?\s*([a-z]*)", re.IGNORECASE)
_ISO_DATE = re.compile(r"\d{4}(-\d\d?(-\d\d?([T ].+)?)?)?|\d{8}")
# "m" is left out, since it could be minutes or months.
_SECONDS = {
    **dict.fromkeys(["s", "sec", "second"], 1),
    **dict.fromkeys(["min", "minute"], 60),
    **dict.fromkeys(["h", "hour"], 3600),
    **dict.fromkeys(["", "d", "day"], 86_400),
    **dict.fromkeys(["w", "week"], 7 * 86_400),
}
_MONTHS = {"month": 1, "y": 12, "year": 12}


def listed_times(text: str) -> list[Any]:
    """Each part between commas is a time, or a range START/END/STEP that includes its end."""
    times: list[Any] = []
    for part in map(str.strip, text.split(",")):
        try:
            times += _range(*map(str.strip, part.split("/"))) if "/" in part else [part]
        except ValueError as error:
            raise OptionError(
                f"times={part!r} is not a range START/END/STEP: {error}. Write one as "
                "2024-01-01/2024-01-31/6h or 0/10/0.5, and one date as 2024-01-31."
            ) from None
    return times


def _range(*parts: str) -> list[Any]:
    if len(parts) != 3:
        raise ValueError(f"it has {len(parts)} parts")
    try:
        # In decimals, 0/1/0.1 ends at 1 and passes through 0.3 exactly.
        numbers = [Decimal(part) for part in parts]
    except InvalidOperation:
        start, end = map(_moment, parts[:2])
        if type(start) is not type(end) or _has_zone(start) != _has_zone(end):
            raise ValueError("its ends are written in different ways") from None
        return _moments(start, end, parts[2])
    if not all(number.is_finite() for number in numbers):
        raise ValueError("its numbers are not finite")
    first, last, step = numbers
    return [float(first + k * step) for k in range(_count(last - first, step))]


def _moment(text: str) -> pd.Timestamp | pd.Timedelta:
    """A date, or a length of time such as the lead of a forecast."""
    try:
        if _ISO_DATE.fullmatch(text):
            return pd.Timestamp(text)
        if re.search(r"\d\s*[a-z]", text, re.IGNORECASE):
            return pd.Timedelta(text)
    except (ValueError, OverflowError):
        pass
    raise ValueError(f"{text!r} is not a date")


def _has_zone(moment: Any) -> bool:
    return getattr(moment, "tzinfo", None) is not None


def _moments(start: Any, end: Any, step: str) -> list[Any]:
    match = _STEP.fullmatch(step)
    size, unit = (float(match[1] or 1), match[2].lower()) if match and step else (0.0, "?")
    unit = unit.removesuffix("s") if len(unit) > 3 else unit
    if unit in _SECONDS:
        span = (end - start).total_seconds()
        count = _count(Decimal(repr(span)), Decimal(repr(size)) * _SECONDS[unit])
        return [start + k * pd.Timedelta(seconds=size * _SECONDS[unit]) for k in range(count)]
    if unit in _MONTHS and size.is_integer() and isinstance(start, pd.Timestamp):
        months = int(size) * _MONTHS[unit]
        count = _count(12 * (end.year - start.year) + end.month - start.month, months)
        # Each is counted from the start, so that February does not shorten the later months.
        dates = (start + pd.DateOffset(months=k * months) for k in range(count))
        return [date for date in dates if date <= end]
    raise ValueError(f"{step!r} is not a step such as 30min, 6h, 1d, 1w, 1month or 1y")


def _count(span: Any, step: Any) -> int:
    if span < 0:
        raise ValueError("it ends before it starts")
    if step <= 0:
        raise ValueError("its step is not positive")
    # This also refuses a date such as 03/04/2024.
    if 0 < span < step:
        raise ValueError("its step is longer than the range")
    if span > _MOST * step:
        raise ValueError(f"it has over {_MOST:,} steps")
    return int(span // step) + 1
