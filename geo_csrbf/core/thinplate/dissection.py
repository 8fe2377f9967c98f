"""Cholesky factorisation of a stencil matrix by nested dissection.

Two rows of coefficients cut a grid into halves that do not meet, and each half is cut again. The
work is then on small dense blocks: O(N^1.5) operations for N coefficients, at the speed of BLAS,
whatever the conditioning. Run backwards, the same blocks give the entries of the inverse that
standard errors need (Takahashi's recursion).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from geo_csrbf.core.points import Array
from geo_csrbf.core.thinplate.bsplines import OFFSETS

_LEAF = 128


@dataclass
class _Front:
    """One dense block: the coefficients it eliminates, then the ring of later ones they meet."""

    own: Array
    ring: Array
    children: list[tuple[int, Array]]
    """Each child's number, and where its ring lies in this block."""
    entries: Array
    """The entries of the flattened stencil that first appear here."""
    rows: Array
    columns: Array
    """Where those entries lie in the block; the row is one of its own."""


class Dissection:
    """The order of elimination for a grid, which serves every matrix on it."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.fronts: list[_Front] = []
        """Children come before their parent."""
        self._shape, self._size = shape, shape[0] * shape[1]
        # A border of −1 lets every rectangle and offset be cut out without a special case.
        self._index = np.pad(np.arange(self._size).reshape(shape), 2, constant_values=-1)
        self._position = np.full(self._size + 1, -1, dtype=np.int32)
        forward = np.array([i * (shape[1] + 4) + j for i, j in OFFSETS])
        self._steps = np.r_[forward, -forward[1:]]
        self._cut(2, shape[0] + 2, 2, shape[1] + 2)

    def _cut(self, top: int, bottom: int, left: int, right: int) -> int:
        index = self._index
        if (bottom - top) * (right - left) <= _LEAF:
            own, halves = index[top:bottom, left:right], []
        elif bottom - top >= right - left:
            at = (top + bottom) // 2 - 1
            own = index[at : at + 2, left:right]
            halves = [(top, at, left, right), (at + 2, bottom, left, right)]
        else:
            at = (left + right) // 2 - 1
            own = index[top:bottom, at : at + 2]
            halves = [(top, bottom, left, at), (top, bottom, at + 2, right)]
        children = [self._cut(*half) for half in halves]
        around = index[top - 2 : bottom + 2, left - 2 : right + 2].copy()
        around[2:-2, 2:-2] = -1
        self.fronts.append(self._front(own.ravel(), around[around >= 0], children))
        return len(self.fronts) - 1

    def _front(self, own: Array, ring: Array, children: list[int]) -> _Front:
        members = np.concatenate([own, ring])
        self._position[members] = np.arange(len(members))
        row, column = np.divmod(own, self._shape[1])
        padded = (row + 2) * (self._shape[1] + 4) + column + 2
        neighbours = self._index.ravel()[padded[:, None] + self._steps]
        position = self._position[neighbours]
        rows, step = np.nonzero(position >= np.arange(len(own))[:, None])
        # A backward step is stored at the neighbour, as a forward one.
        entries = np.where(
            step < len(OFFSETS),
            step * self._size + own[rows],
            (step - len(OFFSETS) + 1) * self._size + neighbours[rows, step],
        )
        placed = [(child, self._position[self.fronts[child].ring]) for child in children]
        self._position[members] = -1
        return _Front(own, ring, placed, entries, rows.astype(np.int32), position[rows, step])


class Factor:
    """LLᵀ of one stencil matrix. Raises `numpy.linalg.LinAlgError` if it is not definite."""

    def __init__(self, dissection: Dissection, stencil: Array) -> None:
        self._fronts, self._stencil_shape = dissection.fronts, stencil.shape
        self._blocks: list[tuple[Array, Array]] = []
        """For each front, the inverse of its diagonal block of L, and its block of Lᵀ beside it."""
        self.log_det = 0.0
        flat = stencil.ravel()
        updates: dict[int, Array] = {}
        for number, front in enumerate(self._fronts):
            k = len(front.own)
            block = np.zeros((k + len(front.ring),) * 2)
            block[front.rows, front.columns] = flat[front.entries]
            for child, at in front.children:
                np.subtract.at(block.ravel(), _square(at, len(block)), updates.pop(child).ravel())
            lower, failed = lapack.dpotrf(block[:k, :k].T, lower=True)
            if failed:
                raise np.linalg.LinAlgError("the matrix is not positive definite")
            self.log_det += 2 * np.log(lower.diagonal()).sum()
            inverse = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
            beside = blas.dtrmm(1.0, inverse, block[:k, k:], lower=True)
            updates[number] = beside.T @ beside - block[k:, k:]
            self._blocks.append((inverse, beside))

    def solve(self, right: Array) -> Array:
        """The solution for right-hand sides (coefficients, m)."""
        x = np.array(right, order="C")
        steps = list(zip(self._fronts, self._blocks, strict=True))
        for front, (inverse, beside) in steps:
            x[front.own] = solved = inverse @ x[front.own]
            x[front.ring] -= beside.T @ solved
        for front, (inverse, beside) in reversed(steps):
            x[front.own] = inverse.T @ (x[front.own] - beside @ x[front.ring])
        return x

    def inverse_stencil(self) -> Array:
        """The entries of the inverse wherever the matrix has one."""
        stencil = np.zeros(self._stencil_shape)
        rings = {len(self._fronts) - 1: np.empty((0, 0))}
        for number in reversed(range(len(self._fronts))):
            front, (inverse, beside) = self._fronts[number], self._blocks[number]
            ring, gain = rings.pop(number), inverse.T @ beside
            across = -gain @ ring
            block = np.hstack([inverse.T @ inverse - across @ gain.T, across])
            stencil.ravel()[front.entries] = block[front.rows, front.columns]
            if front.children:
                block = np.vstack([block, np.hstack([across.T, ring])])
                rings.update({child: block[at][:, at] for child, at in front.children})
        return stencil


def _square(at: Array, size: int) -> Array:
    """Flat indices of the rows and columns ``at``, which NumPy scatters to faster than `ix_`."""
    at = at.astype(np.intp)
    return (at[:, None] * size + at).ravel()
