"""Estimating the errors that each track's points share, so that they can be taken out of the data.

With C = K + T + N for the field, the track errors and the noise, the best estimate of the errors is
T C⁻¹y, and the surface is then the ordinary smoothing of what is left. Both need only the tracks
nearby, so C is solved in overlapping neighbourhoods of the tracks' cell means. A track's constant
offset shows in many of them, and is found first from their pooled normal equations.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy
from scipy.linalg import cho_factor, cho_solve

from geo_csrbf.core.boxes import bounds_of
from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.covariance.levels import NOISE_FLOOR
from geo_csrbf.core.estimation.windows import Components, Window, WindowTerm
from geo_csrbf.core.points import Array
from geo_csrbf.core.sites import Sites
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.engine.estimation.least_squares import LeastSquares
from geo_csrbf.engine.estimation.many_levels import CELLS_A_GAP
from geo_csrbf.engine.estimation.plan import Plan
from geo_csrbf.engine.estimation.windows import as_window
from geo_csrbf.engine.fitted.spline import Spline
from geo_csrbf.engine.model.track_errors import TrackErrors
from geo_csrbf.graph import Graph

_MOST_SITES = 60_000
"""Beyond this the cells grow, so that levelling takes seconds however many points there are."""
_CORE, _NEIGHBOURHOOD, _WHOLE = 130, 420, 900
"""Sites that a solve is for, and that it sees. Up to the last, one solve takes all the sites."""
_SOLVES_A_TASK, _SAMPLED = 16, 8
"""A task takes a few tenths of a second, and one site in so many serves for a mean variance."""


def level_tracks(
    blocks: PointBlocks, ols: LeastSquares, plan: Plan, beside: Callable[[Window], Window]
) -> tuple[TrackErrors, float]:
    """The errors, and the mean variance of their estimates in multiples of the finest level's."""
    assert plan.tracks is not None
    window = _track_means(blocks, ols, plan.line_gap / CELLS_A_GAP)
    labels, numbers = np.unique(np.asarray(window.tracks), return_inverse=True)
    window = replace(window, tracks=numbers)
    hoods = _neighbourhoods(window.sites.xy @ plan.stretch)
    model = _LocalModel(plan.covariance, plan.tracks, plan.white_noise, plan.stretch)

    def each(method: Callable[..., Any], data: Window) -> list[Any]:
        graph, work = Graph(), [(beside(data.take(rows)), share) for rows, share in hoods]
        starts = range(0, len(work), _SOLVES_A_TASK)
        tasks = [graph.task(_apply, method, work[k : k + _SOLVES_A_TASK])() for k in starts]
        return [result for results in graph.compute(*tasks) for result in results]

    offsets, uncertainty = _offsets(
        each(model.normal_equations, window), len(labels), plan.tracks.weights[-1]
    )
    values = window.sites.values.copy()
    values[:, 0] -= offsets[numbers]
    found = each(model.errors, replace(window, sites=replace(window.sites, values=values)))
    sums = np.zeros((3, len(numbers)))
    for (rows, share), (errors, variances) in zip(hoods, found, strict=True):
        sums[:, rows] += [share, share * errors, share * variances]
    errors, variances = sums[1:] / sums[0]
    columns = window.sites.xy + ols.origin, labels[numbers], errors + offsets[numbers]
    return TrackErrors(np.column_stack(columns), window.cell), float(variances.mean()) + uncertainty


def with_track_errors(
    spline: Spline, plan: Plan, errors: TrackErrors, uncertainty: float
) -> Spline:
    """The spline of the levelled points, with the tracks in its variances and its summary."""
    assert plan.tracks is not None and plan.variance is not None
    *varying, offset = np.multiply(plan.tracks.weights, plan.variance).tolist()
    # Levelled points are smoother than the model expects, so only the likelihood's figures hold.
    variance = replace(
        spline.parameters.variance,
        overall=plan.variance,
        prior_mean=plan.variance * plan.typical,
        levelling=uncertainty * plan.variance,
        track_noise=sum(varying) + offset,
    )
    report = spline.report | {
        "noise_std": float(np.sqrt(plan.white_noise * plan.variance)),
        "track_std": float(np.sqrt(variance.track_noise)),
        "track_offset_std": float(np.sqrt(offset)),
    }
    parameters = replace(spline.parameters, variance=variance)
    return replace(spline, parameters=parameters, report=report, track_errors=errors)


def _track_means(blocks: PointBlocks, ols: LeastSquares, cell: float) -> Window:
    """The mean of each track in each cell, in the order of their places."""

    def means(size: float) -> Sites:
        merge = partial(_merged, size)
        return blocks.reduce(lambda block: merge([ols.sites(block)]), merge)

    # However the points lie, cells of this side cannot be many times too many.
    xmin, ymin, xmax, ymax = blocks.bounds
    if blocks.count > _MOST_SITES:
        cell = max(cell, float(np.sqrt((xmax - xmin) * (ymax - ymin) / _MOST_SITES)) / 8)
    cell = cell or blocks.extent / blocks.count
    sites = means(cell)
    while len(sites) > _MOST_SITES and cell < blocks.extent / 30:
        cell *= 2
        sites = _merged(cell, [sites])
    order = np.lexsort((sites.values[:, -1], *np.floor(sites.xy / cell).T))
    return as_window(sites.take(order), cell, has_tracks=True)


