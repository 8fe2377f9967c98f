"""The covariance of any terms between any places. `process` gives the formula."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from geo_csrbf.core.compilation.borrowing import borrowed
from geo_csrbf.core.compilation.primitives import dot
from geo_csrbf.core.compilation.simd import LANES, load, positive_part, root, store, zeros
from geo_csrbf.core.covariance.levels import LevelTable, add_level, wendland_factor
from geo_csrbf.core.covariance.process import DAMPING, Places, Term
from geo_csrbf.core.features import TIME
from geo_csrbf.core.jit import compiled, inlined
from geo_csrbf.core.points import Array

_NO_COEFFICIENTS = np.empty(0)


class _Packed(NamedTuple):
    """Places as one term sees them. Every row has room for a last vector to overrun it."""

    x: Array
    y: Array
    group: Array
    coordinates: Array
    """(m, places)"""
    amplitudes: Array
    """(levels, places)"""
    linear_terms: Array
    """(k, places)"""
    times: Array
    """Empty if the term is static."""
    time_rates: Array
    """(levels,): see `Term.time_rates`."""
    is_smooth_in_time: bool


class _Row(NamedTuple):
    """Room for the pairs of one place with every centre."""

    distance: Array
    coordinate_squares: Array
    lags: Array
    """|t − t′|ᵖ"""
    level: Array
    total: Array
    spans: Array
    """(levels + 1, 2): the range of centres in reach of each level, and then of the whole term."""


def covariance_between(terms: Sequence[Term], places: Places, centres: Places) -> Array:
    """(places, centres)"""
    out = np.zeros((len(places.xy), len(centres.xy)))
    for term in terms:
        _add_term(term, places, centres, _NO_COEFFICIENTS, False, out)
    return out


def covariance_within(terms: Sequence[Term], places: Places) -> Array:
    """The lower triangle of the places' covariance with one another; the rest is zero."""
    out = np.zeros((len(places.xy), len(places.xy)))
    for term in terms:
        _add_term(term, places, places, _NO_COEFFICIENTS, True, out)
    return out


def covariance_times(
    terms: Sequence[Term], places: Places, centres: Places, coefficients: Array
) -> Array:
    """`covariance_between` times a coefficient for each centre, without holding the matrix."""
    out = np.zeros((len(places.xy), 1))
    order = np.argsort(centres.xy[:, 0], kind="stable")
    centres, coefficients = centres.take(order), coefficients[order]
    for term in terms if len(coefficients) else ():
        _add_term(term, places, centres, coefficients, False, out)
    return out[:, 0]


def prior_variance(terms: Sequence[Term], targets: Places) -> Array:
    """The covariance of each target with itself."""
    count = len(targets.xy)
    variance = np.zeros(count)
    for term in terms:
        linear = np.square(term.linear_terms(targets.features, count)).sum(axis=1)
        variance += term.applies_to(targets.features, count) * (sum(term.levels.weights) + linear)
    return variance


@inlined
def damping_base(coordinate_square: Any, scale: float, lag: Any, time_rate: float) -> Any:
    """A level of radius 1 / ``scale`` is divided by the fourth power of this."""
    return coordinate_square * (DAMPING / 4 * scale * scale) + (lag * time_rate + 1.0)


def _add_term(
    term: Term, places: Places, centres: Places, coefficients: Array, lower: bool, out: Array
) -> None:
    if unmatched := term.features & (places.features.keys() ^ centres.features.keys()):
        raise ValueError(f"Sites and targets must both have the features {sorted(unmatched)}.")
    packed_centres = _packed(term, centres)
    packed = packed_centres if places is centres else _packed(term, places)
    distance, squares, lags, level, total = np.zeros((5, len(packed_centres.x)))
    spans = np.zeros((len(term.levels.radii) + 1, 2), np.int64)
    row = _Row(distance, squares, lags, level, total, spans)
    _add_rows(packed, packed_centres, term.levels.table, coefficients, lower, row, out)


def _packed(term: Term, places: Places) -> _Packed:
    count, features = len(places.xy), places.features

    def padded(rows: Array) -> Array:
        out = np.zeros((len(rows), count + LANES))
        out[:, :count] = rows
        return out

    amplitudes = np.ones((len(term.levels.radii), count + LANES))
    for level, radius in enumerate(term.levels.radii):
        if radius in places.amplitudes:
            amplitudes[level, :count] = places.amplitudes[radius]
    applies = term.applies_to(features, count)
    amplitudes[:, :count] *= applies
    x, y = padded(places.xy.T)
    return _Packed(
        x,
        y,
        term.groups(features, count),
        padded(term.scaled_coordinates(features, count).T),
        amplitudes,
        padded(term.linear_terms(features, count).T * applies),
        padded(features[TIME][None])[0] if term.durations else np.empty(0),
        term.time_rates,
        term.time_power == 2,
    )


