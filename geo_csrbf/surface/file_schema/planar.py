"""The keys of one planar model: a tiled spline or a thin plate."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from operator import call
from typing import Any

import dask
import numpy as np

from geo_csrbf import engine, lines
from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.evaluation.lattice import Lattice, Patch
from geo_csrbf.core.kernels import kernel_from_dict
from geo_csrbf.core.kriging.trend import Trend
from geo_csrbf.core.model import Model
from geo_csrbf.core.points import Array, Points
from geo_csrbf.graph import delay, hold
from geo_csrbf.surface.file_schema.keys import Keys, Parts, optional

_SPLINE = Keys("curve bounds")
_PARAMETERS = Keys(
    "trend_mix column_mix coefficients trend_covariance covariate_covariance",
    means="covariate_means",
)
_VARIANCE = Keys(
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
_FRAME, _TREND = Keys("origin stretch"), Keys("centre axes powers")
_STAGE, _LATTICE = Keys("first stop cell overlap without_gaps"), Keys("placement coefficients")
_CHUNK = Keys(
    "xy boxes axes starts rows coefficients smoothing owner weight count spread", raw="original"
)
_LINEWORK = Keys("barriers breaklines")
_FIELD, _LINE_POINTS = Keys("smoothing cell slope variance"), Keys("xy values weights")
_PLATE = "origin matrix extent trend covariate_centre curve coefficients"
_THIN_PLATES = {
    "tps": Keys(f"{_PLATE} anchors places weights means design eigenvalues components scalars"),
    "tps-grid": Keys(f"{_PLATE} knots knot_counts covariance smoothed slope_covariance"),
}


def pack_model(model: Any, method: str) -> Parts:
    """Each array of a stage is its chunks' arrays, flattened and joined."""
    if method in _THIN_PLATES:
        return model.summary(), _THIN_PLATES[method].of(model)
    if isinstance(model, lines.LinedSpline):
        return _pack_lined(model)
    fit, stages = model.parameters, []
    arrays = _PARAMETERS.of(fit) | _FRAME.of(fit.frame, "frame_") | _TREND.of(fit.trend, "trend_")
    arrays |= _SPLINE.of(model) | ({"doubts": model.outliers.table} if model.outliers else {})
    for k, solved in enumerate(model.stages):
        stages.append(_STAGE.of(solved.stage) | {"covariance": _pack(solved.stage.covariance)})
        held = dask.compute(*solved.chunks, *solved.lattices, traverse=False)
        chunks, lattices = held[: len(solved.chunks)], held[len(solved.chunks) :]
        if lattices:
            arrays |= _LATTICE.of(Lattice.whole(solved.patches, lattices), f"stage{k}_lattice_")
        arrays[f"stage{k}_chunks"] = solved.boxes
        for key, name in _CHUNK.fields.items():
            each = [getattr(chunk, name) for chunk in chunks]
            arrays[f"stage{k}_{key}"] = np.concatenate([array.ravel() for array in each])
            arrays[f"stage{k}_{key}_shapes"] = np.array([array.shape for array in each])
    rest = {"covariance": optional(_pack, fit.variance.covariance), "report": model.report}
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
    if "lines" in attributes:
        return _unpack_lined(attributes, arrays)
    stages = []
    for k, saved in enumerate(attributes["stages"]):
        boxes, patches, lattices = arrays[f"stage{k}_chunks"], [], []
        make: Any = _held if len(attributes["stages"]) > 1 or len(boxes) > 1 else call
        split = {key: _split(arrays, f"stage{k}_{key}") for key in _CHUNK.fields}
        each = [dict(zip(split, row, strict=True)) for row in zip(*split.values(), strict=True)]
        chunks = [make(engine.SolvedChunk, **_CHUNK.read(one)) for one in each]
        if f"stage{k}_lattice_placement" in arrays:
            whole = Lattice(**_LATTICE.read(arrays, f"stage{k}_lattice_"))
            patches = Patch.over(whole.placement, whole.coefficients.shape[1:])
            lattices = [make(Lattice, **vars(patch.cut_from(whole))) for patch in patches]
        given = _STAGE.read({"without_gaps": False} | saved)
        stage = engine.Stage(_covariance(saved["covariance"]), **given)
        stages.append(engine.SolvedStage(stage, boxes, chunks, patches, lattices))
    covariance = optional(_covariance, attributes["covariance"])
    fit = engine.Parameters(
        frame=engine.Frame(**_FRAME.read(arrays, "frame_")),
        trend=Trend(**_TREND.read(arrays, "trend_")),
        stages=tuple(solved.stage for solved in stages),
        variance=engine.VarianceModel(
            covariance=covariance, **_VARIANCE.read(_VARIANCE_IN_1 | attributes)
        ),
        **_PARAMETERS.read(arrays),
    )
    outliers = optional(engine.Outliers, arrays.get("doubts"))
    tracks = None
    if "track_errors" in arrays:
        tracks = engine.TrackErrors(arrays["track_errors"], attributes["track_cell"])
    return engine.Spline(
        fit,
        stages,
        attributes["report"],
        outliers=outliers,
        track_errors=tracks,
        **_SPLINE.read(arrays),
    )


def _pack_lined(model: lines.LinedSpline) -> Parts:
    """The tiled spline's keys, and more. The regions and the overview are found again."""
    fit, (attributes, arrays) = model.fit, pack_model(model.spline, "csrbf")
    attributes["lines"] = _FIELD.of(fit.field) | {
        "spacing": fit.linework.spacing,
        "crease": list(fit.linework.crease),
        "heaviest": float(fit.heaviest),
        "bounds": list(fit.bounds),
        "fills_gaps": fit.fills_gaps,
        "prior_mean": fit.variance.prior_mean,
    }
    arrays |= _LINEWORK.of(fit.linework, "lines_")
    arrays |= _LINE_POINTS.of(model.blocks.gather(), "lines_") | {"lines_squares": model.squares}
    return attributes, arrays


def _unpack_lined(attributes: dict[str, Any], arrays: dict[str, Array]) -> lines.LinedSpline:
    saved, rest = attributes["lines"], {k: v for k, v in attributes.items() if k != "lines"}
    spline: Any = unpack_model("csrbf", rest, arrays)
    tiled = spline.parameters
    covariances = tiled.stages[0].covariance, tiled.variance.covariance
    linework = lines.Linework.of_segments(
        **_LINEWORK.read(arrays, "lines_"), spacing=saved["spacing"]
    )
    linework = replace(linework, crease=tuple(saved.get("crease", (1.0, 1.0))))
    field = lines.FieldModel(
        *covariances, tiled.frame.stretch, **_FIELD.read(saved), margins=lines.margins_of(spline)
    )
    blocks = engine.PointBlocks.from_points(Points.of(**_LINE_POINTS.read(arrays, "lines_")))
    fit = lines.LineParameters(
        linework=linework,
        field=field,
        variance=replace(tiled.variance, prior_mean=saved["prior_mean"]),
        bounds=tuple(saved["bounds"]),
        overview=lines.Overview.of(blocks, linework, field, saved["heaviest"]),
        heaviest=saved["heaviest"],
        fills_gaps=saved.get("fills_gaps", False),
    )
    return lines.LinedSpline(spline, fit, arrays["lines_squares"], blocks)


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
