"""How the values at a few sites change with time, about the mean of each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from geo_csrbf.core.points import Array

_TINY = 1e-12
"""This floor keeps two readings at nearly one time from dividing zero by zero."""


@dataclass(frozen=True)
class Series:
    """Each site is taken for an Ornstein–Uhlenbeck process that is seen without noise.

    That is Markov, so its kriging at any time needs only the readings before and after.
    """

    sites: Array
    """(readings,): the number of each reading's site. They are sorted by site, and then by time."""
    times: Array
    anomalies: Array
    """Each reading less the mean of its site."""
    weights: Array
    duration: float
    """The correlation falls to 1 / e in this time."""
    spread: float
    """The standard deviation of an anomaly at a time that is far from every reading."""

    @classmethod
    def of(
        cls,
        site: Array,
        times: Array,
        anomalies: Array,
        weights: Array,
        duration: float | None,
        spread: float,
    ) -> Series:
        """Points at one site and one time make one reading.

        ``duration`` and ``spread`` are known from elsewhere, and yield to a livelier series.
        """
        keys, reading = np.unique(site + 1j * times, return_inverse=True)
        totals = np.bincount(reading, weights)
        means = np.bincount(reading, weights * anomalies) / totals
        spread = float(np.fmax(spread, np.sqrt(np.mean(means**2))))
        is_step = np.diff(keys.real) == 0
        steps, changes = np.diff(keys.imag)[is_step], np.diff(means)[is_step]
        if changes.any():
            # Over a short step, the variance of a change is 2 spread² step / duration.
            own = float(2 * spread**2 / np.mean(changes**2 / steps))
            duration = min(own, duration or np.inf)
        return cls(keys.real.astype(np.int64), keys.imag, means, totals, duration or 1.0, spread)

    def at(self, sites: Array, times: Array) -> tuple[Array, Array, Array]:
        """The anomaly, the variance of its error, and the row of the reading that counts most."""
        after = self._rows(sites, times)
        return self._between(after - 1, after, sites, times)

    def left_out(self, sites: Array, times: Array) -> tuple[Array, Array]:
        """The row of each of these readings, and its anomaly as the others predict it."""
        rows = self._rows(sites, times).clip(max=len(self.times) - 1)
        return rows, self._between(rows - 1, rows + 1, sites, times)[0]

    def _rows(self, sites: Array, times: Array) -> Array:
        # Complex numbers are ordered by their real parts, and then by their imaginary parts.
        return np.searchsorted(self.sites + 1j * self.times, sites + 1j * times)

    def _between(
        self, before: Array, after: Array, sites: Array, times: Array
    ) -> tuple[Array, Array, Array]:
        (before, a), (after, b) = (self._correlated(rows, sites, times) for rows in (before, after))
        scale = np.maximum(1 - (a * b) ** 2, _TINY)
        share_before, share_after = a * (1 - b**2) / scale, b * (1 - a**2) / scale
        anomaly = share_before * self.anomalies[before] + share_after * self.anomalies[after]
        variance = self.spread**2 * (1 - a**2) * (1 - b**2) / scale
        return anomaly, variance, np.where(a > b, before, after)

    def _correlated(self, rows: Array, sites: Array, times: Array) -> tuple[Array, Array]:
        """The rows, held within range, and their correlations. Those of other sites have none."""
        held = rows.clip(0, len(self.times) - 1)
        correlation = np.exp(-np.abs(times - self.times[held]) / self.duration)
        return held, correlation * ((held == rows) & (self.sites[held] == sites))
