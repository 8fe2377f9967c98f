"""How far the default grid reaches beyond the points, to cover the lines and the mask."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import shapely
from pyproj import CRS

from geo_csrbf.core import boxes
from geo_csrbf.core.points import Array, Bounds
from geo_csrbf.geo.crs import full_turn, is_geographic, reproject, same_crs, wrap
from geo_csrbf.geo.masks import Within
from geo_csrbf.surface.fit_lines import FitLines
from geo_csrbf.surface.fit_result import FitResult

ALL_ROUND = 3 / 4
"""What spans more than this share of a turn in longitude is taken to go all round."""
_REACH = 2.0
"""Shapes are covered if they end within this many times the longer side of the points' box. That
takes in a long lake around one transect. What goes farther was not drawn for this survey."""
_PIECES = 64
"""A shape bends when it is reprojected, so no segment is longer than its length divided by this.
Only its box is needed, which a coarse outline gives."""


def widened(bounds: Bounds, crs: CRS | None, fitted: FitResult, mask: Within | None) -> Bounds:
    """``bounds`` are those of the points, in ``crs``.

    Each set of shapes is covered if all of it is within reach. Failing that, those of its shapes
    that overlap the points' box are, if all of them are within reach. So a regional layer does not
    fill the whole reach.
    """
    allowed = boxes.padded(bounds, _REACH * max(bounds[2] - bounds[0], bounds[3] - bounds[1]))
    if fitted.is_section:
        corners = np.reshape(bounds, (2, 2))
        allowed = tuple((corners + _REACH * (corners - corners[::-1])).ravel())
    covered = [bounds]
    for shapes, source in _sets_of_shapes(fitted, mask):
        each = _boxes_of(shapes, source, crs, (bounds[0] + bounds[2]) / 2)
        for own in (each, each[boxes.touching(each, bounds)]):
            if boxes.inside(own.reshape(-1, 2), allowed).all():
                covered.append(boxes.union(own))
                break
    west, south, east, north = boxes.union(covered)
    if crs is not None and crs.is_geographic and east - west > bounds[2] - bounds[0]:
        turn = full_turn(crs)
        west, east = whole_turn(fitted, turn) if east - west > ALL_ROUND * turn else (west, east)
    return west, south, east, north


def is_given_eastward(fitted: FitResult, turn: float) -> bool:
    """Whether the points came with longitudes from 0 to 360."""
    return is_geographic(fitted.source_crs) and fitted.observations.source_bounds[2] > turn / 2


def whole_turn(fitted: FitResult, turn: float) -> tuple[float, float]:
    """The west and east of a grid that goes all round, in the convention of the points."""
    return (0.0, turn) if is_given_eastward(fitted, turn) else (-turn / 2, turn / 2)


def _sets_of_shapes(fitted: FitResult, mask: Within | None) -> Iterator[tuple[Array, CRS | None]]:
    """An open barrier is none of them: it neither adds values nor says where the surface ends."""
    if len(barriers := FitLines.of(fitted, "barriers").segments):
        regions = shapely.get_parts(shapely.polygonize([shapely.union_all(_joined(barriers))]))
        yield _holding_points(regions, fitted), fitted.crs
    if len(breaklines := FitLines.of(fitted, "breaklines").segments):
        yield shapely.get_parts(shapely.line_merge(_joined(breaklines))), fitted.crs
    if mask is not None and not mask.outside:
        yield shapely.get_parts(mask.shape), mask.crs


def _joined(segments: Array) -> shapely.MultiLineString:
    return shapely.multilinestrings(shapely.linestrings(segments.reshape(-1, 2, 2)))


def _holding_points(regions: Array, fitted: FitResult) -> Array:
    """Those that hold a point, of the regions that reach beyond the points' box."""
    bounds = fitted.observations.bounds
    regions = regions[boxes.touching(shapely.bounds(regions), bounds)]
    if not fitted.on_sphere:
        regions = regions[~shapely.covers(shapely.box(*bounds), regions)]
    if not len(regions):
        return regions
    holds = fitted.observations.map(partial(_hold_any, shapely.to_wkb(regions)))
    return regions[np.any(holds, axis=0)]


def _hold_any(regions_as_wkb: Array, xy: Array) -> list[bool]:
    # Prepared geometries are not thread-safe, so each task prepares a copy.
    regions = shapely.from_wkb(regions_as_wkb)
    shapely.prepare(regions)
    return [shapely.contains_xy(one, *xy[boxes.inside(xy, one.bounds)].T).any() for one in regions]


def _boxes_of(shapes: Array, source: CRS | None, crs: CRS | None, middle: float) -> Array:
    """(n, 4), in ``crs``, with any longitudes around ``middle``.

    A shape that cannot be projected gets an infinite box.
    """
    in_degrees = crs is not None and crs.is_geographic
    if not len(shapes) or (same_crs(source, crs) and not in_degrees):
        return np.reshape(shapely.bounds(shapes), (-1, 4))
    shapes = shapely.segmentize(shapes, shapely.length(shapes) / _PIECES)
    xy, shape = shapely.get_coordinates(shapes, return_index=True)
    xy, starts = reproject(xy, source, crs), np.searchsorted(shape, np.arange(len(shapes)))
    if crs is not None and in_degrees:
        xy[:, 0] = wrap(xy[:, 0], middle, full_turn(crs))
    found = np.hstack([np.minimum.reduceat(xy, starts), np.maximum.reduceat(xy, starts)])
    found[~np.isfinite(found).all(axis=1)] = boxes.EVERYWHERE
    return found
