"""The work of one task: the contours of one chunk of cells, traced by contourpy."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import contourpy
import numpy as np
import shapely

from geo_csrbf.contours.cut_squares import CutSquares, cut_squares
from geo_csrbf.contours.joining import joined, valid
from geo_csrbf.contours.margins import MARGIN
from geo_csrbf.contours.ties import CLEARANCE, Ties
from geo_csrbf.core.points import Array
from geo_csrbf.geo.cell_parts import polygons_in
from geo_csrbf.geo.grid import Grid

_LATTICE = 2.0**-24
"""In cells. Vertices are rounded to this, so that pieces which meet have the very same vertex."""
_SPECK = 20 * CLEARANCE
"""In cells. A shorter contour is the ring around a lone cell that equals the level."""


class Pieces(NamedTuple):
    """Those of one level, or of one band, in one chunk.

    They wait for all the other chunks as WKB, which takes two thirds of the memory of geometries.
    """

    whole: Array
    loose: Array
    """These may go on in another chunk."""


@dataclass(frozen=True)
class Tracer:
    grid: Grid
    ties: Ties
    value_range: tuple[float, float]

    @property
    def levels(self) -> Array:
        return self.ties.levels

    @property
    def filled(self) -> bool:
        return self.ties.filled

    def trace(self, origin: tuple[int, int], barriers: Array, cells: Array) -> dict[int, Pieces]:
        """The pieces, by the number of their level or of their band's lower level.

        ``cells`` include the margin, and ``origin`` is the (column, row) of the first of them.
        ``barriers`` are segments (n, 2, 2) in columns and rows. A chunk owns the squares whose
        first corner is one of its cells.
        """
        inner = np.s_[MARGIN : 1 - MARGIN, MARGIN : 1 - MARGIN]
        if np.isnan(cells[inner]).all():
            return {}
        cells = self.ties.broken_in(cells)
        x, y = (
            np.arange(start + MARGIN, start + size + 1 - MARGIN, dtype=float)
            for start, size in zip(origin, cells.shape[::-1], strict=True)
        )
        squares, values = _generator(x, y, cells[inner]), cells[inner]
        cut = (
            cut_squares(cells, origin, barriers, MARGIN, self._clip_and_break_ties)
            if len(barriers)
            else None
        )
        if cut is not None:
            values = np.r_[values.ravel(), cut.triangles[..., 2].ravel()]
        first, last = np.searchsorted(self.levels, [np.nanmin(values), np.nanmax(values)])
        if self.filled:
            numbers = range(max(first - 1, 0), min(last, len(self.levels) - 1))
        else:
            numbers = range(first, last)
        beside = None if cut is None else _BesideBarriers(cut, origin, self.filled)
        found = {}
        for number in numbers:
            shapes = self._shapes(squares, number)
            if beside is not None:
                shapes = beside.replaced(shapes, self._shapes(beside.generator, number))
            found[number] = self._on_the_map(shapes, (x[0], y[0], x[-1], y[-1]))
        return found

    def _clip_and_break_ties(self, extrapolated: Array, own: Array) -> Array:
        # The levels span only the cells' values, and a surface with limits keeps within those.
        values = np.clip(extrapolated, *self.value_range)
        return self.ties.broken(values, np.abs(values - own))

    def _shapes(self, generator: Any, number: int) -> Array:
        if self.filled:
            (xy,), (rings,), (polygons,) = generator.filled(*self.levels[number : number + 2])
            kind, offsets = shapely.GeometryType.POLYGON, [rings, polygons]
        else:
            (xy,), (lines,) = generator.lines(self.levels[number])
            kind, offsets = shapely.GeometryType.LINESTRING, [lines]
        if xy is None:
            return np.empty(0, object)
        xy = np.round(xy / _LATTICE) * _LATTICE
        shapes = shapely.from_ragged_array(kind, xy, [part.astype(np.int64) for part in offsets])
        return valid(shapes) if self.filled else shapes[shapely.length(shapes) > 0]

    def _on_the_map(self, shapes: Array, box: tuple[float, ...]) -> Pieces:
        if self.filled:
            is_loose = (shapely.bounds(shapes) == box).any(axis=1)
        else:
            is_loose = ~shapely.is_closed(shapes)
        grid = self.grid
        step, corner = np.array([grid.dx, -grid.dy]), np.array([grid.left, grid.top])
        shapes = shapely.transform(shapes, lambda places: corner + (places + 0.5) * step)
        whole, loose = self.without_specks(shapes[~is_loose]), shapes[is_loose]
        # Map coordinates are rounded more coarsely, which can make two rings touch.
        return Pieces(
            *(shapely.to_wkb(valid(own) if self.filled else own) for own in (whole, loose))
        )

    def without_specks(self, shapes: Array) -> Array:
        return np.asarray(shapes[shapely.length(shapes) > _SPECK * max(self.grid.dx, self.grid.dy)])


class _BesideBarriers:
    """Puts the contours of the triangles in place of those of the squares that they fill."""

    def __init__(self, cut: CutSquares, origin: tuple[int, int], filled: bool) -> None:
        self._is_cut, self._origin = cut.is_cut, np.array(origin)
        # contourpy takes a square with one empty corner for a triangle. So the triangles are laid
        # out in a strip of such squares, with an empty column after each.
        strip = np.zeros((3, 2, len(cut.triangles) + 1, 3))
        strip[2] = np.nan
        for vertex, (row, column) in enumerate([(0, 0), (0, 1), (1, 0)]):
            strip[:, row, :-1, column] = cut.triangles[:, vertex].T
        x, y, values = strip.reshape(3, 2, -1)
        self.generator = _generator(x, y, values)
        self._area = None
        if filled:
            corners = np.argwhere(cut.is_cut)[:, ::-1] + self._origin
            self._area = shapely.union_all(shapely.box(*corners.T, *(corners + 1).T))

    def replaced(self, of_squares: Array, of_triangles: Array) -> Array:
        if self._area is None:
            return joined(np.concatenate([self._uncut_runs(of_squares), of_triangles]), False)
        kept = polygons_in(shapely.difference(shapely.multipolygons(of_squares), self._area))
        return joined(np.concatenate([kept, of_triangles]), True)

    def _uncut_runs(self, lines: Array) -> Array:
        xy, line = shapely.get_coordinates(lines, return_index=True)
        # Each segment lies in one square, which its middle shows.
        column, row = (np.floor((xy[1:] + xy[:-1]) / 2).astype(np.intp) - self._origin).T
        is_kept = (line[1:] == line[:-1]) & ~self._is_cut[row, column]
        leaves, arrives = np.r_[is_kept, False][: len(xy)], np.r_[False, is_kept][: len(xy)]
        used, run = leaves | arrives, np.cumsum(leaves & ~arrives) - 1
        if not used.any():
            return np.empty(0, object)
        return np.asarray(shapely.linestrings(xy[used], indices=run[used]))


def _generator(x: Array, y: Array, values: Array) -> Any:
    return contourpy.contour_generator(
        x,
        y,
        values,
        name="serial",
        corner_mask=True,
        line_type="ChunkCombinedOffset",
        fill_type="ChunkCombinedOffsetOffset",
    )
