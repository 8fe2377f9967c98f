"""Line strings in longitude and latitude that meet the meridian of 180 degrees."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely

from geo_csrbf.errors import warn

_PLAINLY_ACROSS = 0.25
"""An edge whose short way is within this share of a turn is plainly meant to go that way."""


def the_short_way(lines: Sequence[Any], turn: float, option: str) -> list[Any]:
    """The lines with longitudes that do not jump, so that 170 to −170 becomes 170 to 190.

    An edge of a whole ``turn``, as from −180 to 180, still goes all the way round.
    """
    mended, longest = [], 0.0
    for line in lines:
        xyz = shapely.get_coordinates(line, include_z=line.has_z)
        steps = np.diff(xyz[:, 0])
        is_whole_turn = np.isclose(np.abs(steps), turn, rtol=1e-9, atol=0)
        # A whole turn among short edges is one place written twice, where a line was wrapped.
        is_repeat = is_whole_turn & (np.diff(xyz[:, 1]) == 0) & _continues(steps)
        turns = np.where(is_whole_turn & ~is_repeat, 0.0, np.round(steps / turn))
        xyz[1:, 0] -= turn * np.cumsum(turns)
        longest = max(longest, np.abs(np.diff(xyz[:, 0]))[turns != 0].max(initial=0.0))
        mended.append(shapely.LineString(xyz) if turns.any() else line)
    if longest > _PLAINLY_ACROSS * turn:
        warn(
            f"{option}= has an edge whose ends are over 180° of longitude apart. It is taken the "
            f"short way, across the antimeridian, which is {longest * 360 / turn:.0f}°. If it is "
            "meant to go the long way, give it a vertex in the middle."
        )
    return mended


def _continues(steps: Any) -> Any:
    """Whether the edges before and after each one both head the other way from it."""
    before, after = np.append(0.0, steps[:-1]), np.append(steps[1:], 0.0)
    return (before * steps < 0) & (after * steps < 0)


def without_seam(
    lines: Sequence[Any], is_ring: Sequence[bool], turn: float
) -> tuple[list[Any], list[int]]:
    """The lines without the cut along which polygons were split at ±180°, which is no shore.

    Also the number of the line that each result came from. Nothing is dropped unless rings have
    edges along both sides of the cut.
    """
    vertices = [shapely.get_coordinates(line, include_z=line.has_z) for line in lines]
    sides = [
        _side_of_cut(xyz[:, 0], turn) * ring for xyz, ring in zip(vertices, is_ring, strict=True)
    ]
    if not (any((side > 0).any() for side in sides) and any((side < 0).any() for side in sides)):
        return list(lines), list(range(len(lines)))
    parts: list[Any] = []
    came_from = []
    for number, (xyz, side) in enumerate(zip(vertices, sides, strict=True)):
        runs = [run for run in np.split(xyz, np.flatnonzero(side) + 1) if len(run) > 1]
        parts += map(shapely.LineString, runs)
        came_from += [number] * len(runs)
    return parts, came_from


def _side_of_cut(longitudes: Any, turn: float) -> Any:
    """For each edge: 1 if it runs along 180°, −1 if along −180°, and otherwise 0."""
    side = np.sign(longitudes) * np.isclose(np.abs(longitudes), turn / 2, rtol=1e-9, atol=0)
    return np.where(side[1:] == side[:-1], side[1:], 0.0)
