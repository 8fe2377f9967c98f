"""A fit with lines, evaluated in one part of the plane with its points at hand."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geo_csrbf.core.boxes import Box, inside, padded, union
from geo_csrbf.core.compilation.primitives import bisect
from geo_csrbf.core.evaluation.blending import ramp
from geo_csrbf.core.evaluation.expansion import DERIVATIVES
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.linalg.blas import single_threaded
from geo_csrbf.core.model import Evaluator
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import Sites, new_places, place_order
from geo_csrbf.engine import VarianceModel
from geo_csrbf.lines.linework import Linework
from geo_csrbf.lines.neighbourhood import FieldModel, Neighbourhood
from geo_csrbf.lines.overview import Overview

_STEP = 0.005
"""Of the differences that give derivatives, in point spacings: rounding and bending balance."""
_STENCIL = np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (0, 0), (1, 1), (-1, -1)])
_DIFFERENCES = 0.5 * np.array(
    [
        [1, -1, 0, 0, 0, 0, 0],
        [0, 0, 1, -1, 0, 0, 0],
        [2, 2, 0, 0, -4, 0, 0],
        [-1, -1, -1, -1, 2, 1, 1],
        [0, 0, 2, 2, -4, 0, 0],
    ]
)
_ROUNDING = 1e-12
"""Of shares that add up to one."""
_SMALL_FIRST = 2
"""A square's weight goes as its side to minus this, since a small one sees the points in detail."""


@dataclass(frozen=True)
class LineParameters:
    """All of a fit with lines but its tiled spline, its points and its squares."""

    linework: Linework
    field: FieldModel
    variance: VarianceModel
    bounds: Box
    """Of the points."""
    overview: Overview
    heaviest: float
    """Points of more weight than this are heights on breaklines."""
    fills_gaps: bool = True
    """Whether the overview takes over far from the points. A saved fit may be without that."""


