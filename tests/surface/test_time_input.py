"""Reading the times of ``spacetime=``."""

import datetime as dt
import json

import dask_geopandas
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import geo_csrbf
from geo_csrbf.core.features import TIME, TRACK
from geo_csrbf.core.points import Points
from geo_csrbf.engine import Outliers
from geo_csrbf.errors import CsrbfWarning, DataError, OptionError
from geo_csrbf.ingest.observations import observe
from geo_csrbf.ingest.source import Selection
from geo_csrbf.ingest.times import TimeAxis

DATES = pd.DatetimeIndex(["2024-01-31", "2024-02-01", "2024-03-15"])
DAYS = [(date.date() - dt.date(1970, 1, 1)).days for date in DATES]


@pytest.mark.parametrize(
    "times",
    [
        DATES,
        DATES.as_unit("ns"),
        DATES.to_numpy().astype("datetime64[D]"),
        list(DATES.to_numpy()),
        DATES.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        DATES.tz_localize("UTC").tz_convert(dt.timezone(dt.timedelta(hours=-3.5))),
        DATES.date,
        DATES.to_pydatetime(),
        DATES.to_period("D"),
        list(DATES.to_period("D")),
        pd.Categorical(DATES),
        pd.Series(DATES).astype("timestamp[s][pyarrow]"),
        pd.Series(DATES.date).astype("date32[pyarrow]"),
        ["2024-01-31 00:00Z", " 2024-02-01T00:00Z", "2024-03-15 02:00+02:00"],
        ["31/01/2024T00:00", "01/02/2024T00:00", "15/03/2024T00:00"],
        ["31/01/2024", "01/02/2024", "15/03/2024"],
        ["1/31/2024", "2/1/2024", "3/15/2024"],
        ["31 Jan 2024", "February 1, 2024", "2024/03/15"],
        np.array([b"2024-01-31_00:00:00", b"2024-02-01_00:00:00", b"2024-03-15_00:00:00"]),
        [20240131, 20240201, 20240315],
    ],
)
def test_dates_in_any_form_are_days_from_1970(times):
    axis = TimeAxis.from_json(json.loads(json.dumps(TimeAxis.of("t", times).to_json())))
    assert axis.encode(times).tolist() == DAYS
    assert axis.encode(axis.decode(DAYS)).tolist() == DAYS
    assert axis.decode(DAYS).name == "t"
    assert TimeAxis.of("t", TimeAxis.examples(times)) == axis


def test_times_come_back_exactly():
    dates = pd.DatetimeIndex(["1066-10-14 09:00:01", "2024-05-06 07:08:09.123456", None])
    for times in (
        dates,
        dates[1:] - DATES[0],
        pd.Index([0.25, 3.0, np.nan]),
        pd.Index([1990, 1995]),
    ):
        axis = TimeAxis.of("t", times)
        assert axis.decode(axis.encode(times)).equals(times)


def test_dates_with_no_zone_are_in_that_of_the_fit():
    times = DATES.tz_localize("America/Denver")
    axis = TimeAxis.of("t", times)
    for same in (DATES, DATES.strftime("%Y-%m-%d"), times.tz_convert("UTC").astype(str)):
        assert axis.decode(axis.encode(same)).equals(times)


def test_text_keeps_its_offset_if_all_of_it_has_the_same():
    summer = ["2024-07-01T12:00+02:00", "2024-07-02T12:00+0200"]
    axis = TimeAxis.of("t", summer)
    assert axis.encode("2024-07-01 12:00") == axis.encode("2024-07-01 10:00Z")
    axis = TimeAxis.of("t", [*summer, "2024-12-01T12:00+01:00"])
    with pytest.warns(CsrbfWarning, match="several offsets"):
        assert axis.encode("2024-07-01 12:00") == axis.encode("2024-07-01 12:00Z")


def test_a_model_calendar_keeps_its_own_days():
    pytest.importorskip("cftime")
    times = xr.date_range("2001-02-29", periods=3, calendar="360_day", use_cftime=True)
    axis = TimeAxis.of("t", times)
    days = axis.encode(times)
    assert days.tolist() == [31 * 360 + 58, 31 * 360 + 59, 31 * 360 + 60]
    assert axis.decode(days).equals(times)
    assert axis.encode("2001-02-30") == days[1]
    with pytest.raises(DataError, match="360_day calendar"):
        axis.encode("2001-01-31")


@pytest.mark.parametrize(
    ("fitted", "given", "message"),
    [
        (None, ["01/02/2024", "03/02/2024"], "day or the month first"),
        (None, ["13/02/2024", "02/13/2024"], "day or the month first"),
        (None, ["12:00 03/04/2024", "12:00 13/04/2024"], "day or the month first"),
        (None, ["Wed 03/04/2024"], "day or the month first"),
        (None, ["03 04 2024"], "day or the month first"),
        (None, ["1/2/24"], "year in full"),
        (None, ["2024-02-30"], "not a date"),
        (None, [True, False], "must be dates"),
        (DATES, [3.5], "must be dates"),
        ([1, 2], DATES, "must be numbers"),
        (DATES - DATES[0], [1], "must be lengths of time"),
        (DATES - DATES[0], DATES, "must be lengths of time"),
    ],
)
def test_doubtful_times_are_refused(fitted, given, message):
    with pytest.raises(DataError, match=message):
        TimeAxis.of("t", given if fitted is None else fitted).encode(given)


@pytest.fixture
def stations():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(30, 20))
    values[rng.random(values.shape) < 0.2] = np.nan
    places = {name: ("station", rng.uniform(0, 100, 30)) for name in "xy"}
    return xr.Dataset(
        {"v": (("station", "time"), values), "height": ("station", rng.random(30))},
        {"time": pd.date_range("2024-01-01", periods=20), **places},
    )


