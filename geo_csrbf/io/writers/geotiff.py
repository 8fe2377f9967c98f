"""Writing a grid as a GeoTIFF."""

from __future__ import annotations

import itertools
import json
import os
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import rasterio
import rasterio.shutil
import xarray as xr
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window

from geo_csrbf.core.points import Array
from geo_csrbf.errors import DataError, FileError, LimitError, OptionError
from geo_csrbf.geo import cf
from geo_csrbf.io.atomic import PathLike, replacing, write_failure
from geo_csrbf.io.writers.band_statistics import BandStatistics
from geo_csrbf.io.writers.georeference import NorthUpGrid, plain_attributes
from geo_csrbf.io.writers.stream import BLOCK, ChunkSlices, in_whole_blocks, stream

MAX_BANDS = 65_535
"""The format's own limit."""

# GDAL's default cache is a twentieth of the machine's memory, which it fills before it writes.
_CACHE_BYTES = 64 << 20
_COMPRESSION = {"compress": "deflate", "bigtiff": "if_safer", "num_threads": "all_cpus"}
_STORAGE_ATTRIBUTES = {"_FillValue", "grid_mapping", "coordinates", "scale_factor", "add_offset"}

_Checksums = list[tuple[int, Window, int]]


def write_geotiff(
    dataset: xr.Dataset | xr.DataArray,
    path: PathLike,
    *,
    cog: bool = False,
    progress: bool | None = None,
    dtype: Any = None,
    nodata: float | None = None,
) -> Path:
    """Write a tiled, compressed GeoTIFF, with a named band for each variable and time.

    Chunks are computed once, written as they finish, and read back before the file takes the
    place of ``path``. On a cluster the workers need no access to it.
    The options are those of ``.csrbf.to_geotiff``.
    """
    north_up = NorthUpGrid.of(dataset)
    variables = [cf.decoded(north_up.dataset[name]) for name in north_up.variables]
    counts = [int(np.prod(variable.shape[:-2])) for variable in variables]
    if sum(counts) > MAX_BANDS:
        raise LimitError(
            f"The grid would take {sum(counts):,} bands, and a GeoTIFF holds {MAX_BANDS:,}. "
            "Select fewer times, or write NetCDF or Zarr."
        )
    stored = _stored_type(variables, dtype)
    nodata = _stored_nodata(np.nan if nodata is None else nodata, stored)
    arrays = [in_whole_blocks(variable.data) for variable in variables]
    first_bands = np.cumsum([1, *counts])
    checksums: _Checksums = []
    statistics = [BandStatistics() for _ in range(sum(counts))]

    def write(number: int, region: ChunkSlices, values: Array) -> None:
        window = Window.from_slices(*region[-2:])
        shape = variables[number].shape[:-2]
        bands = (first_bands[number] + np.arange(counts[number])).reshape(shape)[region[:-2]]
        for band, plane in zip(
            np.ravel(bands), values.reshape(-1, *values.shape[-2:]), strict=True
        ):
            cells = _stored_cells(plane, stored, nodata)
            with _gdal_errors(path, tiled):
                file.write(cells, int(band), window=window)
            checksums.append((int(band), window, zlib.crc32(cells.data)))
            valid = cells[np.isfinite(plane)]
            statistics[band - 1].add((window.row_off, window.col_off), valid, cells.size)

    with replacing(path) as temporary, rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        tiled = temporary.with_name("unfinished-tiles") if cog else temporary
        with _gdal_errors(path, tiled):
            file = _create(tiled, north_up, stored, nodata)
        try:
            stream(arrays, write, progress)
            with _gdal_errors(path, tiled):
                for band, gathered in enumerate(statistics, start=1):
                    file.update_tags(band, **gathered.tags())
        finally:
            with _gdal_errors(path, tiled):
                file.close()
        if cog:
            with _gdal_errors(path, temporary):
                _copy_to_cog(tiled, temporary)
        with _gdal_errors(path, temporary):
            _verify(temporary, checksums)
        # GDAL puts a CRS that GeoTIFF keys cannot express in a file beside the raster.
        beside = Path(f"{temporary}.aux.xml")
        sidecar = beside.read_bytes() if beside.exists() else None
    _replace_sidecars(path, sidecar)
    return Path(path)


def _stored_type(variables: list[xr.Variable], asked: Any) -> np.dtype:
    if asked is None:
        widest = np.result_type(np.float32, *(variable.dtype for variable in variables))
        return np.dtype(np.float32 if widest == np.float32 else np.float64)
    with suppress(TypeError):
        if np.dtype(asked) in (np.float32, np.float64):
            return np.dtype(asked)
    raise OptionError(f"dtype={asked!r} is not supported. Use 'float32' or 'float64'.")


def _stored_nodata(nodata: Any, stored: np.dtype) -> float:
    if not isinstance(nodata, Real) or abs(float(nodata)) > float(np.finfo(stored).max):
        raise OptionError(f"nodata={nodata!r} is not a number that {stored} holds. Try -9999.")
    return float(stored.type(nodata))


def _stored_cells(plane: Array, stored: np.dtype, nodata: float) -> Array:
    try:
        with np.errstate(over="raise"):
            cells = np.ascontiguousarray(plane, dtype=stored)
    except FloatingPointError:
        raise DataError(f"Some cells are too large for {stored}. Use dtype='float64'.") from None
    if np.isnan(nodata):
        return cells
    if (cells == nodata).any():
        raise DataError(
            f"Some cells equal nodata={nodata:g}, and would read back as missing. Choose a "
            "value outside the range of the grid, or leave nodata unset."
        )
    return np.where(np.isnan(cells), stored.type(nodata), cells)


