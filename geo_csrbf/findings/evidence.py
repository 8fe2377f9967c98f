"""What the checks of one slice look at: two passes over the blocks, and the surface at probes.

The first pass draws a sample and nominates suspects. The second finds the true neighbours of those,
so no verdict rests on where the blocks were cut.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from geo_csrbf.core.boxes import bounds_of, inside
from geo_csrbf.core.features import TIME
from geo_csrbf.core.keys import cell_keys, number_keys
from geo_csrbf.core.neighbours import nearest
from geo_csrbf.core.points import Array, Points
from geo_csrbf.findings.finding import Subject
from geo_csrbf.findings.neighbourhoods import COVARIATES, RAW, SCORE, VALUE, Neighbourhoods, X
from geo_csrbf.graph import computed_property
from geo_csrbf.ingest.sampling import sample_rows

FEWEST_POINTS = 15
"""With fewer, nothing can be called unusual."""
SAMPLE, TYPICAL = 1500, 160
"""Places sampled, and how many of them show what a neighbourhood is usually like."""
SUSPECTS = 64
"""Points that are judged by their neighbours, out of all that stand out from their cells."""
ON_A_LINE = 0.2
"""The thickness of a neighbourhood below which it is one track."""
_NEIGHBOURS = 20
"""Three for each term of a quadratic."""
_POINTS_A_CELL = 16
_ROUNDING = 1e-9
"""A solve loses up to seven digits, so differences below this share of the values mean nothing."""
_PROBES_A_SIDE = 32
"""A gap a tenth as wide as the survey then holds several probes."""
_TIMED_NON_DETECTS = 16
"""Over space and time, the surface at each reading may cost the solve of a patch."""
_LARGE, _NEAR_ZERO = 50_000, 0.1
"""In a large fit each probe wakes a tile of its own, so the lattice is kept only in the sample's
gaps, and where values are within this share of their spread of zero."""


class Evidence:
    def __init__(self, subject: Subject) -> None:
        self.subject = subject
        self.summary = subject.model.summary()
        self.blocks = subject.blocks
        self.is_censored = bool(subject.observed.censored[subject.position].any())
        """If so the checks see only the measured values, and the others' places look like gaps."""
        if self.is_censored:
            self.blocks = self.blocks.changed([_measured] * len(self.blocks.blocks))
        self.slopes = np.array(self.summary["coefficients"], dtype=float)
        self._origin = self.blocks.origin
        self.cell = self.blocks.median_spacing * np.sqrt(_POINTS_A_CELL)
        scan = partial(_scan, self.slopes, self._origin, self.cell)
        self.points, self.suspects = self.blocks.reduce(scan, _merge_scans)
        """The sample as it was fitted, and a table of the suspects."""
        self.sample = _table(self.slopes, self.points, slice(None))
        self.rounding = _ROUNDING * float(np.abs(self.sample[:, RAW]).max())
        spread = float(np.ptp(np.quantile(self.sample[:, VALUE], [0.05, 0.95])))
        self.spread = spread if spread > self.rounding else 0.0
        """Of the values less the covariates' terms; 0 if those leave nothing but rounding."""

    @property
    def has_weights(self) -> bool:
        """Whether any differ. The total shows a group that is too small to be in the sample."""
        mean = self.blocks.total_weight / self.blocks.count
        return not np.allclose(self.points.weights, mean, rtol=1e-9, atol=0)

    @property
    def has_covariate_coordinates(self) -> bool:
        """Whether the values less the covariates' terms may still be rough in the plane."""
        return any(self.summary.get("covariate_scales", ()))

    @property
    def is_along_lines(self) -> bool:
        return bool(np.mean(self.neighbourhoods[0].thickness < ON_A_LINE) >= 0.5)

    def around(self, seeds: Array) -> Array:
        """(seeds, neighbours, columns): tables of the points nearest each place, nearest first."""
        seeds = np.ascontiguousarray(seeds[:, :2])
        reach = np.full(len(seeds), np.inf)
        if len(self.blocks.blocks) > 1 and len(self.sample) > _NEIGHBOURS:
            # The sample bounds how far the neighbours can be, which spares most blocks most seeds.
            places = self.sample[np.argsort(self.sample[:, X]), :2]
            reach = np.hypot(*(places[nearest(places, seeds, _NEIGHBOURS + 1)[:, -1]] - seeds).T)
        each = partial(_neighbours, self.slopes, seeds, reach)
        return self.blocks.reduce(each, _merge_neighbours)[:, : self.blocks.count]

    def near(self, places: Array) -> Neighbourhoods:
        """The neighbourhood of each place. Its seed has the values of the nearest point."""
        tables = self.around(places)
        seeds = tables[:, 0].copy()
        seeds[:, :2] = places[:, :2]
        return Neighbourhoods(seeds, tables)

    def surface_at(self, tables: Array) -> Array:
        """At each row of some tables of points, on the scale of the fit and without limits."""
        rows = tables.reshape(-1, tables.shape[-1]).copy()
        rows[:, SCORE] = 0
        rows, inverse = np.unique(rows, axis=0, return_inverse=True)
        covariates = rows[:, COVARIATES:] if len(self.slopes) else None
        found = self.subject.model.evaluate(np.ascontiguousarray(rows[:, :2]), covariates)
        return found["value"][inverse].reshape(tables.shape[:-1])

    def at_points(self, tables: Array) -> dict[str, Array]:
        """`Model.at_points` for each row of some tables. It costs far more than `surface_at`."""
        table = tables.reshape(-1, tables.shape[-1])

        def in_table(block: Points) -> Points:
            rows = np.flatnonzero(np.isin(block.xy[:, 0], table[:, X]))
            return block.take(rows[np.isin(block.values[rows, 0], table[:, RAW])])

        def own_rows(points: Points) -> Points:
            places = np.column_stack([points.xy, points.values])
            return points.take(KDTree(places).query(table[:, [X, X + 1, RAW]])[1])

        points = own_rows(self.blocks.reduce(in_table, Points.concatenate))
        found = self.subject.model.at_points(points)
        return {name: values.reshape(tables.shape[:-1]) for name, values in found.items()}

    @computed_property
    def neighbourhoods(self) -> tuple[Neighbourhoods, Neighbourhoods]:
        """Of typical points, and of the suspects."""
        typical = self.sample[:TYPICAL]
        tables = self.around(np.vstack([typical, self.suspects]))
        return (
            Neighbourhoods(typical, tables[: len(typical)]),
            Neighbourhoods(self.suspects, tables[len(typical) :]),
        )

    @computed_property
    def mesh(self) -> Delaunay | None:
        """Of the sample, about its first point; None if it lies on a line."""
        try:
            return Delaunay(self.sample[:, :2] - self.sample[0, :2])
        except QhullError:
            return None

    @computed_property
    def probes(self) -> tuple[Array, Array, Array]:
        """Places within the sample's hull, the triangle of each, and the surface there.

        The first `among` lie between neighbouring points, and the rest on a lattice. The covariates
        are those of the nearest corner. The surface has no limits, and is given without their terms
        and with them. Over space and time, it is taken at the time of the sample's lowest value.
        """
        mesh = self.mesh
        assert mesh is not None
        corners = mesh.points[mesh.simplices]
        steps = (np.arange(_PROBES_A_SIDE) + 0.5) / _PROBES_A_SIDE
        lattice = np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2)
        lattice = mesh.min_bound + lattice * (mesh.max_bound - mesh.min_bound)
        located = _triangles(corners, mesh.min_bound, mesh.max_bound)
        triangles = np.r_[self.among, located[located >= 0]]
        places = np.vstack([corners[self.among].mean(axis=1), lattice[located >= 0]])
        squares = ((corners[triangles] - places[:, None]) ** 2).sum(axis=2)
        closest = mesh.simplices[triangles, squares.argmin(axis=1)]
        if self.blocks.count > _LARGE:
            area = np.prod(mesh.max_bound - mesh.min_bound) * np.mean(located >= 0)
            lowest = self.points.values[mesh.simplices[triangles], 0].min(axis=1)
            needed = squares.min(axis=1) > area / len(self.sample)
            needed |= (lowest >= 0) & (lowest < _NEAR_ZERO * self.spread)
            needed[: len(self.among)] = True
            places, triangles, closest = places[needed], triangles[needed], closest[needed]
        covariates = self.points.covariates[closest]
        places += self.sample[0, :2]
        features = {}
        if self.blocks.has_times:
            lowest_time = self.points.features[TIME][self.points.values[:, 0].argmin()]
            features[TIME] = np.full(len(places), lowest_time)
        given = covariates if len(self.slopes) else None
        raw = self.subject.model.evaluate(places, given, features=features)["value"]
        return places, triangles, np.column_stack([raw - covariates @ self.slopes, raw])

    def at_non_detects(self) -> tuple[Array, Array]:
        """Some places whose values are below a limit, and the surface there, without limits."""
        if not self.subject.observed.body.censored[self.subject.position, 0]:
            return np.empty((0, 2)), np.empty(0)
        points = self.subject.blocks.reduce(_non_detects, _merge_non_detects)
        points = points.take(slice(_TIMED_NON_DETECTS if self.blocks.has_times else TYPICAL))
        features = {TIME: points.features[TIME]} if self.blocks.has_times else {}
        covariates = points.covariates if len(self.slopes) else None
        found = self.subject.model.evaluate(points.xy, covariates, features=features)
        return points.xy, found["value"]

    @computed_property
    def among(self) -> Array:
        """A triangle at each typical point."""
        assert self.mesh is not None
        triangles = np.zeros(len(self.sample), np.intp)
        triangles[self.mesh.simplices.ravel()] = np.arange(self.mesh.simplices.size) // 3
        return triangles[:TYPICAL]


