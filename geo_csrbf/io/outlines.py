"""Masks and zones from a file, which may say of each polygon whether it keeps or blanks."""

import os
from pathlib import Path

import geopandas as gpd
import shapely
from pyproj import CRS

from geo_csrbf.errors import DataError, FileError, warn
from geo_csrbf.geo.crs import horizontal
from geo_csrbf.geo.masks import Within, areas_of
from geo_csrbf.geo.zones import read_zones
from geo_csrbf.ingest.observations import Observations
from geo_csrbf.io.readers import bln
from geo_csrbf.io.readers.failures import existing, reading
from geo_csrbf.io.readers.formats import Format, identify
from geo_csrbf.io.readers.landxml import SURFACE_ATTRIBUTE, read_landxml_outline, surface_of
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


def read_zone_file(
    path: str | os.PathLike[str], observations: Observations | None = None
) -> gpd.GeoDataFrame:
    """A row for each polygon to sum over, without the holes that the file blanks.

    LandXML gives one row: the outline of the surface that ``observations`` were read from.
    """
    file = existing(path)
    try:
        kind = identify(file)
    except FileError:  # GDAL opens more than is read as points, such as a zipped GeoPackage.
        return read_zones(file)
    with reading(file):
        if kind is Format.LANDXML:
            return _surface_zone(file, observations)
        if kind is Format.TABLE and bln.is_bln(file):
            return _blanking_zones(file)
        if kind is Format.TABLE and not has_geometries(file):
            return _closed(read_lines(file), file)
    return read_zones(file)


def _surface_zone(file: Path, observations: Observations | None) -> gpd.GeoDataFrame:
    if observations is None:
        areas = read_landxml_outline(file, None, None)
    else:
        points_crs = horizontal(observations.source_crs)
        areas = read_landxml_outline(file, surface_of(observations), points_crs)
    name = areas.attrs[SURFACE_ATTRIBUTE]
    shape, outside = _overlaid(areas)
    if outside:
        raise DataError(
            f"The surface {name!r} of {file.name} has voids, but no outline to sum within. Export "
            "it with its faces or its outer boundary."
        )
    return gpd.GeoDataFrame({"name": [name]}, geometry=[shape], crs=areas.crs)


def _blanking_zones(file: Path) -> gpd.GeoDataFrame:
    """The outside of an area has no total, so where all blank their inside, those are the zones."""
    areas = _closed(bln.read_bln(file), file)
    areas = areas.assign(keeps=areas["flag"] != 1, order=0)
    _, outside = _overlaid(areas)
    is_zone = areas["keeps"] != outside
    holes = list(map(_valid, areas.geometry[~is_zone]))
    # A larger hole lies around an island, which is a zone of its own.
    parts = [
        zone.difference(shapely.union_all([hole for hole in holes if hole.area < zone.area]))
        for zone in map(_valid, areas.geometry[is_zone])
    ]
    names = areas.loc[is_zone, ["name"]].dropna(axis="columns", how="all")
    return gpd.GeoDataFrame(names, geometry=parts, crs=areas.crs)


def _closed(features: gpd.GeoDataFrame, file: Path) -> gpd.GeoDataFrame:
    is_open = shapely.get_dimensions(features.geometry.to_numpy()) < 2
    if is_open.any() or not len(features):
        which = f"Object {features.index[is_open.argmax()]}" if len(features) else "The content"
        raise DataError(
            f"{which} of {file.name} is not an area, so it has no inside. End each "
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
    shape, outside = _overlaid(areas)
    return Within.polygons(gpd.GeoSeries([shape], crs=areas.crs), points_crs, outside=outside)


def _valid(shape: shapely.Geometry) -> shapely.Geometry:
    return areas_of(shapely.make_valid(shapely.force_2d(shape)))


def _overlaid(areas: gpd.GeoDataFrame) -> tuple[shapely.Geometry, bool]:
    """Lay the areas over one another by ``order``, and within that from the largest down.

    So a void cuts the outline around it, and an island fills part of the void. If every area that
    ``keeps`` is such an island, all that lies outside the voids is kept too: then the result is
    what is blanked, and True.
    """
    shapes = list(map(_valid, areas.geometry))
    keeps, order = areas["keeps"].tolist(), areas["order"].tolist()
    voids = shapely.union_all([s for s, kept in zip(shapes, keeps, strict=True) if not kept])
    outside = all(voids.covers(s) for s, kept in zip(shapes, keeps, strict=True) if kept)
    result = shapely.Polygon()
    for at in sorted(range(len(shapes)), key=lambda at: (order[at], -shapes[at].area)):
        adds = keeps[at] != outside
        result = result.union(shapes[at]) if adds else result.difference(shapes[at])
    return result, outside
