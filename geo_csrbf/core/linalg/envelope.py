"""The Cholesky factor of a band, and solves with it, within the envelope of its columns.

Among scattered points the widest column is half as long again as the usual one, so LAPACK, which
knows one width, does over twice the arithmetic. Wide bands still go to its ``dpbtrf``.

The loops work on whole vectors and overrun a column's end, into zeros that `empty_band` provides.
They take the band flattened, so that A[i, j] is at ``flat[j * stride + i]``, where the stride is
one less than the length of the band's rows.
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
"""This many columns are factored together, because their sums just fill the registers of AVX2."""
_MAX_OWN_WIDTH = 330
"""Beyond this width the columns in use no longer stay in cache, and LAPACK's blocking is faster."""


class Factor(NamedTuple):
    """The Cholesky factor L of a band matrix."""

    band: Array
    """L, padded with zeros beyond the envelope and with the identity beyond the last column."""
    ends: Array
    """For each column, the last row that any column up to it reaches."""
    size: int
    """The order of the matrix, without the padding."""

    @property
    def lower(self) -> Array:
        return self.band[: self.size]


def empty_band(reach: Array) -> Array:
    """Return a padded band of zeros, for columns that end ``reach`` rows below the diagonal."""
    n_columns = -(-len(reach) // LANES) * LANES
    # One more column is allocated than is shown, since the last vectors run past the end.
    band = np.zeros((n_columns + 1, reach.max() + 1 + 2 * LANES))[:-1]
    band[len(reach) :, 0] = 1.0
    return band


def factor_in_place(band: Array, reach: Array) -> Factor:
    """Overwrite a ``band`` that was allocated by `empty_band` with its Cholesky factor."""
    n = len(reach)
    n_columns, row_length = band.shape
    ends = np.arange(n_columns)
    ends[:n] = np.maximum.accumulate(ends[:n] + reach)
    if row_length <= _MAX_OWN_WIDTH:
        panel = np.empty(_PANEL * (row_length + LANES))
        failed = _factor(band.ravel(), row_length - 1, ends, panel)
    else:
        failed = _factor_by_lapack(band, n, width=row_length - 1 - 2 * LANES)
    if failed:
        raise np.linalg.LinAlgError("the band is not positive definite")
    return Factor(band, ends, n)


def _factor_by_lapack(band: Array, n: int, width: int) -> bool:
    """Factor the first ``n`` columns in place, and return whether that failed."""
    order, n_subdiagonals, stride, info = np.array([[n], [width], [band.shape[1]], [0]], np.int32)
    lower = LETTERS  # Its first letter is "L".
    dpbtrf(*(array.ctypes.data for array in (lower, order, n_subdiagonals, band, stride, info)))
    return bool(info[0])


def solve(factor: Factor, right: Array) -> Array:
    """Solve L Lᵀ x = b for each row b of ``right`` (m, n)."""
    x = padded(factor, right)
    substitute(factor.band.ravel(), factor.ends, x.ravel())
    return x[:, : factor.size]


def padded(factor: Factor, rows: Array) -> Array:
    """Return a copy of ``rows``, extended with zeros to the length that `substitute` needs."""
    out = np.zeros((len(rows), len(factor.band)))
    out[:, : factor.size] = rows
    return out


@compiled
def _factor(flat: Array, stride: int, ends: Array, panel: Array) -> bool:
    """Factor in place by the left-looking method, and return whether that failed.

    ``panel`` is room for `_PANEL` columns, each of which is held from the panel's first row down.
    """
    column_room = len(panel) // _PANEL
    first_to_reach_panel = 0
    for j in range(0, len(ends), _PANEL):
        n_rows = ends[j + _PANEL - 1] + 1 - j
        while ends[first_to_reach_panel] < j:
            first_to_reach_panel += 1

        # Subtract the finished columns from the panel's four, one vector of rows at a time.
        first_to_reach_rows = first_to_reach_panel
        for i in range(j, j + n_rows, LANES):
            while first_to_reach_rows < j and ends[first_to_reach_rows] < i:
                first_to_reach_rows += 1
            # Above the diagonal these loads read the zeros at the end of the column before.
            at = j * stride + i
            sum0 = load(flat, at)
            sum1 = load(flat, at + stride)
            sum2 = load(flat, at + 2 * stride)
            sum3 = load(flat, at + 3 * stride)
            for finished in range(first_to_reach_rows * stride, j * stride, stride):
                entries = load(flat, finished + i)
                sum0 = less_product(sum0, entries, spread(flat, finished + j))
                sum1 = less_product(sum1, entries, spread(flat, finished + j + 1))
                sum2 = less_product(sum2, entries, spread(flat, finished + j + 2))
                sum3 = less_product(sum3, entries, spread(flat, finished + j + 3))
            store(panel, i - j, sum0)
            store(panel, column_room + i - j, sum1)
            store(panel, 2 * column_room + i - j, sum2)
            store(panel, 3 * column_room + i - j, sum3)

        # Factor the panel itself, and copy each of its columns back to the band.
        for k in range(_PANEL):
            in_panel = k * column_room
            in_band = (j + k) * stride + j
            for earlier in range(k):
                multiplier = spread(panel, earlier * column_room + k)
                for i in range(0, n_rows, LANES):
                    own = load(panel, in_panel + i)
                    entries = load(panel, earlier * column_room + i)
                    store(panel, in_panel + i, less_product(own, entries, multiplier))
            pivot = panel[in_panel + k]
            if not pivot > 0:
                return True
            # `spread` reads from an array, so the scale goes by way of the column's spare end.
            # It is negated because `less_product` subtracts.
            spare = in_panel + column_room - 1
            panel[spare] = -1 / np.sqrt(pivot)
            minus_scale = spread(panel, spare)
            for i in range(0, n_rows, LANES):
                scaled = less_product(zeros(), load(panel, in_panel + i), minus_scale)
                store(panel, in_panel + i, scaled)
                store(flat, in_band + i, scaled)
            # The entries above the diagonal fell on the zeros of the column before.
            for i in range(k):
                flat[in_band + i] = 0.0
    return False


@compiled
def substitute(flat: Array, ends: Array, values: Array) -> None:
    """Do what `solve` does in place, for right-hand sides that are `padded` and then flattened.

    Every right-hand side uses a block of columns while that is in cache. The indices are unsigned
    so that numba does not test them for counting from the end.
    """
    length = len(ends)
    stride = len(flat) // length - 1

    # Solve with L, from the first block of columns to the last.
    for j in range(0, length, LANES):
        for start in range(0, len(values), length):
            for k in range(j, j + LANES):
                value = values[np.uint64(start + k)]
                for before in range(j, k):
                    entry = flat[np.uint64(before * stride + k)]
                    value -= entry * values[np.uint64(start + before)]
                values[np.uint64(start + k)] = value * (1 / flat[np.uint64(k * stride + k)])
            for i in range(j + LANES, ends[j + LANES - 1] + 1, LANES):
                rest = load(values, start + i)
                for k in range(j, j + LANES):
                    rest = less_product(rest, load(flat, k * stride + i), spread(values, start + k))
                store(values, start + i, rest)

    # Solve with Lᵀ, from the last block to the first. Four columns share each load of the values.
    for j in range(length - LANES, -1, -LANES):
        for start in range(0, len(values), length):
            for k in range(j, j + LANES, 4):
                sum0 = sum1 = sum2 = sum3 = zeros()
                for i in range(j + LANES, ends[j + LANES - 1] + 1, LANES):
                    known = load(values, start + i)
                    at = k * stride + i
                    sum0 = less_product(sum0, load(flat, at), known)
                    sum1 = less_product(sum1, load(flat, at + stride), known)
                    sum2 = less_product(sum2, load(flat, at + 2 * stride), known)
                    sum3 = less_product(sum3, load(flat, at + 3 * stride), known)
                values[np.uint64(start + k)] += lane_sum(sum0)
                values[np.uint64(start + k + 1)] += lane_sum(sum1)
                values[np.uint64(start + k + 2)] += lane_sum(sum2)
                values[np.uint64(start + k + 3)] += lane_sum(sum3)
            for k in range(j + LANES - 1, j - 1, -1):
                value = values[np.uint64(start + k)]
                for after in range(j + LANES - 1, k, -1):
                    value -= flat[np.uint64(k * stride + after)] * values[np.uint64(start + after)]
                values[np.uint64(start + k)] = value * (1 / flat[np.uint64(k * stride + k)])
