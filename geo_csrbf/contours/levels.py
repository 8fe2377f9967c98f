"""The values at which a grid is contoured."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from geo_csrbf.core.points import Array
from geo_csrbf.errors import LimitError, OptionError
from geo_csrbf.geo.lengths import is_number
from geo_csrbf.options import checks

MAX_LEVELS = 5000
"""Enough for every metre of the Alps. More is nearly always a slip in the unit or a no-data marker,
and would fill the memory with lines."""
_MOST_DEFAULT_BANDS = 20  # A map with more is crowded, and its legend is hard to read.


@dataclass(frozen=True)
class ContourOptions:
    """The checked options. With neither ``interval`` nor ``listed``, a round interval is chosen."""

    interval: float | None
    listed: tuple[float, ...] | None
    filled: bool

    @classmethod
    def parse(cls, interval: Any = None, levels: Any = None, filled: Any = False) -> ContourOptions:
        if interval is not None and levels is not None:
            raise OptionError("interval= and levels= each say where to draw. Give only one.")
        filled = checks.flag("filled", filled)
        return cls(
            None if interval is None else checks.positive("interval", interval),
            None if levels is None else _listed(levels, filled),
            filled,
        )

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of the result that hold levels."""
        return ("lower", "upper") if self.filled else ("level",)

    def spanning(self, low: float, high: float) -> Array:
        """In ascending order, for a grid whose values run from ``low`` to ``high``."""
        if self.listed is not None:
            return np.array(self.listed)
        suggested = round_interval(low, high)
        interval = self.interval or suggested
        if (count := (high - low) / interval) > MAX_LEVELS:
            raise LimitError(
                f"interval={interval:g} gives {count:,.0f} levels for values from {low:g} to "
                f"{high:g}, and the limit is {MAX_LEVELS:,}. Try interval={suggested:g}. If one of "
                "those values marks missing data, make such cells empty first."
            )
        # In decimal arithmetic, three steps of 0.1 make 0.3 and not 0.30000000000000004.
        step = Decimal(repr(interval))
        first, last = math.floor(Decimal(repr(low)) / step), math.ceil(Decimal(repr(high)) / step)
        return np.unique([float(k * step) for k in range(first, max(last, first + 1) + 1)])


def round_interval(low: float, high: float) -> float:
    """The smallest of 1, 2 and 5 times a power of ten that does not crowd the map."""
    # A range below a billionth of the values is rounding error, which is not worth contouring.
    least = max(high - low, 1e-9 * max(abs(low), abs(high))) / _MOST_DEFAULT_BANDS or 1.0
    power = math.floor(math.log10(least))
    return next(step for digit in (1, 2, 5, 10) if (step := float(f"{digit}e{power}")) >= least)


def _listed(levels: Any, filled: bool) -> tuple[float, ...]:
    # A lone number is refused, since matplotlib's users would mean a count by it.
    is_list = isinstance(levels, Iterable) and getattr(levels, "ndim", 1) == 1
    given = list(np.asarray(levels) if hasattr(levels, "ndim") else levels) if is_list else []
    open_ends = (-math.inf, math.inf) if filled else ()
    if not given or not all(
        is_number(level) or (isinstance(level, float) and level in open_ends) for level in given
    ):
        raise checks.invalid("levels", levels, "a list of the values to contour, such as [10, 20]")
    distinct = sorted(set(map(float, given)))
    if len(distinct) > MAX_LEVELS:
        raise LimitError(
            f"levels= lists {len(distinct):,} values, and the limit is {MAX_LEVELS:,}. Give fewer."
        )
    if filled and len(distinct) < 2:
        raise OptionError(
            "filled=True draws the bands between levels, so it needs two or more. For all that "
            f"lies above this one, give levels=[{distinct[0]:g}, inf]."
        )
    return tuple(distinct)