def _merged(cell: float, parts: Sequence[Sites]) -> Sites:
    return Sites.concatenate(parts).by_cell(cell, by_track=True)


def _neighbourhoods(xy: Array) -> list[tuple[Array, Array]]:
    """The rows of each, and its share in each of them, which fades toward its edge."""
    if len(xy) <= _WHOLE:
        return [(np.arange(len(xy)), np.ones(len(xy)))]
    tree, pending, found = scipy.spatial.KDTree(xy), [np.arange(len(xy))], []
    while pending:
        core = pending.pop()
        low, high = np.reshape(bounds_of(xy[core]), (2, 2))
        if len(core) > _CORE:
            pending += np.array_split(core[np.argsort(xy[core, np.argmax(high - low)])], 2)
            continue
        # Nearest to the core rather than to its centre, which may lie in a gap.
        near = np.union1d(tree.query(xy[core[::8]], _NEIGHBOURHOOD)[1], core)
        distance = scipy.spatial.KDTree(xy[core]).query(xy[near])[0]
        order = np.argsort(distance, kind="stable")[:_NEIGHBOURHOOD]
        edge = distance[order[-1]] or 1.0
        found.append((near[order], np.maximum(1 - 2 * distance[order] / edge, 0) ** 2))
    total = np.zeros(len(xy))
    for rows, share in found:
        total[rows] += share
    return [(rows, share / total[rows]) for rows, share in found]


@dataclass(frozen=True)
class _LocalModel:
    covariance: Covariance
    tracks: Covariance
    """Its last component is the constant offset."""
    noise: float
    stretch: Array

    def normal_equations(self, window: Window, share: Array) -> tuple[Array, Array, Array]:
        """The tracks that are here, and this neighbourhood's part of their offsets' equations."""
        present, numbers = np.unique(np.asarray(window.tracks), return_inverse=True)
        design = np.eye(len(present))[numbers]
        solved = self._precision(window)[0](np.column_stack([design, window.sites.values[:, 0]]))
        # Neighbourhoods overlap, so each counts only for its share of the sites.
        products = share.mean() * design.T @ solved
        return present, products[:, :-1], products[:, -1]

    def errors(self, window: Window, share: Array) -> tuple[Array, float]:
        """Each site's error but for its track's offset, and the mean variance of those."""
        sample = np.flatnonzero(share > 0.5 * share.max())[::_SAMPLED]
        project, shared = self._precision(window)
        cross = shared[:, sample]
        solved = project(np.column_stack([window.sites.values[:, 0], cross]))
        variance = np.mean(shared[sample, sample] - (solved[:, 1:] * cross).sum(axis=0))
        return shared @ solved[:, 0], max(float(variance), 0.0)

    def _precision(self, window: Window) -> tuple[Callable[[Array], Array], Array]:
        """Multiplication by C⁻¹, clear of a local trend, and T; both without the offsets."""
        varying = self.tracks.part(0, -1)
        term = WindowTerm(window, Components(varying.kernel, self.covariance.radii, varying.radii))
        weights = np.array(self.covariance.weights + varying.weights)
        matrix, shared = term.covariances(weights, self.stretch)
        matrix += shared
        # A neighbourhood is larger than a window, and needs more noise to outweigh its rounding.
        matrix.flat[:: len(matrix) + 1] += (
            self.noise / window.sites.weight + 100 * NOISE_FLOOR * weights.sum()
        )
        solve = partial(cho_solve, cho_factor(matrix.T, overwrite_a=True), check_finite=False)
        basis = solve(term.basis.T)

        def project(right: Array) -> Array:
            return solve(right) - basis @ np.linalg.solve(term.basis @ basis, basis.T @ right)

        return project, shared


def _apply(method: Callable[..., Any], work: Sequence[tuple[Window, Array]]) -> list[Any]:
    return [method(*one) for one in work]


def _offsets(
    parts: Sequence[tuple[Array, Array, Array]], count: int, variance: float
) -> tuple[Array, float]:
    """Each track's offset, and the mean variance of those estimates."""
    rows = np.concatenate([np.repeat(present, len(present)) for present, _, _ in parts])
    columns = np.concatenate([np.tile(present, len(present)) for present, _, _ in parts])
    entries = np.concatenate([matrix.ravel() for _, matrix, _ in parts])
    matrix = scipy.sparse.csc_array((entries, (rows, columns)), shape=(count, count))
    right = np.zeros(count)
    for present, _, own in parts:
        right[present] += own
    solve = scipy.sparse.linalg.splu(
        (matrix + scipy.sparse.eye_array(count) / variance).tocsc()
    ).solve
    sample = np.arange(0, count, count // 64 + 1)
    units = np.zeros((count, len(sample)))
    units[sample, np.arange(len(sample))] = 1
    return solve(right), float((solve(units) * units).sum(axis=0).mean())
