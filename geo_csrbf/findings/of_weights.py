"""The check for a constant offset between groups of points that differ in weight.

Weights are all that tells a fit that its points come from several surveys. Where two groups meet,
a quadratic and a shift of one group are fitted to each neighbourhood, and the shifts are pooled.
The fit's residuals would not do, since the surface takes up the offset wherever a group is alone.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from geo_csrbf.core.keys import cell_keys, distinct, number_keys
from geo_csrbf.core.points import Array, Points
from geo_csrbf.findings import of_lines
from geo_csrbf.findings.evidence import Evidence
from geo_csrbf.findings.finding import Finding, place_text
from geo_csrbf.findings.neighbourhoods import RAW, WEIGHT, Neighbourhoods
from geo_csrbf.ingest.sampling import sample_rows

_STEPS_PER_DOUBLING = 32
"""Weights are rounded to about 2%, so that a million of them make a short list."""
_MOST_GROUPS = 8
"""Up to this many distinct weights are a group each."""
_GAP = 1.5
"""More are parted into ranges wherever one weight is this many times the next lower."""
_FEWEST_MEMBERS = 10
"""The tails of continuous weights have gaps too, but only a few points lie beyond them."""
_SEEDS = 200
"""Neighbourhoods for each group. They fix an offset to about a tenth of the points' noise."""
_CHANCE = 1e-4
"""An offset is reported if chance would make it less often than this. The level is strict because
the ground's own roughness is not independent from one neighbourhood to the next."""
_NOTICEABLE = 1 / 3
"""A smaller offset, over the noise of the poorer points, adds under a tenth to their variance."""
_VISIBLE = 0.005
"""The share of the values' spread at which a step shows in a hillshade."""
_BEYOND_TRACKS = 3.0
"""With ``tracks=``, the fit allows for an offset of this many standard deviations of a track."""


class _Offset(NamedTuple):
    size: float
    """How much higher the group reads than the others, on the scale of the fit."""
    stderr: float
    point: Array
    """The row of a point of the group at which it is clearest."""


def offset(evidence: Evidence) -> Finding | None:
    """The figure is how much higher the group with less weight reads."""
    if not evidence.has_weights:
        return None
    edges = _edges(evidence.blocks.reduce(_tally, _merge_tallies))
    if not len(edges):
        return None
    # With two groups, one against the rest is the same comparison both ways.
    groups = range(len(edges) + (len(edges) > 1))
    find = partial(_seeds, edges, evidence.blocks.origin, evidence.cell)
    seeds = evidence.blocks.reduce(find, _merge_seeds)
    found = {k: one for k in groups if (one := _offset_of(evidence, seeds[k], edges, k))}
    if not found:
        return None
    group = max(found, key=lambda k: abs(found[k].size) / found[k].stderr)
    size, _, point = found[group]
    # The best points are the reference, so it is the others that are off.
    if group == len(edges):
        size, which = -size, f"below {edges[-1]:g}"
    elif group == 0:
        which = f"below {edges[0]:g}"
    else:
        which = f"between {edges[group - 1]:g} and {edges[group]:g}"
    subject = evidence.subject
    shown = subject.in_units(point[RAW] + size / 2) - subject.in_units(point[RAW] - size / 2)
    place, remedy = subject.place(point[:2]), 'covariates={"group": 0}'
    further = " beside the other covariates" * bool(evidence.points.covariates.shape[1])
    message = (
        f"The points of {subject.name} with weights {which} read about {abs(shown):.2g} "
        f"{'higher' if size > 0 else 'lower'} than the others where they meet, as at "
        f"{place_text(place)}. Weights allow for scatter but not for an offset, so the surface is "
        "biased wherever those points prevail. Add a column 'group' that is 1 for them and 0 for "
        f"the others, and pass {remedy}{further}. The fit then estimates the offset, and its "
        "grids are at the level of the others."
    )
    return subject.finding("offset", shown, remedy, message, place)


def _tally(block: Points) -> Array:
    """Two rows: each rounded logarithm of a weight, and how many points have it."""
    steps = np.rint(_STEPS_PER_DOUBLING * np.log2(block.weights)).astype(np.int64)
    counts = np.bincount(steps - steps.min())
    return np.array([np.flatnonzero(counts) + steps.min(), counts[counts > 0]])


