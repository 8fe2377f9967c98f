"""A finding, and the words for the rows and the place that it is about."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from geo_csrbf.core.features import TIME
from geo_csrbf.core.model import Model
from geo_csrbf.core.points import Array
from geo_csrbf.engine import PointBlocks
from geo_csrbf.errors import listed
from geo_csrbf.geo import transforms
from geo_csrbf.geo.crs import horizontal, reproject
from geo_csrbf.ingest.observations import Observations, Observed
from geo_csrbf.lines import Drawing
from geo_csrbf.mosaic import SectionChart

MOST_ROWS = 1000
"""Rows that a finding lists. Its message gives the count."""
_ROWS_SHOWN = 5


@dataclass(frozen=True)
class Finding:
    """Everything is a JSON type."""

    kind: str
    column: str | None
    figure: float
    remedy: str
    """Keyword arguments as they would be typed, or in words if no option cures it."""
    message: str
    rows: list[Any] = field(default_factory=list)
    """Labels in the input's index; none if it was out of memory."""
    x: float | None = None
    y: float | None = None
    """In the coordinates of the input."""


def as_frame(findings: Sequence[Finding]) -> pd.DataFrame:
    names = ["kind", "column", "rows", "x", "y", "figure", "remedy", "message"]
    frame = pd.DataFrame(list(map(asdict, findings)), columns=names)
    return frame.astype(dict.fromkeys(("x", "y", "figure"), float))


def labels_of(observations: Observations, positions: Array | None) -> list[Any]:
    """The index labels of these rows of the input. Any but numbers and text become text."""
    if positions is None or observations.index is None:
        return []
    labels = observations.index[positions[:MOST_ROWS]].tolist()
    return [label if isinstance(label, str | int | float) else str(label) for label in labels]


def rows_text(labels: Sequence[Any], count: int, place: Sequence[float]) -> str:
    """As in "3 rows (4, 17, 20; one is at (15.2, 47.1))"."""
    if count == 1:
        return f"{f'row {labels[0]!r}' if labels else 'the row'} at {place_text(place)}"
    named = listed(labels[:_ROWS_SHOWN]) + ", ..." * (count > _ROWS_SHOWN) + "; " if labels else ""
    return f"{count:,} rows ({named}one is at {place_text(place)})"


def place_text(place: Sequence[float]) -> str:
    return f"({place[0]:.8g}, {place[1]:.8g})"


@dataclass(frozen=True)
class Subject:
    """One fitted slice of a variable. A section is seen on its chart, where distances hold."""

    observations: Observations
    observed: Observed
    position: int
    model: Model
    limits: Callable[[Array], Array | None]
    """Gives those at planar places (n, 2), in the data's units: (2,), (2, n) or None."""
    settings: Mapping[str, Any]
    drawing: Drawing | None
    axes: SectionChart | None = None
    """The chart of a section. The model and the drawing are then those on the chart."""

    @cached_property
    def blocks(self) -> PointBlocks:
        """The points of this slice."""
        blocks = self.observed.blocks.variable(self.position)
        return self.axes.blocks(blocks) if self.axes else blocks

    @property
    def name(self) -> str:
        return repr(self.observed.variable.slice_names()[self.position])

    def in_units(self, value: Any) -> float:
        """A value on the scale of the fit, in the data's units."""
        return float(transforms.back(self.settings["transform"], value))

    def limited(self, values: Array, places: Array) -> Array:
        """Values on the scale of the fit, held within any ``limits=``.

        ``places`` has one more axis than they have, along which x and y come first.
        """
        limits = self.limits(self._off_chart(np.ascontiguousarray(places[..., :2]).reshape(-1, 2)))
        if limits is None:
            return values
        limits = limits if limits.ndim == 1 else limits.reshape(2, *values.shape)
        return np.clip(values, *transforms.fit_limits(self.settings["transform"], limits))

    def place(self, xy: Array) -> list[float]:
        """Planar ``xy`` (2,) in the coordinates of the input."""
        source = horizontal(self.observations.source_crs)
        return reproject(self._off_chart(xy[None]), self.observations.crs, source)[0].tolist()

    def labels(self, xy: Array, values: Array, times: Array | None = None) -> list[Any]:
        """Of the rows that hold these points."""
        if not self.observed.in_memory:
            return []
        body = self.observed.body
        points = body.gather()
        points = replace(points, xy=self.axes.forward(points.xy)) if self.axes else points
        rows = np.flatnonzero(np.isin(points.xy[:, 0], xy[:, 0]))
        wanted = {*zip(*xy.T, values, strict=True)}
        rows = rows[[(*points.xy[k], points.values[k, self.position]) in wanted for k in rows]]
        if times is not None:
            rows = rows[np.isin(points.features[TIME][rows], times)]
        return labels_of(self.observations, rows if body.rows is None else body.rows[rows])

    def _off_chart(self, xy: Array) -> Array:
        return self.axes.backward(xy) if self.axes else xy

    @property
    def has_tracks(self) -> bool:
        """Whether ``tracks=`` was given to a fit that can use it."""
        return bool(self.settings.get("tracks")) and self.with_levels("") == ""

    def smoothing_options(self) -> str:
        """Those given that can hold a surface too smooth, as in "radius= and levels="."""
        settings = self.settings
        given = [name for name in ("radius", "levels", "df") if settings.get(name)]
        if settings["smoothing"] == "cp" and settings.get("noise"):
            given += ["smoothing", "noise"]
        elif not isinstance(settings["smoothing"], str):
            given += ["smoothing"]
        return " and ".join(f"{name}=" for name in given)

    def with_default_method(self, option: str) -> str:
        return option if self.settings["method"] == "csrbf" else f'method="csrbf" and {option}'

    def with_levels(self, option: str) -> str:
        """``option``, with what it takes to get the default method with several levels."""
        if self.settings["method"] != "csrbf":
            return self.with_default_method(option)
        if self.settings["levels"] != 1:
            return option
        # A radius that suits one level is far too wide for the finest of several.
        return f"{option} in place of levels=1{' and radius=' * bool(self.settings['radius'])}"

    def finding(
        self,
        kind: str,
        figure: float,
        remedy: str,
        message: str,
        place: Sequence[float | None] = (None, None),
        rows: Sequence[Any] = (),
    ) -> Finding:
        name = self.observed.variable.name
        return Finding(kind, name, float(figure), remedy, message, list(rows), *place)
