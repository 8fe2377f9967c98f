"""Barriers and breaklines on the sphere, projected onto one chart."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import shapely

from geo_csrbf.core.points import Array
from geo_csrbf.engine import Lines, PointBlocks, shapes_surface
from geo_csrbf.lines import Drawing
from geo_csrbf.lines.segments import densified
from geo_csrbf.mosaic.charts import Cap, Panel, east_of

_STEP = 0.25
"""Lines get a vertex every this many degrees. They then bend by under 30 m between two."""
_INSET = 1.0
"""The frame that closes cut lines lies this many degrees inside the edge of the chart, so that
every cut line reaches across it."""


def lines_on_chart(drawing: Drawing, chart: Panel | Cap, blocks: PointBlocks) -> Lines:
    """``drawing`` is in degrees, and ``blocks`` are the chart's points in its own plane."""
    barriers, were_cut = _projected(drawing.barriers, chart)
    breaklines = _projected(drawing.breaklines, chart)[0]
    covariates_at = drawing.covariates_at and partial(_at_places_of, drawing.covariates_at, chart)
    drawing = replace(
        drawing, barriers=barriers, breaklines=breaklines, covariates_at=covariates_at
    )
    lines = drawing.for_engine(blocks)
    if were_cut and shapes_surface(lines, blocks):
        # A barrier that closes off a region of the sphere must close it off on the chart too.
        lines = replace(drawing, barriers=[*barriers, chart_frame(chart)]).for_engine(blocks)
    return lines


def chart_frame(chart: Panel | Cap) -> Any:
    """A closed line just inside the edge of the chart, far from where it has any weight."""
    return shapely.LineString(chart.jet(chart.outline(_INSET), 0)[0])


def _at_places_of(function: Any, chart: Panel | Cap, uv: Array) -> Array:
    return np.asarray(function(chart.backward(uv)))


def _projected(lines: Sequence[Any], chart: Panel | Cap) -> tuple[list[Any], bool]:
    """The parts of the lines that the chart shows, with their z; and whether any line was cut."""
    xyz, line = densified(np.array(lines, dtype=object), _STEP)
    is_shown = chart.shows(xyz[:, :2])
    is_segment = line[1:] == line[:-1]
    is_kept = is_segment & is_shown[1:] & is_shown[:-1]
    if isinstance(chart, Panel):
        # A panel is also cut along the meridian opposite to its centre.
        is_kept &= np.abs(np.diff(east_of(xyz[:, 0], chart.zone.centre))) < 180
    xyz[is_shown, :2] = chart.jet(xyz[is_shown, :2], 0)[0]
    runs = np.split(xyz, np.flatnonzero(~is_kept) + 1)
    parts = [shapely.LineString(run) for run in runs if len(run) > 1]
    parts = [part for part in parts if part.length]
    return parts, bool(parts) and bool((is_segment & ~is_kept).any())
