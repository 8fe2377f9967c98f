"""The work of each command. Everything that can be checked is checked before the fit."""

from __future__ import annotations

import errno
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import geopandas as gpd
import xarray as xr

from geo_csrbf import fitting, plots, validation
from geo_csrbf.cli import description, flags, inputs, reading_flags, reporting, wording
from geo_csrbf.cli.session import Session, as_flags
from geo_csrbf.errors import CsrbfError, OptionError, warn
from geo_csrbf.geo.crs import describe, parse_crs, unit_name
from geo_csrbf.io.atomic import check_writable
from geo_csrbf.io.readers.arrays import open_arrays
from geo_csrbf.io.readers.failures import existing
from geo_csrbf.io.writers.formats import check_raster_path, write_raster
from geo_csrbf.io.writers.point_files import check_points_path, write_points, write_table
from geo_csrbf.options import THIN_PLATES, FitOptions, GridOptions, PredictOptions, split
from geo_csrbf.plots import canvas
from geo_csrbf.surface import Surface, file_schema, load, realizations, zones_in_file
from geo_csrbf.surface.zonal import check_draws as check_zonal_draws
from geo_csrbf.surface.zonal_base import is_edge

_DRAWS = 10
"""Enough to look at, in a file of modest size."""


def run(job: Callable[[Session], None], given: dict[str, Any]) -> None:
    session = Session(given)
    try:
        with session.showing_warnings(), session.reporting_events():
            _check_files(session)
            inputs.check_times(session)
            job(session)
    except CsrbfError as error:
        raise click.ClickException(wording.in_flags(str(error))) from error
    except MemoryError as error:
        raise click.ClickException(
            "Out of memory. Use fewer --workers or smaller --chunks, name the --column "
            "to read, or fit on a cluster from a folder of Parquet files."
        ) from error
    except OSError as error:
        if error.errno == errno.EPIPE:
            raise  # Click ends quietly when the reader of a pipe has seen enough.
        raise click.ClickException(str(error)) from error


def grid(session: Session) -> None:
    output, cog = session["output"], bool(session["cog"])
    check_raster_path(output, cog=cog)
    options = _checked_grid_options(session)
    with session.computing():
        surface, dataset = _surface_and_grid(session, options)
        written = _write_grid(session, surface, dataset)
    _finish_grid(session, surface, written)


def contours(session: Session) -> None:
    # Other jobs should not wait for contourpy to be imported.
    from geo_csrbf.cli import contouring

    wanted = contouring.checked_levels(session)
    column = contouring.take_own_flags(session)
    with session.computing():
        with wording.renaming({"levels": "--fit-levels"}):
            surface, dataset = None, contouring.raster_in(session)
            if dataset is None:
                surface, dataset = _surface_and_grid(session, _checked_grid_options(session))
                session.say(_summary(surface))
        column = contouring.variable_named(session, dataset, column, surface)
        written = contouring.write(session, dataset, column, wanted, surface)
        fit: dict[str, Any] = {"fits": {}, "findings": []}
        if surface is not None:
            with wording.renaming({"levels": "--fit-levels"}):
                _write_extras(session, surface, column)
                fit = _report(surface)
    session.finish({"output": session["output"], "contours": written, **fit})


def simulate(session: Session) -> None:
    check_raster_path(session["output"], cog=bool(session["cog"]))
    count = realizations.check_draws("draws", session.given.get("draws", _DRAWS))
    seed = realizations.check_seed("seed", session["seed"] or 0)
    options = session.options(flags.GRID)
    split({**session.options(flags.FITTING), **options})
    with session.computing():
        surface, more = _surface_to_simulate(session, "crs", "covariates")
        dataset = surface.simulate(count, seed=seed, **options, **more)
        written = _write_grid(session, surface, dataset)
    _finish_grid(session, surface, written | {"draws": count, "seed": seed})


def zonal(session: Session) -> None:
    # Other jobs should not wait for the readers of lines to be imported.
    from geo_csrbf.io.outlines import read_zone_file
    from geo_csrbf.io.readers.linework import is_landxml

    output, options = _table_output(session), session.options(flags.BASE, flags.TIMES, flags.DRAWS)
    check_zonal_draws("draws", options.get("draws", 2))
    realizations.check_seed("seed", options.get("seed", 0))
    FitOptions.parse(session.options(flags.FITTING))
    file = session["polygons"]
    # A bad file should fail before the fit. LandXML cannot, as its outline depends on the points.
    if not is_landxml(file):
        read_zone_file(file)
    with session.computing():
        base = session["base"]
        if isinstance(base, str) and not is_edge(base) and inputs.is_saved_surface(base):
            options["base"] = _repeating_findings(load(base))
        surface, more = _surface_to_simulate(session, "covariates")
        session.say(_summary(surface))
        polygons = zones_in_file(surface, file)
        totals = surface.zonal(polygons, **options, **more)
        result = _beside(polygons, totals)
        if output == "-" or Path(output).suffix.lower() in (".csv", ".tsv"):
            result = result.set_geometry(result.representative_point())
        _write_rows(result, output)
        units = totals.attrs["units"]
        shown = [name for name in units if name == "area" or name.endswith("_total")][:2]
        stated = ", ".join(f"{name} in {units[name]}" for name in shown)
        session.say(f"Summed over {len(result):,} polygons: {stated}.")
        _write_extras(session, surface)
    session.finish({"output": output, "columns": list(units), "units": units, **_report(surface)})


