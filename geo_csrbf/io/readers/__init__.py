"""Reading points from files."""

from __future__ import annotations

import os
import pkgutil
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from geo_csrbf.errors import OptionError
from geo_csrbf.ingest.point_table import PointTable
from geo_csrbf.io.readers import bln
from geo_csrbf.io.readers.assemble import to_points
from geo_csrbf.io.readers.failures import existing, reading
from geo_csrbf.io.readers.fitted_points import Correction
from geo_csrbf.io.readers.formats import ARRAYS, Format, identify
from geo_csrbf.io.readers.request import Request

__all__ = ["read_points"]

# By name, so that a job imports only the reader that it uses, and that reader's library.
_READERS = {
    Format.TABLE: "tables.delimited:read_delimited",
    Format.WORKBOOK: "tables.excel:read_excel",
    Format.VECTOR: "vector:read_vector",
    Format.LANDXML: "landxml:read_landxml",
    Format.PARQUET: "parquet:read_parquet",
    Format.LIDAR: "lidar:read_lidar",
    **dict.fromkeys(ARRAYS, "arrays:read_cells"),
}
_FORMAT_OPTIONS = {
    "layer": (Format.WORKBOOK, Format.VECTOR, Format.LANDXML),
    "classes": (Format.LIDAR,),
    "separator": (Format.TABLE,),
    "encoding": (Format.TABLE, Format.VECTOR),
    "names": (Format.TABLE, Format.WORKBOOK),
    "skip_rows": (Format.TABLE, Format.WORKBOOK),
}


def read_points(
    path: str | os.PathLike[str],
    column: str | Sequence[str] | None = None,
    *,
    src_crs: Any = None,
    crs: Any = None,
    x: str | None = None,
    y: str | None = None,
    time: str | None = None,
    nodata: float | str | Sequence[float | str] | None = None,
    layer: str | None = None,
    classes: int | str | Sequence[int | str] | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    names: str | Sequence[str] | None = None,
    skip_rows: int = 0,
    densify: float | str | bool | None = None,
) -> Any:
    """Read a file of points into a GeoDataFrame.

    The content gives the format: a text table, compressed or not (Geosoft XYZ, GSLIB, ZMAP+, Irap,
    Petrel and Ocean Data View too), a workbook, any vector or raster file that GDAL reads,
    LandXML, Parquet, NetCDF, Zarr, LAS or LAZ. A folder of Parquet files gives a lazy
    dask-geopandas frame. Lines and MultiPoints give a row for each vertex. A row without
    coordinates is kept, with no geometry.

    Parameters
    ----------
    column
        Keep only these columns, which must hold numbers, or limits such as "<0.5". They are found
        in any letter case, with or without a unit in brackets, and take the names given here. By
        default all are kept. A column with limits is returned as text, which a fit takes.
    src_crs
        The CRS that the coordinates are in; nothing is reprojected. ``"planar"`` says that they
        have none.
    crs
        Another name for ``src_crs``. Unlike the ``crs`` of a fit, it is not a target.
    x, y
        The coordinate columns, if their names are not the usual ones.
    time
        A column to read as dates.
    nodata
        Values or words that mark a missing value, such as -9999.
    layer
        The layer of a GIS or DXF file, the surface of a LandXML file, or the sheet of a workbook.
    classes
        The lidar classes to keep, such as 2 or ``"ground"``.
    separator, decimal, encoding
        For a table in which they cannot be detected.
    names
        Names for a table's first columns, in order, such as ``"id,y,x,z"``; or a surveyor's code
        for them, such as ``"pnezd"``.
    skip_rows
        Lines to pass over before looking for the table.
    densify
        Add points along the segments of lines: at most this far apart, or with ``"auto"`` about
        as far apart as the neighbouring lines and points are. By default only vertices are read.
    """
    options = dict(locals())  # The parameters, since nothing else is defined yet.
    points = read_request(options.pop("path"), Request.of(**options))
    return points.with_geometry() if isinstance(points, PointTable) else points


def read_request(path: str | os.PathLike[str], request: Request) -> Any:
    """A `PointTable`, or for a folder a dask-geopandas frame."""
    file = existing(path)
    kind = identify(file)
    for option, kinds in _FORMAT_OPTIONS.items():
        if getattr(request, option) and kind not in kinds:
            raise OptionError(f"{option}= has no meaning for {file.name}. Leave it out.")
    if kind is Format.PARQUET and file.is_dir():
        from geo_csrbf.io.readers.parquet import read_parquet_folder

        return read_parquet_folder(file, request)
    read = pkgutil.resolve_name(f"{__name__}.{_READERS[kind]}")
    if kind is Format.TABLE and bln.is_bln(file) and not (request.names or request.skip_rows):
        read = bln.read_bln_points
    with reading(file):
        table = read(file, request)
    points = to_points(table, request)
    correction = Correction.of(file, table.crs, request)
    return replace(points, origin=correction.as_attributes()) if correction else points
