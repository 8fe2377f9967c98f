"""The boxes in which the patches of a fit over space and time are solved."""

import math

import numpy as np

from geo_csrbf.core.features import TIME
from geo_csrbf.core.keys import cell_keys, keys_with_label, number_keys
from geo_csrbf.core.points import Array, Points
from geo_csrbf.engine.dense.layout import Layout, Margins

_MAX_SITES = 150
"""A box holds up to this many sites, and about 100 on average."""

_MARGINS = Margins(blend=0.25, detail=0.5, context=3.0, context_cells=0.0)
"""A patch looks for its sites within three boxes, and for those of other times within half of one.
It samples them, and so needs no cells for its context."""

_OVERLAPS = 0.5, 4.0
"""``overlap`` multiplies a patch's sites. Below this range they would not hold its own box, and
above it one patch would take a second."""

_BEYOND = np.array([math.pi, math.e]) / 200
"""The outline lies these shares of the survey beyond its two ends. They are irrational, so that no
edge falls on a row of gridded data or on one of evenly spaced times."""


def lay_out_boxes(
    points: Points, speed: float, cell: float, time_cell: float, overlap: float | None
) -> Layout:
    """The leaves of a tree that halves each box's longest side, with times scaled by ``speed``."""
    places = np.column_stack([points.xy, points.features[TIME]])
    low, size = places.min(axis=0), np.ptp(places, axis=0)
    times = np.floor((places[:, 2] - low[2]) / time_cell)
    groups, count = number_keys(keys_with_label(cell_keys(points.xy, cell, low[:2]), times))
    # Each cell counts once, and is at the least coordinates of its points whatever their order.
    sites = np.full((count, 3), np.inf)
    np.minimum.at(sites, groups, places)
    margin = np.array([size[:2].max(), size[:2].max(), size[2]])
    root = np.concatenate([low - _BEYOND[0] * margin, low + size + _BEYOND[1] * margin])
    boxes = _leaves(root, sites, np.array([1.0, 1.0, speed]))
    return Layout(
        squares=boxes[:, [0, 1, 3, 4]],
        outline=tuple(root[[0, 1, 3, 4]].tolist()),
        is_patch=np.ones(len(boxes), bool),
        cell=cell,
        margins=_MARGINS._replace(
            detail=_MARGINS.detail * float(np.clip(overlap or 1, *_OVERLAPS))
        ),
        periods=boxes[:, [2, 5]],
        time_span=tuple(root[[2, 5]].tolist()),
        time_cell=time_cell,
    )


def _leaves(root: Array, sites: Array, units: Array) -> Array:
    """(n, 6): the lower and then the upper corner of each."""
    leaves, pending = [], [(root, sites)]
    while pending:
        box, own = pending.pop()
        if len(own) <= _MAX_SITES:
            leaves.append(box)
            continue
        # Halving a side along which the sites do not differ would never part them.
        axis = int(np.argmax((box[3:] - box[:3]) * units * (np.ptp(own, axis=0) > 0)))
        lower, upper = box.copy(), box.copy()
        lower[3 + axis] = upper[axis] = (box[axis] + box[3 + axis]) / 2
        is_below = own[:, axis] < upper[axis]
        pending += [(lower, own[is_below]), (upper, own[~is_below])]
    return np.array(leaves)
