"""How many of a variable's values are censored, and whether enough were measured to fit it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.estimation import stand_ins
from geo_csrbf.core.points import Points
from geo_csrbf.engine.blocks.point_blocks import PointBlocks

FEWEST_MEASURED = 5
"""A plane takes three measured values, and fewer than two more show nothing about it."""
_SCANT_COUNT, _SCANT_SHARE = 30, 0.2
"""If under this many values were measured, and under this share, intervals cover too little."""


class Census(NamedTuple):
    """Of the points of one variable."""

    n_censored: int
    n_measured: int
    lowest: float
    highest: float

    @classmethod
    def of(cls, blocks: PointBlocks) -> Census:
        return blocks.reduce(cls._of_block, cls._total)

    @classmethod
    def _of_block(cls, block: Points) -> Census:
        count = int(np.count_nonzero(block.censoring))
        return cls(count, len(block) - count, block.values.min(), block.values.max())

    @classmethod
    def _total(cls, parts: Sequence[Census]) -> Census:
        censored, measured, lowest, highest = zip(*parts, strict=True)
        return cls(sum(censored), sum(measured), min(lowest), max(highest))

    @property
    def spread(self) -> float:
        """The range of the values and limits or, if that is nothing, their size."""
        return float(self.highest - self.lowest or abs(self.highest) or 1.0)

    @property
    def prior(self) -> float:
        return stand_ins.prior_precision(self.spread, self.n_censored)

    @property
    def is_hopeless(self) -> bool:
        return self.n_measured < min(FEWEST_MEASURED, self.n_censored)

    @property
    def is_scant(self) -> bool:
        return self.n_measured < min(_SCANT_COUNT, _SCANT_SHARE * self._count)

    @property
    def shortage(self) -> str:
        return (
            f"{self.n_censored:,} of the {self._count:,} values are only limits, which leaves too "
            "few measured ones to show how the surface varies. Add samples that were measured, or "
            "map the chance of a detection by fitting a column of 0 and 1 with limits=(0, 1)."
        )

    @property
    def caution(self) -> str:
        return (
            f"Only {self.n_measured:,} of the {self._count:,} values were measured, and the rest "
            "are limits. The surface shows where a limit is passed, but not how far beyond it the "
            "values lie elsewhere, and its standard errors there may be too small."
        )

    @property
    def _count(self) -> int:
        return self.n_censored + self.n_measured
