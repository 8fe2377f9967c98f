"""Fits over space and time above the engine: strays, the sphere, the default cell and findings."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geo_csrbf
from geo_csrbf.core.features import TIME
from geo_csrbf.core.points import Points
from geo_csrbf.engine import PointBlocks
from geo_csrbf.errors import CsrbfWarning
from geo_csrbf.mosaic import InverseDistance, Series, at_one_time
from tests.remedies import followed, kinds, only_finding

TIMED = {"spacetime": "day"}


def frame(x, y, day, z, crs=None):
    return gpd.GeoDataFrame({"day": day, "z": z}, geometry=gpd.points_from_xy(x, y), crs=crs)


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def weather(x, y, day):
    return 10 + 3 * np.sin(x / 40 - day / 2) + 2 * np.cos(y / 30) + 4 * np.sin(day / 3)


def stations(n_places=25, n_days=20, moving=False):
    rng = np.random.default_rng(0)
    x, y = np.tile(rng.uniform(0, 100, (2, n_places)), n_days)
    day = np.repeat(np.arange(n_days, dtype=float), n_places)
    if moving:
        x, y, day = *rng.uniform(0, 100, (2, len(day))), day + rng.random(len(day))
    return frame(x, y, day, weather(x, y, day) + rng.normal(0, 0.1, len(day)))


def test_a_series_is_the_kriging_of_its_own_process():
    rng = np.random.default_rng(0)
    site, times, values = rng.integers(0, 2, 30), rng.uniform(0, 20, 30), rng.normal(size=30)
    series = Series.of(site, times, values, np.ones(30), 3.0, 2.0)
    wanted, own = np.linspace(-2, 22, 50), times[site == 1]
    among, to = (np.exp(-np.abs(t[:, None] - own) / series.duration) for t in (own, wanted))
    anomaly, variance, _ = series.at(np.ones(50, int), wanted)
    precision = np.linalg.inv(among)
    np.testing.assert_allclose(anomaly, to @ precision @ values[site == 1], atol=1e-9)
    np.testing.assert_allclose(variance, 4 * (1 - ((to @ precision) * to).sum(axis=1)), atol=1e-9)
    residuals = values[site == 1] - series.left_out(np.ones(len(own), int), own)[1]
    np.testing.assert_allclose(residuals, precision @ values[site == 1] / np.diag(precision))


def test_a_far_station_keeps_its_series(tmp_path):
    day = np.arange(20.0)
    far = frame(np.full(20, 5000.0), np.full(20, 3000.0), day, 30 + 5 * np.sin(day / 2))
    gap = far.day.between(8, 12)
    with pytest.warns(CsrbfWarning, match="Stray"):
        surface = geo_csrbf.fit(pd.concat([stations(), far[~gap]], ignore_index=True), "z", **TIMED)
    found = surface.predict(far, stderr=True)
    np.testing.assert_allclose(found.z[~gap], far.z[~gap], atol=1e-6)
    assert found.z_stderr[~gap].max() < 0.2 and found.z_stderr[gap].min() > 1
    assert ((found.z - far.z).abs() < 2.5 * found.z_stderr).all()
    assert 0 < surface.residuals().loo_residual[-15:].abs().median() < 1.5
    surface.save(tmp_path / "far.csrbf")
    loaded = geo_csrbf.load(tmp_path / "far.csrbf")
    pd.testing.assert_frame_equal(loaded.predict(far, stderr=True), found)


def wave(lon, lat, day):
    return 3 * np.cos(np.radians(lat)) ** 2 * np.sin(np.radians(2 * lon) - day / 2) + lat / 30


def anywhere(rng, n):
    return rng.uniform(-180, 180, n), np.degrees(np.arcsin(rng.uniform(-1, 1, n)))


@pytest.mark.parametrize("moving", [False, True], ids=["stations", "floats"])
def test_a_wave_travels_round_the_sphere(moving):
    rng = np.random.default_rng(1)
    lon, lat = anywhere(rng, 800) if moving else np.tile(anywhere(rng, 100), 8)
    day = rng.uniform(0, 7, 800) if moving else np.repeat(np.arange(8.0), 100)
    points = frame(lon, lat, day, wave(lon, lat, day) + rng.normal(0, 0.1, 800), 4326)
    surface = geo_csrbf.fit(points, "z", **TIMED)
    at = *anywhere(rng, 300), rng.uniform(0, 7, 300)
    found = surface.predict(frame(*at, 0.0, 4326), stderr=True)
    assert rms(found.z - wave(*at)) < 0.15
    assert np.mean((found.z - wave(*at)).abs() < 2 * found.z_stderr) > 0.85
    assert surface.findings().empty


def test_a_chart_with_two_stations_follows_them_and_admits_the_rest():
    rng = np.random.default_rng(2)
    places = np.c_[rng.uniform((-60, 45), (60, 80), (30, 2)).T, [[0, 90], [-80, -70]]]
    (lon, lat), day = np.tile(places, 12), np.repeat(np.arange(12.0), 32)
    values = wave(lon, lat, day) + 4 * np.sin(day / 2) * (lat < 0) + rng.normal(0, 0.05, len(day))
    points = frame(lon, lat, day, values, 4326)
    surface = geo_csrbf.fit(points, "z", crs="sphere", **TIMED)
    (cap,) = (part for part in surface.model().parts if "south" in part.chart.name)
    assert isinstance(cap.model, InverseDistance)
    south = points[lat < 0]
    assert rms(surface.predict(south).z - south.z) < 0.05
    assert surface.predict(frame([-120], [-60], [3.0], 0.0, 4326), stderr=True).z_stderr[0] > 1


def test_the_default_cell_suits_the_places_of_one_time():
    for moving, expected in ((False, (200, 1)), (True, (200, 5))):
        points = stations(200, 25, moving)
        timed = Points.of(points.get_coordinates(), points.z, features={TIME: points.day.values})
        assert at_one_time(PointBlocks.from_points(timed)) == pytest.approx(expected)


@pytest.mark.parametrize("moving", [False, True], ids=["stations", "floats"])
def test_a_blunder_within_the_range_of_the_values_is_found(moving):
    points = stations(moving=moving)
    assert kinds(points, **TIMED) == []
    row = points.z.between(5, 6).idxmax()
    points.loc[row, "z"] += 10
    finding = only_finding(points, "blunder", **TIMED)
    assert finding.rows == [row] and finding.figure == pytest.approx(10, abs=1)
    assert f"at day {int(points.day[row])}" in finding.message
    surface = geo_csrbf.fit(points, "z", **followed(finding, TIMED))
    assert surface.findings().empty
    assert surface.predict(points.loc[[row]]).z[row] == pytest.approx(points.z[row] - 10, abs=0.6)


def test_a_sudden_day_that_all_stations_share_is_no_blunder():
    points = stations()
    assert kinds(points.assign(z=points.z + 15 * (points.day == 9)), **TIMED) == []
