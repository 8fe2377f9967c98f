"""The form of the process that the options and the points' features call for."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.covariance.anisotropy import given_stretch
from geo_csrbf.core.covariance.process import Process, Term
from geo_csrbf.core.features import ARCH, CREASE, FACE, JUMP, REGION, TRACK
from geo_csrbf.core.kernels import Wendland
from geo_csrbf.core.model import Settings

LINE_FEATURES = frozenset({REGION, FACE, JUMP, CREASE, ARCH})
"""These features change only at lines, so far from every line the process is planar."""
PLANE = "plane"
"""The offset from a solve's centre. Its linear effect is the slope of each face, or of a patch."""
_TRACK_LEVELS = 4
"""The errors along a track vary on this many scales. Slower drifts count toward its offset."""
_VAGUE = 4.0
"""A vague slope may change the surface, across the places of a solve, by this many times the
standard deviation of their values. That allows any step that the values could hold."""
_STEEPER_BANKS = 10.0
"""The slope of a crease may be this many times a vague slope, since a bank or a kerb makes its
whole rise within a small part of the places."""


_STATION_RADIUS = 1e-3
"""What belongs to a station alone reaches this share of the radius, which is a three-hundredth of
the spacing. It allows for rounded coordinates, and leaves no mark on a grid."""


class Timing(NamedTuple):
    """The durations that the estimation of a fit over space and time starts from."""

    of_field: float
    of_stations: float | None
    """None unless places are measured repeatedly."""


def form_of_process(
    settings: Settings,
    radii: Sequence[float],
    n_subgrid_levels: int = 0,
    *,
    has_lines: bool = False,
    has_tracks: bool = False,
    timing: Timing | None = None,
) -> Process:
    """A process whose weights and smoothing are all one, and are still to be estimated."""

    def levels(own: Sequence[float]) -> Covariance:
        return Covariance(settings.kernel or Wendland(), tuple(own), (1.0,) * len(own))

    surface = Term(levels(radii))
    if has_lines:
        # The coordinates of lines are lengths in the plane already.
        surface = Term(surface.levels, (REGION, FACE), {JUMP: 1.0, CREASE: 1.0})
    errors: tuple[Term, ...] = ()
    if has_tracks:
        # A level of infinite radius is a constant offset for each track.
        varying = radii[n_subgrid_levels:-1][:_TRACK_LEVELS]
        errors = (Term(levels([*varying, np.inf]), (TRACK,)),)
    terms = [surface]
    if timing is not None:
        # Only terms that name a feature can be drawn at the means of cells, which patches use.
        surface = replace(surface, labels=(REGION, FACE))
        # The field that changes comes first, since it is never absent: it may last for ever.
        terms = [replace(surface, durations=(timing.of_field,) * len(radii)), surface]
        if timing.of_stations is not None:
            station = Term(levels([_STATION_RADIUS * radii[n_subgrid_levels]]), surface.labels)
            terms += [station, replace(station, durations=(timing.of_stations,))]
    return Process(tuple(terms), errors, given_stretch(settings.anisotropy), 1.0, n_subgrid_levels)


def has_lines(process: Process) -> bool:
    return JUMP in process.surface[0].coordinates


def vague_slope_variance(process: Process, mean_square: float, width: float) -> float:
    """The prior variance of a slope about which nothing is known.

    The places are ``width`` across, and their values have this ``mean_square`` in multiples of
    the overall variance.
    """
    return _VAGUE**2 * (mean_square + process.typical_noise) / width**2


def with_line_effects(process: Process, variance: float) -> Process:
    """With a linear effect of each of the lines' coordinates. ``variance`` is a vague slope's.

    The levels let the two sides of a barrier differ only as much as two distant places do, and
    let a crease be only a few times as sharp as the slopes elsewhere. These effects allow any
    throw and any bank, as the likelihood does.
    """
    if not has_lines(process):
        return process
    steep = _STEEPER_BANKS**2 * variance
    return process.with_linear_effects(
        {JUMP: variance, PLANE: variance, CREASE: steep, ARCH: steep}
    )
