"""Integration over polygons: nodes, and the area on the ground that each stands for.

Polygons are cut into cells in their own CRS, where their edges are straight. Only the nodes are
ever transformed, so neither a pole nor the antimeridian can tear a polygon.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS

from geo_csrbf.core.boxes import touching
from geo_csrbf.core.points import Array, Sized
from geo_csrbf.errors import DataError, FileError
from geo_csrbf.extras import require
from geo_csrbf.geo.cell_parts import cell_parts, polygons_in
from geo_csrbf.geo.crs import reproject, unit_size
from geo_csrbf.geo.local_paths import for_pyogrio
from geo_csrbf.lines.segments import boxes_of

WINDOW = 256
"""Cells along the side of a piece. Its square is about the number of nodes in a task."""
_USUAL_CELLS = 1024
"""A small polygon gets finer cells, to have this many. The midpoint rule then has a cone's volume
to 0.1%."""
_FEWEST_CELLS = 64
"""A polygon has this many even if they are finer than any detail of the surface."""
_FEWEST_BLOCKS = 16
"""With this many samples, the standard error of a rough field's mean is right to a few percent."""
_WIDEST_CELL = 100_000.0
"""In metres. The curve of the Earth then costs an area no more than two parts in 100,000."""
_STEP_METRES = 1.0
"""The step of the differences that measure the ground. It is far above a projection's noise."""
_STEP_DEGREES = 1e-5
"""The same step, of about a metre, in a geographic CRS."""


class Resolution(NamedTuple):
    """How finely to integrate. Lengths are in metres on the ground, if there is a CRS."""

    cell: float
    """The side of a cell."""
    small_cell: float
    """A small polygon gains nothing from cells that are finer than this."""
    block: float
    """The side of a block: a square of cells for which one sample of the error will do."""
    most_cells: int
    """A polygon that would have more gets larger cells."""
    aspect: float = 1.0
    """Cells are this many times as wide as they are high, as a section's axes need."""


class Piece(NamedTuple):
    """A polygon, or a window of a large one."""

    polygon: int
    """Its row in `Layout.polygons`."""
    shape: shapely.Polygon
    step: float
    """The height of its cells."""
    aspect: float
    cells_a_block: int
    """Along each side."""


class Layout(NamedTuple):
    """The work of integrating over some zones, each of which may have several polygons."""

    polygons: Array
    zones: Array
    """The zone of each polygon."""
    steps: Array
    """The side of each polygon's cells."""
    groups: list[list[Piece]]
    """Pieces that lie together. Each group is the work of one task."""
    side: float
    """The greatest extent of a task's places."""


@dataclass(frozen=True)
class Nodes(Sized):
    xy: Array
    area: Array
    """On the ground, in square metres; in square units if there is no CRS."""
    piece: Array
    """The number of each node's piece in the group, in ascending order."""
    block: Array
    """Nodes with the same number are near each other, with no line between them."""

    @classmethod
    def of(cls, crs: CRS | None, pieces: Sequence[Piece], lines: Array) -> Nodes:
        """Cells are cut apart along ``lines``, which are segments (n, 4)."""
        line_boxes = boxes_of(lines)
        each = [_cells(one, lines[touching(line_boxes, one.shape.bounds)]) for one in pieces]
        xy, area, block = (np.concatenate(arrays) for arrays in zip(*each, strict=True))
        area = area * np.linalg.norm(np.cross(*_tangents(xy, crs)), axis=1)
        piece = np.repeat(np.arange(len(pieces)), [len(own[0]) for own in each])
        return cls(xy, area, piece, block * len(pieces) + piece)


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


def cut_up(shapes: Array, crs: CRS | None, resolution: Resolution) -> Layout:
    shapes = np.array([_polygonal(shape) for shape in shapes], dtype=object)
    zones = np.flatnonzero(shapely.area(shapes) > 0)
    if not len(zones):
        return Layout(shapes[zones], zones, np.empty(0), [], np.inf)
    shapes = shapes[zones]
    inner = shapely.get_coordinates(shapely.point_on_surface(shapes))
    metres = np.nan_to_num(np.linalg.norm(_tangents(inner, crs), axis=2).max(axis=0), nan=1)
    # Cells are laid out in a plane where they are square.
    to_zones = np.array([resolution.aspect, 1.0])
    shapes = shapely.transform(shapes, lambda xy: xy / to_zones)
    usual = min(resolution.cell, np.inf if crs is None else _WIDEST_CELL) / metres
    area, length = shapely.area(shapes), shapely.length(shapes)

    def step_for(count: int) -> Array:
        # A sliver has as many cells as its length holds, whatever its area.
        return np.maximum(np.sqrt(area / count), length / count)

    finest = step_for(resolution.most_cells)
    small = np.clip(resolution.small_cell / metres, step_for(_USUAL_CELLS), step_for(_FEWEST_CELLS))
    steps = np.clip(usual, finest, small)
    blocks = np.minimum(resolution.block / metres, step_for(_FEWEST_BLOCKS))
    cells_a_block = np.round(blocks / steps).clip(1).astype(int)

    polygons, owner = shapely.get_parts(shapes, return_index=True)
    pieces = [
        Piece(number, window, steps[row], resolution.aspect, cells_a_block[row])
        for number, (polygon, row) in enumerate(zip(polygons, owner, strict=True))
        for window in _windows(polygon, steps[row])
    ]
    windows = np.array([piece.shape for piece in pieces], dtype=object)
    cells = shapely.area(windows) / np.array([piece.step for piece in pieces]) ** 2
    side = WINDOW * float(np.median(np.maximum(usual, finest)))
    rows = compact_groups(shapely.bounds(windows).reshape(-1, 2, 2).mean(axis=1), cells, side)
    polygons, windows = (shapely.transform(own, to_zones.__mul__) for own in (polygons, windows))
    groups = [[pieces[k]._replace(shape=windows[k]) for k in own] for own in rows]
    return Layout(polygons, zones[owner], steps[owner], groups, side)


