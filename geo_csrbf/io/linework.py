"""``barriers=`` and ``breaklines=`` as checked line strings in the plane of a fit."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from geo_csrbf.core.points import Array
from geo_csrbf.errors import CRSError, DataError, LimitError, warn
from geo_csrbf.geo import transforms
from geo_csrbf.geo.antimeridian import the_short_way, without_seam
from geo_csrbf.geo.crs import (
    describe,
    full_turn,
    horizontal,
    is_geographic,
    parse_crs,
    reproject,
    same_crs,
)
from geo_csrbf.geo.rasters import Raster
from geo_csrbf.ingest.observations import Observations
from geo_csrbf.lines import Drawing
from geo_csrbf.lines.segments import boxes_of, densified, segments_of, straddles

MAX_VERTICES = 500_000
"""Each option may have this many. Cleaning then takes some seconds, and a raster some minutes."""
MAX_CROSSINGS = 50_000
"""Lines may cross this many times. Each crossing adds vertices, and may close off a region."""
_MAX_OVERLAPS = 5_000_000
"""This many pairs of segments may have overlapping boxes. Each must be tested for a crossing."""
_SAMPLED = 300
"""Segments from which the number of crossings is estimated."""
_FAR = 2.5
"""A z this many times the range of the points' values from their middle may be a mistake."""
_ABSURD = 40.0
"""Any height that is this many ranges off is a missing-value marker, or is in other units."""
_PIECES = 200
"""Long segments bend when they are reprojected, so none is left over this share of the extent."""


def prepare_lines(
    barriers: Any,
    breaklines: Any,
    observations: Observations,
    transform: str | None,
    covariates: Sequence[str] = (),
) -> dict[str, Drawing]:
    """For each variable, the lines with that variable's heights. It is empty if there are none."""
    walls = _strings("barriers", barriers, observations)
    creases = _breaklines(breaklines, observations, transform)
    if not len(walls) and not any(creases.values()):
        return {}
    given = {"barriers=": list(walls.geometry), "breaklines=": next(iter(creases.values()))}
    options = " and ".join(option for option, lines in given.items() if lines)
    _check_tangles(options, [line for lines in given.values() for line in lines])
    rasters = [observations.rasters.get(name) for name in covariates]
    covariates_at = partial(_sampled, rasters, observations.crs) if any(rasters) else None
    ranges = {name: own.highest - own.lowest for name, own in observations.extremes.items()}
    to_fitted_scale = partial(transforms.forward, transform)
    return {
        name: Drawing(list(walls.geometry), lines, covariates_at, to_fitted_scale, ranges[name])
        for name, lines in creases.items()
    }


def _breaklines(
    given: Any, observations: Observations, transform: str | None
) -> dict[str, list[Any]]:
    """For each variable, the breaklines with its heights."""
    names = list(observations.variables)
    if _is_vertex_table(given):
        # Each variable may have a column of heights, and a geometry holds only one.
        lines = {name: _strings("breaklines", given, observations, name) for name in names}
    else:
        shared = _strings("breaklines", given, observations)
        # With several variables, nothing says which of them z belongs to.
        lines = dict.fromkeys(names, shared if len(names) == 1 else _without_z(shared))
        has_column = {str(column) for column in shared.columns} & set(names)
        if len(names) > 1 and shared.geometry.has_z.any() and not has_column:
            warn(
                "The z of breaklines= has no effect, since it could belong to any of the columns "
                "fitted. Fit them one at a time, or give the lines a column of the fitted name."
            )
    return {name: _with_heights(lines[name], name, observations, transform) for name in names}


def _is_vertex_table(given: Any) -> bool:
    if not isinstance(given, str | os.PathLike):
        return False
    from geo_csrbf.io.readers.linework import is_vertex_table

    return is_vertex_table(given)


