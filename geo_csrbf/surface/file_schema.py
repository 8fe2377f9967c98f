"""The schema of the model file: every key that is stored, and the field that it is read into.

Keys are spelled out here and nowhere else, so renaming a field cannot change a file. To store
something new, raise the version in `io.model_file`, which is the container, and keep reading the
old. docs/conventions.md describes the file to users.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import call
from typing import Any, TypeVar

import dask
import numpy as np
import pandas as pd
import pyproj
from pyproj import CRS

from geo_csrbf import __version__, tiling
from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.kernels import kernel_from_dict
from geo_csrbf.core.lattice import Lattice
from geo_csrbf.core.model import Model
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.trend import Trend
from geo_csrbf.errors import FileError, warn
from geo_csrbf.findings import Finding
from geo_csrbf.geo.grid import Grid
from geo_csrbf.geo.rasters import Raster
from geo_csrbf.graph import delay, hold
from geo_csrbf.ingest.observations import Observations, Observed
from geo_csrbf.ingest.source import Variable
from geo_csrbf.io.atomic import PathLike
from geo_csrbf.io.labels import pack_index, unpack_index
from geo_csrbf.io.model_file import read_model, write_model
from geo_csrbf.mosaic import Disc, InverseDistance, Mosaic, Part
from geo_csrbf.surface.fit_result import FitResult

MAX_SAVED_RASTER_CELLS = 5000**2

T = TypeVar("T")
Parts = tuple[dict[str, Any], dict[str, Array]]
"""JSON attributes, and arrays by key."""


class _Keys:
    """Stored keys. ``key=field`` names the field of a class where the two differ."""

    def __init__(self, same: str = "", **renamed: str) -> None:
        self.fields = {key: key for key in same.split()} | renamed

    def of(self, holder: Any, prefix: str = "") -> dict[str, Any]:
        return {prefix + key: getattr(holder, name) for key, name in self.fields.items()}

    def read(self, stored: dict[str, Any], prefix: str = "") -> dict[str, Any]:
        return {name: stored[prefix + key] for key, name in self.fields.items()}


_GRID = _Keys("left top dx dy width height")
_POINTS = _Keys("xy values weights covariates")
_FINDING = _Keys("kind column figure remedy message rows x y")
_DISC = _Keys("centre inner outer")
_STRAY_SCALES, _STRAY_SITES = (
    _Keys("length noise spread"),
    _Keys("sites means weights coefficients"),
)
_SPLINE = _Keys("curve bounds")
_PARAMETERS = _Keys(
    "trend_mix column_mix coefficients trend_covariance covariate_covariance",
    means="covariate_means",
)
_VARIANCE = _Keys(
    "smoothing inflation levelling track_noise rough patch_blend",
    variance="overall",
    typical="prior_mean",
    freedom="prior_df",
)
_VARIANCE_IN_1 = {
    "levelling": 0,
    "track_noise": 0,
    "rough": 0,
    "patch_blend": 0.25,
}
"""What version 1 did not store, because it was the same for every fit."""
_FRAME, _TREND = _Keys("origin stretch"), _Keys("centre axes powers")
_STAGE, _LATTICE = _Keys("first stop cell overlap"), _Keys("placement coefficients")
_CHUNK = _Keys(
    "xy boxes axes starts rows coefficients smoothing owner weight count spread", raw="original"
)
_PLATE = "origin matrix extent trend covariate_centre curve coefficients"
_THIN_PLATES = {
    "tps": _Keys(f"{_PLATE} anchors places weights means design eigenvalues components scalars"),
    "tps-grid": _Keys(f"{_PLATE} knots knot_counts covariance smoothed slope_covariance"),
}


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
        "limits": {name: packer.array(ends, "limits") for name, ends in fitted.limits.items()},
        "findings": [_FINDING.of(finding) for finding in fitted.findings],
        "variables": [
            packer.variable(observed, fitted.models[name], fitted.settings["method"])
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
                cells = self.array(raster.read(), "raster")
                packed[name] = {"grid": self.grid(raster.grid), "cells": cells}
        return packed

    def variable(
        self, observed: Observed, models: list[Model | None], method: str
    ) -> dict[str, Any]:
        variable, points = observed.variable, observed.gather()
        return {
            "name": variable.name,
            "attrs": variable.attrs,
            "labels": _optional(self.index, variable.labels),
            "dropped": observed.dropped,
            "rows": _optional(self.array, observed.rows),
            "points": {key: self.array(array, key) for key, array in _POINTS.of(points).items()},
            "tracks": _optional(self.array, points.tracks),
            "models": [model and self.model(model, method) for model in models],
            "strays": len(observed.strays or ()),
        }

    def model(self, model: Any, method: str) -> dict[str, Any]:
        if not isinstance(model, Mosaic):
            return self.parts(*pack_model(model, method))
        body, far = model.parts
        attributes = (
            _DISC.of(body.weight) | _STRAY_SCALES.of(far.model) | {"figures": model.figures}
        )
        strays = self.parts(attributes, _STRAY_SITES.of(far.model))
        return self.model(body.model, method) | {"strays": strays}


class _Unpacker:
    def __init__(self, arrays: dict[str, Array]) -> None:
        self.array = arrays.__getitem__

    def fitted(self, saved: dict[str, Any]) -> FitResult:
        method = saved["settings"]["method"]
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
            entry["name"]: [one and self.model(one, method) for one in entry["models"]]
            for entry in saved["variables"]
        }
        requested = _optional(CRS.from_wkt, saved["requested_crs"])
        # Version 1 has no limits, findings, tracks or strays.
        limits = {name: self.array(ends) for name, ends in saved.get("limits", {}).items()}
        findings = tuple(Finding(**_FINDING.read(one)) for one in saved.get("findings", ()))
        covariates = tuple(saved["covariates"])
        return FitResult(
            observations, models, saved["settings"], requested, covariates, limits, findings
        )

    def model(self, saved: dict[str, Any], method: str) -> Model:
        model = unpack_model(method, *self.parts(saved))
        if "strays" not in saved:
            return model
        attributes, arrays = self.parts(saved["strays"])
        disc = Disc(**_DISC.read(attributes))
        far = InverseDistance(**_STRAY_SITES.read(arrays), **_STRAY_SCALES.read(attributes))
        parts = Part(model, disc), Part(far, replace(disc, reverse=True))
        return Mosaic(parts, attributes["figures"])

    def parts(self, saved: dict[str, Any]) -> Parts:
        return saved["attributes"], {role: self.array(n) for role, n in saved["arrays"].items()}

    def index(self, saved: dict[str, Any]) -> pd.Index:
        return unpack_index(*self.parts(saved))

    def grid(self, saved: dict[str, Any]) -> Grid:
        labels = saved["labels"] and tuple(map(self.array, saved["labels"]))
        crs = _optional(CRS.from_wkt, saved["crs"])
        return Grid(**_GRID.read(saved), crs=crs, labels=labels)

    def observed(self, saved: dict[str, Any]) -> Observed:
        variable = Variable(saved["name"], _optional(self.index, saved["labels"]), saved["attrs"])
        points = Points(
            **{k: self.array(name) for k, name in _POINTS.read(saved["points"]).items()},
            tracks=_optional(self.array, saved.get("tracks")),
        )
        rows, body = _optional(self.array, saved["rows"]), len(points) - saved.get("strays", 0)
        own, strays = points.take(slice(body)), points.take(slice(body, None))
        return Observed(variable, own, saved["dropped"], rows, strays)


def pack_model(model: Any, method: str) -> Parts:
    """Each array of a stage is its chunks' arrays, flattened and joined."""
    if method in _THIN_PLATES:
        return model.summary(), _THIN_PLATES[method].of(model)
    fit, stages = model.parameters, []
    arrays = _PARAMETERS.of(fit) | _FRAME.of(fit.frame, "frame_") | _TREND.of(fit.trend, "trend_")
    arrays |= _SPLINE.of(model) | ({"doubts": model.outliers.table} if model.outliers else {})
    for k, solved in enumerate(model.stages):
        stages.append(_STAGE.of(solved.stage) | {"covariance": _pack(solved.stage.covariance)})
        lattice, *chunks = dask.compute(solved.lattice, *solved.chunks, traverse=False)
        arrays |= _LATTICE.of(lattice, f"stage{k}_lattice_") if lattice else {}
        arrays[f"stage{k}_chunks"] = solved.boxes
        for key, name in _CHUNK.fields.items():
            each = [getattr(chunk, name) for chunk in chunks]
            arrays[f"stage{k}_{key}"] = np.concatenate([array.ravel() for array in each])
            arrays[f"stage{k}_{key}_shapes"] = np.array([array.shape for array in each])
    rest = {"covariance": _optional(_pack, fit.variance.covariance), "report": model.report}
    if model.track_errors:
        arrays["track_errors"], rest["track_cell"] = (
            model.track_errors.table,
            model.track_errors.cell,
        )
    return _VARIANCE.of(fit.variance) | rest | {"stages": stages}, arrays