def compact_groups(xy: Array, nodes: Array, side: float) -> list[Array]:
    """The rows of each task, for places that stand for so many ``nodes`` each."""
    groups, pending = [], [np.arange(len(xy))] if len(xy) else []
    while pending:
        rows = pending.pop()
        extent = np.ptp(xy[rows], axis=0)
        if len(rows) == 1 or (nodes[rows].sum() <= WINDOW**2 and extent.max() <= side):
            groups.append(np.sort(rows))
        else:
            pending += np.array_split(rows[np.argsort(xy[rows, extent.argmax()], kind="stable")], 2)
    return groups


def _polygonal(shape: shapely.Geometry | None) -> shapely.Geometry:
    """Valid, and without the lines and points that repairs and cuts leave behind."""
    if shape is not None and shape.geom_type == "Polygon" and shape.is_valid:
        return shapely.force_2d(shape)
    parts = shapely.get_parts(shapely.get_parts(shapely.force_2d(shape)))
    # Each is mended alone, or the overlap of two would become a hole.
    parts = polygons_in(shapely.make_valid(parts))
    return shapely.union_all(parts) if len(parts) else shapely.Polygon()


def _windows(shape: shapely.Polygon, step: float) -> Iterator[shapely.Polygon]:
    corners = np.reshape(shape.bounds, (2, 2))
    sides = corners[1] - corners[0]
    if sides.max() <= WINDOW * step:
        yield shape
        return
    axis = int(sides.argmax())
    for end in (0, 1):
        half = corners + np.array([[-step], [step]])
        half[end, axis] = corners[:, axis].mean()
        for part in shapely.get_parts(_polygonal(shape.intersection(shapely.box(*half.ravel())))):
            if part.area > 0:
                yield from _windows(part, step)


def _cells(piece: Piece, lines: Array) -> tuple[Array, Array, Array]:
    """The place, the area and the block of each node."""
    low, high = np.reshape(piece.shape.bounds, (2, 2))
    counts = np.ceil((high - low) / (piece.step * piece.aspect, piece.step)).astype(int)
    size = (high - low) / counts
    in_cells = shapely.transform(piece.shape, lambda xy: (xy - low) / size)
    parts = cell_parts(in_cells, counts, (lines - np.tile(low, 2)) / np.tile(size, 2))
    block = parts.cell // piece.cells_a_block @ [counts[1], 1]
    if parts.is_crossed.any():
        # The errors on the two sides of a line may be unrelated, so these nodes stand alone.
        is_alone = np.isin(block, block[parts.is_crossed])
        block[is_alone] = counts.prod() + np.arange(is_alone.sum())
    return low + parts.xy * size, parts.area * size.prod(), block


def _tangents(xy: Array, crs: CRS | None) -> Array:
    """(2, n, 3): how far a unit of x, and one of y, go in space, in metres."""
    if crs is None or crs.ellipsoid is None:
        unit = 1.0 if crs is None else unit_size(crs)
        return np.broadcast_to(unit * np.eye(2, 3)[:, None], (2, len(xy), 3))
    nudge = (_STEP_DEGREES if crs.is_geographic else _STEP_METRES) / unit_size(crs)
    with np.errstate(invalid="ignore"):
        here = in_space(xy, crs)
        return np.array([in_space(xy + shift, crs) - here for shift in nudge * np.eye(2)]) / nudge


def in_space(xy: Array, crs: CRS) -> Array:
    """(n, 3): places on the ellipsoid, in metres from its centre."""
    base = crs if crs.is_geographic else crs.geodetic_crs
    assert base is not None and crs.ellipsoid is not None
    lon, lat = np.radians(reproject(xy, crs, base) * unit_size(base)).T
    a, b = crs.ellipsoid.semi_major_metre, crs.ellipsoid.semi_minor_metre
    across, up = a * np.cos(lat), b * np.sin(lat)
    position = np.column_stack([a * across * np.cos(lon), a * across * np.sin(lon), b * up])
    return position / np.hypot(across, up)[:, None]
