"""The polygons of ``mask=`` from a file, which may say of each whether it keeps or blanks."""

import os
from pathlib import Path

import geopandas as gpd
import shapely
from pyproj import CRS

from geo_csrbf.errors import DataError, FileError, warn
from geo_csrbf.geo.crs import horizontal
from geo_csrbf.geo.masks import Within, areas_of
from geo_csrbf.ingest.observations import Observations
from geo_csrbf.io.readers import bln
from geo_csrbf.io.readers.failures import existing, reading
from geo_csrbf.io.readers.formats import Format, identify
from geo_csrbf.io.readers.landxml import read_landxml_outline, surface_of
from geo_csrbf.io.readers.linework import has_geometries, read_lines


def read_mask(path: os.PathLike[str], observations: Observations) -> Within:
    """Of a LandXML file with several surfaces, it is the outline of the points' own."""
    points_crs = horizontal(observations.source_crs)
    try:
        kind = identify(file := existing(path))
    except FileError:  # GDAL opens more than is read as points, such as a zipped GeoPackage.
        return Within.polygons(path, points_crs)
    with reading(file):
        if kind is Format.LANDXML:
            outline = read_landxml_outline(file, surface_of(observations), points_crs)
            return _nested(outline, points_crs)
        if kind is Format.TABLE and bln.is_bln(file):
            return _nested(_blanking_areas(file), points_crs)
        if kind is Format.TABLE and not has_geometries(file):
            return Within.polygons(_closed(read_lines(file), file), points_crs)
    return Within.polygons(file, points_crs)


def _closed(features: gpd.GeoDataFrame, file: Path) -> gpd.GeoDataFrame:
    is_open = shapely.get_dimensions(features.geometry.to_numpy()) < 2
    if is_open.any() or not len(features):
        which = f"Object {features.index[is_open.argmax()]}" if len(features) else "The content"
        raise DataError(
            f"{which} of {file.name} is not an area, so it cannot be part of mask=. End each "
            "outline with its first vertex, and remove any lines and points."
        )
    return features


def _blanking_areas(file: Path) -> gpd.GeoDataFrame:
    areas = _closed(bln.read_bln(file), file)
    if areas["flag"].isna().any():
        warn(
            f"An area of {file.name} has no flag after its count, and its inside was kept. Write 0 "
            "there to say so, or 1 to blank the inside."
        )
    return areas.assign(keeps=areas["flag"] != 1, order=0)


def _nested(areas: gpd.GeoDataFrame, points_crs: CRS | None) -> Within:
    """Lay the areas over one another by ``order``, and within that from the largest down.

    So a void cuts the outline around it, and an island fills part of the void. If every area that
    ``keeps`` is such an island, all that lies outside the voids is kept too.
    """
    shapes = [areas_of(shapely.make_valid(shapely.force_2d(one))) for one in areas.geometry]
    keeps, order = areas["keeps"].tolist(), areas["order"].tolist()
    voids = shapely.union_all([s for s, kept in zip(shapes, keeps, strict=True) if not kept])
    outside = all(voids.covers(s) for s, kept in zip(shapes, keeps, strict=True) if kept)
    result = shapely.Polygon()
    for at in sorted(range(len(shapes)), key=lambda at: (order[at], -shapes[at].area)):
        adds = keeps[at] != outside
        result = result.union(shapes[at]) if adds else result.difference(shapes[at])
    return Within.polygons(gpd.GeoSeries([result], crs=areas.crs), points_crs, outside=outside)