@dataclass(frozen=True)
class LocalLines:
    """A `core.model.Evaluator`."""

    fit: LineParameters
    squares: Array
    """(n, 9): the box, whether it is solved with the lines, and the box of its weight."""
    splines: Sequence[Evaluator]
    """The tiled spline, if any square is left to it."""
    blocks: Sequence[Points]

    @single_threaded()
    def evaluate(
        self,
        xy: Array,
        covariates: Array | None = None,
        *,
        stderr: bool = False,
        derivatives: int = 0,
    ) -> dict[str, Array]:
        """Derivatives are differences on the place's own side of every line."""
        names = DERIVATIVES[: (1, 3, 6)[derivatives]]
        places, step = xy, _STEP * self.fit.linework.spacing
        stencil = _STENCIL[: (0, 4, 7)[derivatives]]
        if derivatives:
            centres = self.fit.linework.off_lines(xy, 2 * step)
            places = np.vstack([xy, *(centres + step * stencil[:, None])])
        found = self._blended(places, len(xy) * stderr)
        result = {"value": found[0, : len(xy)]}
        around = found[0, len(xy) :].reshape(len(stencil), len(xy))
        for k, name in enumerate(names[1:]):
            result[name] = _DIFFERENCES[k, : len(stencil)] @ around / step ** (len(name) - 1)
        if stderr:
            result["stderr"], result["noise"] = found[1:, : len(xy)]
        return result

    def parts(self, xy: Array) -> Iterator[tuple[Neighbourhood | None, Array, Array]]:
        """Each solve that bears on ``xy``, or None for the tiled spline; its rows; and its shares
        in them. A place in a region with no points is in none."""
        linework, overview = self.fit.linework, self.fit.overview
        regions = linework.regions_of(linework.off_barriers(xy) if len(linework.regions) else xy)
        held = np.isin(regions, overview.held_regions)
        near, left = 1.0 * held, 1.0 * held
        if self.fit.fills_gaps and not np.isinf(self.squares[:, 5:]).all():
            near *= 1 - overview.share(xy, regions)
        for square, rows, share in self._shares(xy, np.flatnonzero(near)):
            solved = None if square is None else self._neighbourhood(square)
            if square is not None:
                # A square that sees nothing of a place's region leaves it to the overview.
                known = solved.knows(regions[rows]) if solved else np.zeros(len(rows), bool)
                rows, share = rows[known], share[known]
            if len(rows):
                share = share * near[rows]
                left[rows] -= share
                yield solved, rows, share
        if len(rows := np.flatnonzero(left > _ROUNDING)):
            rows = rows[overview.solved.knows(regions[rows])]
            yield overview.solved, rows, left[rows]

    def _shares(self, xy: Array, order: Array) -> list[tuple[Array | None, Array, Array]]:
        """Each square that is solved with the lines, or None for the others; its rows among
        ``order``; and its shares in them."""
        found: list[tuple[Array | None, Array, Array]] = []
        lined, total = self.squares[:, 4] > 0, np.zeros(len(xy))
        found += self._weights(self.squares[lined], xy, order, total)
        # Only where a lined square has weight do the others need theirs.
        by_lined, alone = total.copy(), order[total[order] == 0]
        self._weights(self.squares[~lined], xy, order[total[order] > 0], total)
        total[alone] = 0.0 if lined.all() else 1.0
        if len(rows := np.flatnonzero(total > by_lined)):
            found.append((None, rows, (total - by_lined)[rows]))
        return [(square, rows, weight / total[rows]) for square, rows, weight in found]

    def _weights(
        self, squares: Array, xy: Array, rows: Array, total: Array
    ) -> list[tuple[Array, Array, Array]]:
        """Each square that bears on some of ``rows``, those, and its weights, which it adds up."""
        rows = rows[np.argsort(xy[:, 0].take(rows))]
        (x, y), found = xy.take(rows, axis=0).T.copy(), []
        own, weights = np.empty(len(rows), np.int64), np.empty(len(rows))
        for square in squares if len(rows) else ():
            side = square[2] - square[0]
            shape = square[5:], self.fit.field.margins.blend * side
            scale = (self.fit.linework.spacing / side) ** _SMALL_FIRST
            if count := _weigh(x, y, rows, *shape, scale, (own, weights, total)):
                found.append((square, own[:count].copy(), weights[:count].copy()))
        return found

    def local_variance(self, solved: Neighbourhood) -> float:
        """See `VarianceModel`."""
        model, misses = self.fit.variance, solved.squared_misses(self.fit.heaviest)
        return float(model.prior_df * model.prior_mean + misses.sum()) / (
            model.prior_df + len(misses)
        )

    def _blended(self, xy: Array, with_errors: int) -> Array:
        """Value, standard error and noise; the last two for the first ``with_errors`` places."""
        sums, total = np.zeros((3, len(xy))), np.zeros(len(xy))
        for solved, rows, share in self.parts(xy):
            wanted = rows < with_errors
            total[rows] += share
            for errors, own in ((False, ~wanted), (True, wanted)):
                if len(some := rows[own]):
                    found = self._values(solved, xy.take(some, axis=0), errors)
                    for row, values in zip(sums, found, strict=False):
                        row[some] += share[own] * values
        return np.divide(sums, total, out=sums + np.nan, where=total > 0)

    def _values(self, part: Neighbourhood | None, xy: Array, errors: bool) -> Array:
        if part is None:
            return np.array(list(self.splines[0].evaluate(xy, stderr=errors).values()))
        found, model = part.evaluate(xy, errors), self.fit.variance
        if not errors:
            return found
        scale = self.local_variance(part)
        stderr = np.sqrt(model.inflation * scale * found[1] + model.levelling)
        noise = np.sqrt(scale * self.fit.field.smoothing + model.track_noise)
        return np.array([found[0], stderr, np.full(len(xy), noise)])

    def _neighbourhood(self, square: Array) -> Neighbourhood | None:
        fit, sites = self.fit, self._sites
        if np.isinf(square[5:]).all():
            return Neighbourhood(sites, fit.linework, fit.field, square[:4], None)
        box = padded(square, fit.field.margins.context * (square[2] - square[0]))
        x, y = self._places
        start, stop = x.searchsorted([box[0], box[2]])
        sites = sites.take(
            start + np.flatnonzero((y[start:stop] >= box[1]) & (y[start:stop] <= box[3]))
        )
        if not len(sites):
            return None
        return Neighbourhood(sites, fit.linework.near(box), fit.field, box, square[:4])

    @cached_property
    def _places(self) -> Array:
        return self._sites.xy.T.copy()

    @cached_property
    def _sites(self) -> Sites:
        """The distinct places that the squares see, in their order."""
        context = context_of(self.squares, self.fit)
        parts = [Points.of(np.empty((0, 2)), np.empty(0))]
        parts += [block.take(np.flatnonzero(inside(block.xy, context))) for block in self.blocks]
        points = Points.concatenate(parts)
        points = replace(points, xy=self.fit.linework.off_barriers(points.xy))
        points = points.take(place_order(points.xy))
        return Sites.of(points.xy, points.values, points.weights).by_key(
            np.cumsum(new_places(points.xy))
        )


@compiled
def _weigh(
    x: Array, y: Array, order: Array, box: Array, blend: float, scale: float, out: tuple
) -> int:
    """List the rows, and the weights, of the places that a square bears on; add to their totals."""
    (rows, weights, totals), count, zero = out, 0, np.int64(0)
    low, high = box[1] - blend, box[3] + blend
    for i in range(
        bisect(x, zero, len(x), box[0] - blend), bisect(x, zero, len(x), box[2] + blend)
    ):
        if (low < y[np.uint64(i)]) & (y[np.uint64(i)] < high):
            weight = scale * ramp(x[i], box[0], box[2], blend) * ramp(y[i], box[1], box[3], blend)
            weight = max(weight, 0.0)  # At its very rim, rounding may leave less.
            rows[count], weights[count] = order[i], weight
            totals[order[i]] += weight
            count += 1
    return count


def context_of(squares: Array, fit: LineParameters) -> Box:
    """Around all that the squares which are solved with the lines can see."""
    lined = squares[squares[:, 4] > 0]
    margins = fit.field.margins.context * (lined[:, 2:3] - lined[:, :1])
    return union(lined[:, :4] + margins * [-1, -1, 1, 1])
