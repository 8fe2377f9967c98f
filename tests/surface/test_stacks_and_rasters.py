import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from geo_csrbf import CsrbfWarning, DataError, OptionError

DAYS = pd.date_range("2020-01-01", periods=4)


@pytest.fixture
def stations(survey):
    """Day k is the survey plus 100 k, with gaps of its own. The last day has no values."""
    values = survey.elev.to_numpy() + 100.0 * np.arange(4)[:, None]
    values[1, ::3] = values[3] = np.nan
    coordinates = {name: ("station", axis) for name, axis in survey.get_coordinates().items()}
    return xr.Dataset({"t": (("time", "station"), values)}, {**coordinates, "time": DAYS})


@pytest.fixture
def stack(stations):
    with pytest.warns(CsrbfWarning, match="1 of the 4 slices.*t_2020-01-04"):
        return stations.csrbf.fit(src_crs=32633)


def test_stations_by_time_give_a_slice_for_each_time(stack, surface, tmp_path):
    grid = stack.grid(resolution=50, chunks=12, stderr=True)
    assert grid.t.dims == grid.t_stderr.dims == ("time", "y", "x")
    assert grid.indexes["time"].equals(DAYS)
    alone = surface.grid(resolution=50).elev
    for day in range(3):
        assert abs(grid.t[day] - 100 * day - alone).mean() < 0.7
    assert grid.t[3].isnull().all()
    with rasterio.open(grid.t.csrbf.to_geotiff(tmp_path / "t.tif")) as file:
        assert file.descriptions == tuple(DAYS.strftime("%F"))


def test_slices_split_over_tasks_keep_their_order(stack, monkeypatch):
    together = stack.grid(resolution=50)
    monkeypatch.setattr("geo_csrbf.surface.gridding._CELLS_PER_TASK", 3 * 400)
    apart = stack.grid(resolution=50)
    assert (together.t.chunks[0], apart.t.chunks[0]) == ((4,), (3, 1))
    xr.testing.assert_allclose(together, apart)


def test_each_slice_answers_for_itself(stack, survey):
    assert [one["n"] for one in stack.summary().values()] == [200, 133, 200, 0]
    assert stack.summary(time="2020-01-02")["rows_dropped"] == 67
    table = stack.residuals(time="2020-01-02")
    assert_array_equal(table.fitted.isna(), np.arange(200) % 3 == 0)
    predicted = stack.predict(survey, stderr=True)
    assert_allclose(table.fitted.dropna(), predicted["t_2020-01-02"][table.fitted.notna()])
    assert predicted["t_2020-01-03_stderr"].max() < 3
    assert "4 slices along time" in repr(stack)
    with pytest.raises(OptionError, match="no slice at time"):
        stack.model(time="1999-01-01")


def test_a_slice_too_sparse_for_a_thin_plate_does_not_cost_the_others(stations):
    stations.t[3, :2] = 1.0
    with pytest.warns(CsrbfWarning, match="1 of the 4 slices"):
        grid = stations.csrbf.grid(method="tps", resolution=200)
    assert grid.t.notnull().all(["y", "x"]).values.tolist() == [True, True, True, False]


def test_columns_become_a_stack(survey, stations):
    for day, values in zip(DAYS[:3], stations.t.values, strict=False):
        survey[day] = values
    grid = survey.csrbf.smooth(list(DAYS[:3]), stack="t", resolution=100)
    expected = stations.isel(time=slice(3)).csrbf.grid(src_crs=32633, resolution=100)
    xr.testing.assert_allclose(grid, expected)


def test_a_stack_and_a_plain_variable_together(stations):
    stations["first"] = stations.t.isel(time=0, drop=True)
    grid = stations.isel(time=[0, 2]).csrbf.grid(resolution=100)
    assert grid["first"].dims == ("y", "x") and grid.t.shape == (2, 10, 10)
    with pytest.raises(DataError, match="one such dimension"):
        stations.expand_dims(depth=2).csrbf.grid()


@pytest.fixture
def truth(hills):
    lon, lat = np.linspace(179, 181, 24), np.linspace(-16, -15, 18)
    cells = hills((lon - 179) / 2, lat[:, None] + 16)
    return xr.DataArray(cells, {"lat": lat, "lon": lon}, name="sst")


@pytest.fixture
def clouded(truth):
    noisy = truth + np.random.default_rng(0).normal(0, 0.3, truth.shape)
    noisy[6:10, 10:15] = np.nan
    return noisy


def test_a_raster_is_filled_and_smoothed_on_its_own_grid(truth, clouded, recwarn):
    grid = clouded.csrbf.grid()
    assert not recwarn
    assert_array_equal(grid.x, truth.lon)
    assert_array_equal(grid.y, truth.lat[::-1])
    error = grid.sst.values[::-1] - truth.values
    assert np.abs(error).max() < 2 and error[clouded.notnull()].std() < 0.28


def test_observed_cells_can_be_kept(clouded):
    smoothed = clouded.csrbf.grid().sst.values[::-1]
    kept = clouded.csrbf.grid(keep_observed=True, chunks=7).sst.values[::-1]
    assert_array_equal(kept[clouded.notnull()], clouded.values[clouded.notnull()])
    assert_allclose(kept[clouded.isnull()], smoothed[clouded.isnull()])


def test_a_raster_goes_onto_another_grid(clouded, hills):
    grid = clouded.csrbf.grid(resolution=0.02, bounds=(179.2, -15.8, 180.8, -15.2))
    assert abs(grid.sst - hills((grid.x - 179) / 2, grid.y + 16)).max() < 2


def test_kilometres_beside_a_crs_in_metres_are_converted(surface):
    grid = surface.grid(resolution=100).load()
    in_km = grid.assign_coords({n: (n, grid[n].values / 1000, {"units": "km"}) for n in "xy"})
    assert_allclose(in_km.csrbf.grid(keep_observed=True).x, grid.x)


def test_a_packed_band_from_a_file_with_a_fill_value(clouded):
    packed = (clouded * 100).round().fillna(-32768).astype("int16").expand_dims(band=[1])
    packed.attrs = {"_FillValue": np.int16(-32768), "scale_factor": 0.01}
    assert abs(packed.csrbf.grid().sst.squeeze() - clouded.csrbf.grid().sst).max() < 0.1


def test_a_dask_backed_raster_by_time_gives_the_same_grid(clouded):
    pytest.importorskip("pyarrow")
    series = xr.concat([clouded, clouded.roll(lon=3) + 1], pd.Index(DAYS[:2], name="time"))
    lazy = series.chunk(time=1, lat=7, lon=10).transpose("lon", "time", "lat")
    grids = [one.csrbf.grid(keep_observed=True, smoothing=1e-3) for one in (series, lazy)]
    xr.testing.assert_allclose(*grids, rtol=1e-7)


@pytest.mark.parametrize("crs", [None, "sphere"])
def test_warnings_about_sparse_slices_name_them(crs):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(10, 11, (2, 12))
    rain = rng.uniform(5, 15, (4, 12))
    rain[1, 1:] = rain[2, 2:] = np.nan
    coordinates = {"x": ("gauge", x), "y": ("gauge", y), "day": list("abcd")}
    gauges = xr.Dataset({"rain": (("day", "gauge"), rain)}, coordinates)
    with pytest.warns(CsrbfWarning) as caught:
        gauges.csrbf.fit("rain", src_crs=4326, crs=crs)
    named = [str(warning.message).split(":")[0] for warning in caught]
    assert named == (["'rain_b'"] if crs else ["'rain_b', 'rain_c'", "'rain_c'"])
