"""The weight of each scale, the noise and the anisotropy, by restricted likelihood.

The likelihood is summed over windows: small groups of points, or of cell means, at every scale.
It is maximised by the average-information form of Newton's method (Gilmour, Thompson and Cullis,
1995) over log weights, the log noise variance, and two stretches.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm
from scipy.linalg.lapack import dpotrf, dpotri

from geo_csrbf.core.covariance import Covariance, add_covariance
from geo_csrbf.core.kernels import Kernel
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import Sites
from geo_csrbf.core.tile import orthonormal_rows

NOISE_FLOOR = 1e-12
"""The least noise variance, as a share of the signal's, that double precision can carry."""
_ANISOTROPY_EVIDENCE = 12.0
"""Twice the gain in log likelihood; isotropic data pass it about once in 400 times."""
_LEAST_RATIO = 1.2
"""Below this an anisotropy gains nothing, and may be no more than the luck of the windows."""
_SLOPE = 2.0
"""The prior step in log weight from level to level; a thin-plate spline's is log 9."""
_MOST_RATIO = 8.0
"""Of the axes. Beyond it the stretched survey is so thin that tiles and cells serve it badly."""
KERNEL_SHARPNESS = 14
"""The Gaussian that best matches Wendland C² has a variance of radius² over this."""
_MOST_STEPS, _CONVERGED = 25, 0.2
"""Newton's method stops when twice the promised gain in log likelihood is far within chance."""


@dataclass(frozen=True)
class Window:
    """Sites whose first column is the data and whose others are covariates."""

    sites: Sites
    cell: float
    """The least distance between sites that their sampling aims at; 0 for the points themselves."""


@dataclass(frozen=True)
class VarianceComponents:
    covariance: Covariance
    noise_variance: float
    stretch: Array
    """(2, 2), symmetric and area-preserving: in its image the field is isotropic."""
    unevenness: float
    """Standard deviation, between windows and beyond chance, of the log of their variance."""
    typical: float
    """The geometric mean of the windows' variances, in multiples of the model's."""


def averaged(sites: Sites, radius: float) -> Array:
    """The share of a component's variance that is left in each site's mean."""
    # One Gaussian stands in for the kernel, and another for the points.
    together = 1 / (1 + KERNEL_SHARPNESS * sites.spread / sites.weight / radius**2)
    return together + (1 - together) / sites.count


def stretch_of(azimuth: float, ratio: float) -> Array:
    angle = np.radians(2 * azimuth)
    return _stretch(np.log(ratio) / 2 * np.array([np.cos(angle), -np.sin(angle)]))


def anisotropy_of(stretch: Array) -> tuple[float, float] | None:
    """Azimuth of the long axis and the ratio of the axes."""
    lengths, vectors = np.linalg.eigh(stretch)
    if lengths[1] < lengths[0] * (1 + 1e-9):
        return None
    return float(np.degrees(np.arctan2(*vectors[:, 0])) % 180), float(lengths[1] / lengths[0])


def _stretch(logs: Array) -> Array:
    return expm(np.array([[logs[0], logs[1]], [logs[1], -logs[0]]]))


def fit_components(
    windows: Sequence[Window], kernel: Kernel, radii: tuple[float, ...], stretch: Array | None
) -> VarianceComponents:
    """With ``stretch`` None, the anisotropy is estimated, and kept if it is clear."""
    terms = [
        term for term in (_WindowTerm(window, kernel, radii) for window in windows) if term.free > 0
    ]
    logs = np.append(1.5 * np.arange(len(radii)), -1.0)
    logs[-1] += np.log(np.median(np.concatenate([w.sites.weight / w.sites.count for w in windows])))
    fixed = np.eye(2) if stretch is None else stretch
    unevenness = 0.0, 1.0
    if terms:
        energies = np.array([term.evaluate(logs, fixed)[1] / term.free for term in terms])
        logs += np.log(energies.mean() + 1e-300)
        logs, _, objective = _maximise(terms, logs, fixed, turn=False)
        if stretch is None:
            logs, fixed = _try_anisotropy(terms, logs, objective)
        unevenness = _unevenness(terms, logs, fixed)
    covariance = Covariance(kernel, radii, tuple(np.exp(logs[:-1]).tolist()))
    return VarianceComponents(covariance, float(np.exp(logs[-1])), fixed, *unevenness)


def _unevenness(terms: list[_WindowTerm], logs: Array, stretch: Array) -> tuple[float, float]:
    if len(terms) < 3:
        return 0.0, 1.0
    ratios = [term.evaluate(logs, stretch)[1] / term.free for term in terms]
    chance = np.mean([2 / term.free for term in terms]) * (1 + np.sqrt(2 / (len(terms) - 1)))
    logs = np.log(np.maximum(ratios, 1e-4))
    unevenness = np.sqrt(max(logs.var(ddof=1) - chance, 0.0))
    return float(unevenness), float(np.exp(logs.mean() + chance / 2))


def _try_anisotropy(terms: list[_WindowTerm], logs: Array, objective: float) -> tuple[Array, Array]:
    turned, stretch, better = _maximise(terms, logs, np.eye(2), turn=True)
    if 2 * (objective - better) < _ANISOTROPY_EVIDENCE or np.linalg.cond(stretch) < _LEAST_RATIO:
        return logs, np.eye(2)
    return turned, stretch


