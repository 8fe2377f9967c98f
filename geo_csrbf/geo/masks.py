"""Which cells of a grid get a value.

A mask answers twice: for a whole chunk while the graph is built, so that a chunk with nothing to
show never asks for the surface, and for each cell inside the chunk's task.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS

from geo_csrbf.core.boxes import bounds_of, inside, padded
from geo_csrbf.core.points import Array, Bounds
from geo_csrbf.errors import CRSError, DataError, FileError, OptionError, warn
from geo_csrbf.geo import sphere
from geo_csrbf.geo.crs import (
    full_turn,
    horizontal,
    is_geographic,
    parse_crs,
    reproject,
    reproject_bounds,
    wrap,
)
from geo_csrbf.geo.grid import Grid
from geo_csrbf.geo.local_paths import for_pyogrio
from geo_csrbf.geo.projection import gnomonic
from geo_csrbf.mosaic.charts import directions

POLYGON_TYPES = (gpd.GeoDataFrame, gpd.GeoSeries, shapely.Geometry, os.PathLike)

MapBlocks = Callable[[Callable[[Array], Any]], list[Any]]
"""Applies a function to the coordinates of each block of points."""

_OCCUPANCY_SIDE = 512


@dataclass(frozen=True)
class Within:
    """Keeps the places inside polygons, or those outside them."""

    shape: shapely.Geometry
    crs: CRS | None
    outside: bool = False

    @classmethod
    def polygons(cls, mask: Any, points_crs: CRS | None, *, outside: bool = False) -> Within:
        """Polygons that carry no CRS are in that of the points."""
        if isinstance(mask, os.PathLike):
            mask = read_polygons(mask)
        series = gpd.GeoSeries([mask]) if isinstance(mask, shapely.Geometry) else mask.geometry
        crs = horizontal(parse_crs(series.crs))
        if crs is not None and points_crs is None:
            raise CRSError(
                "mask= has a CRS but the points have none, so one cannot be laid over the other. "
                "Declare the points' CRS with src_crs=."
            )
        shapes = np.asarray(series.dropna().array)
        shapes = shapes[~shapely.is_empty(shapes)]
        if not len(shapes) or (shapely.get_dimensions(shapes) < 2).any():
            found = "holds points or lines" if len(shapes) else "is empty"
            raise OptionError(f"mask= {found}. Give polygons; .buffer(distance) makes them.")
        shapes = shapely.make_valid(shapes)
        crs = crs or points_crs
        if crs is not None and crs.is_geographic:
            # Copies a turn to each side serve every convention for longitude.
            turns = [(turn * full_turn(crs), 0) for turn in (-1, 0, 1)]
            shapes = np.concatenate([shapely.transform(shapes, partial(np.add, t)) for t in turns])
        return cls(areas_of(shapely.union_all(shapes)), crs, outside)

    @classmethod
    def hull(cls, each_block: MapBlocks, crs: CRS | None) -> Within | None:
        """None if it is the whole sphere."""
        own = crs
        if crs is not None and crs.is_geographic:
            crs = gnomonic(np.concatenate(each_block(_one_in_each_degree)), crs)
        corners = np.concatenate(each_block(partial(_hull_corners, own, crs)))
        if not np.isfinite(corners).all():
            warn(
                'mask="hull" has no effect: no hemisphere holds the points, so their hull is the '
                'whole sphere. Give a distance, as in mask="500 km", or polygons.'
            )
            return None
        shape = _hull(corners)
        if not shape.area:
            raise DataError(
                'The points lie on one line, so mask="hull" would leave nothing. '
                "Give a distance as mask= instead."
            )
        # Cells centred on the outermost points must survive the rounding of their coordinates.
        return cls(shape.buffer(1e-8 * shape.length, join_style="mitre"), crs)

    def restricted(self, window: Grid) -> Within | None:
        """The part that matters to one chunk; None if the chunk keeps no cell."""
        box = reproject_bounds(window.bounds, window.crs, self.crs)
        if box is None:
            return self
        extent = shapely.box(*self._in_range(box))
        part = areas_of(self.shape.intersection(extent))
        keeps_nothing = part.covers(extent) if self.outside else part.is_empty
        return None if keeps_nothing else Within(part, self.crs, self.outside)

    def keeps(self, xy: Array, crs: CRS | None) -> Array:
        x, y = reproject(xy, crs, self.crs).T
        if self.crs is not None and self.crs.is_geographic:
            x = wrap(x, 0.0, full_turn(self.crs))
        # Prepared geometries are not thread-safe, so each task prepares a copy.
        shape = shapely.from_wkb(self.shape.wkb)
        shapely.prepare(shape)
        return (
            ~shapely.contains_xy(shape, x, y)
            if self.outside
            else shapely.intersects_xy(shape, x, y)
        )

    def _in_range(self, box: Bounds) -> Bounds:
        if self.crs is None or not self.crs.is_geographic:
            return box
        turn = full_turn(self.crs)
        west, east = wrap(np.array(box[0::2]), 0.0, turn)
        if box[2] - box[0] >= turn or west > east:
            west, east = -turn / 2, turn / 2
        return west, box[1], east, box[3]


@dataclass(frozen=True)
class Occupancy:
    """Squares that hold a point: enough to tell whether a chunk is far from all of them."""

    centres: Array
    half_side: float

    @classmethod
    def of(cls, each_block: MapBlocks, bounds: Bounds, distance: float) -> Occupancy:
        extent = max(bounds[2] - bounds[0], bounds[3] - bounds[1])
        side = max(extent / (_OCCUPANCY_SIDE - 1), distance / 4)
        numbers = np.unique(np.concatenate(each_block(partial(_squares, bounds[:2], side))))
        squares = np.column_stack(np.divmod(numbers, _OCCUPANCY_SIDE))
        return cls((squares + 0.5) * side + bounds[:2], side / 2)

    def touches(self, boxes: Iterable[Bounds]) -> bool:
        return any(inside(self.centres, box, self.half_side).any() for box in boxes)


def surroundings(box: Bounds, distance: float, crs: CRS | None) -> list[Bounds]:
    """Boxes that hold all within ``distance`` of one. On the sphere it is in degrees of arc."""
    return sphere.boxes_within(box, distance) if is_geographic(crs) else [padded(box, distance)]


def near_points(xy: Array, blocks: Iterable[Array], distance: float, crs: CRS | None) -> Array:
    """For each place, whether a point of any block lies within ``distance``."""
    from scipy.spatial import KDTree

    boxes = surroundings(bounds_of(xy), distance, crs)
    near = (block[np.any([inside(block, box) for box in boxes], axis=0)] for block in blocks)
    points = np.concatenate([np.empty((0, 2)), *near])
    if is_geographic(crs):
        xy, points = directions(xy), directions(points)
        distance = 2 * np.sin(np.radians(min(distance, 180)) / 2)
    tree = KDTree(points, balanced_tree=False, compact_nodes=False)
    return np.isfinite(tree.query(xy, distance_upper_bound=distance * (1 + 1e-9))[0])


def _squares(corner: tuple[float, float], side: float, xy: Array) -> Array:
    i, j = np.clip((xy - corner) / side, 0, _OCCUPANCY_SIDE - 1).astype(np.intp).T
    return np.flatnonzero(np.bincount(i * _OCCUPANCY_SIDE + j))


def _hull(xy: Array) -> shapely.Geometry:
    # A line string holds the coordinates in one object, where a multipoint would make one each.
    return shapely.convex_hull(shapely.linestrings(np.concatenate([xy, xy[:1]])))


def _hull_corners(source: CRS | None, target: CRS | None, xy: Array) -> Array:
    """In ``target``; not finite if some point has no place there."""
    xy = reproject(xy, source, target)
    if not np.isfinite(xy).all():
        return np.full((1, 2), np.nan)
    return shapely.get_coordinates(_hull(xy)) if len(xy) else xy


def _one_in_each_degree(lonlat: Array) -> Array:
    cells = np.unique(np.round(lonlat[:, 0]) + 1j * np.round(lonlat[:, 1]))
    return np.column_stack([cells.real, cells.imag])


def areas_of(shape: shapely.Geometry) -> shapely.Geometry:
    """Without the lines and points that repairs and intersections leave behind."""
    parts = shapely.get_parts(shapely.get_parts(shape))
    return shapely.MultiPolygon(list(parts[shapely.area(parts) > 0]))


def read_polygons(path: os.PathLike[str]) -> gpd.GeoDataFrame:
    try:
        with for_pyogrio(path) as plain:
            frame = gpd.read_file(plain)
    except (OSError, RuntimeError, ValueError) as error:
        raise FileError(
            f"mask: {path} cannot be read ({error}). Give a file of polygons."
        ) from None
    if not isinstance(frame, gpd.GeoDataFrame):
        raise FileError(f"mask: {path} has no geometry. Give a file of polygons.")
    return frame
