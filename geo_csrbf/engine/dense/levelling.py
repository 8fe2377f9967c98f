"""Estimating the errors that each track's points share, so that they can be taken out of the data.

With C = K + T + N for the surface, the track errors and the noise, the best estimate of the errors
is T C⁻¹y, and the surface is then the ordinary smoothing of what is left. Both need only the tracks
nearby, so C is solved in overlapping neighbourhoods of the tracks' cell means. A track's constant
offset shows in many of them, and is found first from their pooled normal equations.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from geo_csrbf.core.boxes import bounds_of
from geo_csrbf.core.covariance.levels import NOISE_FLOOR
from geo_csrbf.core.covariance.matrix import covariance_between
from geo_csrbf.core.covariance.process import Places, Process
from geo_csrbf.core.estimation.windows import Window
from geo_csrbf.core.evaluation.blending import Blend
from geo_csrbf.core.features import NO_LABEL, TRACK
from geo_csrbf.core.kriging.system import Kriging
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import Sites, place_order
from geo_csrbf.engine.estimation.plan import Plan
from geo_csrbf.engine.estimation.track_geometry import LEVELLING_CELLS_PER_GAP
from geo_csrbf.engine.estimation.windows import Residuals
from geo_csrbf.engine.model.track_errors import LevellingVariance, TrackErrors
from geo_csrbf.graph import Graph

_MAX_SITES = 60_000
"""Beyond this many means the cells grow, so that levelling takes seconds at any size."""
_CORE = 130
"""A neighbourhood is solved for the sake of up to this many sites."""
_NEIGHBOURHOOD = 420
"""It holds this many, which is about one more gap between tracks on every side."""
_ONE_SOLVE = 900
"""Up to this many sites are solved at once."""
_SOLVES_PER_TASK = 16
"""A task of this many solves takes a few tenths of a second."""
_SAMPLED = 8
"""One site in this many is enough for a mean variance, or to find the sites around a core."""
_TRACKS_SAMPLED = 64
"""The mean variance of the offsets is taken over about this many tracks, at a solve for each."""
_MIN_CELLS_ACROSS = 30
"""Cells stop growing here. If the means are still too many, it is because the tracks are."""
_FLOOR = 100 * NOISE_FLOOR
"""A neighbourhood is larger than a window, and needs more noise to outweigh its rounding."""


class _Neighbourhood(NamedTuple):
    rows: Array
    share: Array
    """Its share in each of those sites, which fades toward its edge."""


class _OffsetEquations(NamedTuple):
    """One neighbourhood's part of the normal equations of the tracks' offsets."""

    tracks: Array
    matrix: Array
    right: Array


def level_tracks(
    residuals: Residuals, plan: Plan, heights_at: Callable[[float], Points]
) -> tuple[TrackErrors, LevellingVariance]:
    """Estimate the errors of the tracks, and say how uncertain those estimates are.

    ``heights_at`` gives the heights on breaklines that suit cells of some side. They lie on no
    track, and so tie the tracks that they meet to the true level.
    """
    (tracks,) = plan.process.errors
    varying = replace(tracks, levels=tracks.levels.part(0, -1))
    process = replace(plan.process, errors=(varying,), smoothing=plan.white_noise)
    means, cell = _track_means(residuals, plan.track_gap / LEVELLING_CELLS_PER_GAP)
    labels, numbers = np.unique(means.features[TRACK], return_inverse=True)
    sites, on_tracks = means.with_features({TRACK: numbers}), slice(len(means))
    # Heights are taken twice to a cell of the side given, and one to a cell is enough here.
    if len(heights := heights_at(2 * cell)):
        in_order = heights.take(place_order(heights.xy))
        sites = Sites.concatenate([sites, residuals.fixed.residual_sites(in_order)])
    neighbourhoods = _neighbourhoods(sites.xy @ process.stretch)

    def in_each(method: Callable[..., Any], data: Sites) -> list[Any]:
        work = [
            (residuals.whole_window(data.take(rows), cell), share) for rows, share in neighbourhoods
        ]
        graph, starts = Graph(), range(0, len(work), _SOLVES_PER_TASK)
        tasks = [
            graph.task(_apply, method, process, work[k : k + _SOLVES_PER_TASK])() for k in starts
        ]
        return [result for results in graph.compute(*tasks) for result in results]

    equations = in_each(_offset_equations, sites)
    offsets, of_offsets = _offsets(equations, len(labels), tracks.levels.weights[-1])
    values = sites.values.copy()
    values[on_tracks, 0] -= offsets[numbers]
    blend = Blend(2, len(sites))
    found = in_each(_varying_errors, replace(sites, values=values))
    for (rows, share), (errors, variance) in zip(neighbourhoods, found, strict=True):
        blend.add(rows, share, np.array([errors, np.full(len(rows), variance)]))
    errors, variances = blend.mean()[:, on_tracks]
    xy = means.xy + residuals.fixed.origin
    estimated = TrackErrors(xy, labels[numbers], errors + offsets[numbers], cell)
    return estimated, of_offsets._replace(total=of_offsets.total + float(variances.mean()))


def _track_means(residuals: Residuals, cell: float) -> tuple[Sites, float]:
    """The mean of each track in each cell, in the order of their places; and the cells' side."""
    blocks, fixed = residuals.blocks, residuals.fixed
    # This lower bound keeps the first reduction to about 64 times `_MAX_SITES` cells.
    xmin, ymin, xmax, ymax = blocks.bounds
    if blocks.count > _MAX_SITES:
        cell = max(cell, float(np.sqrt((xmax - xmin) * (ymax - ymin) / _MAX_SITES)) / 8)
    cell = cell or blocks.extent / blocks.count
    merge = partial(_merged, cell)
    sites = blocks.reduce(lambda block: merge([fixed.residual_sites(block)]), merge)
    while len(sites) > _MAX_SITES and cell < blocks.extent / _MIN_CELLS_ACROSS:
        cell *= 2
        sites = sites.by_cell(cell)
    return sites.take(np.lexsort((sites.features[TRACK], *np.floor(sites.xy / cell).T))), cell


