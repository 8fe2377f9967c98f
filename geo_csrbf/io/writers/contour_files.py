"""Writing contours: a GeoPackage, GeoJSON, a shapefile, or a DXF drawing with heights."""

import itertools
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from geo_csrbf.errors import OptionError, warn
from geo_csrbf.geo.crs import describe, horizontal, is_geographic, other_body_radius, unit_name
from geo_csrbf.geo.local_paths import for_pyogrio
from geo_csrbf.io.atomic import PathLike, check_writable, replacing, write_failure

_DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON", ".shp": "ESRI Shapefile", ".dxf": "DXF"}
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg", ".qix", ".sbn", ".sbx")
_DXF_UNITS = {"m": "METERS", "ft": "FEET", "US ft": "US_SURVEY_FEET"}
_NOT_IN_LAYER_NAMES = re.compile(r"[^\w .+-]", re.ASCII)


def check_contours_path(path: PathLike) -> str:
    """The extension, after raising whatever error a write can be known to end in."""
    suffix = Path(path).suffix.lower()
    if suffix not in _DRIVERS:
        raise OptionError(
            f"The name {path} does not give a format for contours. End it in {', '.join(_DRIVERS)}."
        )
    check_writable(path)
    return suffix


def companions_of(path: PathLike) -> list[Path]:
    """The other files that writing ``path`` replaces or removes."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    is_shapefile = Path(path).suffix.lower() == ".shp"
    return [target.with_suffix(suffix) for suffix in _SHAPEFILE_PARTS if is_shapefile]


def with_writable_times(grid: xr.Dataset, path: PathLike) -> xr.Dataset:
    """A shapefile has no type for times. They become text together, so that all have one form."""
    if Path(path).suffix.lower() != ".shp":
        return grid
    times = {name: index for name, index in grid.indexes.items() if index.dtype.kind in "mM"}
    return grid.assign_coords({name: list(index.astype(str)) for name, index in times.items()})


def write_contours(batches: Iterable[gpd.GeoDataFrame], path: PathLike) -> None:
    """Write one or more tables as one layer, in the format that the extension names.

    ``path`` is replaced once all is written.
    """
    suffix = check_contours_path(path)
    if suffix in (".dxf", ".geojson"):
        # GDAL cannot add to a drawing, and reads all of a GeoJSON file in order to add to it.
        batches = [pd.concat(batches, ignore_index=True)]
    # The first batch reads the whole input, whose errors must not be taken for those of writing.
    batches = iter(batches)
    batches = itertools.chain([next(batches)], batches)
    with replacing(path, suffix=suffix) as temporary:
        for number, batch in enumerate(batches):
            contours, options = _for_format(batch, suffix)
            if suffix != ".shp":  # Its layer has the name of its file.
                options["layer"] = Path(path).stem
            try:
                with for_pyogrio(temporary) as plain, _without_crs_warning():
                    mode = "a" if number else "w"
                    contours.to_file(
                        plain, driver=_DRIVERS[suffix], index=False, mode=mode, **options
                    )
            except RuntimeError as error:
                raise write_failure(path, temporary, error) from error
        for companion in companions_of(path):
            # An index or a CRS that an earlier shapefile left would be taken for this one's.
            if (written := temporary.with_suffix(companion.suffix)).exists():
                os.replace(written, companion)
            else:
                companion.unlink(missing_ok=True)


def _for_format(contours: gpd.GeoDataFrame, suffix: str) -> tuple[gpd.GeoDataFrame, dict[str, Any]]:
    """The table as the format can hold it, and the options of its driver."""
    options = {"geometry_type": "Polygon" if "lower" in contours else "LineString"}
    if suffix == ".dxf":
        return _as_drawing(contours), _drawing_options(contours)
    if suffix == ".geojson":
        return _for_geojson(contours), options
    if suffix == ".shp":
        return contours, options
    # QGIS 3.22 and the GDAL of its time warn of the newer versions, which add nothing here.
    return contours, {**options, "VERSION": "1.2"}


@contextmanager
def _without_crs_warning() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        yield


def _for_geojson(contours: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """GeoJSON names a CRS only by its code, and readers take a file without one for WGS 84."""
    crs = horizontal(contours.crs)
    if crs is not None and (code := crs.to_epsg(min_confidence=100)):
        return contours.set_crs(code, allow_override=True)
    if crs is None or crs.is_engineering or other_body_radius(crs):
        warn(
            "GeoJSON cannot record these coordinates' system, so other programs will take them "
            "for longitude and latitude on the Earth. Write a .gpkg or a .shp instead."
        )
        return contours.set_crs(None, allow_override=True)
    warn(
        f"GeoJSON cannot record {describe(crs)}, so the contours are written in longitude and "
        "latitude (EPSG:4326). A .gpkg or a .shp keeps the CRS."
    )
    return contours.to_crs(4326)


def _as_drawing(contours: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """A drawing has no table. Heights become elevations, and other columns name the layers."""
    if is_geographic(contours.crs):
        warn(
            "A DXF drawing has no CRS, and these contours are in degrees, which CAD programs take "
            "for lengths. Grid the points in a projected crs=."
        )
    table = contours.drop(columns="geometry")
    if "lower" in table:
        heights = np.where(np.isfinite(table["lower"]), table["lower"], table["upper"])
        table = table.drop(columns="upper").assign(
            lower=[f"{low:.12g} to {high:.12g}" for low, high in table[["lower", "upper"]].values]
        )
    else:
        heights, table = table["level"].to_numpy(), table.drop(columns="level")
    layers = [
        _NOT_IN_LAYER_NAMES.sub("-", " ".join(["contours", *row]))
        for row in table.astype(str).to_numpy()
    ]
    shapes = shapely.force_3d(contours.geometry.to_numpy(), np.nan_to_num(heights, posinf=0))
    return gpd.GeoDataFrame({"Layer": np.array(layers, object)}, geometry=shapes)


def _drawing_options(contours: gpd.GeoDataFrame) -> dict[str, str]:
    """Left alone, GDAL says that the drawing is in inches, and CAD programs rescale it."""
    import pyogrio

    if pyogrio.__gdal_version__ < (3, 11):
        return {}
    unit = _DXF_UNITS.get(unit_name(horizontal(contours.crs)), "UNITLESS")
    return {"INSUNITS": unit, "MEASUREMENT": "IMPERIAL" if "FEET" in unit else "METRIC"}
