"""Symmetric band matrices: their assembly, and the band of the inverse.

A band has shape (n, width + 1) and holds A[j + k, j] at [j, k], which is LAPACK's lower band
storage seen from C. Inner loops index slices from zero, which lets them vectorise.
"""

import numpy as np
from scipy.linalg.blas import dsbmv
from scipy.linalg.lapack import dtrtri

from geo_csrbf.core.compilation.simd import LANES, load, store
from geo_csrbf.core.covariance.levels import Covariance, LevelTable, add_covariance, wendland_lanes
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.linalg import envelope
from geo_csrbf.core.linalg.lapack import LETTERS, dgemm, dpotri, dsymm, dtrsm
from geo_csrbf.core.points import Array

_BLOCK = 32
"""Columns of the inverse found at a time: enough for BLAS to run at speed, and still in cache."""
_LONG_AXIS, _EVEN_BAND = 0.9, 1.6
"""x serves as the axis if it spans this much of y, and its band is within this of an even one's."""


def reaches(xy: Array, axis: int, radius: float) -> Array:
    """For points sorted along ``axis``, how many rows below each its last neighbour lies."""
    out = np.empty(len(xy), np.int64)
    _reaches(xy, axis, radius, out)
    return out


@compiled
def _reaches(xy: Array, axis: int, radius: float, out: Array) -> int:
    end = widest = 0
    for j in range(len(xy)):
        while end < len(xy) - 1 and xy[end + 1, axis] - xy[j, axis] < radius:
            end += 1
        i = end
        while i > j and (xy[i, 0] - xy[j, 0]) ** 2 + (xy[i, 1] - xy[j, 1]) ** 2 >= radius**2:
            i -= 1
        out[j], widest = i - j, max(widest, i - j)
    return widest


@compiled
def suits_x(xy: Array, radius: float, out: Array) -> bool:
    """Whether the points are in the order of x, then y, and y could give no narrower band.

    That holds if they are spread evenly along x, their long axis. ``out`` then has the `reaches`.
    """
    low = high = xy[0, 1]
    for i in range(1, len(xy)):
        if xy[i, 0] < xy[i - 1, 0] or (xy[i, 0] == xy[i - 1, 0] and xy[i, 1] < xy[i - 1, 1]):
            return False
        low, high = min(low, xy[i, 1]), max(high, xy[i, 1])
    length = xy[-1, 0] - xy[0, 0]
    if length < _LONG_AXIS * (high - low):
        return False
    return _reaches(xy, np.int64(0), radius, out) * length < _EVEN_BAND * len(xy) * radius


def assemble(xy: Array, scale: Array, reach: Array, covariance: Covariance) -> Array:
    """The band of diag(scale) K diag(scale), for sorted points and their `reaches`."""
    band = _filled(xy, scale, reach, covariance)
    return np.ascontiguousarray(band[: len(xy), : reach.max() + 1])


def _filled(xy: Array, scale: Array, reach: Array, covariance: Covariance) -> Array:
    band = envelope.empty_band(reach)
    # The last vector of a column runs on into sites that are out of reach, or have no weight.
    places = np.zeros((3, len(xy) + LANES))
    places[:2, : len(xy)], places[2, : len(xy)] = xy.T, scale
    _fill(places, reach, covariance.table, np.empty(band.shape[1]), band)
    return band


@compiled
def _fill(places: Array, reach: Array, terms: LevelTable, distance: Array, band: Array) -> None:
    radii, weights, _, is_wendland = terms
    for j in range(len(reach)):
        count = reach[j] + 1
        x, y, s, column = places[0, j:], places[1, j:], places[2, j:], band[j]
        x0, y0, s0 = x[0], y[0], s[0]
        if is_wendland and len(radii) == 1:
            scale, weight = 1.0 / radii[0], s0 * weights[0]
            for k in range(0, count, LANES):
                own = wendland_lanes(load(x, k) - x0, load(y, k) - y0, scale, weight)
                store(column, k, own * load(s, k))
            continue
        for k in range(count):
            distance[k] = np.sqrt((x[k] - x0) ** 2 + (y[k] - y0) ** 2)
        add_covariance(distance, count, terms, column)
        for k in range(count):
            column[k] *= s0 * s[k]


def multiply(band: Array, right: Array) -> Array:
    """A b for each row b of ``right`` (m, n)."""
    return np.array([dsbmv(band.shape[1] - 1, 1.0, band.T, row, lower=1) for row in right])


