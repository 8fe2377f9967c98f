"""Estimating the errors that each track's points share, so that they can be taken out of the data.

With C = K + T + N for the surface, the track errors and the noise, the best estimate of the errors
is T C⁻¹y, and the surface is then the ordinary smoothing of what is left. Both need only the tracks
nearby, so C is solved in overlapping neighbourhoods of the tracks' cell means. A track's constant
offset shows in many of them, and is found first from their pooled normal equations.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np

from geo_csrbf.core.covariance.levels import NOISE_FLOOR
from geo_csrbf.core.covariance.matrix import covariance_between, covariance_times
from geo_csrbf.core.covariance.process import Places, Process
from geo_csrbf.core.estimation.windows import Window
from geo_csrbf.core.evaluation.blending import Blend
from geo_csrbf.core.features import NO_LABEL, TRACK
from geo_csrbf.core.kriging.system import Kriging
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import Sites, place_order
from geo_csrbf.engine.dense.track_neighbourhoods import (
    Neighbourhood,
    neighbourhoods_of,
    with_few_tracks,
)
from geo_csrbf.engine.dense.track_offsets import Influence, LocalEquations, OffsetEquations
from geo_csrbf.engine.estimation.plan import Plan
from geo_csrbf.engine.estimation.track_geometry import LEVELLING_CELLS_PER_GAP
from geo_csrbf.engine.estimation.windows import Residuals
from geo_csrbf.engine.model.track_errors import LevellingVariance, TrackErrors
from geo_csrbf.graph import Graph

_MAX_SITES = 60_000
"""Beyond this many means the cells grow, so that a few tracks take seconds at any size."""
_MIN_CELLS_ACROSS = 30
"""Cells stop growing here. If the means are still too many, it is because the tracks are."""
_LEAST_SAVING = 3
"""Nor do cells grow once the largest would leave over one mean in this many. Short tracks would
shrink to a mean each, which no longer shows where they meet."""
_SOLVES_PER_TASK = 16
"""A task of this many solves takes a few tenths of a second."""
_TASKS_AT_ONCE = 32
"""The windows of this many tasks, and their results, take about 30 MB."""
_SAMPLED_NEIGHBOURHOODS = 64
"""The variance that levelling leaves is found in up to this many, which takes under a second."""
_SAMPLED_SITES = 256
"""It is the mean over about this many of their sites, which fix it to about a tenth."""
_FLOOR = 100 * NOISE_FLOOR
"""A neighbourhood is larger than a window, and needs more noise to outweigh its rounding."""


def level_tracks(
    residuals: Residuals, plan: Plan, heights_at: Callable[[float], Points]
) -> tuple[TrackErrors, LevellingVariance]:
    """Estimate the errors of the tracks, and the variance that those estimates add to the surface.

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
    stretched = sites.xy @ process.stretch
    neighbourhoods = neighbourhoods_of(stretched)

    def in_each(
        method: Callable[..., Any], data: Sites, groups: Iterable[Neighbourhood]
    ) -> Iterator[list[Any]]:
        work = ((residuals.whole_window(data.take(own.rows), cell), own.share) for own in groups)
        return _in_batches(method, process, work)

    parts = map(partial(with_few_tracks, stretched, sites.features[TRACK]), neighbourhoods)
    batches = in_each(_offset_equations, sites, chain.from_iterable(parts))
    equations = OffsetEquations(batches, len(labels), tracks.levels.weights[-1])
    offsets = equations.offsets()

    values, blend = sites.values.copy(), Blend(1, len(sites))
    values[on_tracks, 0] -= offsets[numbers]
    found = in_each(_varying_errors, replace(sites, values=values), neighbourhoods)
    for own, errors in zip(neighbourhoods, chain.from_iterable(found), strict=True):
        blend.add(own.rows, own.share, errors[None])
    xy, errors = means.xy + residuals.fixed.origin, blend.mean()[0]
    estimated = TrackErrors(xy, labels[numbers], errors[on_tracks] + offsets[numbers], cell)

    sample = _sample(neighbourhoods, len(means))
    left = list(chain.from_iterable(chain.from_iterable(in_each(_errors_left, sites, sample))))
    variances, influences = zip(*left, strict=True)
    total, mean_offset = equations.variance_left(influences)
    return estimated, LevellingVariance(total + float(np.mean(variances)), mean_offset)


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
    if len(sites) > _MAX_SITES:
        doublings = max(np.ceil(np.log2(blocks.extent / _MIN_CELLS_ACROSS / cell)), 0)
        fewest = len(sites.by_cell(cell * 2**doublings))
        while len(sites) > max(_MAX_SITES, _LEAST_SAVING * fewest):
            cell *= 2
            sites = sites.by_cell(cell)
    return sites.take(np.lexsort((sites.features[TRACK], *np.floor(sites.xy / cell).T))), cell


