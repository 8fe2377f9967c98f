"""The coordinates that the solvers work in."""

from dataclasses import dataclass

import numpy as np

from geo_csrbf.core.boxes import Box, bounds_of, corners
from geo_csrbf.core.kriging.trend import Trend
from geo_csrbf.core.points import Array, from_origin


@dataclass(frozen=True)
class Frame:
    """Places are taken from a nearby origin, so that northings keep their digits, and are
    stretched, so that the process is isotropic."""

    origin: Array
    stretch: Array

    def forward(self, xy: Array) -> Array:
        return self.stretched(from_origin(xy, self.origin))

    def stretched(self, xy: Array) -> Array:
        return xy if self.stretch[0, 1] == 0 and self.stretch[0, 0] == 1 else xy @ self.stretch

    def backward(self, uv: Array) -> Array:
        return uv @ np.linalg.inv(self.stretch) + self.origin

    def box(self, bounds: Box) -> Array:
        """The box in this frame around (xmin, ymin, xmax, ymax)."""
        return np.array(bounds_of(self.forward(corners(np.asarray(bounds, dtype=float)))))

    def trend(self, trend: Trend) -> Trend:
        """The same terms, for a trend in unstretched coordinates from the origin."""
        axes = trend.axes @ np.linalg.inv(self.stretch)
        return Trend(trend.centre @ self.stretch, axes, trend.powers)
