"""Arithmetic on (xmin, ymin, xmax, ymax)."""

from __future__ import annotations

import math
from collections.abc import Iterable

from geo_csrbf.core.points import Array, Bounds

EMPTY: Bounds = (math.inf, math.inf, -math.inf, -math.inf)


def bounds_of(xy: Array) -> Bounds:
    if not len(xy):
        return EMPTY
    # A column at a time is ten times as fast as a reduction along the first axis.
    x, y = xy.T
    return float(x.min()), float(y.min()), float(x.max()), float(y.max())


def union(boxes: Iterable[Bounds]) -> Bounds:
    xmin, ymin, xmax, ymax = zip(EMPTY, *boxes, strict=True)
    return min(xmin), min(ymin), max(xmax), max(ymax)


def padded(box: Bounds, margin: float) -> Bounds:
    return box[0] - margin, box[1] - margin, box[2] + margin, box[3] + margin


def overlap(first: Bounds, second: Bounds) -> bool:
    return all(first[i] <= second[i + 2] and second[i] <= first[i + 2] for i in (0, 1))


def inside(xy: Array, box: Bounds) -> Array:
    x, y = xy.T
    return (x >= box[0]) & (x <= box[2]) & (y >= box[1]) & (y <= box[3])


def format_bounds(box: Bounds) -> str:
    return "(" + ", ".join(f"{edge:.7g}" for edge in box) + ")"
