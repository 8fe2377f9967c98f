"""The sparse normal equations of the tracks' constant offsets, solved by conjugate gradients.

Tracks that cross or overlap make a direct factor fill in, while an iteration needs only the matrix.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from geo_csrbf.core.points import Array
from geo_csrbf.engine.model.track_errors import LevellingVariance
from geo_csrbf.errors import warn

_PIECE_ENTRIES = 2_000_000
"""The matrix is a sum of pieces of about this many entries, so that it is never copied whole."""
_OFFSET_TOLERANCE = 1e-8
"""The offsets are solved to this share of their standard deviation, so that where the iteration
stops cannot show in the surface."""
_VARIANCE_TOLERANCE = 1e-4
"""The relative residual at which a solve for a variance stops. The error goes as its square."""
_MAX_PROBES = 64
"""With this many solves, the variance that a few tracks leave is known to a few percent."""
_MIN_PROBES = 4
"""Among many tracks this many do as well, since distant places err almost independently."""
_PROBED_TRACKS = 100_000
"""Between those limits, the solves times the tracks are this many, which takes about a second."""


class LocalEquations(NamedTuple):
    """One neighbourhood's part of the normal equations."""

    tracks: Array
    """The numbers of its tracks, in rising order."""
    matrix: Array
    right: Array


class Influence(NamedTuple):
    """How far the surface at one place moves with the offset of each of some tracks."""

    tracks: Array
    weights: Array


class OffsetEquations:
    def __init__(
        self, batches: Iterable[Sequence[LocalEquations]], count: int, prior_variance: float
    ) -> None:
        """Add up the equations of ``count`` tracks, holding one of the ``batches`` at a time."""
        self._prior_variance, self._right = prior_variance, np.zeros(count)
        self._diagonal = np.full(count, 1 / prior_variance)
        pieces: list[Any] = []
        for batch in batches:
            for part in batch:
                self._right[part.tracks] += part.right
                self._diagonal[part.tracks] += part.matrix.diagonal()
            piece = _above_diagonal(batch, count)
            if pieces and pieces[-1].nnz < _PIECE_ENTRIES:
                # A sum keeps room for the entries of both its terms, and a copy does not.
                piece = (pieces.pop() + piece).copy()
            pieces.append(piece)
        self._pieces = [*pieces, *(piece.T for piece in pieces)]

    def offsets(self) -> Array:
        # No eigenvalue is below the prior's precision, so this residual bounds the RMS error.
        residual = _OFFSET_TOLERANCE * np.sqrt(len(self._right) / self._prior_variance)
        return self._solve(self._right, rtol=0.0, atol=residual)

    def variance_left(self, influences: Sequence[Influence]) -> LevellingVariance:
        """What the offsets' errors add to the variance of the surface, on average over some places.

        The error of the mean offset is the same at all of them, and is found exactly. For the rest,
        one solve serves several places, whose random signs cancel their covariances.
        """
        count = len(self._right)
        mean = np.full(count, 1 / count)
        # Unless heights tie the tracks down, the data say nothing of the mean and this start is it.
        with_mean = self._solve(mean, x0=self._prior_variance * mean, rtol=_VARIANCE_TOLERANCE)
        of_mean = float(mean @ with_mean)
        slopes = np.array([weights @ with_mean[tracks] for tracks, weights in influences]) / of_mean
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(influences))
        n_probes = np.clip(_PROBED_TRACKS // count, _MIN_PROBES, _MAX_PROBES)
        rest = 0.0
        for first in range(n_probes):
            places = np.arange(first, len(influences), n_probes)
            probe = -(signs[places] @ slopes[places]) * mean
            for k in places:
                probe[influences[k].tracks] += signs[k] * influences[k].weights
            rest += probe @ self._solve(probe, rtol=_VARIANCE_TOLERANCE) / len(influences)
        shared = of_mean * float(slopes.mean()) ** 2
        return LevellingVariance(shared + float(of_mean * slopes.var() + max(rest, 0.0)), shared)

    def _solve(self, right: Array, **options: Any) -> Array:
        def times(offsets: Array) -> Array:
            return sum((piece @ offsets for piece in self._pieces), self._diagonal * offsets)

        operator, shape = scipy.sparse.linalg.LinearOperator, (len(right), len(right))
        matrix = operator(shape, times, dtype=float)
        jacobi = operator(shape, lambda residual: residual / self._diagonal, dtype=float)
        solved, unfinished = scipy.sparse.linalg.cg(matrix, right, M=jacobi, **options)
        if unfinished:
            warn(
                "The tracks' offsets did not converge, so some may remain in the surface. Check "
                "track_error in residuals(), and give tracks= a column with fewer, longer tracks."
            )
        return np.asarray(solved)


def _above_diagonal(parts: Sequence[LocalEquations], count: int) -> Any:
    """The sum of the parts' matrices above the diagonal, as a sparse array."""
    rows, columns, entries = [], [], []
    for tracks, matrix, _ in parts:
        row, column = np.triu_indices(len(tracks), 1)
        rows.append(tracks[row].astype(np.int32))
        columns.append(tracks[column].astype(np.int32))
        entries.append(matrix[row, column])
    places = np.concatenate(rows), np.concatenate(columns)
    return scipy.sparse.csr_array((np.concatenate(entries), places), shape=(count, count))