def _measured(block: Points) -> Points:
    return block.take(block.censoring == 0)


def _non_detects(block: Points) -> Points:
    return sample_of(block.take(block.censoring < 0))


def _merge_non_detects(parts: Sequence[Points]) -> Points:
    return sample_of(Points.concatenate(parts))


def _triangles(corners: Array, low: Array, high: Array) -> Array:
    """The triangle that holds each node of the lattice of probes, or -1.

    Delaunay.find_simplex would first factor every triangle, which takes longer than all the checks.
    """
    corners = (corners - low) / (high - low) * _PROBES_A_SIDE - 0.5
    first = np.ceil(corners.min(axis=1)).astype(np.intp)
    sides = np.floor(corners.max(axis=1)).astype(np.intp) - first + 1
    sizes = sides.prod(axis=1)
    triangle = np.repeat(np.arange(len(corners)), sizes)
    within = np.arange(len(triangle)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    nodes = first[triangle] + np.column_stack(np.divmod(within, sides[triangle, 1]))
    rays = corners[triangle] - nodes[:, None]
    following = np.roll(rays, -1, axis=1)
    # SciPy lists the corners anticlockwise.
    holds = (rays[..., 0] * following[..., 1] >= rays[..., 1] * following[..., 0]).all(axis=1)
    located = np.full(_PROBES_A_SIDE**2, -1)
    located[nodes[holds] @ [1, _PROBES_A_SIDE]] = triangle[holds]
    return located


def _table(slopes: Array, points: Points, rows: Array | slice) -> Array:
    raw = points.values[rows, 0]
    x, y = np.moveaxis(points.xy[rows], -1, 0)
    columns = x, y, raw - points.covariates[rows] @ slopes, points.weights[rows], raw, 0 * raw
    return np.concatenate([np.stack(columns, axis=-1), points.covariates[rows]], axis=-1)


def _scan(slopes: Array, origin: Array, cell: float, block: Points) -> tuple[Points, Array]:
    """A sample, and the points that differ most from the mean of the others in their cell."""
    raw = block.values[:, 0]
    values = raw - block.covariates @ slopes if len(slopes) else raw
    cells, _ = number_keys(cell_keys(block.xy - origin, cell))
    counts = np.bincount(cells)
    scores = np.abs(values - (np.bincount(cells, values) / counts).take(cells))
    # The scatter of a cell is floored, or any point in a level one would stand out.
    scatter = np.bincount(cells, scores) / counts
    scores /= np.sqrt(scatter + np.median(scatter) + np.finfo(float).tiny).take(cells)
    # The extremes are judged too, since they may be alone in their cells.
    scores[[values.argmin(), values.argmax()]] = scores.max()
    rows = np.argpartition(scores, -min(SUSPECTS, len(scores)))[-SUSPECTS:]
    suspects = _table(slopes, block, rows)
    suspects[:, SCORE] = scores[rows]
    return sample_of(block), suspects


def _merge_scans(parts: Sequence[tuple[Points, Array]]) -> tuple[Points, Array]:
    if len(parts) == 1:
        return parts[0]
    points = Points.concatenate([sample for sample, _ in parts])
    suspects = np.vstack([table for _, table in parts])
    return sample_of(points), suspects[np.argsort(suspects[:, SCORE])[-SUSPECTS:]]


def sample_of(points: Points) -> Points:
    """A point for each of some places or, over space and time, for each of some readings."""
    keys = points.xy
    if TIME in points.features:
        keys = np.column_stack([keys[:, 0] + np.pi * keys[:, 1], points.features[TIME]])
    return points.take(sample_rows(keys, SAMPLE, points.values[:, 0]))


def _neighbours(slopes: Array, seeds: Array, reach: Array, block: Points) -> Array:
    """SCORE is the squared distance, and infinite in rows that hold no point."""
    tables = np.zeros((len(seeds), _NEIGHBOURS + 1, COVARIATES + len(slopes)))
    tables[..., SCORE] = np.inf
    near = inside(seeds, bounds_of(block.xy), reach)  # type: ignore[arg-type]
    if near.any():
        found = _table(slopes, block, nearest(block.xy, seeds[near], _NEIGHBOURS + 1))
        found[..., SCORE] = ((found[..., :2] - seeds[near, None]) ** 2).sum(axis=2)
        tables[near, : found.shape[1]] = found
    return tables


def _merge_neighbours(parts: Sequence[Array]) -> Array:
    tables = np.concatenate(parts, axis=1)
    order = np.argsort(tables[..., SCORE], axis=1, kind="stable")[:, : _NEIGHBOURS + 1]
    return np.take_along_axis(tables, order[..., None], axis=1)
