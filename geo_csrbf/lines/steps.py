"""How finely lines are divided for the mesh along them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from geo_csrbf.core.boxes import Box
from geo_csrbf.core.points import Array
from geo_csrbf.lines.network import FRAME, Network
from geo_csrbf.lines.segments import lengths_of
from geo_csrbf.lines.triangulation import triangulate

_STEP = 0.5
"""Nodes are this many point spacings apart along a line, so that no point lies far from one."""
_MAX_STEPS = 100_000
"""The step grows until the lines among the points are no more than this many steps long."""
_GROWTH = 0.15
"""Away from the points, the step is this share of the distance from them."""
_EVEN_STEPS = 4.0
"""Over this many steps the step itself changes little enough for equal pieces to serve."""
_JITTER = 1e-6
"""The triangulation may move a node by this many steps. That is far less than `SAME_PLACE`."""


@dataclass(frozen=True)
class Steps:
    """The distance between nodes, which grows away from the points."""

    least: float
    bounds: Box
    """Those of the points."""

    @classmethod
    def of(cls, network: Network, spacing: float, bounds: Box) -> Steps:
        steps = cls(_STEP * spacing, bounds)
        while steps._lengths(steps._halved(network)).sum() > _MAX_STEPS:
            steps = cls(1.5 * steps.least, bounds)
        return steps

    def at(self, xy: Array) -> Array:
        beyond = np.maximum(np.maximum(self.bounds[:2] - xy, xy - self.bounds[2:]), 0)
        return np.maximum(self.least, _GROWTH * np.hypot(*beyond.T))

    def divided(self, network: Network) -> Network:
        """With no edge longer than a step, but for those of the frame."""
        network = self._halved(network)
        # An edge of exactly one step must not be split through rounding.
        pieces = np.ceil(self._lengths(network) - 1e-6).clip(1)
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
        steps = self.at((segments[:, :2] + segments[:, 2:]) / 2)
        return np.asarray(lengths_of(segments) / steps * ~network.has(FRAME))

    def triangles(self, nodes: Array, ends: Array) -> Array:
        """As `triangulate`."""
        return triangulate(nodes, ends, _JITTER * self.at(nodes))
