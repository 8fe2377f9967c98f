"""The kernel expansions of some tiles, blended by the weights of their boxes, and their values."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.boxes import touching
from geo_csrbf.core.compilation.borrowing import borrowed
from geo_csrbf.core.compilation.primitives import bisect
from geo_csrbf.core.compilation.simd import LANES, load, store
from geo_csrbf.core.covariance.levels import (
    Covariance,
    LevelTable,
    add_covariance,
    add_level,
    level_curvature,
    level_slope,
    wendland_lanes,
)
from geo_csrbf.core.evaluation.blending import ramp, ramp_derivatives
from geo_csrbf.core.evaluation.targets import XMAX, XMIN, YMAX, YMIN, Targets
from geo_csrbf.core.jit import compiled, inlined
from geo_csrbf.core.points import Array, Sized


class _Tile(NamedTuple):
    """One tile, with its centres sorted along ``axis``."""

    x: Array
    y: Array
    axis: int
    box: Array
    blend: float
    groups: Array
    """The groups of targets in whose boxes it has any weight."""
    in_reach: Array
    """Room for the rows of the centres that reach one group of targets."""


class _Groups(NamedTuple):
    """The arrays of `Targets`."""

    x: Array
    y: Array
    edges: Array


class _LaneWork(NamedTuple):
    """Room for a number at each target of a group."""

    distance: Array
    kernel: Array
    slope: Array
    curvature: Array
    sums: Array
    """(6, targets): a tile's value and derivatives before it is blended."""


class _MatrixWork(NamedTuple):
    """Room for the kernels between a group of targets and the centres in reach of it."""

    distance: Array
    kernel: Array
    coefficients: Array
    product: Array


@dataclass(frozen=True)
class Expansion(Sized):
    """Σₜ wₜ(x) Σᵢ cₜᵢ K(x, xᵢ) over some tiles t, where wₜ is the `box_weight` of the tile."""

    xy: Array
    """(sites, 2) centres, shared by the tiles."""
    boxes: Array
    """(tiles, 4) xmin, ymin, xmax, ymax; infinite at the edge of the layout."""
    axes: Array
    """(tiles,) the axis along which a tile's centres are sorted."""
    starts: Array
    """(tiles + 1,) where each tile's run of ``rows`` and ``coefficients`` begins."""
    rows: Array
    """The rows in ``xy`` of each tile's centres."""
    coefficients: Array
    """(columns, len(rows))"""

    def add(
        self, mix: Array, covariance: Covariance, blend: float, targets: Targets, out: Array
    ) -> None:
        """Add a linear combination of the columns to ``out``, a jet of shape (rows, groups, lanes).

        A ``mix`` that is shorter than the columns leaves out the rest.
        """
        loop = _add_values if len(out) == 1 else _add_derivatives
        groups, lanes = _Groups(targets.x, targets.y, targets.edges), targets.x.shape[1]
        work = _LaneWork._make([*np.empty((4, lanes)), np.empty((6, lanes))])
        for tile, run in self._tiles_near(targets, blend):
            loop(
                tile, mix @ self.coefficients[: len(mix), run], covariance.table, groups, work, out
            )

    def add_columns(
        self, covariance: Covariance, blend: float, targets: Targets, out: Array
    ) -> None:
        """Add every column to ``out``, of shape (groups × lanes, columns).

        The columns share their kernel values, so a further one costs a tenth of the first.
        """
        groups, lanes = _Groups(targets.x, targets.y, targets.edges), targets.x.shape[1]
        for tile, run in self._tiles_near(targets, blend):
            coefficients = np.ascontiguousarray(self.coefficients[:, run].T)
            distance, kernel = np.empty((2, len(tile.x) * lanes))
            product = np.empty((lanes, out.shape[1]))
            work = _MatrixWork(distance, kernel, np.empty_like(coefficients), product)
            _add_columns(tile, coefficients, covariance.table, groups, work, out)

    def _tiles_near(self, targets: Targets, blend: float) -> Iterator[tuple[_Tile, slice]]:
        longest = np.diff(self.starts).max(initial=0)
        (x, y), in_reach = np.empty((2, longest)), np.empty(longest + 1, np.int64)
        groups = np.empty(len(targets.x), np.int64)
        for number in touching(self.boxes, targets.box, blend):
            run = slice(self.starts[number], self.starts[number + 1])
            size, axis = run.stop - run.start, int(self.axes[number])
            _copy_centres(self.xy, self.rows[run], x, y)
            box = self.boxes[number]
            n_groups = _list_groups(box, blend, targets.edges, groups)
            yield _Tile(x[:size], y[:size], axis, box, blend, groups[:n_groups], in_reach), run


@compiled
def _copy_centres(xy: Array, rows: Array, x: Array, y: Array) -> None:
    for i, row in enumerate(rows):
        x[i], y[i] = xy[row, 0], xy[row, 1]


