"""The `Plan`: what has been estimated about a fit before it is solved."""

from dataclasses import dataclass, replace

import numpy as np

from geo_csrbf.core.covariance.process import Process
from geo_csrbf.core.estimation.criteria import FitStatistics
from geo_csrbf.core.estimation.search import Search
from geo_csrbf.core.points import Array
from geo_csrbf.engine.model.scales import CELLS_PER_RESOLVED_RADIUS, resolved_radius

NO_SMOOTHING = 1e-30
"""This stands in for λ = 0, so that ratios such as leave-one-out residuals keep their limits."""


@dataclass(frozen=True)
class Plan:
    """Every variance but ``variance`` itself is a multiple of that of the finest level."""

    process: Process
    """Its smoothing is the one that was given, or else the one that the search starts from."""
    search: Search | None
    """None if λ is settled already."""
    variance: float | None = None
    """The variance of the finest level, if the likelihood gave it."""
    log_variance_sd: float = 0.0
    """How much the log of the variance changes from window to window."""
    typical_variance: float = 1.0
    """The variance in a typical window over that in all of them, which the roughest dominate."""
    inflation: float = 1.0
    """How many times the points understate the variance of the surface."""
    scan: tuple[Array, FitStatistics] | None = None
    """Each λ and the sample windows' figures there, if the whole range was scanned."""
    white_noise: float = 0.0
    """The likelihood's variance of the errors that no two points share."""
    track_gap: float = 0.0
    """The distance between the tracks that the points lie along, or else between the points."""
    along_tracks: bool = False
    """Whether the points lie along tracks, whether or not a column names them."""
    holdout_factor: float = 1.0
    """How many times holding out those tracks raised λ, which shows errors that they share."""
    chart_factor: float = 1.0
    """How many times the variance exceeds an estimate that believes the distances on a chart."""
    residual_df: float = np.inf
    """The number of points beyond the fixed effects, which the parameters were estimated from."""
    track_offset_std: float = 0.0
    """That of the offsets between those tracks, in the units of the values; 0 if none show."""
    has_stand_ins: bool = False
    """Whether some points stand in for censored values. Their residuals are too small for a solver
    to estimate the variance from."""

    @property
    def n_levels(self) -> int:
        """The levels that a user counts, from ``radius`` up."""
        return len(self.process.levels.radii) - self.process.n_subgrid_levels

    @property
    def resolved_radius(self) -> float:
        """The radius of a level that would just stand above the noise; at least the finest's."""
        return resolved_radius(self.process)

    @property
    def lossless_cell(self) -> float:
        """The side of cells whose means keep all that the smoothing would; 0 if points would do."""
        resolved = self.resolved_radius
        # Cells that hold only a point or two would save nothing.
        if resolved <= 2 * self.process.radius:
            return 0.0
        # With a smoother kernel the fit is so precise that far less curvature would show.
        return resolved / CELLS_PER_RESOLVED_RADIUS / (2 if self.process.levels.is_smooth else 1)

    def with_smoothing(self, smoothing: float) -> "Plan":
        return replace(self, process=replace(self.process, smoothing=smoothing))
