"""A spline as JSON attributes and named arrays, and back. Saved files depend on these names."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import dask
import numpy as np

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.kernels import kernel_from_dict
from geo_csrbf.core.lattice import Lattice
from geo_csrbf.core.points import Array
from geo_csrbf.core.trend import Trend
from geo_csrbf.graph import hold, task
from geo_csrbf.tiling.model.parameters import Form
from geo_csrbf.tiling.plan.frame import Frame
from geo_csrbf.tiling.plan.stages import Piece, Stage
from geo_csrbf.tiling.solve.cascade import Level
from geo_csrbf.tiling.solve.robust import Doubts

_FORM_ARRAYS = (
    "trend_mix",
    "column_mix",
    "coefficients",
    "means",
    "trend_covariance",
    "covariate_covariance",
)
_FORM_NUMBERS = ("variance", "smoothing", "typical", "freedom", "inflation")
_STAGE_NUMBERS = ("first", "stop", "cell", "overlap")
_PIECE_ARRAYS = tuple(field.name for field in fields(Piece))
Contents = tuple[Form, Sequence[Level], dict[str, Any], Array, Array, Doubts | None]


def to_arrays(
    form: Form,
    levels: Sequence[Level],
    report: dict[str, Any],
    curve: Array,
    bounds: Array,
    doubts: Doubts | None,
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Each of a level's arrays is its pieces' arrays, flattened and joined."""
    arrays = {name: getattr(form, name) for name in _FORM_ARRAYS}
    arrays |= {f"frame_{name}": array for name, array in vars(form.frame).items()}
    arrays |= {f"trend_{name}": array for name, array in vars(form.trend).items()}
    arrays |= {"curve": curve, "bounds": bounds}
    if doubts is not None:
        arrays["doubts"] = doubts.table
    stages = []
    for k, level in enumerate(levels):
        stage = {name: getattr(level.stage, name) for name in _STAGE_NUMBERS}
        stages.append(stage | {"covariance": _describe(level.stage.covariance)})
        lattice, *pieces = dask.compute(level.lattice, *level.pieces, traverse=False)
        if lattice is not None:
            arrays |= {f"stage{k}_lattice_{name}": array for name, array in vars(lattice).items()}
        arrays[f"stage{k}_chunks"] = level.boxes
        for name in _PIECE_ARRAYS:
            each = [getattr(piece, name) for piece in pieces]
            arrays[f"stage{k}_{name}"] = np.concatenate([array.ravel() for array in each])
            arrays[f"stage{k}_{name}_shapes"] = np.array([array.shape for array in each])
    numbers = {name: getattr(form, name) for name in _FORM_NUMBERS}
    return {
        **numbers,
        "covariance": form.covariance and _describe(form.covariance),
        "stages": stages,
        "report": report,
    }, arrays


def from_arrays(attributes: dict[str, Any], arrays: dict[str, Array]) -> Contents:
    levels = []
    for k, stage in enumerate(attributes["stages"]):
        columns = [_split(arrays, f"stage{k}_{name}") for name in _PIECE_ARRAYS]
        make = _delayed if len(attributes["stages"]) > 1 or len(columns[0]) > 1 else operator.call
        pieces, lattice = [make(Piece, *each) for each in zip(*columns, strict=True)], None
        if f"stage{k}_lattice_placement" in arrays:
            lattice = make(
                Lattice, *(arrays[f"stage{k}_lattice_{f.name}"] for f in fields(Lattice))
            )
        solved = Stage(_covariance(stage["covariance"]), *(stage[name] for name in _STAGE_NUMBERS))
        levels.append(Level(solved, arrays[f"stage{k}_chunks"], pieces, lattice))
    stored: dict[str, Any] = {**attributes, **arrays}
    form = Form(
        frame=Frame(arrays["frame_origin"], arrays["frame_stretch"]),
        trend=Trend(arrays["trend_centre"], arrays["trend_axes"], arrays["trend_powers"]),
        stages=tuple(level.stage for level in levels),
        covariance=attributes["covariance"] and _covariance(attributes["covariance"]),
        **{name: stored[name] for name in _FORM_ARRAYS + _FORM_NUMBERS},
    )
    doubts = Doubts(arrays["doubts"]) if "doubts" in arrays else None
    return form, levels, attributes["report"], arrays["curve"], arrays["bounds"], doubts


def _describe(covariance: Covariance) -> dict[str, Any]:
    lists = {"radii": list(covariance.radii), "weights": list(covariance.weights)}
    return {"kernel": covariance.kernel.to_dict(), **lists}


def _covariance(described: dict[str, Any]) -> Covariance:
    kernel = kernel_from_dict(described["kernel"])
    return Covariance(kernel, tuple(described["radii"]), tuple(described["weights"]))


def _delayed(kind: type, *arrays: Array) -> Any:
    return hold([task(kind, *arrays)()])[0]


def _split(arrays: dict[str, Array], name: str) -> list[Array]:
    shapes = arrays[f"{name}_shapes"]
    parts = np.split(arrays[name], np.cumsum(shapes.prod(axis=1))[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
