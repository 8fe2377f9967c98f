"""Scattered, noisy geospatial points to rasters.

Importing the package adds ``.csrbf`` to GeoDataFrames, dask-geopandas frames and xarray objects::

    grid = gdf.csrbf.smooth(column="elev")
    grid.csrbf.to_geotiff("elev.tif")
"""

import importlib
from typing import TYPE_CHECKING, Any

from geo_csrbf import accessors
from geo_csrbf.errors import (
    CRSError,
    CsrbfError,
    CsrbfWarning,
    DataError,
    FileError,
    LimitError,
    MissingExtraError,
    OptionError,
)

if TYPE_CHECKING:
    from geo_csrbf.core.kernels import Buhmann, GaussianProduct, Wendland
    from geo_csrbf.io.readers import read_points
    from geo_csrbf.surface import Surface, load

__version__ = "0.1.0"

__all__ = [
    "Buhmann",
    "CRSError",
    "CsrbfError",
    "CsrbfWarning",
    "DataError",
    "FileError",
    "GaussianProduct",
    "LimitError",
    "MissingExtraError",
    "OptionError",
    "Surface",
    "Wendland",
    "load",
    "read_points",
]

# These are imported on first use, so that workers and the command line start quickly.
_HOMES = {
    "Buhmann": "core.kernels",
    "GaussianProduct": "core.kernels",
    "Wendland": "core.kernels",
    "read_points": "io.readers",
    "Surface": "surface",
    "load": "surface",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


accessors.register()
