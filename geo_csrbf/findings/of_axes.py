"""Checks about sections: axes that seem to be in different units, and a section's stray places."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from geo_csrbf.core.covariance.anisotropy import stretch_of
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Array
from geo_csrbf.findings.evidence import Evidence
from geo_csrbf.findings.finding import Finding, labels_of, rows_text
from geo_csrbf.ingest.observations import Observations
from geo_csrbf.mosaic import ratio_of_sample

_SAMPLE = 250
"""The axes are judged by the exact likelihood of this many places, which takes about 0.2 s."""
_OBLONG = 3.0
"""That is spared unless the points are in rows, or their spread or the fit's anisotropy is this
many times as great one way as the other. Axes in different units seldom show none of those."""
_PLAINLY = 4.0
"""The scales of the axes differ plainly if their ratio is beyond this, and the fit's own
anisotropy leaves this much of it. A stretch that is wrong by less costs little."""
_EVIDENCE = 30.0
"""Twice the log of the likelihood ratio must be above this. In a thin strip the scale across is
barely known, but isotropic fields there reach only about 10."""
_USUAL = 0.05, 0.95
"""The places of a section are compared with the range between these quantiles of each axis."""
_FAR = 30.0
"""A stray is this many of those ranges beyond them. One deep cast among shallow ones is nearer."""


def different_scales(evidence: Evidence) -> Finding | None:
    """The figure is the distance along x over which the values change as they do over 1 of y."""
    subject, points = evidence.subject, evidence.points.take(slice(_SAMPLE))
    if subject.observations.crs is not None or subject.axes or subject.drawing:
        return None
    if not (evidence.spread and np.ptp(points.xy, axis=0).all()):
        return None
    spreads = points.xy.std(axis=0)
    azimuth, anisotropy = evidence.summary.get("anisotropy") or (0.0, 1.0)
    oblong = spreads[0] / spreads[1]
    is_suspect = max(oblong, 1 / oblong, anisotropy) >= _OBLONG
    if not (is_suspect or (not evidence.blocks.has_times and evidence.is_along_lines)):
        return None
    stretch = stretch_of(azimuth, anisotropy)
    ratio, support = ratio_of_sample(points, stretch, Settings())
    mismatch = np.linalg.cond(stretch @ np.diag([ratio, 1.0]))
    if support < _EVIDENCE or min(max(ratio, 1 / ratio), mismatch) < _PLAINLY:
        return None
    # A strip whose values do not change across it has a long scale on its short axis.
    if max(oblong, 1 / oblong) > _OBLONG and (ratio > 1) != (oblong > 1):
        return None
    slow, fast = "xy" if ratio > 1 else "yx"
    remedy = subject.with_default_method('anisotropy="axes"')
    message = (
        f"The values of {subject.name} change about {float(f'{max(ratio, 1 / ratio):.2g}'):,g} "
        f"times as fast along {fast} as along {slow}, and the points have no CRS, so x and y may "
        "be in different units, as in a depth section. The fit takes them to be comparable, and "
        f"is then poor between the points. Pass {remedy}."
    )
    return subject.finding("axes", ratio, remedy, message)


def strays(observations: Observations, settings: Mapping[str, Any]) -> Finding | None:
    """No place of a section is set aside, so each axis is looked at for any that are far out."""
    if settings.get("anisotropy") != "axes":
        return None
    observed = next(iter(observations.variables.values()))
    low, high = np.quantile(np.vstack(observed.map(_thinned)), _USUAL, axis=0, method="nearest")
    excess = partial(_excess, low, high)
    far = np.vstack(observed.map(lambda xy: xy[excess(xy) > _FAR]))
    if not len(far):
        return None
    rows = None
    if observed.in_memory:
        rows = np.flatnonzero(excess(observed.gather().xy) > _FAR)
        rows = rows if observed.rows is None else observed.rows[rows]
    place, labels = far[excess(far).argmin()].tolist(), labels_of(observations, rows)
    figure, remedy = float(excess(far).min()), "correct the coordinates, or drop the rows"
    message = (
        f"Stray points: {rows_text(labels, len(far), place)}, beyond the others by "
        f"{figure:,.0f} times their range. In a section they are fitted with the rest, so they "
        "stretch the default grid and may spoil the ratio of the axes. Correct the coordinates, "
        "or drop the rows."
    )
    return Finding("stray", None, figure, remedy, message, labels, *place)


def _thinned(xy: Array) -> Array:
    return xy[:: len(xy) // 2000 + 1].copy()


def _excess(low: Array, high: Array, xy: Array) -> Array:
    """How far each place is outside a box, in multiples of its side. A side of 0 is passed over."""
    outside = np.maximum(low - xy, xy - high).clip(0)
    return (outside / np.where(high > low, high - low, np.inf)).max(axis=1, initial=0.0)
