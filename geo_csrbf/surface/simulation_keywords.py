"""The options of `Surface.simulate` and `Surface.zonal`, which `options.keywords` describes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, TypedDict

from geopandas import GeoDataFrame, GeoSeries
from numpy.typing import ArrayLike
from pyproj import CRS
from shapely import Geometry

from geo_csrbf.options.keywords import RasterLike


class ZonalKeywords(TypedDict, total=False):
    covariates: Mapping[Any, RasterLike | None]
    progress: bool | None


class SimulateKeywords(ZonalKeywords, total=False):
    resolution: float | str | Sequence[float | str] | None
    bounds: ArrayLike | None
    like: RasterLike | None
    crs: CRS | str | int | None
    mask: float | str | PathLike[str] | GeoDataFrame | GeoSeries | Geometry | None
    keep_observed: bool | None
    chunks: int | Sequence[int] | Mapping[str, int] | None
