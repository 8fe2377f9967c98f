"""Each command against the library, or against a surface whose values are known."""

import csv
import io
import json
import subprocess
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import geo_csrbf
from geo_csrbf.cli.commands import program
from geo_csrbf.options import FitOptions, GridOptions, PredictOptions

pytestmark = pytest.mark.usefixtures("survey")

UTM = "--src-crs EPSG:32633"
QUICK = f"{UTM} --method tps"


def plane(x, y):
    return 3 + 0.03 * (x - 500_000) - 0.04 * (y - 5_200_000)


def read_raster(path):
    with rasterio.open(path) as file:
        x, y = file.transform * np.meshgrid(*(np.arange(n) + 0.5 for n in file.shape[::-1]))
        return dict(zip(file.descriptions, file.read(), strict=True)), x, y


def test_grid_equals_the_library(run):
    result = run(f"grid survey.csv a.tif --column elev {UTM} -r 50m --radius 0.4km --stderr --json")
    points = geo_csrbf.read_points("survey.csv", crs=32633)
    expected = points.csrbf.smooth("elev", resolution=50, radius=400, stderr=True)
    bands, _, _ = read_raster("a.tif")
    for name in ("elev", "elev_stderr"):
        np.testing.assert_allclose(bands[name], expected[name], rtol=1e-6)
    report = json.loads(result.out)
    assert (report["fits"]["elev"]["radius"], report["grid"]["resolution"]) == (400, [50, 50])
    assert report["warnings"] == []
    assert "120 points" in result.err


def test_every_library_option_has_a_flag():
    def flags(command):
        return {option.name for option in program.commands[command].params}

    assert {*FitOptions.names(), *GridOptions.names()} <= flags("grid")
    assert {*FitOptions.names(), *PredictOptions.names()} <= flags("predict")


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_the_extension_gives_the_format(run, name):
    bounds = "--bounds 500000,5200000,500400,5200300"
    result = run(f"grid survey.csv {name} -c plane {QUICK} -r 100x50 {bounds} --workers 1 -q")
    with xr.open_dataset(name, engine="zarr" if "zarr" in name else None) as grid:
        assert grid["plane"].shape == (6, 4)
        np.testing.assert_allclose(grid["plane"], plane(grid.x, grid.y).T, atol=1e-4)
    assert result.out == ""
    assert "Wrote" not in result.err


def test_derivatives_mask_and_the_files_beside_the_raster(run, survey, tmp_path):
    extras = "--cog --preview a.png --diagnostics b.png --residuals r.csv"
    run(f"grid survey.csv a.tif -c plane {QUICK} -r 50 --derivatives slope --mask 40 {extras}")
    bands, x, y = read_raster("a.tif")
    gap = np.hypot(x[..., None] - survey.x.values, y[..., None] - survey.y.values).min(axis=-1)
    np.testing.assert_array_equal(np.isnan(bands["plane"]), gap > 40)
    np.testing.assert_allclose(bands["plane_slope"][gap <= 40], np.degrees(np.arctan(0.05)), 1e-3)
    np.testing.assert_allclose(pd.read_csv("r.csv")["fitted"], survey["plane"], atol=1e-6)
    for picture in ("a.png", "b.png"):
        assert (tmp_path / picture).read_bytes().startswith(b"\x89PNG")


def test_a_saved_surface_grids_predicts_and_describes_itself(run, survey):
    run(f"grid survey.csv a.tif -c elev {QUICK} -r 100 --save fit.nc")
    run("grid fit.nc b.tif --like a.tif")
    bands, x, y = read_raster("a.tif")
    np.testing.assert_array_equal(read_raster("b.tif")[0]["elev"], bands["elev"])
    pd.DataFrame({"Easting": x[0], "Northing": y[0]}).to_csv("row.csv", index=False)
    table = pd.read_csv(io.StringIO(run("predict fit.nc row.csv - --interval 0.9").out))
    np.testing.assert_allclose(table["elev"], bands["elev"][0], rtol=1e-6)
    assert (table["elev_lower"] < table["elev"]).all()
    assert json.loads(run("info fit.nc --json").out)["fits"]["elev"]["n"] == 120
    assert "--radius has no meaning" in run("grid fit.nc c.tif --radius 5", status=1).err


@pytest.mark.parametrize("suffix", ["csv", "tsv", "gpkg", "geojson", "fgb", "parquet"])
def test_predict_at_places_in_another_crs(run, survey, suffix):
    places = gpd.GeoSeries.from_xy(survey.x, survey.y, crs=32633).to_crs(4326)
    table = {"lat": places.y, "lon": places.x, "Plane": 0, "fid": 7}
    pd.DataFrame(table).to_csv("at.csv", index=False)
    run(f"predict survey.csv at.csv out.{suffix} -c plane {QUICK} --at-crs 4326")
    result = geo_csrbf.read_points(f"out.{suffix}", crs=4326)
    assert list(result.columns) == ["Plane_input", "fid", "plane", "geometry"]
    np.testing.assert_allclose(result["plane"], survey["plane"], atol=1e-5)
    np.testing.assert_allclose(result.geometry.x, places.x)


def test_text_stays_text_in_a_csv(run, tmp_path):
    labels = ["=1+1", "@SUM(A1)", "-2+3", "007", "NA", 'a,"b"']
    with open("at.csv", "w", newline="") as file:
        csv.writer(file).writerows([["x", "y", "=id"], *([500_100, 5_200_900, s] for s in labels)])
    out = run(f"predict survey.csv at.csv - -c plane {QUICK}").out
    header, *rows = csv.reader(io.StringIO(out), quoting=csv.QUOTE_NONNUMERIC)
    assert header == ["x", "y", "'=id", "plane"]
    assert [row[2] for row in rows] == ["'=1+1", "'@SUM(A1)", "'-2+3", "007", "NA", 'a,"b"']
    assert rows[0][3] == pytest.approx(-30)


