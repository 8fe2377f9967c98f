"""Conformal charts of a sphere, and their weights. Places are longitude and latitude in degrees.

Two Mercator panels share the belt about the equator, and a stereographic cap covers each pole. Each
chart needs its own estimates, and four are the fewest that keep lengths nearly true.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from geo_csrbf.core.boxes import bounds_of, padded
from geo_csrbf.core.evaluation import jets
from geo_csrbf.core.evaluation.jets import DX, DY, DYY, VALUE
from geo_csrbf.core.points import Array, Bounds

BELT = 38.0
"""The panels meet the caps at this latitude, which keeps the scale of each true to 13%."""
_PANEL_LIMIT = 75.0
"""A panel ends at this latitude, north and south, where it magnifies about three times."""
_CAP_LIMIT = -20.0
"""The northern cap ends at this latitude for the same reason, and the southern at its opposite."""
_DEGREE = np.pi / 180
"""A degree is this many radians."""


def east_of(longitude: Array | float, centre: float) -> Array:
    """Return the degrees east of ``centre``, from −180 up to but not including 180."""
    return (np.asarray(longitude) - centre + 180) % 360 - 180


def directions(lonlat: Array) -> Array:
    """Return the unit vectors (..., 3) from the centre of the sphere to places (..., 2)."""
    lon, lat = np.radians(lonlat[..., 0]), np.radians(lonlat[..., 1])
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


@dataclass(frozen=True)
class Zone:
    """A `Weight` that is 1 well within two parallels and two meridians, and a half on them."""

    centre: float
    """The longitude midway between the meridians."""
    half_width: float
    """The degrees of longitude from the centre to either meridian. It is infinite for a cap."""
    south: float
    north: float
    """The latitudes of the parallels. One is infinite if the zone holds that pole."""
    blend: float
    """The weight falls from 1 to 0 between this many degrees inside and outside an edge."""

    def jet(self, xy: Array, order: int) -> Array:
        """Return the weight and its derivatives. It is a product of one step for each edge."""
        east = east_of(xy[:, 0], self.centre)
        lat = xy[:, 1]
        weight = np.zeros((jets.LENGTHS[order], len(xy)))
        weight[VALUE] = 1
        if np.isfinite(self.south):
            weight = self._faded(weight, lat - self.south, DY, slope=1.0)
        if np.isfinite(self.north):
            weight = self._faded(weight, self.north - lat, DY, slope=-1.0)
        if np.isfinite(self.half_width):
            weight = self._faded(weight, self.half_width - np.abs(east), DX, slope=-np.sign(east))
        return weight

    def _faded(self, weight: Array, depth: Array, row: int, slope: Array | float) -> Array:
        """Multiply a jet by the step at one edge.

        ``depth`` is the degrees inside that edge, and ``slope`` is its derivative in this ``row``.
        """
        across = np.zeros_like(weight)
        across[VALUE] = 0.5 + depth / (2 * self.blend)
        if row < len(across):
            across[row] = slope / (2 * self.blend)
        return jets.product(weight, jets.step(across))

    def touches(self, bounds: Bounds) -> bool:
        return bool(self.clipped(bounds))

    def clipped(self, bounds: Bounds) -> list[Bounds]:
        """Return the parts of ``bounds`` that have weight, with longitudes from the centre."""
        lon_min, lat_min, lon_max, lat_max = bounds
        south, north = np.clip([lat_min, lat_max], -90, 90)
        south = max(south, self.south - self.blend)
        north = min(north, self.north + self.blend)
        west = float(east_of(lon_min, self.centre))
        east = west + min(lon_max - lon_min, 360)
        reach = self.half_width + self.blend
        # Bounds that run on past the far side of the sphere may enter the zone a second time.
        parts: list[Bounds] = []
        for wrap in (0, 360):
            part_west, part_east = max(west - wrap, -reach), min(east - wrap, reach)
            if part_west <= part_east and south <= north:
                parts.append((part_west, south, part_east, north))
        return parts

    def beyond(self, xy: Array) -> Array:
        """Return roughly the degrees of arc from each place to the nearest that has weight."""
        lon, lat = xy[..., 0], xy[..., 1]
        in_latitude = np.maximum(self.south - lat, lat - self.north) - self.blend
        in_longitude = np.abs(east_of(lon, self.centre)) - self.half_width - self.blend
        return np.hypot(in_latitude.clip(0), in_longitude.clip(0) * np.cos(lat * _DEGREE))


@dataclass(frozen=True)
class Panel:
    """A `Chart`: Mercator's projection about the middle of a zone."""

    zone: Zone
    scale: float
    """The length on the chart of a radian of longitude."""

    @property
    def name(self) -> str:
        return f"around the equator at longitude {self.zone.centre:g}"

    def shows(self, xy: Array) -> Array:
        """Say for each place whether it is within the chart's limit of distortion."""
        return np.abs(xy[..., 1]) < _PANEL_LIMIT

    def outline(self, inset: float) -> Array:
        """Return a closed path that lies ``inset`` degrees inside the edge of what it shows."""
        corners = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)])
        return corners * [180 - inset, _PANEL_LIMIT - inset] + [self.zone.centre, 0]

    def jet(self, xy: Array, order: int) -> Array:
        """Return the jets (rows, n, 2) of the chart's coordinates u and v at these places."""
        lat = xy[:, 1] * _DEGREE
        out = np.zeros((jets.LENGTHS[order], len(xy), 2))
        u, v = out[..., 0], out[..., 1]
        u[VALUE] = east_of(xy[:, 0], self.zone.centre) * _DEGREE
        v[VALUE] = np.arcsinh(np.tan(lat))
        if order:
            u[DX] = _DEGREE
            v[DY] = _DEGREE / np.cos(lat)
        if order > 1:
            v[DYY] = _DEGREE**2 * np.tan(lat) / np.cos(lat)
        return self.scale * out

    def box(self, bounds: Bounds) -> Bounds:
        """Return a box on the chart around the part of ``bounds`` that has weight."""
        corners = np.reshape(self.zone.clipped(bounds), (-1, 2)) + np.array([self.zone.centre, 0])
        return _padded_bounds(self.jet(corners, 0)[VALUE], self.scale)

    def backward(self, uv: Array) -> Array:
        """Return the longitude and latitude of places on the chart."""
        u, v = uv.T / self.scale
        lon = east_of(u / _DEGREE + self.zone.centre, 0)
        return np.column_stack([lon, np.arctan(np.sinh(v)) / _DEGREE])


