"""A fit with lines, evaluated in one part of the plane with its points at hand."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from geo_csrbf.core.blas import single_threaded
from geo_csrbf.core.boxes import Box, inside, padded, touching, union
from geo_csrbf.core.expansion import DERIVATIVES, bisect, ramp
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.model import Evaluator
from geo_csrbf.core.points import Array, Points
from geo_csrbf.core.sites import Sites, new_places, place_order
from geo_csrbf.lines.linework import OUTSIDE, Linework
from geo_csrbf.lines.neighbourhood import FieldModel, Neighbourhood
from geo_csrbf.tiling import VarianceModel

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
SAMPLES = 24
"""Of each region's points, for the parts of it that are far from them all."""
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
    samples: Array
    """(n, 5): x, y, value, weight and region of a few points in each region that has any."""
    heaviest: float
    """Points of more weight than this are heights on breaklines."""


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

    def shares(self, xy: Array) -> list[tuple[Array | None, Array, Array]]:
        """Each square that is solved with the lines, or None for the tiled spline; its rows of
        ``xy``; and its shares in them. A place in a region with no points is in none."""
        linework = self.fit.linework
        found: list[tuple[Array | None, Array, Array]] = []
        regions = linework.regions_of(linework.off_barriers(xy) if len(linework.regions) else xy)
        order = np.flatnonzero(np.isin(regions, self.fit.samples[:, 4]))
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
        """Each square that bears on some of ``rows``, those, and its weights; added to ``total``."""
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
        for square, rows, share in self.shares(xy):
            part = self.splines[0] if square is None else self.neighbourhood(square)
            wanted = rows < with_errors
            for errors, own in ((False, ~wanted), (True, wanted)) if part else ():
                if len(some := rows[own]):
                    found = self._values(part, xy.take(some, axis=0), errors)
                    # A square that sees nothing of a place's region leaves it to the others.
                    weight = share[own] * ~np.isnan(found[0])
                    for row, values in zip(sums, found, strict=False):
                        row[some] += np.where(np.isnan(values), 0.0, weight * values)
                    total[some] += weight
        return np.divide(sums, total, out=sums + np.nan, where=total > 0)

    def _values(self, part: Any, xy: Array, errors: bool) -> Array:
        if not isinstance(part, Neighbourhood):
            return np.array(list(part.evaluate(xy, stderr=errors).values()))
        found, model = part.evaluate(xy, errors), self.fit.variance
        if not errors:
            return found
        scale = self.local_variance(part)
        stderr = np.sqrt(model.inflation * scale * found[1] + model.levelling)
        noise = np.sqrt(scale * self.fit.field.smoothing + model.track_noise)
        return np.array([found[0], stderr, np.full(len(xy), noise)])

    def neighbourhood(self, square: Array) -> Neighbourhood | None:
        fit, sites = self.fit, self._sites
        if np.isinf(square[5:]).all():
            return Neighbourhood(sites, fit.linework, fit.field, square[:4], None)
        box = padded(square, fit.field.margins.context * (square[2] - square[0]))
        x, y = self._places
        start, stop = x.searchsorted([box[0], box[2]])
        sites = sites.take(
            start + np.flatnonzero((y[start:stop] >= box[1]) & (y[start:stop] <= box[3]))
        )
        linework = fit.linework.near(box)
        if len(linework.regions) and (
            len(sites) < SAMPLES or len(touching(linework.region_boxes, box))
        ):
            sites = Sites.concatenate([sites, self._from_afar(square, box, sites, linework)])
        return Neighbourhood(sites, linework, fit.field, box, square[:4]) if len(sites) else None

    def _from_afar(self, square: Array, box: Box, sites: Sites, linework: Linework) -> Sites:
        """Samples of the regions that reach into the square, but have few sites in ``box``."""
        samples, side = self.fit.samples, square[2] - square[0]
        blend = self.fit.field.margins.blend * side
        present = [OUTSIDE, *touching(linework.region_boxes, square[5:], blend)]
        regions, counts = np.unique(linework.regions_of(sites.xy), return_counts=True)
        lacking = np.setdiff1d(present, regions[counts >= SAMPLES])
        own = samples[np.isin(samples[:, 4], lacking) & ~inside(samples[:, :2], box)]
        return Sites.of(own[:, :2], own[:, 2:3], own[:, 3])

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
            rows[count], weights[count] = order[i], weight
            totals[order[i]] += weight
            count += 1
    return count


def context_of(squares: Array, fit: LineParameters) -> Box:
    """Around all that the squares which are solved with the lines can see."""
    lined = squares[squares[:, 4] > 0]
    margins = fit.field.margins.context * (lined[:, 2:3] - lined[:, :1])
    return union(lined[:, :4] + margins * [-1, -1, 1, 1])
