"""Tiles' kernel expansions, blended by a partition of unity, and their evaluation.

A tile's weight is the indicator of its box convolved with a smooth bump. The boxes partition
the plane, so the weights sum to one without normalising, whatever their sizes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from geo_csrbf.core.boxes import touching
from geo_csrbf.core.compilation.primitives import bisect
from geo_csrbf.core.compilation.simd import LANES, load, store, zeros
from geo_csrbf.core.covariance.levels import (
    Covariance,
    LevelTable,
    add_covariance,
    look_up,
    wendland,
    wendland_lanes,
)
from geo_csrbf.core.evaluation.blending import ramp, ramp_derivatives
from geo_csrbf.core.evaluation.targets import Targets
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.points import Array, Sized

DERIVATIVES = ("value", "dx", "dy", "dxx", "dxy", "dyy")
_Tile = tuple[Array, Array, int, Array, float]
"""Centres (x, y, coefficient), the groups of `_pair_up` and their number, the box and the blend."""


@dataclass(frozen=True)
class Expansion(Sized):
    """Σₜ wₜ(x) Σᵢ cₜᵢ K(x, xᵢ) over some tiles of one level."""

    xy: Array
    """(sites, 2) centres, shared by the tiles."""
    boxes: Array
    """(tiles, 4) xmin, ymin, xmax, ymax; infinite at the edge of the layout."""
    axes: Array
    """(tiles,) the axis along which a tile's centres are sorted."""
    starts: Array
    """(tiles + 1,) where each tile's run of ``rows`` and ``coefficients`` begins."""
    rows: Array
    coefficients: Array
    """(columns, len(rows))"""

    def add(
        self, mix: Array, covariance: Covariance, blend: float, targets: Targets, out: Array
    ) -> None:
        """Add a mix of the columns to ``out``: (1, 3 or 6, groups, lanes), as in `DERIVATIVES`."""
        mix = np.ascontiguousarray(mix)  # A strided one would be compiled for anew.
        loop = _add_values if len(out) == 1 else _add_derivatives
        longest = np.diff(self.starts).max(initial=0)
        groups, centres = np.empty((3, len(targets.x)), np.int64), np.empty((3, longest))
        scratch = np.empty((8, targets.x.shape[1])), np.empty(longest + 1, np.int64)
        places = targets.edges, targets.x, targets.y
        for t in touching(self.boxes, targets.box, blend):
            run, box = slice(self.starts[t], self.starts[t + 1]), self.boxes[t]
            _copy_centres(self.xy, self.rows[run], self.coefficients, run.start, mix, centres)
            along = centres[self.axes[t], : run.stop - run.start]
            touched = _pair_up(
                along, self.axes[t], covariance.radius, box, blend, places[0], groups
            )
            loop((centres, groups, touched, box, blend), covariance.table, places, scratch, out)


@compiled
def _copy_centres(xy: Array, rows: Array, c: Array, start: int, mix: Array, out: Array) -> None:
    for i, row in enumerate(rows):
        total = 0.0
        for column in range(len(mix)):
            total += mix[column] * c[column, start + i]
        out[0, i], out[1, i], out[2, i] = xy[row, 0], xy[row, 1], total


@compiled
def _pair_up(
    along: Array, axis: int, reach: float, box: Array, blend: float, edges: Array, groups: Array
) -> int:
    """List the groups that a tile touches, each with its run of the centres sorted ``along``."""
    count, zero = 0, np.int64(0)
    xmin, ymin, xmax, ymax = box[0] - blend, box[1] - blend, box[2] + blend, box[3] + blend
    for g in range(edges.shape[1]):
        if edges[2, g] > xmin and edges[0, g] < xmax and edges[3, g] > ymin and edges[1, g] < ymax:
            groups[0, count] = g
            groups[1, count] = bisect(along, zero, len(along), edges[axis, g] - reach)
            groups[2, count] = bisect(along, zero, len(along), edges[axis + 2, g] + reach)
            count += 1
    return count


@compiled
def _in_reach(
    cx: Array, cy: Array, groups: Array, k: int, edges: Array, reach: float, rows: Array
) -> int:
    """List the centres that reach a group's bounding box, without a branch to mispredict."""
    count, g, first, last = 0, groups[0, k], groups[1, k], groups[2, k]
    x, y = cx[first:last], cy[first:last]
    xmin, ymin, xmax, ymax = edges[0, g], edges[1, g], edges[2, g], edges[3, g]
    for i in range(len(x)):
        dx = abs(x[i] - xmin) + abs(x[i] - xmax) - (xmax - xmin)
        dy = abs(y[i] - ymin) + abs(y[i] - ymax) - (ymax - ymin)
        rows[np.uint64(count)] = first + i
        count += dx * dx + dy * dy < 4 * reach * reach
    return count


