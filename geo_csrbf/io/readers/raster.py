"""Any raster that GDAL reads, as a lazy Dataset with NaN in its gaps."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geo_csrbf.core.points import Array
from geo_csrbf.errors import DataError, FileError, LimitError
from geo_csrbf.geo import zmap
from geo_csrbf.geo.crs import parse_crs
from geo_csrbf.geo.grid import Grid
from geo_csrbf.io.readers.failures import reading
from geo_csrbf.io.readers.sidecar import sidecar_crs

MAX_CELLS = 10**11
"""The world at 3 arcseconds has about this many. A header that claims more is damaged."""

_CHUNK = 2048  # A chunk with this many cells a side takes 32 MiB as doubles.
# Other drivers would claim a table for its regular rows, or for a header file that lies beside it.
_TEXT_DRIVERS = [
    "AAIGrid", "GRASSASCIIGrid", "GSAG", "GXF", "ISG", "USGSDEM",
    "ERS", "ISIS3", "PDS", "RRASTER",
]  # fmt: skip
# These formats take at least a byte for each cell, so a shorter file is damaged.
_UNCOMPRESSED_DRIVERS = ("AAIGrid", "GRASSASCIIGrid", "GSAG", "GSBG", "GS7BG", "ISG")


def opens(path: Path, *, is_text: bool) -> bool:
    import rasterio

    try:
        with _opened(path, _TEXT_DRIVERS if is_text else None) as file:
            return bool(file.count)
    except rasterio.errors.RasterioError:
        return False


def open_bands(path: Path) -> xr.Dataset:
    """A variable for each band but the alpha band. A lone band without a name is ``z``."""
    import dask.array as da

    if zmap.is_grid(path):
        return zmap.read_grid(path, sidecar_crs(path))
    with _opened(path) as file:
        alphas = [n for n in file.indexes if file.colorinterp[n - 1].name == "alpha"]
        numbers = [n for n in file.indexes if n not in alphas]
        if not numbers or file.transform.is_identity:
            fault = "no georeferencing" if numbers else "no band of values"
            raise DataError(f"{path.name} has {fault}. Export it again as a GeoTIFF with both.")
        if file.driver in _UNCOMPRESSED_DRIVERS and file.width * file.height > path.stat().st_size:
            raise FileError(
                f"{path.name} is too short for the {file.width:,} x {file.height:,} cells that it "
                "claims. Correct its header, or get a fresh copy."
            )
        if file.width * file.height > MAX_CELLS:
            raise LimitError(
                f"{path.name} claims {file.width:,} x {file.height:,} cells, over the limit of "
                f"{MAX_CELLS:,}. Check its header, or cut out a part with gdal_translate."
            )
        names = [file.descriptions[n - 1] for n in numbers]
        # Some drivers make up names such as "Band 1".
        made_up = len(names) == 1 and re.fullmatch(r"(Band |Layer_)1", names[0] or "")
        if made_up or not all(names) or len(set(names)) < len(names):
            names = [f"band{n}" for n in numbers] if len(numbers) > 1 else ["z"]
        units = [file.units[n - 1] for n in numbers]
        crs = parse_crs(file.crs.to_wkt(version="WKT2_2019")) if file.crs else None
        (height, width), transform = file.shape, file.transform

    x_per_column, x_per_row, x0, y_per_column, y_per_row, y0 = transform[:6]
    left, top = min(x0, x0 + x_per_column * width), max(y0, y0 + y_per_row * height)
    grid = Grid(left, top, abs(x_per_column), abs(y_per_row), width, height, crs)
    coordinates = grid.coordinates()
    dims = ("y", "x")
    north_up: Any = np.s_[:: 1 if y_per_row < 0 else -1, :: 1 if x_per_column > 0 else -1]
    if x_per_row or y_per_column:
        # The cells of a rotated raster are points like any others.
        dims, north_up = ("row", "column"), np.s_[:, :]
        rows = da.arange(height, chunks=_CHUNK)[:, None] + 0.5
        columns = da.arange(width, chunks=_CHUNK) + 0.5
        coordinates["x"] = xr.Variable(dims, x_per_column * columns + x_per_row * rows + x0)
        coordinates["y"] = xr.Variable(dims, y_per_column * columns + y_per_row * rows + y0)
        del coordinates["spatial_ref"].attrs["GeoTransform"]
    chunks = da.core.normalize_chunks(_CHUNK, (height, width))
    # The stamp keeps dask from mistaking a rewritten file for one that it has results for.
    source = {"path": path.absolute(), "alphas": alphas, "stamp": path.stat().st_mtime_ns}
    bands = {}
    for number, name, unit in zip(numbers, names, units, strict=True):
        cells = da.map_blocks(_read, band=number, **source, chunks=chunks, meta=np.empty((0, 0)))
        attrs = {"units": unit} if unit else {}
        bands[name] = xr.Variable(dims, cells[north_up], attrs, {"grid_mapping": "spatial_ref"})
    return xr.Dataset(bands, coordinates)


def _read(path: Path, band: int, alphas: list[int], stamp: int, block_info: Any = None) -> Array:
    window = tuple(block_info[None]["array-location"])
    with reading(path), _opened(path) as file:
        stored = file.read(band, window=window, masked=True)
        # GDAL's mask follows only one of a mask band, nodata and an alpha band of integers.
        gaps = np.ma.getmaskarray(stored)
        if (nodata := file.nodatavals[band - 1]) is not None:
            gaps |= stored.data == nodata
        for alpha in alphas:
            gaps |= file.read(alpha, window=window) == 0
        values = stored.data.astype(float) * file.scales[band - 1] + file.offsets[band - 1]
    return np.where(gaps, np.nan, values)


@contextmanager
def _opened(path: Path, drivers: list[str] | None = None) -> Iterator[Any]:
    import rasterio

    # By default GDAL rounds text grids to single precision.
    doubles = {f"{name}_DATATYPE": "Float64" for name in ("AAIGRID", "GRASSASCIIGRID", "GXF")}
    with rasterio.Env(**doubles):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            file = rasterio.DatasetReader(path.absolute(), driver=drivers)
        with file:
            yield file
