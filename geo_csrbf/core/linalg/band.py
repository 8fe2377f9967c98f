"""Symmetric band matrices: their assembly, and the band of the inverse.

A band has shape (n, width + 1) and holds A[j + k, j] at [j, k], which is LAPACK's lower band
storage seen from C. Inner loops index slices from zero, which lets them vectorise.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsbmv
from scipy.linalg.lapack import dtrtri

from geo_csrbf.core.compilation.borrowing import borrowed
from geo_csrbf.core.compilation.simd import LANES, load, store
from geo_csrbf.core.covariance.levels import Covariance, LevelTable, add_covariance, wendland_lanes
from geo_csrbf.core.jit import compiled, inlined
from geo_csrbf.core.linalg import envelope
from geo_csrbf.core.linalg.lapack import LETTERS, address, dgemm, dpotri, dsymm, dtrsm, flags_in
from geo_csrbf.core.points import Array

_BLOCK = 32
"""The inverse is found this many columns at a time, which suits BLAS and still fits in cache."""
_MIN_X_SPAN = 0.9
"""x counts as the long axis if the points span at least this share of their span along y."""
_MAX_EXCESS_WIDTH = 1.6
"""Points count as evenly spread if their band is at most this many times that of even points."""
_BYTES = 8
"""Each number of a band takes this many bytes."""


def reaches(xy: Array, axis: int, radius: float) -> Array:
    """For points sorted along ``axis``, count the rows from each to its last neighbour.

    A neighbour is a point within ``radius``. The largest of these reaches is the band's width.
    """
    out = np.empty(len(xy), np.int64)
    _find_reaches(xy, axis, radius, out)
    return out


@compiled
def _find_reaches(xy: Array, axis: int, radius: float, out: Array) -> int:
    """Write the `reaches` to ``out``, and return the largest."""
    last_in_strip = 0
    widest = 0
    for j in range(len(xy)):
        while last_in_strip < len(xy) - 1 and xy[last_in_strip + 1, axis] - xy[j, axis] < radius:
            last_in_strip += 1
        i = last_in_strip
        while i > j and (xy[i, 0] - xy[j, 0]) ** 2 + (xy[i, 1] - xy[j, 1]) ** 2 >= radius**2:
            i -= 1
        out[j] = i - j
        widest = max(widest, i - j)
    return widest


@compiled
def suits_x(xy: Array, radius: float, out: Array) -> bool:
    """Say whether the points are sorted by x and then y, and y could give no narrower band.

    The latter holds if x is their long axis, and they are spread evenly along it. If the answer
    is yes, ``out`` holds the `reaches`.
    """
    ymin = ymax = xy[0, 1]
    for i in range(1, len(xy)):
        x, y = xy[i, 0], xy[i, 1]
        previous_x, previous_y = xy[i - 1, 0], xy[i - 1, 1]
        if x < previous_x or (x == previous_x and y < previous_y):
            return False
        ymin = min(ymin, y)
        ymax = max(ymax, y)
    x_span = xy[-1, 0] - xy[0, 0]
    if x_span < _MIN_X_SPAN * (ymax - ymin):
        return False
    # Evenly spread points would give a width of n · radius / span.
    width = _find_reaches(xy, np.int64(0), radius, out)
    return width * x_span < _MAX_EXCESS_WIDTH * len(xy) * radius


def assemble(xy: Array, scale: Array, reach: Array, covariance: Covariance) -> Array:
    """Return the band of diag(scale) K diag(scale), for sorted points and their `reaches`."""
    band = _padded_band(xy, scale, reach, covariance)
    return np.ascontiguousarray(band[: len(xy), : reach.max() + 1])


def _padded_band(xy: Array, scale: Array, reach: Array, covariance: Covariance) -> Array:
    """Return what `assemble` does, within the padding of `envelope.empty_band`."""
    band = envelope.empty_band(reach)
    # The last vector of a column runs on into sites that are out of reach, or into this padding,
    # whose scale is zero. Either way it stores zeros.
    n = len(xy)
    x, y, padded_scale = np.zeros((3, n + LANES))
    x[:n], y[:n] = xy.T
    padded_scale[:n] = scale
    _fill(x, y, padded_scale, reach, covariance.table, np.empty(band.shape[1]), band)
    return band


@compiled
def _fill(
    x: Array, y: Array, scale: Array, reach: Array, levels: LevelTable, distance: Array, band: Array
) -> None:
    """Write the scaled covariances into a ``band`` of zeros. ``distance`` is room for a column."""
    x, y, scale, reach, levels, distance, band = borrowed(
        (x, y, scale, reach, levels, distance, band)
    )
    if levels.is_wendland:
        _fill_wendland(x, y, scale, reach, levels, band)
        return
    for j in range(len(reach)):
        count, column = reach[j] + 1, band[j]
        xs, ys, scales = x[j:], y[j:], scale[j:]
        for k in range(count):
            distance[k] = np.sqrt((xs[k] - xs[0]) ** 2 + (ys[k] - ys[0]) ** 2)
        add_covariance(distance, count, levels, column)
        for k in range(count):
            column[k] *= scales[0] * scales[k]


@inlined
def _fill_wendland(
    x: Array, y: Array, scale: Array, reach: Array, levels: LevelTable, band: Array
) -> None:
    """As `_fill` for Wendland levels. It makes no views, whose reference counts are slow."""
    width, is_c4 = band.shape[1], levels.is_c4
    for j in range(len(reach)):
        own_x, own_y, first = x[j], y[j], j * width
        for level in range(len(levels.radii)):
            inverse_radius, weight = 1.0 / levels.radii[level], scale[j] * levels.weights[level]
            for k in range(0, reach[j] + 1, LANES):
                dx, dy = load(x, j + k) - own_x, load(y, j + k) - own_y
                values = wendland_lanes(dx, dy, inverse_radius, weight, is_c4) * load(scale, j + k)
                store(band, first + k, values + load(band, first + k) if level else values)


def multiply(band: Array, right: Array) -> Array:
    """Return A b for each row b of ``right`` (m, n)."""
    return np.array([dsbmv(band.shape[1] - 1, 1.0, band.T, row, lower=1) for row in right])


def factor(
    xy: Array, scale: Array, reach: Array, covariance: Covariance, shift: float
) -> envelope.Factor:
    """Return the Cholesky factor of what `assemble` gives, plus ``shift`` on its diagonal."""
    band = _padded_band(xy, scale, reach, covariance)
    band[: len(xy), 0] += shift
    return envelope.factor_in_place(band, reach)


class BlockRow(NamedTuple):
    """One step of a forward substitution, which finds some consecutive entries of L⁻¹b."""

    first_column: int
    first_row: int
    matrix: Array
    """This multiplies the entries already found from ``first_column`` on, followed by the entries
    of b from ``first_row`` on."""

    @property
    def stop_row(self) -> int:
        return self.first_row + len(self.matrix)


def block_rows(lower: Array, size: int) -> list[BlockRow]:
    """Cut the band of a factor L into the blocks of ``size`` rows that `whitened_squares` takes."""
    n, n_diagonals = lower.shape
    blocks = []
    for first_row in range(0, n, size):
        first_column = max(first_row - n_diagonals + 1, 0)
        stop = min(first_row + size, n)
        columns = np.arange(first_column, stop)
        diagonals = np.arange(first_row, stop)[:, None] - columns
        in_band = (diagonals >= 0) & (diagonals < n_diagonals)
        dense = np.where(in_band, lower[columns, diagonals.clip(0, n_diagonals - 1)], 0)
        beside, triangle = np.hsplit(dense, [first_row - first_column])
        inverted = dtrtri(triangle, lower=True)[0]
        blocks.append(BlockRow(first_column, first_row, np.hstack([-inverted @ beside, inverted])))
    return blocks


def whitened_squares(blocks: list[BlockRow], right: Array, offset: int) -> Array:
    """Return ‖L⁻¹b‖² for columns b that are ``right`` from row ``offset``, and zero elsewhere."""
    solution = np.zeros((blocks[-1].stop_row, right.shape[1]))
    solution[offset : offset + len(right)] = right
    total = np.zeros(right.shape[1])
    for block in blocks:
        stop = block.stop_row
        # The solution is zero above the offset, so those rows and columns are skipped.
        if stop > offset:
            first = max(block.first_column, offset)
            found = block.matrix[:, first - block.first_column :] @ solution[first:stop]
            solution[block.first_row : stop] = found
            total += np.einsum("ij,ij->j", found, found)
    return total


class _LapackArguments(NamedTuple):
    """LAPACK takes every argument by address, so each of these numbers is an array of one."""

    letters: Array
    n_columns: Array
    """The number of columns in the present block."""
    n_below: Array
    """The number of rows of the band that lie below the block."""
    panel_stride: Array
    out_stride: Array
    info: Array
    one: Array
    minus_one: Array
    zero: Array


def inverse(lower: Array) -> Array:
    """Return the band of (L Lᵀ)⁻¹, exactly, from the band of L.

    This is the recursion of Hutchinson and de Hoog (1985), a block of columns at a time.
    """
    n, n_diagonals = lower.shape
    out = np.zeros((n, n_diagonals + _BLOCK))
    panel = np.empty((_BLOCK, _BLOCK + n_diagonals))
    one, minus_one, zero = np.array([[1.0], [-1.0], [0.0]])
    n_columns, n_below, panel_stride, out_stride, info = np.empty((5, 1), np.int32)
    panel_stride[0] = panel.shape[1]
    # With a leading dimension one short of its row length, a band reads as a full matrix.
    out_stride[0] = out.shape[1] - 1
    arguments = _LapackArguments(
        LETTERS, n_columns, n_below, panel_stride, out_stride, info, one, minus_one, zero
    )
    _invert(lower, panel, arguments, out)
    return out[:, :n_diagonals]


@compiled
def _invert(lower: Array, panel: Array, arguments: _LapackArguments, out: Array) -> None:
    """Write the band of Z = (L Lᵀ)⁻¹ to ``out``, from the last block of columns to the first.

    Index 1 stands for the block and index 2 for the rows below it, whose Z₂₂ is known. Then
    M = L₂₁ L₁₁⁻¹, Z₂₁ = −Z₂₂ M and Z₁₁ = (L₁₁ L₁₁ᵀ)⁻¹ − Mᵀ Z₂₁. ``panel`` is room for a dense
    copy of L₁₁ and L₂₁, which Z₁₁ and M overwrite.
    """
    n, n_diagonals = lower.shape
    flags = flags_in(arguments.letters)
    n_columns = address(arguments.n_columns)
    n_below = address(arguments.n_below)
    panel_stride = address(arguments.panel_stride)
    out_stride = address(arguments.out_stride)
    one = address(arguments.one)
    minus_one = address(arguments.minus_one)
    zero = address(arguments.zero)
    for stop in range(n, 0, -_BLOCK):
        start = max(stop - _BLOCK, 0)
        width = stop - start
        arguments.n_columns[0] = width
        arguments.n_below[0] = min(n_diagonals - 1, n - stop)
        for j in range(width):
            for k in range(panel.shape[1]):
                panel[j, k] = lower[start + j, k - j] if 0 <= k - j < n_diagonals else 0.0
        l11 = address(panel)
        l21 = l11 + _BYTES * width
        z11 = address(out) + _BYTES * start * out.shape[1]
        z21 = z11 + _BYTES * width
        z22 = z11 + _BYTES * width * out.shape[1]
        # Each call lists its options and sizes, and then each matrix with its leading dimension.
        dtrsm(
            flags.right, flags.lower, flags.no_transpose, flags.non_unit, n_below, n_columns,
            one, l11, panel_stride, l21, panel_stride,
        )  # fmt: skip
        dsymm(
            flags.left, flags.lower, n_below, n_columns,
            minus_one, z22, out_stride, l21, panel_stride, zero, z21, out_stride,
        )  # fmt: skip
        dpotri(flags.lower, n_columns, l11, panel_stride, address(arguments.info))
        dgemm(
            flags.transpose, flags.no_transpose, n_columns, n_columns, n_below,
            minus_one, l21, panel_stride, z21, out_stride, one, l11, panel_stride,
        )  # fmt: skip
        for j in range(width):
            for k in range(width - j):
                out[start + j, k] = panel[j, j + k]