@compiled
def _add_rows(
    places: _Packed,
    centres: _Packed,
    levels: LevelTable,
    coefficients: Array,
    lower: bool,
    row: _Row,
    out: Array,
) -> None:
    """Add each place's row to ``out`` or, if there are ``coefficients``, its product with them.

    With coefficients the centres must be in the order of x. Those out of reach are then skipped.
    """
    places, centres, levels, coefficients, row, out = borrowed(
        (places, centres, levels, coefficients, row, out)
    )
    total, groups = row.total, centres.group
    sorted_x = centres.x[: len(coefficients)]
    widest = np.inf if len(centres.linear_terms) else levels.radii[-1]
    spans, last_x = row.spans, np.nan
    for place in range(len(out)):
        count, x = place + 1 if lower else len(groups), places.x[place]
        # The cells of a grid come column by column, and share their spans.
        if x != last_x or lower:
            for level in range(len(spans)):
                reach = levels.radii[level] if level < len(levels.radii) else widest
                spans[level, 0], spans[level, 1] = _within(sorted_x, x, reach, count)
        last_x, start, stop = x, spans[len(spans) - 1, 0], spans[len(spans) - 1, 1]
        _start_row(places, place, centres, start, stop, row)
        for level in range(len(levels.radii)):
            amplitude, time_rate = places.amplitudes[level, place], places.time_rates[level]
            span = spans[level, 0], spans[level, 1]
            _add_damped_level(levels, level, time_rate, amplitude, centres.amplitudes, span, row)
        group, own, own_groups = places.group[place], total[start:stop], groups[start:stop]
        for k in range(stop - start):
            own[k] = own[k] if own_groups[k] == group else 0.0
        if len(coefficients):
            out[place, 0] += dot(coefficients[start:stop], own)
        else:
            for k in range(count):
                out[place, k] += total[k]


@inlined
def _within(sorted_x: Array, x: float, reach: float, count: int) -> tuple[Any, Any]:
    """The range of centres that are within ``reach`` along x; all ``count`` if they are unsorted.

    It starts at a whole vector, so that the ranges of the levels overlap only in whole vectors.
    """
    if not len(sorted_x):
        return 0, count
    start = np.searchsorted(sorted_x, x - reach)
    return start - start % LANES, np.searchsorted(sorted_x, x + reach)


@inlined
def _start_row(
    places: _Packed, place: int, centres: _Packed, start: int, stop: int, row: _Row
) -> None:
    """Find the distances from one place to the centres, and begin with the linear effects."""
    x, y, width = places.x[place], places.y[place], len(centres.x)
    for k in range(start, stop, LANES):
        dx, dy = load(centres.x, k) - x, load(centres.y, k) - y
        store(row.distance, k, root(dx * dx + dy * dy))
        square = zeros()
        for axis in range(len(centres.coordinates)):
            own = places.coordinates[np.uint64(axis), np.uint64(place)]
            step = load(centres.coordinates, axis * width + k) - own
            square = square + step * step
        store(row.coordinate_squares, k, square)
        product = zeros()
        for axis in range(len(centres.linear_terms)):
            own = places.linear_terms[np.uint64(axis), np.uint64(place)]
            product = product + load(centres.linear_terms, axis * width + k) * own
        store(row.total, k, product)
    for k in range(start, stop if len(places.times) else 0, LANES):
        step = load(centres.times, k) - places.times[np.uint64(place)]
        lag = step * step if places.is_smooth_in_time else positive_part(step) * 2.0 - step
        store(row.lags, k, lag)


@inlined
def _add_damped_level(
    levels: LevelTable,
    level: int,
    time_rate: float,
    amplitude: float,
    amplitudes: Array,
    span: tuple[int, int],
    row: _Row,
) -> None:
    """``amplitude`` is the place's, and ``amplitudes`` (levels, centres) are the centres'."""
    scale, first = 1.0 / levels.radii[level], level * amplitudes.shape[1]
    start, stop = span
    if levels.is_wendland:
        # The damping and a factor of the kernel are fourth powers, so their ratio is raised once.
        weight = amplitude * levels.weights[level]
        for k in range(start, stop, LANES):
            r = load(row.distance, k) * scale
            rest = positive_part(1.0 - r)
            squares, lags = load(row.coordinate_squares, k), load(row.lags, k)
            ratio = rest / damping_base(squares, scale, lags, time_rate)
            ratio = ratio * ratio
            value = ratio * ratio * wendland_factor(r, rest, weight, levels.is_c4)
            store(row.total, k, load(row.total, k) + value * load(amplitudes, first + k))
        return
    for k in range(start, stop, LANES):
        store(row.level, k, zeros())
    add_level(row.distance[start:], stop - start, levels, level, row.level[start:])
    for k in range(start, stop, LANES):
        base = damping_base(load(row.coordinate_squares, k), scale, load(row.lags, k), time_rate)
        base = base * base
        value = load(row.level, k) / (base * base)
        store(row.total, k, load(row.total, k) + value * amplitude * load(amplitudes, first + k))
