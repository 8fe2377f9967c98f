"""Blending solutions that overlap, with smooth weights, so that no seam shows.

Tiles, patches, the neighbourhoods that level tracks and the charts of a sphere are all joined
here. Compiled loops multiply by `ramp` as they go; everything else adds its parts to a `Blend`.
"""

import numpy as np

from geo_csrbf.core.evaluation import jets
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.points import Array


class Blend:
    """The weighted mean of parts, each of which has weight at some of ``count`` places.

    The weights need not sum to one. A place at which no part has weight gets NaN.
    """

    def __init__(self, quantities: int, count: int, order: int = 0) -> None:
        """The first quantity may be followed by its derivatives up to ``order``, as a jet."""
        self._sums = np.zeros((quantities, count))
        self._weights = np.zeros((jets.LENGTHS[order], count))

    def add(self, rows: Array, weight: Array, values: Array) -> None:
        """``values`` is (quantities, rows). With derivatives, ``weight`` is a jet too."""
        weight, length = np.atleast_2d(weight), len(self._weights)
        weighted = weight[0] * values
        if length > 1:
            weighted[:length] = jets.product(weight, values[:length])
        # A row at a time is several times as fast as indexing both axes.
        for sums, more in ((self._sums, weighted), (self._weights, weight)):
            for total, part in zip(sums, more, strict=True):
                total[rows] += part

    def mean(self) -> Array:
        """(quantities, count)"""
        weights = np.where(self._weights[0] > 0, self._weights, np.nan)
        mean = self._sums / weights[0]
        if len(weights) > 1:
            mean[: len(weights)] = jets.quotient(self._sums[: len(weights)], weights)
        return mean


class IndependentBlend:
    """The blend of random draws that are independent from part to part.

    Their plain mean would vary too little where parts overlap. It is scaled up, so that its
    standard deviation is the weighted mean of the parts', as that of a standard error is.
    """

    def __init__(self, draws: int, count: int) -> None:
        self._mean = Blend(draws, count)
        self._spread, self._squares = np.zeros((2, count))

    def add(self, rows: Array, weight: Array, draws: Array, std: Array | float = 1.0) -> None:
        """``std`` is that of the part's draws. It matters only where parts overlap and differ."""
        self._mean.add(rows, weight, draws)
        self._spread[rows] += weight * std
        self._squares[rows] += (weight * std) ** 2

    def draws(self) -> Array:
        """(draws, count)"""
        plain = np.sqrt(self._squares)
        factor = np.divide(self._spread, plain, out=np.ones(len(plain)), where=plain > 0)
        return self._mean.mean() * factor


def box_weight(xy: Array, box: Array, blend: float) -> tuple[Array, Array]:
    """The smoothed indicator of a box at each place, and whether the place is in the box.

    It falls from 1 to 0 between ``blend`` inside an edge and ``blend`` outside it. The weights of
    boxes that partition the plane sum to one, whatever their sizes.
    """
    weight, inside = np.empty(len(xy)), np.empty(len(xy), dtype=bool)
    _box_weights(np.ascontiguousarray(xy), box, blend, weight, inside)
    return weight, inside


@compiled
def _box_weights(xy: Array, box: Array, blend: float, weight: Array, inside: Array) -> None:
    xmin, ymin, xmax, ymax = box[0], box[1], box[2], box[3]
    for i in range(len(xy)):
        x, y = xy[i, 0], xy[i, 1]
        weight[i] = ramp(x, xmin, xmax, blend) * ramp(y, ymin, ymax, blend)
        inside[i] = xmin <= x < xmax and ymin <= y < ymax


@compiled
def _share_crossed(x: float, edge: float, blend: float) -> float:
    """How far ``x`` is through the strip of half-width ``blend`` along an edge, from 0 to 1."""
    t = (x - edge) * (0.5 / blend) + 0.5
    return 0.0 if t < 0.0 else (1.0 if t > 1.0 else t)


@compiled
def ramp(x: float, low: float, high: float, blend: float) -> float:
    """The indicator of [low, high], made C² by the quintic of `jets.step` at each end."""
    a, b = _share_crossed(x, low, blend), _share_crossed(x, high, blend)
    return a * a * a * (10 - a * (15 - 6 * a)) - b * b * b * (10 - b * (15 - 6 * b))


@compiled
def ramp_derivatives(x: float, low: float, high: float, blend: float) -> tuple[float, float]:
    """The first and second derivatives of `ramp`."""
    a, b = _share_crossed(x, low, blend), _share_crossed(x, high, blend)
    first = (a * (1 - a)) ** 2 - (b * (1 - b)) ** 2
    second = a * (1 - a) * (1 - 2 * a) - b * (1 - b) * (1 - 2 * b)
    return 15 * first / blend, 15 * second / blend**2
