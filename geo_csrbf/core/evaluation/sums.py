"""Sums of expansions and lattices that have many columns, as random draws do."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.evaluation.targets import Targets
from geo_csrbf.core.points import Array


@dataclass(frozen=True)
class Summand:
    """An `Expansion` or a `Lattice`, with the levels and the blend that it was solved for."""

    solved: Any
    levels: Covariance
    blend: float

    def __sizeof__(self) -> int:
        """As `Sized`."""
        return int(self.solved.__sizeof__())


class ColumnSums:
    """Values at some places, held in the order of their `Targets` while summands add to them."""

    def __init__(self, xy: Array, columns: int) -> None:
        self._targets = Targets(xy)
        self.xy = np.column_stack([self._targets.x.ravel(), self._targets.y.ravel()])
        self.values = np.zeros((len(self.xy), columns))

    def add(self, summands: Iterable[Summand]) -> None:
        for summand in summands:
            summand.solved.add_columns(summand.levels, summand.blend, self._targets, self.values)

    def result(self) -> Array:
        """(places, columns), in the order in which the places were given."""
        numbers = np.arange(len(self.xy), dtype=float)[None]
        return self.values.take(self._targets.unpack(numbers)[0].astype(np.intp), axis=0)
