"""A criterion's choice of λ, from windows or from one tile that holds every point."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geo_csrbf.core.covariance.process import Process
from geo_csrbf.core.estimation.criteria import FitStatistics, gcv, score
from geo_csrbf.core.estimation.search import LOG_OFFSETS, Search
from geo_csrbf.core.estimation.windows import Window, line_terms
from geo_csrbf.core.kriging.tile import FeatureTile, Tile
from geo_csrbf.core.points import Array
from geo_csrbf.engine.estimation.plan import Plan
from geo_csrbf.engine.model.fixed_effects import FixedEffects
from geo_csrbf.engine.model.scales import EXACT_POINTS
from geo_csrbf.errors import OptionError

_SAME = 0.2
"""A change in log λ smaller than this is not worth a second factorisation."""


def criterion_tile(window: Window, process: Process, fixed: FixedEffects | None) -> Tile:
    """The system on which a criterion judges a window.

    ``fixed`` is given if the window holds every point, and so can estimate the trend itself.
    """
    sites, is_plain = window.sites, process.is_plain and not process.errors
    if window.cell:
        # The scatter within a cell holds the slope of the surface, and is no measure of the noise.
        sites = replace(sites, scatter=np.zeros(len(sites)))
    covariates = sites.values.T[1:]
    if fixed is not None:
        basis = [
            covariates,
            fixed.basis(sites.xy + fixed.origin, sites.features),
            line_terms(sites),
        ]
    else:
        # A line's throw shows far beyond the window as a plane, which only a local one can follow.
        basis = [covariates if is_plain else window.local_basis()]
    values = np.vstack([sites.values[:, 0], *basis]).T
    stretched = replace(sites, xy=sites.xy @ process.stretch, values=values)
    if is_plain:
        return Tile(stretched, process.levels, values.shape[1] - 1)
    return FeatureTile(stretched, process.terms, values.shape[1] - 1)


def exact_statistics(tiles: Sequence[Tile], smoothing: float) -> FitStatistics:
    return FitStatistics(*np.sum([tile.figures(smoothing) for tile in tiles], axis=0))


def smoothing_of_whole(search: Search, tile: Tile) -> tuple[float, FitStatistics]:
    """The λ of a tile that holds every point, and its statistics about the start of the search."""
    has_one_level = len(tile.covariance.radii) == 1
    if has_one_level:
        # No likelihood chose the start, so nothing holds λ to it.
        search = replace(search, prior_sd=np.inf)
    smoothing, statistics = search.refine([tile])
    smoothing = search.checked(tile, smoothing, statistics)
    if has_one_level and len(tile) <= EXACT_POINTS:
        return search.polish(tile, smoothing), statistics
    return start_if_near(search, smoothing), statistics


def start_if_near(search: Search, smoothing: float) -> float:
    """The start of the search, whose factorisation is at hand, if ``smoothing`` is close to it."""
    return search.start if abs(np.log(smoothing / search.start)) < _SAME else smoothing


def too_little_smoothing() -> OptionError:
    """The error for a system that has no Cholesky factor."""
    return OptionError(
        "The smoothing is too small for points this close together: the system is singular to "
        "working precision. Give a larger one, such as 1e-8, or a smaller radius, or leave "
        "smoothing unset to choose it from the data."
    )


def criterion_curve(plan: Plan, about_start: FitStatistics | None) -> Array:
    """(2, n): λ, and the criterion in its usual units, over the scan or else about the start."""
    if (search := plan.search) is None or about_start is None:
        return np.empty((2, 0))
    smoothing, statistics = plan.scan or (search.start * np.exp(LOG_OFFSETS), about_start)
    if search.criterion.endswith("gcv"):
        return np.array([smoothing, gcv(statistics)])
    return np.array([smoothing, score(search.criterion, statistics, search.noise_variance)])
