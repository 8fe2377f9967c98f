"""Masks and zones from a file, which may say of each polygon whether it keeps or blanks."""

import os
from enum import Enum, auto
from pathlib import Path

import geopandas as gpd
import shapely

from geo_csrbf.errors import DataError, FileError, warn
from geo_csrbf.geo.masks import Within, read_polygons
from geo_csrbf.geo.zones import read_zones
from geo_csrbf.ingest.observations import Observations
from geo_csrbf.io.readers import bln
from geo_csrbf.io.readers.blanking import Role, overlay
from geo_csrbf.io.readers.failures import existing, reading
from geo_csrbf.io.readers.fitted_points import SURFACE_ATTRIBUTE, UNKNOWN_POINTS, FittedPoints
from geo_csrbf.io.readers.formats import Format, identify
from geo_csrbf.io.readers.landxml import read_landxml_outline
from geo_csrbf.io.readers.linework import is_vertex_table, read_lines


class _Kind(Enum):
    LANDXML = auto()
    BLANKING_FILE = auto()
    VERTEX_TABLE = auto()
    GIS = auto()


def read_mask(path: os.PathLike[str], observations: Observations) -> Within:
    """The places that a file keeps. Of LandXML's surfaces, the points' own is taken."""
    points, file = FittedPoints.of(observations), Path(path).expanduser()
    kind = _kind_of(file)
    if kind is _Kind.GIS:
        return Within.polygons(points.relabelled(read_polygons(file), file), points.crs)
    with reading(file):
        if kind is _Kind.VERTEX_TABLE:
            return Within.polygons(_closed(read_lines(file, points=points), file), points.crs)
        if kind is _Kind.LANDXML:
            return _mask_of(read_landxml_outline(file, points), file, points)
        areas = _blanking_areas(file, points)
        if areas["flag"].isna().any():
            warn(
                f"An area of {file.name} has no flag after its count, and its inside was kept. "
                "Write 0 there to say so, or 1 to blank the inside."
            )
        return _mask_of(areas, file, points)


def read_zone_file(
    path: str | os.PathLike[str], observations: Observations | None = None
) -> gpd.GeoDataFrame:
    """A row for each polygon to sum over, without the holes that the file blanks.

    LandXML gives one row: the outline of the surface that ``observations`` were read from.
    """
    points = UNKNOWN_POINTS if observations is None else FittedPoints.of(observations)
    file = existing(path)
    kind = _kind_of(file)
    if kind is _Kind.GIS:
        return points.relabelled(read_zones(file), file)
    with reading(file):
        if kind is _Kind.VERTEX_TABLE:
            return _closed(read_lines(file, points=points), file)
        if kind is _Kind.LANDXML:
            return _surface_zone(read_landxml_outline(file, points), file)
        return _blanking_zones(_blanking_areas(file, points))


def _kind_of(file: Path) -> _Kind:
    try:
        found = identify(existing(file))
    except FileError:  # GDAL opens more than is read as points, such as a zipped GeoPackage.
        return _Kind.GIS
    if found is Format.LANDXML:
        return _Kind.LANDXML
    if found is Format.TABLE and bln.is_bln(file):
        return _Kind.BLANKING_FILE
    return _Kind.VERTEX_TABLE if is_vertex_table(file) else _Kind.GIS


def _mask_of(areas: gpd.GeoDataFrame, file: Path, points: FittedPoints) -> Within:
    laid = overlay(areas.geometry, areas["role"])
    shape = laid.union()
    if shape.is_empty and not laid.is_inverted:
        raise DataError(
            f"{file.name} blanks all that it keeps, so as a mask it would leave no cell. Check "
            "which of its areas are marked as blanked."
        )
    polygons = gpd.GeoSeries([shape], crs=areas.crs)
    return Within.polygons(polygons, points.crs, outside=laid.is_inverted)


def _surface_zone(areas: gpd.GeoDataFrame, file: Path) -> gpd.GeoDataFrame:
    name, laid = areas.attrs[SURFACE_ATTRIBUTE], overlay(areas.geometry, areas["role"])
    if laid.is_inverted:
        raise DataError(
            f"The surface {name!r} of {file.name} has voids, but no outline to sum within. Export "
            "it with its faces or its outer boundary."
        )
    return gpd.GeoDataFrame({"name": [name]}, geometry=[laid.union()], crs=areas.crs)


def _blanking_zones(areas: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """The outside of an area has no total, so where all blank their inside, those are the zones."""
    parts = overlay(areas.geometry, areas["role"]).parts
    names = areas[["name"]].iloc[list(parts)].dropna(axis="columns", how="all")
    return gpd.GeoDataFrame(names, geometry=list(parts.values()), crs=areas.crs)


def _blanking_areas(file: Path, points: FittedPoints) -> gpd.GeoDataFrame:
    areas = points.relabelled(_closed(bln.read_bln(file), file), file)
    blanks = areas["flag"] == bln.BLANKS_INSIDE
    return areas.assign(role=[Role.VOID if one else Role.OUTLINE_OR_ISLAND for one in blanks])


def _closed(features: gpd.GeoDataFrame, file: Path) -> gpd.GeoDataFrame:
    """The features, once it is certain that all are areas."""
    is_open = shapely.get_dimensions(features.geometry.to_numpy()) < 2
    if is_open.any() or not len(features):
        which = f"Object {features.index[is_open.argmax()]}" if len(features) else "The content"
        raise DataError(
            f"{which} of {file.name} is not an area, so it has no inside. End each "
            "outline with its first vertex, and remove any lines and points."
        )
    return features
