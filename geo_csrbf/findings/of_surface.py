"""Checks of the surface against the points: overshoot in gaps, negative values, and flatness."""

import numpy as np

from geo_csrbf.core.points import Array
from geo_csrbf.findings.evidence import Evidence
from geo_csrbf.findings.finding import Finding, place_text
from geo_csrbf.findings.neighbourhoods import RAW, SCORE, VALUE
from geo_csrbf.findings.of_lines import range_of_heights
from geo_csrbf.geo import sphere

_GAP = 2.0
"""In spacings from the nearest point. Among random points, four places in a million are as far."""
_BEYOND_LOCAL, _BEYOND_ALL, _BEYOND_NOISE = 0.5, 0.1, 4.0
"""Overshoot is far if it is this much of the range around, of all values' spread, and of noise."""
_CONFIRMED = 8
"""Probes whose overshoot is checked against all the points, and not just the sample."""
_NEGATIVE = 0.01
"""The share of the values' spread below zero that shows in a map's legend."""
_FLAT = 0.1
"""The surface's spread over the points'. It then accounts for a hundredth of their variance."""


def overshoot(evidence: Evidence) -> Finding | None:
    subject, mesh = evidence.subject, evidence.mesh
    if mesh is None or evidence.is_censored:
        return None
    places, triangles, surface = evidence.probes
    values, corners = evidence.sample[:, VALUE], mesh.simplices[triangles]
    # Around a probe are its triangle's corners and theirs, which enclose it whatever the gap.
    lows, highs, each = values.copy(), values.copy(), values[mesh.simplices]
    np.minimum.at(lows, mesh.simplices, each.min(axis=1, keepdims=True))
    np.maximum.at(highs, mesh.simplices, each.max(axis=1, keepdims=True))
    low, high = lows[corners].min(axis=1), highs[corners].max(axis=1)
    # A pit or a shore that breaklines draw may lie beyond every point.
    least_height, greatest_height = range_of_heights(subject.model)
    low, high = np.minimum(low, least_height), np.maximum(high, greatest_height)
    gap, terms = _GAP * evidence.blocks.spacing, surface[:, 1] - surface[:, 0]
    shown = subject.limited(surface[:, 1], places)
    clear = np.linalg.norm(evidence.sample[corners, :2] - places[:, None], axis=2).min(axis=1) > gap
    excess = _excess(evidence, places, shown, low + terms, high + terms) * clear
    if not excess.any():
        return None
    rows = np.argsort(excess)[-_CONFIRMED:]
    rows = rows[excess[rows] > 0]
    around = evidence.around(places[rows])
    low = np.minimum(low[rows], around[..., VALUE].min(axis=1)) + terms[rows]
    high = np.maximum(high[rows], around[..., VALUE].max(axis=1)) + terms[rows]
    excess = _excess(evidence, places[rows], shown[rows], low, high) * (
        around[:, 0, SCORE] > gap**2
    )
    if not excess.any():
        return None
    k = excess.argmax()
    value, least, most = map(subject.in_units, (shown[rows[k]], low[k], high[k]))
    remedy = subject.with_levels("tension=1")
    if remedy == "tension=1" and subject.settings["radius"]:
        # Tension acts only at scales above the radius, so a wide one defeats it.
        remedy += " in place of radius="
    elif remedy == "tension=1" and subject.settings["tension"] == 1:
        distance, crs = np.sqrt(around[k, 0, SCORE]), subject.observations.crs
        if crs is not None and crs.is_geographic:
            distance = sphere.distances(places[rows[k]], around[k, :, :2], crs).min()
        remedy = f"mask={distance / 2:.2g}"
        if subject.axes:
            remedy = "mask= with polygons that leave the gap out"
    place = subject.place(places[rows[k]])
    message = (
        f"In a gap at {place_text(place)} the surface of {subject.name} reaches {value:.5g}, "
        f"though the points around are between {least:.5g} and {most:.5g}: it carries their "
        f"slopes on. Unless the gap does hide a {'peak' if value > most else 'pit'}, pass {remedy}."
    )
    return subject.finding("overshoot", max(least - value, value - most), remedy, message, place)


