"""What is left of areas of which some keep their inside, and others blank it.

A void blanks all that it overlaps, except its own islands. The order in the file has no effect.
"""

from collections.abc import Iterable, Iterator
from enum import StrEnum
from typing import NamedTuple

import shapely

from geo_csrbf.geo.masks import areas_of

_SLIVER = 1e-6
"""An island that shares an edge with its void may be outside it by this share, from rounding."""


class Role(StrEnum):
    OUTLINE = "outline"
    """It keeps its inside, and any void cuts it."""
    ISLAND = "island"
    """It keeps its inside, also in the voids that it overlaps without enclosing them."""
    OUTLINE_OR_ISLAND = "outline or island"
    """The file does not say which. It is an island of each larger void that encloses it."""
    VOID = "void"
    """It blanks its inside."""
    HIDDEN = "hidden"
    """It blanks its inside, and has no islands."""


class Overlay(NamedTuple):
    parts: dict[int, shapely.Geometry]
    """By position in the input: each area that keeps, less the voids that cut it."""
    is_inverted: bool
    """There are only voids and their islands, so everything outside the voids is kept too.

    The ``parts`` are then what is blanked: each void, less its islands.
    """

    def union(self) -> shapely.Geometry:
        return shapely.union_all(list(self.parts.values()))


class _Area(NamedTuple):
    position: int
    shape: shapely.Geometry
    role: Role


def overlay(shapes: Iterable[shapely.Geometry], roles: Iterable[Role]) -> Overlay:
    areas = [
        _Area(position, areas_of(shapely.make_valid(shapely.force_2d(shape))), role)
        for position, (shape, role) in enumerate(zip(shapes, roles, strict=True))
    ]
    voids = [area for area in areas if area.role in (Role.VOID, Role.HIDDEN)]
    keeping = [area for area in areas if area.role not in (Role.VOID, Role.HIDDEN)]
    holes: dict[int, list[shapely.Geometry]] = {area.position: [] for area in areas}
    islands = set()
    for area, void in _pairs_that_meet(keeping, voids):
        if _is_island_of(area, void):
            islands.add(area.position)
            holes[void.position].append(area.shape)
        else:
            holes[area.position].append(void.shape)
    is_inverted = len(islands) == len(keeping)
    parts = {
        area.position: _without(area.shape, holes[area.position])
        for area in (voids if is_inverted else keeping)
    }
    return Overlay(parts, is_inverted)


def _pairs_that_meet(first: list[_Area], second: list[_Area]) -> Iterator[tuple[_Area, _Area]]:
    tree = shapely.STRtree([area.shape for area in second])
    for area in first:
        for found in tree.query(area.shape, "intersects"):
            yield area, second[found]


def _is_island_of(area: _Area, void: _Area) -> bool:
    if area.role == Role.OUTLINE or void.role == Role.HIDDEN:
        return False
    may_be_island = area.role == Role.ISLAND or _encloses(void.shape, area.shape)
    return may_be_island and not _encloses(area.shape, void.shape)


def _encloses(outer: shapely.Geometry, inner: shapely.Geometry) -> bool:
    return bool(inner.difference(outer).area <= _SLIVER * inner.area)


def _without(shape: shapely.Geometry, holes: list[shapely.Geometry]) -> shapely.Geometry:
    return shape.difference(shapely.union_all(holes)) if holes else shape