@compiled
def _list_groups(box: Array, blend: float, edges: Array, out: Array) -> int:
    """List the groups that are within ``blend`` of a tile's box, and count them."""
    xmin, xmax = box[XMIN] - blend, box[XMAX] + blend
    ymin, ymax = box[YMIN] - blend, box[YMAX] + blend
    count = 0
    for group in range(edges.shape[1]):
        along_x = edges[XMAX, group] > xmin and edges[XMIN, group] < xmax
        if along_x and edges[YMAX, group] > ymin and edges[YMIN, group] < ymax:
            out[count] = group
            count += 1
    return count


@inlined
def _weight(tile: _Tile, x: float, y: float) -> float:
    box = tile.box
    return ramp(x, box[0], box[2], tile.blend) * ramp(y, box[1], box[3], tile.blend)


@inlined
def _list_in_reach(tile: _Tile, edges: Array, group: int, reach: float) -> int:
    """List the centres that reach the box of a group in ``tile.in_reach``, and count them."""
    along, zero = tile.y if tile.axis else tile.x, np.int64(0)
    first = bisect(along, zero, len(along), edges[XMIN + tile.axis, group] - reach)
    last = bisect(along, zero, len(along), edges[XMAX + tile.axis, group] + reach)
    x, y, rows, count = tile.x[first:last], tile.y[first:last], tile.in_reach, 0
    xmin, xmax = edges[XMIN, group], edges[XMAX, group]
    ymin, ymax = edges[YMIN, group], edges[YMAX, group]
    for i in range(len(x)):
        rows[np.uint64(count)] = first + i
        count += _is_in_reach(x[i], y[i], xmin, ymin, xmax, ymax, reach)
    return count


@inlined
def _keep_in_reach(tile: _Tile, edges: Array, group: int, reach: float, listed: int) -> int:
    """As `_list_in_reach`, from among the centres that are ``listed`` already."""
    rows, count = tile.in_reach, 0
    xmin, xmax = edges[XMIN, group], edges[XMAX, group]
    ymin, ymax = edges[YMIN, group], edges[YMAX, group]
    for i in range(listed):
        row = np.uint64(rows[i])
        rows[np.uint64(count)] = row
        count += _is_in_reach(tile.x[row], tile.y[row], xmin, ymin, xmax, ymax, reach)
    return count


@inlined
def _is_in_reach(
    x: float, y: float, xmin: float, ymin: float, xmax: float, ymax: float, reach: float
) -> bool:
    # These are twice the gaps to the box. A loop over them has no branch to mispredict.
    dx = abs(x - xmin) + abs(x - xmax) - (xmax - xmin)
    dy = abs(y - ymin) + abs(y - ymax) - (ymax - ymin)
    return dx * dx + dy * dy < 4 * reach * reach


@inlined
def _distances(x: Array, y: Array, centre_x: float, centre_y: float, out: Array) -> None:
    for t in range(len(x)):
        out[t] = np.sqrt((x[t] - centre_x) ** 2 + (y[t] - centre_y) ** 2)


@compiled
def _add_columns(
    tile: _Tile,
    coefficients: Array,
    levels: LevelTable,
    groups: _Groups,
    work: _MatrixWork,
    out: Array,
) -> None:
    tile, levels, groups, work = borrowed((tile, levels, groups, work))
    lanes, columns = groups.x.shape[1], out.shape[1]
    for group in tile.groups:
        x, y = groups.x[group], groups.y[group]
        count = _list_in_reach(tile, groups.edges, group, levels.radii[-1])
        if count == 0:
            continue
        for i in range(count):
            row = tile.in_reach[i]
            _distances(x, y, tile.x[row], tile.y[row], work.distance[i * lanes :])
            for column in range(columns):
                work.coefficients[i, column] = coefficients[row, column]
        kernel = work.kernel[: count * lanes]
        kernel.fill(0.0)
        add_covariance(work.distance, count * lanes, levels, kernel)
        np.dot(kernel.reshape(count, lanes).T, work.coefficients[:count], work.product)
        for t in range(lanes):
            weight, target = _weight(tile, x[t], y[t]), np.uint64(group * lanes + t)
            for column in range(columns):
                out[target, column] += weight * work.product[t, column]


