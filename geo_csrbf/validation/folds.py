"""Dealing points into folds: one by one, or by squares, spans of time, tracks or other groups."""

from __future__ import annotations

import datetime
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pyproj import CRS

from geo_csrbf.core.features import TIME
from geo_csrbf.core.points import Array, Points
from geo_csrbf.errors import DataError, OptionError
from geo_csrbf.geo import sphere
from geo_csrbf.geo.crs import is_geographic
from geo_csrbf.geo.lengths import Length, is_number
from geo_csrbf.ingest.point_table import PointTable
from geo_csrbf.ingest.source import unknown_name
from geo_csrbf.ingest.times import TimeAxis
from geo_csrbf.options import checks

_BLOCKS_PER_FOLD = 10  # Enough that every fold samples the whole area.
_ROUNDING = 1e-7
"""An hour is not a whole number of days, and must not fall short of the block that it begins."""


@dataclass(frozen=True)
class Folds:
    count: int
    seed: int
    blocks: Length | bool | None
    groups: Array | None
    """A number for each row of the input; -1 where its label is missing."""
    time_blocks: pd.Timedelta | float | bool = False

    @classmethod
    def parse(
        cls, data: Any, folds: Any, blocks: Any, groups: Any, seed: Any, time_blocks: Any = None
    ) -> Folds:
        if blocks is not None and blocks is not False and groups is not None:
            raise OptionError("blocks= and groups= each decide what is held out. Give only one.")
        return cls(
            checks.whole(2, 1000)("folds", folds),
            checks.whole(0, 2**32 - 1)("seed", seed),
            blocks if isinstance(blocks, bool | None) else Length.parse("blocks", blocks),
            None if groups is None else _numbered(data, checks.name("groups", groups)),
            _span(time_blocks),
        )

    def deal(self, points: Points, rows: Array, crs: CRS | None, time: TimeAxis | None) -> Array:
        """The fold of each of the points in ``crs``, which came from these ``rows`` of the input.

        It depends on places, times and labels, never on the order of the rows.
        """
        keys, kind, remedy = self._keys(points.xy, rows, crs, points.tracks)
        if self.time_blocks is not False:
            spans = self._spans_of(points, time)
            if self.groups is None and self.blocks is None:
                keys = spans
            else:
                keys = np.unique(keys, return_inverse=True)[1] + 1j * spans
            kind, remedy = "time blocks with points in them", "shorter time_blocks"
        units, unit = np.unique(keys, return_inverse=True)
        if len(units) < self.count:
            raise DataError(
                f"folds={self.count} is more than the number of {kind} ({len(units):,}). "
                f"Use fewer folds, or {remedy}."
            )
        return (np.random.default_rng(self.seed).permutation(len(units)) % self.count)[unit]

    def _keys(
        self, xy: Array, rows: Array, crs: CRS | None, tracks: Array | None
    ) -> tuple[Array, str, str]:
        """What the points that stay together share, what those units are, and how to get more."""
        if self.groups is not None:
            keys, kind, remedy = self.groups[rows], "groups", "finer groups"
            if (keys < 0).any():
                raise DataError(
                    f"{np.count_nonzero(keys < 0):,} points have no label in the groups= column. "
                    "Label them, or drop them."
                )
        elif self.blocks is None and tracks is not None:
            keys, kind, remedy = tracks, "tracks", "hold out squares with blocks="
        elif self.blocks is not None and self.blocks is not False:
            cells = self._blocks_of(xy, crs)
            keys, kind, remedy = _as_complex(cells), "blocks with points in them", "smaller blocks"
        else:
            # Replicates go together: one left behind would give the answer away.
            places = sphere.one_name(xy) if is_geographic(crs) else xy
            keys, kind, remedy = _as_complex(places), "distinct places", "more points"
        return keys, kind, remedy

    def _spans_of(self, points: Points, time: TimeAxis | None) -> Array:
        """The number of each point's block of time, counted from the earliest point."""
        if time is None:
            raise OptionError("time_blocks= needs the times. Name their column with spacetime=.")
        elapsed, span = points.features[TIME] - points.features[TIME].min(), self.time_blocks
        if isinstance(span, pd.Timedelta):
            if time.kind == "number":
                raise OptionError(
                    f"The times of {time.name!r} are plain numbers, so time_blocks= must be a "
                    "number in their unit."
                )
            span = span / pd.Timedelta(days=1)
        elif span is True:
            span = elapsed.max() / _BLOCKS_PER_FOLD / self.count * (1 + 2 * _ROUNDING) or 1.0
        return np.floor(elapsed / span * (1 + _ROUNDING))

    def _blocks_of(self, xy: Array, crs: CRS | None) -> Array:
        side = self.blocks.in_fit(crs) if isinstance(self.blocks, Length) else None
        if crs is None or not crs.is_geographic:
            return np.floor((xy - xy.min(axis=0)) / (side or self._side(np.ptp(xy, axis=0))))
        if side is not None:
            return sphere.squares(xy, side / sphere.metres_per_degree(crs))
        lon, lat = xy.T
        width = min(np.ptp(lon % 360), np.ptp((lon + 180) % 360)) * np.cos(np.radians(lat)).mean()
        return sphere.squares(xy, self._side(np.array([width, np.ptp(lat)])))

    def _side(self, span: Array) -> float:
        wanted = _BLOCKS_PER_FOLD * self.count
        return max(np.sqrt(span.prod() / wanted), span.max() / wanted) or 1.0


def _span(given: Any) -> pd.Timedelta | float | bool:
    if given is None or isinstance(given, bool):
        return bool(given)
    if isinstance(given, str):
        with suppress(ValueError):
            given = float(given)
    if isinstance(given, str | datetime.timedelta | np.timedelta64):
        with suppress(ValueError):
            if (span := pd.Timedelta(given)) > pd.Timedelta(0):
                return span
    elif is_number(given) and given > 0:
        return float(given)
    raise OptionError(
        f'time_blocks={given!r} is not a fixed, positive length of time. Give one such as "30D" or '
        '"6h"; a number, which is in days if the times are dates; or True.'
    )


def _as_complex(pairs: Array) -> Array:
    """Pairs as single numbers, which sort far faster than rows."""
    return pairs[:, 0] + 1j * pairs[:, 1]


def _numbered(data: Any, name: Hashable) -> Array:
    if not isinstance(data, pd.DataFrame | PointTable):
        raise OptionError("groups= names a column of a GeoDataFrame. Use blocks= for other input.")
    if name not in data.columns:
        raise unknown_name("column", name, data.columns)
    labels = data[name]
    return pd.factorize(labels.astype(str).where(labels.notna()), sort=True)[0]
