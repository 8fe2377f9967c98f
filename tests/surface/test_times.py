"""What a fit over space and time gives: grids, predictions, draws, volumes, pictures and files."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr

import geo_csrbf
from geo_csrbf import CsrbfWarning, DataError, OptionError
from geo_csrbf.core.features import TIME
from geo_csrbf.engine.fitted.local_spline import LocalSpline

START = pd.Timestamp("2024-03-01")
DAYS = pd.date_range(START, periods=12)
BETWEEN = [START + pd.Timedelta(hours=hours) for hours in (130, 30, 200)]
BOX = (500_100, 5_000_100, 500_900, 5_000_900)
CELLS = {"resolution": 100, "bounds": BOX}


def truth(x, y, dates):
    days = np.asarray((pd.to_datetime(dates) - START) / pd.Timedelta(days=1))
    return 10 + 3 * np.sin((x - 500_000) / 300 - days / 2) + (y - 5_000_000) / 500


def readings(stations=30, seed=0):
    rng = np.random.default_rng(seed)
    x, y = np.tile(rng.uniform(0, 1000, (2, stations)), len(DAYS)) + np.array(
        [[500_000], [5_000_000]]
    )
    dates = DAYS.repeat(stations)
    values = truth(x, y, dates) + rng.normal(0, 0.05, len(x))
    return gpd.GeoDataFrame(
        {"z": values, "day": dates}, geometry=gpd.points_from_xy(x, y), crs=32633
    )


def as_points(cube):
    table = cube.to_dataframe().reset_index()[["day", "y", "x"]]
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table.x, table.y), crs=32633)


@pytest.fixture(scope="module")
def surface():
    return geo_csrbf.fit(readings(), "z", spacetime="day")


def test_a_grid_is_the_model_at_each_time_in_the_order_given(surface, no_computing):
    with no_computing():
        grid = surface.grid(times=BETWEEN, stderr=True, exceed=[9, 11], chunks=5, **CELLS)
    assert grid.z.dims == ("day", "y", "x") and list(grid.indexes["day"]) == BETWEEN
    assert grid.z_exceedance.dims == ("threshold", "day", "y", "x")
    rows = as_points(grid.z)
    days = ((rows.day - pd.Timestamp(0)) / pd.Timedelta(days=1)).to_numpy()
    wanted = surface.model().evaluate(
        rows[["x", "y"]].to_numpy(), stderr=True, features={TIME: days}
    )
    np.testing.assert_allclose(grid.z.values.ravel(), wanted["value"], 1e-8)
    np.testing.assert_allclose(grid.z_stderr.values.ravel(), wanted["stderr"], 1e-6)


def test_a_grid_between_the_days_follows_the_wave(surface):
    cube = surface.grid(times=BETWEEN, **CELLS).z
    rows = as_points(cube)
    # The wave's own standard deviation is 2.1, and it moves by up to 0.6 to the nearest day.
    assert np.std(cube.values.ravel() - truth(rows.x, rows.y, rows.day)) < 0.1


def test_a_task_evaluates_a_run_of_times_in_one_call(surface, monkeypatch):
    calls, evaluate = [], LocalSpline.evaluate

    def counted(self, xy, *arguments, **options):
        calls.append(len(np.unique(options["features"][TIME])))
        return evaluate(self, xy, *arguments, **options)

    monkeypatch.setattr(LocalSpline, "evaluate", counted)
    assert list(surface.grid(**CELLS).compute().indexes["day"]) == list(DAYS)
    assert calls == [len(DAYS)]
    hours = pd.date_range(START, periods=40, freq="h")
    assert surface.grid(times=hours, resolution=0.5).z.data.chunksize == (16, 256, 256)


def test_each_row_is_predicted_at_its_own_time_after_saving(surface, tmp_path, monkeypatch):
    monkeypatch.setattr("geo_csrbf.surface.prediction._PLACES_PER_TASK", 300)
    surface.save(tmp_path / "s.nc")
    loaded = geo_csrbf.load(tmp_path / "s.nc")
    cube = surface.grid(times=pd.date_range(START, periods=40, freq="6h"), **CELLS).z.compute()
    rows = as_points(cube).sample(frac=1, random_state=0)
    for given in (rows, rows.assign(day=rows.day.astype(str)), rows.set_index("day")):
        found = loaded.predict(given)
        np.testing.assert_allclose(found.z, cube.values.ravel()[rows.index], 1e-8)
    with pytest.raises(DataError, match="in a column 'day'"):
        loaded.predict(rows.geometry)
    with pytest.warns(CsrbfWarning, match="1 of 2 points .* no time"):
        assert loaded.predict(rows[:2].assign(day=[START, None])).z.isna().tolist() == [False, True]


def test_draws_do_not_depend_on_the_other_times_asked_for(surface):
    times = [BETWEEN[0], BETWEEN[0] + pd.Timedelta(minutes=1), BETWEEN[1]]
    draws = surface.simulate(24, times=times, **CELLS).z.compute()
    assert draws.dims == ("realization", "day", "y", "x")
    alone = surface.simulate(24, times=times[2], chunks=5, **CELLS).z
    np.testing.assert_allclose(alone[:, 0], draws[:, 2], 1e-7)
    grid = surface.grid(times=times, stderr=True, **CELLS)
    errors = (draws - grid.z) / grid.z_stderr
    assert 0.8 < errors.std() < 1.2 and (errors[:, 0] - errors[:, 1]).std() < 0.2


def test_zonal_has_columns_for_each_time_and_a_base_at_the_same_times(surface):
    table = surface.zonal(shapely.box(*BOX), times=DAYS[[2, 7]], draws=8)
    means = surface.grid(times=DAYS[[2, 7]], resolution=20, bounds=BOX).z.mean(["y", "x"])
    np.testing.assert_allclose(
        table[["z_2024-03-03_mean", "z_2024-03-08_mean"]].iloc[0], means, 1e-3
    )
    lower = geo_csrbf.fit(readings().assign(z=lambda rows: rows.z - 2), "z", spacetime="day")
    table = surface.zonal(shapely.box(*BOX), base=lower, times=DAYS[[2, 7]], draws=8)
    np.testing.assert_allclose(table.filter(regex="mean$").iloc[0], 2, 1e-3)


@pytest.mark.parametrize("base", [10, "edge", "surface"])
def test_zonal_does_not_depend_on_how_times_share_tasks(surface, base, monkeypatch):
    base = geo_csrbf.fit(readings()[:30], "z") if base == "surface" else base
    options = {"base": base, "times": DAYS[:3], "draws": 8}
    together = surface.zonal(shapely.box(*BOX), **options).drop(columns="geometry")
    monkeypatch.setattr("geo_csrbf.surface.zonal_runs._TIMES_PER_RUN", 1)
    apart = surface.zonal(shapely.box(*BOX), **options).drop(columns="geometry")
    np.testing.assert_allclose(together, apart, 1e-6)


def test_limits_may_change_with_time_or_not(surface):
    points = readings(seed=1).assign(z=lambda rows: 21 - rows.z)
    fixed = geo_csrbf.fit(points[:30], "z")
    own = geo_csrbf.smooth(points, "z", spacetime="day", times=BETWEEN, **CELLS).z
    for limit, cells in (
        (surface, surface.grid(times=BETWEEN, **CELLS)),
        (fixed, fixed.grid(**CELLS)),
    ):
        with pytest.warns(CsrbfWarning, match="beyond limits="):
            under = geo_csrbf.fit(points, "z", spacetime="day", limits=(None, limit))
        wanted = np.minimum(own, cells.z).compute()
        np.testing.assert_allclose(under.grid(times=BETWEEN, **CELLS).z, wanted, 1e-8)
        np.testing.assert_allclose(under.predict(as_points(own)).z, wanted.values.ravel(), 1e-8)
        assert (under.simulate(2, times=BETWEEN, **CELLS).z <= cells.z + 1e-9).all()
    with pytest.raises(OptionError, match="limits= changes with time"):
        geo_csrbf.fit(points[:30], "z", limits=(None, surface))


def test_a_cube_keeps_its_observed_cells(surface):
    whole = surface.grid(times=DAYS[:5], **CELLS).z.compute()
    whole += np.random.default_rng(0).normal(0, 0.1, whole.shape)
    gappy = whole.where(np.random.default_rng(1).random(whole.shape) > 0.3)
    times = [DAYS[3], BETWEEN[1], DAYS[1]]
    filled = gappy.csrbf.grid(spacetime="day", keep_observed=True, times=times, chunks=5).z
    smoothed = gappy.csrbf.grid(spacetime="day", times=times).z
    np.testing.assert_allclose(filled, gappy.reindex(day=times).fillna(smoothed), 1e-8)


@pytest.mark.parametrize("zone", [None, "Europe/Oslo"])
def test_files_keep_the_times(zone, tmp_path):
    from geo_csrbf.io.writers.formats import write_raster

    points = readings(12)
    points["day"] = points.day.dt.tz_localize(zone)
    surface = geo_csrbf.fit(points, "z", spacetime="day")
    grid = surface.grid(times=DAYS[:2], mask="hull", **CELLS)
    xr.testing.assert_equal(surface.grid(times=grid.day, mask="hull", **CELLS), grid)
    instants = DAYS[:2].tz_localize(zone or "UTC").tz_convert(None)
    for name in ("a.nc", "a.zarr"):
        write_raster(grid, tmp_path / name)
        how = {"engine": "zarr", "consolidated": False} if name == "a.zarr" else {}
        with xr.open_dataset(tmp_path / name, **how) as back:
            assert list(back.indexes["day"]) == list(instants)
            np.testing.assert_allclose(back.z, grid.z, 1e-6)
    with rasterio.open(grid.csrbf.to_geotiff(tmp_path / "a.tif")) as file:
        assert list(pd.to_datetime(file.descriptions)) == list(instants)
    assert grid.csrbf.contours(interval=1).day.nunique() == 2


def test_pictures_are_of_one_time(surface, tmp_path):
    assert surface.plot(time="2024-03-04", resolution=50).get_title() == "2024-03-04"
    with pytest.raises(OptionError, match="with time="):
        surface.plot()
    page = surface.report(tmp_path / "r.html", bounds=BOX).read_text("utf-8")
    assert "z at 2024-03-07" in page and "2024-03-01 to 2024-03-12" in page


def test_times_that_cannot_be_meant_are_refused_or_remarked(surface, monkeypatch):
    with pytest.warns(CsrbfWarning, match="such as 2025-03-01, lie far outside"):
        surface.grid(times=["2024-03-13", "2025-03-01"])
    assert surface.grid(times=readings().day[::-1]).indexes["day"].equals(DAYS)
    for times in ([], [3.5], [START, None], "soon", slice(3)):
        with pytest.raises(OptionError, match="times="):
            surface.grid(times=times)
    with pytest.raises(OptionError, match="times= is for one fit over space and time"):
        geo_csrbf.smooth(readings()[:30], "z", times=DAYS)
    for options in ({"method": "tps"}, {"levels": 1}):
        with pytest.raises(OptionError, match="spacetime= cannot be used with"):
            geo_csrbf.fit(readings(), "z", spacetime="day", **options)
    monkeypatch.setattr("geo_csrbf.surface.times.MOST_DEFAULT_TIMES", 11)
    with pytest.raises(OptionError, match=r"times=pandas.date_range\('2024-03-01', '2024-03-12'"):
        surface.grid()


def test_covariate_effect_needs_covariates():
    with pytest.warns(CsrbfWarning, match="covariate_effect= has no effect"):
        geo_csrbf.fit(readings()[:30], "z", covariate_effect="linear")
