"""The steps of the contours command that no other command has."""

from __future__ import annotations

from contextlib import closing
from typing import Any

import geopandas as gpd
import numpy as np
import xarray as xr

from geo_csrbf.cli import declaring, flags, inputs
from geo_csrbf.cli.session import Session
from geo_csrbf.contours import contour_batches
from geo_csrbf.contours.levels import ContourOptions
from geo_csrbf.core.points import Array
from geo_csrbf.errors import OptionError
from geo_csrbf.geo import cf
from geo_csrbf.geo.grid import Grid
from geo_csrbf.io.readers.tables import headers
from geo_csrbf.io.writers.contour_files import (
    check_contours_path,
    companions_of,
    with_writable_times,
    write_contours,
)
from geo_csrbf.options import checks
from geo_csrbf.surface import Surface


def checked_levels(session: Session) -> ContourOptions:
    """Parse the contour flags, after checking that OUTPUT can be written."""
    check_contours_path(session["output"])
    for companion in companions_of(session["output"]):
        if companion.exists() and not session["overwrite"]:
            raise OptionError(
                f"{companion} exists, and a shapefile of that name would replace it. Add "
                "--overwrite, or choose another name."
            )
    return ContourOptions.parse(**session.options(flags.CONTOURS))


def take_own_flags(session: Session) -> str | None:
    """Leave the session's flags as the grid command has them, and return the column to contour."""
    given = session.given
    given.pop("levels", None)
    if "fit_levels" in given:
        given["levels"] = given.pop("fit_levels")
    columns = session["column"] or ()
    if session["stack"]:
        return None
    if len(columns) > 1:
        raise OptionError("Contours are of one column. Give one column=, or join them with stack=.")
    if inputs.is_saved_surface(session["input"]):
        given.pop("column", None)  # Here it chooses among the columns that were fitted.
    return columns[0] if columns else None


def raster_in(session: Session) -> xr.Dataset | None:
    """INPUT if it is a regular raster; None if it holds points or a saved surface."""
    path = session["input"]
    if inputs.is_saved_surface(path) or not inputs.holds_arrays(path) or session["time"]:
        return None
    dataset, located, crs = inputs.read_arrays(session)
    x, y, _ = cf.locate(dataset, session["x"], session["y"], located["src_crs"])
    is_lattice = x.ndim == y.ndim == 1 and x.dims != y.dims
    grid = Grid.from_centres(x.values, y.values, crs) if is_lattice else None
    if grid is None:
        return None
    unused = declaring.names(flags.FITTING, flags.GRID, flags.FIT_FILES)
    inputs.refuse_flags(
        [name for name in (*unused, "stack", "id") if name in session.given],
        f"{path} is a raster, which is contoured as it is",
    )
    markers = checks.nodata("nodata", located.get("nodata", ()))
    # On the grid's own coordinates the bands have the CRS and the axes that the flags give them.
    north_up = {
        x.dims[0]: slice(None, None, 1 if x[0] < x[-1] else -1),
        y.dims[0]: slice(None, None, 1 if y[0] > y[-1] else -1),
    }
    coordinates: dict[Any, Any] = grid.coordinates()
    bands = {}
    for name, band in dataset.data_vars.items():
        if north_up.keys() <= set(band.dims):
            cells = cf.decoded(band).isel(north_up).transpose(..., *y.dims, *x.dims)
            for marker in markers:
                # A band of single precision holds only the nearest such number to its marker.
                cells = cells.where((cells != marker) & (cells != float(np.float32(marker))))
            bands[name] = (*cells.dims[:-2], "y", "x"), cells.data
            coordinates |= {dim: band[dim].variable for dim in cells.dims[:-2]}
    return xr.Dataset(bands, coordinates)


def variable_named(
    session: Session, dataset: xr.Dataset, column: str | None, surface: Surface | None
) -> str | None:
    """The variable that --column chooses, or None if there is nothing to choose."""
    names = list(map(str, dataset.data_vars))
    # A lone band seldom has a name of its own, and points have been fitted by this name.
    is_settled = names == ["z"] or (surface and not inputs.is_saved_surface(session["input"]))
    if column is None or is_settled:
        return None
    return headers.find(column, names, session["input"], "variable")


def write(
    session: Session,
    dataset: xr.Dataset,
    column: str | None,
    wanted: ContourOptions,
    surface: Surface | None,
) -> dict[str, Any]:
    """Trace and write the contours, and describe them for --json."""
    rows: list[Array] = []  # The levels of each batch's features.

    def noted(batch: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
        rows.append(batch[list(wanted.columns)].to_numpy())
        return batch

    dataset = with_writable_times(dataset, session["output"])
    with closing(contour_batches(dataset, column, wanted, surface, session.progress)) as batches:
        write_contours(map(noted, batches), session["output"])
    found = np.concatenate(rows)
    levels = np.unique(found).tolist()
    span = f" at {len(levels):,} levels from {levels[0]:g} to {levels[-1]:g}" if levels else ""
    kind = "polygons" if wanted.filled else "lines"
    session.say(f"Wrote {session['output']}: {len(found):,} {kind}{span}.", session["output"])
    return {"features": len(found), "filled": wanted.filled, "levels": levels}
