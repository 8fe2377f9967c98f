"""The general check: the fit misses points that agree with each other.

The fit's own ``noise_std`` cannot be the measure. It is made from the same residuals, so it swells
when the surface is too smooth, and shrinks to nothing when the surface bends to follow a cliff. The
noise is taken instead from each neighbourhood's scatter about a small model of its own. Rough
ground has large residuals, but a large scatter too, and so passes.
"""

from typing import NamedTuple

import numpy as np

from geo_csrbf.core.points import Array
from geo_csrbf.findings import of_lines
from geo_csrbf.findings.evidence import Evidence
from geo_csrbf.findings.finding import Finding, place_text
from geo_csrbf.findings.neighbourhoods import RAW, WEIGHT, Neighbourhoods

_EXCESS = 2.0
"""Residuals over scatter. A sound fit follows the points at least as closely as a quadratic does,
and chance takes the worst of a few hundred neighbourhoods to about 1.5."""
_WIDESPREAD = 1.3
"""If the median neighbourhood has this excess, the fault is not in one place."""
_VISIBLE = 0.02
"""Residuals below this share of the values' spread are less than one colour of a map."""
_STEP_GAIN = 4.0
"""A step must divide the scatter by this. The best of all lines through rough ground halves it."""
_VISIBLE_STEP = 0.05
"""The surface rings by a fifth of a step, which shows if the step is this share of the spread."""
_UNKNOWN_STEP = 0.15, 2.0
"""Left out, the points beside a step that the fit does not know of are missed by a share of its
height in this range. A step that is a barrier, or the gap between two contours, gives far less."""
_EXACT = 1e-6
"""A scatter below this share of the values' own is rounding: it is the root of a difference."""
_TYPICAL_AMONG_LINES = 32
"""With lines each neighbourhood costs the solve of a patch. So many show a widespread fault."""
_SEARCHED = 32
"""Steps are sought in this many neighbourhoods, those with the most scatter."""
_CONFIRMED = 4
"""This many of the worst neighbourhoods get leave-one-out figures, each at the cost of a solve."""
_LEFT_OUT = 8
"""So many typical neighbourhoods hold enough points to fix a median to a tenth."""


class _Miss(NamedTuple):
    excess: float
    point: Array
    """The row of the point that is missed by most."""
    fitted: float
    is_widespread: bool
    is_at_heights: bool = False
    is_left_out: bool = False
    """Whether these are leave-one-out figures."""


class _Step(NamedTuple):
    excess: float
    point: Array
    size: float
    """In the data's units."""


def misfit(evidence: Evidence) -> Finding | None:
    """The figure is the size of the residuals over the scatter of the points."""
    subject, (typical, suspects) = evidence.subject, evidence.neighbourhoods
    # Twenty points can agree closely by chance, so no neighbourhood counts as better than usual.
    rounding = _EXACT * evidence.spread * np.sqrt(np.median(evidence.points.weights))
    floor = max(float(np.median(typical.scatter)), rounding)
    judged = [typical, suspects]
    if of_lines.has_lines(subject.model):
        judged = [typical.take(slice(_TYPICAL_AMONG_LINES))]
    if len(heights := of_lines.places_with_heights(subject)):
        judged.append(evidence.near(heights))
    miss, given = _worst_miss(evidence, judged, floor), subject.smoothing_options()
    if miss and given and miss.is_widespread:
        return _of_miss(evidence, miss)
    if not (miss and miss.is_at_heights) and (step := _worst_step(evidence, floor)):
        return _of_step(evidence, step)
    if given and not miss:
        miss = _miss_between_points(evidence, floor)
    return miss and _of_miss(evidence, miss)


def _worst_miss(evidence: Evidence, groups: list[Neighbourhoods], floor: float) -> _Miss | None:
    """The first of the ``groups`` is of typical neighbourhoods."""
    every = Neighbourhoods.concatenate(groups)
    subject, tables = evidence.subject, every.tables
    noise = np.where(every.has_enough_places, np.maximum(every.scatter, floor), np.inf)
    residuals = subject.limited(tables[..., RAW], tables) - subject.limited(
        evidence.surface_at(tables), tables
    )
    excess, is_visible = _excess(evidence, tables, residuals, noise)
    is_widespread = np.median(excess[: len(groups[0].seeds)]) > _WIDESPREAD
    if not len(rows := _highest(excess * is_visible, _EXCESS)):
        return None
    # The errors of tracks, and the blunders of a robust fit, are meant to be left in the residuals.
    tables, found = tables[rows], evidence.at_points(tables[rows])
    levelled = tables[..., RAW] - found.get("track_error", 0.0)
    residuals = subject.limited(levelled, tables) - subject.limited(found["fitted"], tables)
    residuals = np.where(found.get("outlier", False), 0.0, residuals)
    excess, is_visible = _excess(evidence, tables, residuals, noise[rows])
    is_widespread &= np.median(excess) > _WIDESPREAD
    k = np.argmax(excess * is_visible)
    if not excess[k] * is_visible[k] > _EXCESS:
        return None
    worst = np.abs(residuals[k]).argmax()
    is_at_heights = of_lines.is_near_heights(subject, tables[k, :, :2])
    fitted = subject.limited(found["fitted"], tables)[k, worst]
    return _Miss(excess[k], tables[k, worst], fitted, bool(is_widespread), is_at_heights)


