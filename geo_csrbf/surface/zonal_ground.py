"""The ground along a polygon's rim, from the points outside the polygon alone.

One smoothing serves a whole fit. It rounds the toe of a pile and leaves a trench beyond it, just
where the rim is drawn, and an error of the rim counts over the whole polygon. The points outside
know nothing of the pile. Where the terrain is alike on both sides they give the rim less well than
the surface does, which has more points. So they are used only if they give it clearly better.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import shapely
from pyproj import CRS
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from geo_csrbf.core import boxes
from geo_csrbf.core.features import CENSORED
from geo_csrbf.core.model import Evaluator
from geo_csrbf.core.points import Array, Points
from geo_csrbf.geo.crs import reproject
from geo_csrbf.geo.rims import Rims
from geo_csrbf.lines.segments import boxes_of
from geo_csrbf.surface.fit_lines import FitLines
from geo_csrbf.surface.fit_result import FitResult, Slice

_FEWEST_POINTS = 50
"""Both inside a polygon and around it. Fewer show neither a pile nor how rough the ground is."""
_STATIONS = 64
"""At about so many places of a rim, the nearest points are taken and the errors are compared."""
_NEIGHBOURS = 5
"""Points for each station. All of them together are solved in some hundredths of a second."""
_FARTHEST = 0.25
"""Every station needs a point outside within this share of the root of the polygon's area. A smooth
floor on one side says nothing of a side that was not surveyed."""
_ERROR_RATIO = 0.5
"""The ground's standard error must be below this share of the surface's. Both are estimates, and a
smaller difference can be chance."""
_SMOOTHINGS = np.logspace(-8, 2, 51)
"""Relative to the kernel's largest eigenvalue, these run from interpolation to a plane."""


class Surroundings(NamedTuple):
    """The places of one rim, and the nearest points outside it, in the plane of the fit."""

    rim: Array
    points: Points


class Ground(NamedTuple):
    """The heights at the places of one rim, and what their errors are drawn from."""

    heights: Array
    error_factor: Array
    """(stations, places): standard normal numbers times this are a draw of the error."""
    key: int

    def departures(self, draws: range) -> Array:
        """(draws, places), whatever the division of the draws into batches."""
        shape = draws.stop, len(self.error_factor)
        normals = np.random.default_rng(self.key).standard_normal(shape)[draws.start :]
        return normals @ self.error_factor


def surroundings(
    fitted: FitResult, one: Slice, polygons: Array, rims: Rims, crs: CRS | None
) -> dict[int, Surroundings]:
    """By the number of the polygon, for those whose ground can be fitted by itself."""
    # A plain spline through the points would ignore what these options say about them.
    has_options = any(fitted.settings.get(name) for name in ("transform", "tracks", "robust"))
    has_options |= bool(fitted.covariates or fitted.limits or fitted.time)
    if has_options or fitted.on_sphere or not one.observed.in_memory:
        return {}
    points = one.observed.body.gather().variable(one.position)
    if CENSORED in points.features:
        return {}
    points = points.take(np.argsort(points.xy[:, 0], kind="stable"))
    eastings = np.ascontiguousarray(points.xy[:, 0])
    lines = boxes_of(FitLines.of(fitted, "barriers", "breaklines").segments)
    places, found = reproject(rims.xy, crs, fitted.crs), {}

    def within(box: boxes.Box) -> Array:
        rows = np.arange(*np.searchsorted(eastings, [box[0], box[2]]))
        return rows[boxes.inside(points.xy[rows], box)]

    for number, polygon in enumerate(polygons):
        rim = places[rims.rows_of(number)]
        if not np.isfinite(rim).all() or len(within(box := boxes.bounds_of(rim))) < _FEWEST_POINTS:
            continue
        # Edges bend when they are reprojected.
        polygon = shapely.segmentize(polygon, polygon.length / len(rim))
        polygon = shapely.transform(polygon, lambda xy: reproject(xy, crs, fitted.crs))
        near = within(boxes.padded(box, boxes.diagonal(box) / 2))
        outside = near[~shapely.contains_xy(polygon, *points.xy[near].T)]
        if min(len(outside), len(near) - len(outside)) < _FEWEST_POINTS:
            continue
        distances, nearest = cKDTree(points.xy[outside]).query(rim[_stations(rim)], _NEIGHBOURS)
        if distances[:, 0].max() > _FARTHEST * np.sqrt(polygon.area):
            continue
        own = points.take(outside[np.unique(nearest)])
        # Across a barrier lies other ground, and a breakline already gives the toe its crease.
        has_lines = len(boxes.touching(lines, boxes.union([box, boxes.bounds_of(own.xy)])))
        if len(own) >= _FEWEST_POINTS and not has_lines:
            found[number] = Surroundings(rim, own)
    return found


