"""Integration over polygons: nodes, and the area on the ground that each stands for.

Polygons are cut into cells in their own CRS, where their edges are straight. Only the nodes are
ever transformed, so neither a pole nor the antimeridian can tear a polygon.
"""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS

from geo_csrbf.core.points import Array, Sized
from geo_csrbf.errors import DataError, FileError
from geo_csrbf.extras import require
from geo_csrbf.geo.crs import reproject, unit_size
from geo_csrbf.geo.local_paths import for_pyogrio

WINDOW = 256
"""Cells along the side of a piece. Its square is about the number of nodes in a task."""
_FEWEST_CELLS = 1024
"""In a polygon, however small. The midpoint rule then has a cone's volume to 0.1%."""
_WIDEST_CELL = 100_000.0
"""In metres. The curve of the Earth then costs an area no more than two parts in 100,000."""
_NUDGE = {True: 1e-5, False: 1.0}
"""Degrees or metres: of the differences that measure the ground, far above a projection's noise."""


class Piece(NamedTuple):
    zone: int
    shape: shapely.Geometry
    step: float


@dataclass(frozen=True)
class Nodes(Sized):
    xy: Array
    area: Array
    """On the ground, in square metres; in square units if there is no CRS."""
    starts: Array
    """Where the run of nodes of each piece begins."""

    @classmethod
    def of(cls, crs: CRS | None, pieces: Sequence[Piece]) -> Nodes:
        each = [_cells(piece.shape, piece.step) for piece in pieces]
        xy, area = (np.concatenate(arrays) for arrays in zip(*each, strict=True))
        area = area * np.linalg.norm(np.cross(*_tangents(xy, crs)), axis=1)
        starts = np.cumsum([0, *(len(own) for own, _ in each[:-1])])
        return cls(xy, area, starts)

    def integrals(self, values: Array) -> Array:
        """(..., pieces), from values (..., nodes)."""
        return np.add.reduceat(values * self.area, self.starts, axis=-1)


def read_zones(polygons: Any) -> gpd.GeoDataFrame | gpd.GeoSeries:
    """From a frame, a series, a path, or one or several shapely geometries."""
    if isinstance(polygons, str | os.PathLike):
        path = polygons
        try:
            if os.fspath(path).lower().endswith(".parquet"):
                require("pyarrow.parquet", "parquet")
                polygons = gpd.read_parquet(path)
            else:
                with for_pyogrio(path) as plain:
                    polygons = gpd.read_file(plain)
        except (OSError, RuntimeError, ValueError) as error:
            raise FileError(f"{path} cannot be read ({error}). Give a file of polygons.") from None
        if not isinstance(polygons, gpd.GeoDataFrame):
            raise FileError(f"{path} has no geometry. Give a file of polygons.")
    if isinstance(polygons, shapely.Geometry):
        polygons = [polygons]
    if isinstance(polygons, list | tuple) and shapely.is_valid_input(polygons).all():
        polygons = gpd.GeoSeries(list(polygons))
    has_geometry = isinstance(polygons, gpd.GeoDataFrame) and polygons.active_geometry_name
    if not (has_geometry or isinstance(polygons, gpd.GeoSeries)):
        raise DataError(
            "zonal takes polygons as a GeoDataFrame, a GeoSeries, shapely geometries or a path, "
            f"and not this {type(polygons).__name__}."
        )
    shapes = np.asarray(polygons.geometry.array)
    flat = np.isin(shapely.get_dimensions(shapes), (0, 1)) & ~shapely.is_empty(shapes)
    if flat.any():
        raise DataError(
            f"{flat.sum():,} of the {len(flat):,} shapes are points or lines, which have no area. "
            "Give polygons; .buffer(distance) makes them."
        )
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise DataError("Some polygons have corners that are not finite. Check their CRS.")
    return polygons


def cut_up(shapes: Array, crs: CRS | None, step: float, most: int) -> list[list[Piece]]:
    """Groups of pieces that lie together, each group the work of one task.

    Cells are ``step`` metres wide on the ground, unless a polygon would have over ``most``.
    """
    shapes = np.array([_areas(shape) for shape in shapes], dtype=object)
    zones = np.flatnonzero(shapely.area(shapes) > 0)
    if not len(zones):
        return []
    shapes, step = shapes[zones], step if crs is None else min(step, _WIDEST_CELL)
    inner = shapely.get_coordinates(shapely.point_on_surface(shapes))
    usual = step / np.nan_to_num(np.linalg.norm(_tangents(inner, crs), axis=2).max(axis=0), nan=1)
    area, length = shapely.area(shapes), shapely.length(shapes)
    # A sliver has as many cells as its length holds, whatever its area.
    finest, coarsest = (np.maximum(np.sqrt(area / n), length / n) for n in (most, _FEWEST_CELLS))
    steps = np.clip(usual, finest, coarsest)
    side = WINDOW * np.median(np.maximum(usual, finest))
    squares = defaultdict(list)
    for zone, shape, own in zip(zones.tolist(), shapes, steps, strict=True):
        for part in _windows(shape, own):
            squares[tuple(np.floor(np.array(part.bounds[:2]) / side))].append(
                Piece(zone, part, own)
            )
    groups: list[list[Piece]] = []
    for _, pieces in sorted(squares.items()):
        load = np.inf
        for piece in pieces:
            cells = piece.shape.area / piece.step**2
            if load + cells > WINDOW**2:
                groups.append([])
                load = 0
            groups[-1].append(piece)
            load += cells
    return groups


