"""Samples of the points of a fit over space and time, and what is judged from them.

A **speed** is the length in the plane that counts as one unit of time when neighbours are chosen.
It shapes windows and patches, and is no part of the model.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from geo_csrbf.core.covariance.matrix import covariance_between
from geo_csrbf.core.covariance.process import Places, Process
from geo_csrbf.core.estimation.windows import Window
from geo_csrbf.core.features import TIME, take_features
from geo_csrbf.core.keys import uniform_hashes
from geo_csrbf.core.kriging.system import Kriging
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import Sites
from geo_csrbf.engine.model.surroundings import Separations, surroundings
from geo_csrbf.engine.model.terms import Timing

_WINDOW_SITES = 260
"""A window of this many sites spans some twenty places at five times, and their surroundings."""

_MAX_WINDOWS = 36
"""This many windows fix the parameters well enough that more change the held-out error by 0.2%."""

_FEWEST_REPEATS = 20
"""With fewer points that repeat the place of another, a station's effect cannot be estimated."""

_START_OF_SPAN = 0.1
"""Durations start at this share of the time that the points span. The likelihood finds its way
down from too long a start, but is flat at one that is too short."""

_START_IN_STEPS = 1.5
"""That of a station's own variation starts at this many of the steps between its times, and
its prior keeps it from falling far below. Much less could not be told from noise."""

_POINTS_AT_A_TIME = 20
"""At the highest speed, the time that counts as the whole survey's width holds this many points."""

_SPEED_STEP = 2.0
"""Speeds that differ by less than this factor give nearly the same surface."""

_MAX_SPEEDS, _SEEDS_FOR_SPEED = 14, 12
"""Up to this many speeds are tried, each at this many points. That takes about a second."""

_LOSSLESS = 0.05
"""Points may be merged while the surface varies among them by under this share of their noise."""

_COARSEST_SHARE = np.pi / 300
"""A cell is no more than this share of the survey, so that it never hides the trend."""

_FINEST_SHARE = 1e-7
"""Places or times that differ by less than this share of the survey are the same."""


