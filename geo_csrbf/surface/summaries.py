"""The figures of a fit: as a dictionary, as text, and as the attributes of a grid."""

import json
import math
import statistics
from collections.abc import Iterable
from typing import Any

from geo_csrbf import __version__
from geo_csrbf.geo.crs import describe_fit, fit_unit_name
from geo_csrbf.surface.fit_result import FitResult, Limiting, Slice

_SHARED_BY_A_STACK = ("radius", "levels", "anisotropy", "tension", "axes_ratio", "axes_dip")
_OF_EACH_SLICE = ("n", "smoothing", "gcv", "df", "noise_std", "track_std", "track_offset_std")
_LABELS = {
    "smoothing": "smoothing",
    "df": "df",
    "noise_std": "noise",
    "track_std": "track error",
    "track_offset_std": "track offsets",
}
MOST_LISTED = 12  # Fits that a repr shows: half a screen.


def summarise(fitted: FitResult, one: Slice) -> dict[str, Any]:
    observed = one.observed
    figures: dict[str, Any] = {"n": 0} if one.model is None else one.model.summary()
    limits = fitted.limits.get(observed.variable.name)
    summary = {
        "column": observed.variable.name,
        "method": fitted.settings["method"],
        **figures,
        "rows_dropped": observed.dropped + observed.gaps[one.position],
        "censored": int(observed.censored[one.position].sum()),
        "transform": fitted.transform,
        "limits": None if limits is None else limits_as_json(limits[one.position], fitted.limiting),
        "crs": None if fitted.crs is None else describe_fit(fitted.crs),
        "units": fit_unit_name(fitted.crs) or None,
    }
    for key in ("coefficients", "coefficient_stderr"):
        summary[key] = dict(zip(fitted.covariates, figures.get(key, ()), strict=False))
    scales = figures.get("covariate_scales") or [None] * len(summary["coefficients"])
    summary["covariate_scales"] = dict(zip(fitted.covariates, scales, strict=False))
    if fitted.time is not None:
        summary["duration"] = figures.get("duration")
        summary["duration_units"] = None if fitted.time.kind == "number" else "days"
    return summary


def limits_as_json(numbers: Iterable[float], limiting: Iterable[Limiting]) -> list[Any]:
    """Each end as a number, "raster" or "surface", or None if it is open."""
    return [
        (float(number) if math.isfinite(number) else None)
        if source is None
        else ("surface" if isinstance(source, FitResult) else "raster")
        for number, source in zip(numbers, limiting, strict=True)
    ]


def coordinate_scales(summary: dict[str, Any]) -> dict[str, float]:
    """Those of the covariates that are also coordinates of the spline."""
    return {name: scale for name, scale in summary.get("covariate_scales", {}).items() if scale}


def duration_text(summary: dict[str, Any]) -> str:
    """Empty if the fit has none."""
    figure = figure_text(summary.get("duration"))
    return figure and f"{figure} {summary['duration_units'] or ''}".strip()


def as_text(fitted: FitResult) -> str:
    lines = [f"<geo_csrbf.Surface> {fitted.settings['method']}, CRS {describe_fit(fitted.crs)}"]
    names = list(fitted.models)
    for name in names[:MOST_LISTED]:
        lines.append(f"  {name}: {_line(fitted, name)}")
    if len(names) > MOST_LISTED:
        lines.append(f"  and {len(names) - MOST_LISTED} more")
    if fitted.findings:
        lines.append(f"  findings: {', '.join(dict.fromkeys(f.kind for f in fitted.findings))}")
    return "\n".join(lines)


def variable_attributes(fitted: FitResult, name: str) -> dict[str, Any]:
    """What the fit found. A stack reports the median of its slices."""
    summaries = [summarise(fitted, one) for one in fitted.slices(name) if one.model is not None]
    if not summaries:
        return {}
    found = {key: summaries[0].get(key) for key in _SHARED_BY_A_STACK}
    if fitted.observations.variables[name].variable.labels is None:
        keys = (*_OF_EACH_SLICE, "rows_dropped", "coefficients", "duration", "duration_units")
        found |= {key: summaries[0].get(key) for key in keys}
        found["covariate_scales"] = coordinate_scales(summaries[0])
        found["n_censored"] = summaries[0]["censored"] or None
    else:
        found |= {f"median_{key}": _median(summaries, key) for key in _OF_EACH_SLICE}
    return _storable(found)


