"""What INPUT and PLACES name: points, a raster, or a saved surface."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import geopandas as gpd
import pandas as pd
import pyproj
import xarray as xr

from geo_csrbf.cli import declaring, flags, reading_flags, wording
from geo_csrbf.cli.session import Session
from geo_csrbf.errors import DataError, OptionError, listed, warn
from geo_csrbf.geo import cf
from geo_csrbf.geo.crs import horizontal
from geo_csrbf.ingest.point_table import PointTable
from geo_csrbf.ingest.times import TimeAxis
from geo_csrbf.io.model_file import is_model
from geo_csrbf.io.readers import arrays, read_request
from geo_csrbf.io.readers.failures import existing, reading
from geo_csrbf.io.readers.formats import ARRAYS, Format, identify
from geo_csrbf.io.readers.request import Request
from geo_csrbf.io.readers.stations import stations_by_time
from geo_csrbf.io.readers.tables import headers
from geo_csrbf.io.readers.tables.cells import is_numeric, mostly_numbers
from geo_csrbf.io.readers.tables.dialects import LINE_COLUMN
from geo_csrbf.surface import load

_LABELS = ("groups", "tracks", "id", "censored")
"""The flags that name a column which need not hold numbers."""
_FOR_ARRAYS = ("src_crs", "x", "y", "nodata", "layer")


@dataclass(frozen=True)
class Input:
    """The arguments of a fit."""

    data: Any
    column: list[str] | None
    options: dict[str, Any]
    crs: pyproj.CRS | None

    def time_axis(self) -> TimeAxis | None:
        """The name and the kind of the times of ``spacetime``, without reading them."""
        if (name := self.options.get("spacetime")) is None:
            return None
        return TimeAxis(name, "date" if self.data[name].dtype.kind == "M" else "number")


def is_saved_surface(path: str) -> bool:
    file = existing(path)
    if not file.is_file():
        return False
    with reading(file), file.open("rb") as stream:
        return is_model(stream)


def refuse_flags(names: list[str], reason: str) -> None:
    if names:
        raise OptionError(f"{names[0]}= has no meaning here: {reason}. Leave it out.")


def check_times(session: Session) -> None:
    """Of the flags that bear on time, refuse those that are at odds."""
    if session["time"] and session["spacetime"]:
        raise OptionError(
            "--time fits each date by itself, and --spacetime fits all times together. Give only "
            "one of them. To choose the times of the result, give --spacetime and --times."
        )
    for name in ("times", "time_blocks"):
        if session[name] and not (session["spacetime"] or is_saved_surface(session["input"])):
            remedy = "in place of --time" if session["time"] else "with the name of the times"
            raise OptionError(
                f"{name}= is for one fit over space and time. Give --spacetime {remedy}, or leave "
                "it out."
            )


def open_input(session: Session) -> Input:
    if is_saved_surface(session["input"]):
        raise DataError(f"{session['input']} is a saved surface. Give the points themselves.")
    options = {**session.options(flags.FITTING), "stack": session["stack"]}
    options["progress"] = session.progress
    if isinstance(options.get("limits"), tuple):
        options["limits"] = tuple(map(_opened_limit, options["limits"]))
    columns = list(session["column"] or ())
    is_array = holds_arrays(session["input"])
    if is_array and not session["time"]:
        refuse_flags(["id"] * bool(session["id"]), f"{session['input']} is not a table")
        return _open_arrays(session, columns, options)

    rasters = options.get("covariates", {})
    numbers = [name for name, raster in rasters.items() if raster is None]
    numbers += [session["weights"]] if session["weights"] else []
    labels = {option: session[option] for option in _LABELS if session[option]}
    optional = [name for name in (*rasters, *labels.values()) if name not in numbers]
    points = None
    if not columns:
        taken = [*numbers, *optional, _time_column(session)]
        points = read_input(session, sufficient=None if any(taken) else "z")
        columns = [_default_column(points, taken, session)]
    # With every column read, only a name or a cell that needs attention calls for a second look.
    if points is None or numbers or optional or not is_numeric(points[columns[0]]):
        del points
        points = read_input(session, column=[*columns, *numbers], optional=optional)
    crs = points.crs
    for option, name in labels.items():
        if name not in points.columns:
            raise DataError(
                f"{session['input']} has no column {name!r} for {option}=. The info command "
                "lists those that it has."
            )
    if session["id"]:
        points = _indexed_by(points, session["id"], [*columns, *numbers, *rasters], session)
    if session["time"]:
        refuse_flags([n for n in ("stack", "groups") if session[n]], "--time makes the stack")
        points = stations_by_time(
            _in_memory(points),
            session["time"],
            columns,
            session["tracks"],
            labelled=bool(session["id"]),
            censored=session["censored"],
        )
        if is_array:
            described = arrays.open_arrays(existing(session["input"]))
            names = list(map(str, described.variables))
            for name in columns:
                attrs = described[headers.find(name, names, session["input"])].attrs
                points[name].attrs = attrs
            if points["time"].dtype.kind != "M":
                along = headers.find(session["time"], names, session["input"])
                points["time"].attrs |= described[along].attrs
    elif isinstance(points, PointTable):
        points = points.on_disk()
    return Input(points, columns, options, crs)


def _opened_limit(end: float | str | None) -> Any:
    """The library opens a raster itself."""
    return load(end) if isinstance(end, str) and is_saved_surface(end) else end


def _time_column(session: Session) -> str | None:
    return session["time"] or session["spacetime"]


def _indexed_by(points: Any, name: str, used: list[str], session: Session) -> PointTable:
    """With the column ``name`` as the labels of the rows, which findings and residuals report."""
    if not isinstance(points, PointTable):
        raise OptionError(
            "id= needs the points in one file, since those of a folder are never all in memory. "
            "Leave it out."
        )
    frame = points.frame.set_axis(pd.Index(points[name].to_numpy()))
    if name not in (*used, _time_column(session), *(session[n] for n in _LABELS if n != "id")):
        # Left in, it would count as a property of the station, and part its dates.
        frame = frame.drop(columns=name)
    return replace(points, frame=frame)


def holds_arrays(path: str) -> bool:
    return identify(existing(path)) in ARRAYS


def read_input(session: Session, **more: Any) -> Any:
    options = {"densify": "auto", **session.options(reading_flags.READING)}
    return read_request(session["input"], Request.of(time=_time_column(session), **options, **more))


def read_places(
    session: Session, crs: pyproj.CRS | None, numbers: list[str], time: TimeAxis | None
) -> gpd.GeoDataFrame:
    """PLACES, taken to be in ``crs`` unless it says otherwise, with ``numbers`` so spelled."""
    options = {name[3:]: value for name, value in session.options(reading_flags.PLACES).items()}
    # Plain dates are read as those of INPUT were. Any other times are left to the fit's axis,
    # which knows their zone, their calendar, or that they are numbers.
    if time is not None and time == TimeAxis(time.name):
        options["time"] = time.name
    renamed = {
        name[3:]: f"--{name.replace('_', '-')}" for name in declaring.names(reading_flags.PLACES)
    }
    with wording.renaming({**renamed, "src_crs": "--at-crs"}):
        request = Request.of(default_crs=horizontal(crs), **options)
        if crs is None:
            request = Request.of(**{**options, "crs": "planar"})
        places = _in_memory(read_request(session["places"], request))
    names = list(places.columns)
    found = [name for name in numbers if headers.matches(name, names)]
    found += [time.name] if time else []
    return places.rename(columns={headers.find(n, names, session["places"]): n for n in found})


def _in_memory(points: Any) -> gpd.GeoDataFrame:
    if isinstance(points, PointTable):
        return points.with_geometry()
    return points.compute().reset_index(drop=True)


def _default_column(points: Any, taken: list[str | None], session: Session) -> str:
    names = [name for name in points.columns if name != "geometry"]
    spoken_for = {found for name in taken if name for found in headers.matches(name, names)}
    free = [name for name in names if name not in spoken_for]
    candidates = headers.matches("z", free) or [n for n in free if n != LINE_COLUMN] or free
    problem = ""
    in_doubt = isinstance(points, PointTable) and candidates == ["z"] and len(free) > 1
    # The reader keeps one height throughout out of the geometry.
    if in_doubt and is_numeric(points["z"]) and not points.has_z:
        problem = f"Every vertex has the height {points['z'].max():g}. "
    if len(candidates) == 1 and not problem:
        return candidates[0]
    if not candidates:
        raise DataError(f"{session['input']} has places, but no values to fit.")
    likely = max((n for n in free if n != "z"), key=lambda name: _likeness(points, name))
    raise OptionError(
        f"{problem}Name the values to fit with column=. {session['input']} has {listed(free)}: "
        f"try column={likely!r}."
    )


def _likeness(points: Any, name: str) -> tuple[bool, ...]:
    """How much a column looks like the values, to rank it for a suggestion."""
    column = points[name]
    in_memory = isinstance(points, PointTable)
    numbers = is_numeric(column) or (in_memory and mostly_numbers(column))
    label = re.fullmatch(r".*id|no|nr|station|point|line", headers.key(name))
    return numbers, headers.is_height(name), not label, column.dtype.kind == "f"


def _open_arrays(session: Session, columns: list[str], options: dict[str, Any]) -> Input:
    dataset, located, crs = read_arrays(session)
    names = list(map(str, dataset.variables))
    is_raster = identify(existing(session["input"])) is Format.RASTER
    if is_raster and list(dataset.data_vars) == ["z"] and len(columns) == 1:
        # A lone band seldom has a name of its own.
        dataset, names = dataset.rename(z=columns[0]), columns
    columns = [headers.find(name, names, session["input"], "variable") for name in columns]
    known = list(dict.fromkeys([*names, *map(str, dataset.dims)]))
    for option in ("tracks", "spacetime", "censored"):
        if session[option]:
            options[option] = headers.find(session[option], known, session["input"], "variable")
    return Input(dataset, columns or None, {**options, **located}, crs)


def read_arrays(session: Session) -> tuple[xr.Dataset, dict[str, Any], pyproj.CRS | None]:
    """The Dataset, the options that say how to read it, and its CRS."""
    located = session.options(reading_flags.READING)
    unused = [name for name in located if name not in _FOR_ARRAYS]
    refuse_flags(unused + ["time"] * bool(session["time"]), f"{session['input']} is not a table")
    request = Request.of(src_crs=located.pop("src_crs", None))
    dataset = arrays.open_arrays(existing(session["input"]))
    if "layer" in located:
        dataset = _selected(dataset, located.pop("layer"), session["input"])
    _, _, crs = cf.locate(dataset, session["x"], session["y"], request.crs)
    if not (request.crs or request.planar or (crs and arrays.declares_crs(dataset))):
        warn(
            f"{session['input']} names no coordinate reference system, and was taken as "
            f"{crs.name if crs else 'planar'}. Give one with src_crs=."
        )
    return dataset, {**located, "src_crs": request.crs}, crs


def _selected(dataset: xr.Dataset, layer: str, source: str) -> xr.Dataset:
    """``layer`` gives a position along some dimensions, as in "depth=0,member=3"."""
    for part in layer.split(","):
        dim, _, index = map(str.strip, part.partition("="))
        if not (index.isdecimal() and len(index) < 20 and int(index) < dataset.sizes.get(dim, 0)):
            sizes = ", ".join(f"{name} ({size:,})" for name, size in dataset.sizes.items())
            raise OptionError(
                f"layer={layer!r} is not DIM=INDEX, counted from 0, for a dimension of {source}. "
                f"It has {sizes}."
            )
        dataset = dataset.isel({dim: int(index)})
    return dataset
