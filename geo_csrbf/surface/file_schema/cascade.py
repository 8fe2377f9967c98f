"""The keys of a solved cascade, which are the same in every version."""

from functools import partial
from operator import call
from typing import Any

import dask
import numpy as np

from geo_csrbf import engine
from geo_csrbf.core.evaluation.lattice import Lattice, LatticePiece, Placement
from geo_csrbf.core.points import Array
from geo_csrbf.graph import delay, hold
from geo_csrbf.surface.file_schema.description import pack_levels, unpack_levels
from geo_csrbf.surface.file_schema.keys import Keys

_PARAMETERS = Keys("trend_mix column_mix trend_covariance")
_STAGE = Keys("first stop cell overlap without_gaps")
_CHUNK = Keys(
    "xy boxes axes starts rows coefficients smoothing owner weight count spread", raw="original"
)


def pack(cascade: engine.Cascade) -> tuple[list[dict[str, Any]], dict[str, Array]]:
    """The attributes of each stage, and the arrays. Those of a stage's chunks are joined flat."""
    stages, arrays = [], _PARAMETERS.of(cascade.parameters) | {"bounds": cascade.bounds}
    for k, solved in enumerate(cascade.stages):
        stages.append(
            _STAGE.of(solved.stage) | {"covariance": pack_levels(solved.stage.covariance)}
        )
        held = dask.compute(*solved.chunks, *solved.lattices, traverse=False)
        chunks, lattices = held[: len(solved.chunks)], held[len(solved.chunks) :]
        if lattices:
            whole = Lattice.whole(solved.pieces, lattices)
            placement = np.append(whole.placement.origin, whole.placement.step)
            arrays[f"stage{k}_lattice_placement"] = placement
            arrays[f"stage{k}_lattice_coefficients"] = whole.coefficients
        arrays[f"stage{k}_chunks"] = solved.boxes
        for key, name in _CHUNK.fields.items():
            each = [getattr(chunk, name) for chunk in chunks]
            arrays[f"stage{k}_{key}"] = np.concatenate([array.ravel() for array in each])
            arrays[f"stage{k}_{key}_shapes"] = np.array([array.shape for array in each])
    return stages, arrays


def unpack(saved_stages: list[dict[str, Any]], arrays: dict[str, Array]) -> engine.Cascade:
    stages = []
    for k, saved in enumerate(saved_stages):
        boxes, pieces, lattices = arrays[f"stage{k}_chunks"], [], []
        make: Any = _held if len(saved_stages) > 1 or len(boxes) > 1 else call
        split = {key: _split(arrays, f"stage{k}_{key}") for key in _CHUNK.fields}
        each = [dict(zip(split, row, strict=True)) for row in zip(*split.values(), strict=True)]
        chunks = [make(engine.SolvedChunk, **_CHUNK.read(one)) for one in each]
        if f"stage{k}_lattice_placement" in arrays:
            x, y, step = arrays[f"stage{k}_lattice_placement"]
            coefficients = arrays[f"stage{k}_lattice_coefficients"]
            whole = Lattice(Placement(np.array([x, y]), step), coefficients)
            pieces = LatticePiece.over(whole.placement, coefficients.shape[1:])
            lattices = [make(Lattice, **vars(piece.cut_from(whole))) for piece in pieces]
        given = _STAGE.read({"without_gaps": False} | saved)
        stage = engine.Stage(unpack_levels(saved["covariance"]), **given)
        stages.append(engine.SolvedStage(stage, boxes, chunks, pieces, lattices))
    parameters = engine.CascadeParameters(
        tuple(own.stage for own in stages), **_PARAMETERS.read(arrays)
    )
    return engine.Cascade(parameters, stages, arrays["bounds"])


def _held(kind: type, **fields: Any) -> Any:
    return hold([delay(partial(kind, **fields))])[0]


def _split(arrays: dict[str, Array], key: str) -> list[Array]:
    shapes = arrays[f"{key}_shapes"]
    parts = np.split(arrays[key], np.cumsum(shapes.prod(axis=1))[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
