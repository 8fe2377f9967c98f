"""What ``info`` finds in points or arrays, as data and as text."""

from __future__ import annotations

from typing import Any

import dask
import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from geo_csrbf.cli.wording import one_line
from geo_csrbf.geo import cf
from geo_csrbf.geo.crs import describe
from geo_csrbf.ingest.point_table import PointTable
from geo_csrbf.io.readers.tables.cells import is_numeric


def of_points(points: Any) -> dict[str, Any]:
    """``points`` may be lazy; it is then read once, a partition at a time."""
    if isinstance(points, PointTable):
        x, y = (pd.Series(axis, copy=False) for axis in points.xy.T)
    else:
        x, y = points.geometry.x, points.geometry.y
    bounds = [x.min(), y.min(), x.max(), y.max()]
    wanted: dict[str, Any] = {"rows": x.shape[0], "bounds": bounds, "columns": {}}
    for name in points.columns.drop("geometry", errors="ignore"):
        column = points[name]
        kind = "number" if is_numeric(column) else "date" if column.dtype.kind == "M" else "text"
        wanted["columns"][name] = {"type": kind, "values": column.count()}
        if kind == "number":
            wanted["columns"][name] |= _spread(column.astype(float))
    if "classification" in points.columns:
        wanted["classes"] = points["classification"].value_counts()
    (found,) = dask.compute(wanted)
    if "classes" in found:
        found["classes"] = found["classes"].sort_index().to_dict()
    return {"kind": "points", "crs": points.crs and describe(points.crs), **found}


def of_arrays(dataset: xr.Dataset, x: Any, y: Any, crs: pyproj.CRS | None) -> dict[str, Any]:
    xs, ys, _ = cf.locate(dataset, x, y, crs)
    columns = {
        str(name): {"type": "number", "values": values.count().data}
        | {key: figure.data for key, figure in _spread(values).items()}
        for name, array in dataset.data_vars.items()
        if array.dtype.kind in "fiu"
        and array.size
        and array.ndim
        and name not in (xs.name, ys.name)
        for values in [cf.decoded(array)]
    }
    bounds = [float(edge) for edge in (xs.min(), ys.min(), xs.max(), ys.max())]
    (columns,) = dask.compute(columns)
    found = {"sizes": dict(dataset.sizes), "bounds": bounds, "columns": columns}
    return {"kind": "arrays", "crs": crs and describe(crs), **found}


def as_text(found: dict[str, Any]) -> str:
    lines = {"CRS": found["crs"] or "none (planar)"}
    if "rows" in found:
        lines["Rows"] = f"{found['rows']:,}"
    else:
        lines["Sizes"] = ", ".join(f"{name} {size:,}" for name, size in found["sizes"].items())
    for axis, (low, high) in zip("xy", np.reshape(found["bounds"], (2, 2)).T, strict=True):
        lines[axis] = f"{low:.10g} to {high:.10g}"
    if "classes" in found:
        lines["Classes"] = ", ".join(f"{code} ({n:,})" for code, n in found["classes"].items())
    text = "\n".join(f"{label:<9}{one_line(value)}" for label, value in lines.items())
    if not found["columns"]:
        return text
    rows = {
        name: {key: np.asarray(figure).item() for key, figure in figures.items()}
        for name, figures in found["columns"].items()
    }
    return f"{text}\n\n{table(pd.DataFrame.from_dict(rows, orient='index'))}"


def table(frame: pd.DataFrame) -> str:
    shown = frame.rename(index=lambda name: one_line(str(name))).rename_axis(None)
    return shown.to_string(float_format="{:.6g}".format, na_rep="")


def _spread(values: Any) -> dict[str, Any]:
    return {"min": values.min(), "mean": values.mean(), "max": values.max()}
