"""One window's part of the restricted likelihood, with its derivatives.

The parameters are those of `parameters.Slots`, and then perhaps two stretches of the plane.
Symmetric matrices are held as packed lower triangles.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from geo_csrbf.core.compilation.borrowing import borrowed
from geo_csrbf.core.compilation.primitives import dot
from geo_csrbf.core.covariance.levels import NOISE_FLOOR
from geo_csrbf.core.covariance.process import Process
from geo_csrbf.core.estimation.parameters import Slots
from geo_csrbf.core.estimation.window_covariance import WindowCovariance
from geo_csrbf.core.estimation.windows import Window
from geo_csrbf.core.jit import compiled, inlined
from geo_csrbf.core.linalg import dense
from geo_csrbf.core.linalg.lapack import LETTERS
from geo_csrbf.core.points import Array

STRETCH = slice(-2, None)
"""The two parameters of the stretch are the last, if they are sought."""


class Contribution(NamedTuple):
    """P is the precision clear of the local basis, α = Py, and ∂C is by each parameter."""

    log_det: float
    quadratic_form: float
    """yᵀPy"""
    traces: Array
    """tr(P ∂C)"""
    quadratic_forms: Array
    """αᵀ∂C α"""
    products: Array
    """αᵀ∂C P ∂C′α, for each pair of parameters."""
    loo_residuals: Array
    """Each site's leave-one-out residual, in standard deviations."""
    loo_errors: Array
    """The same in the units of the values."""

    def scaled(self, factor: float, residual_df: float) -> Contribution:
        """The contribution if all the variances were ``factor`` times as large."""
        return Contribution(
            self.log_det + residual_df * np.log(factor),
            self.quadratic_form / factor,
            self.traces,
            self.quadratic_forms / factor,
            self.products / factor,
            self.loo_residuals / np.sqrt(factor),
            self.loo_errors,
        )


class _Observed(NamedTuple):
    data: Array
    basis: Array
    weight: Array
    replicate_df: float
    scatter: float


class _SolveWork(NamedTuple):
    precision: Array
    alpha: Array
    solved: Array
    images: Array
    """(parameters, sites): ∂C α"""
    sizes: Array
    letters: Array


class WindowLikelihood:
    def __init__(self, window: Window, process: Process) -> None:
        """Only the form of ``process`` matters, and not its weights."""
        sites, self.window = window.sites, window
        self._covariance = WindowCovariance(window, process)
        self._variances = Slots.of(process).variances
        basis = window.local_basis()
        data = sites.values[:, 0] - (basis @ sites.values[:, 0]) @ basis
        # Replicates add their scatter to what is known of the noise.
        replicate_df = window.extra_df + (0.0 if window.cell else float(sites.replicates.sum()))
        scatter = window.extra_scatter + (0.0 if window.cell else float(sites.scatter.sum()))
        weight = np.ascontiguousarray(sites.weight)
        self._observed = _Observed(data, basis, weight, replicate_df, scatter)
        self.residual_df = len(sites) - len(basis) + replicate_df

    def evaluate(self, logs: Array, stretch: Array, fit_anisotropy: bool = False) -> Contribution:
        """At these parameters. ``fit_anisotropy`` adds the derivatives by the two stretches."""
        derivatives = self._covariance.derivatives(logs, stretch, fit_anisotropy)
        n, size, variances = (
            len(self.window.sites),
            len(derivatives) + 1,
            np.exp(logs[self._variances]),
        )
        solve_work = _SolveWork(
            precision=np.empty((n, n)),
            alpha=np.empty(n),
            solved=np.empty(n),
            images=np.zeros((size, n)),
            sizes=np.zeros(2, np.int32),
            letters=LETTERS,
        )
        traces, quadratic_forms = np.zeros((2, size))
        products = np.zeros((size, size))
        out = Contribution(0.0, 0.0, traces, quadratic_forms, products, *np.zeros((2, n)))
        log_det, quadratic_form = _contribute(
            derivatives, variances, self._observed, solve_work, out
        )
        return out._replace(log_det=log_det, quadratic_form=quadratic_form)


