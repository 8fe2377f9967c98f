"""The double-layer potential of the density on the barriers' rings.

The potential jumps across a ring by the density there, and is harmonic everywhere else. It is a
sum over straight pieces, each of which has a closed form. Far from a run of short pieces, one
chord from its start to its end stands for them all.
"""

from typing import NamedTuple

import numpy as np

from geo_csrbf.core.compilation.borrowing import borrowed
from geo_csrbf.core.compilation.vector_math import arctan2, log
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.points import Array
from geo_csrbf.lines.rings import DENSITY_SIZE, Pieces, ring_pieces
from geo_csrbf.lines.segments import runs_of

_NEAR = 3.0
"""Within this many of its lengths from its start, a run is summed piece by piece."""
_FAR = 4.0
"""Beyond this many, its chord stands for it. Between the two they are blended, to avoid a step."""
_BATCH = 1024
"""This many places are worked on at a time, so that their arrays stay in cache."""


class DoubleLayer(NamedTuple):
    """The rings around some barriers, in the form that the compiled loops take."""

    pieces: Pieces
    chords: Pieces
    """There is one chord for each run of pieces."""
    run_starts: Array
    """Run k has the pieces from ``run_starts[k]`` up to ``run_starts[k + 1]``."""
    run_lengths: Array

    @classmethod
    def of(cls, barriers: Array) -> "DoubleLayer":
        pieces, rings = ring_pieces(barriers)
        starts, lengths = runs_of(pieces.segments, rings)
        first, last = starts[:-1], starts[1:] - 1
        chords = Pieces(
            segments=np.hstack([pieces.segments[first, :2], pieces.segments[last, 2:]]),
            start_density=pieces.start_density[first],
            end_density=pieces.end_density[last],
            slots=pieces.slots[first],
        )
        return cls(pieces, chords, starts, lengths)

    @property
    def n_coordinates(self) -> int:
        return DENSITY_SIZE * (int(self.chords.slots.max(initial=-1)) + 1)

    def potential(self, xy: Array) -> Array:
        """Return the potential (n, `n_coordinates`) at places that are not on a barrier."""
        n_coordinates = self.n_coordinates
        out = np.zeros((len(xy), n_coordinates))
        if not n_coordinates:
            return out
        for start in range(0, len(xy), _BATCH):
            batch = xy[start : start + _BATCH]
            size = len(batch)
            places = _Places(*np.empty((len(_Places._fields), size)))
            places.x[:], places.y[:] = batch.T
            near = _NearPlaces(
                places=_Places(*np.empty((len(_Places._fields), size))),
                rows=np.empty(size, np.int64),
                sums=np.empty((DENSITY_SIZE, size)),
            )
            sums = np.zeros((n_coordinates, size))
            _add_runs(self, places, near, sums)
            out[start : start + size] = sums.T
        return out


class _Places(NamedTuple):
    """Places to which the potential of a piece is added, with room for working it out."""

    x: Array
    y: Array
    share: Array
    """The factor by which the potential counts at each place."""
    start_weight: Array
    """Room for the weight that the density at the piece's start has at each place."""
    end_weight: Array


class _NearPlaces(NamedTuple):
    """Room for the places that are near one run."""

    places: _Places
    rows: Array
    """The position of each in its batch."""
    sums: Array
    """(`DENSITY_SIZE`, places): the potential of the run's pieces."""


@compiled
def _add_runs(layer: DoubleLayer, places: _Places, near: _NearPlaces, out: Array) -> None:
    """Add the potential of every run at ``places`` to ``out`` (coordinates, places)."""
    layer, places, near, out = borrowed((layer, places, near, out))
    x, y = places.x, places.y
    chord_share = places.share
    n_places = len(x)
    for run in range(len(layer.run_lengths)):
        first_piece, stop_piece = layer.run_starts[run], layer.run_starts[run + 1]
        first_coordinate = DENSITY_SIZE * layer.chords.slots[run]
        own = out[first_coordinate : first_coordinate + DENSITY_SIZE]
        start_x, start_y = layer.chords.segments[run, 0], layer.chords.segments[run, 1]
        # A run of one piece is its own chord, so every place counts as far from it.
        scale = 1 / layer.run_lengths[run] if stop_piece - first_piece > 1 else 1e100
        for i in range(n_places):
            distance = np.sqrt((start_x - x[i]) ** 2 + (start_y - y[i]) ** 2 + 1e-150) * scale
            t = min(max((distance - _NEAR) / (_FAR - _NEAR), 0.0), 1.0)
            chord_share[i] = t * t * t * (10 - t * (15 - 6 * t))
        _add_pieces(layer.chords, run, run + 1, places, n_places, own)

        n_near = 0
        for i in range(n_places):
            if chord_share[i] < 1:
                near.rows[n_near] = i
                near.places.x[n_near] = x[i]
                near.places.y[n_near] = y[i]
                near.places.share[n_near] = 1 - chord_share[i]
                for k in range(DENSITY_SIZE):
                    near.sums[k, n_near] = 0.0
                n_near += 1
        if n_near:
            _add_pieces(
                layer.pieces, first_piece, stop_piece, near.places, np.int64(n_near), near.sums
            )
        for k in range(DENSITY_SIZE):
            for i in range(n_near):
                own[k, near.rows[i]] += near.sums[k, i]


@compiled
def _add_pieces(pieces: Pieces, first: int, stop: int, places: _Places, n: int, out: Array) -> None:
    """Add the potential of the pieces from ``first`` up to ``stop``, at the first ``n`` places.

    That of one piece is the real part of the Cauchy integral of its linear density.
    """
    x, y, share, start_weight, end_weight = places
    segments = pieces.segments
    for piece in range(first, stop):
        x0, y0 = segments[piece, 0], segments[piece, 1]
        x1, y1 = segments[piece, 2], segments[piece, 3]
        dx, dy = x1 - x0, y1 - y0
        squared_length = dx * dx + dy * dy
        if squared_length < 1e-24 * (x0 * x0 + y0 * y0 + 1e-200):
            continue  # A run that turns back at a tip has a chord of no length.
        scale = 1 / squared_length
        for i in range(n):
            to_start_x, to_start_y = x0 - x[i], y0 - y[i]
            across = to_start_x * dy - to_start_y * dx
            along = to_start_x * dx + to_start_y * dy
            squared_to_start = to_start_x * to_start_x + to_start_y * to_start_y
            squared_to_end = (to_start_x + dx) ** 2 + (to_start_y + dy) ** 2
            # The two ends share the angle that the piece subtends at the place.
            angle = arctan2(across, squared_to_start + along)
            log_ratio = log((squared_to_end + 1e-100) / (squared_to_start + 1e-100))
            end_part = (0.5 * across * log_ratio - along * angle) * scale
            factor = share[i] / (2 * np.pi)
            start_weight[i] = factor * (angle - end_part)
            end_weight[i] = factor * end_part
        for k in range(DENSITY_SIZE):
            at_start, at_end = pieces.start_density[piece, k], pieces.end_density[piece, k]
            for i in range(n):
                out[k, i] += at_start * start_weight[i] + at_end * end_weight[i]
