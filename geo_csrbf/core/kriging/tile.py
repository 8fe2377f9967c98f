"""One tile: the band system (K + λW⁻¹)c = y, and its figures at one λ or along a range of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.covariance.matrix import covariance_within
from geo_csrbf.core.covariance.process import Places, Term
from geo_csrbf.core.estimation.criteria import FitStatistics
from geo_csrbf.core.keys import random_signs
from geo_csrbf.core.linalg import band, envelope
from geo_csrbf.core.linalg.lanczos import Krylov
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import Sites, place_order

_PROBE_ENTRIES = 3000
"""This many random signs in all estimate a trace to a few percent."""
_PROBE_RANGE = 3, 24
"""They come in at least and at most this many vectors, each of which costs a solve."""
TRUSTED = 2.3
"""Within this distance of an anchor in log λ, Lanczos steps solve to 1%, far within the noise."""
_IDLE = 1000
"""At a λ this many times its variance, a level links no two sites by as much as that 1%."""
_ROWS_PER_BLOCK = 96
"""For variances the factor is cut into dense blocks of this many rows, so that BLAS can solve."""
_TARGETS_PER_SOLVE = 256
"""This many neighbouring targets are solved at once. More would span more of the band."""


class _Counts(NamedTuple):
    """What turns the figures of the sites' means into those of all the points."""

    sites: int
    fixed: int
    replicates: float
    scatter: float

    def with_replicates(
        self, rss: Array, trace: Array, quadratic_form: Array, log_det: Any
    ) -> FitStatistics:
        n = np.full(np.shape(rss), self.sites + self.replicates)
        return FitStatistics(
            n,
            n - self.fixed,
            rss + self.scatter,
            trace + self.replicates,
            quadratic_form + self.scatter,
            log_det,
        )


class _Anchored(NamedTuple):
    """The Lanczos steps that were taken with the factorisation at one λ."""

    smoothing: float
    krylov: Krylov
    quadrature: Quadrature


