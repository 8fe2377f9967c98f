"""What the command does without: geometries, memory for its input, and unused libraries."""

import subprocess
import sys

import dask
import geopandas as gpd
import numpy as np
import pyproj
import pytest
import rasterio

from geo_csrbf.cli import scheduler
from geo_csrbf.ingest import spilling

GRID = "grid survey.csv out.tif --column plane --resolution 100"


def test_a_spilled_table_is_gridded_without_geometries(survey, run, monkeypatch):
    monkeypatch.setattr(spilling, "SMALLEST_BYTES", 1)
    monkeypatch.delattr(gpd, "points_from_xy")
    run(f"{GRID} --src-crs 32633 --residuals residuals.csv")
    with rasterio.open("out.tif") as file:
        x, y = file.xy(*np.indices(file.shape).reshape(2, -1))
        plane = 3 + 0.03 * (np.array(x) - 500_000) - 0.04 * (np.array(y) - 5_200_000)
        np.testing.assert_allclose(file.read(1).ravel(), plane, atol=1e-5)
    written = np.genfromtxt("residuals.csv", delimiter=",", names=True)
    np.testing.assert_allclose(written["observed"], survey["plane"])


def test_a_fit_kept_on_disk_gives_the_same_raster(survey, run, monkeypatch):
    rng = np.random.default_rng(1)
    x, y = rng.uniform(0, 1000, (2, 4000))
    z = np.sin(x / 90) * np.cos(y / 70) + rng.normal(0, 0.05, len(x))
    np.savetxt("many.csv", np.c_[x, y, z], delimiter=",", header="x,y,z", comments="")
    line = "grid many.csv {}.tif --src-crs 32633 --resolution 20 --mask 30"
    run(line.format("memory"))
    moved = []

    def recording(value):
        moved.append(type(value).__name__)
        return spilling.moved_to_disk(value)

    monkeypatch.setattr(scheduler, "IN_MEMORY_POINTS", 0)
    monkeypatch.setattr(scheduler, "moved_to_disk", recording)
    with dask.config.set(scheduler=scheduler.SpillingScheduler()):
        run(line.format("disk"))
    assert {"Points", "SolvedChunk"} <= set(moved)
    with rasterio.open("memory.tif") as memory, rasterio.open("disk.tif") as disk:
        np.testing.assert_array_equal(disk.read(), memory.read())


def test_a_text_job_imports_no_library_that_it_does_not_use(survey, run):
    run(f"{GRID} --src-crs 32633")  # Compiles, if nothing has yet.
    command = [sys.executable, "-X", "importtime", "-m", "geo_csrbf", *GRID.split()]
    done = subprocess.run(
        [*command, "--src-crs", "32633", "--overwrite"], capture_output=True, text=True, check=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "rasterio" in imported
    unused = {"distributed", "dask.dataframe", "matplotlib", "pyogrio", "numba.np.linalg"}
    assert not imported & unused
    assert "compiling" not in done.stderr


@pytest.mark.parametrize(
    ("source", "target", "vertical", "warned"),
    [
        ("32633", "32633+5773", 5773, False),
        ("32633", "25833+7837", 7837, False),
        ("32633+5773", "25833+5773", 5773, False),
        ("32633+5773", "32633+3855", 5773, True),
    ],
)
def test_the_vertical_part_of_crs_is_kept(survey, run, source, target, vertical, warned):
    said = run(f"{GRID} --src-crs EPSG:{source} --crs EPSG:{target}").err
    with rasterio.open("out.tif") as file:
        parts = pyproj.CRS(file.crs.to_wkt()).sub_crs_list
    assert [part.to_epsg() for part in parts] == [int(target[:5]), vertical]
    assert ("never transformed" in said) == warned
