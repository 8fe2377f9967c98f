"""Scattered, noisy geospatial points to rasters.

Importing the package adds ``.csrbf`` to GeoDataFrames, dask-geopandas frames and xarray objects::

    grid = gdf.csrbf.smooth(column="elev")
    grid.csrbf.to_geotiff("elev.tif")
"""

import importlib
from time import time as _now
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
    from geo_csrbf.fitting import fit, smooth
    from geo_csrbf.io.readers import read_points
    from geo_csrbf.surface import Surface, load
    from geo_csrbf.validation import compare, cross_validate

__version__ = "0.2.0"

# Compiled code is not cached if a source file has changed since this time: see core/jit_sources.
_IMPORTED_AT = _now()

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
    "compare",
    "cross_validate",
    "fit",
    "load",
    "read_points",
    "smooth",
]

# These are imported on first use, so that workers and the command line start quickly.
_HOMES = {
    "core.kernels": ("Buhmann", "GaussianProduct", "Wendland"),
    "fitting": ("fit", "smooth"),
    "io.readers": ("read_points",),
    "surface": ("Surface", "load"),
    "validation": ("compare", "cross_validate"),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


accessors.register()
