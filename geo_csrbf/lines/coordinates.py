"""The extra coordinates that barriers and breaklines give to the places around them.

The barriers give the `double_layer` potential of a density on their `rings`. It jumps across a
barrier by about the length of the way round, closes at a free tip, and is smooth everywhere else,
so tips cast no shadows.

A breakline gives slope · width · tanh(distance / width), less its limit far away. That has a
crease along the line, and is flat a few widths from it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.jit import compiled
from geo_csrbf.core.points import Array
from geo_csrbf.lines.double_layer import DoubleLayer
from geo_csrbf.lines.segments import foot, runs_of

_MAX_CREASES = 8
"""This many breaklines have a coordinate each. Further ones add to those, to bound the cost."""
_FLAT_BEYOND = 6.0
"""A crease is taken as flat beyond this many widths, where tanh is 1 to within about 1e-5."""


class _Breaklines(NamedTuple):
    """The segments of breaklines, sorted by line and grouped by `runs_of`."""

    segments: Array
    """(segments, 4): x0, y0, x1 and y1."""
    lines: Array
    """The line of each segment, numbered from zero without gaps."""
    run_starts: Array
    run_lengths: Array


@dataclass(frozen=True)
class ExtraCoordinates:
    """The coordinates that some lines give to the places around them."""

    barriers: DoubleLayer
    breaklines: _Breaklines | None
    width: float
    """The distance from a breakline over which its coordinate flattens out."""
    slope: float
    """The slope of that coordinate beside the line."""

    @classmethod
    def of(
        cls, barriers: Array, breaklines: Array, numbers: Array, width: float, slope: float
    ) -> "ExtraCoordinates":
        """Prepare the coordinates of some lines.

        ``barriers`` are segments that meet only at their ends. ``breaklines`` are segments too,
        sorted by the ``numbers`` of the lines that they are part of.
        """
        grouped = None
        if len(breaklines):
            lines = np.unique(numbers, return_inverse=True)[1]
            grouped = _Breaklines(breaklines, lines, *runs_of(breaklines, lines))
        return cls(DoubleLayer.of(barriers), grouped, width, slope)

    @property
    def n_jumps(self) -> int:
        return self.barriers.n_coordinates

    def jumps(self, xy: Array) -> Array:
        """Return the barriers' coordinates (n, m) at places that are not on one."""
        return self.barriers.potential(xy)

    def creases(self, xy: Array) -> Array:
        """Return the breaklines' coordinates (n, k)."""
        if self.breaklines is None:
            return np.empty((len(xy), 0))
        creases = np.zeros((len(xy), min(self.breaklines.lines.max() + 1, _MAX_CREASES)))
        _add_creases(np.ascontiguousarray(xy), self.breaklines, self.width, creases)
        return self.slope * creases


@compiled
def _add_creases(xy: Array, breaklines: _Breaklines, width: float, out: Array) -> None:
    """Add each breakline's coordinate, for a slope of 1, to its column of ``out``."""
    segments, lines, run_starts, run_lengths = breaklines
    for i in range(len(xy)):
        x, y = xy[i, 0], xy[i, 1]
        distance = _FLAT_BEYOND * width
        for run in range(len(run_lengths)):
            first, stop = run_starts[run], run_starts[run + 1]
            start_x, start_y = segments[first, 0], segments[first, 1]
            # No part of a run is farther from its start than its length, so most can be skipped.
            if (start_x - x) ** 2 + (start_y - y) ** 2 < (distance + run_lengths[run]) ** 2:
                for k in range(first, stop):
                    dx, dy = foot(segments[k], x, y)
                    distance = min(distance, np.sqrt(dx * dx + dy * dy))
            ends_line = stop == len(lines) or lines[stop] != lines[first]
            if ends_line:
                column = lines[first] % _MAX_CREASES
                out[i, column] += width * (np.tanh(distance / width) - np.tanh(_FLAT_BEYOND))
                distance = _FLAT_BEYOND * width