@pytest.mark.parametrize("has_column", [True, False])
def test_a_covariate_comes_from_its_column_or_its_raster(run, survey, has_column):
    run(f"grid survey.csv dem.tif -c elev {QUICK} -r 50")
    bands, x, y = read_raster("dem.tif")
    height = bands["elev"].astype(float)
    truth = plane(x, y) - 0.5 * height
    table = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "t": truth.ravel(), "H": height.ravel()})
    table.iloc[::3, : 3 + has_column].to_csv("t.csv", index=False)
    out = run(f"grid t.csv t.tif {QUICK} --covariates h=dem.tif --like dem.tif --json").out
    assert json.loads(out)["fits"]["t"]["coefficients"]["h"] == pytest.approx(-0.5, abs=1e-4)
    np.testing.assert_allclose(read_raster("t.tif")[0]["t"], truth, atol=1e-3)


def test_a_column_of_dates_makes_a_stack(run, survey):
    days = {"31/01/2024": 10, "02/01/2024": 20}
    parts = [survey.assign(day=day, v=survey["plane"] + shift) for day, shift in days.items()]
    pd.concat([parts[0], parts[1][5:], parts[0][:3].assign(v=lambda t: t.v + 1e-9)]).to_csv(
        "long.csv", index=False
    )
    out = run(f"grid long.csv a.nc -c v --time day {QUICK} -r 200 --json").out
    assert [fit["n"] for fit in json.loads(out)["fits"].values()] == [115, 123]
    with xr.open_dataset("a.nc") as grid:
        assert list(grid.time.dt.day) == [2, 31]
        shift = (grid["v"] - plane(grid.x, grid.y)).mean(["x", "y"])
        np.testing.assert_allclose(shift, [20, 10], atol=1e-4)


@pytest.mark.parametrize("bands", [1, 2])
def test_the_gaps_of_a_raster_are_filled(run, bands):
    transform = rasterio.Affine(50, 0, 500_000, 0, -50, 5_200_500)
    truth = plane(*(transform * np.meshgrid(np.arange(12) + 0.5, np.arange(10) + 0.5)))
    holed = truth.copy()
    holed[3:6, 4:8] = -32768
    profile = {"width": 12, "height": 10, "count": bands, "dtype": "float64", "nodata": -32768}
    with rasterio.open("holes.tif", "w", crs="EPSG:32633", transform=transform, **profile) as file:
        file.write(np.stack([holed] * bands))
    run("grid holes.tif a.tif --method tps --keep-observed")
    filled = read_raster("a.tif")[0]
    assert list(filled) == (["z"] if bands == 1 else ["band1", "band2"])
    np.testing.assert_allclose(list(filled.values()), [truth] * bands, atol=1e-4)
    assert json.loads(run("info holes.tif --json").out)["bounds"][0] == 500_025


def test_compare_and_cross_validate(run):
    scores = json.loads(run(f"compare survey.csv -c elev {UTM} --folds 2 --json").out)["scores"]
    assert list(scores) == ["csrbf", "tps"]
    assert all(0.3 < method["rmse"] < 2 for method in scores.values())
    assert (
        f"{scores['tps']['rmse']:.6g}"
        in run(f"cross-validate survey.csv -c elev {QUICK} --folds 2").out
    )


@pytest.mark.parametrize("source", ["survey.csv", "parts"])
def test_info(run, survey, tmp_path, source):
    (tmp_path / "parts").mkdir()
    survey[:50].to_parquet("parts/a.parquet")
    survey[50:].to_parquet("parts/b.parquet")
    found = json.loads(run(f"info {source} --json").out)
    assert (found["rows"], found["crs"]) == (120, None)
    assert found["bounds"] == pytest.approx([*survey.min()[:2], *survey.max()[:2]])
    assert found["columns"]["elev"]["mean"] == pytest.approx(survey["elev"].mean())
    assert "give --src-crs" in found["warnings"][0]
    assert "EPSG:32633" in run(f"info {source} {UTM}").out


def test_a_folder_of_parquet_files_on_a_cluster(run, survey, tmp_path):
    from distributed import LocalCluster

    (tmp_path / "parts").mkdir()
    survey[:50].to_parquet("parts/a.parquet")
    survey[50:].to_parquet("parts/b.parquet")
    options = f"-c elev {UTM} -r 100 --radius 400 --levels 1"
    run(f"grid survey.csv a.tif {options}")
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, scheduler_port=0, **local) as cluster:
        run(f"grid parts b.tif {options} --scheduler {cluster.scheduler_address}")
        assert cluster.scheduler.n_tasks > 0
    np.testing.assert_allclose(*(read_raster(n)[0]["elev"] for n in ("a.tif", "b.tif")), rtol=1e-6)


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from geo_csrbf.cli import execute;"
        "assert execute(['--help']) == execute(['grid', '--help']) == 0;"
        "assert not {'geo_csrbf.cli.jobs', 'numpy', 'pandas'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Examples:") == 2


@pytest.mark.parametrize("package", ["geo_csrbf", "geo_csrbf_cli"])
def test_the_command_runs_as_a_module(package):
    done = subprocess.run([sys.executable, "-m", package, "--help"], capture_output=True, text=True)
    assert done.returncode == 0 and "Usage: geo-csrbf" in done.stdout
