"""Lines and polygons from a file, for use as barriers and breaklines."""

import os
import re
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geo_csrbf.errors import DataError, OptionError
from geo_csrbf.io.readers.failures import existing, reading
from geo_csrbf.io.readers.formats import Format, identify
from geo_csrbf.io.readers.landxml import read_landxml_lines
from geo_csrbf.io.readers.sidecar import sidecar_crs
from geo_csrbf.io.readers.tables.decoding import read_text
from geo_csrbf.io.readers.vector import read_features
from geo_csrbf.io.readers.vertices import single_parts

_BLN_HEADER = re.compile(r"(\d{1,9})(?:[\s,;]+([01])(?:\.0*)?)?(?:[\s,;]+([^\d\s,;+.-].*))?[\s,;]*")


def read_lines(path: str | os.PathLike[str], *, layer: str | None = None) -> gpd.GeoDataFrame:
    """The lines and polygons of a file, with their heights, attributes and CRS.

    It may be any vector file that GDAL reads, LandXML (breaklines and boundaries), or a Surfer
    .bln file. Points are left out. The index numbers the file's features from 1.

    ``layer`` names a layer. For DXF and KML it may name several, with commas between them, and
    the default is all. For LandXML it is a surface's name, "breaklines" or "boundaries".
    """
    file = existing(path)
    kind = identify(file)
    with reading(file):
        if kind is Format.LANDXML:
            features = read_landxml_lines(file, layer)
            features.index += 1
        elif kind is Format.TABLE and ".bln" in map(str.lower, file.suffixes):
            if layer is not None:
                raise OptionError(f"layer= has no meaning for {file.name}. Leave it out.")
            features = _read_bln(file)
        elif kind in (Format.VECTOR, Format.TABLE):
            features = read_features(file, layer, unwanted="Point")
        elif kind is Format.PARQUET:
            features = gpd.read_parquet(file).reset_index(drop=True)
            features.index += 1
        else:
            features = pd.DataFrame()
    if isinstance(features, gpd.GeoDataFrame):
        features = _without_points(features)
    if not isinstance(features, gpd.GeoDataFrame) or not len(features):
        raise DataError(
            f"{file.name} has no lines or polygons{f' in {layer!r}' if layer else ''}. Name a "
            "GIS, DXF, LandXML or Surfer .bln file that has some."
        )
    return features


def _without_points(features: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """A mixed collection becomes a row for each of its parts."""
    shapes = features.geometry.to_numpy()
    mixed = shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
    parts, owners = single_parts(shapes[mixed])
    rows = np.concatenate([np.flatnonzero(~mixed), np.flatnonzero(mixed)[owners]])
    shapes = np.concatenate([shapes[~mixed], parts])
    kept = np.flatnonzero((shapely.get_dimensions(shapes) > 0) & ~shapely.is_empty(shapes))
    kept = kept[np.argsort(rows[kept], kind="stable")]
    return features.iloc[rows[kept]].set_geometry(list(shapes[kept]), crs=features.crs)


def _read_bln(path: Path) -> gpd.GeoDataFrame:
    """Each object is a line "count, flag, name", then that many lines of x, y and perhaps z."""
    text = read_text(path, None).decode()
    lines = [(n, line.strip()) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
    objects, at = [], 0
    while at < len(lines):
        number, line = lines[at]
        header = _BLN_HEADER.fullmatch(line)
        count = int(header[1]) if header else 0
        if header is None or not 0 < count < len(lines) - at:
            raise DataError(
                f"{path.name}, line {number}: {line[:40]!r} does not give the number of vertices "
                "that follow it. Correct it, or the count of the object above."
            )
        vertices = [_bln_vertex(*entry, path.name) for entry in lines[at + 1 : at + 1 + count]]
        if len(set(map(len, vertices))) > 1:
            raise DataError(
                f"{path.name}, line {number}: only some vertices of this object have a height. "
                "Give one to all or none, or correct its count."
            )
        if count > 3 and vertices[0] == vertices[-1]:
            shape = shapely.Polygon(vertices)
        else:
            shape = shapely.LineString(vertices) if count > 1 else shapely.Point(vertices[0])
        name = header[3] and header[3].strip('",; ')
        objects.append({"name": name, "flag": header[2] and int(header[2]), "geometry": shape})
        at += 1 + count
    frame = pd.DataFrame(objects, range(1, len(objects) + 1), ["name", "flag", "geometry"])
    return gpd.GeoDataFrame(frame, crs=sidecar_crs(path))


def _bln_vertex(number: int, line: str, source: str) -> list[float]:
    # Between semicolons, or between spaces with no comma at a number's end, commas are decimal.
    decimal_commas = ";" in line or re.fullmatch(r"[-+\d]+(,\d+)?(\s+[-+\d]+(,\d+)?)+", line)
    cells = re.findall(r"[^\s,;]+", line.replace(",", ".") if decimal_commas else line)
    try:
        vertex = [float(cell) for cell in cells]
    except ValueError:
        vertex = []
    if len(vertex) not in (2, 3) or not np.isfinite(vertex).all():
        raise DataError(f"{source}, line {number}: {line[:40]!r} is not x, y and z. Correct it.")
    return vertex
