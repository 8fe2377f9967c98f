"""Checks of what ingest has already tallied: stray places, markers and directions."""

import itertools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from geo_csrbf.core.points import Array
from geo_csrbf.findings.finding import Finding, labels_of, rows_text
from geo_csrbf.geo import transforms
from geo_csrbf.geo.crs import describe
from geo_csrbf.ingest.extremes import Extremes
from geo_csrbf.ingest.observations import Observations

_MOST_MARKERS = 4
"""At each end of the values."""
_STEPS, _GAP_IN_STEPS = 3, 3.0
"""A marker's gap dwarfs the next steps between values together, as a long tail's does not."""
_GAP_IN_RANGES = {1: 100.0, 2: 2.0, 3: 0.25}
"""By how often the value occurs. Once is a blunder unless absurd; twice may be a copied row."""
_CODE = re.compile(r"-?9[9.]*9|-3276[78]|32767|65535|-214748364[78]|2147483647")
"""The usual markers: a row of nines, or the end of a type of integer."""
_DIRECTION = re.compile(r"direction|azimuth|bearing|heading|platform_(course|orientation)", re.I)


def strays(observations: Observations) -> Finding | None:
    found = observations.strays
    if found is None:
        return None
    distances, count = found.body.distances(found.xy), len(found.xy)
    nearest = np.lexsort((*found.xy.T, distances))[0]
    place, labels = found.xy[nearest].tolist(), labels_of(observations, found.rows)
    ratio = float(distances[nearest] / found.body.radius)
    slips = sorted({*found.body.slips(found.xy)} - {""})
    message = f"Stray points: {rows_text(labels, count, place)}, "
    if found.left_out < count:
        message += f"{'at least ' * (count > 1)}{ratio:,.0f} times as far out as any other point."
    else:
        message += "far from all the others."
    if slips:
        message += f" This looks like {' or '.join(slips)}."
    if found.left_out:
        message += (
            f" {found.left_out:,} cannot be placed in {describe(observations.crs)}, and cannot "
            "be fitted."
        )
    message += (
        " The others are fitted as if there were no stray points, and set the default grid. "
        "Correct the coordinates or drop the rows; if they are right, widen the grid with bounds=."
    )
    remedy = "correct the coordinates, or drop the rows"
    figure = ratio if found.left_out < count else float("nan")
    return Finding("stray", None, figure, remedy, message, labels, *place)


def markers(observations: Observations, name: str, settings: Mapping[str, Any]) -> Finding | None:
    """Values far outside all the others that are repeated, as those that mean "missing" are."""
    extremes = observations.extremes[name]
    marked, low, high = _marked(extremes, is_covariate=name not in observations.variables)
    if not marked.any():
        return None
    values, counts = extremes.values[marked], extremes.counts[marked]
    texts = [_exact(value) for value in (*settings["nodata"], *values)]
    remedy = f"nodata={texts[0]}" if len(texts) == 1 else f"nodata=[{', '.join(texts)}]"
    labels = labels_of(observations, _rows_holding(observations, name, values, settings))
    named = f" ({', '.join(map(repr, labels[:5]))}{', ...' * (len(labels) > 5)})" * bool(labels)
    message = (
        f"{name!r} holds {' and '.join(f'{value:g}' for value in values)} in {counts.sum():,} of "
        f"its rows{named}, far outside its other values ({low:g} to {high:g}), and it is being "
        f"fitted as data. If it marks missing values, pass {remedy}."
    )
    return Finding("marker", name, float(values[counts.argmax()]), remedy, message, labels)


def direction(observations: Observations, name: str) -> Finding | None:
    attrs, extremes = observations.variables[name].variable.attrs, observations.extremes[name]
    units = attrs.get("units", "").lower()
    angular = units.startswith(("deg", "rad", "°"))
    named = _DIRECTION.search(f"{attrs.get('long_name', '')} {name}") if angular else None
    standard = _DIRECTION.search(attrs.get("standard_name", "")) if angular or not units else None
    span = extremes.highest - extremes.lowest
    # Values within half a turn of each other are never averaged the long way round.
    if not (named or standard) or span <= (np.pi if units.startswith("rad") else 180):
        return None
    remedy = "fit its sine and cosine, and join the grids with numpy.arctan2"
    message = (
        f"{name!r} is a direction, from {extremes.lowest:g} to {extremes.highest:g}, and is being "
        f"averaged as a number: between 359° and 1° the surface passes through 180°. Instead, "
        f"{remedy}."
    )
    return Finding("direction", name, span, remedy, message)


def _marked(extremes: Extremes, is_covariate: bool) -> tuple[Array, float, float]:
    """Which of the extremes are markers, and the range of the rest."""
    values, size = extremes.values, len(extremes.values)
    needed = np.array([_GAP_IN_RANGES[min(count, 3)] for count in extremes.counts])
    if is_covariate:
        # No check seeks blunders in a covariate, and one is enough to flatten its slope. But a
        # long tail is no fault, so a lone value must look like a code, or be the only negative one.
        if np.count_nonzero(values < 0) == 1:
            needed[0] = min(needed[0], _GAP_IN_RANGES[2])
        needed[[bool(_CODE.fullmatch(_exact(value))) for value in values]] = _GAP_IN_RANGES[3]
    # Markers at one end hide those at the other, so the most that can be set apart are.
    trials = itertools.product(range(_MOST_MARKERS + 1), repeat=2)
    for below, above in sorted(trials, key=sum, reverse=True):
        if size - below - above <= _STEPS:
            continue
        rest = values[below : size - above]
        low, high = rest[0], rest[-1]
        gaps = np.maximum(low - values, values - high)
        steps = np.where(values < low, rest[_STEPS] - low, high - rest[-1 - _STEPS])
        apart = gaps > np.maximum(_GAP_IN_STEPS * steps, _GAP_IN_RANGES[3] * (high - low))
        marked = gaps > needed * (high - low)
        if apart.sum() == below + above and marked.any():
            return marked, low, high
    return np.zeros(size, bool), np.nan, np.nan


def _exact(value: float) -> str:
    """The shortest text for ``nodata``, which also matches a value stored in single precision."""
    with np.errstate(over="ignore"):
        single = np.float32(value)
    return (str(single) if float(single) == value else repr(float(value))).removesuffix(".0")


def _rows_holding(
    observations: Observations, name: str, values: Array, settings: Mapping[str, Any]
) -> Array | None:
    variables = observations.variables
    observed = variables.get(name) or next(iter(variables.values()))
    if not observed.in_memory:
        return None
    points = observed.gather()
    if name in variables:
        table, values = points.values, transforms.forward(settings["transform"], values)
    else:
        table = points.covariates
    rows = np.flatnonzero(np.isin(table, values).any(axis=1))
    return rows if observed.rows is None else observed.rows[rows]
