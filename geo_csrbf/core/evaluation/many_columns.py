"""Kernel expansions and bicubic lattices with many columns, which share their kernel values.

A further column then costs about a tenth of the first. Values are (places, columns).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from geo_csrbf.core.boxes import touching
from geo_csrbf.core.covariance.levels import Covariance, LevelTable, add_covariance
from geo_csrbf.core.evaluation.blending import ramp
from geo_csrbf.core.evaluation.lattice import Lattice
from geo_csrbf.core.evaluation.targets import Targets
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.points import Array, Sized


class Sums:
    """Values at some places, in the order of their `Targets`, for summands to add to."""

    def __init__(self, xy: Array, columns: int) -> None:
        self.targets = Targets(xy)
        self.xy = np.column_stack([self.targets.x.ravel(), self.targets.y.ravel()])
        self.values = np.zeros((len(self.xy), columns))

    def result(self) -> Array:
        """In the order in which the places were given."""
        numbers = np.arange(len(self.xy), dtype=float)[None]
        return self.values.take(self.targets.unpack(numbers)[0].astype(np.intp), axis=0)


@dataclass(frozen=True)
class TileColumns:
    """As `Expansion`: each tile's box, its centres (2, n) and its coefficients (n, columns)."""

    covariance: Covariance
    blend: float
    boxes: Array
    centres: Sequence[Array]
    coefficients: Sequence[Array]

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in (*self.centres, *self.coefficients))

    def add(self, sums: Sums) -> None:
        targets = sums.targets
        lanes, columns = targets.x.shape[1], sums.values.shape[1]
        for t in touching(self.boxes, targets.box, self.blend):
            box, size = self.boxes[t], len(self.coefficients[t])
            shapes = size, size * lanes, size * lanes, (size, columns), (lanes, columns)
            _add_tile(
                (self.centres[t], self.coefficients[t], box, self.blend),
                self.covariance.table,
                touching(targets.edges.T, box, self.blend),
                (targets.edges, targets.x, targets.y),
                tuple(map(np.empty, shapes)),
                sums.values,
            )


@dataclass(frozen=True)
class LatticeColumns(Sized):
    """As `Lattice`, with coefficients (nodes along x, nodes along y, columns)."""

    placement: Array
    coefficients: Array

    @classmethod
    def of(
        cls, bounds: Array, step: float, columns: int, parts: Sequence[TileColumns]
    ) -> LatticeColumns:
        shape = Lattice.shape(bounds, parts[0].covariance.radius, step)
        first = (bounds[:2] + bounds[2:] - step * (np.array(shape) - 1)) / 2
        sums = Sums(first + step * np.indices(shape).reshape(2, -1).T, columns)
        for part in parts:
            part.add(sums)
        values = sums.result().reshape(*shape, columns)
        for axis in (0, 1):
            scipy.ndimage.spline_filter1d(values, axis=axis, output=values)
        values[:3] = values[-3:] = values[:, :3] = values[:, -3:] = 0.0
        return cls(np.append(first, step), values)

    def add(self, sums: Sums) -> None:
        nx, ny, columns = self.coefficients.shape
        nodes = self.coefficients.reshape(-1, columns)
        _add_lattice(nodes, nx, ny, self.placement, sums.xy, sums.values)


@compiled
def _add_tile(
    tile: tuple, terms: LevelTable, groups: Array, places: tuple, work: tuple, out: Array
) -> None:
    (centres, c, box, blend), (radii, _weights, _table, _is_wendland) = tile, terms
    (edges, tx, ty), (gaps, distance, kernel, near, product) = places, work
    cx, cy, lanes, columns = centres[0], centres[1], tx.shape[1], out.shape[1]
    for g in groups:
        x, y, count = tx[g], ty[g], 0
        xmin, ymin, xmax, ymax = edges[0, g], edges[1, g], edges[2, g], edges[3, g]
        for i in range(len(cx)):
            dx = abs(cx[i] - xmin) + abs(cx[i] - xmax) - (xmax - xmin)
            dy = abs(cy[i] - ymin) + abs(cy[i] - ymax) - (ymax - ymin)
            gaps[i] = dx * dx + dy * dy
        limit = 4 * radii[-1] ** 2
        for i in range(len(cx)):
            if gaps[i] < limit:
                x0, y0, start = cx[i], cy[i], np.uint64(count * lanes)
                for t in range(lanes):
                    distance[start + np.uint64(t)] = np.sqrt((x[t] - x0) ** 2 + (y[t] - y0) ** 2)
                for k in range(columns):
                    near[count, k] = c[i, k]
                count += 1
        if count == 0:
            continue
        used = kernel[: count * lanes]
        used.fill(0.0)
        add_covariance(distance, count * lanes, terms, used)
        np.dot(used.reshape(count, lanes).T, near[:count], product)
        for t in range(lanes):
            share = ramp(x[t], box[0], box[2], blend) * ramp(y[t], box[1], box[3], blend)
            row = np.uint64(g * lanes + t)
            for k in range(columns):
                out[row, k] += share * product[t, k]


@compiled
def cubic_weights(t: float) -> tuple[float, float, float, float]:
    """Of the four B-splines that reach a place ``t`` of the way through a cell."""
    s = 1.0 - t
    return s * s * s / 6, t * t * (t / 2 - 1) + 2 / 3, s * s * (s / 2 - 1) + 2 / 3, t * t * t / 6


@compiled
def _add_lattice(nodes: Array, nx: int, ny: int, placement: Array, xy: Array, out: Array) -> None:
    scale = 1.0 / placement[2]
    for p in range(len(xy)):
        u, v = (xy[p, 0] - placement[0]) * scale, (xy[p, 1] - placement[1]) * scale
        if not (1 <= u < nx - 2 and 1 <= v < ny - 2):
            continue
        i, j = int(u), int(v)
        along, (b0, b1, b2, b3) = cubic_weights(u - i), cubic_weights(v - j)
        for a in range(4):
            first, weight = (i - 1 + a) * ny + j - 1, along[a]
            r0, r1 = np.uint64(first), np.uint64(first + 1)
            r2, r3 = np.uint64(first + 2), np.uint64(first + 3)
            for k in range(out.shape[1]):
                out[p, k] += weight * (
                    b0 * nodes[r0, k] + b1 * nodes[r1, k] + b2 * nodes[r2, k] + b3 * nodes[r3, k]
                )