@compiled
def _add_values(tile: _Tile, terms: LevelTable, places: tuple, work: tuple, out: Array) -> None:
    (centres, groups, touched, box, blend), (radii, weights, _table, is_wendland) = tile, terms
    (edges, tx, ty), (scratch, rows), cx, cy, c = places, work, centres[0], centres[1], centres[2]
    total, distance, covariance = scratch[0], scratch[1], scratch[2]
    lanes = len(total)
    for k in range(touched):
        x, y = tx[groups[0, k]], ty[groups[0, k]]
        count = _in_reach(cx, cy, groups, k, edges, radii[-1], rows)
        if is_wendland and len(radii) == 1:
            scale, weight = 1.0 / radii[0], weights[0]
            for t in range(0, lanes, 2 * LANES):
                xa, xb, ya, yb = load(x, t), load(x, t + LANES), load(y, t), load(y, t + LANES)
                a = b = zeros()
                for i in range(count):
                    row = np.uint64(rows[i])
                    a = a + wendland_lanes(xa - cx[row], ya - cy[row], scale, weight * c[row])
                    b = b + wendland_lanes(xb - cx[row], yb - cy[row], scale, weight * c[row])
                store(total, t, a)
                store(total, t + LANES, b)
        else:
            for t in range(lanes):
                total[t] = 0.0
            for i in range(count):
                x0, y0, c0 = cx[rows[i]], cy[rows[i]], c[rows[i]]
                for t in range(lanes):
                    distance[t], covariance[t] = np.sqrt((x[t] - x0) ** 2 + (y[t] - y0) ** 2), 0.0
                add_covariance(distance, lanes, terms, covariance)
                for t in range(lanes):
                    total[t] += c0 * covariance[t]
        result = out[0, groups[0, k]]
        xmin, ymin, xmax, ymax = box[0], box[1], box[2], box[3]
        for t in range(lanes):
            result[t] += total[t] * ramp(x[t], xmin, xmax, blend) * ramp(y[t], ymin, ymax, blend)


@compiled
def _add_derivatives(
    tile: _Tile, terms: LevelTable, places: tuple, work: tuple, out: Array
) -> None:
    (centres, groups, touched, box, blend), (radii, weights, table, is_wendland) = tile, terms
    (edges, tx, ty), (scratch, rows), cx, cy, c = places, work, centres[0], centres[1], centres[2]
    # With p = ψ′/r and q = ψ″ − p, the gradient is p·d and the Hessian p·I + q·ddᵀ/r².
    f, fx, fy = scratch[0], scratch[1], scratch[2]
    fxx, fxy, fyy = scratch[3], scratch[4], scratch[5]
    p, q = scratch[6], scratch[7]
    lanes = len(f)
    for k in range(touched):
        g = groups[0, k]
        x, y = tx[g], ty[g]
        count = _in_reach(cx, cy, groups, k, edges, radii[-1], rows)
        scratch.fill(0.0)
        for i in range(count):
            x0, y0 = cx[rows[i]], cy[rows[i]]
            for j in range(len(radii)):
                scale, weight = 1.0 / radii[j], c[rows[i]] * weights[j]
                if is_wendland:
                    for t in range(lanes):
                        r = scale * np.sqrt((x[t] - x0) ** 2 + (y[t] - y0) ** 2)
                        rest = 1.0 - r if r < 1.0 else 0.0
                        f[t] += weight * wendland(r)
                        p[t], q[t] = -20 * rest * rest * rest, 60 * rest * rest / (r + 1e-100)
                else:
                    for t in range(lanes):
                        r = scale * np.sqrt((x[t] - x0) ** 2 + (y[t] - y0) ** 2)
                        f[t] += weight * look_up(table, np.int64(0), r)
                        bend = look_up(table, np.int64(2), r)
                        p[t] = look_up(table, np.int64(1), r) / r if r > 1e-7 else bend
                        q[t] = (bend - p[t]) / (r * r + 1e-100)
                weight *= scale * scale
                for t in range(lanes):
                    fx[t] += weight * p[t] * (x[t] - x0)
                    fy[t] += weight * p[t] * (y[t] - y0)
                if len(out) == 6:
                    for t in range(lanes):
                        dx, dy = scale * (x[t] - x0), scale * (y[t] - y0)
                        fxx[t] += weight * (p[t] + q[t] * dx * dx)
                        fxy[t] += weight * q[t] * dx * dy
                        fyy[t] += weight * (p[t] + q[t] * dy * dy)
        for t in range(lanes):
            u, v = ramp(x[t], box[0], box[2], blend), ramp(y[t], box[1], box[3], blend)
            du, ddu = ramp_derivatives(x[t], box[0], box[2], blend)
            dv, ddv = ramp_derivatives(y[t], box[1], box[3], blend)
            out[0, g, t] += u * v * f[t]
            out[1, g, t] += v * (u * fx[t] + du * f[t])
            out[2, g, t] += u * (v * fy[t] + dv * f[t])
            if len(out) == 6:
                out[3, g, t] += v * (u * fxx[t] + 2 * du * fx[t] + ddu * f[t])
                out[4, g, t] += u * v * fxy[t] + du * v * fy[t] + u * dv * fx[t] + du * dv * f[t]
                out[5, g, t] += u * (v * fyy[t] + 2 * dv * fy[t] + ddv * f[t])
