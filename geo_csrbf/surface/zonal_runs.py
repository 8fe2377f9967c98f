"""Runs of slices that ``zonal`` integrates together: consecutive times of one model.

Such times share their solves, if the model is asked for all of them in one call. Any other slice is
a run of one.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from geo_csrbf.core.features import TIME, Features
from geo_csrbf.core.points import Array
from geo_csrbf.simulation import Errors
from geo_csrbf.surface.fit_result import Slice

_TIMES_PER_RUN = 16
"""With the most nodes that a task may have, this makes a million targets."""


def runs_of(slices: Sequence[Slice]) -> list[list[Slice]]:
    runs = []
    for _, group in itertools.groupby(slices, lambda one: (one.observed, one.position)):
        own = list(group)
        runs += [own[k : k + _TIMES_PER_RUN] for k in range(0, len(own), _TIMES_PER_RUN)]
    return runs


def times_of(run: Sequence[Slice]) -> Array | None:
    return None if run[0].time is None else np.array([one.time for one in run])


class RunErrors:
    """`simulation.Errors` that draw every time of a run when the first is asked for.

    They keep those draws for as long as the places asked for stay the same.
    """

    def __init__(self, times: Array | None, errors: Errors) -> None:
        self._times, self._errors = times, errors
        self._xy: Array = np.empty((0, 2))
        self._drawn: Array = np.empty(0)

    def __call__(
        self, xy: Array, covariates: Array | None, features: Features | None = None
    ) -> Array:
        times = self._times
        if not np.array_equal(xy, self._xy):
            count = 1 if times is None else len(times)
            given = None if covariates is None else np.tile(covariates, (count, 1))
            every = None if times is None else {TIME: np.repeat(times, len(xy))}
            drawn = self._errors(np.tile(xy, (count, 1)), given, every)
            self._xy, self._drawn = xy, drawn.reshape(len(drawn), count, len(xy))
        if times is None or features is None:
            return self._drawn[:, 0]
        return self._drawn[:, times.tolist().index(features[TIME][0])]


def for_each(count: int, items: Sequence[Any]) -> Sequence[Any]:
    """An item for each of ``count`` slices. What does not change with time has only one."""
    return items if len(items) == count else [items[0]] * count
