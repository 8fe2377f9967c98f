"""A surface as a table in a notebook."""

from html import escape
from typing import Any

from geo_csrbf.geo.crs import describe_fit
from geo_csrbf.surface.fit_result import FitResult
from geo_csrbf.surface.summaries import (
    MOST_LISTED,
    coordinate_scales,
    duration_text,
    figure_text,
    summarise,
)

_HEADINGS = {
    "n": "points",
    "rows_dropped": "rows dropped",
    "censored": "censored",
    "radius": "radius",
    "duration": "duration",
    "levels": "levels",
    "tiles": "tiles",
    "anisotropy": "anisotropy",
    "axes_ratio": "x per unit of y",
    "smoothing": "smoothing",
    "gcv": "GCV",
    "df": "df",
    "noise_std": "noise",
    "track_std": "track error",
    "track_offset_std": "track offsets",
    "tension": "tension",
    "transform": "transform",
    "coefficients": "covariates",
    "covariate_scales": "as coordinates",
}


def as_html(fitted: FitResult) -> str:
    """A row of figures for each fit. Every piece of text is escaped."""
    slices = fitted.slices()
    shown = slices[:MOST_LISTED]
    rows = [_cells(summarise(fitted, one)) for one in shown]
    keys = [key for key in _HEADINGS if any(row[key] for row in rows)]
    caption = f"geo_csrbf.Surface: {fitted.settings['method']}, CRS {describe_fit(fitted.crs)}"
    if len(slices) > len(shown):
        caption += f" (the first {len(shown)} of {len(slices):,} fits)"
    head = "".join(_tag("th", text) for text in ("", *(_HEADINGS[key] for key in keys)))
    body = "".join(
        f"<tr>{_tag('th', one.name)}{''.join(_tag('td', row[key]) for key in keys)}</tr>"
        for one, row in zip(shown, rows, strict=True)
    )
    # The classes keep MathJax from reading dollar signs in names as mathematics.
    return (
        '<table class="dataframe tex2jax_ignore mathjax_ignore">'
        f"{_tag('caption', caption)}<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    )


def _cells(summary: dict[str, Any]) -> dict[str, str]:
    cells = {key: figure_text(summary.get(key)) for key in _HEADINGS}
    if not summary["censored"]:
        cells["censored"] = ""
    if cells["radius"] and summary["units"]:
        cells["radius"] += f" {summary['units']}"
    if summary.get("smoothing_at_bound"):
        cells["smoothing"] += " (at a bound)"
    if summary.get("anisotropy"):
        azimuth, ratio = summary["anisotropy"]
        cells["anisotropy"] = f"{ratio:.1f} : 1 along {azimuth:.0f}°"
    cells["coefficients"] = ", ".join(
        f"{name}: {figure_text(value)} ± {figure_text(summary['coefficient_stderr'][name])}"
        for name, value in summary["coefficients"].items()
    )
    cells["covariate_scales"] = ", ".join(
        f"{name}: {figure_text(scale)} {summary['units'] or 'units'} each"
        for name, scale in coordinate_scales(summary).items()
    )
    cells["duration"] = duration_text(summary)
    return cells


def _tag(name: str, text: str) -> str:
    return f"<{name}>{escape(text)}</{name}>"
