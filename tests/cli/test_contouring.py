"""The contours command, on a plane whose contours are known, read back by GDAL's own program."""

import json
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
import xarray as xr

from geo_csrbf import contours, fitting

pytestmark = pytest.mark.usefixtures("survey")

POINTS = "survey.csv {} -c plane --src-crs 32633 --method tps -r 50"


def plane(x, y):
    return 3 + 0.03 * (x - 500_000) - 0.04 * (y - 5_200_000)


def assert_on_the_plane(lines, levels):
    xy, line = shapely.get_coordinates(lines.geometry.to_numpy(), return_index=True)
    assert len(xy) > 10
    np.testing.assert_allclose(plane(*xy.T), np.asarray(levels)[line], atol=1e-3)


@pytest.fixture
def dem():
    x, y = 500_000 + 50.0 * np.arange(21), 5_201_000 - 50.0 * np.arange(21)
    cells = xr.DataArray(plane(x, y[:, None]), {"y": y, "x": x}, attrs={"crs": "EPSG:32633"})
    cells.csrbf.to_geotiff("dem.tif")
    return cells


@pytest.mark.parametrize("name", ["a.gpkg", "a.geojson", "a.shp"])
def test_gdal_reads_each_format_back(run, tool, name):
    found = json.loads(run(f"contours {POINTS.format(name)} --interval 10 --json").out)
    assert found["contours"]["levels"] == [-30, -20, -10, 0, 10, 20, 30]
    lines = gpd.read_file(name)
    assert lines.crs == "EPSG:32633" and list(lines) == ["level", "geometry"]
    assert_on_the_plane(lines, lines.level)
    described = tool("ogrinfo", "-al", "-so", name)
    assert "Feature Count: 7" in described and "UTM zone 33N" in described
    run(f"contours {POINTS.format(name)} --levels -10,0,inf --filled --overwrite")
    bands = gpd.read_file(name)
    assert bands.lower.tolist() == [-10, 0] and bands.upper[0] == 0 and bands.is_valid.all()
    assert "Feature Count: 2" in tool("ogrinfo", "-al", "-so", name)


def test_a_drawing_has_heights_and_units(run, tool, dem):
    run("contours dem.tif a.dxf --levels -10,12.5")
    lines = gpd.read_file("a.dxf")
    assert [line.coords[0][2] for line in lines.geometry] == [-10, 12.5]
    assert_on_the_plane(lines, [-10, 12.5])
    assert tool("ogrinfo", "-al", "a.dxf").count("LINESTRING Z") == 2
    words = Path("a.dxf").read_text().split()
    if pyogrio.__gdal_version__ >= (3, 11):
        assert words[words.index("$INSUNITS") + 2] == "6"  # The code of metres.
    run("contours dem.tif b.dxf --levels -10,0,12.5 --filled")
    bands = gpd.read_file("b.dxf")
    assert bands.Layer.tolist() == ["contours -10 to 0", "contours 0 to 12.5"]
    np.testing.assert_allclose(
        bands.area, dem.csrbf.contours(levels=[-10, 0, 12.5], filled=True).area
    )


def test_a_saved_surface_gives_the_column_that_is_named(run):
    run("grid survey.csv a.tif -c elev -c plane --src-crs 32633 --method tps --save surface.nc")
    assert "--column elev" in run("contours surface.nc a.gpkg", status=1).err
    run("contours surface.nc a.gpkg -c plane -r 50")
    lines = gpd.read_file("a.gpkg")
    assert_on_the_plane(lines, lines.level)


def test_contours_from_points_stop_at_barriers(run, survey):
    survey.assign(plane=survey.plane + 500 * (survey.x > 500_510)).to_csv("step.csv", index=False)
    fault = shapely.LineString([(500_510, 5_199_000), (500_510, 5_202_000)])
    gpd.GeoSeries([fault], crs=32633).to_file("fault.gpkg")
    run("contours step.csv a.gpkg -c plane --src-crs 32633 --barriers fault.gpkg --levels 0,250")
    assert gpd.read_file("a.gpkg").level.tolist() == [0]


