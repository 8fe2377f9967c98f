"""The times of a fit over space and time, and the numbers that stand for them in the engine."""

from __future__ import annotations

import datetime
import re
from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from geo_csrbf.core.points import Array
from geo_csrbf.errors import DataError, warn
from geo_csrbf.ingest import date_text

Kind = Literal["date", "duration", "number"]

_EXAMPLES = {
    "date": 'dates, such as "2024-01-31"',
    "duration": 'lengths of time, such as pandas.Timedelta("6h")',
    "number": "numbers",
}
_MISSING_TEXTS = ("", "na", "n/a", "nan", "nat", "null", "none", "-")
_CF_UNITS = "days since 1970-01-01"
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_ISO = re.compile(r"(\d{4})-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d))?)?)?)?")
_MICROSECONDS = 86_400 * 10**6
"""In a day."""


@dataclass(frozen=True)
class TimeAxis:
    """Dates are counted in days from 1970, and lengths of time in days. Numbers stay as they are.

    A period, such as a month, stands at its start.
    """

    name: str
    kind: Kind = "date"
    zone: str | None = None
    """That of the dates which were fitted. Dates with no zone are taken to be in it, or in UTC."""
    calendar: str | None = None
    """The CF calendar, if the dates are those of the cftime package."""
    day_first: bool | None = None
    """The order of text such as 03/04/2024, if the fitted times showed it."""
    has_several_zones: bool = False
    """Whether the fitted dates had different offsets from UTC. The zone is then UTC."""

    @classmethod
    def of(cls, name: Any, values: Any) -> TimeAxis:
        """The axis that suits these times."""
        name, distinct = str(name), _distinct(values)[1]
        if not len(distinct):
            return cls(name)
        first = distinct[0]
        if (numbers := _as_numbers(distinct)) is not None:
            # As numbers, 20240131 and 20240201 would be seventy days apart.
            return cls(name, "number" if _first_plain_number(numbers) is not None else "date")
        if _is_duration(first):
            return cls(name, "duration")
        if hasattr(first, "calendar"):
            return cls(name, calendar=first.calendar)
        texts = (value for value in distinct if isinstance(value, str))
        day_first = date_text.is_day_first(texts, name) if distinct.dtype == object else None
        zones = set(_zones(distinct))
        zone = "UTC" if len(zones) > 1 else zones.pop() or None
        return cls(name, zone=zone, day_first=day_first, has_several_zones=bool(zones))

    @staticmethod
    def examples(values: Any) -> list[Any]:
        """A few of the times. Those of all the parts of a column give the axis of the whole."""
        distinct = _distinct(values)[1]
        if (numbers := _as_numbers(distinct)) is not None:
            return list(distinct[:1]) + list(distinct[_first_plain_number(numbers) or 0 :][:1])
        texts = (value for value in distinct if isinstance(value, str))
        one_in_each_zone = distinct[np.unique(_zones(distinct), return_index=True)[1]]
        return [distinct[0], *one_in_each_zone, *date_text.showing_order(texts)]

    def encode(self, values: Any) -> Array:
        """(n,) floats for one time or many; NaN where a time is missing."""
        positions, distinct = _distinct(values)
        encoded = self._encoded(distinct) if len(distinct) else np.empty(0)
        return np.append(np.where(np.isfinite(encoded), encoded, np.nan), np.nan)[positions]

    def decode(self, floats: Any) -> pd.Index:
        """The times that `encode` turns into these floats, to a microsecond."""
        floats = np.atleast_1d(np.asarray(floats, dtype=float))
        if self.kind == "number":
            is_whole = ((floats == np.round(floats)) & (np.abs(floats) < 2**53)).all()
            return pd.Index(floats.astype(np.int64) if is_whole else floats, name=self.name)
        elapsed = _elapsed(floats)
        if self.kind == "duration":
            return pd.TimedeltaIndex(elapsed, name=self.name)
        if self.calendar is not None:
            epoch = self._in_calendar(1970, 1, 1)
            dates = [None if step is None else epoch + step for step in elapsed.tolist()]
            index = pd.Index(dates, dtype=object) if None in dates else xr.CFTimeIndex(dates)
            return index.rename(self.name)
        index = pd.DatetimeIndex(np.datetime64(0, "us") + elapsed, name=self.name)
        return index.tz_localize("UTC").tz_convert(self.zone) if self.zone else index

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> TimeAxis:
        keys = "name", "kind", "zone", "calendar", "day_first", "has_several_zones"
        return cls(**{key: saved[key] for key in keys if key in saved})

    def _encoded(self, distinct: pd.Index) -> Array:
        numbers = _as_numbers(distinct)
        if self.kind == "number":
            if numbers is None:
                others = pd.to_numeric(distinct.astype(str), errors="coerce").isna()
                raise self._wrong_kind(distinct[others.argmax()])
            return numbers
        if self.kind == "duration":
            return self._durations(distinct, numbers is not None)
        if numbers is not None:
            if (plain := _first_plain_number(numbers)) is not None:
                raise self._wrong_kind(distinct[plain])
            distinct = pd.Index(date_text.compact_dates(numbers))
        if isinstance(distinct, pd.PeriodIndex):
            distinct = distinct.to_timestamp()
        if self.calendar is not None:
            return self._calendar_days(distinct)
        if isinstance(distinct, pd.DatetimeIndex):
            return self._days(distinct, np.full(len(distinct), distinct.tz is not None))
        texts = pd.Series([self._date_as_text(value) for value in distinct], dtype=object)

        def refuse(position: int, problem: str) -> DataError:
            return DataError(
                f"{texts[position][:40]!r} among the times of {self.name!r} {problem}. Write dates "
                "as 2024-01-31, or convert them with pandas.to_datetime(..., format=...)."
            )

        dates = date_text.parse_dates(texts, self.day_first, refuse)
        return self._days(pd.DatetimeIndex(dates), (date_text.zones_of(texts) != "").to_numpy())

    def _date_as_text(self, value: Any) -> str:
        if isinstance(value, str):
            return value
        if isinstance(value, pd.Period):
            value = value.start_time
        if getattr(value, "calendar", None) in _REAL_CALENDARS or isinstance(value, datetime.date):
            return value.isoformat()
        if isinstance(value, np.datetime64):
            return str(value)
        raise self._wrong_kind(value)

    def _days(self, dates: pd.DatetimeIndex, is_utc: Array) -> Array:
        """Those that are not marked as in UTC are in the zone of the axis."""
        instants = (dates.tz_convert(None) if dates.tz else dates).as_unit("us").to_numpy().copy()
        if self.has_several_zones and not is_utc.all():
            warn(
                f"The times of {self.name!r} have several offsets from UTC, so those with none, "
                f"such as {dates[is_utc.argmin()]}, are taken to be in UTC. Give them an offset."
            )
        if self.zone and not is_utc.all():
            # An hour that the clocks repeat is taken the first time, and one they skip at its end.
            local = pd.DatetimeIndex(instants[~is_utc]).tz_localize(
                self.zone, ambiguous=np.ones((~is_utc).sum(), bool), nonexistent="shift_forward"
            )
            instants[~is_utc] = local.tz_convert(None).to_numpy()
        return _in_days(instants.view(np.int64))

    def _durations(self, distinct: pd.Index, are_numbers: bool) -> Array:
        if not isinstance(distinct, pd.TimedeltaIndex):
            for value in distinct:
                is_text = isinstance(value, str) and not are_numbers
                if not (is_text or _is_duration(value)) or pd.isna(
                    pd.to_timedelta(value, errors="coerce")
                ):
                    raise self._wrong_kind(value)
        return _in_days(pd.to_timedelta(distinct).as_unit("us").to_numpy().view(np.int64))

    def _calendar_days(self, distinct: pd.Index) -> Array:
        """A date of another calendar stands for the one of this calendar that is written alike."""
        epoch, elapsed = self._in_calendar(1970, 1, 1), []
        for value in distinct:
            if isinstance(value, str) and (match := _ISO.fullmatch(value)):
                fields = [int(part) for part in match.groups() if part]
                fields += [1] * (len(fields) < 3)
            elif hasattr(value, "timetuple"):
                fields = [*value.timetuple()[:6], getattr(value, "microsecond", 0)]
            else:
                raise self._wrong_kind(value)
            try:
                elapsed.append(self._in_calendar(*fields) - epoch)
            except ValueError:
                raise DataError(
                    f"{value} is not a date in the {self.calendar} calendar of {self.name!r}. "
                    "Give one that is."
                ) from None
        return _in_days(np.array(elapsed, "timedelta64[us]").view(np.int64))

    def _in_calendar(self, *fields: int) -> Any:
        try:
            import cftime
        except ImportError:
            raise DataError(
                f"The times of {self.name!r} are in the {self.calendar} calendar, which needs the "
                "cftime package. Install it with: pip install cftime"
            ) from None
        # This gives the subclass for the calendar, which xarray's index needs.
        epoch: Any = cftime.num2date(0, _CF_UNITS, str(self.calendar))
        return type(epoch)(*fields)

    def _wrong_kind(self, value: Any) -> DataError:
        value = value.item() if isinstance(value, np.number | np.bool_) else value
        return DataError(
            f"The times of {self.name!r} must be {_EXAMPLES[self.kind]}, but one is {value!r}. "
            "Give times of that kind."
        )


