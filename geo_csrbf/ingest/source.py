"""What every kind of input is reduced to before it is checked and projected."""

from __future__ import annotations

import difflib
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pyproj import CRS

from geo_csrbf.core.points import Array, Points
from geo_csrbf.errors import DataError, listed
from geo_csrbf.geo.grid import Grid
from geo_csrbf.geo.rasters import Raster
from geo_csrbf.ingest.times import TimeAxis

AXIS_PREFIX = "axis:"
ORIGIN_PREFIX = "origin:"


@dataclass(frozen=True)
class Selection:
    """Which parts of the input to use, and how to read them."""

    columns: tuple[Hashable, ...] = ()
    stack: str | None = None
    x: Hashable | None = None
    y: Hashable | None = None
    crs: CRS | None = None
    weights: Any = None
    covariates: tuple[Hashable, ...] = ()
    rasters: Mapping[str, Raster] = field(default_factory=dict)
    """Sources for the covariates that the input lacks."""
    nodata: tuple[float, ...] = ()
    transform: str | None = None
    tracks: Hashable | None = None
    spacetime: Hashable | None = None
    censored: Hashable | None = None
    is_section: bool = False
    """Whether x and y are in different units, so that no distance between places has a meaning."""

    @property
    def roles(self) -> set[Hashable]:
        """The names of the columns that say something of the values, besides the covariates."""
        named = self.weights, self.tracks, self.spacetime, self.censored
        return {name for name in named if name is not None and isinstance(name, Hashable)}


@dataclass(frozen=True, eq=False)
class Variable:
    """One variable of the result: a single surface, or a stack of slices."""

    name: str
    labels: pd.Index | None = None
    """A label for each slice of a stack. Its name is the name of the dimension."""
    attrs: dict[str, str] = field(default_factory=dict)
    """Those of the values and, with `AXIS_PREFIX` before their names, those of the labels.

    Those with `ORIGIN_PREFIX` are the readers' notes on the points' file, and reach no result.
    """
    time: TimeAxis | None = None
    """Set if the variable is one model over space and time. It then has no labels."""
    time_steps: Array | None = None
    """If its values were a table by time, such as a cube, the times of that table, as numbers of
    `time`. They include those at which every value is missing."""

    @property
    def value_attrs(self) -> dict[str, str]:
        others = (AXIS_PREFIX, ORIGIN_PREFIX)
        return {key: text for key, text in self.attrs.items() if not key.startswith(others)}

    @property
    def axis_attrs(self) -> dict[str, str]:
        own = (key for key in self.attrs if key.startswith(AXIS_PREFIX))
        return {key.removeprefix(AXIS_PREFIX): self.attrs[key] for key in own}

    @property
    def size(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    def slice_names(self) -> list[str]:
        """``<name>_<label>`` for each slice; the name alone if this is not a stack."""
        if self.labels is None:
            return [self.name]
        return [f"{self.name}_{label}" for label in self.labels.astype(str)]


@dataclass(frozen=True)
class Source:
    variables: list[Variable]
    rows: Points | list[Any]
    """The input as it is, gaps and all, with a column of values for each slice of each variable.

    For input that stays out of memory, a list of dask ``Delayed`` of such `Points`.
    """
    crs: CRS | None
    index: pd.Index | None = None
    grid: Grid | None = None
    """The input's own grid, if it is a regular raster."""
    is_raster: bool = False


def stacked(name: str, columns: Iterable[Hashable]) -> Variable:
    """Several columns as the slices of one variable."""
    return Variable(name, pd.Index(list(columns), name="time", tupleize_cols=False))


def side_by_side(columns: list[Array], length: int) -> Array:
    """A new float array (length, columns), from one- or two-dimensional parts."""
    parts = [part[:, None] if part.ndim == 1 else part for part in columns]
    return np.concatenate([np.empty((length, 0)), *parts], axis=1, dtype=float)


def track_codes(labels: Any) -> Array:
    """A whole number for each label. Missing labels share one number.

    It is a hash of the label alone, so neither the order of the rows nor their partitions matter.
    """
    positions, distinct = pd.factorize(pd.Series(labels))
    texts = np.array([*map(_label_text, distinct), ""], dtype=object)  # Missing ones are at -1.
    # A float holds 53 bits exactly.
    hashes = pd.util.hash_array(texts, categorize=False) >> np.uint64(11)
    return hashes.astype(np.int64)[positions]


def _label_text(label: Any) -> str:
    # A partition with a missing label holds as 7.0 what the others hold as 7.
    whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return str(int(label) if whole else label)


def unknown_name(kind: str, name: Hashable, known: Iterable[Hashable]) -> DataError:
    known = list(known)
    by_text = {str(candidate).lower(): candidate for candidate in known}
    close = difflib.get_close_matches(str(name).lower(), by_text, n=1)
    hint = f" Did you mean {by_text[close[0]]!r}?" if close else ""
    return DataError(f"There is no {kind} {name!r}.{hint} The {kind}s are: {listed(known)}.")
