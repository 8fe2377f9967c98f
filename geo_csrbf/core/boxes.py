"""Arithmetic on (xmin, ymin, xmax, ymax)."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from geo_csrbf.core.points import Array, Bounds

Box = Bounds | Array
EMPTY: Bounds = (math.inf, math.inf, -math.inf, -math.inf)
EVERYWHERE = -np.array(EMPTY)


def bounds_of(xy: Array) -> Bounds:
    if not len(xy):
        return EMPTY
    # A column at a time is ten times as fast as a reduction along the first axis.
    x, y = xy.T
    return float(x.min()), float(y.min()), float(x.max()), float(y.max())


def union(boxes: Iterable[Box]) -> Bounds:
    xmin, ymin, xmax, ymax = np.array([EMPTY, *boxes]).T
    return float(xmin.min()), float(ymin.min()), float(xmax.max()), float(ymax.max())


def diagonal(box: Box) -> float:
    return float(np.hypot(box[2] - box[0], box[3] - box[1]))


def padded(box: Box, margin: float) -> Bounds:
    return box[0] - margin, box[1] - margin, box[2] + margin, box[3] + margin


def touching(boxes: Array, box: Box, margin: float = 0.0) -> Array:
    """The rows of ``boxes`` (n, 4) that come within ``margin`` of ``box``."""
    (left, bottom, right, top), (xmin, ymin, xmax, ymax) = boxes.T, padded(box, margin)
    return np.flatnonzero((left <= xmax) & (bottom <= ymax) & (right >= xmin) & (top >= ymin))


def inside(xy: Array, box: Box, margin: float = 0.0) -> Array:
    """Which points lie in the box, widened by ``margin``, or on its edge."""
    (x, y), (xmin, ymin, xmax, ymax) = xy.T, padded(box, margin)
    return (x >= xmin) & (x <= xmax) & (y >= ymin) & (y <= ymax)


def corners(boxes: Array) -> Array:
    """(..., 4) boxes as (..., 4, 2) corners, anticlockwise."""
    return boxes[..., [[0, 1], [2, 1], [2, 3], [0, 3]]]


def format_bounds(box: Bounds) -> str:
    return "(" + ", ".join(f"{edge:.7g}" for edge in box) + ")"
