"""The Cholesky factor of a band, and solves with it, within the envelope of its columns.

Among scattered points the widest column is half as long again as the usual one, so LAPACK, which
knows one width, does over twice the arithmetic. Wide bands still go to its ``dpbtrf``.

The loops work on whole vectors and overrun a column's end, into zeros that `empty_band` provides.
A[i, j] is at ``flat[j * (rows − 1) + i]``.
"""

from typing import NamedTuple

import numpy as np

from geo_csrbf.core.compilation.simd import (
    LANES,
    lane_sum,
    less_product,
    load,
    spread,
    store,
    zeros,
)
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.linalg.lapack import LETTERS, dpbtrf
from geo_csrbf.core.points import Array

_PANEL = 4
"""Columns found together. Their sums then just fill the registers of AVX2."""
_WIDE = 330
"""Beyond this width the columns in use no longer stay in cache, and LAPACK's blocking wins."""


class Factor(NamedTuple):
    band: Array
    """With zeros beyond the envelope, and the identity beyond the last column."""
    ends: Array
    """For each column, the last row that any column up to it reaches."""
    size: int

    @property
    def lower(self) -> Array:
        return self.band[: self.size]


def empty_band(reach: Array) -> Array:
    columns = -(-len(reach) // LANES) * LANES
    # One more column, since the last vectors run past the end.
    band = np.zeros((columns + 1, reach.max() + 1 + 2 * LANES))[:-1]
    band[len(reach) :, 0] = 1.0
    return band


def factor_in_place(band: Array, reach: Array) -> Factor:
    """``band`` came from `empty_band`."""
    n, (columns, rows) = len(reach), band.shape
    ends = np.arange(columns)
    ends[:n] = np.maximum.accumulate(ends[:n] + reach)
    if rows <= _WIDE:
        failed = _factor(band.ravel(), rows - 1, ends, np.empty(_PANEL * (rows + LANES)))
    else:
        sizes = np.array([n, rows - 1 - 2 * LANES, rows, 0], dtype=np.int32)
        at = sizes.ctypes.data
        dpbtrf(LETTERS.ctypes.data, at, at + 4, band.ctypes.data, at + 8, at + 12)
        failed = sizes[3]
    if failed:
        raise np.linalg.LinAlgError("the band is not positive definite")
    return Factor(band, ends, n)


def solve(factor: Factor, right: Array) -> Array:
    """Solve L Lᵀ x = b for each row b of ``right`` (m, n)."""
    x = padded(factor, right)
    substitute(factor.band.ravel(), factor.ends, x.ravel())
    return x[:, : factor.size]


def padded(factor: Factor, rows: Array) -> Array:
    """A copy that is as long as `substitute` needs."""
    out = np.zeros((len(rows), len(factor.band)))
    out[:, : factor.size] = rows
    return out


@compiled
def _factor(flat: Array, step: int, ends: Array, panel: Array) -> bool:
    """Left-looking. Returns whether it failed."""
    room, first = len(panel) // _PANEL, 0
    for j in range(0, len(ends), _PANEL):
        count = ends[j + _PANEL - 1] + 1 - j
        while ends[first] < j:
            first += 1
        reaching = first
        for i in range(j, j + count, LANES):
            while reaching < j and ends[reaching] < i:
                reaching += 1
            # Above the diagonal these read the zeros at the end of the column before.
            at = j * step + i
            a, b = load(flat, at), load(flat, at + step)
            c, d = load(flat, at + 2 * step), load(flat, at + 3 * step)
            for at in range(reaching * step, j * step, step):
                rows = load(flat, at + i)
                a = less_product(a, rows, spread(flat, at + j))
                b = less_product(b, rows, spread(flat, at + j + 1))
                c = less_product(c, rows, spread(flat, at + j + 2))
                d = less_product(d, rows, spread(flat, at + j + 3))
            store(panel, i - j, a)
            store(panel, room + i - j, b)
            store(panel, 2 * room + i - j, c)
            store(panel, 3 * room + i - j, d)
        for k in range(_PANEL):
            own, column = k * room, (j + k) * step + j
            for before in range(k):
                entry = spread(panel, before * room + k)
                for i in range(0, count, LANES):
                    store(
                        panel,
                        own + i,
                        less_product(load(panel, own + i), load(panel, before * room + i), entry),
                    )
            if not panel[own + k] > 0:
                return True
            panel[own + room - 1] = -1 / np.sqrt(panel[own + k])
            scale = spread(panel, own + room - 1)
            for i in range(0, count, LANES):
                scaled = less_product(zeros(), load(panel, own + i), scale)
                store(panel, own + i, scaled)
                store(flat, column + i, scaled)
            for i in range(k):
                flat[column + i] = 0.0
    return False


@compiled
def substitute(flat: Array, ends: Array, values: Array) -> None:
    """`solve` in place, for flattened `padded` rows. All use a column while it is in cache."""
    step, length = len(flat) // len(ends) - 1, len(ends)
    for j in range(0, length, LANES):
        for side in range(0, len(values), length):
            for k in range(j, j + LANES):
                value = values[np.uint64(side + k)]
                for before in range(j, k):
                    value -= flat[np.uint64(before * step + k)] * values[np.uint64(side + before)]
                values[np.uint64(side + k)] = value * (1 / flat[np.uint64(k * step + k)])
            for i in range(j + LANES, ends[j + LANES - 1] + 1, LANES):
                rest = load(values, side + i)
                for k in range(j, j + LANES):
                    rest = less_product(rest, load(flat, k * step + i), spread(values, side + k))
                store(values, side + i, rest)
    for j in range(length - LANES, -1, -LANES):
        for side in range(0, len(values), length):
            for k in range(j, j + LANES, 4):
                a = b = c = d = zeros()
                for i in range(j + LANES, ends[j + LANES - 1] + 1, LANES):
                    known, at = load(values, side + i), k * step + i
                    a = less_product(a, load(flat, at), known)
                    b = less_product(b, load(flat, at + step), known)
                    c = less_product(c, load(flat, at + 2 * step), known)
                    d = less_product(d, load(flat, at + 3 * step), known)
                values[np.uint64(side + k)] += lane_sum(a)
                values[np.uint64(side + k + 1)] += lane_sum(b)
                values[np.uint64(side + k + 2)] += lane_sum(c)
                values[np.uint64(side + k + 3)] += lane_sum(d)
            for k in range(j + LANES - 1, j - 1, -1):
                value = values[np.uint64(side + k)]
                for after in range(j + LANES - 1, k, -1):
                    value -= flat[np.uint64(k * step + after)] * values[np.uint64(side + after)]
                values[np.uint64(side + k)] = value * (1 / flat[np.uint64(k * step + k)])