class Tile:
    """The sites of one tile, ordered along the axis that gives the narrower band.

    The first column of the sites' values is the data, and the last ``fixed`` columns are terms
    of the trend, fitted by generalised least squares. The matrix held is W^½ K W^½, so that λ
    is a shift of its diagonal.

    If coarser levels were taken from the data first, they used degrees of freedom too. ``probe``
    is then random noise before those levels, and the last column is what they left of it.
    """

    def __init__(
        self, sites: Sites, covariance: Covariance, fixed: int = 0, probe: Array | None = None
    ) -> None:
        self.axis, self.order, reach = _narrowest_order(sites.xy, covariance.radius)
        self.sites = sites if isinstance(self.order, slice) else sites.take(self.order)
        self.covariance, self.sill = covariance, float(sum(covariance.weights))
        self.scale = np.sqrt(self.sites.weight)
        self.reach = reach
        self.right = self.sites.values.T * self.scale
        basis = self.right[len(self.right) - fixed :]
        self.basis = orthonormal_rows(basis) if fixed else basis
        self.probe = None if probe is None else probe[self.order] * self.scale
        self.scatter = float(self.sites.scatter.sum())
        replicates = float(self.sites.replicates.sum()) if self.scatter else 0.0
        self.counts = _Counts(len(self), len(self.basis), replicates, self.scatter)
        self._factored: tuple[float, envelope.Factor] | None = None
        self._anchored: _Anchored | None = None

    def __len__(self) -> int:
        return len(self.scale)

    @property
    def band(self) -> Array:
        """The band of the levels. It is assembled anew, since the factor overwrites its own."""
        return band.assemble(self.sites.xy, self.scale, self.reach, self.covariance)

    def factor(self, smoothing: float) -> envelope.Factor:
        if self._factored is None or self._factored[0] != smoothing:
            self._factored = None  # The old factor is freed before the new one is made.
            self._factored = smoothing, self._new_factor(smoothing)
        return self._factored[1]

    def _new_factor(self, smoothing: float) -> envelope.Factor:
        reach, covariance = self.reach, self.covariance
        if self.probe is not None and smoothing > _IDLE * self.sill * self.sites.weight.max():
            # On smooth data the finest level of a cascade is idle, and its diagonal will do.
            # A zero reach and a vanishing radius make the band diagonal.
            reach = 0 * reach
            covariance = replace(covariance, radii=tuple(1e-12 * r for r in covariance.radii))
        return band.factor(self.sites.xy, self.scale, reach, covariance, smoothing)

    def coefficients(self, smoothing: float) -> Array:
        """(K + λW⁻¹)⁻¹ applied to each column of the values: shape (columns, n)."""
        # The Lanczos steps solve for the data and the probe, but for no other column.
        is_data_and_probe_only = self.probe is not None and len(self.right) == 2
        if self._anchored and is_data_and_probe_only:
            anchor, krylov, _ = self._anchored
            if abs(np.log(smoothing / anchor)) < TRUSTED:
                return krylov.solved(smoothing - anchor) * self.scale
        return envelope.solve(self.factor(smoothing), self.right) * self.scale

    def inverse_diagonal(self, smoothing: float, exact: bool = True) -> Array:
        """The diagonal of (W^½ K W^½ + λI)⁻¹, or unbiased estimates of it that are good in sums."""
        if exact:
            return band.inverse(self.factor(smoothing).lower)[:, 0]
        probes = self._probes()
        return (envelope.solve(self.factor(smoothing), probes) * probes).mean(axis=0)

    def kurtosis_ratio(self, smoothing: float) -> float:
        """The residuals' kurtosis over a normal distribution's, and at least one."""
        self.quadrature(smoothing)
        assert self._anchored is not None
        squares = self._anchored.krylov.solved(0.0)[0] ** 2
        squares /= squares.mean() + 1e-300
        return max(float(squares @ squares) / len(self) / 3, 1.0)

    def variance(self, smoothing: float, xy: Array) -> Array:
        """K(x, x) − k(x)ᵀ(K + λW⁻¹)⁻¹k(x): the kriging variance with the trend known."""
        blocks = band.block_rows(self.factor(smoothing).lower, _ROWS_PER_BLOCK)
        out = np.full(len(xy), self.sill)
        order = np.argsort(xy[:, self.axis])
        for rows in np.array_split(order, len(xy) // _TARGETS_PER_SOLVE + 1):
            ends = xy[rows[[0, -1]], self.axis] + np.array([-1, 1]) * self.covariance.radius
            start, stop = np.searchsorted(self.sites.xy[:, self.axis], ends)
            k = self.covariance(scipy.spatial.distance.cdist(self.sites.xy[start:stop], xy[rows]))
            out[rows] -= band.whitened_squares(blocks, k * self.scale[start:stop, None], start)
        return out

    def figures(self, smoothing: float) -> FitStatistics:
        """Exact figures, for the price of about three factorisations."""
        solved = envelope.solve(self.factor(smoothing), np.vstack([self.right[:1], self.basis]))
        gram = solved[1:] @ self.basis.T
        projector = np.linalg.solve(gram, solved[1:])
        c = solved[0] - (solved[1:] @ self.right[0]) @ projector
        trace = self.inverse_diagonal(smoothing).sum() - (projector * solved[1:]).sum()
        return self.counts.with_replicates(
            smoothing**2 * (c @ c),
            smoothing * trace,
            smoothing * (c @ self.right[0]),
            self._log_det(smoothing, gram),
        )

    def quadrature(self, anchor: float) -> Quadrature:
        """The figures as functions of λ, good within a factor of about 30 of ``anchor``.

        Lanczos steps with the one factorisation give Gauss quadrature rules for the data and
        for a few random probes, whose mean stands in for the trace.
        """
        if self._anchored and self._anchored.smoothing == anchor:
            return self._anchored.quadrature
        lower = self.factor(anchor)
        solved, gram = self.basis, np.empty((0, 0))
        if len(self.basis):
            solved = envelope.solve(lower, self.basis)
            gram = solved @ self.basis.T
            solved = np.linalg.solve(np.linalg.cholesky(gram), solved)
        if self.probe is None:
            starts = np.vstack([self.right[:1], self._probes()])
            starts -= (starts @ self.basis.T) @ self.basis
            krylov = Krylov(lower, solved, starts, starts[-1])
            nodes, masses = krylov.nodes, krylov.masses
            masses[1:] *= (len(self) - len(gram)) / (masses[1:].sum() + 1e-300)
        else:
            krylov = Krylov(lower, solved, self.right[[0, -1]], self.probe)
            nodes, masses = krylov.nodes, np.array([krylov.masses[0], krylov.crossed])
        rules = nodes[0], masses[0], nodes[1:].ravel(), masses[1:].ravel()
        quadrature = Quadrature(self.counts, anchor, self._log_det(anchor, gram), *rules)
        self._anchored = _Anchored(anchor, krylov, quadrature)
        return quadrature

    def _probes(self) -> Array:
        rows = int(np.clip(_PROBE_ENTRIES // len(self), *_PROBE_RANGE))
        return random_signs(self.sites.xy, self.covariance.radius, rows, self.sites.features)

    def _log_det(self, smoothing: float, gram: Array) -> float:
        whole = 2 * np.log(self.factor(smoothing).lower[:, 0]).sum()
        whole += np.linalg.slogdet(gram)[1] if len(gram) else 0.0
        return float(whole - (len(self) - len(gram)) * np.log(smoothing))


class FeatureTile(Tile):
    """A tile whose covariance has features, so that a criterion can choose its smoothing."""

    def __init__(self, sites: Sites, terms: Sequence[Term], fixed: int = 0) -> None:
        super().__init__(
            sites, max((term.levels for term in terms), key=lambda own: own.radius), fixed
        )
        lower = covariance_within(terms, Places(self.sites.xy, self.sites.features))
        # The features lengthen no reach, so the matrix fits in the band of the widest level.
        self._band = envelope.empty_band(self.reach)
        for column, reach in enumerate(self.reach):
            rows = slice(column, column + reach + 1)
            self._band[column, : reach + 1] = lower[rows, column] * self.scale[rows]
        self._band[: len(self)] *= self.scale[:, None]

    def variance(self, smoothing: float, xy: Array) -> Array:
        raise NotImplementedError("Targets with features are served by `Kriging`.")

    def _new_factor(self, smoothing: float) -> envelope.Factor:
        shifted = envelope.empty_band(self.reach)
        shifted[...] = self._band
        shifted[: len(self), 0] += smoothing
        return envelope.factor_in_place(shifted, self.reach)


@dataclass(frozen=True)
class Quadrature:
    """Gauss rules that give a tile's figures at any λ near ``anchor``.

    The nodes are eigenvalues of the inverse at the anchor, and the masses are the squared
    projections on their eigenvectors of the data, or of the random probes that give the trace.
    """

    counts: _Counts
    anchor: float
    log_det: float
    data_nodes: Array
    data_masses: Array
    trace_nodes: Array
    trace_masses: Array

    def figures(self, smoothing: Array) -> FitStatistics:
        data = self._left_over(self.data_nodes, smoothing)
        trace = self._left_over(self.trace_nodes, smoothing)
        at_anchor = self._left_over(self.trace_nodes, np.array([self.anchor]))
        return self.counts.with_replicates(
            data**2 @ self.data_masses,
            trace @ self.trace_masses,
            data @ self.data_masses,
            self.log_det + np.log(at_anchor / trace) @ self.trace_masses,
        )

    def _left_over(self, nodes: Array, smoothing: Array) -> Array:
        """Eigenvalues of I − A."""
        eigenvalues = np.maximum(1 / np.maximum(nodes, 1e-100) - self.anchor, 0.0)
        return smoothing[:, None] / (smoothing[:, None] + eigenvalues)


def _narrowest_order(xy: Array, radius: float) -> tuple[int, Array | slice, Array]:
    """The axis to sort along, the order, and how far each column of the band then reaches.

    Ties go by the other axis, as in Zhang's Theorem 1.
    """
    xy = np.ascontiguousarray(xy)
    reach = np.empty(len(xy), np.int64)
    if band.suits_x(xy, radius, reach):
        return 0, slice(None), reach
    orders = place_order(xy), place_order(xy[:, ::-1])
    each = [band.reaches(xy[order], axis, radius) for axis, order in enumerate(orders)]
    axis = int(each[1].max() < each[0].max())
    return axis, orders[axis], each[axis]


def orthonormal_rows(rows: Array) -> Array:
    """An orthonormal basis of the rows' span, without the directions lost in rounding."""
    if not len(rows):
        return rows
    lengths = np.sqrt((rows**2).sum(axis=1, keepdims=True))
    _, singular, basis = np.linalg.svd(rows / (lengths + 1e-300), full_matrices=False)
    return basis[singular > 1e-7]
