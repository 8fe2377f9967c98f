"""The extra coordinates s(x) that some lines give to the places around them.

Walking along both sides of the barriers gives closed rings. Each ring is laid out by its arc length
on a circle, so that two places on it are about as far apart as the walk between them. s is the
double-layer potential of that layout: it jumps across a barrier by about the length of the way
round, closes at a free tip, and is smooth everywhere else, so tips cast no shadows.

A breakline gives b·a·tanh(distance / a), which creases along it and is level a few a away.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geo_csrbf.core.compilation.vector_math import arctan2, log
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.points import Array

_RING_SLOTS, _LINE_SLOTS = 3, 8
"""Rings, and breaklines, with coordinates of their own. Further ones add to those of others."""
_OVERTONE = 0.25
"""The size of a second turn round the circle. Without it the two arms of a U would cancel."""
_ARCS = 32
"""The fewest pieces of a ring. Along each the layout is linear, which is then good to 0.5%."""
_NEAR, _FAR = 3.0, 4.0
"""In lengths of a run of segments: between these distances its chord comes to stand for it."""
_BATCH = 1024
"""Places at a time, so that their work stays in cache."""
_LEVEL = 6.0
"""In widths a: from here on tanh is 1 to within 1e-5."""


@dataclass(frozen=True)
class ExtraCoordinates:
    rings: Array
    """(half-edges, 13): x, y and four values of the layout, at each end; and the slot."""
    ring_runs: Array
    """Where each run of short, consecutive half-edges begins, and where the last ends."""
    breaklines: Array
    """(segments, 5): the ends, and the number of the line; sorted by it."""
    break_runs: Array
    width: float
    """a"""
    slope: float
    """b"""

    @classmethod
    def of(
        cls, barriers: Array, breaklines: Array, width: float, slope: float
    ) -> "ExtraCoordinates":
        """``barriers`` (segments, 4) meet only at their ends."""
        rings, ring = _rings(barriers)
        ring_runs = _runs(rings[:, [0, 1, 6, 7]], ring)
        if not len(breaklines):
            return cls(rings, ring_runs, breaklines, ring_runs[:0], width, slope)
        numbers = np.unique(breaklines[:, 4], return_inverse=True)[1]
        breaklines = np.column_stack([breaklines[:, :4], numbers])
        return cls(rings, ring_runs, breaklines, _runs(breaklines, numbers), width, slope)

    @cached_property
    def _with_chords(self) -> tuple[Array, ...]:
        chords = self.rings[self.ring_runs[:-1]]
        chords[:, 6:12] = self.rings[self.ring_runs[1:] - 1, 6:12]
        lengths = _run_lengths(self.rings[:, [0, 1, 6, 7]], self.ring_runs)
        return self.rings, chords, self.ring_runs, lengths

    @cached_property
    def jumps(self) -> int:
        """How many of the coordinates, which come first, are the barriers'."""
        return 4 * (int(self.rings[:, -1].max(initial=-1)) + 1)

    def __call__(self, xy: Array) -> Array:
        """(n, m), for places that are not on a barrier."""
        lines = min(int(self.breaklines[:, 4].max(initial=-1)) + 1, _LINE_SLOTS)
        jumps, creases = np.zeros((len(xy), self.jumps)), np.zeros((len(xy), lines))
        xy = np.ascontiguousarray(xy)
        for start in range(0, len(xy) if self.jumps else 0, _BATCH):
            batch = xy[start : start + _BATCH]
            every, out = np.empty((5, len(batch))), np.zeros((self.jumps, len(batch)))
            every[:2] = batch.T
            work = np.empty_like(every), np.empty_like(every), np.empty(len(batch), np.int64)
            _double_layer(self._with_chords, every, work, out)
            jumps[start : start + _BATCH] = out.T
        if lines:
            lengths = _run_lengths(self.breaklines, self.break_runs)
            _creases(xy, self.breaklines, self.break_runs, lengths, self.width, creases)
        return np.hstack([jumps, self.slope * creases]) if lines else jumps


def clipped(segments: Array, centre: Array, radius: float) -> Array:
    """The parts of ``segments`` (n, 4 or more) within a disc. Ends inside it do not move."""
    out = np.array(segments, dtype=float, order="C")
    return out[: _clip(out, centre[0], centre[1], radius)]