def predict(session: Session) -> None:
    output = _table_output(session)
    options = session.options(flags.QUANTITIES, flags.INTERVAL)
    PredictOptions.parse(options)
    FitOptions.parse(session.options(flags.FITTING))
    existing(session["places"])
    with session.computing():
        if inputs.is_saved_surface(session["input"]):
            options |= _for_saved_surface(session, "covariates")
            fitted = file_schema.load(session["input"])
            surface = _repeating_findings(Surface(fitted))
            names = list(filter(None, [*fitted.covariates, fitted.settings["weights"]]))
            places = inputs.read_places(session, fitted.source_crs, names, fitted.time)
        else:
            found = inputs.open_input(session)
            places = _places_for(session, found)
            surface = fitting.fit(found.data, found.column, **found.options)
        session.say(_summary(surface))
        predicted = surface.predict(places, **{**options, "progress": session.progress})
        result = _beside(places, predicted)
        _write_rows(result, output)
        session.say(f"Predicted at {len(result):,} places in {describe(result.crs)}.")
        _write_extras(session, surface)
    columns = list(predicted.columns.drop("geometry"))
    session.finish({"output": output, "columns": columns, **_report(surface)})


def compare(session: Session) -> None:
    inputs.refuse_flags(
        ["spacetime"] * bool(session["spacetime"]),
        "the thin-plate spline has no time, and cross-validate scores this spline alone",
    )
    _score(session, validation.compare, **session.options(flags.FIGURE))


def cross_validate(session: Session) -> None:
    _score(session, validation.cross_validate)


def info(session: Session) -> None:
    if inputs.is_saved_surface(session["input"]):
        _for_saved_surface(session)
        surface = _repeating_findings(load(session["input"]))
        session.finish({"kind": "surface", **_report(surface)}, _summary(surface))
        return
    if inputs.holds_arrays(session["input"]):
        dataset, _, crs = inputs.read_arrays(session)
        found = description.of_arrays(dataset, session["x"], session["y"], crs)
    else:
        found = description.of_points(inputs.read_input(session))
    session.finish(found, description.as_text(found))


def _checked_grid_options(session: Session) -> dict[str, Any]:
    options = session.options(flags.GRID, flags.QUANTITIES)
    if inputs.is_saved_surface(session["input"]):
        options |= _for_saved_surface(session, "crs", "covariates")
        GridOptions.parse(options)
    else:
        split({**session.options(flags.FITTING), **options})
    return options


def _surface_and_grid(session: Session, options: dict[str, Any]) -> tuple[Surface, xr.Dataset]:
    if inputs.is_saved_surface(session["input"]):
        surface = _repeating_findings(load(session["input"]))
        return surface, surface.grid(**options)
    found = inputs.open_input(session)
    return fitting.fit_and_grid(found.data, found.column, **(options | found.options))


def _surface_to_simulate(session: Session, *allowed: str) -> tuple[Surface, dict[str, Any]]:
    """Loaded or fitted; also the options that are still to be applied to it."""
    if inputs.is_saved_surface(session["input"]):
        options = _for_saved_surface(session, *allowed)
        return _repeating_findings(load(session["input"])), options
    if (method := str(session["method"]).lower()) in THIN_PLATES:
        raise OptionError(f"method={method!r} has no covariance to simulate from. Leave it out.")
    found = inputs.open_input(session)
    return fitting.fit(found.data, found.column, **found.options), {"progress": session.progress}


def _write_grid(session: Session, surface: Surface, dataset: xr.Dataset) -> dict[str, Any]:
    output, cog = session["output"], bool(session["cog"])
    session.say(_summary(surface))
    write_raster(dataset, output, cog=cog, progress=session.progress)
    shape = {"width": dataset.sizes["x"], "height": dataset.sizes["y"]}
    step = [float(term) for term in dataset["spatial_ref"].attrs["GeoTransform"].split()]
    crs = parse_crs(dataset["spatial_ref"].attrs.get("crs_wkt"))
    sides = " x ".join(dict.fromkeys(f"{side:.6g}" for side in (step[1], -step[5])))
    size = f"{sides} {unit_name(crs)}".strip()
    session.say(
        f"Wrote {output}: {shape['width']:,} x {shape['height']:,} cells of {size}.", output
    )
    _write_extras(session, surface)
    return {**shape, "resolution": [step[1], -step[5]], "variables": list(dataset.data_vars)}


