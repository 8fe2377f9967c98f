"""Writing points with their values: a text table, a GIS file or GeoParquet."""

import csv
import re
from pathlib import Path
from typing import Any, TextIO

import geopandas as gpd
import pandas as pd

from geo_csrbf.errors import OptionError
from geo_csrbf.extras import require
from geo_csrbf.geo.crs import is_geographic
from geo_csrbf.geo.local_paths import for_pyogrio
from geo_csrbf.ingest.from_frame import coordinates_of
from geo_csrbf.io.atomic import PathLike, check_writable, replacing, write_failure

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON", ".fgb": "FlatGeobuf"}
_SUFFIXES = (*_SEPARATORS, *_DRIVERS, ".parquet")
_FORMULA = re.compile(r"[\t\r]|\s*(?![+-][\d.]*$)[=+@-]")


def check_points_path(path: PathLike) -> str:
    """The extension, after raising whatever error a write can be known to end in."""
    suffix = Path(path).suffix.lower()
    if suffix not in _SUFFIXES:
        raise OptionError(
            f"The name {path} does not give a format for points. End it in {', '.join(_SUFFIXES)}."
        )
    if suffix == ".parquet":
        require("pyarrow.parquet", "parquet")
    check_writable(path)
    return suffix


def write_points(points: gpd.GeoDataFrame, path: PathLike) -> None:
    """Write in the format that the extension names, replacing ``path`` atomically."""
    suffix = check_points_path(path)
    # GDAL insists on the extensions of these formats.
    with replacing(path, suffix=suffix * (suffix in (".gpkg", ".fgb"))) as temporary:
        if suffix in _SEPARATORS:
            with temporary.open("w", encoding="utf-8", newline="") as file:
                write_table(points, file, _SEPARATORS[suffix])
        elif suffix == ".parquet":
            _typed(points).to_parquet(temporary, index=False)
        else:
            _write_features(_typed(points), temporary, path, _DRIVERS[suffix])


def write_table(points: gpd.GeoDataFrame, file: TextIO, separator: str = ",") -> None:
    """Coordinates first. Text is quoted, and marked where a spreadsheet would run it."""
    table = pd.DataFrame(points.drop(columns=points.geometry.name))
    axes = ("lon", "lat") if is_geographic(points.crs) else ("x", "y")
    table = table.rename(columns={name: f"{name}_input" for name in axes})
    for name, column in table.items():
        if column.dtype.kind == "O":
            table[name] = column.astype(object).map(_inert)
    for place, values in enumerate(coordinates_of(points.geometry).T):
        table.insert(place, axes[place], values)
    table.rename(columns=_inert).to_csv(
        file, sep=separator, index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n"
    )


def _inert(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _typed(points: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """A worksheet's column can mix numbers and text, and a typed format's cannot."""
    mixed = [n for n, c in points.items() if pd.api.types.infer_dtype(c).startswith("mixed")]
    return points.astype(dict.fromkeys(mixed, "string"))


def _write_features(points: gpd.GeoDataFrame, temporary: Path, path: PathLike, driver: str) -> None:
    # An index would reorder the rows, and a column named fid would be taken for the key.
    # GDAL before 3.7, as in QGIS 3.22, warns of any GeoPackage version after 1.3.
    geopackage = {"FID": "feature_number", "VERSION": "1.2"}
    options = {"FlatGeobuf": {"SPATIAL_INDEX": "NO"}, "GPKG": geopackage}
    try:
        with for_pyogrio(temporary) as plain:
            points.to_file(
                plain, driver=driver, layer=Path(path).stem, index=False, **options.get(driver, {})
            )
    except RuntimeError as error:
        raise write_failure(path, temporary, error) from error
