"""What a zonal total is measured from, and how finely the two must be sampled."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

from geo_csrbf.core.model import Model
from geo_csrbf.engine import Spline
from geo_csrbf.errors import OptionError
from geo_csrbf.geo.lengths import is_number
from geo_csrbf.geo.rasters import RASTER_TYPES, Raster, open_raster, placed
from geo_csrbf.geo.zones import Resolution
from geo_csrbf.mosaic import axes_of, planar_parts
from geo_csrbf.options import checks
from geo_csrbf.surface.fit_result import FitResult, Slice
from geo_csrbf.surface.limit_checks import limiting_sources
from geo_csrbf.surface.matching import check_can_overlay, matches

Base = float | Raster | FitResult | Literal["edge"]

_CELLS_A_SPACING = 2 * math.pi / 3
"""About 2, as in a default grid. It is irrational, so that cells never align with gridded points,
where errors are least."""
_WITH_LINES = 3
"""Cells are so many times finer if there are lines, which add detail that the points lack."""
_SMALL_CELLS_A_SPACING = 8
"""With this many cells to a spacing, the midpoint rule errs by far less than the surface does."""
_SMALL_CELLS_A_SURVEY = 512
"""A survey of few points can afford finer ones: this many along its side."""
_MOST_CELLS_PER_POINT = 8
"""One polygon may have this many cells for each point of the survey. More would add no detail."""
_DEFAULT_CELL_LIMIT = 40_000
"""However few the points, a polygon may have this many cells, which cost little."""
_RASTER_CELL_LIMIT = 4_000_000
"""A base raster has detail of its own, and raises the limit to its number of cells, up to this."""


def is_edge(base: Any) -> bool:
    return isinstance(base, str) and base.strip().lower() == "edge"


def open_base(base: Any, fitted: FitResult) -> Base:
    if isinstance(base, FitResult):
        check_can_overlay(base, fitted, "base=")
        return base
    if base is None or is_number(base):
        return float(base or 0)
    if is_edge(base):
        if fitted.is_section:
            raise OptionError(
                'base="edge" cannot be used with anisotropy="axes": a base that is spanned from '
                "the rim would depend on the units of x and y. Give a number or a Surface as base=."
            )
        return "edge"
    if not isinstance(base, RASTER_TYPES):
        raise checks.invalid("base", base, 'a number, a raster or a Surface, or "edge"')
    raster = open_raster(base, "base", "base=")
    return Raster(placed(raster.grid, fitted.source_crs, "base="), raster.cells)


def matching_run(base: FitResult, run: Sequence[Slice]) -> list[Slice]:
    """The base's slice for each of a run; only one if the base does not change with time."""
    ((name, position),) = matches(base, run[0].observed.variable, [run[0].position], "base=")
    other = base.slices(name)[position]
    return [replace(other, time=one.time) for one in run] if base.time else [other]


def fits_of(fitted: FitResult, base: Base) -> list[FitResult]:
    return [fitted, base] if isinstance(base, FitResult) else [fitted]


def resolution_of(fitted: FitResult, base: Base) -> Resolution:
    cell = small_cell = block = math.inf
    most, aspects = _DEFAULT_CELL_LIMIT, []
    # Where a surface is held at a limit, it has the detail of that limit.
    sources = [fitted, base, *(s for fit in fits_of(fitted, base) for s in limiting_sources(fit))]
    for fit in (source for source in sources if isinstance(source, FitResult)):
        unit = fit.metres_per_unit
        for one in fit.slices():
            most = max(most, _MOST_CELLS_PER_POINT * one.observed.count)
            if one.model is None or not (spacing := one.model.summary().get("spacing")):
                continue
            if axes := axes_of(one.model):
                # Along x the surface changes with the layers, and also by crossing them.
                aspects.append(1 / math.hypot(1 / axes.ratio, axes.dip))
            detail = unit * spacing / (_WITH_LINES if _has_lines(one.model) else 1)
            cells = _SMALL_CELLS_A_SURVEY / math.sqrt(one.observed.count)
            cell = min(cell, detail / _CELLS_A_SPACING)
            small_cell = min(small_cell, detail / max(cells, _SMALL_CELLS_A_SPACING))
            block = min(block, unit * spacing / _CELLS_A_SPACING)
    aspect = min(aspects, default=1.0)
    for raster in (source for source in sources if isinstance(source, Raster)):
        grid = raster.grid
        size = min(grid.dx / aspect, grid.dy) if aspects else raster.cell_size(fitted.crs)
        cell = min(cell, fitted.metres_per_unit * size)
        most = max(most, min(grid.width * grid.height, _RASTER_CELL_LIMIT))
    # With no spacing, as of a trend that fits exactly, nothing says how fine the detail is.
    return Resolution(cell, small_cell if math.isfinite(small_cell) else 0.0, block, most, aspect)


def _has_lines(model: Model) -> bool:
    return any(isinstance(own, Spline) and own.model.uses_lines for own, _ in planar_parts(model))
