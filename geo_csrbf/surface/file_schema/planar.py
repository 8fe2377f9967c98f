"""The keys of one planar model: a spline or a thin plate."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from geo_csrbf import engine
from geo_csrbf.core.model import Model
from geo_csrbf.core.points import Array, Points
from geo_csrbf.surface.file_schema import cascade, description, migration
from geo_csrbf.surface.file_schema.keys import Keys, Parts

_POINTS = Keys("xy values weights covariates")
_FEATURE_PREFIX = "point_feature_"
_LAYOUT = Keys("squares is_patch")
_MARGINS = Keys("blend detail context context_cells")
_OUTLIERS = Keys("xy values weights")
_TRACK_ERRORS = Keys("xy tracks errors")
_PLATE = "origin matrix extent trend covariate_centre curve coefficients"
_THIN_PLATES = {
    "tps": Keys(f"{_PLATE} anchors places weights means design eigenvalues components scalars"),
    "tps-grid": Keys(f"{_PLATE} knots knot_counts covariance smoothed slope_covariance"),
}


def pack_model(model: Any, method: str) -> Parts:
    if method in _THIN_PLATES:
        return model.summary(), _THIN_PLATES[method].of(model)
    return _pack_spline(model)


def unpack_model(method: str, attributes: dict[str, Any], arrays: dict[str, Array]) -> Model:
    if method in _THIN_PLATES:
        from geo_csrbf.core.thinplate import ExactSpline, GridSpline

        kind = ExactSpline if method == "tps" else GridSpline
        return kind(dict(attributes), **_THIN_PLATES[method].read(arrays))
    if "model" not in attributes:
        return migration.unpack_earlier_spline(attributes, arrays)
    return _unpack_spline(attributes, arrays)


def _pack_spline(spline: engine.Spline) -> Parts:
    described, arrays = description.pack(spline.model)
    attributes: dict[str, Any] = {"model": described, "report": spline.report}
    arrays["curve"] = spline.curve
    if spline.cascade is not None:
        attributes["stages"], more = cascade.pack(spline.cascade)
        arrays |= more
    if isinstance(dense := spline.dense, engine.Patches):
        layout = dense.layout
        attributes["patches"] = _MARGINS.of(layout.margins) | {
            "cell": layout.cell,
            "outline": list(layout.outline),
        }
        if layout.periods is not None:
            attributes["patches"] |= {"time_span": layout.time_span, "time_cell": layout.time_cell}
            arrays["patch_periods"] = layout.periods
        arrays |= _LAYOUT.of(layout, "patch_") | _pack_points(dense.blocks.gather())
    elif dense is not None:
        arrays |= _pack_points(dense.points)
    if spline.outliers is not None:
        arrays |= _OUTLIERS.of(spline.outliers, "outlier_")
        if spline.outliers.times is not None:
            arrays["outlier_times"] = spline.outliers.times
    if spline.track_errors is not None:
        attributes["track_cell"] = spline.track_errors.cell
        arrays |= _TRACK_ERRORS.of(spline.track_errors, "track_error_")
    return attributes, arrays


def _unpack_spline(attributes: dict[str, Any], arrays: dict[str, Array]) -> engine.Spline:
    model = description.unpack(attributes["model"], arrays)
    dense: engine.Exact | engine.Patches | None = None
    if saved := attributes.get("patches"):
        layout = engine.Layout(
            **_LAYOUT.read(arrays, "patch_"),
            outline=tuple(saved["outline"]),
            cell=saved["cell"],
            margins=engine.Margins(**_MARGINS.read(saved)),
        )
        if "patch_periods" in arrays:
            layout = replace(
                layout,
                periods=arrays["patch_periods"],
                time_span=tuple(saved["time_span"]),
                time_cell=saved["time_cell"],
            )
        dense = engine.Patches.of(model, engine.PointBlocks.from_points(_points(arrays)), layout)
    elif "point_xy" in arrays:
        dense = engine.Exact(_points(arrays))
    outliers, track_errors = None, None
    if "outlier_xy" in arrays:
        outliers = engine.Outliers(
            **_OUTLIERS.read(arrays, "outlier_"), times=arrays.get("outlier_times")
        )
    if "track_cell" in attributes:
        tables = _TRACK_ERRORS.read(arrays, "track_error_")
        track_errors = engine.TrackErrors(**tables, cell=attributes["track_cell"])
    return engine.Spline(
        model,
        cascade.unpack(attributes["stages"], arrays) if "stages" in attributes else None,
        dense,
        attributes["report"],
        arrays["curve"],
        outliers,
        track_errors,
    )


def _pack_points(points: Points) -> dict[str, Array]:
    features = {_FEATURE_PREFIX + name: feature for name, feature in points.features.items()}
    return _POINTS.of(points, "point_") | features


def _points(arrays: dict[str, Array]) -> Points:
    stored = (key for key in arrays if key.startswith(_FEATURE_PREFIX))
    features = {key.removeprefix(_FEATURE_PREFIX): arrays[key] for key in stored}
    return Points(**_POINTS.read(arrays, "point_"), features=features)