@dataclass(frozen=True)
class Cap:
    """A `Chart`: the stereographic projection about the pole of a zone."""

    zone: Zone
    scale: float
    """The length on the chart of a radian of latitude at the pole."""

    @property
    def sign(self) -> float:
        """This is 1 for the northern cap, and −1 for the southern."""
        return 1.0 if self.zone.north > 90 else -1.0

    @property
    def name(self) -> str:
        return f"around the {'north' if self.sign > 0 else 'south'} pole"

    def shows(self, xy: Array) -> Array:
        """Say for each place whether it is within the chart's limit of distortion."""
        return self.sign * xy[..., 1] > _CAP_LIMIT

    def outline(self, inset: float) -> Array:
        """Return a closed path that lies ``inset`` degrees inside the edge of what it shows."""
        longitudes = np.arange(0.0, 361, 5) % 360
        return np.column_stack(
            [longitudes, np.full_like(longitudes, self.sign * (_CAP_LIMIT + inset))]
        )

    def jet(self, xy: Array, order: int) -> Array:
        """Return the jets (rows, n, 2) of the chart's coordinates u and v at these places."""
        lon = east_of(xy[:, 0], 0) * _DEGREE
        lat = self.sign * xy[:, 1:] * _DEGREE
        # The cosine is made exactly zero at the pole, which is then one place at any longitude.
        cosine = np.where(np.abs(xy[:, 1:]) == 90, 0.0, np.cos(lat))
        magnification = 2 * self.scale / (1 + np.sin(lat))
        radius = magnification * cosine
        outward = np.column_stack([np.sin(lon), -self.sign * np.cos(lon)])
        position = radius * outward + 0.0  # Adding zero turns −0.0 into 0.0.
        rows = [position]
        if order:
            radius_by_lat = -self.sign * magnification * _DEGREE
            outward_by_lon = np.column_stack([np.cos(lon), self.sign * np.sin(lon)]) * _DEGREE
            rows += [radius * outward_by_lon, radius_by_lat * outward]
        if order > 1:
            by_lon_twice = -(_DEGREE**2) * position
            by_lat_twice = -by_lon_twice / (1 + np.sin(lat))
            rows += [by_lon_twice, radius_by_lat * outward_by_lon, by_lat_twice]
        return np.array(rows)

    def box(self, bounds: Bounds) -> Bounds:
        """Return a box on the chart around the part of ``bounds`` that has weight."""
        west, south, east, north = self.zone.clipped(bounds)[0]
        # An arc reaches farthest at its ends, or where it crosses an axis.
        lon = np.clip(np.arange(-180, 541, 90), west, east) + self.zone.centre
        places = np.stack(np.meshgrid(lon, [south, north]), axis=-1).reshape(-1, 2)
        return _padded_bounds(self.jet(places, 0)[VALUE], self.scale)

    def backward(self, uv: Array) -> Array:
        """Return the longitude and latitude of places on the chart."""
        u, v = uv.T / (2 * self.scale)
        lat = self.sign * (np.pi / 2 - 2 * np.arctan(np.hypot(u, v)))
        return np.column_stack([np.arctan2(u, -self.sign * v), lat]) / _DEGREE


def atlas(radius: float, blend: float) -> list[Panel | Cap]:
    """Return the four charts of a sphere of this ``radius``, whose weights sum to one."""
    # These scales make each chart as much too small in its middle as it is too large at its edge.
    panel_scale = radius * float(np.sqrt(np.cos(BELT * _DEGREE)))
    cap_scale = radius * float(np.sqrt((1 + np.sin(BELT * _DEGREE)) / 2))
    return [
        Panel(Zone(0.0, half_width=90.0, south=-BELT, north=BELT, blend=blend), panel_scale),
        Panel(Zone(180.0, half_width=90.0, south=-BELT, north=BELT, blend=blend), panel_scale),
        Cap(Zone(0.0, half_width=np.inf, south=BELT, north=np.inf, blend=blend), cap_scale),
        Cap(Zone(0.0, half_width=np.inf, south=-np.inf, north=-BELT, blend=blend), cap_scale),
    ]


def _padded_bounds(uv: Array, scale: float) -> Bounds:
    """Return the bounds of places on a chart, widened so that rounding cannot leave one out."""
    return padded(bounds_of(uv), 1e-9 * scale)
