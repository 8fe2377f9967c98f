"""Times at which a fit over space and time has no data."""

import geopandas as gpd
import numpy as np
import pytest
import xarray as xr

import geo_csrbf
from geo_csrbf import CsrbfWarning
from geo_csrbf.core.features import TIME
from geo_csrbf.core.points import Points
from geo_csrbf.surface.times import _joined, _of_points

pytestmark = pytest.mark.filterwarnings("error:.*lie far")
RNG = np.random.default_rng(0)


@pytest.mark.parametrize(("chunks", "order"), [(None, 1), (3, -1)])
def test_a_cube_keeps_a_time_that_is_wholly_missing(chunks, order, tmp_path):
    axes = {"time": np.arange(10)[::order], "y": np.arange(7.0)[::-1], "x": np.arange(8.0)}
    t, y, x = np.meshgrid(*axes.values(), indexing="ij")
    whole = xr.DataArray(np.sin(x / 3 - t / 4) + np.cos(y / 3), axes, tuple(axes), "z")
    cube = whole.where(~whole.time.isin([4, 9]))
    geo_csrbf.fit(cube.chunk(time=chunks) if chunks else cube, spacetime="time").save(
        tmp_path / "s.nc"
    )
    found = geo_csrbf.load(tmp_path / "s.nc").grid(keep_observed=True).z
    np.testing.assert_array_equal(found.time, whole.time)
    xr.testing.assert_allclose(geo_csrbf.smooth(cube, spacetime="time").z.time, found.time)
    np.testing.assert_allclose(found.sel(time=4), whole.sel(time=4), atol=0.03)
    np.testing.assert_array_equal(found.where(cube.notnull()), cube)


@pytest.mark.parametrize(
    ("times", "near", "far"),
    [
        (np.repeat([0, 365], 60) + RNG.uniform(0, 3, 120), [1, 4, 364], 180),
        (np.repeat([0, 1, 365], 40), [0.5, 2], 180),
        (np.repeat([0, 90, 180, 270], 30) + RNG.uniform(0, 3, 120), [45, 135, 225], 500),
        (np.repeat([0, 365], 60), [180], 900),
        (np.repeat([*range(40), *range(100, 140), *range(200, 240)], 2), [4.5, 40], 70),
        (RNG.uniform(0, 100, 150), np.arange(101), 130),
    ],
)
def test_only_a_time_far_from_all_data_is_warned_of(times, near, far):
    x, y = np.random.default_rng(1).uniform(0, 1, (2, len(times)))
    values = np.sin(3 * x + times / 20) + y**2 + np.random.default_rng(2).normal(0, 0.05, len(x))
    points = gpd.GeoDataFrame({"z": values, "t": times}, geometry=gpd.points_from_xy(x, y))
    surface = geo_csrbf.fit(points, "z", spacetime="t")
    surface.grid(times=near)
    with pytest.warns(CsrbfWarning, match=f"such as {far}, lie far"):
        surface.predict(points[:1].assign(t=far))


def test_a_gap_is_found_among_very_many_times_in_several_blocks():
    times = np.repeat([0, 300], 3000) + np.random.default_rng(3).uniform(0, 30, 6000)
    blocks = [times[::2], times[1::2], times[:0]]
    own = _joined([_of_points(_at(block)) for block in blocks])
    assert own.distinct is None and own.step < 1
    np.testing.assert_allclose(
        own.distances(np.array([-5, 15, 100, 340])), [5, 0, 70, 10], atol=0.1
    )


def _at(times):
    n = len(times)
    return Points(
        np.zeros((n, 2)), np.zeros((n, 1)), np.ones(n), np.zeros((n, 0)), features={TIME: times}
    )


def test_dates_as_an_axis_are_refused_with_a_remedy_that_works():
    dates = np.datetime64("2024-01-01", "ns") + np.arange(8) * np.timedelta64(2, "D")
    data = xr.DataArray(RNG.normal(size=(5, 8)), {"depth": np.arange(5), "time": dates}, name="z")
    with pytest.raises(geo_csrbf.DataError, match=r"holds times, not numbers.*convert it to days"):
        geo_csrbf.fit(data, x="time", y="depth")
    days = (data["time"] - data["time"][0]) / np.timedelta64(1, "D")
    found = geo_csrbf.smooth(data.assign_coords({"time": days.variable}), x="time", y="depth")
    np.testing.assert_array_equal(found.x, np.arange(0, 16, 2))