def unpack_model(method: str, attributes: dict[str, Any], arrays: dict[str, Array]) -> Model:
    if method in _THIN_PLATES:
        from geo_csrbf.core.thinplate import ExactSpline, GridSpline

        kind = ExactSpline if method == "tps" else GridSpline
        return kind(dict(attributes), **_THIN_PLATES[method].read(arrays))
    stages = []
    for k, saved in enumerate(attributes["stages"]):
        boxes, lattice = arrays[f"stage{k}_chunks"], None
        make: Any = _held if len(attributes["stages"]) > 1 or len(boxes) > 1 else call
        split = {key: _split(arrays, f"stage{k}_{key}") for key in _CHUNK.fields}
        each = [dict(zip(split, row, strict=True)) for row in zip(*split.values(), strict=True)]
        chunks = [make(tiling.SolvedChunk, **_CHUNK.read(one)) for one in each]
        if f"stage{k}_lattice_placement" in arrays:
            lattice = make(Lattice, **_LATTICE.read(arrays, f"stage{k}_lattice_"))
        stage = tiling.Stage(_covariance(saved["covariance"]), **_STAGE.read(saved))
        stages.append(tiling.SolvedStage(stage, boxes, chunks, lattice))
    covariance = _optional(_covariance, attributes["covariance"])
    fit = tiling.Parameters(
        frame=tiling.Frame(**_FRAME.read(arrays, "frame_")),
        trend=Trend(**_TREND.read(arrays, "trend_")),
        stages=tuple(solved.stage for solved in stages),
        variance=tiling.VarianceModel(
            covariance=covariance, **_VARIANCE.read(_VARIANCE_IN_1 | attributes)
        ),
        **_PARAMETERS.read(arrays),
    )
    outliers = _optional(tiling.Outliers, arrays.get("doubts"))
    tracks = None
    if "track_errors" in arrays:
        tracks = tiling.TrackErrors(arrays["track_errors"], attributes["track_cell"])
    return tiling.Spline(
        fit,
        stages,
        attributes["report"],
        outliers=outliers,
        track_errors=tracks,
        **_SPLINE.read(arrays),
    )


def _pack(covariance: Covariance) -> dict[str, Any]:
    # A kernel's keys are the arguments of its public class, which never change.
    kernel = covariance.kernel.to_dict()
    return {"kernel": kernel, "radii": covariance.radii, "weights": covariance.weights}


def _covariance(saved: dict[str, Any]) -> Covariance:
    kernel = kernel_from_dict(saved["kernel"])
    return Covariance(kernel, tuple(saved["radii"]), tuple(saved["weights"]))


def _held(kind: type, **arrays: Array) -> Any:
    return hold([delay(partial(kind, **arrays))])[0]


def _split(arrays: dict[str, Array], key: str) -> list[Array]:
    shapes = arrays[f"{key}_shapes"]
    parts = np.split(arrays[key], np.cumsum(shapes.prod(axis=1))[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _wkt(crs: CRS | None) -> str | None:
    return None if crs is None else crs.to_wkt()


def _optional(convert: Callable[[Any], T], value: Any) -> T | None:
    return None if value is None else convert(value)
