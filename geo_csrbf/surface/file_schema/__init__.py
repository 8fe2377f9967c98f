"""The schema of the model file: every key that is stored, and the field that it is read into.

Keys are spelled out in this package and nowhere else, so renaming a field cannot change a file. To
store something new, raise the version in `io.model_file`, which is the container, and keep reading
the old. docs/conventions.md describes the file to users.
"""

from __future__ import annotations

import math
import os
from dataclasses import replace
from typing import Any

import pandas as pd
import pyproj
from pyproj import CRS

from geo_csrbf import __version__
from geo_csrbf.core.model import Model
from geo_csrbf.core.points import Array, Points
from geo_csrbf.errors import FileError, LimitError, warn
from geo_csrbf.findings import Finding
from geo_csrbf.geo.grid import Grid
from geo_csrbf.geo.rasters import Raster
from geo_csrbf.ingest.observations import Observations, Observed
from geo_csrbf.ingest.source import Variable
from geo_csrbf.ingest.times import TimeAxis
from geo_csrbf.io.atomic import PathLike
from geo_csrbf.io.labels import pack_index, unpack_index
from geo_csrbf.io.model_file import is_model, read_model, write_model
from geo_csrbf.mosaic import (
    Cap,
    Disc,
    InverseDistance,
    Mosaic,
    Panel,
    Part,
    SectionChart,
    Series,
    Zone,
    axes_of,
    on_axes,
)
from geo_csrbf.surface.file_schema.keys import Keys, Parts, optional
from geo_csrbf.surface.file_schema.planar import pack_model, unpack_model
from geo_csrbf.surface.fit_result import FitResult
from geo_csrbf.surface.limit_checks import limiting_sources

MAX_SAVED_RASTER_CELLS = 5000**2

_GRID = Keys("left top dx dy width height")
_POINTS = Keys("xy values weights covariates")
_FINDING = Keys("kind column figure remedy message rows x y")
_DISC = Keys("centre inner outer")
_AXES = Keys("origin ratio dip unit")
_ZONE = Keys("centre half_width south north blend")
_UNBOUNDED = {"half_width": math.inf, "south": -math.inf, "north": math.inf}
"""What a zone has where the file has null, since JSON has no infinity."""
_PROJECTIONS: dict[str, type[Panel | Cap]] = {"mercator": Panel, "stereographic": Cap}
_SERIES_SCALES, _SERIES = Keys("duration spread"), Keys("sites times anomalies weights")
_STRAY_SCALES, _STRAY_SITES = (
    Keys("length noise spread"),
    Keys("sites means weights coefficients"),
)


def save(fitted: FitResult, path: PathLike) -> None:
    _check_limits_can_be_saved(fitted)
    packer = _Packer()
    write_model(path, {"version": __version__, **packer.fitted(fitted)}, packer.arrays)


def _check_limits_can_be_saved(fitted: FitResult) -> None:
    """A covariate that is left out must be given again, but nothing would show a lost limit."""
    for source in limiting_sources(fitted):
        rasters = [source] if isinstance(source, Raster) else source.observations.rasters.values()
        for raster in rasters:
            if (cells := raster.grid.width * raster.grid.height) > MAX_SAVED_RASTER_CELLS:
                raise LimitError(
                    f"limits= depends on a raster of {cells:,} cells, and a saved surface holds at "
                    f"most {MAX_SAVED_RASTER_CELLS:,}. Crop or coarsen that raster and fit again, "
                    "or write the grid in place of the surface."
                )


def is_saved(path: PathLike) -> bool:
    """Whether this is a model file. Whoever goes on to open an unreadable one will say so."""
    try:
        with open(os.path.expanduser(path), "rb") as stream:
            return is_model(stream)
    except OSError:
        return False


def load(path: PathLike) -> FitResult:
    attributes, arrays = read_model(path)
    try:
        return _Unpacker(arrays).fitted(attributes)
    except (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        pyproj.exceptions.CRSError,
    ) as error:
        raise FileError(
            f"{path} does not hold a whole surface ({type(error).__name__}: {error}). "
            "Fit and save it again."
        ) from error


