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
"""A time this share of the data's span from any of them is far, even if the fit's duration is
longer. Such a duration is poorly known, since few stretches of the data are that long."""
_MOST_SPANS = 1000
"""So a gap is overlooked only if it is under a thousandth of the whole."""
_IN_UTC = {"time_zone": "UTC"}


class DataTimes(NamedTuple):
    """The times of the fitted points."""

    spans: Array
    """(n, 2): the start and the end of each stretch of time that has points, in ascending order."""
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
    def first(self) -> float:
        return float(self.spans[0, 0])

    @property
    def last(self) -> float:
        return float(self.spans[-1, 1])

    @property
    def step(self) -> float:
        """The usual wait for the next time or survey: the median gap, weighted by its length.

        The longest gap is left out unless it is the only one, since one gap makes no rhythm.
        """
        starts, ends = self.spans.T
        gaps = np.sort(starts[1:] - ends[:-1])
        gaps = np.append(0.0, gaps[:-1] if len(gaps) > 1 else gaps)
        elapsed = (ends - starts).sum() + np.cumsum(gaps)
        median = gaps[np.searchsorted(elapsed, elapsed[-1] / 2)]
        return max(float(median), (self.last - self.first) / _MOST_SPANS)

    def distances(self, times: Array) -> Array:
        """From each of these times to the nearest that has points."""
        starts, ends = self.spans.T
        after = np.searchsorted(starts, times, side="right")
        since, until = (
            times - np.append(-np.inf, ends)[after],
            np.append(starts, np.inf)[after] - times,
        )
        return np.clip(since, 0, until)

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
    times = _default_times(fitted, axis) if given is None else encoded(axis, given, "times")
    # Positions in the result match those given, unless repeats show that this is a whole column.
    return times if len(distinct := np.unique(times)) == len(times) else distinct


def _default_times(fitted: FitResult, axis: TimeAxis) -> Array:
    """Those of a cube or another table by time, with its gaps; or else those of the points."""
    own = DataTimes.of(fitted)
    steps = next(iter(fitted.observations.variables.values())).variable.time_steps
    times = own.distinct if steps is None else steps
    if times is None or len(np.unique(times)) > MOST_DEFAULT_TIMES:
        raise OptionError(
            f"The points have over {MOST_DEFAULT_TIMES:,} different times, from "
            f"{own.as_text(axis)}. Choose those of the result, as in "
            f"times={_example(axis, own)}."
        )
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


def warn_if_far(fitted: FitResult, times: Array | None, whose: str = "the points") -> None:
    """Warn of times far from those of this fit, or of any surface that limits it."""
    if times is None:
        return
    for source in fitted.limiting:
        if isinstance(source, FitResult):
            warn_if_far(source, times, "the surface in limits=")
    if (axis := fitted.time) is None:
        return
    own = DataTimes.of(fitted)
    durations = [one.model.summary().get("duration") for one in fitted.slices() if one.model]
    reach = min([_FAR * (own.last - own.first), *filter(None, durations)])
    distances = own.distances(times)
    # A time that is one whole step away must not be far by rounding.
    if not (count := np.count_nonzero(distances > 1.001 * max(reach, own.step))):
        return
    time = times[distances.argmax()]
    (farthest,) = texts_of(axis, [time])
    some = f"{count:,} of {len(times):,} times, such as {farthest},"
    if own.first < time < own.last:
        after = np.searchsorted(own.spans[:, 0], time)
        start, end = texts_of(axis, [own.spans[after - 1, 1], own.spans[after, 0]])
        warn(
            f"{some} lie far from those of {whose}: there are none between {start} and {end}. "
            "The surface there misses what happened meanwhile, and its standard error may be too "
            "small. Choose times nearer to the data."
        )
    else:
        warn(
            f"{some} lie far outside those of {whose}, {own.as_text(axis)}. The surface there is "
            "no forecast: it falls back to what all times have in common. Check the times and "
            "their unit."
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
    distinct = np.sort(pd.unique(points.features[TIME]))
    return _capped(np.column_stack([distinct, distinct]), distinct)


def _joined(parts: Sequence[DataTimes]) -> DataTimes:
    spans = np.concatenate([part.spans for part in parts])
    each = [part.distinct for part in parts if part.distinct is not None]
    distinct = np.unique(np.concatenate(each)) if len(each) == len(parts) else None
    return _capped(spans[np.argsort(spans[:, 0])], distinct)


def _capped(spans: Array, distinct: Array | None) -> DataTimes:
    """``spans``, in the order of their starts, are joined across all but the longest gaps."""
    starts, ends = spans[:, 0], np.maximum.accumulate(spans[:, 1])
    gaps = starts[1:] - ends[:-1]
    longest = np.sort(np.argsort(gaps)[-_MOST_SPANS:])
    kept = longest[gaps[longest] > 0]
    joined = np.column_stack(
        [np.append(starts[:1], starts[kept + 1]), np.append(ends[kept], ends[-1:])]
    )
    is_few = distinct is not None and len(distinct) <= MOST_DEFAULT_TIMES
    return DataTimes(joined, distinct if is_few else None)