def _open(path: Path, mode: str, **options: Any) -> Any:
    # Unit cells with a corner at the origin are meant as they are.
    with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        return rasterio.open(path, mode, **options)


def _create(path: Path, north_up: NorthUpGrid, stored: np.dtype, nodata: float) -> Any:
    bands = [band for name in north_up.variables for band in _bands(north_up, name)]
    height, width = north_up.dataset[north_up.variables[0]].shape[-2:]
    file = _open(
        path,
        "w",
        driver="GTiff",
        width=width,
        height=height,
        count=len(bands),
        dtype=stored,
        nodata=nodata,
        crs=None if north_up.crs is None else _wkt(north_up.crs),
        transform=north_up.transform,
        tiled=True,
        blockxsize=BLOCK,
        blockysize=BLOCK,
        interleave="band",
        predictor=3,
        zlevel=1,  # floats shrink little further at the slower levels
        **_COMPRESSION,
    )
    file.update_tags(**_tags(north_up.dataset.attrs))
    for number, (description, tags) in enumerate(bands, start=1):
        file.set_band_description(number, description)
        file.update_tags(number, **tags)
        if "units" in tags:
            file.set_band_unit(number, tags["units"])
    return file


def _wkt(crs: pyproj.CRS) -> str:
    """GDAL drops a vertical datum unless the parts of the compound CRS bear their own codes."""
    if not crs.is_compound:
        return crs.to_wkt()
    parts = [part.to_epsg(min_confidence=90) or part for part in crs.sub_crs_list]
    return pyproj.crs.CompoundCRS(crs.name, parts).to_wkt()


def _bands(north_up: NorthUpGrid, name: Any) -> Iterator[tuple[str, dict[str, str]]]:
    """The name and tags of each band of a variable. Those of a stack are named by time."""
    variable = north_up.dataset[name]
    stacked = variable.dims[:-2]
    tags = _tags(variable.attrs)
    for labels in itertools.product(*(_labels(variable[dimension]) for dimension in stacked)):
        words = labels if labels and len(north_up.variables) == 1 else (str(name), *labels)
        place = _tags({"variable": str(name), **dict(zip(stacked, labels, strict=True))})
        yield " ".join(words), tags | place


def _labels(coordinate: xr.DataArray) -> list[str]:
    index = coordinate.to_index()
    if not isinstance(index, pd.DatetimeIndex):
        return [str(value) for value in index]
    whole_days = (index == index.normalize()).all()
    return [(time.date() if whole_days else time).isoformat() for time in index]


def _tags(attributes: dict[Any, Any]) -> dict[str, str]:
    tags = {}
    for key, value in plain_attributes(attributes).items():
        if key not in _STORAGE_ATTRIBUTES:
            # GDAL splits a tag at = or :, and rasterio takes two names as its own arguments.
            key = f"{key}_" if key in ("bidx", "ns") else key.replace("=", "_").replace(":", "_")
            tags[key] = value if isinstance(value, str) else json.dumps(value)
    return tags


def _copy_to_cog(source: Path, target: Path) -> None:
    options = {"predictor": "yes", "level": 1, "overview_resampling": "average"}
    rasterio.shutil.copy(source, target, driver="COG", **options, **_COMPRESSION)


def _verify(path: Path, checksums: _Checksums) -> None:
    """GDAL only logs a write that fails while it flushes, so the cells are read back."""
    # Place by place, because a COG keeps all the bands of a block together.
    in_order = sorted(checksums, key=lambda entry: (entry[1].row_off, entry[1].col_off, entry[0]))
    with _open(path, "r", num_threads="all_cpus") as file:
        for window, group in itertools.groupby(in_order, key=lambda entry: entry[1]):
            entries = list(group)
            at_once = max(_CACHE_BYTES // (8 * window.width * window.height), 1)
            for start in range(0, len(entries), at_once):
                bands, _, expected = zip(*entries[start : start + at_once], strict=True)
                planes = file.read(list(bands), window=window)
                if tuple(zlib.crc32(plane.data) for plane in planes) != expected:
                    raise RasterioError("the cells read back differ from those written")


def _replace_sidecars(path: PathLike, sidecar: bytes | None) -> None:
    """A GIS would lay the earlier raster's statistics, overviews and mask over the new one."""
    path = os.path.expanduser(path)
    for suffix in (".aux.xml", ".ovr", ".msk"):
        try:
            Path(f"{path}{suffix}").unlink(missing_ok=True)
        except OSError as error:
            if os.path.exists(f"{path}{suffix}"):
                raise FileError(
                    f"{path} is written, but {path}{suffix} belongs to the earlier raster and "
                    f"cannot be removed ({error.strerror}). Remove it yourself."
                ) from error
    if sidecar is not None:
        with replacing(f"{path}.aux.xml") as temporary:
            temporary.write_bytes(sidecar)


@contextmanager
def _gdal_errors(path: PathLike, temporary: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # GDAL's errors have no public base class. One without a message becomes a SystemError.
        from_rasterio = type(error).__module__.partition(".")[0] == "rasterio"
        if isinstance(error, Warning) or not (from_rasterio or isinstance(error, SystemError)):
            raise
        raise write_failure(path, temporary, error.__cause__ or error) from error