def dataset_attributes(fitted: FitResult) -> dict[str, Any]:
    """The options of the fit; with one variable, also the radius and levels they led to."""
    settings = {**fitted.settings, "covariates": list(fitted.covariates)}
    # Readers take an attribute named nodata for the marker of this grid's own empty cells.
    settings["input_nodata"] = settings.pop("nodata")
    settings["value_transform"] = settings.pop("transform")  # and transform for its affine
    if len(settings.get("radius", ())) == 1:
        settings["radius"] = settings["radius"][0]
    if len(fitted.models) == 1:
        found = variable_attributes(fitted, *fitted.models)
        settings |= {key: found[key] for key in ("radius", "levels") if key in found}
    if "trend" in settings and settings["trend"] is None:
        settings["trend"] = "none"
    settings["fit_crs"] = None if fitted.crs is None else describe_fit(fitted.crs)
    return {"Conventions": "CF-1.8", "source": f"geo_csrbf {__version__}", **_storable(settings)}


def _line(fitted: FitResult, name: str) -> str:
    observed = fitted.observations.variables[name]
    summaries = [summarise(fitted, one) for one in fitted.slices(name) if one.model is not None]
    first = summaries[0] if summaries else {}
    parts = [f"{observed.count:,} points"]
    if observed.dropped:
        parts[0] += f" ({observed.dropped:,} row{'s' * (observed.dropped > 1)} dropped)"
    labels = observed.variable.labels
    if observed.strays is not None:
        parts.append(f"{len(observed.strays):,} of them stray")
    if n_censored := observed.censored.sum():
        parts.append(f"{n_censored:,} value{'s' * int(n_censored > 1)} censored")
    if labels is not None:
        parts.append(f"{len(labels):,} slices along {labels.name}")
    if fitted.time is not None:
        parts.append(f"over space and time ({fitted.time.name})")
    if first.get("radius") is not None:
        parts.append(f"radius {figure_text(first['radius'])} {fit_unit_name(fitted.crs)}".strip())
    if duration := duration_text(first):
        parts.append(f"duration {duration}")
    if first.get("levels") is not None:
        parts.append(f"{first['levels']} level" + "s" * (first["levels"] != 1))
    if "axes_ratio" in first:
        parts.append(f"axes {figure_text(first['axes_ratio'])} : 1")
    if first.get("tension"):
        parts.append(f"tension {figure_text(first['tension'])}")
    for key, label in _LABELS.items():
        median = _median(summaries, key)
        if median or (median is not None and not key.startswith("track")):
            parts.append(f"{'' if labels is None else 'median '}{label} {figure_text(median)}")
    if fitted.transform:
        parts[-1] += f" on the {fitted.transform} scale"
    if fitted.covariates:
        unit, scales = fit_unit_name(fitted.crs) or "unit", coordinate_scales(first)
        notes = {
            n: f" (also a coordinate, {figure_text(s)} {unit} each)" for n, s in scales.items()
        }
        parts.append("covariates " + ", ".join(n + notes.get(n, "") for n in fitted.covariates))
    return ", ".join(parts)


def figure_text(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    if isinstance(value, int | float):
        return f"{value:,.0f}" if isinstance(value, int) or 100 <= value < 1e9 else f"{value:.3g}"
    return str(value)


def _median(summaries: list[dict[str, Any]], key: str) -> float | None:
    values = [summary[key] for summary in summaries if summary.get(key) is not None]
    values = [value for value in values if not math.isnan(value)]
    return statistics.median(values) if values else None


def _storable(attributes: dict[str, Any]) -> dict[str, Any]:
    """NetCDF attributes are text and numbers. Those that say nothing are left out."""
    storable = {}
    for key, value in attributes.items():
        if isinstance(value, bool | list | tuple | dict):
            value = json.dumps(value) if value else None
        if value is not None:
            storable[key] = value
    return storable
