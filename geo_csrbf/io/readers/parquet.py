"""Parquet and GeoParquet: one file at once, or a folder of them lazily."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import pandas as pd
import pyproj
import shapely

from geo_csrbf.errors import CRSError, DataError, FileError, listed
from geo_csrbf.extras import require
from geo_csrbf.io.readers.assemble import to_points
from geo_csrbf.io.readers.failures import reading
from geo_csrbf.io.readers.request import Request, Table
from geo_csrbf.io.readers.tables import headers
from geo_csrbf.io.readers.tables.cells import is_numeric

SUFFIXES = (".parquet", ".geoparquet", ".parq", ".pq")

# A shapely point takes about 200 bytes, so a partition stays near 100 MB.
_PARTITION_ROWS = 500_000


@dataclass(frozen=True)
class _RowGroups:
    """Consecutive row groups of one file."""

    path: Path
    groups: tuple[int, ...]
    first_row: int


class _Schema(NamedTuple):
    """What the files of a folder must share, and the file that it was taken from."""

    path: Path
    crs: pyproj.CRS | None
    columns: set[str]


def read_parquet(path: Path, request: Request) -> Table:
    with require("pyarrow.parquet", "parquet").ParquetFile(path) as file:
        groups = tuple(range(file.num_row_groups))
    return _read_piece(_RowGroups(path, groups, 1), request)


def read_parquet_folder(folder: Path, request: Request) -> Any:
    """A dask-geopandas frame. Only the footers and the first partition are read now."""
    require("dask_geopandas", "cluster")
    dataframe = require("dask.dataframe", "cluster")
    files = sorted(
        path.absolute()
        for path in folder.rglob("*")
        if path.suffix.lower() in SUFFIXES
        and path.is_file()
        and not any(part[0] in "._" and "=" not in part for part in path.relative_to(folder).parts)
    )
    if not files:
        raise FileError(
            f"{folder} is a folder without Parquet files. Name one file, or a folder of files "
            "that end in .parquet."
        )
    pieces = _split(files, request)
    if not pieces:
        raise DataError(f"The Parquet files in {folder} have no rows.")
    with reading(pieces[0].path):
        table = _read_piece(pieces[0], request)
    table = replace(table, source=f"{folder.name}/{table.source}")
    first = to_points(table, request, partial=True).with_geometry()
    # Text may hold limits such as "<0.5" in any partition, so it stays text in all.
    stored = list(table.frame.columns)
    texts = [
        n
        for n in request.columns
        if not is_numeric(table.frame[headers.find(n, stored, table.source)])
    ]
    first = first.astype(dict.fromkeys(texts, object))
    # Whole numbers become floats wherever a later partition has a gap.
    floats = {name: float for name, column in first.items() if is_numeric(column)}
    meta = first.iloc[:0].astype(floats)
    # The stamps keep dask from mistaking rewritten files for ones it has results for.
    stamps = [path.stat().st_mtime_ns for path in files]
    read = partial(_read_partition, request=request, meta=meta, stamps=hash(tuple(stamps)))
    return dataframe.from_map(read, pieces, meta=meta, label="read-points", enforce_metadata=False)


def _read_partition(
    piece: _RowGroups, *, request: Request, meta: gpd.GeoDataFrame, stamps: int
) -> gpd.GeoDataFrame:
    with reading(piece.path):
        table = to_points(_read_piece(piece, request), request, partial=True, crs=meta.crs)
    points = table.with_geometry()
    points.index += piece.first_row - 1
    return points.reindex(columns=meta.columns).astype(
        {name: float for name, column in meta.items() if is_numeric(column)}
    )


def _split(files: list[Path], request: Request) -> list[_RowGroups]:
    """The partitions of some files, once it is certain that all hold the same kind of table."""
    parquet = require("pyarrow.parquet", "parquet")
    pieces, first = [], None
    for path in files:
        with reading(path), parquet.ParquetFile(path) as file:
            sizes = [file.metadata.row_group(n).num_rows for n in range(file.num_row_groups)]
            _, encoding, crs = _geometry(file)
            names = set(_columns(file, request))
        first = first or _Schema(path, crs, names)
        if crs != first.crs and request.crs is None:
            raise CRSError(
                f"{path.name} and {first.path.name} have different coordinate reference systems. "
                "Reproject the files to one."
            )
        if names != first.columns:
            raise DataError(
                f"{path.name} and {first.path.name} differ in the columns "
                f"{listed(sorted(names ^ first.columns))}. Keep one kind of table in the "
                "folder, or name the columns that they share with column=."
            )
        start, done = 0, 0
        for end in range(1, len(sizes) + 1):
            rows = sum(sizes[start:end])
            # Other encodings are read by GeoPandas, which takes only whole files.
            full = encoding in (None, "WKB") and sum(sizes[start : end + 1]) > _PARTITION_ROWS
            if rows and (full or end == len(sizes)):
                pieces.append(_RowGroups(path, tuple(range(start, end)), done + 1))
                start, done = end, done + rows
    return pieces


def _geometry(file: Any) -> tuple[str | None, str | None, pyproj.CRS | None]:
    """The name, encoding and CRS of the geometry: GeoParquet's, or else Parquet's own type."""
    metadata = file.metadata.metadata or {}
    if b"geo" not in metadata:
        for column in file.schema:
            if str(column.logical_type).startswith(("Geometry", "Geography")):
                stated = json.loads(column.logical_type.to_json()).get("crs")
                return column.path, "WKB", _type_crs(stated, metadata)
        return None, None, None
    described = json.loads(metadata[b"geo"])
    name = described["primary_column"]
    column = described["columns"][name]
    # The specification makes an absent CRS longitude and latitude, and a null one unknown.
    crs = column.get("crs", "OGC:CRS84")
    return name, column["encoding"], None if crs is None else pyproj.CRS.from_user_input(crs)


def _type_crs(stated: Any, metadata: dict[bytes, bytes]) -> pyproj.CRS | None:
    if isinstance(stated, str) and stated.startswith("projjson:"):
        stated = metadata[stated.removeprefix("projjson:").encode()].decode()
    elif isinstance(stated, str) and stated.startswith("srid:"):
        stated = int(stated.removeprefix("srid:"))
    return None if stated == 0 else pyproj.CRS.from_user_input(stated or "OGC:CRS84")


def _is_box(field: Any) -> bool:
    """GeoParquet's bbox column is an index of the geometry, and no attribute."""
    members = {field.type.field(n).name for n in range(field.type.num_fields)}
    return {"xmin", "ymin", "xmax", "ymax"} <= members