def _merge_tallies(parts: Sequence[Array]) -> Array:
    steps, counts = np.hstack(parts)
    merged = distinct(steps)
    return np.array([merged, np.bincount(np.searchsorted(merged, steps), counts)], np.int64)


def _edges(tally: Array) -> Array:
    """The weights that part the groups, each with as few digits as will do; none for one group."""
    (steps, counts), edges = tally, []
    weights, below, start = 2.0 ** (steps / _STEPS_PER_DOUBLING), np.cumsum(counts), 0
    # Weights one step apart may be one weight, rounded both ways.
    least = 2.0 ** (1.5 / _STEPS_PER_DOUBLING) if len(steps) <= _MOST_GROUPS else _GAP
    for k in np.flatnonzero(weights[1:] > least * weights[:-1]):
        if min(below[k] - start, below[-1] - below[k]) >= _FEWEST_MEMBERS:
            edges.append(_round_number_between(weights[k], weights[k + 1]))
            start = below[k]
    return np.array(edges if len(edges) < _MOST_GROUPS else [])


def _round_number_between(low: float, high: float) -> float:
    margin, middle = 2.0 ** (0.5 / _STEPS_PER_DOUBLING), np.sqrt(low) * np.sqrt(high)
    rounded = (float(f"{middle:.{digits}g}") for digits in range(1, 7))
    return next(number for number in rounded if low * margin < number < high / margin)


def _seeds(edges: Array, origin: Array, cell: float, block: Points) -> list[Array]:
    """For each group, a sample of its places in the cells that it shares with another."""
    groups = np.searchsorted(edges, block.weights)
    cells, _ = number_keys(cell_keys(block.xy - origin, cell))
    counts, shared = np.bincount(cells), []
    for group in range(len(edges) + 1):
        rows = np.flatnonzero(groups == group)
        is_mixed = np.bincount(cells[rows], minlength=len(counts)) < counts
        shared.append(block.xy[rows[is_mixed[cells[rows]]]])
    return _merge_seeds([shared])


def _merge_seeds(parts: Sequence[list[Array]]) -> list[Array]:
    places = map(np.vstack, zip(*parts, strict=True))
    return [xy[sample_rows(xy, _SEEDS)] for xy in places]


def _offset_of(evidence: Evidence, seeds: Array, edges: Array, group: int) -> _Offset | None:
    """Of one group against all the others; None unless it is both certain and large enough."""
    if not len(seeds):
        return None
    around = evidence.near(seeds)
    members = np.searchsorted(edges, around.tables[..., WEIGHT]) == group
    shifts = around.shift_of(members)
    # The ground itself may step at a line.
    is_used = (shifts.precision > 0) & around.has_enough_places
    is_used &= ~of_lines.are_crossed(evidence.subject, around.tables[..., :2])
    if not is_used.any():
        return None
    around, sizes = around.take(is_used), shifts.size[is_used]
    # A rough or spoilt neighbourhood counts for less, and none for more than a usual one.
    least = 1e-9 * evidence.spread * np.sqrt(around.tables[..., WEIGHT].max())
    scatter = np.maximum(shifts.scatter[is_used], max(np.median(shifts.scatter[is_used]), least))
    precisions = shifts.precision[is_used] / scatter**2
    size = float(np.average(sizes, weights=precisions))
    # Shifts that differ by more than their errors allow are not one constant.
    overdispersion = max(float(np.mean(precisions * (sizes - size) ** 2)), 1.0)
    repeats, freedom = _overlap(around)
    stderr = float(np.sqrt(overdispersion * repeats / precisions.sum()))
    noise = np.median(scatter / np.sqrt(around.tables[..., WEIGHT].min(axis=1)))
    of_tracks = _BEYOND_TRACKS * evidence.summary.get("track_offset_std", 0.0)
    chance = 2 * float(stdtr(freedom, -abs(size) / stderr))
    if chance > _CHANCE or abs(size) < max(
        _NOTICEABLE * noise, _VISIBLE * evidence.spread, of_tracks
    ):
        return None
    return _Offset(size, stderr, around.seeds[precisions.argmax()])


def _overlap(around: Neighbourhoods) -> tuple[float, float]:
    """How many neighbourhoods a point is in, and the degrees of freedom of them all together."""
    _, counts = np.unique(around.tables[..., :2] @ [1, 1j], return_counts=True)
    # A quadratic and a shift use up a third of the points of a neighbourhood.
    return float((counts**2).sum() / counts.sum()), 2 * len(counts) / 3
