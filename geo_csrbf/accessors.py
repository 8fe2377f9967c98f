"""``.csrbf`` on GeoDataFrames, dask-geopandas frames and xarray objects. They only forward."""

from __future__ import annotations

import os
from types import ModuleType
from typing import TYPE_CHECKING, Any

import wrapt

if TYPE_CHECKING:
    from pathlib import Path

    import pandas as pd
    import xarray as xr

    from geo_csrbf.surface import Surface

_NAME = "csrbf"


class PointsAccessor:
    """Smooth surfaces from the points of this object. docs/options.md explains every option."""

    def __init__(self, data: Any) -> None:
        self._data = data

    def fit(self, column: Any = None, **options: Any) -> Surface:
        """Fit a surface to one column or several, ready to grid, predict or save.

        Parameters
        ----------
        column : name or list
            By default the z of 3-D points, or every numeric variable of an xarray object.
        radius : length
            Support radius of the finest level, such as ``500`` or ``"2 km"``. Chosen if unset.
        levels : int
            Number of scales. By default as many as span the data.
        smoothing : "gcv", "pooled-gcv", "reml", "cp" or float
        method : "csrbf", "tps" or "tps-grid"
        crs
            CRS to fit and grid in. By default the input's, or a local one for lon/lat.
        weights : name or array
            Inverse variances, up to a factor.
        covariates : list or dict
            Columns that enter linearly; as a dict, with the raster that supplies each elsewhere.
        transform : "log" or "sqrt"
        robust : bool
            Downweight and flag blunders.
        nodata : float or list
            Values that mean "missing".
        stack : str
            Treat the columns as the times of one variable of this name.
        kernel, trend, overlap, anisotropy, noise, order, df, merge, src_crs, x, y, progress
            See docs/options.md.
        """
        from geo_csrbf.fitting import fit

        return fit(self._data, column, **options)

    def smooth(self, column: Any = None, **options: Any) -> xr.Dataset:
        """Fit, then grid. Takes the options of `fit` and of `Surface.grid`; the result is lazy."""
        from geo_csrbf.fitting import smooth

        return smooth(self._data, column, **options)

    grid = smooth

    def cross_validate(self, column: Any = None, **options: Any) -> Any:
        """Held-out error, by random folds or spatial blocks. See `validation.cross_validate`."""
        from geo_csrbf.validation import cross_validate

        return cross_validate(self._data, column, **options)

    def compare(self, column: Any = None, **options: Any) -> pd.DataFrame:
        """This spline beside the thin-plate one, on the same folds. See `validation.compare`."""
        from geo_csrbf.validation import compare

        return compare(self._data, column, **options)


class XarrayAccessor(PointsAccessor):
    """Grid points, stations by time or a raster with gaps; or write a grid as a GeoTIFF."""

    def to_geotiff(self, path: str | os.PathLike[str], **options: Any) -> Path:
        """Write a tiled, compressed GeoTIFF, chunk by chunk, and replace ``path`` atomically.

        Parameters
        ----------
        cog : bool
            Write a Cloud Optimized GeoTIFF, with overviews.
        dtype : "float32" or "float64"
        nodata : float
            The value stored for missing cells; NaN by default.
        progress : bool
            By default a bar shows only in a terminal or notebook.
        """
        from geo_csrbf.io.writers.geotiff import write_geotiff

        options.setdefault("progress", self._data.encoding.get("progress"))
        return write_geotiff(self._data, path, **options)


def register() -> None:
    """Add the accessor to each library when it is imported, or now if it already is."""
    wrapt.register_post_import_hook(_extend_pandas, "pandas")
    wrapt.register_post_import_hook(_extend_xarray, "xarray")
    wrapt.register_post_import_hook(_extend_dask, "dask.dataframe")


# Each hook imports for itself: the module it is handed may be half loaded by another thread.


def _extend_pandas(_: ModuleType) -> None:
    import pandas

    pandas.api.extensions.register_dataframe_accessor(_NAME)(PointsAccessor)


def _extend_xarray(_: ModuleType) -> None:
    import xarray

    xarray.register_dataset_accessor(_NAME)(XarrayAccessor)
    xarray.register_dataarray_accessor(_NAME)(XarrayAccessor)


def _extend_dask(_: ModuleType) -> None:
    from dask.dataframe.extensions import register_dataframe_accessor

    register_dataframe_accessor(_NAME)(PointsAccessor)
