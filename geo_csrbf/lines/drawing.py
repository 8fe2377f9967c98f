"""Barriers and breaklines as they were drawn, and how they become the lines of a fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import shapely

from geo_csrbf.core.boxes import Box, bounds_of, diagonal, inside, padded, union
from geo_csrbf.core.points import Array, Points
from geo_csrbf.engine import Lines, PointBlocks
from geo_csrbf.lines import limits, seams, slips
from geo_csrbf.lines.conflicts import warn_of_conflicts
from geo_csrbf.lines.linework import Cuts, Linework
from geo_csrbf.lines.meshing import line_mesh
from geo_csrbf.lines.network import BARRIER, HEIGHTS, NO_HEIGHTS, SEAM, Network
from geo_csrbf.lines.segments import middles_of, segments_of, strings_of, vectors_of
from geo_csrbf.lines.steps import Steps

SAME_PLACE = 1e-4
"""Lines within this many point spacings of each other coincide. That is above the rounding of
projected coordinates, and below the width of any wall."""
_FRAME_MARGIN = np.pi / 3
"""The frame is this many diagonals beyond the points and the heights, which is farther than any
useful grid. The number is irrational, so that no drawn line lies along the frame."""


@dataclass(frozen=True)
class Drawing:
    """Line strings in the coordinates of a fit, for one of its variables."""

    barriers: Sequence[Any]
    """A point on a barrier belongs to the left of it."""
    breaklines: Sequence[Any]
    """Their z is the variable's value, or NaN where none was given."""
    covariates_at: Callable[[Array], Array] | None = None
    """Gives the covariates (n, p) at places, with NaN where they are not known."""
    to_fitted_scale: Callable[[Array], Array] = np.asarray
    """The variable's transform. Heights are interpolated before it, as they are in a drawing."""
    value_range: float = 0.0
    """The range of the variable's values at the points, before the transform."""

    def heights(self) -> Array:
        """All that were given, on the scale of the fit."""
        heights = segments_of(self.breaklines)[1]
        return self.to_fitted_scale(heights[np.isfinite(heights).all(axis=1)].ravel())

    def for_engine(self, blocks: PointBlocks) -> Lines:
        """The lines of a fit to these points."""
        spacing, bounds = blocks.median_spacing, blocks.bounds
        barriers = segments_of(self.barriers)[0]
        breaklines, heights, _ = segments_of(self.breaklines)
        limits.check_length(np.vstack([barriers, breaklines]), bounds, spacing)
        limits.check_reach(breaklines[np.isfinite(heights).all(axis=1)], bounds, spacing)
        linework, network = linework_of(self.barriers, self.breaklines, spacing)
        creases = Network.of_segments(linework.creases, NO_HEIGHTS).welded(0.0)
        limits.check_joints(Network.concatenate([network, creases]), bounds, spacing)
        warn_of_conflicts(breaklines, heights, network, SAME_PLACE * spacing, self.value_range)
        with_seams = _with_seams(network, blocks.outline(), spacing) if len(network) else None
        if with_seams is None:
            return Lines(linework)
        network, frame, steps = with_seams
        plain = network.in_plan()
        cuts = Cuts.of(plain.segments, plain.kinds, frame)
        with_points: Array = blocks.reduce(
            partial(_faces_with_points, cuts), lambda parts: np.unique(np.concatenate(parts))
        )
        mesh = line_mesh(network, cuts.polygons, with_points, steps, self.to_fitted_scale)
        cuts = replace(
            cuts, faces=seams.faces_with_data(plain, cuts.polygons, with_points, spacing)
        )
        return Lines(linework.with_cuts(cuts).with_shores(), mesh, self.covariates_at)


def _faces_with_points(cuts: Cuts, block: Points) -> Array:
    return np.unique(cuts.faces_of(block.xy))


def linework_of(
    barriers: Sequence[Any], breaklines: Sequence[Any], spacing: float
) -> tuple[Linework, Network]:
    """The linework without cuts, and the network of the barriers and the lines with heights."""
    tolerance, given = SAME_PLACE * spacing, segments_of(barriers)[0]
    barrier_network = Network.of_segments(given, BARRIER).noded(tolerance)
    barrier_network = slips.closed(barrier_network, BARRIER, spacing, tolerance)
    segments, heights, _ = segments_of(breaklines)
    has_heights = np.isfinite(heights).all(axis=1)
    creases = Network.of_segments(segments[~has_heights], NO_HEIGHTS)
    network = barrier_network
    if len(segments):
        with_heights = Network.of_segments(segments[has_heights], HEIGHTS, heights[has_heights])
        with_heights = slips.closed(with_heights.noded(tolerance), HEIGHTS, spacing, tolerance)
        network = Network.concatenate([barrier_network, with_heights, creases])
        network = network.noded(tolerance)
        creases = network.take(network.kinds == NO_HEIGHTS).simplified()
        network = replace(network, kinds=network.kinds & ~NO_HEIGHTS)
        network = network.take(network.kinds > 0).simplified()
    crease_segments, _, numbers = segments_of(creases.strokes())
    linework = Linework.of_segments(
        _as_drawn(barrier_network.segments, given), crease_segments, numbers, spacing
    )
    return replace(linework, slits=barrier_network.segments), network


def _as_drawn(segments: Array, given: Array) -> Array:
    """Each segment in the direction of the nearest that was given, which decides what is left."""
    if not len(segments):
        return segments
    middles = shapely.points(middles_of(segments))
    nearest = shapely.STRtree(strings_of(given)).nearest(middles)
    is_turned = (vectors_of(segments) * vectors_of(given[nearest])).sum(axis=1) < 0
    return np.where(is_turned[:, None], np.roll(segments, 2, axis=1), segments)


def _with_seams(
    network: Network, outline: Array, spacing: float
) -> tuple[Network, Box, Steps] | None:
    """The network with its seams and its frame, divided into steps; None if it needs no mesh."""
    bounds, tolerance = bounds_of(outline), SAME_PLACE * spacing
    with_heights = network.segments[network.has(HEIGHTS)]
    frame = union([bounds, bounds_of(with_heights.reshape(-1, 2))])
    frame = padded(frame, _FRAME_MARGIN * max(diagonal(frame), spacing))
    extensions = seams.extensions(network, outline, spacing, frame)
    if not (len(with_heights) or len(extensions)):
        return None
    network = Network.concatenate([network, extensions, seams.frame_of(frame)]).noded(tolerance)
    is_within = inside(network.nodes, frame, 2 * tolerance)[network.ends].all(axis=1)
    network = network.take(np.flatnonzero(is_within)).simplified()
    steps = Steps.of(network, spacing, bounds)
    network = steps.divided(network)
    if len(with_heights):
        ends = seams.links(network, steps.triangles(network.nodes, network.ends), spacing)
        links = steps.divided(Network.of_segments(network.nodes[ends].reshape(-1, 4), SEAM))
        # Only the ends that the links share with the lines are meant to be welded.
        network = Network.concatenate([network, links]).welded(tolerance / 100)
    return network, frame, steps
