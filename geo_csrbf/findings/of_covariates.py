"""The check that a covariate's raster holds the same quantity as the points do."""

from collections.abc import Sequence

import numpy as np

from geo_csrbf.core.features import TIME
from geo_csrbf.core.points import Array, Points
from geo_csrbf.findings.evidence import sample_of
from geo_csrbf.findings.finding import Finding
from geo_csrbf.geo.rasters import Raster
from geo_csrbf.ingest.observations import Observations

_PLACES, _FEWEST_PLACES = 100, 8
"""Each place may cost the reading of a window of the raster. Very few may disagree by chance."""
_RELATED = 0.8
"""The correlation of ranks above which the two show one pattern, so that their scales compare."""
_FACTOR = 2.0
"""Feet and metres differ by 3.3. A coarse raster may have half the spread of the points, but it
keeps their size, so both must differ by this."""


def mismatch(
    observations: Observations, covariates: Sequence[str], name: str, raster: Raster
) -> Finding | None:
    """The figure is the factor between the points' values and the raster's, or the difference."""
    if raster.constant is not None:
        return None
    xy, ours = _at_places(observations, covariates.index(name))
    if len(xy) < _FEWEST_PLACES:
        return None
    theirs = raster.sample(xy, observations.crs)
    # Points that had no value of their own took the raster's, and would hide the others.
    compared = np.isfinite(theirs) & (np.abs(ours - theirs) > 1e-6 * np.abs(ours))
    ours, theirs = ours[compared], theirs[compared]
    # A raster that is the same everywhere stands for a constant, which is deliberate.
    if len(ours) < _FEWEST_PLACES or not np.ptp(theirs):
        return None
    ranges = np.quantile([ours, theirs], [0.1, 0.9], axis=1).T
    spreads, offset = np.ptp(ranges, axis=1), float(np.median(ours - theirs))
    if factor := _factor(ours, theirs, spreads):
        figure, fault = factor, f"about {factor:.3g} times the raster's"
    elif abs(offset) > spreads.max():
        figure = offset
        fault = f"about {abs(offset):.3g} {'above' if offset > 0 else 'below'} the raster's"
    else:
        return None
    remedy = "convert the points' values or the raster, so that they have the same unit and datum"
    (low, high), (least, most) = ranges
    message = (
        f"The covariate {name!r} is mostly between {low:.4g} and {high:.4g} at the points, but its "
        f"raster is between {least:.4g} and {most:.4g} at the same places: the points' values are "
        f"{fault}. Its effect is fitted to the one and mapped with the other. Unless the raster "
        f"is meant to show other conditions, {remedy}."
    )
    return Finding("covariate", name, figure, remedy, message)


def _at_places(observations: Observations, column: int) -> tuple[Array, Array]:
    """Some places, and the covariate there. There are none if it may change with time."""
    observed = max(observations.variables.values(), key=lambda own: own.count).body
    if observed.in_memory:
        points = sample_of(observed.gather())
    else:
        points = observed.blocks.reduce(sample_of, lambda some: sample_of(Points.concatenate(some)))
    xy, values = points.xy, points.covariates[:, column]
    rows = np.sort(np.unique(xy, axis=0, return_index=True)[1])
    if TIME in points.features:
        # A raster of one time need not be like the readings of all times.
        distinct = len(np.unique(np.column_stack([xy, values]), axis=0))
        if len(rows) == len(xy) or distinct > len(rows):
            rows = rows[:0]
    return xy[rows[:_PLACES]], values[rows[:_PLACES]]


def _factor(ours: Array, theirs: Array, spreads: Array) -> float | None:
    """What multiplies ``theirs`` to give ``ours``, if a number does that is far from 1."""
    if not spreads.all():
        return None
    both = np.array([ours, theirs])
    ranks = [np.unique(values, return_inverse=True)[1] for values in both]
    correlation = np.asarray(np.corrcoef(ranks))[0, 1]
    sizes = np.quantile(np.abs(both), 0.75, axis=1)
    if abs(correlation) < _RELATED or not sizes.all():
        return None
    ratios = sizes[0] / sizes[1], spreads[0] / spreads[1]
    if correlation < 0:
        # As with depths and heights.
        return -float(ratios[0]) if np.median(ours * theirs) < 0 else None
    return float(ratios[0]) if min(ratios) > _FACTOR or max(ratios) < 1 / _FACTOR else None
