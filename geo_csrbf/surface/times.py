"""The times at which a fit over space and time is evaluated, as the numbers of its `TimeAxis`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from geo_csrbf.core.features import TIME, Features
from geo_csrbf.core.points import Array, Points
from geo_csrbf.errors import DataError, OptionError, warn
from geo_csrbf.ingest.times import TimeAxis
from geo_csrbf.surface.fit_result import FitResult

MOST_DEFAULT_TIMES = 1000
"""With more times than this the points are mostly of a moving platform, and each has its own."""
_FAR = 0.1
"""A time is far from the data's if it is beyond them by this share of their span, and by more than
the mean step between them."""
_IN_UTC = {"time_zone": "UTC"}


class DataTimes(NamedTuple):
    """The times of the fitted points."""

    first: float
    last: float
    distinct: Array | None
    """In ascending order; None if there are over `MOST_DEFAULT_TIMES`."""

    @classmethod
    def of(cls, fitted: FitResult) -> DataTimes:
        return _joined(
            [
                _of_points(own.gather())
                if own.in_memory
                else own.blocks.reduce(_of_points, _joined)
                for own in (observed.body for observed in fitted.observations.variables.values())
            ]
        )

    @property
    def middle(self) -> float:
        """The middle one of the distinct times, or of their span if they are too many."""
        if self.distinct is None:
            return (self.first + self.last) / 2
        return float(self.distinct[len(self.distinct) // 2])

    def as_text(self, axis: TimeAxis) -> str:
        return " to ".join(texts_of(axis, [self.first, self.last]))


def chosen_times(fitted: FitResult, given: Any) -> Array | None:
    """Those of the option ``times``, or else the data's own. None if the fit has no time."""
    if (axis := fitted.time) is None:
        if given is not None:
            raise OptionError(
                "times= is for one fit over space and time, and this surface is not one. Fit with "
                "spacetime= and the name of the times, or leave out times=. To choose among the "
                "slices of a stack, use .sel() on its grid."
            )
        return None
    own = DataTimes.of(fitted)
    if given is None:
        if own.distinct is None:
            raise OptionError(
                f"The points have over {MOST_DEFAULT_TIMES:,} different times, from "
                f"{own.as_text(axis)}. Choose those of the result, as in "
                f"times={_example(axis, own)}."
            )
        warn_if_far(fitted, own.distinct)
        return own.distinct
    times = encoded(axis, given, "times")
    # Positions in the result match those given, unless repeats show that this is a whole column.
    times = times if len(distinct := np.unique(times)) == len(times) else distinct
    warn_if_far(fitted, times)
    return times


def encoded(axis: TimeAxis, given: Any, option: str) -> Array:
    if isinstance(given, xr.DataArray) and _IN_UTC.items() <= given.attrs.items():
        given = pd.DatetimeIndex(given.to_numpy().ravel(), tz="UTC")
    try:
        times = axis.encode(given)
    except DataError as error:
        raise OptionError(f"{option}= is not valid. {error}") from None
    if not len(times) or np.isnan(times).any():
        problem = "a missing time" if len(times) else "no time"
        raise OptionError(f"{option}= holds {problem}. Give times like those of {axis.name!r}.")
    return times


def one_time(fitted: FitResult, given: Any) -> float:
    """The option ``time`` of a picture."""
    assert fitted.time is not None
    if len(times := encoded(fitted.time, given, "time")) > 1:
        raise OptionError(f"time= takes one time, and was given {len(times):,}. Choose one.")
    return float(times[0])


def warn_if_far(fitted: FitResult, times: Array, whose: str = "the points") -> None:
    """Warn of times far from those of this fit, or of any surface that limits it."""
    for source in fitted.limiting:
        if isinstance(source, FitResult):
            warn_if_far(source, times, "the surface in limits=")
    if (axis := fitted.time) is None:
        return
    own = DataTimes.of(fitted)
    steps = MOST_DEFAULT_TIMES if own.distinct is None else max(len(own.distinct) - 1, 1)
    margin = (own.last - own.first) * max(_FAR, 1 / steps)
    beyond = np.maximum(own.first - times, times - own.last)
    # A time that is one whole step beyond must not be far by rounding.
    if count := np.count_nonzero(beyond > 1.001 * margin):
        (farthest,) = texts_of(axis, [times[beyond.argmax()]])
        warn(
            f"{count:,} of {len(times):,} times, such as {farthest}, lie far outside those of "
            f"{whose}, {own.as_text(axis)}. The surface there is no forecast: it falls back to "
            "what all times have in common. Check the times and their unit."
        )


def time_coordinate(axis: TimeAxis, times: Array, attrs: Mapping[str, str]) -> xr.Variable:
    """Dates with a zone are given in UTC, as CF has them, since xarray cannot write a zone."""
    labels = axis.decode(times)
    if isinstance(labels, pd.DatetimeIndex) and labels.tz is not None:
        labels, attrs = labels.tz_convert(None), {**attrs, **_IN_UTC}
    return xr.Variable(axis.name, labels, dict(attrs))


def texts_of(axis: TimeAxis, times: Sequence[float] | Array) -> list[str]:
    return list(axis.decode(times).astype(str))


def time_feature(times: Array | None) -> Features | None:
    return None if times is None else {TIME: times}


def _example(axis: TimeAxis, own: DataTimes) -> str:
    first, last = texts_of(axis, [own.first, own.last])
    if axis.kind == "number":
        return f"numpy.linspace({first}, {last}, 10)"
    if axis.calendar is not None:
        return f"[{first[:19]!r}, {last[:19]!r}]"
    kind = pd.date_range if axis.kind == "date" else pd.timedelta_range
    # An offset from UTC may differ between the two, which pandas refuses.
    first, last = (text[:19] if axis.kind == "date" else text for text in (first, last))
    return f"pandas.{kind.__name__}({first!r}, {last!r}, periods=10)"


def _of_points(points: Points) -> DataTimes:
    times = points.features[TIME]
    return _capped(times.min(initial=np.inf), times.max(initial=-np.inf), pd.unique(times))


def _joined(parts: Sequence[DataTimes]) -> DataTimes:
    first, last = min(part.first for part in parts), max(part.last for part in parts)
    each = [part.distinct for part in parts if part.distinct is not None]
    if len(each) < len(parts):
        return DataTimes(first, last, None)
    return _capped(first, last, np.unique(np.concatenate(each)))


def _capped(first: float, last: float, distinct: Array) -> DataTimes:
    return DataTimes(
        first, last, np.sort(distinct) if len(distinct) <= MOST_DEFAULT_TIMES else None
    )
