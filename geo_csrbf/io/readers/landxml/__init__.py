"""LandXML: the points, breaklines and outline of one of its surfaces, or its survey points."""

from collections.abc import Callable
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from geo_csrbf.core.points import Array
from geo_csrbf.errors import CRSError, DataError, listed, warn
from geo_csrbf.geo.crs import reproject_bounds, unit_name, unit_size
from geo_csrbf.geo.lengths import metres_in
from geo_csrbf.io.readers.blanking import Role
from geo_csrbf.io.readers.coordinates import SAME_UNIT
from geo_csrbf.io.readers.fitted_points import SURFACE_ATTRIBUTE, FittedPoints
from geo_csrbf.io.readers.landxml.parsing import Contents, Line, Point, Surface, parse
from geo_csrbf.io.readers.request import Request, Table
from geo_csrbf.io.readers.tables import headers

_SURVEY_POINTS = "CgPoints"
_LINE_LAYERS = {"breaklines": "breakline", "boundaries": "boundary"}
_BOUNDARY_ROLES = {"void": Role.VOID, "island": Role.ISLAND}  # Any other type is an outline.


def read_landxml(path: Path, request: Request) -> Table:
    contents = parse(path)
    surfaces = {one.name: one for one in contents.surfaces if one.points or one.source_points}
    layers = [*surfaces, *[_SURVEY_POINTS] * bool(contents.survey_points)]
    if not layers:
        raise DataError(f"{path.name} has neither a surface nor CgPoints. Export it with one.")
    if request.layer is None and len(surfaces) > 1:
        raise DataError(
            f"{path.name} has the surfaces {listed(surfaces)}. Choose one with "
            f"layer={layers[0]!r} or the like."
        )
    layer = headers.find(request.layer or layers[0], layers, path.name, "layer")
    crs = None if request.planar else request.crs or contents.crs or request.default_crs
    unit = contents.height_unit
    # The schema's default is the metre, but programs that work in feet leave the unit out too.
    if unit is None and all(len(one.axis_info) < 3 for one in (crs, contents.crs) if one):
        unit = contents.length_unit
    attributes = {"units": unit} if unit else {}
    if layer in surfaces:
        frame = pd.DataFrame(_shown_points(surfaces[layer], path.name))[["x", "y", "z"]]
        attributes[SURFACE_ATTRIBUTE] = layer
    else:
        frame = pd.DataFrame(contents.survey_points)
        frame = frame.drop(columns=[name for name in ("name", "code") if frame[name].isna().all()])
    frame.index += 1
    frame[["x", "y"]] *= _scale_to(crs, contents, frame[["x", "y"]].to_numpy())
    if crs is None and unit and contents.length_unit not in (None, unit):
        warn(
            f"The heights of {path.name} are in {unit} and its lengths in "
            f"{contents.length_unit}. Slopes allow for that only if src_crs= gives it a CRS."
        )
    return Table(frame, path.name, "point", contents.crs, ("x", "y"), attributes={"z": attributes})


def read_landxml_lines(path: Path, layer: str | None, points: FittedPoints) -> gpd.GeoDataFrame:
    """The breaklines and boundaries of one surface, which may be none.

    ``layer`` is a surface's name, "breaklines" or "boundaries". By default the surface is that of
    the points.
    """
    contents = parse(path)
    kinds, wanted = list(_LINE_LAYERS.values()), points.surface
    if layer is not None:
        names = [*(surface.name for surface in contents.surfaces), *_LINE_LAYERS]
        layer = headers.find(layer, names, path.name, "layer")
        if layer in _LINE_LAYERS:
            kinds = [_LINE_LAYERS[layer]]
        else:
            wanted = layer

    def lines_of(surface: Surface) -> list[Line]:
        return [line for line in surface.lines if line.kind in kinds]

    surface = _surface_for(contents, wanted, lambda one: bool(lines_of(one)), "lines")
    rows = [
        (line.name, line.kind, line.type, surface.name, _shape(line)) for line in lines_of(surface)
    ]
    frame = pd.DataFrame(rows, columns=["name", "kind", "type", "surface", "geometry"])
    features = _placed(frame, path, contents, points)
    features.attrs[SURFACE_ATTRIBUTE] = surface.name
    return features


def read_landxml_outline(path: Path, points: FittedPoints) -> gpd.GeoDataFrame:
    """The polygons that say where a surface is, each with its `Role` in the column ``role``.

    They are its boundaries and its invisible faces or, without an outer boundary, its visible ones.
    """
    contents = parse(path)

    def boundaries_of(surface: Surface) -> list[Line]:
        return [line for line in surface.lines if isinstance(_shape(line), shapely.Polygon)]

    def has_outline(surface: Surface) -> bool:
        return bool(surface.visible_faces or boundaries_of(surface))

    surface = _surface_for(contents, points.surface, has_outline, "boundaries or faces")
    rows = [
        (_BOUNDARY_ROLES.get(line.type or "outer", Role.OUTLINE), _shape(line))
        for line in boundaries_of(surface)
    ]
    if any(role == Role.OUTLINE for role, _ in rows):
        faces, role = surface.invisible_faces, Role.HIDDEN
    else:
        faces, role = surface.visible_faces, Role.OUTLINE
    if faces:
        rows.append((role, _area_of(faces, surface, path.name)))
    if not rows:
        raise DataError(
            f"The surface {surface.name!r} of {path.name} has neither a boundary nor faces. Give "
            "other polygons or, for mask=, a distance."
        )
    areas = _placed(pd.DataFrame(rows, columns=["role", "geometry"]), path, contents, points)
    areas.attrs[SURFACE_ATTRIBUTE] = surface.name
    return areas


