"""The derivatives of one window's covariance by each parameter, as packed lower triangles.

The derivative by a level's log variance is that level itself, so the first rows add up to the
covariance. The noise has no row.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.compilation.borrowing import borrowed
from geo_csrbf.core.covariance.levels import Covariance, LevelTable, add_level, level_slope
from geo_csrbf.core.covariance.matrix import damping_base
from geo_csrbf.core.covariance.process import DAMPING, Process, Term
from geo_csrbf.core.estimation.parameters import Slots
from geo_csrbf.core.estimation.windows import Window
from geo_csrbf.core.features import IN_SPACE, TIME, is_covariate
from geo_csrbf.core.jit import compiled, inlined
from geo_csrbf.core.points import Array

STRETCH_UNIT = 4
"""The parameters of the stretch are this many times the entries of its matrix logarithm. Their
length is then twice the log of the ratio of the axes, and so is on the scale of a log variance."""


class _Features(NamedTuple):
    """What the sites' features do to each level, whatever the parameters."""

    is_plain: Array
    """(levels,): whether the level is its kernel alone, for every pair of sites."""
    term: Array
    """(levels,): the number of each level's term."""
    duration_row: Array
    """(levels,): the row of the derivative by its duration, or −1 if it is static."""
    amplitudes: Array
    """(levels, sites)"""
    groups: Array
    """(terms, sites)"""
    has_covariates: Array
    """(terms,): whether the covariates are among its coordinates."""
    time_power: Array
    """(terms,)"""
    times: Array
    """(sites,)"""
    line_squares: Array
    """(terms, pairs): squared distances in the other coordinates; (terms, 0) if there are none."""


class _Damping(NamedTuple):
    """What depends on the parameters."""

    covariates: Array
    """(m, sites), as lengths in the plane."""
    first_scale_row: int
    time_rates: Array
    """(levels,)"""


class _PairWork(NamedTuple):
    """Room for a number at each pair of sites."""

    distance: Array
    squares: Array
    lags: Array
    same_group: Array
    factor: Array
    by_base: Array
    """The derivative of one level by its `damping_base`."""
    by_squares: Array
    """That of all the levels by the squared distance in the covariates."""
    level_slope: Array
    total_slope: Array