@compiled
def _clip(segments: Array, x: float, y: float, radius: float) -> int:
    """In place. Returns how many are left."""
    count = 0
    for k in range(len(segments)):
        x0, y0, x1, y1 = segments[k, 0], segments[k, 1], segments[k, 2], segments[k, 3]
        dx, dy, square = x1 - x0, y1 - y0, (x1 - x0) ** 2 + (y1 - y0) ** 2
        middle = -((x0 - x) * dx + (y0 - y) * dy) / square
        half = np.sqrt(max(middle**2 - ((x0 - x) ** 2 + (y0 - y) ** 2 - radius**2) / square, 0.0))
        first, last = max(middle - half, 0.0), min(middle + half, 1.0)
        if last - first > 1e-9:
            for column in range(segments.shape[1]):
                segments[count, column] = segments[k, column]
            if first > 0:
                segments[count, 0], segments[count, 1] = x0 + first * dx, y0 + first * dy
            if last < 1:
                segments[count, 2], segments[count, 3] = x0 + last * dx, y0 + last * dy
            count += 1
    return count


def _rings(segments: Array) -> tuple[Array, Array]:
    """The half-edges in the order of their rings, each with its face on its left; their rings."""
    if not len(segments):
        return np.empty((0, 13)), np.empty(0, int)
    edges = np.concatenate([segments[:, :4], segments[:, [2, 3, 0, 1]]])
    steps = edges[:, 2:] - edges[:, :2]
    around = np.lexsort((np.arctan2(steps[:, 1], steps[:, 0]), edges[:, 1], edges[:, 0]))
    following, order, ring = np.full((3, len(edges)), -1)
    _walk(edges, around, following, order, ring)
    edges, ring, lengths = edges[order], ring[order], np.hypot(*steps.T)[order]
    perimeters = np.bincount(ring, lengths)
    pieces = np.maximum(np.ceil(_ARCS * lengths / perimeters[ring] - 1e-9).astype(int), 1)
    slots = (-perimeters).argsort(kind="stable").argsort() % _RING_SLOTS
    out = np.empty((pieces.sum(), 13))
    _lay_out(edges, lengths, pieces, ring, perimeters, slots, out)
    return out, ring.repeat(pieces)