def _maximise(
    terms: list[_WindowTerm], logs: Array, stretch: Array, turn: bool
) -> tuple[Array, Array, float]:
    objective, gradient, information = _newton_terms(terms, logs, stretch, turn)
    reach = 2.0
    for _ in range(_MOST_STEPS):
        step = _bounded_step(gradient, information, reach)
        if -gradient @ step < _CONVERGED:
            break
        new_logs, new_stretch = logs + step[: len(logs)], stretch
        if turn:
            turned = _stretch(step[-2:] / 4) @ stretch
            squares, vectors = np.linalg.eigh(turned.T @ turned)
            new_stretch = (
                vectors * np.sqrt(np.clip(squares, 1 / _MOST_RATIO, _MOST_RATIO))
            ) @ vectors.T
        trial = _newton_terms(terms, new_logs, new_stretch, turn)
        if trial[0] < objective:
            logs, stretch, (objective, gradient, information) = new_logs, new_stretch, trial
        else:
            reach = np.abs(step).max() / 3
    return logs, stretch, objective


def _bounded_step(gradient: Array, information: Array, reach: float) -> Array:
    """Levenberg's damping: a weight that heads for zero must not hold up the others."""
    values, vectors = np.linalg.eigh(information)
    damping = 0.01
    while True:
        step = -vectors @ (vectors.T @ gradient / (np.maximum(values, 0) + damping))
        if not np.abs(step).max() > reach:
            return step
        damping *= 1.5


def _newton_terms(
    terms: list[_WindowTerm], logs: Array, stretch: Array, turn: bool
) -> tuple[float, Array, Array]:
    """Minus the penalised log likelihood, its gradient and the information.

    The penalty keeps the log weights near a straight line, where the windows say little.
    """
    count = len(logs) - 1
    rows = np.eye(len(logs) + 2 * turn)[:count]
    loose = 2 * np.sqrt(count)
    design = np.vstack([np.diff(rows, 1, axis=0) / loose, np.diff(rows, 2, axis=0)])
    misfit = design[:, : len(logs)] @ logs
    misfit[: count - 1] -= _SLOPE / loose
    objective, gradient, information = misfit @ misfit / 2, design.T @ misfit, design.T @ design
    for term in terms:
        log_det, energy, traces, energies, products = term.evaluate(logs, stretch, turn)
        objective += (log_det + energy) / 2
        gradient += (traces - energies) / 2
        information += products / 2
    return objective, gradient, information


class _WindowTerm:
    """One window's part of the likelihood."""

    def __init__(self, window: Window, kernel: Kernel, radii: tuple[float, ...]) -> None:
        sites = window.sites
        self.xy = sites.xy - sites.xy.mean(axis=0)
        self.data, self.weight = sites.values[:, 0], sites.weight
        local = [np.ones(len(sites)), *self.xy.T]
        self.basis = orthonormal_rows(np.vstack([*local, *sites.values.T[1:]]))
        self.data = self.data - (self.basis @ self.data) @ self.basis
        self.free = len(sites) - len(self.basis)
        self.components = [Covariance(kernel, (radius,)).terms for radius in radii]
        self.amplitudes = [np.sqrt(averaged(sites, r)) for r in radii if r < 2 * window.cell]

    def evaluate(
        self, logs: Array, stretch: Array, turn: bool = False
    ) -> tuple[float, float, Array, Array, Array]:
        """log det and yᵀPy; and for each parameter's ∂C: tr(P ∂C), αᵀ∂C α and αᵀ∂C P ∂C′α."""
        n, count = len(self.data), len(self.components)
        x, y = stretch @ self.xy.T
        dx, dy = x[:, None] - x, y[:, None] - y
        square = dx * dx + dy * dy
        distance = np.sqrt(square).ravel()
        weights = np.exp(logs)
        parts = np.zeros((count + 1 + 2 * turn, n * n))
        self._components(distance, weights, parts)
        parts[count, :: n + 1] = weights[-1] / self.weight
        matrix = parts[: count + 1].sum(axis=0).reshape(n, n)
        if turn:
            wider = np.zeros((count, n * n))
            self._components(distance * 1.001, weights, wider)
            slope = (wider - parts[:count]).sum(axis=0) * 250 / (square.ravel() + 1e-300)
            parts[-2] = slope * (dx * dx - dy * dy).ravel()
            parts[-1] = slope * (2 * dx * dy).ravel()
        matrix.flat[:: n + 1] += NOISE_FLOOR * weights[:-1].sum()

        lower, failed = dpotrf(matrix.T, lower=True, overwrite_a=True)
        if failed:
            zeros = np.zeros(len(parts))
            return np.inf, 1.0, zeros, zeros, np.diag(zeros)
        log_det = 2 * np.log(lower.diagonal()).sum()
        half = dpotri(lower, lower=True, overwrite_c=True)[0]
        inverse = half + half.T
        inverse.flat[:: n + 1] /= 2
        solved = self.basis @ inverse
        gram = solved @ self.basis.T
        inverse -= solved.T @ np.linalg.solve(gram, solved)
        alpha = inverse @ self.data
        images = (parts.reshape(-1, n) @ alpha).reshape(-1, n)
        log_det += np.linalg.slogdet(gram)[1]
        traces = parts @ inverse.ravel()
        return log_det, alpha @ self.data, traces, images @ alpha, images @ inverse @ images.T

    def _components(self, distance: Array, weights: Array, out: Array) -> None:
        for j, (radius, _, *kernel) in enumerate(self.components):
            add_covariance(distance, len(distance), radius, weights[j : j + 1], *kernel, out[j])
        for row, amplitude in zip(out, self.amplitudes, strict=False):
            row *= np.outer(amplitude, amplitude).ravel()
