"""``.csrbf`` on GeoDataFrames, dask-geopandas frames and xarray objects. They only forward."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable
from pathlib import Path
from types import MethodType, ModuleType
from typing import TYPE_CHECKING, Any, Never

import wrapt

import geo_csrbf

if TYPE_CHECKING:
    import geopandas as gpd

_NAME = "csrbf"


class _Forwarded:
    """The package's function of this name, with the accessor's object as its ``data``.

    So it keeps its signature and its docstring, and is imported only when it is looked up.
    """

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, accessor: PointsAccessor | None, owner: type | None = None) -> Any:
        function = getattr(geo_csrbf, self._name)
        return function if accessor is None else MethodType(function, accessor._data)


class PointsAccessor:
    """Smooth surfaces from the points of this object."""

    def __init__(self, data: Any) -> None:
        self._data = data

    fit = _Forwarded("fit")
    smooth = grid = _Forwarded("smooth")
    cross_validate = _Forwarded("cross_validate")
    compare = _Forwarded("compare")


class XarrayAccessor(PointsAccessor):
    """Grid points, stations by time or a raster with gaps; or write or contour a grid."""

    def contours(
        self,
        column: Hashable | None = None,
        *,
        interval: float | None = None,
        levels: Iterable[float] | None = None,
        filled: bool = False,
        surface: geo_csrbf.Surface | None = None,
        progress: bool | None = None,
        **misspelt: Never,
    ) -> gpd.GeoDataFrame:
        """The contour lines of a grid, or the bands between them. They stop at empty cells.

        Parameters
        ----------
        column : str
            The variable to contour, if the grid holds several surfaces.
        interval : float
            Contour every multiple of this. By default it is a round number that gives 8 to 20
            levels.
        levels : list of float
            The values to contour, in place of ``interval``. For bands, the first may be ``-inf``
            and the last ``inf``.
        filled : bool
            Give the polygons between each level and the next.
        surface : Surface
            The surface that the grid was made from. Contours then stop at its barriers.
        progress : bool
            Show a progress bar. By default as the grid was made, else in a terminal or notebook.
        **misspelt
            Any other keyword raises an `OptionError` that suggests the nearest.

        Returns
        -------
        geopandas.GeoDataFrame
            In the grid's CRS, with a row for each line and its ``level``, or for each polygon and
            its ``lower`` and ``upper``. A stack also has a column for its times.

        Examples
        --------
        >>> import xarray, geo_csrbf
        >>> grid = xarray.DataArray([[1.0, 2.0], [3.0, 4.0]], {"y": [15, 5], "x": [5, 15]})
        >>> grid.csrbf.contours(levels=[1.5, 2.5])["level"].tolist()
        [1.5, 2.5]
        """
        from geo_csrbf.contours import contours
        from geo_csrbf.contours.levels import ContourOptions
        from geo_csrbf.options import reject_unknown

        reject_unknown(misspelt, ["column", "interval", "levels", "filled", "surface", "progress"])
        progress = self._data.encoding.get("progress") if progress is None else progress
        wanted = ContourOptions.parse(interval, levels, filled)
        return contours(self._data, column, wanted, surface, progress)

    def to_geotiff(
        self,
        path: str | os.PathLike[str],
        *,
        cog: bool = False,
        dtype: Any = None,
        nodata: float | None = None,
        progress: bool | None = None,
        **misspelt: Never,
    ) -> Path:
        """Write a tiled, compressed GeoTIFF, with a named band for each variable and time.

        Parameters
        ----------
        path : str or path
            The file to write. An earlier one is replaced only when the new one is whole.
        cog : bool
            Write a Cloud Optimized GeoTIFF, with overviews. It needs room for a second copy.
        dtype : "float32" or "float64"
            By default the smaller that loses nothing.
        nodata : float
            The value stored for missing cells; NaN by default.
        progress : bool
            Show a progress bar. By default as the grid was made, else in a terminal or notebook.
        **misspelt
            Any other keyword raises an `OptionError` that suggests the nearest.

        Returns
        -------
        pathlib.Path
            The file that was written.

        Examples
        --------
        >>> import tempfile, xarray, geo_csrbf
        >>> grid = xarray.DataArray([[1.0, 2.0], [3.0, 4.0]], {"y": [15, 5], "x": [5, 15]})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     grid.csrbf.to_geotiff(f"{folder}/elev.tif", nodata=-9999).name
        'elev.tif'
        """
        from geo_csrbf.io.writers.geotiff import write_geotiff
        from geo_csrbf.options import reject_unknown

        reject_unknown(misspelt, ["cog", "dtype", "nodata", "progress"])
        progress = self._data.encoding.get("progress") if progress is None else progress
        return write_geotiff(
            self._data, path, cog=cog, dtype=dtype, nodata=nodata, progress=progress
        )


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
