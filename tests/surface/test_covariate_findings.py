"""Covariates whose values are wrong are found, and those that are only rough or skewed are not."""

import dask_geopandas
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import geo_csrbf
from geo_csrbf import CsrbfWarning
from geo_csrbf.fitting import prepare
from geo_csrbf.options import FitOptions
from tests.remedies import followed, only_finding

pytestmark = pytest.mark.filterwarnings("error::geo_csrbf.CsrbfWarning")
LAPSE = -0.0065


def height(x, y):
    return 1500 + 600 * np.sin(x / 7000) * np.cos(y / 9000) + 300 * np.sin((x + y) / 4000)


def truth(x, y):
    return 15 + np.sin(x / 40_000) + LAPSE * height(x, y)


def raster(values):
    centres = np.arange(1000, 100_000, 2000.0)
    cells = values(*np.meshgrid(centres, centres))
    return xr.DataArray(cells, {"y": centres, "x": centres}, ("y", "x"), name="elev")


DEM = raster(height)


@pytest.fixture
def stations():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(2000, 98_000, (2, 150))
    columns = {"z": truth(x, y) + rng.normal(0, 0.2, 150), "elev": height(x, y)}
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(x, y))


def rmse(surface):
    grid = surface.grid(like=DEM).z
    return float(np.sqrt(((grid - truth(grid.x, grid.y)) ** 2).mean()))


def before_the_fit(points, column="z", **options):
    return prepare(points, column, FitOptions.parse(options)).findings


@pytest.mark.parametrize("factor", [1 / 0.3048, 0.3048, 0.001, -1])
def test_a_column_in_another_unit(stations, factor):
    wrong, given = stations.assign(elev=stations.elev * factor), {"covariates": {"elev": DEM}}
    finding = only_finding(wrong, "covariate", **given)
    assert finding.figure == pytest.approx(factor, rel=0.02)
    converted = wrong.assign(elev=wrong.elev / finding.figure)
    assert rmse(converted.csrbf.fit("z", **given)) < 0.25


def test_a_column_on_another_datum(stations):
    wrong, given = stations.assign(elev=stations.elev + 1400), {"covariates": {"elev": DEM}}
    finding = only_finding(wrong, "covariate", **given)
    assert rmse(wrong.assign(elev=wrong.elev - finding.figure).csrbf.fit("z", **given)) < 0.25


def test_a_raster_that_is_given_later(stations, tmp_path):
    stations.assign(elev=stations.elev / 0.3048).csrbf.fit("z", covariates="elev").save(
        tmp_path / "s.nc"
    )
    surface = geo_csrbf.load(tmp_path / "s.nc")
    for call in (
        lambda **given: surface.grid(like=DEM, **given),
        lambda **given: surface.predict(stations.geometry, **given),
        lambda **given: surface.simulate(1, like=DEM, **given),
        lambda **given: surface.zonal(shapely.box(2e4, 2e4, 3e4, 3e4), **given),
    ):
        with pytest.warns(CsrbfWarning, match="about 3.[23].* times the raster's"):
            call(covariates={"elev": DEM})
        call(covariates={"elev": DEM / 0.3048})


def test_points_out_of_memory_or_with_gaps_in_the_column(stations):
    feet = stations.assign(elev=stations.elev / 0.3048)
    for points in (dask_geopandas.from_geopandas(feet, 3), feet.assign(elev=feet.elev[:40])):
        with pytest.warns(CsrbfWarning, match="times the raster's"):
            before_the_fit(points, covariates={"elev": DEM})


def test_over_time_only_a_steady_covariate_is_compared(stations):
    series = pd.concat([stations.assign(day=day) for day in range(4)], ignore_index=True)
    given = {"covariates": {"elev": DEM}, "spacetime": "day"}
    assert not before_the_fit(series.assign(elev=series.elev + 2000 * series.day), **given)
    with pytest.warns(CsrbfWarning, match="times the raster's"):
        before_the_fit(series.assign(elev=series.elev / 0.3048), **given)


def test_a_coarse_raster_or_a_constant_draws_nothing(stations):
    valleys = stations.assign(elev=stations.elev - np.random.default_rng(1).exponential(250, 150))
    for source in (DEM, 1500 + (DEM - 1500) / 4, 0, DEM * 0):
        assert not before_the_fit(valleys, covariates={"elev": source})


def test_real_stations_and_their_terrain_model(data_dir, points):
    table = pd.read_csv(data_dir / "raw/colorado_stations.csv").dropna(subset="tmax_mam")
    real = points(table.lon, table.lat, 4326, z=table.tmax_mam.values, elev=table.elev.values)
    given = {"covariates": {"elev": data_dir / "raw/colorado_elevation.tif"}}
    for part in (real, real[real.elev > 2500], real[real.elev < 1500]):
        assert not before_the_fit(part, **given)
    with pytest.warns(CsrbfWarning, match="times the raster's"):
        before_the_fit(real.assign(elev=real.elev / 0.3048), **given)


@pytest.mark.parametrize("marker", [-9999, -999.9, 9999, -32768, -8888])
def test_a_single_marker(stations, marker):
    stations.loc[3, "elev"] = marker
    given = {"covariates": {"elev": DEM}}
    finding = only_finding(stations, "marker", **given)
    assert (finding.column, finding.rows) == ("elev", [3])
    surface = stations.csrbf.fit("z", **followed(finding, given))
    assert surface.summary()["coefficients"]["elev"] == pytest.approx(LAPSE, rel=0.05)


def test_a_long_tail_or_a_lone_summit_is_no_marker(stations):
    rng = np.random.default_rng(2)
    tails = [rng.lognormal(0, 2, 150) for _ in range(30)]
    for values in (*tails, np.r_[2962, rng.uniform(300, 700, 149)]):
        assert not before_the_fit(stations.assign(elev=values), covariates="elev")
