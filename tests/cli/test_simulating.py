"""The simulate and zonal commands."""

import io
import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr

import geo_csrbf

FIT = "-c elev --src-crs 32633"


@pytest.fixture
def plots(survey):
    box = shapely.box(500_100, 5_200_100, 500_500, 5_200_300)
    frame = gpd.GeoDataFrame({"name": ["pile"], "area": [1]}, geometry=[box], crs=32633)
    frame.to_crs(4326).to_file("plots.gpkg")


def test_simulate_writes_the_librarys_draws(survey, run):
    line = f"simulate survey.csv a.tif {FIT} -r 100 -n 3 --seed 5 --save s.nc --json"
    assert json.loads(run(line).out)["grid"]["draws"] == 3
    expected = geo_csrbf.load("s.nc").simulate(3, seed=5, resolution=100).elev
    with rasterio.open("a.tif") as file:
        np.testing.assert_allclose(file.read(), expected)
    run("simulate s.nc b.nc -r 100 --seed 5")
    with xr.open_dataset("b.nc") as written:
        assert written.sizes["realization"] == 10
        np.testing.assert_allclose(written.elev[:3], expected)


def test_zonal_gives_volumes_and_their_units(plots, run):
    done = run("zonal survey.csv plots.gpkg - -c plane --src-crs 32633 --base 1 --save plane.nc")
    row = pd.read_csv(io.StringIO(done.out)).iloc[0]
    assert (row["name"], row["area_input"]) == ("pile", 1) and "area in m^2" in done.err
    assert row["area"] == pytest.approx(80_000 / 0.9996**2, rel=1e-5)
    assert row["plane_total"] == pytest.approx((3 + 9 - 8 - 1) * row["area"], rel=1e-4)
    run(f"zonal survey.csv plots.gpkg out.gpkg {FIT} --base plane.nc --save elev.nc")
    written = gpd.read_file("out.gpkg")
    alone = geo_csrbf.load("elev.nc").zonal("plots.gpkg")
    assert written.geom_type[0] == "Polygon"
    assert written.elev_mean[0] == pytest.approx(alone.elev_mean[0] - 4, abs=1e-3)


def test_zonal_spans_a_base_from_the_edge(plots, run):
    done = run(f"zonal survey.csv plots.gpkg - {FIT} --base edge --save elev.nc")
    row = pd.read_csv(io.StringIO(done.out)).iloc[0]
    expected = geo_csrbf.load("elev.nc").zonal("plots.gpkg", base="edge").iloc[0, :-1]
    np.testing.assert_allclose(row[expected.index].tolist(), expected.tolist())
    assert row["elev_above"] - row["elev_below"] == pytest.approx(row["elev_total"])


def test_exceed_adds_bands_and_columns(plots, run):
    run(f"grid survey.csv a.tif {FIT} -r 100 --exceed -5,110.5 --save s.nc")
    expected = geo_csrbf.load("s.nc").grid(resolution=100, exceed=[-5, 110.5]).elev_exceedance
    with rasterio.open("a.tif") as file:
        np.testing.assert_allclose(file.read()[1:], expected)
    table = pd.read_csv(io.StringIO(run("predict s.nc survey.csv - --exceed=-5000").out))
    assert (table["elev_exceedance_-5000"] == 1).all()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"simulate survey.csv a.tif {FIT} -n 0", "--draws 0"),
        (f"simulate survey.csv a.tif {FIT} --method tps", "--method tps"),
        (f"grid survey.csv a.tif {FIT} --exceed high", "--exceed high"),
        (f"zonal survey.csv survey.csv a.csv {FIT}", "is a table of points"),
        (f"zonal survey.csv plots.gpkg plots.gpkg {FIT} --overwrite", "named twice"),
        (f"zonal survey.csv plots.gpkg a.csv {FIT} --base none.tif", "none.tif"),
    ],
)
def test_mistakes(plots, run, line, message):
    assert message in run(line, status=1).err
