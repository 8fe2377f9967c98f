"""The options as a caller writes them: the type and the description of each, given once.

Type checkers and editors read the classes through ``Unpack``. `spelt_out` shows them to ``help``.
The descriptions below are of parameters that several functions declare for themselves.

data
    The points: a GeoDataFrame, a dask-geopandas frame, or an xarray Dataset or DataArray.
column
    What to fit: a name or a list. By default the z of 3-D points, or every numeric variable of an
    xarray object.
folds
    How many parts to deal the points into. Points at the same place stay together.
blocks
    Hold out whole squares of this side, such as ``"5 km"``; ``True`` chooses a side. This
    measures the error in gaps, where random folds measure it next to the data.
groups
    Hold out together the rows with the same label in this column, such as a flight line.
    By default those of ``tracks``, if that is given and ``blocks`` is not.
seed
    Seed for the random assignment of points to folds.
interval
    Probability of the prediction interval whose coverage is counted.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from datetime import date, timedelta
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal, TypedDict, TypeVar

from geopandas import GeoDataFrame, GeoSeries
from numpy.typing import ArrayLike
from pyproj import CRS
from shapely import Geometry
from xarray import DataArray, Dataset

from geo_csrbf.core.kernels import Kernel
from geo_csrbf.options import FitOptions, GridOptions

if TYPE_CHECKING:
    from geo_csrbf.surface import Surface

Columns = Hashable | Sequence[Hashable] | None
RasterLike = str | PathLike[str] | DataArray | Dataset
Times = ArrayLike | date | timedelta | Iterable[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])


class _CommonKeywords(TypedDict, total=False):
    """Of every call.

    covariates
        Columns that help to explain the values, or {name: raster} to supply each on grids too.
        A number in place of a raster is its value everywhere.
    progress
        Show a progress bar. By default only in a terminal or notebook.
    """

    covariates: Hashable | Sequence[Hashable] | Mapping[Any, RasterLike | float | None]
    progress: bool | None


class SplineKeywords(_CommonKeywords, total=False):
    """Of fitting, whatever the method.

    radius
        Support radius of the finest level, such as ``500`` or ``"2 km"``. By default chosen from
        the data. With ``levels=1``, a list to choose from.
    levels
        Number of scales. By default as many as span the data.
    smoothing
        The criterion that chooses λ, or λ itself. ``"gcv"`` chooses for each tile, and
        ``"pooled-gcv"`` once for all.
    kernel
        A name such as ``"wendland-c4"``, or a `Wendland`, `Buhmann` or `GaussianProduct`. By
        default Wendland C², or C⁴ if the field is found to be smoother.
    trend
        Degree of the polynomial trend, 0 to 3. None fits no trend.
    overlap
        Margin around each tile, in radii. More is closer to one global solve, and slower.
    anisotropy
        (azimuth, ratio): the direction of the long axis in degrees clockwise from grid north, and
        the long over the short length. None fits the same in every direction. ``"axes"`` is for
        sections, whose x and y are in different units.
    tension
        From 0 to 1, as in GMT: 0 carries slopes into gaps, and 1 makes no peak or pit away from
        the points. By default it follows from the data.
    tracks
        A column naming each point's line, pass or survey. What a track's points share is error,
        not surface. Rows with no label form one more track.
    barriers
        Lines or polygons that values may jump across, such as faults, shores and walls: in any CRS,
        or a path. A region that they close off is NaN if it has no points.
    breaklines
        Lines along which the surface is continuous but may crease. Their z, or their column of the
        fitted name, is data.
    robust
        Downweight blunders, and flag them in `Surface.residuals`.
    noise
        Standard deviation of the noise at weight 1, for ``smoothing="cp"`` and for thin-plate
        standard errors. By default estimated.
    order
        Thin-plate splines: the order of the penalised derivative.
    df
        Thin-plate splines: degrees of freedom to aim for, in place of ``smoothing``.
    merge
        For ``"tps"``: points closer than this length are replicates.
    crs
        CRS to fit and grid in, or ``"sphere"``. By default the input's; for lon/lat a local
        projection, or the sphere if the points are too widely spread for one.
    src_crs
        CRS of input that carries none.
    x
        The x coordinate of an xarray object. By default found from CF attributes or usual names.
    y
        The y coordinate of an xarray object, found in the same way.
    stack
        Treat the columns as the times of one variable of this name.
    weights
        Inverse variances, up to a factor: a column's name, or a number for each row.
    covariate_effect
        With ``"auto"``, a covariate such as elevation is also a coordinate of the spline if the
        data support that. With ``"linear"`` it only has a slope.
    spacetime
        The column, coordinate or dimension of times, as dates or numbers, for one fit over space
        and time.
    censored
        A column that marks the values which are only limits: ``"<"`` or true if the true value is
        below, and ``">"`` if it is above. Text such as ``"<0.5"`` needs no option.
    transform
        Fit on this scale, and carry the results back.
    limits
        (low, high) in the data's units, each a number, a raster, a Surface or None; or ``"data"``
        for the range of the values. The surface, its intervals and its draws stay within them.
    nodata
        Values that mean "missing" in the columns and the covariates.
    """

    radius: float | str | Sequence[float | str] | None
    levels: int | None
    smoothing: Literal["gcv", "pooled-gcv", "reml", "cp"] | float | None
    kernel: str | Kernel | None
    trend: int | None
    overlap: float | None
    anisotropy: Literal["auto", "axes"] | tuple[float, float] | None
    tension: float | None
    tracks: Hashable | None
    barriers: GeoDataFrame | GeoSeries | Geometry | Sequence[Geometry] | str | PathLike | None
    breaklines: GeoDataFrame | GeoSeries | Geometry | Sequence[Geometry] | str | PathLike | None
    robust: bool | None
    noise: float | None
    order: int | None
    df: float | None
    merge: float | str | None
    crs: CRS | str | int | None
    src_crs: CRS | str | int | None
    x: Hashable | None
    y: Hashable | None
    stack: str | None
    weights: Hashable | ArrayLike | None
    covariate_effect: Literal["auto", "linear"] | None
    spacetime: Hashable | None
    censored: Hashable | None
    transform: Literal["log", "sqrt"] | None
    limits: Literal["data"] | Sequence[float | RasterLike | Surface | None] | None
    nodata: float | Sequence[float] | None


class FitKeywords(SplineKeywords, total=False):
    """Of fitting.

    method
        This package's spline, or the thin-plate spline: exact (``"tps"``) or by finite elements.
    """

    method: Literal["csrbf", "tps", "tps-grid"] | None


class _OutputKeywords(_CommonKeywords, total=False):
    """Of gridding and predicting.

    stderr
        Add ``<column>_stderr``, the standard error of the surface.
    exceed
        Thresholds, in the data's units. Add ``<column>_exceedance``, the probability that the true
        surface lies above each: along ``threshold`` in a grid, and as a column for each in a table.
    derivatives
        Any of "gradient", "slope", "aspect", "curvature" and "hillshade", or True for all.
    z_unit
        Unit of the values, for slope and hillshade, if it is not that of the points' CRS.
    """

    stderr: bool | None
    exceed: float | Sequence[float] | None
    derivatives: str | Sequence[str] | bool | None
    z_unit: str | None


class PredictKeywords(_OutputKeywords, total=False):
    interval: float | None


class GridKeywords(_OutputKeywords, total=False):
    """Of gridding.

    resolution
        Size of a cell, or its (width, height). By default about half the spacing of the points.
    bounds
        (xmin, ymin, xmax, ymax) of the outer edges. By default the grid covers the points, and
        any shores, breaklines and polygons of ``mask`` around them.
    like
        Take the cells and the CRS of this raster: a path or an xarray object.
    mask
        Leave NaN farther than this length from every point, outside their ``"hull"``, or outside
        polygons. A Surfer .bln file or a LandXML file says itself which side is blank.
    times
        After ``spacetime=``: the times of the result, as dates or numbers like those that were
        fitted. By default the data's own, if there are at most 1,000.
    keep_observed
        When filling a raster, change only its gaps.
    chunks
        Cells a side in each dask chunk, or (rows, columns). The values do not depend on it.
    """

    resolution: float | str | Sequence[float | str] | None
    bounds: ArrayLike | None
    like: RasterLike | None
    crs: CRS | str | int | None
    mask: float | str | PathLike[str] | GeoDataFrame | GeoSeries | Geometry | None
    times: Times | None
    keep_observed: bool | None
    chunks: int | Sequence[int] | Mapping[str, int] | None


class ZonalKeywords(TypedDict, total=False):
    times: Times | None
    covariates: Mapping[Any, RasterLike | float | None]
    progress: bool | None


class SimulateKeywords(ZonalKeywords, total=False):
    resolution: float | str | Sequence[float | str] | None
    bounds: ArrayLike | None
    like: RasterLike | None
    crs: CRS | str | int | None
    mask: float | str | PathLike[str] | GeoDataFrame | GeoSeries | Geometry | None
    keep_observed: bool | None
    chunks: int | Sequence[int] | Mapping[str, int] | None


class SmoothKeywords(FitKeywords, GridKeywords):
    """Those of fitting and of gridding."""


_ENTRY = re.compile(r"^(\w+)\n((?:    .+\n)+)", re.MULTILINE)
_SHARED = (_CommonKeywords, SplineKeywords, FitKeywords, _OutputKeywords, GridKeywords)
_POINTS = """>>> import geopandas, numpy, geo_csrbf
>>> x, y, noise = numpy.random.default_rng(0).uniform(0, 100, (3, 80))
>>> places = geopandas.points_from_xy(x, y, crs="EPSG:32633")
>>> points = geopandas.GeoDataFrame({"elev": numpy.sin(x / 30) + noise / 500}, geometry=places)"""


def spelt_out(keywords: type) -> Callable[[_Function], _Function]:
    """List ``keywords`` in a function's signature, in place of ``**options``, and document all.

    A parameter that its docstring does not describe gets the description in this module, and
    ``{points}`` in its example makes some points. The function is not wrapped.
    """

    def decorate(function: Any) -> Any:
        signature = inspect.signature(function)
        *parameters, options = signature.parameters.values()
        for name, hint in keywords.__annotations__.items():
            default = getattr(FitOptions, name, getattr(GridOptions, name, None))
            default = default if isinstance(default, str | int) else None
            shown = {"default": default, "annotation": hint.__forward_arg__}
            parameters.append(inspect.Parameter(name, options.KEYWORD_ONLY, **shown))
        function.__signature__ = signature.replace(parameters=parameters)
        if function.__doc__:  # python -OO drops docstrings.
            function.__doc__ = _documented(inspect.cleandoc(function.__doc__), parameters)
        return function

    return decorate


def _documented(text: str, parameters: list[inspect.Parameter]) -> str:
    head, _, tail = text.replace("{points}", _POINTS).partition("\nReturns\n")
    summary, _, own = head.partition("\nParameters\n")
    shared = [inspect.getdoc(kind) or "" for kind in _SHARED]
    described = dict(_ENTRY.findall("\n".join([__doc__, *shared, own])))
    named = [one for one in parameters if one.name != "self"]
    entries = [f"{one.name} : {one.annotation}\n{described[one.name]}" for one in named]
    return f"{summary}\nParameters\n----------\n{''.join(entries)}\nReturns\n{tail}"