def test_a_raster_takes_its_crs_and_markers_from_the_flags(run, dem):
    holed = dem.drop_attrs().where(dem.y != 5_200_500, -99.9).astype("float32")
    holed[::-1].rename(x="e", y="n").rename("height").to_netcdf("dem.nc")
    run("contours dem.nc a.gpkg --x e --y n --src-crs 32633 --nodata -99.9 --levels -50,0.5")
    lines = gpd.read_file("a.gpkg")
    assert lines.level.tolist() == [0.5, 0.5] and lines.crs == "EPSG:32633"
    assert_on_the_plane(lines, lines.level)


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.dxf"])
def test_a_stack_keeps_its_times(run, survey, name):
    pd.concat([survey.assign(day=f"2024-01-0{k}") for k in (1, 2)]).to_csv(
        "survey.csv", index=False
    )
    run(f"contours {POINTS.format(name)} --time day --levels 0")
    times = gpd.read_file(name)["Layer" if name == "a.dxf" else "time"].astype(str)
    assert [f"2024-01-0{k}" in time for k, time in enumerate(times, 1)] == [True, True]


def test_geojson_is_in_degrees_if_its_crs_has_no_code(run):
    said = run(f"contours {POINTS.format('a.geojson')} --crs '+proj=laea +lat_0=47 +lon_0=15'").err
    lines = gpd.read_file("a.geojson")
    assert "longitude and latitude" in said and lines.crs == "EPSG:4326"
    np.testing.assert_allclose(lines.to_crs(32633).total_bounds[:2], [500_000, 5_200_000], atol=60)


def test_a_shapefile_leaves_nothing_of_an_earlier_one(run, dem):
    run("contours dem.tif a.shp")
    Path("a.shp").unlink()
    assert "a.shx exists" in run("contours dem.tif a.shp", status=1).err
    run("contours survey.csv a.shp -c plane --src-crs planar --method tps --overwrite")
    assert gpd.read_file("a.shp").crs is None


def test_the_scales_of_the_fit_have_a_flag_of_their_own(run):
    line = "contours survey.csv a.gpkg -c elev --src-crs 32633 -r 50 --levels 100 --json"
    found = json.loads(run(f"{line} --fit-levels 1").out)
    assert (found["fits"]["elev"]["levels"], found["contours"]["levels"]) == (1, [100])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (POINTS.format("a.tif"), "End it in .gpkg"),
        (POINTS.format("a.gpkg") + " --interval -1", "--interval -1"),
        (POINTS.format("a.gpkg") + " --levels 1 --filled", "--levels 1,inf"),
        (POINTS.format("a.gpkg") + " --fit-levels 99", "--fit-levels 99"),
        (POINTS.format("a.gpkg") + " -c elev", "one column"),
        ("dem.tif a.gpkg --interval 0.0001", "Try --interval 5"),
        ("dem.tif a.gpkg --robust", "--robust has no meaning"),
    ],
)
def test_a_mistake_is_found_before_any_fit(run, dem, monkeypatch, arguments, message):
    monkeypatch.setattr(fitting, "_models", lambda *_: pytest.fail("the fit began"))
    assert message in run(f"contours {arguments}", status=1).err
    assert not Path("a.gpkg").exists()


def test_a_dimension_named_level_is_not_taken_for_the_levels(run, dem):
    dem.expand_dims(level=[500, 850]).to_dataset(name="z").to_netcdf("air.nc")
    found = json.loads(run("contours air.nc a.gpkg --filled --levels 0,10 --json").out)
    assert found["contours"]["levels"] == [0, 10]


def test_the_report_is_of_the_column_that_is_contoured(run):
    x, y = np.random.default_rng(0).uniform(0, 100, (2, 40))
    points = gpd.GeoDataFrame({"a": x, "b": y}, geometry=gpd.points_from_xy(x, y), crs=32633)
    points.csrbf.fit(["a", "b"]).save("two.nc")
    run("contours two.nc c.gpkg --column b --report r.html --units m -r 10")
    assert "<h1>Map of b</h1>" in Path("r.html").read_text("utf-8")


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "dxf"])
@pytest.mark.parametrize("filled", ["", "--filled"])
def test_a_file_written_in_batches_is_the_same(run, dem, monkeypatch, suffix, filled):
    times = pd.Index(pd.to_datetime(["2024-01-01 00:00", "2024-01-01 06:00"]), name="time")
    xr.concat([dem, dem + 3], times).to_dataset(name="z").to_netcdf("stack.nc")
    command = f"contours stack.nc {{}}.{suffix} --interval 10 {filled} --json"
    whole = json.loads(run(command.format("whole")).out)["contours"]
    monkeypatch.setattr(contours, "_BATCH_VERTICES", 1)
    assert json.loads(run(command.format("parts")).out)["contours"] == whole
    expected, found = (gpd.read_file(f"{name}.{suffix}") for name in ("whole", "parts"))
    assert len(found) == whole["features"] > 10
    pd.testing.assert_frame_equal(found, expected)
    if suffix == "shp":
        assert set(found["time"]) == {"2024-01-01 00:00:00", "2024-01-01 06:00:00"}