def _miss_between_points(evidence: Evidence, floor: float) -> _Miss | None:
    """Options can make a surface that meets every point, and sags or swings between them."""
    subject, typical = evidence.subject, evidence.neighbourhoods[0]
    if not len(rows := np.flatnonzero(typical.has_enough_places)[:_LEFT_OUT]):
        return None
    tables, found = typical.tables[rows], evidence.at_points(typical.tables[rows])
    levelled = tables[..., RAW] - found.get("track_error", 0.0)
    predicted = subject.limited(levelled - found["loo_residual"], tables)
    misses = np.nan_to_num(np.abs(subject.limited(levelled, tables) - predicted))
    noise = np.maximum(typical.scatter[rows], floor)[:, None] / np.sqrt(tables[..., WEIGHT])
    # The median passes over the points at the edge, which nothing predicts well.
    excess = float(np.median(misses / noise))
    if excess < _EXCESS or np.median(misses) < _VISIBLE * evidence.spread:
        return None
    worst = np.unravel_index(misses.argmax(), misses.shape)
    return _Miss(
        excess, tables[worst], float(predicted[worst]), is_widespread=True, is_left_out=True
    )


def _excess(
    evidence: Evidence, tables: Array, residuals: Array, noise: Array
) -> tuple[Array, Array]:
    """The RMS residual of each neighbourhood over ``noise``, and whether a map would show it."""
    weights = tables[..., WEIGHT]
    # One point is no cluster, so the largest residual is left out.
    squares = np.sort(weights * np.nan_to_num(residuals) ** 2, axis=1)[:, :-1].mean(axis=1)
    is_visible = squares > (_VISIBLE * evidence.spread) ** 2 * weights.mean(axis=1)
    return np.sqrt(squares) / noise, is_visible


def _worst_step(evidence: Evidence, floor: float) -> _Step | None:
    """The surface bends to follow a step, so only leave-one-out residuals show the misfit."""
    every = Neighbourhoods.concatenate(evidence.neighbourhoods)
    # If a few points had most of the weight, a quadratic and a step would fit those by chance.
    plain, least = every.unweighted(), floor / np.sqrt(np.median(evidence.points.weights))
    searched = _highest(plain.scatter * plain.has_enough_places, _STEP_GAIN * least, _SEARCHED)
    if not len(searched):
        return None
    subject, rough = evidence.subject, plain.take(searched)
    steps = rough.best_step()
    noise, sizes = np.maximum(steps.scatter, least), np.abs(steps.size)
    shown = np.minimum(sizes, np.ptp(subject.limited(rough.tables[..., RAW], rough.tables), axis=1))
    # Values that are exactly level on both sides are classes, such as presence and absence.
    is_step = (shown > _VISIBLE_STEP * evidence.spread) & (steps.scatter > _EXACT * rough.scatter)
    if not len(rows := _highest(rough.scatter / noise * is_step, _STEP_GAIN)):
        return None
    tables, sizes = every.tables[searched[rows]], sizes[rows]
    found = evidence.at_points(tables)
    misses, (low, high) = np.abs(found["loo_residual"]), np.outer(_UNKNOWN_STEP, sizes)[..., None]
    is_missed = (misses > low) & (misses < high) & ~found.get("outlier", np.False_)
    is_missed &= misses * np.sqrt(tables[..., WEIGHT]) > _EXCESS * floor
    if not (is_unknown := is_missed.sum(axis=1) >= 2).any():
        return None
    k = is_unknown.argmax()
    middle, worst = tables[k, :, RAW].mean(), np.where(is_missed[k], misses[k], 0).argmax()
    size = subject.in_units(middle + sizes[k] / 2) - subject.in_units(middle - sizes[k] / 2)
    return _Step(misses[k, worst] / noise[rows[k]], tables[k, worst], size)


def _highest(scores: Array, threshold: float, count: int = _CONFIRMED) -> Array:
    """The rows of the highest scores that are above ``threshold``, highest first."""
    rows = np.argsort(-scores, kind="stable")[:count]
    return rows[scores[rows] > threshold]


def _of_miss(evidence: Evidence, miss: _Miss) -> Finding:
    subject, given = evidence.subject, evidence.subject.smoothing_options()
    if miss.is_at_heights and not (given and miss.is_widespread):
        remedy = "correct the heights of breaklines= there, or leave that line out"
        advice = f"A line that passes there contradicts them: {remedy}."
    elif given:
        remedy = f"leave out {given}"
        advice = f"The options given do not suit them: {remedy}."
    elif evidence.is_along_lines and not subject.has_tracks:
        remedy = subject.with_levels("tracks=")
        advice = (
            f"If they are on a track with an error of its own, pass {remedy} with the column that "
            "names each point's line, pass or survey."
        )
    else:
        remedy = "check the values there"
        advice = f"They contradict the points around them: {remedy}."
    place = subject.place(miss.point[:2])
    points = "points that are left out" if miss.is_left_out else "the points"
    message = (
        f"Around {place_text(place)}{', and in many other places,' * miss.is_widespread} the "
        f"surface of {subject.name} misses {points} by {miss.excess:.0f} times their own "
        f"scatter: it is {subject.in_units(miss.fitted):.5g} where a point has "
        f"{subject.in_units(miss.point[RAW]):.5g}. {advice}"
    )
    return subject.finding("misfit", miss.excess, remedy, message, place)


def _of_step(evidence: Evidence, step: _Step) -> Finding:
    subject, remedy = evidence.subject, evidence.subject.with_default_method("barriers=")
    place = subject.place(step.point[:2])
    message = (
        f"At {place_text(place)} the values of {subject.name} step by about {step.size:.2g}, and "
        f"the surface mispredicts the points beside the step by up to {step.excess:.0f} times "
        "their own scatter. It blurs the step, and rings on either side. If that is a cliff, a "
        f"wall or a fault, pass {remedy} with its line."
    )
    if evidence.is_along_lines and not subject.has_tracks:
        message += f" If it lies between two tracks, pass {subject.with_levels('tracks=')} instead."
    return subject.finding("misfit", step.excess, remedy, message, place)
