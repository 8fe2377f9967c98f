"""What a zonal total is measured from, and how finely the two must be sampled."""

from __future__ import annotations

import math
from typing import Any, Literal

from geo_csrbf.core.model import Model
from geo_csrbf.engine import Spline
from geo_csrbf.errors import CRSError, FileError, OptionError, listed
from geo_csrbf.geo.crs import unit_size
from geo_csrbf.geo.lengths import is_number, metres_in
from geo_csrbf.geo.rasters import RASTER_TYPES, Raster, open_raster, placed
from geo_csrbf.geo.sphere import metres_per_degree
from geo_csrbf.geo.zones import Resolution
from geo_csrbf.mosaic import planar_parts
from geo_csrbf.options import checks
from geo_csrbf.surface.fit_result import FitResult, Slice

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
        if (base.crs is None) != (fitted.crs is None):
            raise CRSError(
                "Only one of the surface and base= has a CRS, so one cannot be laid over the "
                "other. Fit the other again with src_crs=."
            )
        return base
    if base is None or is_number(base):
        return float(base or 0)
    if is_edge(base):
        return "edge"
    if not isinstance(base, RASTER_TYPES):
        raise checks.invalid("base", base, 'a number, a raster or a Surface, or "edge"')
    try:
        raster = open_raster(base, "base")
    except OptionError as error:
        raise OptionError(_of_base(error)) from None
    except FileError as error:
        raise FileError(_of_base(error)) from None
    return Raster(placed(raster.grid, fitted.source_crs, "base="), raster.cells)


def matching_slice(base: FitResult, one: Slice) -> Slice:
    """The base's only fit, or else that of the same name."""
    slices = base.slices()
    found = [other for other in slices if other.name == one.name or len(slices) == 1]
    if not found:
        raise OptionError(
            f"base= holds several fits ({listed((other.name for other in slices), 5)}), and none "
            f"is named {one.name!r}. Give a surface of one column, or with the same names."
        )
    units = [each.observed.variable.attrs.get("units") for each in (one, found[0])]
    sizes = [metres_in(unit) for unit in units]
    if all(sizes) and sizes[0] != sizes[1]:
        raise OptionError(
            f"{one.name!r} is in {units[0]} and base= in {units[1]}. Fit both in the same unit."
        )
    return found[0]


def fits_of(fitted: FitResult, base: Base) -> list[FitResult]:
    return [fitted, base] if isinstance(base, FitResult) else [fitted]


def resolution_of(fitted: FitResult, base: Base) -> Resolution:
    cell = small_cell = block = math.inf
    most = _DEFAULT_CELL_LIMIT
    for fit in fits_of(fitted, base):
        unit = fit.metres_per_unit
        for one in fit.slices():
            most = max(most, _MOST_CELLS_PER_POINT * one.observed.count)
            if one.model is None or not (spacing := one.model.summary().get("spacing")):
                continue
            detail = unit * spacing / (_WITH_LINES if _has_lines(one.model) else 1)
            cells = _SMALL_CELLS_A_SURVEY / math.sqrt(one.observed.count)
            cell = min(cell, detail / _CELLS_A_SPACING)
            small_cell = min(small_cell, detail / max(cells, _SMALL_CELLS_A_SPACING))
            block = min(block, unit * spacing / _CELLS_A_SPACING)
    if isinstance(base, Raster):
        grid, unit = base.grid, 1.0
        if grid.crs is not None and fitted.crs is not None:
            unit = unit_size(grid.crs) * (
                metres_per_degree(grid.crs) if grid.crs.is_geographic else 1
            )
        cell = min(cell, unit * min(grid.dx, grid.dy))
        most = max(most, min(grid.width * grid.height, _RASTER_CELL_LIMIT))
    # With no spacing, as of a trend that fits exactly, nothing says how fine the detail is.
    return Resolution(cell, small_cell if math.isfinite(small_cell) else 0.0, block, most)


def _has_lines(model: Model) -> bool:
    return any(isinstance(own, Spline) and own.model.uses_lines for own, _ in planar_parts(model))


def _of_base(error: Exception) -> str:
    return str(error).replace("covariates['base']", "base=")