def _columns(file: Any, request: Request) -> list[str]:
    names = [f.name for f in file.schema_arrow if not f.name.startswith("__") and not _is_box(f)]
    found = [headers.matches(wanted, names) for wanted in request.wanted(names)]
    # With a name missing, keep them all for the message that lists them.
    if not request.columns or not all(found):
        return names
    geometry, _, _ = _geometry(file)
    needed = {geometry, *(name for matches in found for name in matches)}
    if geometry is None:
        needed |= {name for name in names if headers.axis_of(name)}
        needed.add(headers.geometry_column(names))
    return [name for name in names if name in needed]


def _read_piece(piece: _RowGroups, request: Request) -> Table:
    with require("pyarrow.parquet", "parquet").ParquetFile(piece.path) as file:
        geometry, encoding, crs = _geometry(file)
        columns = _columns(file, request)
        if encoding in (None, "WKB"):
            frame = file.read_row_groups(piece.groups, columns).to_pandas(ignore_metadata=True)
        else:
            frame = pd.DataFrame(gpd.read_parquet(piece.path, columns=columns))
    if encoding == "WKB":
        frame[geometry] = shapely.from_wkb(frame[geometry].to_numpy(object, na_value=None))
    frame.index = pd.RangeIndex(piece.first_row, piece.first_row + len(frame))
    return Table(frame, piece.path.name, crs=crs, geometry=geometry)