@compiled
def _contribute(
    derivatives: Array, variances: Array, observed: _Observed, work: _SolveWork, out: Contribution
) -> tuple[float, float]:
    """Fill the arrays of ``out``, and return its two numbers.

    It is all one call, so that threads do not queue for the GIL.
    """
    derivatives, variances, observed, work, out = borrowed(
        (derivatives, variances, observed, work, out)
    )
    precision, alpha, images, weight = work.precision, work.alpha, work.images, observed.weight
    n, noise_row = len(alpha), len(variances) - 1
    noise, signal = variances[noise_row], 0.0
    _add_up(derivatives, noise_row, precision)
    for level in range(noise_row):
        signal += variances[level]
    for i in range(n):
        precision[i, i] += noise / weight[i] + NOISE_FLOOR * signal
    log_det = dense.invert(precision, work.sizes, work.letters)
    if log_det == np.inf:
        return log_det, 1.0
    log_det += observed.replicate_df * np.log(noise)
    log_det += _clear_basis(precision, observed.basis, work.solved)
    _multiply(precision, observed.data, alpha)
    _contract(derivatives, noise_row, precision, alpha, images, out.traces)
    largest = 0.0
    for i in range(n):
        images[noise_row, i] = noise / weight[i] * alpha[i]
        out.traces[noise_row] += noise / weight[i] * precision[i, i]
        largest = max(largest, precision[i, i])
    for i in range(n):
        own = abs(precision[i, i]) + 1e-12 * largest
        out.loo_residuals[i], out.loo_errors[i] = alpha[i] / np.sqrt(own), alpha[i] / own
    for parameter in range(len(images)):
        out.quadratic_forms[parameter] = dot(images[parameter], alpha)
        _multiply(precision, images[parameter], work.solved)
        _multiply(images, work.solved, out.products[parameter])
    out.traces[noise_row] += observed.replicate_df
    out.quadratic_forms[noise_row] += observed.scatter / noise
    out.products[noise_row, noise_row] += observed.scatter / noise
    return log_det, dot(alpha, observed.data) + observed.scatter / noise


@inlined
def _clear_basis(precision: Array, basis: Array, solved: Array) -> float:
    """Turn C⁻¹ into P, one row of the basis X at a time. Returns log det XᵀC⁻¹X."""
    log_det = 0.0
    for term in range(len(basis)):
        _multiply(precision, basis[term], solved)
        information = dot(solved, basis[term])
        log_det += np.log(abs(information))
        for i in range(len(solved)):
            row, share = precision[i], solved[i] / information
            for k in range(len(solved)):
                row[k] -= share * solved[k]
    return log_det


@compiled
def _multiply(matrix: Array, vector: Array, out: Array) -> None:
    for i in range(len(matrix)):
        out[i] = dot(matrix[i], vector)


@compiled
def _add_up(triangles: Array, count: int, matrix: Array) -> None:
    """Set the lower triangle of ``matrix`` to the sum of the first ``count`` packed ones."""
    start = 0
    for i in range(len(matrix)):
        row = matrix[i]
        for k in range(i + 1):
            row[k] = 0.0
        for number in range(count):
            packed_row = triangles[number, start:]
            for k in range(i + 1):
                row[k] += packed_row[k]
        start += i + 1


@compiled
def _contract(
    derivatives: Array, noise_row: int, precision: Array, alpha: Array, images: Array, traces: Array
) -> None:
    """Find ∂C α and tr(P ∂C) for each parameter but the noise, which has no packed triangle."""
    for number in range(len(derivatives)):
        parameter = number + (number >= noise_row)
        image, start, trace = images[parameter], 0, 0.0
        for i in range(len(alpha)):
            packed_row, row, own, total = derivatives[number, start:], precision[i], alpha[i], 0.0
            for k in range(i):
                total += packed_row[k] * alpha[k]
                trace += 2 * packed_row[k] * row[k]
                image[k] += packed_row[k] * own
            image[i] += total + packed_row[i] * own
            trace += packed_row[i] * row[i]
            start += i + 1
        traces[parameter] = trace
