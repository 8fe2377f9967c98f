"""Blunders in a fit over space and time, where a point's neighbours in the plane say little.

Points that stand out from their series, or from other places at their time, are suspects. Their
leave-one-out residuals then decide, since only the fit knows how fast the values change.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from geo_csrbf.core.features import TIME
from geo_csrbf.core.keys import cell_keys, run_starts
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import new_places
from geo_csrbf.findings.evidence import Evidence
from geo_csrbf.findings.finding import Finding, rows_text
from geo_csrbf.findings.of_points import BLUNDER, GROSS, robust_remedy
from geo_csrbf.mosaic import at_one_time

_SUSPECTS = 16
"""This many points get a leave-one-out residual, each at the cost of the solve of a patch."""
_TYPICAL = 48
"""If one of those is large, so many others show the usual one, to about a fifth."""
_COMPARED, _NEIGHBOURS = 4, 21
"""So many of the worst are compared with so many points around them. If none of those is a blunder,
the lesser suspects are none either."""
_AROUND = np.array([-2, -1, 1, 2])
"""A point is compared with those this many rows away. Their median withstands one blunder."""
_FEWEST_READINGS = 5
"""A place with this many readings is a station, whose series is its own evidence."""
_MISS = "miss"
"""The feature of a suspect that says how far it stands out."""
_CONFIRMED = 2.0
"""A leave-one-out residual of over this many times that is no fault of the point itself."""
_SPILL = 0.75
"""A blunder gives its neighbours leave-one-out residuals of under this share of its own."""


def blunders(evidence: Evidence) -> Finding | None:
    subject = evidence.subject
    if subject.settings["robust"]:
        return None
    cell = evidence.cell * at_one_time(evidence.blocks)[1]
    scan = partial(_scan, evidence.slopes, evidence.blocks.origin, cell)
    suspects, typical = evidence.blocks.reduce(scan, _worst), evidence.points.take(slice(_TYPICAL))
    residuals = np.nan_to_num(subject.model.at_points(suspects)["loo_residual"])
    # A point that the user weighted down is allowed a larger miss.
    trust = np.sqrt(np.minimum(suspects.weights / np.median(typical.weights), 1))
    misses = np.abs(residuals) * trust
    is_own = np.abs(residuals) < _CONFIRMED * suspects.features[_MISS]
    is_gross = is_own & (misses > GROSS * evidence.spread)
    if is_gross.any():
        usual = np.abs(np.nan_to_num(subject.model.at_points(typical)["loo_residual"]))
        is_gross &= misses > BLUNDER * np.quantile(usual, 0.9)
    # Where the values are livelier than usual, as at a front, the points around are missed too.
    worst = np.argsort(-misses * is_gross)[: min(_COMPARED, is_gross.sum())]
    for k in worst:
        is_gross[k] = misses[k] > BLUNDER * _usual_miss_around(evidence, suspects.xy[k])
    if not is_gross[worst].any():
        return None
    # A blunder also spoils the predictions of its nearest neighbours, though by less.
    offsets = np.column_stack([suspects.xy, suspects.features[TIME]])
    reach = cell, cell, evidence.summary.get("duration") or 0.0
    is_near = (np.abs(offsets - offsets[:, None]) <= reach).all(axis=2)
    is_gross &= misses >= _SPILL * (is_near * is_gross * misses).max(axis=1)
    found, k = suspects.take(is_gross), np.argmax(misses * is_gross)
    place = subject.place(suspects.xy[k])
    labels = subject.labels(found.xy, found.values[:, 0], found.features[TIME])
    value = subject.in_units(suspects.values[k, 0])
    expected = subject.in_units(suspects.values[k, 0] - residuals[k])
    axis, remedy = subject.observed.variable.time, robust_remedy(subject)
    assert axis is not None
    message = (
        f"{subject.name} has gross blunders in {'at least ' * (len(found) > _SUSPECTS / 2)}"
        f"{rows_text(labels, len(found), place)}: {value:.6g} at {axis.name} "
        f"{axis.decode(suspects.features[TIME][[k]])[0]}, where the points around it in space and "
        f"time suggest {expected:.4g}. A blunder spoils the surface far from itself. Correct the "
        f"values, or pass {remedy}."
    )
    return subject.finding("blunder", value - expected, remedy, message, place, labels)


def _usual_miss_around(evidence: Evidence, place: Array) -> float:
    """The median leave-one-out residual of the points that are nearest in the plane."""

    def closest(parts: Sequence[Points]) -> Points:
        points = Points.concatenate(parts)
        squares = np.square(points.xy - place).sum(axis=1)
        # Of a station's many readings, those in a row share their patches.
        return points.take(np.lexsort((points.features[TIME], squares))[:_NEIGHBOURS])

    around = evidence.blocks.reduce(lambda block: closest([block]), closest)
    residuals = evidence.subject.model.at_points(around)["loo_residual"]
    return float(np.median(np.abs(np.nan_to_num(residuals))))


def _scan(slopes: Array, origin: Array, cell: float, block: Points) -> Points:
    values, times = block.values[:, 0] - block.covariates @ slopes, block.features[TIME]
    place = np.cumsum(new_places(block.xy)) - 1
    is_station = np.bincount(place)[place] >= _FEWEST_READINGS
    # Less their own past and future, stations show only the weather, which neighbours share.
    changes = np.where(is_station, _from_median(values, place, times), values)
    cells = cell_keys(block.xy - origin, cell)
    misses = np.zeros(len(block))
    for rows in map(np.flatnonzero, (is_station, ~is_station)):
        misses[rows] = np.abs(_from_median(changes[rows], cells[rows], times[rows]))
    # A station that is alone in its cell has only its own series to go by.
    misses = np.where(is_station & (misses == 0), np.abs(changes), misses)
    return _worst([block.with_features({_MISS: misses})])


def _from_median(values: Array, groups: Array, times: Array) -> Array:
    """Each value less the median of those of its group that are nearest in time; 0 if alone."""
    order = np.lexsort((times, groups))
    starts = run_starts(groups[order])
    group, first = np.cumsum(starts) - 1, np.flatnonzero(starts)
    low, high = first[group, None], np.append(first[1:], len(order))[group, None] - 1
    own = np.arange(len(order))[:, None]
    around = own + _AROUND
    # At the end of a group the rows on the other side count twice.
    around = np.where((around < low) | (around > high), own - _AROUND, around).clip(low, high)
    differences = np.empty(len(order))
    differences[order] = values[order] - np.median(values[order][around], axis=1)
    return differences


def _worst(parts: Sequence[Points]) -> Points:
    points = Points.concatenate(parts)
    return points.take(np.argsort(points.features[_MISS])[-_SUSPECTS:])
