"""Points read from a file, with no geometry for each: that would take ten times the memory."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import geopandas as gpd
import numpy as np
import pandas as pd
from pyproj import CRS

from geo_csrbf.core.points import Array
from geo_csrbf.ingest.spilling import spilled

COLUMN_ATTRIBUTES = "geo_csrbf_columns"
"""The key under which the ``attrs`` of a GeoDataFrame hold `PointTable.attributes`."""
ORIGIN_ATTRIBUTES = "geo_csrbf_origin"
"""The key under which they hold `PointTable.origin`."""


@dataclass(frozen=True)
class PointTable:
    frame: pd.DataFrame
    """The values, with the rows numbered from 0 unless the command has labelled them."""
    xy: Array
    """(n, 2), NaN where a row has no place."""
    crs: CRS | None
    has_z: bool
    """Whether the column "z" holds the points' own heights."""
    attributes: dict[str, dict[str, str]] = field(default_factory=dict)
    """What the file says of some columns, such as their units. Their surfaces inherit it."""
    origin: dict[str, str] = field(default_factory=dict)
    """Notes on the file as a whole, which every fitted variable carries as attributes."""

    @property
    def columns(self) -> pd.Index:
        return self.frame.columns

    def __getitem__(self, name: Hashable) -> pd.Series:
        return self.frame[name]

    def __len__(self) -> int:
        return len(self.xy)

    def on_disk(self) -> PointTable:
        """With its large numeric arrays in temporary files."""
        columns = {
            name: spilled(column.to_numpy())
            if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf"
            else column
            for name, column in self.frame.items()
        }
        frame = pd.DataFrame(columns, self.frame.index, copy=False)
        return replace(self, frame=frame, xy=spilled(self.xy))

    def with_geometry(self) -> gpd.GeoDataFrame:
        z = self["z"].to_numpy(dtype=float, na_value=np.nan) if self.has_z else None
        geometry = gpd.points_from_xy(*self.xy.T, z, crs=self.crs)
        if (unplaced := np.isnan(self.xy[:, 0])).any():
            geometry[unplaced] = None
        columns = {name: column.array for name, column in self.frame.items()}
        points = gpd.GeoDataFrame(columns, geometry=geometry, index=self.frame.index)
        if self.attributes:
            points.attrs[COLUMN_ATTRIBUTES] = self.attributes
        if self.origin:
            points.attrs[ORIGIN_ATTRIBUTES] = self.origin
        return points