@compiled
def _add_values(
    tile: _Tile, c: Array, levels: LevelTable, groups: _Groups, work: _LaneWork, out: Array
) -> None:
    """As `_add_columns` for the one column of coefficients ``c``, which needs no matrix."""
    tile, c, levels, groups, work, out = borrowed((tile, c, levels, groups, work, out))
    total, kernel, rows, lanes = work.sums[0], work.kernel, tile.in_reach, groups.x.shape[1]
    for group in tile.groups:
        x, y = groups.x[group], groups.y[group]
        count = _list_in_reach(tile, groups.edges, group, levels.radii[-1])
        for t in range(lanes):
            total[t] = 0.0
        if levels.is_wendland:
            for level in range(len(levels.radii) - 1, -1, -1):
                _add_wendland(tile, count, c, levels, level, x, y, total)
                if level:
                    count = _keep_in_reach(
                        tile, groups.edges, group, levels.radii[level - 1], count
                    )
        else:
            for i in range(count):
                _distances(x, y, tile.x[rows[i]], tile.y[rows[i]], work.distance)
                for t in range(lanes):
                    kernel[t] = 0.0
                add_covariance(work.distance, lanes, levels, kernel)
                coefficient = c[rows[i]]
                for t in range(lanes):
                    total[t] += coefficient * kernel[t]
        result, blend = out[0, group], tile.blend
        xmin, ymin, xmax, ymax = tile.box[0], tile.box[1], tile.box[2], tile.box[3]
        for t in range(lanes):
            result[t] += total[t] * ramp(x[t], xmin, xmax, blend) * ramp(y[t], ymin, ymax, blend)


@inlined
def _add_wendland(
    tile: _Tile,
    count: int,
    c: Array,
    levels: LevelTable,
    level: int,
    x: Array,
    y: Array,
    out: Array,
) -> None:
    """Add the sum of one Wendland level, with two vectors of targets kept in registers."""
    scale, weight, is_c4 = 1.0 / levels.radii[level], levels.weights[level], levels.is_c4
    centre_x, centre_y, rows = tile.x, tile.y, tile.in_reach
    for t in range(0, len(x), 2 * LANES):
        xa, xb, ya, yb = load(x, t), load(x, t + LANES), load(y, t), load(y, t + LANES)
        a, b = load(out, t), load(out, t + LANES)
        for i in range(count):
            row = np.uint64(rows[i])
            own_x, own_y, own_weight = centre_x[row], centre_y[row], weight * c[row]
            a = a + wendland_lanes(xa - own_x, ya - own_y, scale, own_weight, is_c4)
            b = b + wendland_lanes(xb - own_x, yb - own_y, scale, own_weight, is_c4)
        store(out, t, a)
        store(out, t + LANES, b)


@compiled
def _add_derivatives(
    tile: _Tile, c: Array, levels: LevelTable, groups: _Groups, work: _LaneWork, out: Array
) -> None:
    """With p the `level_slope`, q the `level_curvature` and d the offset from a centre, the
    gradient of a kernel is p d, and its Hessian is p I + q ddᵀ."""
    tile, c, levels, groups, work, out = borrowed((tile, c, levels, groups, work, out))
    sums, kernel, p, q, lanes = work.sums, work.kernel, work.slope, work.curvature, len(work.slope)
    f, fx, fy, fxx, fxy, fyy = sums[0], sums[1], sums[2], sums[3], sums[4], sums[5]
    curved_lanes = lanes if len(out) == len(sums) else 0
    for group in tile.groups:
        x, y = groups.x[group], groups.y[group]
        sums.fill(0.0)
        for i in range(_list_in_reach(tile, groups.edges, group, levels.radii[-1])):
            row = tile.in_reach[i]
            centre_x, centre_y, coefficient = tile.x[row], tile.y[row], c[row]
            _distances(x, y, centre_x, centre_y, work.distance)
            for level in range(len(levels.radii)):
                for t in range(lanes):
                    kernel[t] = 0.0
                add_level(work.distance, lanes, levels, level, kernel)
                level_slope(work.distance, lanes, levels, level, p)
                level_curvature(work.distance, curved_lanes, levels, level, q)
                for t in range(lanes):
                    f[t] += coefficient * kernel[t]
                    fx[t] += coefficient * p[t] * (x[t] - centre_x)
                    fy[t] += coefficient * p[t] * (y[t] - centre_y)
                for t in range(curved_lanes):
                    dx, dy = x[t] - centre_x, y[t] - centre_y
                    fxx[t] += coefficient * (p[t] + q[t] * dx * dx)
                    fxy[t] += coefficient * q[t] * dx * dy
                    fyy[t] += coefficient * (p[t] + q[t] * dy * dy)
        box, blend = tile.box, tile.blend
        for t in range(lanes):
            # The product rule, for the tile's weight u(x) v(y).
            u, v = ramp(x[t], box[0], box[2], blend), ramp(y[t], box[1], box[3], blend)
            du, ddu = ramp_derivatives(x[t], box[0], box[2], blend)
            dv, ddv = ramp_derivatives(y[t], box[1], box[3], blend)
            out[0, group, t] += u * v * f[t]
            out[1, group, t] += v * (u * fx[t] + du * f[t])
            out[2, group, t] += u * (v * fy[t] + dv * f[t])
            if curved_lanes:
                out[3, group, t] += v * (u * fxx[t] + 2 * du * fx[t] + ddu * f[t])
                out[4, group, t] += v * (u * fxy[t] + du * fy[t]) + dv * (u * fx[t] + du * f[t])
                out[5, group, t] += u * (v * fyy[t] + 2 * dv * fy[t] + ddv * f[t])
