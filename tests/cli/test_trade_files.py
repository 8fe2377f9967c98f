"""Files in the shapes that surveyors and geophysicists use, through the command."""

import json
import re
import shutil
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr

from geo_csrbf.cli import wording
from geo_csrbf.io.readers.tables import headers

FILES = Path(__file__).parents[1] / "data" / "readers"
CASES = pd.read_csv(FILES / "files.csv", keep_default_na=False).to_dict("records")
OWN_CRS = (".las", ".gpkg", ".gpx", ".kml", ".nc")
LINES = (".gpkg", ".kml")
EXACT = "--method tps --smoothing 0"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_the_surface_passes_through_a_known_point(run, case):
    name = shutil.copy(FILES / case["file"], case["file"])
    flags = "" if name.endswith(OWN_CRS) else f"--src-crs {case['epsg']}"
    column = case["column"] and f"-c {case['column']}"
    Path("at.csv").write_text(f"x,y\n{case['x']},{case['y']}\n")
    line = f"predict {name} at.csv out.csv --at-crs {case['epsg']} {EXACT} --json"
    if case["may_ask"]:
        refusal = run(f"{line} {flags}", 1).err
        remedy = re.search(r"--(names|column|layer) [\w:]+(?= if| or the like|\.$)", refusal)[0]
        column, flags = (remedy, flags) if "column" in remedy else ("", f"{flags} {remedy}")
    fitted = json.loads(run(f"{line} {flags} {column}").out)["columns"][0]
    # A surface passes through the mean of a station's three depths.
    expected = case["value"] - (name == "odv_compact.txt")
    assert pd.read_csv("out.csv")[fitted][0] == pytest.approx(expected, abs=0.02)
    found = json.loads(
        run(f"info {name} {flags} --json" + " --densify none" * name.endswith(LINES)).out
    )
    assert f"EPSG:{case['epsg']}" in found["crs"]
    described = headers.find(case["column"] or column[9:] or "z", list(found["columns"]), name)
    assert found["columns"][described]["values"] == case["values"]


def test_compact_dates_label_a_stack(run):
    line = f"grid {FILES}/ghcn_yyyymmdd.csv a.nc -c TMAX --time DATE --nodata -9999 -r 9000"
    run(f"{line} --method tps")
    with xr.open_dataset("a.nc") as grid:
        assert list(grid.indexes["time"]) == list(pd.to_datetime(["2024-01-31", "2024-02-01"]))


def test_an_embankment_of_two_vertex_lines_keeps_its_height(run):
    heights = {-12: 100, -4: 104, 4: 104, 12: 100}
    lines = [shapely.LineString([(0, y, z), (400, y, z)]) for y, z in heights.items()]
    ground = [shapely.Point(x, y, 100) for x in range(0, 401, 40) for y in (-60, -25, 25, 60)]
    gpd.GeoSeries([*lines, *ground], crs=32633).translate(5e5, 5e6).to_file("bank.gpkg")
    Path("at.csv").write_text("x,y\n500207,5000004\n500133,4999988\n")
    run(f"predict bank.gpkg at.csv dense.csv {EXACT}")
    run(f"predict bank.gpkg at.csv bare.csv {EXACT} --densify none")
    np.testing.assert_allclose(pd.read_csv("dense.csv")["z"], [104, 100], atol=0.1)
    assert pd.read_csv("bare.csv")["z"][0] < 101


@pytest.mark.parametrize("stack", ["", "--time day"])
def test_the_column_of_tracks_reaches_the_fit(run, survey, monkeypatch, stack):
    from geo_csrbf.ingest import cleaning

    seen, clean = [], cleaning.clean
    monkeypatch.setattr(cleaning, "clean", lambda raw, *rest: seen.append(raw) or clean(raw, *rest))
    survey.assign(Pass=np.tile(list("abc"), 40), day=np.repeat([1, 2], 60)).to_csv("t.csv")
    run(f"grid t.csv a.tif -c plane --src-crs 32633 -r 500 --levels 1 --tracks pass {stack}")
    tracks = pd.Series(seen[0].tracks, seen[0].xy @ [1, 1j])[survey["x"] + 1j * survey["y"]]
    assert list(pd.factorize(tracks)[0]) == [0, 1, 2] * 40


def test_the_remedy_for_a_fourth_dimension_works(run):
    values = np.arange(4.0).reshape(2, 2, 1, 1) + np.zeros((4, 4))
    axes = {"x": np.arange(4.0), "y": np.arange(4.0)}
    xr.Dataset({"t": (("time", "depth", "y", "x"), values)}, axes).to_netcdf("in.nc")
    line = "grid in.nc a.tif --method tps --src-crs planar"
    remedy = re.search(r"with (--layer .*)\.$", run(line, 1).err)[1]
    run(f"{line} {remedy}")
    with rasterio.open("a.tif") as file:
        np.testing.assert_allclose(file.read().mean(axis=(1, 2)), [0, 2], atol=1e-6)


def test_the_remedy_for_a_wrong_crs_works(run, survey):
    Path("survey.prj").write_text(pyproj.CRS(32633).to_wkt())
    places = gpd.points_from_xy(survey["x"] / 1e4, survey["y"] / 1e4 - 470, crs=32633)
    gpd.GeoDataFrame(survey[["plane"]], geometry=places).to_file("a.gpkg")
    warned = run("grid a.gpkg a.tif --method tps").err
    assert "set_crs" not in warned
    run("grid a.gpkg b.tif --method tps " + re.search(r"--src-crs \d+", warned)[0])


def test_no_python_call_is_left_in_a_remedy():
    message = (
        "Average them with .groupby('time').mean(), or keep one with .drop_duplicates('time')."
    )
    assert wording.in_flags(message).endswith("give --time time.")
    assert wording.in_flags("Declare theirs with .set_crs().") == "Declare theirs with --at-crs."