class _Packer:
    """Turns state into JSON in which each array is a name, and collects the arrays."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        self._names: dict[int, str] = {}

    def fitted(self, fitted: FitResult) -> dict[str, Any]:
        observations = fitted.observations
        return {
            "settings": fitted.settings,
            "covariates": list(fitted.covariates),
            "crs": _wkt(observations.crs),
            "source_crs": _wkt(observations.source_crs),
            "requested_crs": _wkt(fitted.requested_crs),
            "source_bounds": list(observations.source_bounds),
            "source_grid": optional(self.grid, observations.source_grid),
            "source_xy": optional(self.array, observations.source_xy),
            "index": optional(self.index, observations.index),
            "rasters": self.rasters(observations.rasters),
            "limits": {name: self.array(ends, "limits") for name, ends in fitted.limits.items()},
            "limiting": [optional(self.limiting, source) for source in fitted.limiting],
            "findings": [_FINDING.of(finding) for finding in fitted.findings],
            "variables": [
                self.variable(observed, fitted.models[name], fitted.settings["method"])
                for name, observed in observations.variables.items()
            ],
        }

    def limiting(self, source: Raster | FitResult) -> dict[str, Any]:
        if isinstance(source, Raster):
            return {"raster": self.raster(source)}
        return {"surface": self.fitted(source)}

    def array(self, array: Array, role: str = "array") -> str:
        """An array that is shared, as coordinates are among columns, is stored once."""
        name = self._names.setdefault(id(array), f"{role}_{len(self.arrays)}")
        self.arrays[name] = array
        return name

    def parts(self, attributes: dict[str, Any], arrays: dict[str, Array]) -> dict[str, Any]:
        names = {role: self.array(array, role) for role, array in arrays.items()}
        return {"attributes": attributes, "arrays": names}

    def index(self, index: pd.Index) -> dict[str, Any]:
        return self.parts(*pack_index(index))

    def grid(self, grid: Grid) -> dict[str, Any]:
        labels = grid.labels and [self.array(axis, "axis") for axis in grid.labels]
        return {**_GRID.of(grid), "crs": _wkt(grid.crs), "labels": labels}

    def rasters(self, rasters: dict[str, Raster]) -> dict[str, Any]:
        packed = {}
        for name, raster in rasters.items():
            if raster.grid.width * raster.grid.height > MAX_SAVED_RASTER_CELLS:
                warn(
                    f"The raster of {name!r} has over {MAX_SAVED_RASTER_CELLS:,} cells, and is not "
                    "saved. Give it to the loaded surface again, with covariates=."
                )
            else:
                packed[name] = self.raster(raster)
        return packed

    def raster(self, raster: Raster) -> dict[str, Any]:
        return {"grid": self.grid(raster.grid), "cells": self.array(raster.read(), "raster")}

    def variable(
        self, observed: Observed, models: list[Model | None], method: str
    ) -> dict[str, Any]:
        variable, points = observed.variable, observed.gather()
        return {
            "name": variable.name,
            "attrs": variable.attrs,
            "labels": optional(self.index, variable.labels),
            "time": optional(TimeAxis.to_json, variable.time),
            "time_steps": optional(self.array, variable.time_steps),
            "dropped": observed.dropped,
            "rows": optional(self.array, observed.rows),
            "points": {key: self.array(array, key) for key, array in _POINTS.of(points).items()},
            "features": {key: self.array(array, key) for key, array in points.features.items()},
            "models": [model and self.model(model, method) for model in models],
            "strays": len(observed.strays or ()),
        }

    def model(self, model: Any, method: str) -> dict[str, Any]:
        if not isinstance(model, Mosaic):
            return self.parts(*pack_model(model, method))
        if axes := axes_of(model):
            return self.model(model.parts[0].model, method) | {"axes": _AXES.of(axes)}
        if model.parts[0].chart is not None:
            charts = [self.chart(part, method) for part in model.parts]
            return {"charts": charts, "figures": model.figures}
        body, far = model.parts
        strays = self.sites(far.model, _DISC.of(body.weight) | {"figures": model.figures})
        return self.model(body.model, method) | {"strays": strays}

    def sites(self, model: Any, more: dict[str, Any]) -> dict[str, Any]:
        saved = self.parts(more | _STRAY_SCALES.of(model), _STRAY_SITES.of(model))
        if series := model.series:
            saved["series"] = self.parts(_SERIES_SCALES.of(series), _SERIES.of(series))
        return saved

    def chart(self, part: Any, method: str) -> dict[str, Any]:
        (name,) = (name for name, kind in _PROJECTIONS.items() if isinstance(part.chart, kind))
        zone = {key: v if math.isfinite(v) else None for key, v in _ZONE.of(part.weight).items()}
        saved = {"projection": name, "scale": part.chart.scale, "zone": zone}
        if isinstance(model := part.model, InverseDistance):
            return saved | {"sites": self.sites(model, {})}
        return saved | {"model": self.model(model, method)}


class _Unpacker:
    def __init__(self, arrays: dict[str, Array]) -> None:
        self.array = arrays.__getitem__

    def fitted(self, saved: dict[str, Any]) -> FitResult:
        method = saved["settings"]["method"]
        observations = Observations(
            variables={entry["name"]: self.observed(entry) for entry in saved["variables"]},
            crs=optional(CRS.from_wkt, saved["crs"]),
            source_crs=optional(CRS.from_wkt, saved["source_crs"]),
            source_bounds=tuple(saved["source_bounds"]),
            source_grid=optional(self.grid, saved["source_grid"]),
            index=optional(self.index, saved["index"]),
            source_xy=optional(self.array, saved["source_xy"]),
            rasters={name: self.raster(entry) for name, entry in saved["rasters"].items()},
        )
        models = {
            entry["name"]: [one and self.model(one, method) for one in entry["models"]]
            for entry in saved["variables"]
        }
        requested = optional(CRS.from_wkt, saved["requested_crs"])
        # Version 1 has no limits, findings, tracks or strays.
        limits = {name: self.array(ends) for name, ends in saved.get("limits", {}).items()}
        findings = tuple(Finding(**_FINDING.read(one)) for one in saved.get("findings", ()))
        covariates = tuple(saved["covariates"])
        # Before version 5, limits were numbers.
        low, high = (optional(self.limiting, end) for end in saved.get("limiting", (None, None)))
        return FitResult(
            observations,
            models,
            saved["settings"],
            requested,
            covariates,
            limits,
            findings,
            limiting=(low, high),
        )

    def limiting(self, saved: dict[str, Any]) -> Raster | FitResult:
        return self.raster(saved["raster"]) if "raster" in saved else self.fitted(saved["surface"])

    def raster(self, saved: dict[str, Any]) -> Raster:
        return Raster(self.grid(saved["grid"]), self.array(saved["cells"]))

    def model(self, saved: dict[str, Any], method: str) -> Model:
        if "charts" in saved:
            return Mosaic(tuple(self.chart(c, method) for c in saved["charts"]), saved["figures"])
        model = unpack_model(method, *self.parts(saved))
        if "axes" in saved:
            return on_axes(model, SectionChart(**_AXES.read(saved["axes"])))
        if "strays" not in saved:
            return model
        attributes = saved["strays"]["attributes"]
        disc, far = Disc(**_DISC.read(attributes)), self.sites(saved["strays"])
        parts = Part(model, disc), Part(far, replace(disc, reverse=True))
        return Mosaic(parts, attributes["figures"])

    def chart(self, saved: dict[str, Any], method: str) -> Part:
        edges = {key: value for key, value in saved["zone"].items() if value is not None}
        zone = Zone(**_ZONE.read(_UNBOUNDED | edges))
        model = (
            self.sites(saved["sites"]) if "sites" in saved else self.model(saved["model"], method)
        )
        return Part(model, zone, _PROJECTIONS[saved["projection"]](zone, saved["scale"]))

    def sites(self, saved: dict[str, Any]) -> InverseDistance:
        attributes, arrays = self.parts(saved)
        model = InverseDistance(**_STRAY_SITES.read(arrays), **_STRAY_SCALES.read(attributes))
        if "series" not in saved:
            return model
        scales, arrays = self.parts(saved["series"])
        return replace(model, series=Series(**_SERIES.read(arrays), **_SERIES_SCALES.read(scales)))

    def parts(self, saved: dict[str, Any]) -> Parts:
        return saved["attributes"], {role: self.array(n) for role, n in saved["arrays"].items()}

    def index(self, saved: dict[str, Any]) -> pd.Index:
        return unpack_index(*self.parts(saved))

    def grid(self, saved: dict[str, Any]) -> Grid:
        labels = saved["labels"] and tuple(map(self.array, saved["labels"]))
        crs = optional(CRS.from_wkt, saved["crs"])
        return Grid(**_GRID.read(saved), crs=crs, labels=labels)

    def observed(self, saved: dict[str, Any]) -> Observed:
        # Before version 5, no fit was over space and time.
        labels, time = (
            optional(self.index, saved["labels"]),
            optional(TimeAxis.from_json, saved.get("time")),
        )
        steps = optional(self.array, saved.get("time_steps"))
        variable = Variable(saved["name"], labels, saved["attrs"], time, steps)
        points = Points(
            **{k: self.array(name) for k, name in _POINTS.read(saved["points"]).items()},
            # Version 2 has tracks in place of features, and version 1 has neither.
            tracks=optional(self.array, saved.get("tracks")),
            features={key: self.array(name) for key, name in saved.get("features", {}).items()},
        )
        rows, body = optional(self.array, saved["rows"]), len(points) - saved.get("strays", 0)
        own, strays = points.take(slice(body)), points.take(slice(body, None))
        return Observed(variable, own, saved["dropped"], rows, strays)


def _wkt(crs: CRS | None) -> str | None:
    return None if crs is None else crs.to_wkt()