@compiled
def _walk(edges: Array, around: Array, following: Array, order: Array, ring: Array) -> None:
    """``around`` sorts the half-edges by their tails, and then anticlockwise."""
    count, first = len(edges), 0
    for stop in range(1, count + 1):
        here, there = edges[around[first]], edges[around[stop % count]]
        if stop == count or here[0] != there[0] or here[1] != there[1]:
            # Around each node, an arriving half-edge goes on along the next one clockwise.
            for k in range(first, stop):
                twin = (around[k] + count // 2) % count
                following[twin] = around[k - 1 if k > first else stop - 1]
            first = stop
    done = rings = 0
    for edge in range(count):
        if ring[edge] < 0:
            while ring[edge] < 0:
                order[done], ring[edge] = edge, rings
                done, edge = done + 1, following[edge]
            rings += 1


@compiled
def _lay_out(
    edges: Array,
    lengths: Array,
    pieces: Array,
    ring: Array,
    perimeters: Array,
    slots: Array,
    out: Array,
) -> None:
    """Cut each half-edge into its pieces, and give their ends their places on the ring's circle."""
    row, walked = 0, 0.0
    for k in range(len(edges)):
        walked = walked + lengths[k - 1] if k and ring[k] == ring[k - 1] else 0.0
        radius = perimeters[ring[k]] / (2 * np.pi)
        for piece in range(pieces[k]):
            for end in range(2):
                share, own = (piece + end) / pieces[k], out[row, 6 * end :]
                for axis in range(2):
                    own[axis] = edges[k, axis] * (1 - share) + edges[k, 2 + axis] * share
                    # Rounding must not part the ends that meet.
                    if piece + end == pieces[k]:
                        own[axis] = edges[k, 2 + axis]
                    elif piece and not end:
                        own[axis] = out[row - 1, 6 + axis]
                angle = (walked + share * lengths[k]) / radius
                cos, sin = np.cos(angle), np.sin(angle)
                own[2], own[3], overtone = radius * cos, radius * sin, radius * _OVERTONE
                own[4], own[5] = overtone * (cos * cos - sin * sin), overtone * 2 * cos * sin
            out[row, 12] = slots[ring[k]]
            row += 1


def _runs(segments: Array, owners: Array) -> Array:
    """Runs of segments that join and have one owner.

    A place sees the nearest few runs in full and the rest as chords, so the root of the number of
    segments, over that few, is the best number for a run.
    """
    lengths = np.hypot(*(segments[:, 2:4] - segments[:, :2]).T)
    length = lengths.sum() / max(np.sqrt(8 * len(lengths)), _ARCS) or 1.0
    # A straight line has equal pieces, and rounding must not decide which run one of them is in.
    length *= 1 - 1e-9
    stretch = np.floor(lengths.cumsum() / length)
    breaks = np.ones(len(segments) + 1, bool)
    breaks[1:-1] = (stretch[1:] != stretch[:-1]) | (owners[1:] != owners[:-1])
    breaks[1:-1] |= (segments[1:, :2] != segments[:-1, 2:4]).any(axis=1) | (lengths[:-1] > length)
    return breaks.nonzero()[0]


def _run_lengths(segments: Array, runs: Array) -> Array:
    return np.add.reduceat(np.hypot(*(segments[:, 2:4] - segments[:, :2]).T), runs[:-1])


@compiled
def _add_edge(edge: Array, n: int, places: Array, out: Array) -> None:
    """The real part of the Cauchy integral of a density that is linear along the edge.

    ``places`` has the rows x, y and a factor, and two more to work in.
    """
    x, y, share, of_start, of_end = places[0], places[1], places[2], places[3], places[4]
    x0, y0, dx, dy = edge[0], edge[1], edge[6] - edge[0], edge[7] - edge[1]
    if dx * dx + dy * dy < 1e-24 * (x0 * x0 + y0 * y0 + 1e-200):
        return  # A run that turns back at a tip has no chord.
    scale = 1 / (dx * dx + dy * dy)
    for i in range(n):
        ax, ay = x0 - x[i], y0 - y[i]
        cross, along, first = ax * dy - ay * dx, ax * dx + ay * dy, ax * ax + ay * ay
        angle = arctan2(cross, first + along)
        ratio = ((ax + dx) ** 2 + (ay + dy) ** 2 + 1e-100) / (first + 1e-100)
        end, factor = (0.5 * cross * log(ratio) - along * angle) * scale, share[i] / (2 * np.pi)
        of_start[i], of_end[i] = factor * (angle - end), factor * end
    for k in range(4):
        row, at_start, at_end = out[k], edge[2 + k], edge[8 + k]
        for i in range(n):
            row[i] += at_start * of_start[i] + at_end * of_end[i]


@compiled
def _double_layer(rings: tuple, every: Array, work: tuple, out: Array) -> None:
    """``every`` is as ``places`` in `_add_edge`, and ``out`` is (coordinates, n)."""
    (edges, chords, runs, lengths), (some, sums, rows), n = rings, work, every.shape[1]
    for run in range(len(chords)):
        chord, count, first = chords[run], 0, 4 * int(chords[run, 12])
        x, y, far = every[0], every[1], every[2]
        scale = 1 / lengths[run] if runs[run + 1] - runs[run] > 1 else 1e100
        for i in range(n):
            t = np.sqrt((chord[0] - x[i]) ** 2 + (chord[1] - y[i]) ** 2 + 1e-150) * scale
            t = min(max((t - _NEAR) / (_FAR - _NEAR), 0.0), 1.0)
            far[i] = t * t * t * (10 - t * (15 - 6 * t))
        _add_edge(chord, n, every, out[first : first + 4])
        for i in range(n):
            if far[i] < 1:
                rows[count], some[0, count], some[1, count], some[2, count] = (
                    i,
                    x[i],
                    y[i],
                    1 - far[i],
                )
                sums[0, count] = sums[1, count] = sums[2, count] = sums[3, count] = 0.0
                count += 1
        for k in range(runs[run], runs[run + 1] if count else 0):
            _add_edge(edges[k], np.int64(count), some, sums)
        for k in range(4):
            for i in range(count):
                out[first + k, rows[i]] += sums[k, i]


@compiled
def foot(segment: Array, x: float, y: float) -> tuple[float, float]:
    """From the nearest place on the segment to (x, y)."""
    dx, dy, px, py = (
        segment[2] - segment[0],
        segment[3] - segment[1],
        x - segment[0],
        y - segment[1],
    )
    t = min(max((px * dx + py * dy) / (dx * dx + dy * dy), 0.0), 1.0)
    return px - t * dx, py - t * dy


@compiled
def _creases(
    xy: Array, lines: Array, runs: Array, lengths: Array, width: float, out: Array
) -> None:
    for i in range(len(xy)):
        x, y, nearest = xy[i, 0], xy[i, 1], _LEVEL * width
        for run in range(len(lengths)):
            first, stop = runs[run], runs[run + 1]
            if (lines[first, 0] - x) ** 2 + (lines[first, 1] - y) ** 2 < (
                nearest + lengths[run]
            ) ** 2:
                for k in range(first, stop):
                    dx, dy = foot(lines[k], x, y)
                    nearest = min(nearest, np.sqrt(dx * dx + dy * dy))
            if stop == len(lines) or lines[stop, 4] != lines[first, 4]:
                slot = int(lines[first, 4]) % _LINE_SLOTS
                out[i, slot] += width * (np.tanh(nearest / width) - np.tanh(_LEVEL))
                nearest = _LEVEL * width
