"""Reading points from files."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from geo_csrbf.errors import FileError, OptionError
from geo_csrbf.io.readers import netcdf, parquet
from geo_csrbf.io.readers.assemble import to_points
from geo_csrbf.io.readers.failures import existing, reading
from geo_csrbf.io.readers.lidar import read_lidar
from geo_csrbf.io.readers.request import Request, Table
from geo_csrbf.io.readers.tables.decoding import zip_members
from geo_csrbf.io.readers.tables.delimited import read_delimited
from geo_csrbf.io.readers.tables.excel import read_excel
from geo_csrbf.io.readers.vector import read_vector

__all__ = ["read_points"]

_Reader = Callable[[Path, Request], Table]

_READERS: dict[str, _Reader] = {
    **dict.fromkeys([".xlsx", ".xlsm"], read_excel),
    **dict.fromkeys([".gpkg", ".shp", ".geojson", ".json", ".fgb"], read_vector),
    **dict.fromkeys(parquet.SUFFIXES, parquet.read_parquet),
    **dict.fromkeys(netcdf.SUFFIXES, netcdf.read_netcdf),
    **dict.fromkeys([".las", ".laz"], read_lidar),
}
_NOT_READ = {
    **dict.fromkeys([".xls", ".xlsb", ".ods", ".numbers"], "Save it as .xlsx or .csv"),
    **dict.fromkeys([".dbf", ".shx", ".prj"], "Name the .shp file that it belongs to"),
    **dict.fromkeys([".kml", ".kmz", ".gpx", ".gml", ".dxf"], "Convert it to .gpkg with ogr2ogr"),
    **dict.fromkeys([".tif", ".tiff"], "It is a raster: grid it with ds.csrbf.grid()"),
}
_FORMAT_OPTIONS: dict[str, tuple[_Reader, ...]] = {
    "layer": (read_excel, read_vector),
    "classes": (read_lidar,),
    "separator": (read_delimited,),
    "encoding": (read_delimited, read_vector),
    "names": (read_delimited, read_excel),
    "skip_rows": (read_delimited, read_excel),
}


def read_points(
    path: str | os.PathLike[str],
    column: str | Sequence[str] | None = None,
    *,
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
) -> Any:
    """Read a file of points into a GeoDataFrame.

    The extension gives the format: Excel, GeoPackage, Shapefile, GeoJSON, FlatGeobuf, Parquet,
    GeoParquet, NetCDF, LAS or LAZ. Anything else is read as a text table, compressed or not. A
    folder of Parquet files gives a lazy dask-geopandas frame. Lines and MultiPoints give a row
    for each vertex. A row without coordinates is kept, with no geometry.

    Parameters
    ----------
    column
        Keep only these columns, which must hold numbers. They are found in any letter case, with
        or without a unit in brackets, and take the names given here. By default all are kept.
    crs
        The CRS that the coordinates are in; nothing is reprojected. ``"planar"`` says that they
        have none.
    x, y
        The coordinate columns, if their names are not the usual ones.
    time
        A column to read as dates.
    nodata
        Values or words that mark a missing value, such as -9999.
    layer
        The layer of a GeoPackage, or the sheet of a workbook.
    classes
        The lidar classes to keep, such as 2 or ``"ground"``.
    separator, decimal, encoding
        For a table in which they cannot be detected.
    names
        Names for all of a table's columns, in order, such as ``"id,y,x,z"``.
    skip_rows
        Lines to pass over before looking for the table.
    """
    options = dict(locals())  # The parameters, since nothing else is defined yet.
    return read_request(options.pop("path"), Request.of(**options))


def read_request(path: str | os.PathLike[str], request: Request) -> Any:
    file = existing(path)
    with reading(file):
        reader = parquet.read_parquet if file.is_dir() else _reader_for(file)
    for option, readers in _FORMAT_OPTIONS.items():
        if getattr(request, option) and reader not in readers:
            raise OptionError(f"{option}= has no meaning for {file.name}. Leave it out.")
    if file.is_dir():
        return parquet.read_parquet_folder(file, request)
    with reading(file):
        table = reader(file, request)
    return to_points(table, request)


def _reader_for(file: Path) -> _Reader:
    suffix = file.suffix.lower()
    if suffix == ".zip" and any(name.lower().endswith(".shp") for name in zip_members(file)):
        return read_vector
    if suffix in _NOT_READ:
        raise FileError(f"{file.name} is not in a format for points. {_NOT_READ[suffix]}.")
    if suffix in (".gz", ".bz2", ".xz") and Path(file.stem).suffix.lower() in _READERS:
        raise FileError(f"Only text tables are read compressed. Unpack {file.name} first.")
    return _READERS.get(suffix, read_delimited)
