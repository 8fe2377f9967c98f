"""Gradient, slope, aspect, curvature and hillshade, from the derivatives in the plane of a fit."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
from pyproj import CRS

from geo_csrbf.core.points import Array
from geo_csrbf.geo import sphere
from geo_csrbf.geo.crs import (
    compass,
    is_geographic,
    is_west_positive,
    reproject,
    same_crs,
    unit_size,
)

DERIVATIVES = {
    "gradient": ("dx", "dy"),
    "slope": ("slope",),
    "aspect": ("aspect",),
    "curvature": ("curvature",),
    "hillshade": ("hillshade",),
}
"""The suffixes of the variables that each adds."""

_STEP_METRES = 100.0  # Projections bend over thousands of kilometres, and round at nanometres.
_SUN_AZIMUTH, _SUN_ALTITUDE = np.radians([315.0, 45.0])


def order_needed(names: Collection[str]) -> int:
    return 2 if "curvature" in names else int(bool(names))


@dataclass(frozen=True)
class Axes:
    """How the plane of the fit moves with steps along the axes of another CRS, place by place.

    For a geographic CRS the steps are metres east and north. For a fit on the sphere, the plane
    is the one that touches it at each place.
    """

    tangents: Array
    """(axis, 2, n)"""
    bend: Array
    """(2, n): the Laplacian of the mapping."""
    compass: Array
    """(2, axis): the direction of each step on the map, as (east, north)."""

    @classmethod
    def at(cls, xy: Array, crs: CRS | None, fit_crs: CRS | None) -> Axes | None:
        """None if the axes are those of the fit, and point east and north."""
        if crs is None:
            return None
        directions = np.eye(2) if crs.is_geographic else compass(crs)
        if same_crs(crs, fit_crs) and not crs.is_geographic:
            usual = np.array_equal(directions, np.eye(2))
            return None if usual else cls(np.eye(2)[..., None], np.zeros((2, 1)), directions)
        step = _STEP_METRES if crs.is_geographic else _STEP_METRES / unit_size(crs)
        centre = reproject(xy, crs, fit_crs)
        moved = (reproject(_moved(xy, crs, turn, step), crs, fit_crs) for turn in (90, 0, 270, 180))
        east, north, west, south = (
            sphere.tangent_offsets(centre, end) if is_geographic(fit_crs) else (end - centre).T
            for end in moved
        )
        tangents = np.array([east - west, north - south]) / (2 * step)
        return cls(tangents, (east + west + north + south) / step**2, directions)


def derive(
    names: Collection[str], fitted: dict[str, Array], axes: Axes | None, z_scale: float
) -> dict[str, Array]:
    """``z_scale`` is the unit of the values over the unit of horizontal distance."""
    dx, dy = fitted["dx"], fitted["dy"]
    if axes is not None:
        dx, dy = axes.tangents[:, 0] * dx + axes.tangents[:, 1] * dy
    result: dict[str, Array] = {}
    if "gradient" in names:
        result |= {"dx": dx, "dy": dy}
    east, north = (dx, dy) if axes is None else axes.compass @ np.array([dx, dy])
    if "slope" in names:
        result["slope"] = np.degrees(np.arctan(z_scale * np.hypot(dx, dy)))
    if "aspect" in names:
        downhill = np.degrees(np.arctan2(-east, -north)) % 360
        result["aspect"] = np.where((dx == 0) & (dy == 0), np.nan, downhill)
    if "curvature" in names:
        result["curvature"] = _laplacian(fitted, axes)
    if "hillshade" in names:
        to_sun = z_scale * (east * np.sin(_SUN_AZIMUTH) + north * np.cos(_SUN_AZIMUTH))
        light = np.sin(_SUN_ALTITUDE) - np.cos(_SUN_ALTITUDE) * to_sun
        result["hillshade"] = np.maximum(light, 0) / np.sqrt(1 + z_scale**2 * (dx**2 + dy**2))
    return result


def derive_by_differences(
    names: Collection[str],
    function: Callable[[Array], Array],
    xy: Array,
    crs: CRS | None,
    steps: tuple[float, float],
    z_scale: float,
) -> dict[str, Array]:
    """As `derive`, for a function of places in ``crs``. Geographic ``steps`` are in metres.

    The differences are central, or one-sided where the function has no value on the other side.
    """
    centre, found = function(xy), {"dxy": np.zeros(len(xy))}
    for axis, azimuth, step in zip("xy", (90, 0), steps, strict=True):
        ahead, behind = (function(_moved(xy, crs, azimuth + turn, step)) for turn in (0, 180))
        slopes = np.array([ahead - centre, centre - behind]) / step
        slopes = np.nan_to_num(np.where(np.isnan(slopes), slopes[::-1], slopes))
        found[f"d{axis}"] = slopes.mean(axis=0)
        found[f"d{axis}{axis}"] = (slopes[0] - slopes[1]) / step
    axes = None if crs is None or crs.is_geographic else Axes.at(xy, crs, crs)
    return derive(names, found, axes, z_scale)


def _laplacian(fitted: dict[str, Array], axes: Axes | None) -> Array:
    if axes is None:
        return fitted["dxx"] + fitted["dyy"]
    total = fitted["dx"] * axes.bend[0] + fitted["dy"] * axes.bend[1]
    for u, v in axes.tangents:
        total += fitted["dxx"] * u**2 + 2 * fitted["dxy"] * u * v + fitted["dyy"] * v**2
    return total


def _moved(xy: Array, crs: CRS | None, azimuth: float, step: float) -> Array:
    if crs is None or not crs.is_geographic:
        return xy + step * np.round([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))])
    # Along geodesics, so that second differences hold the curvature of the Earth, poles included.
    geod, ones = crs.get_geod(), np.ones(len(xy))
    assert geod is not None
    degrees = unit_size(crs) * np.array([-1 if is_west_positive(crs) else 1, 1])
    lon, lat = (xy * degrees).T
    lon, lat, _ = geod.fwd(lon, lat, azimuth * ones, step * ones)
    return np.column_stack([lon, lat]) / degrees