def better_ground(around: Surroundings, key: int, surface: Evaluator) -> Ground | None:
    """None unless the points outside give the rim clearly better than ``surface`` does."""
    stations = around.rim[_stations(around.rim)]
    if (kriged := _kriged(around.points, around.rim, _stations(around.rim))) is None:
        return None
    heights, covariance = kriged
    of_surface = surface.evaluate(stations, None, stderr=True)["stderr"]
    if not np.trace(covariance) < _ERROR_RATIO**2 * np.sum(of_surface**2):
        return None
    variances, axes = np.linalg.eigh(covariance)
    # Each place takes the error of its nearest station.
    factor = (axes * np.sqrt(variances.clip(0)))[cdist(around.rim, stations).argmin(axis=1)]
    return Ground(heights, factor.T, key)


def _stations(rim: Array) -> Array:
    return np.linspace(0, len(rim), min(_STATIONS, len(rim)), endpoint=False).astype(np.intp)


def _kriged(points: Points, places: Array, stations: Array) -> tuple[Array, Array] | None:
    """A thin-plate spline at ``places``, and the covariance of its errors at the rows ``stations``.

    REML chooses the smoothing. The result is None if the points lie on a line.
    """
    centre, size = places.mean(axis=0), np.ptp(places, axis=0).max()
    xy, places = (points.xy - centre) / size, (places - centre) / size
    roots = np.sqrt(points.weights / points.weights.mean())
    level = points.values.mean()
    values = roots * (points.values[:, 0] - level)
    basis, sizes, axes = np.linalg.svd(roots[:, None] * np.column_stack([np.ones(len(xy)), xy]))
    if sizes[2] < 1e-6 * sizes[0]:
        return None
    # These weights give the least-squares plane at each place. The contrasts are what it leaves.
    plane = np.column_stack([np.ones(len(places)), places]) @ (axes.T / sizes) @ basis[:, :3].T
    among, across = np.outer(roots, roots) * _kernel(xy, xy), roots * _kernel(places, xy)
    spectrum, vectors = np.linalg.eigh(basis[:, 3:].T @ among @ basis[:, 3:])
    contrasts, smoothings = basis[:, 3:] @ vectors, spectrum[-1] * _SMOOTHINGS
    scores, variances = values @ contrasts, spectrum.clip(0) + smoothings[:, None]
    scales = np.maximum((scores**2 / variances).mean(axis=1), np.finfo(float).tiny)
    best = np.argmin(np.log(scales) + np.log(variances).mean(axis=1))

    # The plane's error at each place is kriged from the contrasts, with this covariance.
    shared = (across - plane @ among) @ contrasts
    heights = level + plane @ values + shared @ (scores / variances[best])
    places, plane, across, shared = (own[stations] for own in (places, plane, across, shared))
    of_plane = _kernel(places, places) - across @ plane.T - plane @ across.T
    of_plane += plane @ among @ plane.T + smoothings[best] * plane @ plane.T
    return heights, scales[best] * (of_plane - shared / variances[best] @ shared.T)


def _kernel(first: Array, second: Array) -> Array:
    squares = cdist(first, second, "sqeuclidean")
    return np.asarray(xlogy(squares, squares))
