"""Distances and directions for a fit on the sphere, which is one whose CRS is geographic.

That CRS has eastward longitudes in degrees, in any convention. Lengths are in metres.
"""

from __future__ import annotations

import numpy as np
from pyproj import CRS

from geo_csrbf.core.points import Array, Bounds
from geo_csrbf.mosaic.charts import directions

SPHERE = "sphere"
"""The value of the ``crs`` option that asks for it."""

_LAST_LATITUDE = 90 - 1e-5
"""A metre from the pole. There east and north exist, and curvature keeps half its digits."""


def metres_per_degree(crs: CRS) -> float:
    return float(np.radians(mean_radius(crs)))


def mean_radius(crs: CRS) -> float:
    assert crs.ellipsoid is not None
    return (2 * crs.ellipsoid.semi_major_metre + crs.ellipsoid.semi_minor_metre) / 3


def distances(first: Array, second: Array, crs: CRS) -> Array:
    chords = np.linalg.norm(directions(first) - directions(second), axis=-1)
    return 2 * mean_radius(crs) * np.arcsin(np.minimum(chords / 2, 1))


def boxes_within(bounds: Bounds, arc: float) -> list[Bounds]:
    """Boxes that hold all within ``arc`` degrees of ``bounds``, however longitudes are counted."""
    west, south, east, north = bounds
    farthest = max(abs(south), abs(north))
    if farthest + arc >= 90 and arc:
        return [(-np.inf, south - arc, np.inf, north + arc)]
    reach = np.degrees(np.arcsin(np.sin(np.radians(arc)) / np.cos(np.radians(farthest))))
    turns = 360.0 * np.arange(-2, 3)
    return [(west - reach + t, south - arc, east + reach + t, north + arc) for t in turns]


def off_the_poles(lonlat: Array) -> Array:
    return np.column_stack([lonlat[:, 0], lonlat[:, 1].clip(-_LAST_LATITUDE, _LAST_LATITUDE)])


def tangent_offsets(centres: Array, lonlat: Array) -> Array:
    """(2, n): radians east and north of each centre, in the plane that touches the sphere there."""
    lon, lat = np.radians(centres.T)
    x, y, z = (directions(lonlat) - directions(centres)).T
    outward = x * np.cos(lon) + y * np.sin(lon)
    return np.array([y * np.cos(lon) - x * np.sin(lon), z * np.cos(lat) - outward * np.sin(lat)])


def in_tangent_planes(lonlat: Array, found: dict[str, Array]) -> dict[str, Array]:
    """Derivatives by degrees of longitude and latitude, as derivatives by `tangent_offsets`."""
    lat, radian = np.radians(lonlat[:, 1]), 180 / np.pi
    cosine, tangent = np.cos(lat), np.tan(lat)
    east, north = found["dx"] * radian / cosine, found["dy"] * radian
    found = found | {"dx": east, "dy": north}
    if "dxx" in found:
        found["dxx"] = found["dxx"] * (radian / cosine) ** 2 - tangent * north
        found["dxy"] = found["dxy"] * radian**2 / cosine + tangent * east
        found["dyy"] = found["dyy"] * radian**2
    return found


def squares(lonlat: Array, side: float) -> Array:
    """(n, 2): the row and column of each place among near-squares of ``side`` degrees of arc."""
    rows = max(round(180 / side), 1)
    row = np.minimum(np.floor((lonlat[:, 1] + 90) / 180 * rows), rows - 1)
    columns = np.maximum(np.round(360 / side * np.sin(np.pi * (row + 0.5) / rows)), 1)
    return np.column_stack([row, np.floor(one_name(lonlat)[:, 0] / 360 * columns)])


def one_name(lonlat: Array) -> Array:
    """The same coordinates for the same place: longitudes from 0 to 360, and 0 at a pole."""
    lon, lat = lonlat.T
    return np.column_stack([np.where(np.abs(lat) == 90, 0.0, lon % 360), lat])
