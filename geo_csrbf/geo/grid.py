"""A north-up grid of cells."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from pyproj import CRS

from geo_csrbf.core.points import Array, Bounds
from geo_csrbf.geo.crs import full_turn, is_geographic, with_vertical, wrap
from geo_csrbf.geo.crs_attributes import axis_attributes, grid_mapping_attributes

_ROUNDING = 1e-6  # of a cell
_UNEVEN = 0.01
"""In cells: a centre may be this far out of place, which no map shows."""
_MOST_UNEVEN = 0.25
"""In cells: the most that is put down to rounding. At a half, a missing row would pass."""


@dataclass(frozen=True)
class Grid:
    """Rows run from ``top`` downwards, and columns from ``left`` to the right."""

    left: float
    top: float
    dx: float
    dy: float
    """Positive."""
    width: int
    height: int
    crs: CRS | None
    labels: tuple[Array, Array] | None = field(default=None, compare=False, repr=False)
    """The x and y of a raster that this grid copies, to the bit, so that xarray aligns the two."""

    @classmethod
    def covering(
        cls, bounds: Bounds, resolution: tuple[float, float], crs: CRS | None, *, snap: bool
    ) -> Grid:
        """Cells over ``bounds``: from its top left corner, or on multiples of the resolution."""
        left, bottom, right, top = bounds
        dx, dy = resolution
        if snap:
            left = math.floor(left / dx + _ROUNDING) * dx
            top = math.ceil(top / dy - _ROUNDING) * dy
        pole = full_turn(crs) / 4 if crs is not None and crs.is_geographic else math.inf
        top = min(top, pole)
        width = max(math.ceil((right - left) / dx - _ROUNDING), 1)
        height = max(math.ceil((top - bottom) / dy - _ROUNDING), 1)
        if height > 1 and top - (height - 0.5) * dy < -pole:
            height -= 1
        return cls(left, top, dx, dy, width, height, crs)

    @classmethod
    def from_centres(cls, x: Array, y: Array, crs: CRS | None) -> Grid | None:
        """The grid with these cell centres, in either order; None if they are not evenly spaced."""
        dx, dy = even_step(x), even_step(y)
        if dx is None or dy is None:
            return None
        x, y = np.sort(x), np.sort(y)[::-1]
        left, top = float(x[0]) - dx / 2, float(y[0]) + dy / 2
        return cls(left, top, dx, dy, len(x), len(y), crs, (x, y))

    @property
    def bounds(self) -> Bounds:
        right, bottom = self.left + self.width * self.dx, self.top - self.height * self.dy
        return self.left, bottom, right, self.top

    def axes(self) -> tuple[Array, Array]:
        """The x of each column's centre and the y of each row's."""
        # In this order of operations the result equals rioxarray's to the bit.
        x = np.arange(self.width) * self.dx + (self.left + self.dx / 2)
        y = np.arange(self.height) * -self.dy + (self.top - self.dy / 2)
        return x, y

    def centres(self) -> Array:
        """(cells, 2), row by row."""
        x, y = self.axes()
        xy = np.empty((self.height, self.width, 2))
        xy[..., 0], xy[..., 1] = x, y[:, None]
        return xy.reshape(-1, 2)

    def window(self, row: int, column: int, height: int, width: int) -> Grid:
        left, top = self.left + column * self.dx, self.top - row * self.dy
        return Grid(left, top, self.dx, self.dy, width, height, self.crs)

    def position(self, xy: Array) -> tuple[Array, Array]:
        """Fractional (row, column) of coordinates; the first cell spans 0 to 1."""
        x = xy[:, 0]
        if self.crs is not None and is_geographic(self.crs):
            x = wrap(x, self.left + self.width * self.dx / 2, full_turn(self.crs))
        return (self.top - xy[:, 1]) / self.dy, (x - self.left) / self.dx

    def coordinates(self, source_crs: CRS | None = None) -> dict[str, xr.Variable]:
        """``y``, ``x`` and ``spatial_ref``, as CF, rioxarray and odc-geo expect them.

        The CRS takes on the vertical part of ``source_crs``, which is that of the points.
        """
        x, y = self.labels or self.axes()
        transform = (self.left, self.dx, 0.0, self.top, 0.0, -self.dy)
        crs = with_vertical(self.crs, source_crs)
        reference = {} if crs is None else grid_mapping_attributes(crs)
        reference["GeoTransform"] = " ".join(repr(float(term)) for term in transform)
        along_x, along_y = axis_attributes(self.crs)
        return {
            "y": xr.Variable("y", y, along_y, {"_FillValue": None}),
            "x": xr.Variable("x", x, along_x, {"_FillValue": None}),
            "spatial_ref": xr.Variable((), 0, reference),
        }


def even_step(centres: Array) -> float | None:
    """The distance between cell centres, in either order; None if they are not evenly spaced."""
    if len(centres) < 2 or not np.isfinite(centres).all():
        return None
    even, step = np.linspace(float(centres[0]), float(centres[-1]), len(centres), retstep=True)
    # Coordinates are often stored in single precision, or written with few decimals.
    rounding = 2 * float(np.spacing(np.abs(centres).max())) if centres.dtype.kind == "f" else 0
    tolerance = np.clip(rounding, _UNEVEN * abs(step), _MOST_UNEVEN * abs(step))
    return abs(float(step)) if step and np.abs(centres - even).max() <= tolerance else None