def factor(
    xy: Array, scale: Array, reach: Array, covariance: Covariance, shift: float
) -> envelope.Factor:
    """The Cholesky factor of what `assemble` gives, plus ``shift`` on its diagonal."""
    band = _filled(xy, scale, reach, covariance)
    band[: len(xy), 0] += shift
    return envelope.factor_in_place(band, reach)


def block_rows(lower: Array, size: int) -> list[tuple[int, int, Array]]:
    """The factor in the form that `whitened_squares` takes.

    Each block row is (first column, first row, M), where the next part of L⁻¹b is M times the
    parts already found from that column on, followed by the part of b.
    """
    n, rows = lower.shape
    blocks = []
    for start in range(0, n, size):
        first, stop = max(start - rows + 1, 0), min(start + size, n)
        columns = np.arange(first, stop)
        below = np.arange(start, stop)[:, None] - columns
        dense = np.where((below >= 0) & (below < rows), lower[columns, below.clip(0, rows - 1)], 0)
        pivot = dtrtri(dense[:, start - first :], lower=True)[0]
        blocks.append((first, start, np.hstack([-pivot @ dense[:, : start - first], pivot])))
    return blocks


def whitened_squares(blocks: list[tuple[int, int, Array]], right: Array, offset: int) -> Array:
    """‖L⁻¹b‖² for columns b that are ``right`` from row ``offset`` on, and zero elsewhere."""
    x = np.zeros((blocks[-1][1] + len(blocks[-1][2]), right.shape[1]))
    x[offset : offset + len(right)] = right
    total = np.zeros(right.shape[1])
    for first, start, matrix in blocks:
        stop = start + len(matrix)
        if stop > offset:
            lowest = max(first, offset)
            x[start:stop] = part = matrix[:, lowest - first :] @ x[lowest:stop]
            total += np.einsum("ij,ij->j", part, part)
    return total


def inverse(lower: Array) -> Array:
    """The band of (L Lᵀ)⁻¹, exactly.

    This is the recursion of Hutchinson and de Hoog (1985), a block of columns at a time.
    """
    n, rows = lower.shape
    out = np.zeros((n, rows + _BLOCK))
    panel = np.empty((_BLOCK, _BLOCK + rows))
    numbers = np.array([1.0, -1.0, 0.0])
    _invert(lower, panel, np.empty(5, np.int32), numbers, LETTERS, out)
    return out[:, :rows]


@compiled
def _invert(
    lower: Array, panel: Array, sizes: Array, numbers: Array, letters: Array, out: Array
) -> None:
    # With a leading dimension one short of the row length, a band reads as a full matrix.
    n, rows = lower.shape
    at = np.int64(sizes.ctypes.data)
    size, near, ld_panel, ld_out, info = at, at + 4, at + 8, at + 12, at + 16
    one = np.int64(numbers.ctypes.data)
    minus, zero = one + 8, one + 16
    low = left = np.int64(letters.ctypes.data)
    right, is_wendland, turned = low + 1, low + 2, low + 3
    sizes[2], sizes[3] = panel.shape[1], out.shape[1] - 1
    for stop in range(n, 0, -_BLOCK):
        start = max(stop - _BLOCK, 0)
        sizes[0], sizes[1] = stop - start, min(rows - 1, n - stop)
        for j in range(stop - start):
            for k in range(panel.shape[1]):
                panel[j, k] = lower[start + j, k - j] if 0 <= k - j < rows else 0.0
        l11 = np.int64(panel.ctypes.data)
        l21 = l11 + 8 * (stop - start)
        z11 = np.int64(out.ctypes.data) + 8 * start * out.shape[1]
        z21 = z11 + 8 * (stop - start)
        z22 = z11 + 8 * (stop - start) * out.shape[1]
        # M = L₂₁ L₁₁⁻¹;  Z₂₁ = −Z₂₂ M;  Z₁₁ = (L₁₁ L₁₁ᵀ)⁻¹ − Mᵀ Z₂₁
        dtrsm(right, low, is_wendland, is_wendland, near, size, one, l11, ld_panel, l21, ld_panel)
        dsymm(left, low, near, size, minus, z22, ld_out, l21, ld_panel, zero, z21, ld_out)
        dpotri(low, size, l11, ld_panel, info)
        dgemm(
            turned,
            is_wendland,
            size,
            size,
            near,
            minus,
            l21,
            ld_panel,
            z21,
            ld_out,
            one,
            l11,
            ld_panel,
        )
        for j in range(stop - start):
            for k in range(stop - start - j):
                out[start + j, k] = panel[j, j + k]
