"""Moving places off segments, so that each is clearly on one side."""

import numpy as np

from geo_csrbf.core.boxes import bounds_of, touching
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.points import Array
from geo_csrbf.lines.segments import boxes_of, foot

_FEW_PAIRS = 200_000
"""To look at this many pairs of a place and a segment is quicker than to sort the places."""


def moved_off(xy: Array, segments: Array, distance: float, on_the_line: float) -> Array:
    """Each place at least ``distance`` from the segments, on its own side of them.

    A place within about ``on_the_line`` of a segment has no side of its own, and goes to the left.
    """
    out = np.array(xy, dtype=float, order="C")
    close, order, spans = np.ascontiguousarray(segments), np.arange(len(xy)), np.empty((0, 2), int)
    if len(xy) * len(segments) > _FEW_PAIRS:
        close = close[touching(boxes_of(close), bounds_of(xy), distance)]
        order = np.argsort(out[:, 0])
        west, _, east, _ = boxes_of(close).T
        spans = np.searchsorted(out[order, 0], np.column_stack([west - distance, east + distance]))
    # Moving off one segment may bring a place near another, in a corner.
    if _move_off(out, order, close, spans, distance, on_the_line):
        _move_off(out, order, close, spans, distance, on_the_line)
    return out


@compiled
def _move_off(
    xy: Array, order: Array, segments: Array, spans: Array, distance: float, on_the_line: float
) -> bool:
    """Each segment looks at its span of ``order``, or at all if there are no ``spans``.

    Returns whether any place moved.
    """
    moved, xmin, ymin, xmax, ymax = False, np.inf, np.inf, -np.inf, -np.inf
    for x, y in xy:
        xmin, ymin, xmax, ymax = min(xmin, x), min(ymin, y), max(xmax, x), max(ymax, y)
    for k in range(len(segments)):
        x0, y0, x1, y1 = segments[k, 0], segments[k, 1], segments[k, 2], segments[k, 3]
        x, y = (x0 + x1) / 2, (y0 + y1) / 2
        squared_reach = (np.hypot(x0 - x, y0 - y) + distance) ** 2
        if max(xmin - x, x - xmax, 0.0) ** 2 + max(ymin - y, y - ymax, 0.0) ** 2 > squared_reach:
            continue
        for i in order[spans[k, 0] : spans[k, 1]] if len(spans) else order:
            if (xy[i, 0] - x) ** 2 + (xy[i, 1] - y) ** 2 > squared_reach:
                continue
            dx, dy = foot(segments[k], xy[i, 0], xy[i, 1])
            away = np.sqrt(dx * dx + dy * dy)
            # A place that was moved already must not move again through rounding.
            if away < 0.9 * distance:
                if away < 0.5 * on_the_line:
                    xy[i, 0], xy[i, 1], away = xy[i, 0] - dx, xy[i, 1] - dy, 0.0
                    dx, dy = y0 - y1, x1 - x0
                scale = (distance - away) / np.sqrt(dx * dx + dy * dy)
                xy[i, 0] += scale * dx
                xy[i, 1] += scale * dy
                moved = True
    return moved
