"""Everything that the manual shows must run: Python and shell blocks, examples and notebooks."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import dask
import geopandas as gpd
import laspy
import matplotlib
import nbformat
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from matplotlib import pyplot

import geo_csrbf
from geo_csrbf.cli import execute

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
SHELL_BLOCK = re.compile(r"^```sh\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name(path):
    return path.name


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    """A reader has neither our files nor a screen, and what a page sets must not outlive it."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    with matplotlib.rc_context(), dask.config.set(scheduler=None):
        yield
    pyplot.close("all")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=name
)
def test_python_blocks_run_in_order(page):
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    blocks = list(PYTHON_BLOCK.finditer(text))
    assert len(blocks) == text.count("```python"), "a block is indented or is not closed"
    for block in blocks:
        # Blank lines in front, so that a traceback points to the line of the page.
        code = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        exec(compile(code, page, "exec"), namespace)


@pytest.fixture
def readers_files():
    """The files that the shell blocks take a reader to have."""
    rng = np.random.default_rng(0)
    east, north = rng.uniform(0, 100, (2, 60))
    elev = 103 + np.sin(east / 30) * np.cos(north / 40) + rng.normal(0, 0.02, 60)
    table = pd.DataFrame({"x": 500_000 + east, "y": 5_000_000 + north, "elev": elev})
    points = gpd.GeoDataFrame(table[["elev"]], geometry=gpd.points_from_xy(table.x, table.y))
    points = points.set_crs(32633)
    table.to_csv("survey.csv", index=False)
    table[["x", "y"]].to_csv("wells.csv", index=False)
    for file in ("survey.xyz", "soundings.xyz"):
        table.to_csv(file, sep=" ", header=False, index=False)
    points.to_file("survey.gpkg")
    for file in ("piles.gpkg", "site.gpkg"):
        gpd.GeoSeries([shapely.Point(500_050, 5_000_050).buffer(20)], crs=32633).to_file(file)
    geo_csrbf.fit(points, "elev").save("earlier.nc")

    lidar = laspy.create(point_format=6)
    lidar.header.add_crs(pyproj.CRS(32633))
    lidar.x, lidar.y, lidar.z = table.to_numpy().T
    lidar.classification = np.full(60, 2)
    lidar.write("tile.laz")

    lon, lat = np.linspace(9, 9.1, 12), np.linspace(46.1, 46, 12)
    dem = xr.DataArray(np.outer(np.cos(70 * lat), np.sin(99 * lon)), {"lat": lat, "lon": lon})
    dem = dem.assign_attrs(crs="EPSG:4326")
    dem.csrbf.to_geotiff("dem.tif")
    dem.where(rng.random(dem.shape) > 0.1).csrbf.to_geotiff("holes.tif")
    stations = pd.DataFrame({"lon": 9 + east / 1000, "lat": 46 + north / 1000})
    stations.assign(tmax=elev - 80).to_csv("stations.csv", index=False)
    stations.assign(jan=elev, feb=elev + 1, mar=elev + 2).to_csv("months.csv", index=False)
    days = [stations.assign(date=f"2024-01-0{day}", rain=day * elev) for day in (1, 2)]
    pd.concat(days).to_csv("gauges.csv", index=False)


def run_shell_line(line):
    """Ours run in this process. Those that set up or start these tests can only be checked."""
    match shlex.split(line, comments=True):
        case []:
            pass
        case ["geo-csrbf", *arguments]:
            assert execute(arguments) == 0, line
        case ["gmt" | "gdal_grid" as program, *_]:
            if shutil.which(program):
                subprocess.run(line, shell=True, check=True, capture_output=True)
        case ["make", target, *_]:
            assert f"\n{target}:" in (ROOT / "Makefile").read_text("utf-8"), line
        case ["pip", "install", *_, wanted]:
            project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
            assert set(re.findall(r"\w+", wanted)) <= set(project["optional-dependencies"]), line
        case ["python", "-m", module, *_]:
            own = ROOT.joinpath(*module.split(".")).with_suffix(".py")
            assert module in ("venv", "pytest") or own.exists(), line
        case ["python", script, *_]:
            assert (ROOT / script).exists(), line
        case _:
            assert line.startswith(".venv"), f"This test cannot run: {line}"


@pytest.mark.parametrize("page", [p for p in PAGES if "```sh" in p.read_text("utf-8")], ids=name)
def test_shell_blocks_run_in_order(page, readers_files):
    text = page.read_text("utf-8")
    blocks = SHELL_BLOCK.findall(text)
    assert len(blocks) == text.count("```sh"), "a block is indented or is not closed"
    for block in blocks:
        for line in block.replace("\\\n", " ").splitlines():
            run_shell_line(line)
        for raster in Path().glob("elev.*"):  # Blocks are alternatives, not steps.
            raster.unlink()


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_relative_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/[!_]*.py")), ids=name)
def test_examples_run(script, monkeypatch, capsys, tmp_path):
    # An example that takes any arguments must take this one.
    monkeypatch.setattr(sys, "argv", [str(script), "--quick"])
    monkeypatch.syspath_prepend(script.parent)
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out or any(tmp_path.iterdir())


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/gallery/*.py")), ids=name)
def test_gallery_scripts_draw_the_pictures_on_their_page(script):
    runpy.run_path(str(script), run_name="__main__")
    picture = f"{script.stem}.png"
    assert pyplot.imread(picture).std() > 0.05
    page = (ROOT / "docs/gallery.md").read_text("utf-8")
    assert f"(gallery/{picture})" in page and f"gallery/{script.name})" in page
    # The block beside the picture is not run on its own, so each line must be one of the script's.
    shown = re.search(rf"{picture}\)\n\n```py\n(.+?)\n```", page, re.DOTALL)[1]
    assert set(shown.splitlines()) <= set(script.read_text("utf-8").splitlines())


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.ipynb")), ids=name)
def test_notebooks_run_and_are_stored_without_outputs(path):
    notebook, namespace = nbformat.read(path, as_version=4), {"__name__": "__main__"}
    nbformat.validate(notebook)
    for number, cell in enumerate(notebook.cells):
        if cell.cell_type == "code":
            assert not cell.outputs
            exec(compile(cell.source, f"{path.name}, cell {number}", "exec"), namespace)
