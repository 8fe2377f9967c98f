"""Tiles' kernel expansions, blended by a partition of unity, and their evaluation.

A tile's weight is the indicator of its box convolved with a smooth bump. The boxes partition
the plane, so the weights sum to one without normalising, whatever their sizes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from geo_csrbf.core.covariance import Covariance, add_covariance, look_up, wendland
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.points import Array

_LANES = 32
DERIVATIVES = ("value", "dx", "dy", "dxx", "dxy", "dyy")


class Targets:
    """Places to evaluate at, packed into compact groups that fill the vector lanes."""

    def __init__(self, xy: Array) -> None:
        self.xy = xy
        n = len(xy)
        groups = -(-n // _LANES)
        width, height = (np.ptp(xy[:, axis]) + 1e-300 for axis in (0, 1))
        per_strip = int(np.clip(np.sqrt(groups * min(height / width, 1e12)), 1, groups)) * _LANES
        order = np.argsort(xy[:, 0])
        whole = n - n % per_strip
        for strips in (order[:whole].reshape(-1, per_strip), order[whole:].reshape(1, -1)):
            strips[:] = np.take_along_axis(strips, np.argsort(xy[strips, 1], axis=1), axis=1)
        self._order = order
        padded = np.concatenate([order, np.full(groups * _LANES - n, order[-1])])
        self.x, self.y = (xy[padded, axis].reshape(groups, _LANES) for axis in (0, 1))
        self.boxes = np.column_stack([self.x.min(1), self.y.min(1), self.x.max(1), self.y.max(1)])

    def zeros(self, rows: int) -> Array:
        return np.zeros((rows, *self.x.shape))

    def unpack(self, packed: Array) -> Array:
        """(rows, groups, lanes) back to (rows, n) in the order given."""
        out = np.empty((len(packed), len(self.xy)))
        for row, values in zip(out, packed, strict=True):
            row[self._order] = values.ravel()[: len(self.xy)]
        return out


@dataclass(frozen=True)
class Expansion:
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
        reach = covariance.radius
        low, high = targets.boxes[:, :2].min(axis=0), targets.boxes[:, 2:].max(axis=0)
        near = (self.boxes[:, :2] - blend <= high) & (self.boxes[:, 2:] + blend >= low)
        terms = covariance.terms
        gxmin, gymin, gxmax, gymax = targets.boxes.T.copy()
        for t in np.flatnonzero(near.all(axis=1)):
            xmin, ymin, xmax, ymax = box = self.boxes[t]
            touched = (gxmax > xmin - blend) & (gxmin < xmax + blend)
            groups = np.flatnonzero(touched & (gymax > ymin - blend) & (gymin < ymax + blend))
            run = slice(self.starts[t], self.starts[t + 1])
            centres = self.xy[self.rows[run]].T.copy()
            axis, bounds = self.axes[t], targets.boxes[groups]
            first = np.searchsorted(centres[axis], bounds[:, axis] - reach)
            last = np.searchsorted(centres[axis], bounds[:, axis + 2] + reach)
            c = mix @ self.coefficients[:, run]
            where = groups, first, last, bounds, targets.x, targets.y, box, blend
            scratch = np.empty((8, _LANES)), np.empty(len(c), np.int64)
            loop = _add_values if len(out) == 1 else _add_derivatives
            loop(centres[0], centres[1], c, *terms, *where, *scratch, out)


def box_weight(xy: Array, box: Array, blend: float) -> Array:
    """A tile's weight in the partition of unity."""
    out = np.empty(len(xy))
    _box_weights(np.ascontiguousarray(xy), box, blend, out)
    return out


@compiled
def _box_weights(xy: Array, box: Array, blend: float, out: Array) -> None:
    for i in range(len(xy)):
        out[i] = ramp(xy[i, 0], box[0], box[2], blend) * ramp(xy[i, 1], box[1], box[3], blend)


@compiled
def _rise(x: float, edge: float, blend: float) -> float:
    t = (x - edge) * (0.5 / blend) + 0.5
    return 0.0 if t < 0.0 else (1.0 if t > 1.0 else t)


@compiled
def ramp(x: float, low: float, high: float, blend: float) -> float:
    """The indicator of [low, high], made C² by a quintic step within ``blend`` of each end."""
    a, b = _rise(x, low, blend), _rise(x, high, blend)
    return a * a * a * (10 - a * (15 - 6 * a)) - b * b * b * (10 - b * (15 - 6 * b))


