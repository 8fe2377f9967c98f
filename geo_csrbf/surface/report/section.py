"""What a report says and shows of one fit."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from geo_csrbf.geo import transforms
from geo_csrbf.ingest.sampling import sample_rows
from geo_csrbf.options import GridOptions
from geo_csrbf.plots import report_figures
from geo_csrbf.surface.fit_result import FitResult, Slice
from geo_csrbf.surface.limit_checks import tally
from geo_csrbf.surface.limits import Limits
from geo_csrbf.surface.report import held_out, wording
from geo_csrbf.surface.report.maps import Maps
from geo_csrbf.surface.summaries import coordinate_scales, duration_text, summarise
from geo_csrbf.surface.times import DataTimes, texts_of

_MOST_MARKED = 3000  # More dots hide the colours of a printed map.
_LONGEST_LABEL = 30  # characters
_LAST_DRAWABLE = "\u04ff"
"""matplotlib's font has the Latin, Greek and Cyrillic letters. It draws many others as boxes."""


@dataclass
class Section:
    """The figures of a fit. `draw` adds its maps and pictures."""

    fitted: FitResult
    one: Slice
    units: str
    cross_validation: Any
    maps: Maps | None = None
    no_map: str = ""
    """Why there are no maps."""
    marked: int = 0
    pictures: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        fitted, one = self.fitted, self.one
        self.summary = summarise(fitted, one)
        self.count = one.observed.count - one.observed.gaps[one.position]
        self.is_sampled = one.observed.body.count > held_out.MOST_POINTS
        self.points = held_out.sample_of(one)
        self.held_out = (
            held_out.leave_one_out(fitted, one, self.points)
            if self.cross_validation is None
            else held_out.from_table(self.cross_validation, fitted, one)
        )

    @property
    def name(self) -> str:
        return name_of(self.one)

    @property
    def time(self) -> str:
        """That of the maps, if the fit is over space and time."""
        axis, time = self.fitted.time, self.one.time
        return "" if axis is None or time is None else texts_of(axis, [time])[0]

    @property
    def span(self) -> str:
        """The first and the last time of the measurements, if they have times."""
        axis = self.fitted.time
        return "" if axis is None else DataTimes.of(self.fitted).as_text(axis)

    @property
    def unit_suffix(self) -> str:
        """The units as they follow a number."""
        return f"\N{NO-BREAK SPACE}{self.units}" if self.units else ""

    @property
    def range(self) -> str:
        ends = self.one.observed.ranges[self.one.position]
        return wording.value_range(*map(float, transforms.back(self.fitted.transform, ends)))

    @property
    def exceeded_limits(self) -> list[str]:
        """Those of ``limits=`` that some measurements lie beyond, as in "above 6 m"."""
        fitted, one = self.fitted, self.one
        if (both := Limits.of_slice(fitted, one)) is None:
            return []
        limits = both.numbers[0]
        ends = transforms.back(self.fitted.transform, one.observed.ranges[one.position])
        # A transform and its inverse leave rounding error, which is no excess.
        is_beyond = ((ends - limits) * [-1, 1] > 0) & ~np.isclose(ends, limits, rtol=1e-9, atol=0)
        texts = [f"{end:,.10g}{self.unit_suffix}".replace("-", "−", int(end < 0)) for end in limits]
        if both.fields:
            counts = tally(fitted.transform, fitted.crs, self.points, both).beyond
            for end in np.flatnonzero(both.which[0] >= 0):
                is_beyond[end] = counts[end] > 0
                texts[end] = f"the {('lower', 'upper')[end]} limiting surface"
        return [f"{('below', 'above')[end]} {texts[end]}" for end in np.flatnonzero(is_beyond)]

    @property
    def settings(self) -> dict[str, str]:
        """By their headings."""
        summary, found = self.summary, {}
        if summary.get("radius") is not None:
            found["Radius"] = f"{wording.rounded(summary['radius'], 3)} {summary['units'] or ''}"
            found["Scales"] = str(summary["levels"])
        if duration := duration_text(summary):
            found["Duration"] = duration
        found["Smoothing"] = wording.rounded(summary["smoothing"], 3)
        found["Degrees of freedom"] = wording.rounded(summary["df"], 3)
        azimuth, ratio = summary.get("anisotropy") or (0, 1)
        found["Anisotropy"] = f"{ratio:.1f} : 1 along {azimuth:.0f}°" if ratio > 1 else "none"
        if "axes_ratio" in summary:
            found["Anisotropy"] = f"{wording.rounded(summary['axes_ratio'], 3)} of x to 1 of y"
        for name, slope in summary["coefficients"].items():
            error = wording.rounded(summary["coefficient_stderr"][name])
            found[f"Per unit of {name}"] = f"{wording.rounded(slope, 3)} ± {error}"
        for name, scale in coordinate_scales(summary).items():
            distance = f"{wording.rounded(scale, 3)} {summary['units'] or ''}"
            found[f"Distance per unit of {name}"] = distance
        return found

    def draw(self, options: GridOptions, most_bytes: int) -> None:
        """``most_bytes`` is the size allowed to each picture."""
        fitted, model = self.fitted, self.one.model
        assert model is not None
        name = self.one.observed.variable.name
        is_drawable = len(name) <= _LONGEST_LABEL and max(name, default="") <= _LAST_DRAWABLE
        key = report_figures.Key(name if is_drawable else "value", self.units)
        points = self.points
        if len(points) > _MOST_MARKED:
            points = points.take(sample_rows(points.xy, _MOST_MARKED))
        self.marked = len(points)
        self.maps = self._maps(options)
        if self.maps is None:
            values = transforms.back(fitted.transform, points.values[:, 0])
            figures = {"map": report_figures.points_map(points.xy, values, fitted.crs, key)}
        else:
            overlay = report_figures.Overlay(points.xy, model, fitted.crs)
            is_log = fitted.transform == "log"
            scaled = self.one.observed.body.ranges[self.one.position]
            ends = transforms.back(fitted.transform, scaled)
            figures = {
                "map": report_figures.surface_map(self.maps.values, overlay, key, ends, is_log),
            }
            if self.maps.has_stderr:
                stderr = self.maps.stderr
                figures["stderr"] = report_figures.stderr_map(stderr, overlay, key, is_log)
        if (tested := self.held_out) is not None:
            figures["held_out"] = report_figures.held_out(
                tested.observed, tested.predicted, key, fitted.transform == "log"
            )
        for kind, figure in figures.items():
            self.pictures[kind] = report_figures.as_data_url(figure, most_bytes)

    def _maps(self, options: GridOptions) -> Maps | None:
        rasters = {*self.fitted.observations.rasters}
        rasters |= {str(name) for name, source in options.covariates.items() if source is not None}
        if missing := [name for name in self.fitted.covariates if name not in rasters]:
            self.no_map = f"the fit uses {missing[0]}, which is known only at the points"
            return None
        maps = Maps.of(self.fitted, self.one, options)
        if maps.is_empty:
            self.no_map = "no part of the area that was asked for has a value"
            return None
        return maps


def name_of(one: Slice) -> str:
    """As in "rain, 2024-01-02"."""
    name = one.observed.variable.name
    return name if one.name == name else f"{name}, {one.name.removeprefix(f'{name}_')}"