def _without_z(lines: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    return lines.set_geometry(lines.geometry.force_2d().array)


def _sampled(rasters: Sequence[Raster | None], crs: CRS | None, xy: Array) -> Array:
    """Each covariate from its raster, and NaN for one that has none."""
    unknown = np.full(len(xy), np.nan)
    return np.column_stack([unknown if own is None else own.sample(xy, crs) for own in rasters])


def _read(
    option: str, path: str | os.PathLike[str], observations: Observations, variable: str | None
) -> gpd.GeoDataFrame:
    """It is empty only for a LandXML file in which the points' own surface has no such lines."""
    from geo_csrbf.io.readers.fitted_points import FittedPoints
    from geo_csrbf.io.readers.linework import is_landxml, read_lines

    points = FittedPoints.of(observations)
    # A boundary says where a surface ends. Its heights are often 0, and it makes no crease.
    layer = "breaklines" if option == "breaklines" and is_landxml(path) else None
    lines = read_lines(path, layer=layer, points=points, variable=variable)
    if not len(lines):
        warn(
            f"The surface {points.surface!r} has no {layer or 'lines'} in "
            f"{os.path.basename(path)}, so {option}= has no effect."
        )
    return lines


def _features(
    option: str, given: Any, observations: Observations, variable: str | None
) -> gpd.GeoDataFrame:
    if isinstance(given, str | os.PathLike):
        return _read(option, given, observations, variable)
    if isinstance(given, gpd.GeoDataFrame):
        return given
    if isinstance(given, gpd.GeoSeries):
        return gpd.GeoDataFrame(geometry=given)
    shapes = [given] if isinstance(given, shapely.Geometry) else [] if given is None else given
    return gpd.GeoDataFrame(geometry=gpd.GeoSeries(list(shapes)))


def _strings(
    option: str, given: Any, observations: Observations, variable: str | None = None
) -> gpd.GeoDataFrame:
    """A row for each line and each ring, with its feature's label and attributes.

    Rings have their polygon on their left, where a point on a barrier belongs. ``variable`` is the
    one whose heights a table of vertices is to give.
    """
    features = _features(option, given, observations, variable)
    shapes = np.asarray(features.geometry.array)
    if (count := int(shapely.get_num_coordinates(shapes).sum())) > MAX_VERTICES:
        raise LimitError(
            f"{option}= has {count:,} vertices, and the limit is {MAX_VERTICES:,}. Clip the lines "
            "to the survey, or simplify them to about a tenth of the spacing of the points."
        )
    rows = np.arange(len(shapes))
    while (shapely.get_type_id(shapes) > shapely.GeometryType.POLYGON).any():
        shapes, part_of = shapely.get_parts(shapes, return_index=True)
        rows = rows[part_of]
    strings: list[Any] = []
    owners: list[int] = []
    is_ring: list[bool] = []
    for shape, row in zip(shapes, rows, strict=True):
        if shape is None or shape.is_empty:
            continue
        if (
            isinstance(shape, shapely.Point)
            or not np.isfinite(shapely.get_coordinates(shape)).all()
        ):
            problem = (
                "is a point" if isinstance(shape, shapely.Point) else "has a missing coordinate"
            )
            raise DataError(
                f"Feature {features.index[row]} of {option}= {problem}. Give lines or polygons "
                "only, and mend or remove that feature."
            )
        is_area = isinstance(shape, shapely.Polygon)
        own = shapely.get_rings(shapely.geometry.polygon.orient(shape)) if is_area else [shape]
        own = [shapely.LineString(line.coords) for line in own if line.length]
        strings += own
        owners += [int(row)] * len(own)
        is_ring += [is_area] * len(own)
    is_excused = isinstance(given, str | os.PathLike) and not len(features)
    if given is not None and not strings and not is_excused:
        raise DataError(f"{option}= holds no lines. Check how they were selected, or leave it out.")
    # Lines that carry no CRS are in that of the points.
    source = horizontal(parse_crs(features.crs) or observations.source_crs)
    if source is not None and is_geographic(source):
        strings, came_from = without_seam(strings, is_ring, full_turn(source))
        strings = the_short_way(strings, full_turn(source), option)
        owners = [owners[number] for number in came_from]
    lines = _projected(
        option, np.array(strings, dtype=object), features.index[owners], source, observations
    )
    attributes = pd.DataFrame(features.drop(columns=features.geometry.name)).iloc[owners]
    return gpd.GeoDataFrame(attributes, geometry=gpd.array.from_shapely(lines))


def _projected(
    option: str, lines: Array, labels: pd.Index, source: CRS | None, observations: Observations
) -> Array:
    """The lines in the coordinates of the fit. ``labels`` are those of their features."""
    if source is not None and observations.crs is None:
        raise CRSError(
            f"{option}= has a CRS but the points have none, so one cannot be laid over the other. "
            "Declare the points' CRS with src_crs=."
        )
    if not len(lines) or same_crs(source, observations.crs):
        return lines
    longest = np.ptp(np.reshape(shapely.total_bounds(lines), (2, 2)), axis=0).max() / _PIECES
    xyz, line = densified(lines, longest)
    xyz[:, :2] = reproject(xyz[:, :2], source, observations.crs)
    if not (usable := np.isfinite(xyz[:, :2]).all(axis=1)).all():
        raise CRSError(
            f"Feature {labels[line[np.argmin(usable)]]} of {option}= cannot be projected "
            f"from {describe(source)} to {describe(observations.crs)}. Check its CRS, or clip the "
            "lines to the survey."
        )
    lines = shapely.linestrings(xyz, indices=line)
    if is_geographic(observations.crs):
        return np.array(the_short_way(list(lines), 360.0, option), dtype=object)
    return lines


def _check_tangles(options: str, lines: Sequence[Any]) -> None:
    """Refuse lines whose crossings would take too long to find, judged from a sample."""
    segments = segments_of(lines)[0]
    if len(segments) ** 2 < 2 * MAX_CROSSINGS:
        return
    (west, south, east, north), n_overlaps, n_crossings = boxes_of(segments).T.copy(), 0, 0.0
    sample = np.random.default_rng(0).integers(len(segments), size=_SAMPLED)
    for k in sample:
        others = segments[
            (west <= east[k]) & (east >= west[k]) & (south <= north[k]) & (north >= south[k])
        ]
        n_overlaps += len(others)
        n_crossings += np.sum(straddles(segments[k], others) & straddles(others, segments[k]))
    crossings, overlaps = np.array([n_crossings, n_overlaps]) * len(segments) / _SAMPLED / 2
    if crossings > MAX_CROSSINGS:
        raise LimitError(
            f"The lines of {options} cross one another about {crossings:,.0f} times, and the limit "
            f"is {MAX_CROSSINGS:,}. Check that their vertices are in order, or give fewer."
        )
    if overlaps > _MAX_OVERLAPS:
        raise LimitError(
            f"About {overlaps:,.0f} pairs of segments of {options} lie over or close beside each "
            f"other, and the limit is {_MAX_OVERLAPS:,}. Remove repeated lines, or give fewer."
        )


def _with_heights(
    lines: gpd.GeoDataFrame, name: str, observations: Observations, transform: str | None
) -> list[Any]:
    """The lines, with a z that is their height, or else NaN.

    Heights come from the column of the variable's name, or else from z.
    """
    xyz, line = shapely.get_coordinates(
        np.asarray(lines.geometry.array), include_z=True, return_index=True
    )
    heights, is_from_z = xyz[:, 2], np.ones(len(xyz), bool)
    if (column := next((c for c in lines.columns if str(c) == name), None)) is not None:
        own = pd.to_numeric(lines[column], errors="coerce")
        if (text := own.isna() & lines[column].notna()).any():
            raise DataError(
                f"Feature {lines.index[text.argmax()]} of breaklines= has "
                f"{lines[column].iloc[text.argmax()]!r} for {name!r}, which is no number. Mend it."
            )
        given = own.to_numpy(dtype=float, na_value=np.nan)[line]
        is_from_z = np.isnan(given)
        heights = np.where(is_from_z, heights, given)
    low, high = observations.extremes[name].lowest, observations.extremes[name].highest
    with np.errstate(all="ignore"):
        scaled = transforms.forward(transform, heights)
    wild = _are_wild(heights, is_from_z, low, high)
    if (bad := ~np.isnan(heights) & (wild | ~np.isfinite(scaled))).any():
        raise DataError(
            f"Feature {lines.index[line[bad.argmax()]]} of breaklines= has a height of "
            f"{heights[bad.argmax()]:g}, but {name!r} runs from {low:g} to {high:g}"
            f"{f' and is fitted on the {transform} scale' * bool(transform)}. Correct the heights "
            "or, if the lines have none, remove their z with .force_2d(). If they are right, give "
            f"them in a column named {name!r}."
        )
    return list(shapely.linestrings(np.column_stack([xyz[:, :2], heights]), indices=line))


def _are_wild(heights: Array, is_from_z: Array, low: float, high: float) -> Array:
    """Which heights are too far from the points' values to be meant.

    The bed of a ditch or a pit may well lie far below every point, but then its rim does not.
    """
    if not high > low:
        return np.zeros(len(heights), bool)
    in_ranges = np.abs(heights - (low + high) / 2) / (high - low)
    # A drawing in two dimensions often has a z of 0, which would cut a trench along each line.
    is_suspect = is_from_z & ((heights == 0) | ~(in_ranges <= _FAR).any())
    return np.asarray(in_ranges > np.where(is_suspect, _FAR, _ABSURD))
