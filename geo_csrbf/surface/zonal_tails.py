"""The upper tail of a surface that is fitted to logarithms, and its part in a mean.

The mean of a lognormal is exp(s²/2) times its median. Deep in a censored area s can be 10, and
that mean is then made by errors too rare for any draw, and too large for any data to vouch for. So
``zonal`` puts a ceiling on the error, in its means and its draws alike.
"""

from __future__ import annotations

import numpy as np

from geo_csrbf.core.points import Array
from geo_csrbf.geo import transforms

CEILING = 10_000
"""No place counts for more than so many times its median. That takes 0.2% from a mean if s is 2,
and under a millionth if s is 1."""
TAIL = 100
"""The tail is what lies above so many times the median."""
MOST_IN_TAIL = 0.25
"""The tail has this share of a mean if s is 2. Beyond that, 128 draws hold too few of the large
values to show their spread."""


def capped(transform: str | None, errors: Array) -> Array:
    return np.minimum(errors, np.log(CEILING)) if transform == "log" else errors


def mean_and_tail(limits: Array | None, value: Array, stderr: Array) -> tuple[Array, Array]:
    """The mean at each place, and its part in the tail. An upper limit vouches for that tail."""
    mean = _mean(limits, value, stderr, CEILING)
    tail = mean - _mean(limits, value, stderr, TAIL)
    return mean, tail if limits is None else np.where(np.isfinite(limits[1]), 0.0, tail)


def _mean(limits: Array | None, value: Array, stderr: Array, ceiling: float) -> Array:
    """That of `transforms.limited`, for a normal step that is cut off at log ``ceiling``."""
    from scipy.special import log_ndtr, ndtr

    median = transforms.limited("log", limits, value)
    low, high = (0.0, np.inf) if limits is None else limits
    with np.errstate(divide="ignore", invalid="ignore"):
        least, most = np.fmax(low / median, 0), np.fmin(high / median, ceiling)
        start, end = np.log(least) / stderr, np.log(most) / stderr
        below_start, below_end = (
            np.exp(stderr**2 / 2 + log_ndtr(score - stderr)) for score in (start, end)
        )
        ratio = least * ndtr(start) + (below_end - below_start) + most * ndtr(-end)
    return np.where((stderr > 0) & (median > 0), median * ratio, median)
