"""What is kept of a stage: its chunks' fitted tiles, and perhaps a lattice in their place."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from geo_csrbf.core.boxes import touching
from geo_csrbf.core.evaluation.expansion import Expansion
from geo_csrbf.core.evaluation.lattice import LatticePiece
from geo_csrbf.core.points import Array
from geo_csrbf.engine.cascade.stages import Stage


@dataclass(frozen=True)
class SolvedChunk(Expansion):
    """The fitted tiles of one chunk, and what standard errors need to know about their sites."""

    smoothing: Array
    """(tiles,) the λ of each tile."""
    owner: Array
    """(sites,) the tile whose box holds each site; −1 for sites in the chunk's margin."""
    weight: Array
    count: Array
    spread: Array
    """The mean squared distance of a site's points from it, in squared radii."""
    original: Array
    """(sites, columns) the data and covariates before any level was fitted."""


@dataclass(frozen=True)
class SolvedStage:
    """Its lattices and chunks may be ``Delayed``, held by the workers that made them."""

    stage: Stage
    boxes: Array
    """(chunks, 4) the box around each chunk's tiles."""
    chunks: Sequence[Any]
    pieces: Sequence[LatticePiece] = ()
    lattices: Sequence[Any] = ()
    """What each piece of a lattice holds. If there are any, they are evaluated in place of the
    chunks."""

    def chunks_near(self, box: Array, margin: float) -> list[Any]:
        return [self.chunks[k] for k in touching(self.boxes, box, margin)]

    def summands(self, box: Array) -> list[Any]:
        """What to add up for the stage's value within ``box``."""
        if not self.pieces:
            return self.chunks_near(box, self.stage.blend)
        return [self.lattices[k] for k in touching(self._piece_boxes, box)]

    @cached_property
    def _piece_boxes(self) -> Array:
        return np.array([piece.box() for piece in self.pieces])
