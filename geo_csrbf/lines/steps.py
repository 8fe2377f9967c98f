"""How finely lines are divided for the mesh along them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from geo_csrbf.core.boxes import Box
from geo_csrbf.core.points import Array
from geo_csrbf.lines.network import FRAME, Network
from geo_csrbf.lines.segments import lengths_of, middles_of
from geo_csrbf.lines.triangulation import triangulate

_STEP = 0.5
"""Among the points a step is this many spacings, so that the ribbon holds few of them."""
_MAX_STEPS = 100_000
"""The step grows until the lines among the points are no more than this many steps long."""
_CHEAP_NODES = 20_000
"""Up to this many nodes take a tenth of a second, so short linework has several to a step."""
_MOST_NODES_PER_STEP = 5.0
"""Between nodes the surface misses a line by the square of their distance. With this many to a step
that is a few millimetres on a hillside with points ten metres apart."""
_GROWTH = 0.15
"""Away from the points, the step is this share of the distance from them."""
_EVEN_STEPS = 4.0
"""Over this many steps the step itself changes little enough for equal pieces to serve."""
_JITTER = 1e-6
"""The triangulation may move a node by this many steps. That is far more than rounding, and
far less than the distance of a sector's own place from its lines."""


@dataclass(frozen=True)
class Steps:
    """A step is the width of the ribbon beside a line. It grows away from the points."""

    least: float
    bounds: Box
    """Those of the points."""
    nodes_per_step: float = 1.0

    @classmethod
    def of(cls, network: Network, spacing: float, bounds: Box) -> Steps:
        steps = cls(_STEP * spacing, bounds)
        while (total := steps._lengths(steps._halved(network)).sum()) > _MAX_STEPS:
            steps = cls(1.5 * steps.least, bounds)
        affordable = np.clip(_CHEAP_NODES / (total + 1), 1, _MOST_NODES_PER_STEP)
        return replace(steps, nodes_per_step=float(affordable))

    def at(self, xy: Array) -> Array:
        beyond = np.maximum(np.maximum(self.bounds[:2] - xy, xy - self.bounds[2:]), 0)
        return np.maximum(self.least, _GROWTH * np.hypot(*beyond.T))

    def divided(self, network: Network) -> Network:
        """With no edge longer than a step, but for those of the frame."""
        network = self._halved(network)
        # An edge of exactly one step must not be split through rounding.
        pieces = np.ceil(self.nodes_per_step * self._lengths(network) - 1e-6).clip(1)
        return network.divided(pieces.astype(np.int64))

    def _halved(self, network: Network) -> Network:
        """With edges halved until the step is about the same all along each."""
        while True:
            at_ends = self.at(network.nodes)[network.ends]
            is_uneven = (at_ends.max(axis=1) > self.least) & (self._lengths(network) > _EVEN_STEPS)
            if not is_uneven.any():
                return network
            network = network.divided(1 + is_uneven)

    def _lengths(self, network: Network) -> Array:
        """Of the edges in steps, and zero for those of the frame."""
        segments = network.segments
        steps = self.at(middles_of(segments))
        return np.asarray(lengths_of(segments) / steps * ~network.has(FRAME))

    def triangles(self, nodes: Array, ends: Array) -> Array:
        """As `triangulate`."""
        return triangulate(nodes, ends, _JITTER * self.at(nodes))