def negative(evidence: Evidence) -> Finding | None:
    subject = evidence.subject
    lowest = subject.observations.extremes[subject.observed.variable.name].lowest
    # A limit below zero allows for negative values too.
    lowest = min(lowest, subject.observed.ranges[subject.position, 0])
    given = subject.settings.get("limits") or (None, None)
    chosen = given == "data" or given[0] is not None
    if subject.settings["transform"] or lowest < 0 or chosen:
        return None
    # The probes lie among the measured values, and a region of non-detects may be beyond those.
    places, surface = evidence.at_non_detects()
    at_non_detects, is_among_measured = surface, False
    spread = evidence.spread or np.ptp(evidence.sample[:, RAW])
    threshold = -_NEGATIVE * spread
    if evidence.mesh is not None:
        probes, _, probed = evidence.probes
        places, surface = np.vstack([places, probes]), np.r_[surface, probed[:, 1]]
        is_among_measured = bool(probed[:, 1].min() < threshold)
    if not spread or not surface.min(initial=0) < threshold:
        return None
    k = surface.argmin()
    high = f"upper_{given[1]}" if isinstance(given[1], str) else given[1]
    remedy, place = f"limits=(0, {high})", subject.place(places[k])
    if evidence.is_censored and is_among_measured and lowest > 0:
        # Cut off at zero, a surface would still sink too fast toward the values below a limit.
        remedy = 'transform="log"'
    message = (
        f"No value of {subject.name} is negative, but its surface goes down to {surface[k]:.3g} "
        f"at {place_text(place)}. If it cannot be negative, pass {remedy}."
    )
    if (at_non_detects < threshold).any():
        message += (
            " Far inside an area of non-detects the surface only carries on the slope at its edge. "
            "There, trust only that the value is below the limit, whatever the interval."
        )
    return subject.finding("negative", surface[k], remedy, message, place)


def flat(evidence: Evidence) -> Finding | None:
    subject = evidence.subject
    if evidence.mesh is None or evidence.is_censored:
        return None
    places, _, surface = (array[: len(evidence.among)] for array in evidence.probes)
    ours, theirs = surface[:, 0], evidence.sample[:, VALUE]
    relief = _about_a_plane(evidence.sample[:, :2], theirs)
    # A plane is the right surface for a plane with noise, but not if neighbours agree on more.
    agree = np.median(evidence.neighbourhoods[0].from_polynomial(2)[0]) < relief / 10
    missed = agree and relief > _FLAT * evidence.spread
    missed = missed and _about_a_plane(places, ours) < _FLAT * relief
    # Covariates may rightly leave nothing for the surface to do.
    level = _spread(surface[:, 1]) < _FLAT * _spread(evidence.sample[:, RAW])
    if not (missed or level):
        return None
    if given := subject.smoothing_options():
        remedy = f"leave out {given}"
    elif agree and evidence.is_along_lines and not subject.axes:
        option = subject.with_default_method('anisotropy="axes"')
        remedy = f"if x and y are in different units, pass {option}"
    else:
        remedy = "check that the values and the coordinates belong together"
    low, high = map(subject.in_units, np.quantile(surface[:, 1], [0.05, 0.95]))
    least, most = map(subject.in_units, np.quantile(evidence.sample[:, RAW], [0.05, 0.95]))
    message = (
        f"The surface of {subject.name} is nearly flat: it stays mostly between {low:.4g} and "
        f"{high:.4g}, and takes the rest of the points' range, {least:.4g} to {most:.4g}, for "
        f"noise. {remedy[0].upper()}{remedy[1:]}."
    )
    return subject.finding("flat", _spread(ours) / evidence.spread, remedy, message)


def _excess(evidence: Evidence, places: Array, surface: Array, low: Array, high: Array) -> Array:
    """How far the surface is outside each range; 0 where that is not far."""
    noise = np.nan_to_num(evidence.summary["noise_std"] or 0.0)
    noise /= np.sqrt(np.median(evidence.points.weights))
    floor = max(_BEYOND_ALL * evidence.spread, _BEYOND_NOISE * noise, evidence.rounding)
    # A surface that is held at a limit is as near to points beyond that limit as it can be.
    excess = np.maximum(
        evidence.subject.limited(low, places) - surface,
        surface - evidence.subject.limited(high, places),
    )
    return np.where(excess > np.maximum(_BEYOND_LOCAL * (high - low), floor), excess, 0.0)


def _spread(values: Array) -> float:
    return float(np.ptp(np.quantile(values, [0.05, 0.95])))


def _about_a_plane(xy: Array, values: Array) -> float:
    centred, values = xy - xy.mean(axis=0), values - values.mean()
    return _spread(values - centred @ np.linalg.lstsq(centred, values, rcond=None)[0])
