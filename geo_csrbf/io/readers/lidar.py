"""LAS and LAZ point clouds."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from geo_csrbf.errors import DataError, FileError, warn
from geo_csrbf.extras import require
from geo_csrbf.io.readers import geokeys
from geo_csrbf.io.readers.request import Request, Table
from geo_csrbf.io.readers.tables import headers

_DEFAULT_DIMENSIONS = ("z", "intensity", "classification", "return_number")
_WKT_RECORD = 2112  # The LAS standard gives this number to the record that holds the CRS as WKT.
_NOISE = [7, 18]  # These are its classes for low and for high noise.
_CHUNK_POINTS = 1_000_000  # Their records take some tens of megabytes.


def read_lidar(path: Path, request: Request) -> Table:
    laspy = require("laspy", "lidar")
    counts = np.zeros(256, dtype=int)
    seen = 0
    with laspy.open(path) as reader:
        header = reader.header
        if header.are_points_compressed:
            require("lazrs", "lidar")
        # X, Y and Z are the stored integers; x, y and z are the coordinates.
        dimensions = header.point_format.dimension_names
        stored = [name.lower() if name in list("XYZ") else name for name in dimensions]
        wanted = request.needed(stored) or [*_DEFAULT_DIMENSIONS, *request.wanted(stored)]
        names = ["x", "y", *(headers.find(name, stored, path.name) for name in wanted)]
        parts: dict[str, list[np.ndarray]] = {name: [] for name in names}
        for points in reader.chunk_iterator(_CHUNK_POINTS):
            seen += len(points)
            classes = np.asarray(points.classification)
            # The format defines withheld points as deleted.
            keep = ~np.asarray(points.withheld, dtype=bool)
            counts += np.bincount(classes[keep], minlength=256)
            if request.classes:
                keep &= np.isin(classes, request.classes)
            for name, part in parts.items():
                part.append(np.asarray(points[name])[keep])
    if seen < header.point_count:
        raise FileError(
            f"{path.name} is cut short: it has {seen:,} of its {header.point_count:,} points. "
            "Get a fresh copy."
        )
    _check_classes(counts, request, path.name)
    frame = pd.DataFrame(
        {name: np.concatenate(parts.pop(name)) for name in list(parts)}, copy=False
    )
    return Table(frame, path.name, "point", _header_crs(header), xy=("x", "y"))


def _check_classes(counts: np.ndarray, request: Request, source: str) -> None:
    if not counts.any():
        raise DataError(f"{source} has no points.")
    present = ", ".join(f"{code} ({counts[code]:,} points)" for code in np.flatnonzero(counts))
    absent = [code for code in request.classes if not counts[code]]
    if absent:
        message = f"{source} has no points of class {absent[0]}. Its classes are {present}."
        if len(absent) == len(request.classes):
            raise DataError(message)
        warn(message)
    if not request.classes and counts[_NOISE].any():
        warn(
            f"{counts[_NOISE].sum():,} points of {source} are classed as noise, and are included. "
            f"Choose among {present} with classes=; classes=2 is the ground."
        )


def _header_crs(header: Any) -> pyproj.CRS | None:
    """None is reported like any missing CRS, unless src_crs= supplies one."""
    records = {
        record.record_id: bytes(record.record_data_bytes())
        for record in [*header.vlrs, *(header.evlrs or [])]
        if record.user_id == "LASF_Projection"
    }
    try:
        return pyproj.CRS(records.get(_WKT_RECORD, b"").decode(errors="replace").strip("\0 "))
    except pyproj.exceptions.CRSError:
        return geokeys.crs_from_keys(records)