def _areas(shape: shapely.Geometry | None) -> shapely.Geometry:
    """Valid, and without the lines and points that repairs and cuts leave behind."""
    if shape is not None and shape.geom_type == "Polygon" and shape.is_valid:
        return shapely.force_2d(shape)
    parts = shapely.get_parts(shapely.get_parts(shapely.force_2d(shape)))
    # Each is mended alone, or the overlap of two would become a hole.
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(parts)))
    parts = parts[shapely.area(parts) > 0]
    return shapely.union_all(parts) if len(parts) else shapely.Polygon()


def _windows(shape: shapely.Geometry, step: float) -> Iterator[shapely.Geometry]:
    corners = np.reshape(shape.bounds, (2, 2))
    sides = corners[1] - corners[0]
    if sides.max() <= WINDOW * step:
        yield shape
        return
    axis = int(sides.argmax())
    for end in (0, 1):
        half = corners + np.array([[-step], [step]])
        half[end, axis] = corners[:, axis].mean()
        part = _areas(shape.intersection(shapely.box(*half.ravel())))
        if part.area > 0:
            yield from _windows(part, step)


def _cells(shape: shapely.Geometry, step: float) -> tuple[Array, Array]:
    """The centroid and the area of the shape's part of each cell."""
    low, high = np.reshape(shape.bounds, (2, 2))
    counts = np.ceil((high - low) / step).astype(int)
    size = (high - low) / counts
    # A short segment lies within the cells of its two ends and the two that adjoin both.
    rings = shapely.segmentize(shapely.get_parts(shape.boundary), step / 2)
    path, ring = shapely.get_coordinates(rings, return_index=True)
    i, j = np.clip((path - low) // size, 0, counts - 1).astype(np.intp).T
    cut, joined = np.zeros(counts, bool), ring[1:] == ring[:-1]
    cut[i, j] = cut[i[1:][joined], j[:-1][joined]] = cut[i[:-1][joined], j[1:][joined]] = True
    whole = low + (np.argwhere(~cut) + 0.5) * size
    # Prepared geometries are not thread-safe, so each task prepares a copy.
    own = shapely.from_wkb(shape.wkb)
    shapely.prepare(own)
    whole = whole[shapely.contains_xy(own, *whole.T)]
    corners = low + np.argwhere(cut) * size
    parts = shapely.intersection(shapely.box(*corners.T, *(corners + size).T), own)
    parts = parts[shapely.area(parts) > 0]
    xy = np.vstack([whole, shapely.get_coordinates(shapely.centroid(parts))])
    return xy, np.append(np.full(len(whole), size.prod()), shapely.area(parts))


def _tangents(xy: Array, crs: CRS | None) -> Array:
    """(2, n, 3): how far a unit of x, and one of y, go in space, in metres."""
    if crs is None or crs.ellipsoid is None:
        unit = 1.0 if crs is None else unit_size(crs)
        return np.broadcast_to(unit * np.eye(2, 3)[:, None], (2, len(xy), 3))
    nudge = _NUDGE[crs.is_geographic] / unit_size(crs)
    with np.errstate(invalid="ignore"):
        here = _in_space(xy, crs)
        return np.array([_in_space(xy + shift, crs) - here for shift in nudge * np.eye(2)]) / nudge


def _in_space(xy: Array, crs: CRS) -> Array:
    base = crs if crs.is_geographic else crs.geodetic_crs
    assert base is not None and crs.ellipsoid is not None
    lon, lat = np.radians(reproject(xy, crs, base) * unit_size(base)).T
    a, b = crs.ellipsoid.semi_major_metre, crs.ellipsoid.semi_minor_metre
    across, up = a * np.cos(lat), b * np.sin(lat)
    position = np.column_stack([a * across * np.cos(lon), a * across * np.sin(lon), b * up])
    return position / np.hypot(across, up)[:, None]