def _distinct(values: Any) -> tuple[Array, pd.Index]:
    """The position of each value among the distinct ones, or −1 if it is missing; and those."""
    if isinstance(values, xr.DataArray | xr.Variable):
        values = values.values
    if isinstance(values, np.ndarray):
        values = values.ravel()
    elif not pd.api.types.is_list_like(values):
        values = [values]
    if not hasattr(values, "dtype"):
        values = pd.Series(list(values), dtype=object)
    positions, found = pd.factorize(pd.Series(values))
    distinct = pd.Index(np.asarray(found)) if isinstance(found, pd.CategoricalIndex) else found
    if getattr(distinct.dtype, "pyarrow_dtype", None) is None and (
        distinct.dtype.kind in "fiuMm" or isinstance(distinct, pd.PeriodIndex)
    ):
        return positions, distinct
    tidied = np.fromiter(map(_tidied, distinct), object, len(distinct))
    again, found = pd.factorize(tidied)
    return np.append(again, -1)[positions], pd.Index(found, dtype=object)


def _tidied(value: Any) -> Any:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if not isinstance(value, str):
        return value
    # WRF writes 2024-01-31_12:00:00.
    text = re.sub(r"(?<=\d)_(?=\d\d:)", " ", value.strip()) if "_" in value else value.strip()
    return None if text.lower() in _MISSING_TEXTS else text


