"""Cholesky factorisation of a stencil matrix by nested dissection.

Two rows of coefficients cut a grid into halves that are not linked, and each half is cut again. The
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

_MAX_LEAF = 128
"""A rectangle of up to this many coefficients is not cut, since smaller blocks are slow in BLAS."""


@dataclass
class _Front:
    """One dense block, which has its own coefficients first and then those of its boundary."""

    own: Array
    """The coefficients that this block eliminates."""
    boundary: Array
    """The coefficients around its rectangle, which are linked to it and are eliminated later."""
    children: list[tuple[int, Array]]
    """Each child's number, and where its boundary lies in this block."""
    entries: Array
    """The entries of the flattened stencil that first appear here."""
    rows: Array
    columns: Array
    """These two fields say where those entries lie in the block. The row is always an own one."""


class Dissection:
    """The order of elimination for a grid, which serves every matrix on it."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.fronts: list[_Front] = []
        """Children come before their parent."""
        self._shape = shape
        self._size = shape[0] * shape[1]
        # A border of −1 lets every rectangle and offset be cut out without a special case.
        self._index = np.pad(np.arange(self._size).reshape(shape), 2, constant_values=-1)
        self._position = np.full(self._size + 1, -1, dtype=np.int32)
        forward = np.array([i * (shape[1] + 4) + j for i, j in OFFSETS])
        self._steps = np.r_[forward, -forward[1:]]
        self._cut(2, shape[0] + 2, 2, shape[1] + 2)

    def _cut(self, top: int, bottom: int, left: int, right: int) -> int:
        """Add the fronts of a rectangle of the padded grid, and return the number of its last."""
        index = self._index
        if (bottom - top) * (right - left) <= _MAX_LEAF:
            own = index[top:bottom, left:right]
            halves = []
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

    def _front(self, own: Array, boundary: Array, children: list[int]) -> _Front:
        """Work out where the stencil's entries, and the children's updates, go in one block."""
        members = np.concatenate([own, boundary])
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
        placed = [(child, self._position[self.fronts[child].boundary]) for child in children]
        self._position[members] = -1
        return _Front(own, boundary, placed, entries, rows.astype(np.int32), position[rows, step])


class Factor:
    """The factor L of one stencil matrix, which must be definite or `LinAlgError` is raised."""

    def __init__(self, dissection: Dissection, stencil: Array) -> None:
        self._fronts = dissection.fronts
        self._stencil_shape = stencil.shape
        self._blocks: list[tuple[Array, Array]] = []
        """For each front, the inverse of its diagonal block of L, and its block of Lᵀ beside it."""
        self.log_det = 0.0
        flat = stencil.ravel()
        updates: dict[int, Array] = {}
        for number, front in enumerate(self._fronts):
            n_own = len(front.own)
            block = np.zeros((n_own + len(front.boundary),) * 2)
            block[front.rows, front.columns] = flat[front.entries]
            for child, at in front.children:
                np.subtract.at(
                    block.ravel(), _flat_indices(at, len(block)), updates.pop(child).ravel()
                )
            lower, failed = lapack.dpotrf(block[:n_own, :n_own].T, lower=True)
            if failed:
                raise np.linalg.LinAlgError("the matrix is not positive definite")
            self.log_det += 2 * np.log(lower.diagonal()).sum()
            inverse = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
            beside = blas.dtrmm(1.0, inverse, block[:n_own, n_own:], lower=True)
            # The parent subtracts this from its own block, which gives it the Schur complement.
            updates[number] = beside.T @ beside - block[n_own:, n_own:]
            self._blocks.append((inverse, beside))

    def solve(self, right: Array) -> Array:
        """Solve L Lᵀ x = ``right``, which is (coefficients, m)."""
        x = np.array(right, order="C")
        steps = list(zip(self._fronts, self._blocks, strict=True))
        for front, (inverse, beside) in steps:
            x[front.own] = solved = inverse @ x[front.own]
            x[front.boundary] -= beside.T @ solved
        for front, (inverse, beside) in reversed(steps):
            x[front.own] = inverse.T @ (x[front.own] - beside @ x[front.boundary])
        return x

    def inverse_stencil(self) -> Array:
        """Return the entries of the inverse wherever the matrix itself has one."""
        stencil = np.zeros(self._stencil_shape)
        # Each parent leaves for its children the inverse among their boundaries' coefficients.
        on_boundaries = {len(self._fronts) - 1: np.empty((0, 0))}
        for number in reversed(range(len(self._fronts))):
            front = self._fronts[number]
            inverse, beside = self._blocks[number]
            on_boundary = on_boundaries.pop(number)
            multipliers = inverse.T @ beside
            own_by_boundary = -multipliers @ on_boundary
            own_by_own = inverse.T @ inverse - own_by_boundary @ multipliers.T
            block = np.hstack([own_by_own, own_by_boundary])
            stencil.ravel()[front.entries] = block[front.rows, front.columns]
            if front.children:
                block = np.vstack([block, np.hstack([own_by_boundary.T, on_boundary])])
                on_boundaries.update({child: block[at][:, at] for child, at in front.children})
        return stencil


def _flat_indices(at: Array, size: int) -> Array:
    """Return flat indices of the rows and columns ``at``, which are faster to use than `ix_`."""
    at = at.astype(np.intp)
    return (at[:, None] * size + at).ravel()
