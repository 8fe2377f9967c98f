"""A table with a row for each place and time, as a Dataset that is fitted as a stack."""

from collections.abc import Sequence

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from geo_csrbf.errors import DataError, warn
from geo_csrbf.ingest.censoring import Values, as_text, read_flags, signs_of
from geo_csrbf.ingest.from_frame import column_of, coordinates_of, values_of
from geo_csrbf.ingest.point_table import COLUMN_ATTRIBUTES, ORIGIN_ATTRIBUTES
from geo_csrbf.ingest.slicing import stations_of
from geo_csrbf.ingest.source import track_codes


def stations_by_time(
    points: gpd.GeoDataFrame,
    time: str,
    columns: Sequence[str],
    tracks: str | None = None,
    *,
    labelled: bool = False,
    censored: str | None = None,
) -> xr.Dataset:
    """The columns as (time, station). Weights, covariates and tracks belong to the station.

    If ``labelled``, each station has the label of its first row in place of a number. The column
    ``censored`` becomes a variable of signs, as (time, station) too.
    """
    dated = points[time].notna()
    if not dated.any():
        raise DataError(f"Column {time!r} has no dates.")
    if not dated.all():
        warn(f"Dropped {(~dated).sum():,} of {len(dated):,} rows, which have no {time!r}.")
        points = points[dated]
    fixed = [name for name in points.columns if name not in (*columns, time, censored, "geometry")]
    numbers = [track_codes(points[n]) if n == tracks else column_of(points, n) for n in fixed]
    keys = np.column_stack([coordinates_of(points.geometry), *numbers])
    moment, times = pd.factorize(points[time], sort=True)
    station, first = stations_of(keys, moment, time)
    dataset = xr.Dataset(coords={"time": np.asarray(times)})
    # Labels need a dimension whose name no column has, and a column may well be called station.
    along = "geo_csrbf_station" if labelled else "station"
    if labelled:
        dataset.coords[along] = points.index[first].to_numpy()
    described = points.attrs.get(COLUMN_ATTRIBUTES, {})
    if times.dtype.kind in "fiu":
        # The dimension is always called time, so these say what its numbers are.
        dataset["time"].attrs = {"long_name": time, **described.get(time, {})}
    for name, values in zip(["x", "y", *fixed], keys[first].T, strict=True):
        dataset.coords[name] = (
            along,
            points[name].to_numpy()[first] if name == tracks else values,
        )
    shape = len(times), len(first)
    if censored is not None:
        censoring = np.zeros(shape, np.int8)
        censoring[moment, station] = read_flags(points[censored], censored)
        dataset[censored] = (("time", along), signs_of(censoring))
    for name in columns:
        values, censoring = np.full(shape, np.nan), np.zeros(shape, np.int8)
        values[moment, station], censoring[moment, station] = values_of(points, name)
        if censoring.any():
            values = as_text(Values(values.ravel(), censoring.ravel())).reshape(shape)
        attrs = described.get(name, {}) | points.attrs.get(ORIGIN_ATTRIBUTES, {})
        dataset[name] = (("time", along), values, attrs)
    if points.crs is not None:
        dataset.attrs["crs"] = points.crs.to_wkt()
    return dataset