def _as_numbers(distinct: pd.Index) -> Array | None:
    """The values as floats, if all are numbers or spell numbers."""
    if distinct.dtype.kind in "fiu":
        return distinct.to_numpy(dtype=float)
    if distinct.dtype != object or not all(
        isinstance(value, str | Real) and not isinstance(value, bool | np.timedelta64)
        for value in distinct
    ):
        return None
    try:
        return distinct.to_numpy().astype(float)
    except ValueError:
        return None


def _first_plain_number(numbers: Array) -> int | None:
    """The position of the first number that spells no date; None if they all spell one."""
    for part in (numbers[:1], numbers):
        if (is_plain := date_text.compact_dates(part).isna().to_numpy()).any():
            return int(is_plain.argmax())
    return None


def _is_duration(value: Any) -> bool:
    return isinstance(value, datetime.timedelta | np.timedelta64)


def _zones(distinct: pd.Index) -> list[str]:
    """The zone of each date, or only of the first if they share a type. It is blank for none."""
    if distinct.dtype != object:
        return [_zone_name(distinct[0]) or ""]
    texts = pd.Series([value if isinstance(value, str) else "" for value in distinct], dtype=object)
    written = date_text.zones_of(texts)
    return [zone or _zone_name(value) or "" for zone, value in zip(written, distinct, strict=True)]


def _zone_name(date: Any) -> str | None:
    """A name that pandas takes back. A zone that has none is known by its offset at this date."""
    if (zone := getattr(date, "tzinfo", None)) is None or not isinstance(date, datetime.datetime):
        return None
    named = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return named or str(datetime.timezone(date.utcoffset() or datetime.timedelta()))


def _in_days(microseconds: Array) -> Array:
    days, rest = np.divmod(microseconds, _MICROSECONDS)
    return days + rest / _MICROSECONDS


def _elapsed(days: Array) -> Array:
    """As timedelta64. Centuries from 1970 a float is coarser than a microsecond, so a time that
    is within rounding of a whole millisecond is taken to be on it."""
    known = np.where(np.isfinite(days), days, 0.0)
    whole = np.floor(known)
    rest = (known - whole) * _MICROSECONDS
    rounded = np.round(rest, -3)
    is_round = np.abs(rest - rounded) <= np.spacing(np.abs(known)) * _MICROSECONDS
    rest = np.where(is_round, rounded, np.round(rest))
    elapsed = (whole.astype(np.int64) * _MICROSECONDS + rest.astype(np.int64)).view("m8[us]")
    return np.where(np.isfinite(days), elapsed, np.timedelta64("NaT", "us"))