def _finish_grid(session: Session, surface: Surface, described: dict[str, Any]) -> None:
    output = session["output"]
    if session["preview"]:
        # From the file, so that no chunk is computed twice.
        plots.write_preview(open_arrays(existing(output)), session["preview"])
    session.finish({"output": output, "grid": described, **_report(surface)})


def _table_output(session: Session) -> str:
    output = session["output"]
    if output != "-":
        check_points_path(output)
    elif session["json"]:
        raise OptionError("--json and the output - both need standard output. Name a file.")
    return output


def _write_rows(rows: gpd.GeoDataFrame, output: str) -> None:
    if output == "-":
        write_table(rows, sys.stdout)
    else:
        write_points(rows, output)


def _score(session: Session, score: Callable[..., Any], **more: Any) -> None:
    options = session.options(flags.FOLDS, flags.TIME_BLOCKS, flags.INTERVAL)
    with session.computing():
        found = inputs.open_input(session)
        scores = score(found.data, found.column, **found.options, **options, **more)
    session.finish({"scores": scores.to_dict("index")}, description.table(scores))


def _check_files(session: Session) -> None:
    existing(session["input"])
    session.check_destinations()
    for picture in filter(None, (session[name] for name in ("preview", "diagnostics", "figure"))):
        canvas.check_destination(picture)
    if session["residuals"]:
        check_points_path(session["residuals"])
    reporting.check(session)
    if session["save"]:
        if Path(session["save"]).suffix.lower() != ".nc":
            raise OptionError(f"A surface is saved as NetCDF. End {session['save']} in .nc.")
        check_writable(session["save"])


def _for_saved_surface(session: Session, *allowed: str) -> dict[str, Any]:
    given = session.options(flags.COLUMNS, reading_flags.READING, flags.FITTING)
    if "src_crs" in given and session["places"]:
        raise OptionError("A saved surface knows its CRS. For that of the places, use at_crs=.")
    unused = [name for name in given if name not in allowed]
    inputs.refuse_flags(unused, f"{session['input']} is a surface, already fitted")
    return {**given, "progress": session.progress}


def _places_for(session: Session, found: inputs.Input) -> gpd.GeoDataFrame:
    covariates = found.options.get("covariates", {})
    names = list(filter(None, [*covariates, session["weights"]]))
    places = inputs.read_places(session, found.crs, names, found.time_axis())
    for name, raster in covariates.items():
        if raster is None and name not in places.columns:
            raise OptionError(
                f"{session['places']} has no column for the covariate {name!r}. Add one, or give "
                f"its raster: --covariates {name}=FILE.tif."
            )
    return places


def _beside(places: gpd.GeoDataFrame, predicted: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    values = predicted.drop(columns="geometry")
    # GIS formats do not tell names apart by their letter case.
    taken = {name.lower() for name in values.columns}
    kept = places.rename(columns=lambda name: f"{name}_input" if name.lower() in taken else name)
    return kept.set_geometry(kept.geometry.force_2d()).join(values)


def _summary(surface: Surface) -> str:
    title, *lines = repr(surface).removeprefix("<geo_csrbf.Surface> ").splitlines()
    return "\n".join([f"Fit: {title}", *(f"  {wording.one_line(line)}" for line in lines)])


def _repeating_findings(surface: Surface) -> Surface:
    """Whoever uses a saved surface may not have seen the warnings of its fit."""
    for message in surface.findings()["message"]:
        warn(message)
    return surface


def _report(surface: Surface) -> dict[str, Any]:
    findings = surface.findings()
    for name in ("remedy", "message"):
        findings[name] = findings[name].map(as_flags)
    return {"fits": _fits(surface), "findings": findings.to_dict("records")}


def _fits(surface: Surface) -> dict[str, Any]:
    """The summary of each fit by its name, also when there is only one."""
    summary = surface.summary()
    return {summary["column"]: summary} if isinstance(summary.get("method"), str) else summary


def _write_extras(session: Session, surface: Surface, column: str | None = None) -> None:
    if session["save"]:
        surface.save(session["save"])
    if session["residuals"]:
        residuals = surface.residuals()
        if session["id"]:
            residuals.insert(0, "id", residuals.index)
        write_points(residuals.reset_index(drop=True), session["residuals"])
    if session["diagnostics"]:
        first = next(one for one in surface.slices() if one.model is not None)
        variable = first.observed.variable
        time = None if variable.labels is None else variable.labels[first.position]
        with canvas.saved_figure(session["diagnostics"]) as figure:
            surface.plot_diagnostics(variable.name, time=time, figure=figure)
    if session["report"]:
        reporting.write(session, surface, column)