def as_frame(stations):
    rows = stations.to_dataframe().dropna().reset_index().sort_values("time")
    return gpd.GeoDataFrame(rows, geometry=gpd.points_from_xy(rows.x, rows.y))


def read(data, columns=("v",), **options):
    (observed,) = observe(
        data, Selection(columns, spacetime="time", **options), None
    ).variables.values()
    assert observed.blocks.has_times and observed.variable.labels is None
    points = observed.blocks.gather()
    table = np.column_stack([points.xy, points.features[TIME], points.values, points.covariates])
    order = np.lexsort(table.T)
    return table[order].tolist(), points.features.get(TRACK, order * 0)[order].tolist()


def test_every_kind_of_input_gives_the_same_points(stations):
    frame, options = as_frame(stations), {"covariates": ("height",), "tracks": "station"}
    expected = read(frame, **options)
    assert len(expected[0]) == stations.v.count()
    # The first partitions do not show that the day comes first.
    as_text = frame.assign(time=frame.time.dt.strftime("%d/%m/%Y"))
    along = frame.drop(columns="geometry").reset_index(drop=True).to_xarray()
    for data in (
        frame.set_index("time"),
        dask_geopandas.from_geopandas(as_text.reset_index(drop=True), npartitions=4),
        dask_geopandas.from_geopandas(frame.set_index("time"), npartitions=2),
        stations,
        stations.transpose().chunk(time=7),
        along,
        along.chunk(100),
    ):
        assert read(data, **options) == expected
    assert read(stations, ()) == read(frame)


def test_a_cube_is_flattened_to_rows():
    cube = xr.DataArray(
        np.arange(24.0).reshape(2, 3, 4), {"time": [5, 9], "y": [2, 1, 0], "x": range(4)}, name="v"
    )
    rows, _ = read(cube.where(cube != 7))
    assert len(rows) == 23
    assert all(cube.sel(x=x, y=y, time=time) == value for x, y, time, value in rows)


def test_rows_without_a_time_are_dropped(stations):
    frame = as_frame(stations)
    frame.loc[frame.index[:3], "time"] = pd.NaT
    with pytest.warns(CsrbfWarning, match="Dropped 3 of .*time"):
        assert len(read(frame)[0]) == len(frame) - 3


def test_input_that_is_not_over_space_and_time_is_refused(stations):
    with pytest.raises(OptionError, match="melt"):
        read(as_frame(stations), stack="v")
    with pytest.raises(DataError, match="does not vary along"):
        read(stations, ("height",))
    with pytest.raises(DataError, match=r"isel\(depth=0"):
        read(stations.expand_dims(depth=[1, 2]))
    with pytest.raises(DataError, match="no column 'time'"):
        read(as_frame(stations).drop(columns="time"))


def changing(rows):
    """A field that moves too quickly for a fit that ignores the time."""
    days = (rows.time - rows.time.min()).dt.days
    return np.sin(rows.x / 40 + days / 3) + np.cos(rows.y / 30)


def test_cross_validation_holds_out_stations_or_spans_of_time(stations):
    frame = as_frame(stations.isel(time=slice(12)))
    frame["v"] = changing(frame) + frame.v / 20
    options = {"spacetime": "time", "folds": 3, "per_point": True}
    span = (frame.time - frame.time.min()).dt.days // 2
    for held_out, together, apart in (
        ({}, [frame.station], span),
        ({"time_blocks": "2D"}, [span], frame.station),
        ({"time_blocks": 2, "groups": "station"}, [span, frame.station], span),
    ):
        each = geo_csrbf.cross_validate(frame, "v", **held_out, **options)
        assert each.fold.groupby(together).nunique().max() == 1
        assert each.fold.groupby(apart).nunique().max() == 3
        assert (each.time == frame.time).all()
        assert each.residual.std() < frame.v.groupby(frame.station).std().mean() / 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_blocks": "2D"}, "needs the times"),
        ({"time_blocks": "1 month", "spacetime": "time"}, "not a fixed"),
        ({"time_blocks": "2D", "spacetime": "station"}, "plain numbers"),
        ({"time_blocks": "30D", "spacetime": "time"}, "shorter time_blocks"),
    ],
)
def test_unusable_time_blocks_are_refused(stations, options, message):
    with pytest.raises((DataError, OptionError), match=message):
        geo_csrbf.cross_validate(as_frame(stations), "v", **options)


def test_a_limit_or_a_base_is_not_carried_far_beyond_its_times_in_silence(stations):
    frame = as_frame(stations.isel(station=slice(12)))
    early = frame[frame.time < "2024-01-05"]
    floor = geo_csrbf.fit(early.assign(v=early.v - 10), "v", spacetime="time")
    surface = geo_csrbf.fit(frame, "v", spacetime="time", limits=(floor, None))
    for call in (lambda: surface.grid(resolution=20), lambda: surface.predict(frame)):
        with pytest.warns(CsrbfWarning, match="outside those of the surface in limits="):
            call()
    site = gpd.GeoSeries([frame.union_all().convex_hull])
    with pytest.warns(CsrbfWarning, match="outside those of the surface in base="):
        geo_csrbf.fit(frame, "v", spacetime="time").zonal(site, base=floor, times="2024-01-18")


def test_an_outlier_is_known_by_its_time_too():
    points = Points.of(np.zeros((3, 2)), [5.0] * 3, features={TIME: np.arange(3.0)})
    outliers = Outliers.of(points.take(np.array([1])), np.array([0.01]))
    joined = Outliers.concatenate([Outliers(), outliers]).near(np.array([-1, -1, 1, 1]))
    assert joined.at(points).tolist() == [1, 0.01, 1]