class TimeSample:
    """Draws neighbourhoods from the residual sites of all the points."""

    def __init__(self, sites: Sites, spacing: float) -> None:
        self.sites, self.spacing, self.times = sites, spacing, sites.features[TIME]
        self.span = float(np.ptp(self.times)) or 1.0
        self.extent = float(np.hypot(*np.ptp(sites.xy, axis=0))) or 1.0
        places = np.floor(sites.xy / (np.pi * _FINEST_SHARE * self.extent)).T
        times = np.floor(
            (self.times - self.times.min()) / (np.pi * _FINEST_SHARE * self.span) + 0.5
        )
        self._place_hash, self._time_hash = uniform_hashes(*places), uniform_hashes(times)
        order = uniform_hashes(*places, times)
        seeds = np.argpartition(order, min(_MAX_WINDOWS, len(order) - 1))[:_MAX_WINDOWS]
        self._seeds = seeds[np.argsort(order[seeds])]

    def windows(self) -> list[Sites]:
        """Neighbourhoods at every speed, since the model that would choose one is not yet known."""
        count = min(2 * len(self.sites) // _WINDOW_SITES + 1, len(self._seeds))
        speeds = np.geomspace(*self._speed_range(), count + 2)[1:-1]
        return [
            self.sites.take(self._around(seed, speed))
            for seed, speed in zip(self._seeds, speeds, strict=False)
        ]

    def best_speed(self, process: Process, window_of: Callable[[Sites], Window]) -> float:
        """The one whose neighbourhoods leave the least variance, under the model, at some points.

        Each point is predicted twice: as a gap in its own series, and as a new place.
        """
        low, high = self._speed_range()
        count = int(np.clip(np.log(high / low) / np.log(_SPEED_STEP), 1, _MAX_SPEEDS)) + 1
        speeds, scores = np.geomspace(low, high, count), np.zeros(count)
        for number, speed in enumerate(speeds):
            for seed in self._seeds[:_SEEDS_FOR_SPEED]:
                rows = self._around(seed, speed)
                window = window_of(self.sites.take(np.append(rows[rows != seed], seed)))
                scores[number] += _log_variances_of_last(window.sites, process)
        # The scores of neighbouring speeds differ partly by the luck of the samples.
        smoothed = np.convolve(np.pad(scores, 1, mode="edge"), [1, 2, 1], mode="valid")
        return float(speeds[np.argmin(smoothed)])

    def _speed_range(self) -> tuple[float, float]:
        """From one at which all times are neighbours, to one at which all places are."""
        steps = np.diff(np.unique(self.times))
        step = max(
            np.median(steps) if len(steps) else 0.0, self.span * _POINTS_AT_A_TIME / len(self.sites)
        )
        low = self.spacing / self.span
        return low, max(self.extent / float(step), low)

    def _around(self, seed: int, speed: float) -> Array:
        in_plane = np.abs(self.sites.xy.view(complex)[:, 0] - complex(*self.sites.xy[seed]))
        in_time = speed * np.abs(self.times - self.times[seed])
        apart = Separations(in_plane, in_time, self._place_hash, self._time_hash)
        return surroundings(apart, _WINDOW_SITES)


def timing_of(windows: Sequence[Window]) -> Timing | None:
    """The starting durations; None unless the windows' sites have several times."""
    if TIME not in windows[0].sites.features:
        return None
    span = float(np.ptp(np.concatenate([window.sites.features[TIME] for window in windows])))
    steps = []
    for sites in (window.sites for window in windows):
        order = np.lexsort((sites.features[TIME], *sites.xy.T))
        is_repeat = (np.diff(sites.xy[order], axis=0) == 0).all(axis=1)
        steps.append(np.diff(sites.features[TIME][order])[is_repeat])
    repeats = np.concatenate(steps)
    repeats = repeats[repeats > 0]
    has_stations = len(repeats) >= _FEWEST_REPEATS
    of_stations = _START_IN_STEPS * float(np.quantile(repeats, 0.25)) if has_stations else None
    return Timing(_START_OF_SPAN * span, of_stations) if span else None


def lossless_cells(process: Process, extent: float, span: float) -> tuple[float, float]:
    """The side and the length in time of cells whose means keep all that their points tell."""
    shares = np.geomspace(np.pi * _FINEST_SHARE, _COARSEST_SHARE, 40)
    centre, zeros = Places(np.zeros((1, 2)), {TIME: np.zeros(1)}), np.zeros(len(shares))
    variance = covariance_between(process.surface, centre, centre)[0, 0]

    def longest(lengths: Array, times: Array) -> float:
        # Two points of one cell are typically a third of it apart.
        places = Places(np.column_stack([lengths / 3, zeros]), {TIME: times / 3})
        semivariances = variance - covariance_between(process.surface, centre, places)[0]
        is_lossless = semivariances < _LOSSLESS * process.typical_noise
        return float(shares[is_lossless].max(initial=shares[0]))

    return extent * longest(extent * shares, zeros), span * longest(zeros, span * shares)


def _log_variances_of_last(sites: Sites, process: Process) -> float:
    """The sum of the logs of two variances of predicting the last site.

    One is from all the other sites, and one from those that are not near its place.
    """
    places = Places((sites.xy - sites.xy[-1]) @ process.stretch, sites.features)
    distances, total = np.hypot(*places.xy.T), 0.0
    is_last = np.arange(len(sites)) == len(sites) - 1
    for rows in (
        np.arange(len(sites)),
        np.flatnonzero((distances > process.radius / 10) | is_last),
    ):
        own = Places(places.xy[rows], take_features(sites.features, rows))
        system = Kriging(
            process.terms, own, process.smoothing / sites.weight[rows], np.empty((0, len(rows)))
        )
        # The last innovation of a unit step is one over that site's standard deviation.
        total -= 2 * np.log(system.innovations(1.0 * is_last[rows])[-1])
    return total