def _merged(cell: float, parts: Sequence[Sites]) -> Sites:
    return Sites.concatenate(parts).by_cell(cell)


def _sample(neighbourhoods: Sequence[Neighbourhood], n_means: int) -> list[Neighbourhood]:
    """Some of the neighbourhoods, each with a share in only a few of the means in its core."""
    usable = [own for own in neighbourhoods if own.rows[: own.n_core].min() < n_means]
    chosen, sample = usable[:: len(usable) // _SAMPLED_NEIGHBOURHOODS + 1], []
    step = sum(own.n_core for own in chosen) // _SAMPLED_SITES + 1
    for own in chosen:
        means = np.flatnonzero(own.rows[: own.n_core] < n_means)
        share = np.zeros(len(own.rows))
        # A core is sorted from one edge to the other, so its first site is not a typical one.
        share[means[min(step, len(means)) // 2 :: step]] = 1
        sample.append(own._replace(share=share))
    return sample


def _in_batches(
    method: Callable[..., Any], process: Process, work: Iterator[tuple[Window, Array]]
) -> Iterator[list[Any]]:
    """The results of ``method`` for each window, of which only one batch is held at a time."""
    while batch := list(islice(work, _TASKS_AT_ONCE * _SOLVES_PER_TASK)):
        graph, starts = Graph(), range(0, len(batch), _SOLVES_PER_TASK)
        tasks = [
            graph.task(_apply, method, process, batch[k : k + _SOLVES_PER_TASK])() for k in starts
        ]
        yield list(chain.from_iterable(graph.compute(*tasks)))


def _apply(
    method: Callable[..., Any], process: Process, work: Sequence[tuple[Window, Array]]
) -> list[Any]:
    return [method(process, window, share) for window, share in work]


def _system(process: Process, window: Window) -> Kriging:
    """It treats the window just as the likelihood that estimated ``process`` did."""
    sites = window.sites
    xy = (sites.xy - sites.xy.mean(axis=0)) @ process.stretch
    signal = sum(weight for term in process.terms for weight in term.levels.weights)
    noise = process.smoothing / sites.weight + _FLOOR * signal
    places = Places(xy, sites.features, window.amplitudes(process))
    return Kriging(process.terms, places, noise, window.local_basis())


def _design(window: Window) -> tuple[Array, Array]:
    """The numbers of a window's tracks, and (sites, tracks) that is 1 where a site is on one."""
    numbers = window.sites.features[TRACK]
    tracks = np.unique(numbers[numbers != NO_LABEL])
    return tracks, 1.0 * (numbers[:, None] == tracks)


def _offset_equations(process: Process, window: Window, share: Array) -> LocalEquations:
    tracks, design = _design(window)
    columns = np.column_stack([design, window.sites.values[:, 0]])
    # Neighbourhoods overlap, so each counts only for its share of the sites.
    products = share.mean() * design.T @ _system(process, window).coefficients(columns).kernels
    return LocalEquations(tracks, products[:, :-1], products[:, -1])


def _varying_errors(process: Process, window: Window, share: Array) -> Array:
    """The error of each site that has a share, but for its track's offset."""
    system, rows = _system(process, window), np.flatnonzero(share)
    solved = system.coefficients(window.sites.values[:, :1]).kernels[:, 0]
    errors = np.zeros(len(share))
    errors[rows] = covariance_times(process.errors, system.sites.take(rows), system.sites, solved)
    return errors


def _errors_left(process: Process, window: Window, share: Array) -> list[tuple[float, Influence]]:
    """What the errors of tracks do to the surface, at each site that has a share.

    That is the variance that their varying part adds, and the influence of their offsets. The
    surface averages over the tracks nearby, so it may err far less than any one of them.
    """
    rows, (tracks, design) = np.flatnonzero(share), _design(window)
    variance, weights = _smoothed(process, window, rows)
    without = _smoothed(replace(process, errors=()), window, rows)[0]
    added = np.maximum(variance - without, 0.0).tolist()
    return list(zip(added, (Influence(tracks, own) for own in weights.T @ design), strict=True))


def _smoothed(process: Process, window: Window, rows: Array) -> tuple[Array, Array]:
    """The variance of the surface at some sites, and the weights (sites, rows) of their values.

    With E for the covariance of the errors and the noise, the surface is y − EPy, and its variance
    is E − EPE.
    """
    system, own = _system(process, window), (rows, np.arange(len(rows)))
    errors = covariance_between(process.errors, system.sites, system.sites.take(rows))
    errors[own] += system.noise[rows]
    weights = -system.coefficients(errors).kernels
    weights[own] += 1
    return (weights * errors).sum(axis=0), weights
