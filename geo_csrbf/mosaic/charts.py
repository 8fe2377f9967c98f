"""Conformal charts of a sphere, and their weights. Places are longitude and latitude in degrees.

Two Mercator panels share the belt about the equator, and a stereographic cap covers each pole. Each
chart costs a plan of its own, and four are the fewest that keep lengths nearly true.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from geo_csrbf.core.boxes import bounds_of, padded
from geo_csrbf.core.evaluation import jets
from geo_csrbf.core.points import Array, Bounds

BELT = 38.0
"""The latitude at which the panels meet the caps. The scale of each is then true to 13%."""
_PANEL_LIMIT, _CAP_LIMIT = 75.0, -20.0
"""The latitudes at which a panel and the northern cap magnify about three times, and end."""
_DEGREE = np.pi / 180


def east_of(longitude: Array | float, centre: float) -> Array:
    """From -180 up to but not including 180."""
    return (np.asarray(longitude) - centre + 180) % 360 - 180


def directions(lonlat: Array) -> Array:
    """(..., 3) unit vectors."""
    lon, lat = np.radians(lonlat[..., 0]), np.radians(lonlat[..., 1])
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


@dataclass(frozen=True)
class Zone:
    """A `Weight`: 1 well within two parallels and two meridians, and a half on them."""

    centre: float
    half_width: float
    """In longitude; infinite for a cap."""
    south: float
    north: float
    """Infinite at a pole."""
    blend: float
    """The weight goes from 1 to 0 between this many degrees inside and outside."""

    def jet(self, xy: Array, order: int) -> Array:
        east, lat = east_of(xy[:, 0], self.centre), xy[:, 1]
        edges: list[tuple[Array, int, Array | float, float]] = [
            (lat - self.south, 2, 1.0, self.south),
            (self.north - lat, 2, -1.0, self.north),
            (self.half_width - np.abs(east), 1, -np.sign(east), self.half_width),
        ]
        weight = np.zeros((jets.LENGTHS[order], len(xy)))
        weight[0] = 1
        for depth, row, slope, edge in edges:
            if np.isfinite(edge):
                across = np.zeros_like(weight)
                across[0] = 0.5 + depth / (2 * self.blend)
                across[row : row + 1] = slope / (2 * self.blend)
                weight = jets.product(weight, jets.step(across))
        return weight

    def touches(self, bounds: Bounds) -> bool:
        return bool(self.clipped(bounds))

    def clipped(self, bounds: Bounds) -> list[Bounds]:
        """The parts of ``bounds`` that have weight, with longitudes counted from the centre."""
        south, north = np.clip(bounds[1::2], -90, 90)
        south, north = max(south, self.south - self.blend), min(north, self.north + self.blend)
        west, reach = float(east_of(bounds[0], self.centre)), self.half_width + self.blend
        east = west + min(bounds[2] - bounds[0], 360)
        spans = [(max(west - turn, -reach), min(east - turn, reach)) for turn in (0, 360)]
        return [(w, south, e, north) for w, e in spans if w <= e and south <= north]

    def beyond(self, xy: Array) -> Array:
        """About how many degrees of arc each place is from any that has weight."""
        lon, lat = xy[..., 0], xy[..., 1]
        along = np.maximum(self.south - lat, lat - self.north) - self.blend
        across = np.abs(east_of(lon, self.centre)) - self.half_width - self.blend
        return np.hypot(along.clip(0), across.clip(0) * np.cos(lat * _DEGREE))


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
        return np.abs(xy[..., 1]) < _PANEL_LIMIT

    def jet(self, xy: Array, order: int) -> Array:
        lat, out = xy[:, 1] * _DEGREE, np.zeros((jets.LENGTHS[order], len(xy), 2))
        out[0, :, 0] = east_of(xy[:, 0], self.zone.centre) * _DEGREE
        out[0, :, 1] = np.arcsinh(np.tan(lat))
        if order:
            out[1, :, 0], out[2, :, 1] = _DEGREE, _DEGREE / np.cos(lat)
        if order > 1:
            out[5, :, 1] = _DEGREE**2 * np.tan(lat) / np.cos(lat)
        return self.scale * out

    def box(self, bounds: Bounds) -> Bounds:
        corners = np.reshape(self.zone.clipped(bounds), (-1, 2)) + np.array([self.zone.centre, 0])
        return _around(self.jet(corners, 0)[0], self.scale)

    def backward(self, uv: Array) -> Array:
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
        return 1.0 if self.zone.north > 90 else -1.0

    @property
    def name(self) -> str:
        return f"around the {'north' if self.sign > 0 else 'south'} pole"

    def shows(self, xy: Array) -> Array:
        return self.sign * xy[..., 1] > _CAP_LIMIT

    def jet(self, xy: Array, order: int) -> Array:
        lon, lat = east_of(xy[:, 0], 0) * _DEGREE, self.sign * xy[:, 1:] * _DEGREE
        # Exactly zero, so that the pole is one place whatever its longitude.
        cosine = np.where(np.abs(xy[:, 1:]) == 90, 0.0, np.cos(lat))
        magnified = 2 * self.scale / (1 + np.sin(lat))
        outward = np.column_stack([np.sin(lon), -self.sign * np.cos(lon)])
        radius, rate = magnified * cosine, -self.sign * magnified * _DEGREE
        rows = [radius * outward + 0.0]
        if order:
            around = np.column_stack([np.cos(lon), self.sign * np.sin(lon)]) * _DEGREE
            rows += [radius * around, rate * outward]
        if order > 1:
            inward = -(_DEGREE**2) * rows[0]
            rows += [inward, rate * around, -inward / (1 + np.sin(lat))]
        return np.array(rows)

    def box(self, bounds: Bounds) -> Bounds:
        west, south, east, north = self.zone.clipped(bounds)[0]
        # An arc reaches farthest at its ends, or where it crosses an axis.
        lon = np.clip(np.arange(-180, 541, 90), west, east) + self.zone.centre
        places = np.stack(np.meshgrid(lon, [south, north]), axis=-1).reshape(-1, 2)
        return _around(self.jet(places, 0)[0], self.scale)

    def backward(self, uv: Array) -> Array:
        u, v = uv.T / (2 * self.scale)
        lat = self.sign * (np.pi / 2 - 2 * np.arctan(np.hypot(u, v)))
        return np.column_stack([np.arctan2(u, -self.sign * v), lat]) / _DEGREE


def atlas(radius: float, blend: float) -> list[Panel | Cap]:
    """Charts whose weights sum to one, in the units of ``radius``."""
    # Each is as much too small in its middle as it is too large at its edge.
    panel = radius * float(np.sqrt(np.cos(BELT * _DEGREE)))
    cap = radius * float(np.sqrt((1 + np.sin(BELT * _DEGREE)) / 2))
    return [
        Panel(Zone(0.0, 90.0, -BELT, BELT, blend), panel),
        Panel(Zone(180.0, 90.0, -BELT, BELT, blend), panel),
        Cap(Zone(0.0, np.inf, BELT, np.inf, blend), cap),
        Cap(Zone(0.0, np.inf, -np.inf, -BELT, blend), cap),
    ]


def _around(image: Array, scale: float) -> Bounds:
    return padded(bounds_of(image), 1e-9 * scale)  # for rounding