def _merged(cell: float, parts: Sequence[Sites]) -> Sites:
    return Sites.concatenate(parts).by_cell(cell)


def _neighbourhoods(xy: Array) -> list[_Neighbourhood]:
    """Their shares in each site add up to one."""
    if len(xy) <= _ONE_SOLVE:
        return [_Neighbourhood(np.arange(len(xy)), np.ones(len(xy)))]
    tree, pending, found = scipy.spatial.KDTree(xy), [np.arange(len(xy))], []
    while pending:
        core = pending.pop()
        low, high = np.reshape(bounds_of(xy[core]), (2, 2))
        if len(core) > _CORE:
            pending += np.array_split(core[np.argsort(xy[core, np.argmax(high - low)])], 2)
            continue
        # It takes the sites nearest to the core, and not to its centre, which may lie in a gap.
        near = np.union1d(tree.query(xy[core[::_SAMPLED]], _NEIGHBOURHOOD)[1], core)
        distance = scipy.spatial.KDTree(xy[core]).query(xy[near])[0]
        order = np.argsort(distance, kind="stable")[:_NEIGHBOURHOOD]
        edge = distance[order[-1]] or 1.0
        found.append((near[order], np.maximum(1 - 2 * distance[order] / edge, 0) ** 2))
    total = np.zeros(len(xy))
    for rows, weight in found:
        total[rows] += weight
    return [_Neighbourhood(rows, weight / total[rows]) for rows, weight in found]


def _system(process: Process, window: Window) -> Kriging:
    """It treats the window just as the likelihood that estimated ``process`` did."""
    sites = window.sites
    xy = (sites.xy - sites.xy.mean(axis=0)) @ process.stretch
    signal = sum(weight for term in process.terms for weight in term.levels.weights)
    noise = process.smoothing / sites.weight + _FLOOR * signal
    places = Places(xy, sites.features, window.amplitudes(process))
    return Kriging(process.terms, places, noise, window.local_basis())


def _offset_equations(process: Process, window: Window, share: Array) -> _OffsetEquations:
    numbers = window.sites.features[TRACK]
    tracks = np.unique(numbers[numbers != NO_LABEL])
    design = 1.0 * (numbers[:, None] == tracks)
    columns = np.column_stack([design, window.sites.values[:, 0]])
    # Neighbourhoods overlap, so each counts only for its share of the sites.
    products = share.mean() * design.T @ _system(process, window).coefficients(columns).kernels
    return _OffsetEquations(tracks, products[:, :-1], products[:, -1])


def _varying_errors(process: Process, window: Window, share: Array) -> tuple[Array, float]:
    """Each site's error but for its track's offset, and the mean variance of those estimates."""
    system = _system(process, window)
    shared = covariance_between(process.errors, system.sites, system.sites)
    share = share * (window.sites.features[TRACK] != NO_LABEL)
    sample = np.flatnonzero(share >= 0.5 * share.max())[::_SAMPLED]
    cross = shared[:, sample]
    solved = system.coefficients(np.column_stack([window.sites.values[:, 0], cross])).kernels
    variance = np.mean(shared[sample, sample] - (solved[:, 1:] * cross).sum(axis=0))
    return shared @ solved[:, 0], max(float(variance), 0.0)


def _apply(
    method: Callable[..., Any], process: Process, work: Sequence[tuple[Window, Array]]
) -> list[Any]:
    return [method(process, window, share) for window, share in work]


def _offsets(
    parts: Sequence[_OffsetEquations], count: int, prior_variance: float
) -> tuple[Array, LevellingVariance]:
    """The offset of each of ``count`` tracks, and the variance of those estimates."""
    rows = np.concatenate([np.repeat(part.tracks, len(part.tracks)) for part in parts])
    columns = np.concatenate([np.tile(part.tracks, len(part.tracks)) for part in parts])
    entries = np.concatenate([part.matrix.ravel() for part in parts])
    matrix = scipy.sparse.csc_array((entries, (rows, columns)), shape=(count, count))
    right = np.zeros(count)
    for part in parts:
        right[part.tracks] += part.right
    precision = matrix + scipy.sparse.eye_array(count) / prior_variance
    solve = scipy.sparse.linalg.splu(precision.tocsc()).solve
    sample = np.arange(0, count, count // _TRACKS_SAMPLED + 1)
    units = np.zeros((count, len(sample)))
    units[sample, np.arange(len(sample))] = 1
    of_one = float((solve(units) * units).sum(axis=0).mean())
    of_mean = float(solve(np.ones(count)).sum()) / count**2
    return solve(right), LevellingVariance(of_one, min(of_mean, of_one))