@compiled
def _ramp_derivatives(x: float, low: float, high: float, blend: float) -> tuple[float, float]:
    a, b = _rise(x, low, blend), _rise(x, high, blend)
    first = (a * (1 - a)) ** 2 - (b * (1 - b)) ** 2
    second = a * (1 - a) * (1 - 2 * a) - b * (1 - b) * (1 - 2 * b)
    return 15 * first / blend, 15 * second / blend**2


@compiled
def _in_reach(
    cx: Array, cy: Array, first: int, last: int, bounds: Array, reach: float, rows: Array
) -> int:
    """List the centres that reach a group's bounding box, without a branch to mispredict."""
    count = 0
    x, y = cx[first:last], cy[first:last]
    xmin, ymin, xmax, ymax = bounds[0], bounds[1], bounds[2], bounds[3]
    for i in range(len(x)):
        dx = abs(x[i] - xmin) + abs(x[i] - xmax) - (xmax - xmin)
        dy = abs(y[i] - ymin) + abs(y[i] - ymax) - (ymax - ymin)
        rows[count] = first + i
        count += dx * dx + dy * dy < 4 * reach * reach
    return count


@compiled
def _add_values(
    cx: Array,
    cy: Array,
    c: Array,
    radii: Array,
    weights: Array,
    table: Array,
    plain: bool,
    groups: Array,
    first: Array,
    last: Array,
    bounds: Array,
    tx: Array,
    ty: Array,
    box: Array,
    blend: float,
    scratch: Array,
    rows: Array,
    out: Array,
) -> None:
    total, distance, covariance = scratch[0], scratch[1], scratch[2]
    lanes = len(total)
    for k in range(len(groups)):
        x, y = tx[groups[k]], ty[groups[k]]
        count = _in_reach(cx, cy, first[k], last[k], bounds[k], radii[-1], rows)
        for t in range(lanes):
            total[t] = 0.0
        for i in range(count):
            x0, y0, c0 = cx[rows[i]], cy[rows[i]], c[rows[i]]
            if plain and len(radii) == 1:
                scale, weight = 1.0 / radii[0], c0 * weights[0]
                for t in range(lanes):
                    total[t] += weight * wendland(
                        scale * np.sqrt((x[t] - x0) ** 2 + (y[t] - y0) ** 2)
                    )
                continue
            for t in range(lanes):
                distance[t], covariance[t] = np.sqrt((x[t] - x0) ** 2 + (y[t] - y0) ** 2), 0.0
            add_covariance(distance, lanes, radii, weights, table, plain, covariance)
            for t in range(lanes):
                total[t] += c0 * covariance[t]
        result = out[0, groups[k]]
        xmin, ymin, xmax, ymax = box[0], box[1], box[2], box[3]
        for t in range(lanes):
            result[t] += total[t] * ramp(x[t], xmin, xmax, blend) * ramp(y[t], ymin, ymax, blend)


@compiled
def _add_derivatives(
    cx: Array,
    cy: Array,
    c: Array,
    radii: Array,
    weights: Array,
    table: Array,
    plain: bool,
    groups: Array,
    first: Array,
    last: Array,
    bounds: Array,
    tx: Array,
    ty: Array,
    box: Array,
    blend: float,
    scratch: Array,
    rows: Array,
    out: Array,
) -> None:
    # With p = ψ′/r and q = ψ″ − p, the gradient is p·d and the Hessian p·I + q·ddᵀ/r².
    f, fx, fy = scratch[0], scratch[1], scratch[2]
    fxx, fxy, fyy = scratch[3], scratch[4], scratch[5]
    p, q = scratch[6], scratch[7]
    lanes = len(f)
    for k in range(len(groups)):
        g = groups[k]
        x, y = tx[g], ty[g]
        count = _in_reach(cx, cy, first[k], last[k], bounds[k], radii[-1], rows)
        scratch.fill(0.0)
        for i in range(count):
            x0, y0 = cx[rows[i]], cy[rows[i]]
            for j in range(len(radii)):
                scale, weight = 1.0 / radii[j], c[rows[i]] * weights[j]
                if plain:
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
            du, ddu = _ramp_derivatives(x[t], box[0], box[2], blend)
            dv, ddv = _ramp_derivatives(y[t], box[1], box[3], blend)
            out[0, g, t] += u * v * f[t]
            out[1, g, t] += v * (u * fx[t] + du * f[t])
            out[2, g, t] += u * (v * fy[t] + dv * f[t])
            if len(out) == 6:
                out[3, g, t] += v * (u * fxx[t] + 2 * du * fx[t] + ddu * f[t])
                out[4, g, t] += u * v * fxy[t] + du * v * fy[t] + u * dv * fx[t] + du * dv * f[t]
                out[5, g, t] += u * (v * fyy[t] + 2 * dv * fy[t] + ddv * f[t])
