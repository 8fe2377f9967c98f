"""Space and time, sections, detection limits and limits by place, from the command line."""

import json
import re
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr

import geo_csrbf
from geo_csrbf.cli.session import as_flags
from geo_csrbf.cli.times import listed_times

FIT = "-c temp --src-crs 32633 --spacetime date"
START = pd.Timestamp("2024-07-01")


def truth(x, y, day):
    return 18 + 3 * np.sin(x / 400 - day / 3) + y / 500


def days(dates):
    return np.asarray((pd.to_datetime(dates) - START) / pd.Timedelta(days=1))


@pytest.fixture
def readings(tmp_path, monkeypatch):
    """readings.csv: 25 stations on 8 days, with a fifth of the readings missing."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    x, y = np.tile(rng.uniform(0, 1000, (2, 25)).round(), 8)
    day = np.repeat(np.arange(8), 25)
    table = pd.DataFrame(
        {
            "station": np.tile([f"s{k}" for k in range(25)], 8),
            "x": x,
            "y": y,
            "Date": START + pd.to_timedelta(day, "D"),
            "temp": truth(x, y, day) + rng.normal(0, 0.05, 200),
        }
    ).sample(frac=0.8, random_state=0)
    table.to_csv("readings.csv", index=False)
    return table


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0/0.3/0.1, 7", [0, 0.1, 0.2, 0.3, "7"]),
        ("-2/3/2", [-2, 0, 2]),
        ("2024-01-01/2024-01-02/6h", pd.date_range("2024-01-01", "2024-01-02", freq="6h")),
        ("20240130/20240202/1D", pd.date_range("2024-01-30", "2024-02-02")),
        ("2024-01-01/2024-01-06/2", pd.date_range("2024-01-01", "2024-01-06", freq="2D")),
        ("2024-01-31/2024-04-15/1month", pd.date_range("2024-01-31", "2024-04-15", freq="ME")),
        ("2020/2024/2years", pd.date_range("2020", "2024", freq="2YS")),
        ("0h/1h/30min", pd.timedelta_range("0h", "1h", freq="30min")),
    ],
)
def test_lists_and_ranges_of_times(text, expected):
    assert listed_times(text) == list(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2024/01/31", "ends before it starts"),
        ("03/04/2024", "longer than the range"),
        ("2024-01-01/2024-02-01", "2 parts"),
        ("2024-01-01/2024-12-01/1M", "not a step"),
        ("2024-01-01/2024-13-01/1d", "not a date"),
        ("2024-01-01T00:00Z/2024-02-01/1d", "different ways"),
        ("0/1/0", "not positive"),
        ("0/inf/1", "not finite"),
        ("2000-01-01/2024-01-01/1s", "over 100,000 steps"),
    ],
)
def test_bad_ranges_of_times(text, cause):
    with pytest.raises(geo_csrbf.OptionError, match=cause):
        listed_times(text)


def test_one_fit_over_space_and_time_serves_every_command(readings, run):
    times = "--times 2024-07-03/2024-07-04/12h"
    extras = "--save s.nc --id station --residuals r.csv --preview p.png --diagnostics d.png"
    run(f"grid readings.csv cube.nc {FIT} {times} -r 100 --mask hull {extras}")
    with xr.open_dataset("cube.nc") as cube:
        assert cube.temp.dims == ("date", "y", "x") and list(days(cube.date)) == [2, 2.5, 3]
        assert (cube.temp - truth(cube.x, cube.y, cube.date.copy(data=[2, 2.5, 3]))).std() < 0.1
    assert list(pd.read_csv("r.csv")["id"]) == list(readings.station)

    visits = pd.DataFrame({"x": 500, "y": 400, "DATE": ["2024-07-02 12:00", "2024-07-07 06:00"]})
    visits.to_csv("visits.csv", index=False)
    for source in ("s.nc", f"readings.csv {FIT}"):
        run(f"predict {source} visits.csv out.csv --overwrite")
        expected = truth(500, 400, days(visits.DATE))
        np.testing.assert_allclose(pd.read_csv("out.csv").temp, expected, atol=0.15)

    run(f"simulate s.nc draws.tif -n 2 -r 200 {times}")
    with rasterio.open("draws.tif") as draws:
        assert draws.count == 6

    gpd.GeoSeries([shapely.box(490, 390, 510, 410)], crs=32633).to_file("plot.gpkg")
    run("zonal s.nc plot.gpkg means.csv -n 8 --times 2024-07-02,2024-07-06 --report r.html")
    means = pd.read_csv("means.csv").filter(regex="_mean$").iloc[0]
    np.testing.assert_allclose(means, truth(500, 400, np.array([1, 5])), atol=0.15)

    run(f"contours s.nc lines.gpkg -r 100 --interval 1 {times}")
    assert gpd.read_file("lines.gpkg")["date"].nunique() == 3


def test_times_that_are_numbers_stay_numbers_among_the_places(readings, run):
    readings.assign(Date=days(readings.Date) * 10_000).to_csv("readings.csv", index=False)
    # By itself, this column would be taken for a spreadsheet's dates.
    pd.DataFrame({"x": [500], "y": [400], "date": [45_000]}).to_csv("at.csv", index=False)
    run(f"predict readings.csv at.csv out.csv {FIT}")
    assert pd.read_csv("out.csv").temp[0] == pytest.approx(truth(500, 400, 4.5), abs=0.15)


def test_arrays_and_folders_give_the_fit_of_the_table(readings, run):
    places = gpd.points_from_xy(readings.x, readings.y, crs=32633)
    points = gpd.GeoDataFrame(readings.drop(columns=["x", "y"]), geometry=places)
    (folder := Path("parts")).mkdir()
    points[:80].to_parquet(folder / "a.parquet")
    points[80:].to_parquet(folder / "b.parquet")
    series = readings.set_index(["Date", "station"]).temp.to_xarray()
    series.assign_coords(readings.groupby("station")[["x", "y"]].first().to_xarray()).to_netcdf(
        "series.nc"
    )
    pd.DataFrame({"x": [500], "y": [400], "date": ["2024-07-04"]}).to_csv("at.csv", index=False)
    for source in ("parts", "series.nc"):
        run(f"predict {source} at.csv out.csv {FIT} --overwrite")
        assert pd.read_csv("out.csv").temp[0] == pytest.approx(truth(500, 400, 3), abs=0.15)


@pytest.mark.parametrize(
    ("flags", "options"),
    [("--groups station", {"groups": "station"}), ("--time-blocks 2D", {"time_blocks": "2D"})],
)
def test_cross_validation_by_station_or_by_time(readings, run, flags, options):
    printed = json.loads(run(f"cross-validate readings.csv {FIT} --folds 2 {flags} --json").out)
    points = geo_csrbf.read_points("readings.csv", src_crs=32633)
    expected = geo_csrbf.cross_validate(points, "temp", spacetime="Date", folds=2, **options)
    assert printed["scores"]["temp"]["rmse"] == pytest.approx(expected.rmse.iloc[0])


@pytest.mark.parametrize(
    ("line", "said"),
    [
        (f"grid readings.csv o.nc {FIT} --time date", "Give only one of them"),
        ("grid readings.csv o.nc -c temp --time date --times 1", "--spacetime in place of --time"),
        (f"compare readings.csv {FIT}", "cross-validate scores this spline alone"),
        (f"grid readings.csv o.nc {FIT} --method tps", "give --time in place of --spacetime"),
        ("cross-validate readings.csv -c temp --time-blocks 2D", "--time-blocks is for one fit"),
        (f"grid readings.csv o.nc {FIT} --times 1,2", "--times is not valid"),
        (f"grid readings.csv o.nc {FIT} --censored flag", "no column 'flag' for --censored"),
        (f"predict readings.csv at.csv o.csv {FIT}", "at.csv has no column 'date'"),
        (f"grid readings.csv o.nc {FIT} --limits 0,top.tif", "top.tif"),
    ],
)
def test_mistakes(readings, run, line, said):
    readings[["x", "y"]].to_csv("at.csv", index=False)
    assert said in run(line, status=1).err


@pytest.mark.parametrize("dated", [True, False])
def test_the_advice_for_too_many_times_can_be_typed(readings, run, dated):
    x, y, day = np.random.default_rng(0).uniform(0, [1000, 1000, 8], (1100, 3)).T
    date = START + pd.to_timedelta(day, "D") if dated else day
    pd.DataFrame({"x": x, "y": y, "date": date, "temp": day}).to_csv("ship.csv", index=False)
    advice = re.search(r"--times (\S+), or", run(f"grid ship.csv o.nc {FIT}", status=1).err)[1]
    times = pd.Series(listed_times(advice))
    found = days(times) if dated else times.astype(float)
    np.testing.assert_allclose(found, [day.min(), day.max()], atol=1e-4)


def test_detection_limits_as_text_or_as_marks(survey, run):
    limit = round(survey.elev.quantile(0.3), 1)
    is_below, values = survey.elev < limit, survey.elev.clip(lower=limit).round(2)
    marks = np.where(is_below, "<", "")
    table = survey.assign(text=marks + values.astype(str), value=values, mark=marks, day=2024)
    table.to_csv("lab.csv", index=False)
    points = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table.x, table.y, crs=32633))
    expected = geo_csrbf.fit(points, "text").predict(points).text
    assert expected.min() < limit - 1
    for flags in ("-c text", "-c value --censored mark", "-c value --censored mark --time day"):
        said = run(f"predict lab.csv survey.csv out.csv --src-crs 32633 --overwrite {flags}").err
        np.testing.assert_allclose(pd.read_csv("out.csv").iloc[:, -1], expected, atol=0.05)
        assert "--time" in flags or f"{is_below.sum()} values censored" in said
    table.assign(text=table.text.mask(is_below, "ND")).to_csv("nd.csv", index=False)
    assert "--censored" in run("grid nd.csv o.tif -c text --src-crs 32633", status=1).err


def test_a_limit_is_a_raster_or_a_saved_surface(survey, run):
    survey.assign(top=105 + survey.plane / 10).to_csv("survey.csv", index=False)
    common = "--src-crs 32633 -r 50 --overwrite"
    run(f"grid survey.csv 'top, old.tif' -c top --save top.nc {common}")
    for limits in ("none,top.nc", "'0,top, old.tif'"):
        run(f"grid survey.csv base.tif -c elev --limits {limits} {common}")
        with rasterio.open("top, old.tif") as top, rasterio.open("base.tif") as base:
            thickness = top.read(1) - base.read(1)
        assert thickness.min() == pytest.approx(0, abs=1e-4) and thickness.max() > 5
    line = f"grid survey.csv top.nc -c elev --limits none,top.nc {common}"
    assert "named twice" in run(line, status=1).err


def test_a_section_does_not_depend_on_the_unit_of_x(survey, run):
    found = []
    for scale in (1, 1000):
        survey.assign(x=survey.x * scale).to_csv("section.csv", index=False)
        flags = "-c elev --src-crs planar --anisotropy axes --overwrite"
        run(f"predict section.csv section.csv out.csv {flags}")
        found.append(pd.read_csv("out.csv").elev)
    np.testing.assert_allclose(*found, atol=1e-3)


def test_a_covariate_can_be_kept_linear(survey, run):
    height = np.random.default_rng(0).normal(survey.elev, 3)
    survey.assign(h=height, v=survey.plane + 9 * np.sin(height / 8)).to_csv("hills.csv")
    line = "cross-validate hills.csv -c v --src-crs 32633 --covariates h --folds 2 --json"
    auto, linear = (
        json.loads(run(line + more).out)["scores"]["v"]["rmse"]
        for more in ("", " --covariate-effect linear")
    )
    assert auto < linear / 2


def test_the_remedies_are_flags():
    said = as_flags('Pass anisotropy="axes", or covariate_effect="linear".')
    assert said == "Pass --anisotropy axes, or --covariate-effect linear."
