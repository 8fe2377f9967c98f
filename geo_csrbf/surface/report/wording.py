"""Numbers, findings and options in words for a reader who is no statistician."""

import math
from decimal import Decimal

FINDINGS = {
    "empty_region": "An enclosed area has no measurements, and is left blank",
    "stray": "A few points lie far from all the others",
    "marker": "A value looks like a code for missing data",
    "covariate": "A helping quantity has other values at the points than on its own map",
    "blunder": "Some values differ grossly from their neighbours",
    "skew": "A few values dwarf the rest",
    "negative": "The map goes below zero, though no measurement does",
    "overshoot": "In a gap, the map goes well beyond the values around it",
    "tracks": "The survey's lines disagree where they meet",
    "offset": "Measurements of different quality disagree by a constant amount",
    "misfit": "The map misses measurements that agree with each other",
    "flat": "The map is nearly flat, though the values vary",
    "axes": "The two axes seem to be in different units",
    "direction": "The values are directions, which cannot be mapped as plain numbers",
}
"""A heading for each kind. One that is not listed is headed by its kind."""

METHODS = {
    "csrbf": "a smoothing spline of compactly supported radial basis functions",
    "tps": "a thin-plate smoothing spline",
    "tps-grid": "a thin-plate smoothing spline, solved on a grid",
}

OPTIONS = {
    "anisotropy": "The direction in which the values change most slowly, and by how much.",
    "barriers": "Lines across which the values may jump.",
    "breaklines": "Lines along which the slope may change abruptly.",
    "covariates": "Other quantities that help to predict this one.",
    "crs": "The coordinate system that was asked for.",
    "df": "How flexible the surface is.",
    "kernel": "The shape of each point's influence.",
    "levels": "The number of scales of detail.",
    "limits": "The range within which the map is kept.",
    "merge": "Points closer than this count as repeated measurements.",
    "method": "The kind of surface.",
    "nodata": "Values that stand for a missing measurement.",
    "noise": "The known scatter of the measurements.",
    "order": "The derivative that is kept small.",
    "overlap": "The margin around each tile of the computation.",
    "radius": "The reach of the finest detail.",
    "robust": "Suspected blunders count for less.",
    "smoothing": "How closely the surface follows the measurements, or how that is chosen.",
    "tension": "How soon slopes die away in gaps, from 0 to 1.",
    "tracks": "The column that names the survey lines, whose level errors are removed.",
    "transform": "The scale on which the values were fitted.",
    "trend": "The degree of the overall trend.",
    "weights": "How much each measurement counts.",
}

_PLAIN = (1e-6, 1e12)  # Numbers between these sizes are written without an exponent.


def rounded(value: float, digits: int = 2) -> str:
    """To significant digits. Two are as many as an estimate of error deserves."""
    if not math.isfinite(value):
        return "unknown"
    text = f"{value:.{digits}g}"
    if _PLAIN[0] <= abs(value) < _PLAIN[1]:
        text = f"{Decimal(f'{value:.{digits - 1}e}'):,f}"
    return text.replace("-", "−", value < 0)


def value_range(low: float, high: float) -> str:
    """With enough digits to give the difference between the ends to about 1%."""
    largest = max(abs(low), abs(high))
    digits = 3 + (min(int(math.log10(largest / (high - low))) + 1, 9) if high > low else 0)
    return f"{rounded(low, digits)} to {rounded(high, digits)}"


def verdict(coverage: float, probability: float, count: int) -> str:
    """Whether the intervals of held-out points held as many as they promised."""
    if count * (1 - probability) < 1:
        return "But there are too few measurements to judge the standard errors by."
    # Chance alone moves the share by up to two binomial standard errors. Beyond that, a few
    # hundredths do not matter to a reader, though a large survey can prove them.
    slack = max(2 * math.sqrt(probability * (1 - probability) / count), 0.03)
    if coverage < probability - slack:
        return "So the standard errors are too small, and should be read as a lower bound."
    if coverage > probability + slack:
        return "So the standard errors are on the cautious side."
    return "So the standard errors are of about the right size near the measurements."
