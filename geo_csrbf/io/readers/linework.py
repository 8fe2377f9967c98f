"""Lines and polygons from a file, for use as barriers and breaklines."""

import os
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geo_csrbf.errors import DataError, FileError, OptionError
from geo_csrbf.geo.local_paths import for_pyogrio
from geo_csrbf.io.readers import bln
from geo_csrbf.io.readers.failures import existing, reading
from geo_csrbf.io.readers.fitted_points import SURFACE_ATTRIBUTE, UNKNOWN_POINTS, FittedPoints
from geo_csrbf.io.readers.formats import Format, identify
from geo_csrbf.io.readers.landxml import read_landxml_lines
from geo_csrbf.io.readers.table_lines import read_table_lines
from geo_csrbf.io.readers.vector import read_features
from geo_csrbf.io.readers.vertices import single_parts


def read_lines(
    path: str | os.PathLike[str],
    *,
    layer: str | None = None,
    points: FittedPoints = UNKNOWN_POINTS,
    variable: str | None = None,
) -> gpd.GeoDataFrame:
    """The lines and polygons of a file, with their heights, attributes and CRS.

    It may be any vector file that GDAL reads, LandXML (breaklines and boundaries), a Surfer .bln
    file, or a table of vertices such as ZMAP+ and Irap write. Points are left out. The index
    numbers the file's features from 1.

    ``layer`` names a layer. For DXF and KML it may name several, with commas between them, and
    the default is all. For LandXML it is a surface's name, "breaklines" or "boundaries".

    ``points`` are those that the lines are for. If a LandXML file has their surface, the result is
    its lines, even if it has none. ``variable`` is the one whose heights a table is to give.
    """
    file = existing(path)
    kind = identify(file)
    is_bln = kind is Format.TABLE and bln.is_bln(file)
    has_vertex_rows = is_vertex_table(file)
    if layer is not None and (is_bln or has_vertex_rows):
        raise OptionError(f"layer= has no meaning for {file.name}. Leave it out.")
    with reading(file):
        if kind is Format.LANDXML:
            features = read_landxml_lines(file, layer, points)
            features.index += 1
            if features.attrs[SURFACE_ATTRIBUTE] == points.surface:
                return features
        elif is_bln:
            features = bln.read_bln(file)
        elif has_vertex_rows:
            features = read_table_lines(file, points, variable)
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
            "GIS, DXF, LandXML, ZMAP+, Irap or Surfer .bln file that has some."
        )
    # These two readers correct the CRS themselves, to check the file's unit against it.
    is_corrected = kind is Format.LANDXML or has_vertex_rows
    return features if is_corrected else points.relabelled(features, file)


def is_landxml(path: str | os.PathLike[str]) -> bool:
    return _format_of(existing(path)) is Format.LANDXML


def is_vertex_table(path: str | os.PathLike[str]) -> bool:
    """Whether it is a text table with a row for each vertex, rather than for each line."""
    file = existing(path)
    if _format_of(file) is not Format.TABLE or bln.is_bln(file):
        return False
    with reading(file):
        return not _has_geometries(file)


def _format_of(file: Path) -> Format | None:
    try:
        return identify(file)
    except FileError:  # Whichever reader is tried next will say what is wrong.
        return None


def _has_geometries(table: Path) -> bool:
    """Whether GDAL finds geometries in a text table, as it does in a column of WKT."""
    import pyogrio

    try:
        with for_pyogrio(table) as plain:
            return any(kind is not None for _, kind in pyogrio.list_layers(plain))
    except pyogrio.errors.DataSourceError:
        return False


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