def _surface_for(
    contents: Contents, name: str | None, is_useful: Callable[[Surface], bool], what: str
) -> Surface:
    """The surface of this name if the file has one, and else the only one that is of use."""
    for surface in contents.surfaces:
        if surface.name == name:
            return surface
    useful = list(filter(is_useful, contents.surfaces))
    if not useful:
        raise DataError(f"No surface of {contents.source} has {what}. Name another file.")
    names = [surface.name for surface in useful]
    if len(useful) > 1:
        raise DataError(
            f"{contents.source} has {what} for the surfaces {listed(names)}. Take the points from "
            f"it too, with layer={names[0]!r} or the like, or export only one surface."
        )
    if len(contents.surfaces) > 1:
        warn(
            f"{contents.source} has several surfaces, and only {names[0]!r} has {what}, so those "
            "were used. Check that they belong to these points."
        )
    return useful[0]


def _shown_points(surface: Surface, source: str) -> list[Point]:
    """Without the corners of invisible faces that are not also the corners of visible ones."""
    if not surface.invisible_faces:
        return surface.points or surface.source_points
    hidden = {corner for face in surface.invisible_faces for corner in face.split()}
    for face in surface.visible_faces:
        hidden.difference_update(face.split())
    shown = [point for point in surface.points if point.name not in hidden]
    if not shown:
        raise DataError(
            f"Every face of {surface.name!r} in {source} is invisible. Choose another surface, or "
            "export it again without the boundary that hides it."
        )
    if len(shown) < len(surface.points):
        warn(
            f"{len(surface.points) - len(shown):,} points of {source} belong only to invisible "
            "faces, and were left out. To leave those faces empty, give the file as mask= too."
        )
    return shown


def _shape(line: Line) -> shapely.Geometry:
    is_area = line.kind == "boundary" and len(np.unique(line.vertices[:, :2], axis=0)) > 2
    return shapely.Polygon(line.vertices) if is_area else shapely.LineString(line.vertices)


def _area_of(faces: list[str], surface: Surface, source: str) -> shapely.Geometry:
    """The ground that some faces cover together."""
    places = {point.name: (point.x, point.y) for point in surface.points}
    places = {name: place for name, place in places.items() if np.isfinite(place).all()}
    corners = [face.split() for face in faces]
    for ids in corners:
        if len(ids) < 3 or not all(name in places for name in ids):
            raise DataError(
                f"The face {' '.join(ids)[:40]!r} of {surface.name!r} in {source} does not name "
                "three or four of its points. Export it again."
            )
    owners = np.repeat(np.arange(len(corners)), list(map(len, corners)))
    rings = shapely.linearrings([places[name] for ids in corners for name in ids], indices=owners)
    polygons = shapely.polygons(rings)
    polygons = polygons[shapely.is_valid(polygons)]
    try:
        # This is many times as fast as a general union, but needs faces that do not overlap.
        if (area := shapely.coverage_union_all(polygons)).is_valid:
            return area
    except shapely.errors.GEOSException:
        pass
    return shapely.union_all(polygons)


def _placed(
    frame: pd.DataFrame, path: Path, contents: Contents, points: FittedPoints
) -> gpd.GeoDataFrame:
    """The shapes with their CRS, and in its unit. Without one they are in that of the points."""
    shapes = frame["geometry"].to_numpy(dtype=object)
    crs = points.corrected_crs(path, contents.crs)
    scale = _scale_to(crs or points.crs, contents, shapely.get_coordinates(shapes))
    series = gpd.GeoSeries(shapes, frame.index, crs=crs)
    if scale != 1:
        series = series.scale(scale, scale, origin=(0, 0, 0))
    return gpd.GeoDataFrame(frame.drop(columns="geometry"), geometry=series)


def _scale_to(crs: pyproj.CRS | None, contents: Contents, xy: Array) -> float:
    """The factor that takes the file's coordinates to the unit of the CRS.

    Where the two units differ, one of them is often wrong. So the coordinates are converted only
    if that moves them into the area for which the CRS is made.
    """
    metres, xy = metres_in(contents.length_unit), xy[np.isfinite(xy).all(axis=1)]
    if metres is None or crs is None or not crs.is_projected or not len(xy):
        return 1.0
    scale = metres / unit_size(crs)
    if abs(scale - 1) < SAME_UNIT:
        return 1.0
    area = (crs.sub_crs_list[0] if crs.is_compound else crs).area_of_use
    box = None if area is None else reproject_bounds(area.bounds, crs.geodetic_crs, crs)
    if box is not None:
        middle, bounds = np.median(xy, axis=0), shapely.box(*box)
        if shapely.contains_xy(bounds, *middle * scale) > shapely.contains_xy(bounds, *middle):
            return scale
    raise CRSError(
        f"The coordinates of {contents.source} are in {contents.length_unit}, another unit than "
        f"that of {crs.name} ({unit_name(crs)}). With src_crs=, give a CRS in the file's unit, or "
        "correct the file."
    )
