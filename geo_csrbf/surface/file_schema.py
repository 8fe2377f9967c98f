"""What a model file holds. docs/conventions.md describes it; `io.model_file` is the container."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

import pandas as pd
import pyproj
from pyproj import CRS

from geo_csrbf import __version__
from geo_csrbf.core.model import Model
from geo_csrbf.core.points import Array, Points
from geo_csrbf.errors import FileError, warn
from geo_csrbf.geo.grid import Grid
from geo_csrbf.geo.rasters import Raster
from geo_csrbf.ingest.observations import Observations, Observed
from geo_csrbf.ingest.source import Variable
from geo_csrbf.io.atomic import PathLike
from geo_csrbf.io.labels import pack_index, unpack_index
from geo_csrbf.io.model_file import read_model, write_model
from geo_csrbf.surface.fit_result import FitResult

MAX_SAVED_RASTER_CELLS = 5000**2

T = TypeVar("T")
_GEOMETRY = ("left", "top", "dx", "dy", "width", "height")


def save(fitted: FitResult, path: PathLike) -> None:
    packer, observations = _Packer(), fitted.observations
    attributes = {
        "version": __version__,
        "settings": fitted.settings,
        "covariates": list(fitted.covariates),
        "crs": _wkt(observations.crs),
        "source_crs": _wkt(observations.source_crs),
        "requested_crs": _wkt(fitted.requested_crs),
        "source_bounds": list(observations.source_bounds),
        "source_grid": _optional(packer.grid, observations.source_grid),
        "source_xy": _optional(packer.array, observations.source_xy),
        "index": _optional(packer.index, observations.index),
        "rasters": packer.rasters(observations.rasters),
        "variables": [
            packer.variable(observed, fitted.models[name])
            for name, observed in observations.variables.items()
        ],
    }
    write_model(path, attributes, packer.arrays)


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
        described = {name: getattr(grid, name) for name in _GEOMETRY}
        labels = grid.labels and [self.array(axis, "axis") for axis in grid.labels]
        return {**described, "crs": _wkt(grid.crs), "labels": labels}

    def rasters(self, rasters: dict[str, Raster]) -> dict[str, Any]:
        packed = {}
        for name, raster in rasters.items():
            if raster.grid.width * raster.grid.height > MAX_SAVED_RASTER_CELLS:
                warn(
                    f"The raster of {name!r} has over {MAX_SAVED_RASTER_CELLS:,} cells, and is not "
                    "saved. Give it to the loaded surface again, with covariates=."
                )
            else:
                cells = self.array(raster.read(), "raster")
                packed[name] = {"grid": self.grid(raster.grid), "cells": cells}
        return packed

    def variable(self, observed: Observed, models: list[Model | None]) -> dict[str, Any]:
        variable, points = observed.variable, observed.gather()
        return {
            "name": variable.name,
            "attrs": variable.attrs,
            "labels": _optional(self.index, variable.labels),
            "dropped": observed.dropped,
            "rows": _optional(self.array, observed.rows),
            "points": {f.name: self.array(getattr(points, f.name), f.name) for f in fields(points)},
            "models": [model and self.parts(*model.to_arrays()) for model in models],
        }


class _Unpacker:
    def __init__(self, arrays: dict[str, Array]) -> None:
        self.array = arrays.__getitem__

    def fitted(self, saved: dict[str, Any]) -> FitResult:
        kind = _model_class(saved["settings"]["method"])
        observations = Observations(
            variables={entry["name"]: self.observed(entry) for entry in saved["variables"]},
            crs=_optional(CRS.from_wkt, saved["crs"]),
            source_crs=_optional(CRS.from_wkt, saved["source_crs"]),
            source_bounds=tuple(saved["source_bounds"]),
            source_grid=_optional(self.grid, saved["source_grid"]),
            index=_optional(self.index, saved["index"]),
            source_xy=_optional(self.array, saved["source_xy"]),
            rasters={
                name: Raster(self.grid(entry["grid"]), self.array(entry["cells"]))
                for name, entry in saved["rasters"].items()
            },
        )
        models = {
            entry["name"]: [one and kind.from_arrays(*self.parts(one)) for one in entry["models"]]
            for entry in saved["variables"]
        }
        requested = _optional(CRS.from_wkt, saved["requested_crs"])
        return FitResult(
            observations, models, saved["settings"], requested, tuple(saved["covariates"])
        )

    def parts(self, saved: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Array]]:
        return saved["attributes"], {role: self.array(n) for role, n in saved["arrays"].items()}

    def index(self, saved: dict[str, Any]) -> pd.Index:
        return unpack_index(*self.parts(saved))

    def grid(self, saved: dict[str, Any]) -> Grid:
        labels = saved["labels"] and tuple(map(self.array, saved["labels"]))
        crs = _optional(CRS.from_wkt, saved["crs"])
        return Grid(**{name: saved[name] for name in _GEOMETRY}, crs=crs, labels=labels)

    def observed(self, saved: dict[str, Any]) -> Observed:
        variable = Variable(saved["name"], _optional(self.index, saved["labels"]), saved["attrs"])
        points = Points(**{role: self.array(name) for role, name in saved["points"].items()})
        return Observed(variable, points, saved["dropped"], _optional(self.array, saved["rows"]))


def _model_class(method: str) -> type[Model]:
    if method == "csrbf":
        from geo_csrbf.tiling.model.spline import Spline

        return Spline
    from geo_csrbf.core.thinplate import ExactSpline, GridSpline

    return ExactSpline if method == "tps" else GridSpline


def _wkt(crs: CRS | None) -> str | None:
    return None if crs is None else crs.to_wkt()


def _optional(convert: Callable[[Any], T], value: Any) -> T | None:
    return None if value is None else convert(value)