class WindowCovariance:
    def __init__(self, window: Window, form: Process) -> None:
        sites, self._slots = window.sites, Slots.of(form)
        places = sites.features.get(IN_SPACE, np.column_stack([sites.xy, np.zeros(len(sites))]))
        places = places - places.mean(axis=0)
        self._xy, self._z = places[:, :2], places[:, 2].copy()
        radii = tuple(radius for term in form.terms for radius in term.levels.radii)
        self._levels = Covariance(form.levels.kernel, radii).table
        self._features = _features_of(window, form, radii)
        covariates = [sites.features[name] for name in form.covariate_scales]
        self._covariates = np.reshape(covariates, (len(covariates), len(sites)))

    def derivatives(self, logs: Array, stretch: Array, fit_anisotropy: bool) -> Array:
        """(parameters less one, pairs)"""
        slots, features, values, n = self._slots, self._features, np.exp(logs), len(self._xy)
        is_dynamic, time_rates = features.duration_row >= 0, np.zeros(slots.noise)
        powers = features.time_power[features.term[is_dynamic]]
        time_rates[is_dynamic] = 0.25 / values[slots.durations] ** powers
        covariates = values[slots.scales, None] * self._covariates
        damping = _Damping(covariates, slots.scales.start - 1, time_rates)
        out = np.zeros((len(logs) - 1 + 2 * fit_anisotropy, n * (n + 1) // 2))
        work = _PairWork(*np.empty((len(_PairWork._fields), out.shape[1])))
        x, y = stretch @ self._xy.T
        levels = self._levels._replace(weights=values[slots.weights])
        _differentiate(x, y, self._z, levels, features, damping, work, out)
        return out


def _features_of(window: Window, form: Process, radii: tuple[float, ...]) -> _Features:
    n, features, terms = len(window.sites), window.sites.features, form.terms
    term_of_level = np.repeat(np.arange(len(terms)), [len(term.levels.radii) for term in terms])
    narrow = window.amplitudes(form)
    amplitudes = np.array([narrow.get(radius, np.ones(n)) for radius in radii])
    groups = np.array([term.groups(features, n) for term in terms])
    coordinates = [_without_covariates(term).scaled_coordinates(features, n) for term in terms]
    squares = np.empty((len(terms), 0))
    if any(own.size for own in coordinates):
        rows, columns = np.tril_indices(n)
        squares = np.array([np.square(own[rows] - own[columns]).sum(axis=1) for own in coordinates])
    has_covariates = np.array([any(map(is_covariate, term.coordinates)) for term in terms])
    is_dynamic = np.array([bool(term.durations) for term in terms])
    is_damped = squares.any(axis=1) | has_covariates | is_dynamic
    is_plain_term = (groups == groups[:, :1]).all(axis=1) & ~is_damped
    duration_rows = len(radii) - 1 + np.cumsum(is_dynamic[term_of_level])
    return _Features(
        is_plain=is_plain_term[term_of_level] & ~np.isin(radii, list(narrow)),
        term=term_of_level,
        duration_row=np.where(is_dynamic[term_of_level], duration_rows, -1),
        amplitudes=amplitudes,
        groups=groups,
        has_covariates=has_covariates,
        time_power=np.array([term.time_power for term in terms]),
        times=np.array(features.get(TIME, np.zeros(n))),
        line_squares=squares,
    )


def _without_covariates(term: Term) -> Term:
    others = {name: scale for name, scale in term.coordinates.items() if not is_covariate(name)}
    return replace(term, coordinates=others)


@compiled
def _differentiate(
    x: Array,
    y: Array,
    z: Array,
    levels: LevelTable,
    features: _Features,
    damping: _Damping,
    work: _PairWork,
    out: Array,
) -> None:
    x, y, z, levels, features, damping, work, out = borrowed(
        (x, y, z, levels, features, damping, work, out)
    )
    fit_anisotropy, pairs = len(out) > damping.first_scale_row + len(damping.covariates), 0
    for i in range(len(x)):
        row = work.distance[pairs:]
        for k in range(i + 1):
            row[k] = np.sqrt((x[k] - x[i]) ** 2 + (y[k] - y[i]) ** 2 + (z[k] - z[i]) ** 2)
        pairs += i + 1
    slope, total_slope, by_squares = work.level_slope, work.total_slope, work.by_squares
    sloped_pairs, prepared_term = pairs if fit_anisotropy else 0, -1
    for k in range(sloped_pairs):
        total_slope[k] = 0.0
    for k in range(pairs if len(damping.covariates) else 0):
        by_squares[k] = 0.0
    for level in range(len(levels.radii)):
        add_level(work.distance, pairs, levels, level, out[level])
        level_slope(work.distance, sloped_pairs, levels, level, slope)
        if not features.is_plain[level]:
            if prepared_term != features.term[level]:
                prepared_term = features.term[level]
                _prepare_term(features, damping, prepared_term, work)
            _damp_level(features, damping, level, 1 / levels.radii[level], work, out)
            factor = work.factor
            for k in range(sloped_pairs):
                slope[k] *= factor[k]
        for k in range(sloped_pairs):
            total_slope[k] += slope[k] / STRETCH_UNIT
    for number in range(len(damping.covariates)):
        values, start = damping.covariates[number], 0
        for i in range(len(x)):
            given, by_scale = by_squares[start:], out[damping.first_scale_row + number, start:]
            for k in range(i + 1):
                by_scale[k] = 2 * given[k] * (values[k] - values[i]) ** 2
            start += i + 1
    start = 0
    for i in range(len(x) if fit_anisotropy else 0):
        slopes, along_axes, along_diagonals = total_slope[start:], out[-2, start:], out[-1, start:]
        for k in range(i + 1):
            dx, dy = x[k] - x[i], y[k] - y[i]
            along_axes[k] = slopes[k] * (dx * dx - dy * dy)
            along_diagonals[k] = slopes[k] * 2 * dx * dy
        start += i + 1


@inlined
def _prepare_term(features: _Features, damping: _Damping, term: int, work: _PairWork) -> None:
    """Find how far apart each pair is in the features of one term."""
    groups, times, start = features.groups[term], features.times, 0
    is_smooth = features.time_power[term] == 2
    for i in range(len(groups)):
        same, lags, squares = work.same_group[start:], work.lags[start:], work.squares[start:]
        for k in range(i + 1):
            step = abs(times[k] - times[i])
            same[k], lags[k], squares[k] = (
                groups[k] == groups[i],
                step * step if is_smooth else step,
                0,
            )
        for number in range(len(damping.covariates) if features.has_covariates[term] else 0):
            values = damping.covariates[number]
            for k in range(i + 1):
                squares[k] += (values[k] - values[i]) ** 2
        start += i + 1
    squares, of_lines = work.squares, features.line_squares[term]
    for k in range(len(of_lines)):
        squares[k] += of_lines[k]


@inlined
def _damp_level(
    features: _Features, damping: _Damping, level: int, scale: float, work: _PairWork, out: Array
) -> None:
    """Multiply a level's row by what the features leave of it, which is kept in ``work.factor``.

    Its derivatives by its duration and by the covariates are found on the way.
    """
    amplitude, term, start = features.amplitudes[level], features.term[level], 0
    for i in range(len(amplitude)):
        row, same = work.factor[start:], work.same_group[start:]
        for k in range(i + 1):
            row[k] = amplitude[i] * amplitude[k] * same[k]
        start += i + 1
    own, factor, by_base, squares, lags = (
        out[level],
        work.factor,
        work.by_base,
        work.squares,
        work.lags,
    )
    time_rate = damping.time_rates[level]
    for k in range(start):
        inverse = 1 / damping_base(squares[k], scale, lags[k], time_rate)
        factor[k] *= (inverse * inverse) * (inverse * inverse)
        own[k] *= factor[k]
        by_base[k] = -4 * own[k] * inverse
    if features.duration_row[level] >= 0:
        by_duration, rate = (
            out[features.duration_row[level]],
            -features.time_power[term] * time_rate,
        )
        for k in range(start):
            by_duration[k] = by_base[k] * lags[k] * rate
    by_squares, rate = work.by_squares, DAMPING / 4 * scale * scale
    for k in range(start if features.has_covariates[term] else 0):
        by_squares[k] += by_base[k] * rate
