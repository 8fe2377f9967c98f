"""Checks of the points against each other: skew, blunders, and tracks that disagree."""

import numpy as np

from geo_csrbf.findings.evidence import FEWEST_POINTS, SUSPECTS, Evidence
from geo_csrbf.findings.finding import Finding, Subject, place_text, rows_text
from geo_csrbf.findings.neighbourhoods import RAW, WEIGHT, Neighbourhoods
from geo_csrbf.findings.of_lines import has_lines, range_of_heights

_SKEW = 8.0
"""The 95th percentile over the median: that of a lognormal whose logarithm has a spread of 1.3."""
BLUNDER = 8.0
"""Times the neighbours' own scatter, and times the miss that nine points in ten stay within.

That is 13 standard deviations of normal noise, since real terrain has far heavier tails.
"""
GROSS = 0.1
"""A blunder matters to a map if it is this share of the spread of all the values."""
_ON_A_LINE, _ACROSS_LINES = 0.2, 0.4
"""The thickness of a neighbourhood below which it is one track, and above which it is several."""
_UNEXPLAINED = 1 / 3
"""A fit with features must miss a blunder by this share of the neighbours' miss."""
_FEWEST_CROSSINGS, _DISAGREEMENT, _VISIBLE = 8, 2.5, 0.005
"""Sampled places, their misfit over that along a track, and over the spread of all the values."""


def skew(evidence: Evidence) -> Finding | None:
    subject = evidence.subject
    lowest = subject.observations.extremes[subject.observed.variable.name].lowest
    # The transform must take the heights on breaklines too, such as a shore at 0.
    lowest = min(lowest, range_of_heights(subject.model)[0])
    values = evidence.sample[:, RAW]
    values = values[values > 0]
    if subject.settings["transform"] or lowest < 0 or len(values) < FEWEST_POINTS:
        return None
    median, high = np.quantile(values, [0.5, 0.95], method="lower")
    # A long tail fills the way up to its end. A few blunders, or a second level, do not.
    between = np.count_nonzero((values > 2 * median) & (values < high / 2))
    if high < _SKEW * median or between < len(values) / 20:
        return None
    remedy = f'transform="{"log" if lowest > 0 else "sqrt"}"'
    place = subject.place(evidence.sample[evidence.sample[:, RAW].argmax(), :2])
    message = (
        f"{subject.name} is strongly skewed: half of its positive values are below {median:.3g}, "
        f"and one in twenty is above {high:.3g}, as at {place_text(place)}. The large ones swamp "
        f"the surface among the small ones. Pass {remedy}."
    )
    return subject.finding("skew", high / median, remedy, message, place)


def blunders(evidence: Evidence) -> Finding | None:
    subject = evidence.subject
    if subject.settings["robust"]:
        return None
    typical, suspects = evidence.neighbourhoods
    # A point that the user weighted down is allowed a larger miss.
    trust = np.sqrt(np.minimum(suspects.seeds[:, WEIGHT] / np.median(typical.seeds[:, WEIGHT]), 1))
    misses = np.zeros(len(trust))
    # The median withstands other blunders nearby, and the quadratic follows the terrain.
    for judge in (Neighbourhoods.from_median, lambda group: group.from_polynomial(2)):
        usual = np.quantile(judge(typical)[0], 0.9)
        miss, scatter = judge(suspects)
        gross = miss * trust > np.maximum(BLUNDER * scatter.clip(usual), GROSS * evidence.spread)
        misses = np.where(gross & (misses == 0), miss, misses)
    # A value that neighbours share is the corner of a roof or the edge of a cliff.
    alike = suspects.others & (np.abs(suspects.values) < misses[:, None] / 10)
    misses[alike.sum(axis=1) >= 2] = 0
    if misses.any() and (has_lines(subject.model) or evidence.has_covariate_coordinates):
        # The neighbours may lie across a wall, or far down a mountain, as only the fit knows.
        flagged = np.flatnonzero(misses)
        unexplained = np.abs(evidence.at_points(suspects.seeds[flagged])["loo_residual"])
        misses[flagged[unexplained < _UNEXPLAINED * misses[flagged]]] = 0
    if not misses.any():
        return None
    rows, worst = suspects.seeds[misses > 0], suspects.seeds[misses.argmax()]
    place, labels = subject.place(worst[:2]), subject.labels(rows[:, :2], rows[:, RAW])
    value = subject.in_units(worst[RAW])
    around = subject.in_units(worst[RAW] + np.median(suspects.values[misses.argmax()]))
    remedy = robust_remedy(subject)
    message = (
        f"{subject.name} has gross blunders in {'at least ' * (len(rows) > SUSPECTS / 2)}"
        f"{rows_text(labels, len(rows), place)}: {value:.6g} where the points around are about "
        f"{around:.4g}. A blunder spoils the surface far from itself. Correct the values, or pass "
        f"{remedy}."
    )
    return subject.finding("blunder", value - around, remedy, message, place, labels)


def robust_remedy(subject: Subject) -> str:
    replaced = " in place of smoothing=0" * (subject.settings["smoothing"] == 0)
    return subject.with_default_method("robust=True") + replaced


def shared_errors(evidence: Evidence) -> Finding | None:
    """Lines that the fit found to be offset from their neighbours, whether or not they meet."""
    subject = evidence.subject
    offset = subject.model.summary().get("line_offset_std", 0.0)
    if offset <= _VISIBLE * evidence.spread:
        return None
    message = (
        f"The points of {subject.name} lie in tracks that disagree with their neighbours, by "
        f"offsets of about {offset:.2g}. The surface is blurred or striped, and its errors are "
        "understated. Pass tracks= with the column that names each point's line, pass or survey."
    )
    return subject.finding("tracks", offset, "tracks=", message)


def crossings(evidence: Evidence) -> Finding | None:
    """Points along lines that fit a plane far worse where lines meet than along one of them."""
    subject, typical = evidence.subject, evidence.neighbourhoods[0]
    on_a_line = typical.thickness < _ON_A_LINE
    tracked = subject.settings.get("tracks") and subject.with_levels("") == ""
    if tracked or on_a_line.mean() < 0.5:
        return None
    along = np.median(typical.from_polynomial(1)[1][on_a_line])
    if along <= 1e-9 * evidence.spread:  # Contours: lines differ, and are meant to.
        return None
    every = Neighbourhoods(evidence.sample, evidence.around(evidence.sample))
    # Points are denser where lines meet. At the end of a line a neighbourhood is wider instead,
    # and may take in the next line and much of the surface's own curvature.
    usual_radius = np.median(typical.radius[on_a_line])
    meeting = (every.thickness > _ACROSS_LINES) & (every.radius <= usual_radius)
    misfits = every.from_polynomial(1)[1][meeting]
    if len(misfits) < _FEWEST_CROSSINGS:
        return None
    across = float(np.median(misfits))
    if across < max(_DISAGREEMENT * along, _VISIBLE * evidence.spread):
        return None
    place = subject.place(evidence.sample[meeting][misfits.argmax(), :2])
    remedy = subject.with_levels("tracks=")
    message = (
        f"The points of {subject.name} lie in tracks that disagree where they meet, as at "
        f"{place_text(place)}: they scatter by {across:.2g} there, and by {along:.2g} along one "
        "track. The surface will show stripes, and its errors are understated. Pass "
        f"{remedy} with the column that names each point's line, pass or survey."
    )
    return subject.finding("tracks", across, remedy, message, place)
