"""Our NetCDF files, judged by the IOOS compliance checker for the version that they declare."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import geo_csrbf
from geo_csrbf.cli import execute
from geo_csrbf.io.writers.formats import write_raster

DEPTH = {"units": "m", "positive": "down", "standard_name": "depth", "axis": "Z"}
QUICK = {"method": "tps", "resolution": 20_000}


def stations(dimension, labels, attrs=None):
    x, y = np.random.default_rng(0).uniform(0, 1, (2, 30))
    values = (dimension, "station"), x + np.arange(2)[:, None], {"units": "K"}
    places = {"lon": ("station", 11 + x), "lat": ("station", 47 + y)}
    return xr.Dataset({"t": values}, {dimension: (dimension, labels, attrs), **places})


def faults(path):
    checks = pytest.importorskip("compliance_checker.suite").CheckSuite()
    checks.load_all_available_checkers()
    with checks.load_dataset(str(path)) as file:
        version = file.Conventions.replace("CF-", "cf:")
        results, failures = checks.run_all(file, [version], skip_checks=[])[version]
    assert results
    return [*failures, *(m for one in results if one.value[0] < one.value[1] for m in one.msgs)]


@pytest.mark.parametrize(
    ("dimension", "labels", "attrs"),
    [
        ("time", pd.to_datetime(["1950-01-01 00:00:00", "2024-01-31 12:00:01"]), None),
        ("time", xr.date_range("2000", periods=2, calendar="360_day", use_cftime=True), None),
        ("depth", [0, 10], DEPTH),
        ("member", [1, 2**40], None),
        ("species", ["cod", "Köhler"], None),
    ],
    ids=["dates", "calendar", "depth", "long numbers", "text"],
)
def test_a_stack_conforms_and_keeps_its_labels(tmp_path, dimension, labels, attrs):
    grid = geo_csrbf.smooth(stations(dimension, labels, attrs), stderr=True, **QUICK)
    path = write_raster(grid, tmp_path / "a.nc")
    assert faults(path) == []
    with xr.open_dataset(path) as read:
        assert list(read.indexes[dimension]) == list(labels)


@pytest.mark.parametrize("crs", [4326, 3413, 3035, 2154, 24200, "EPSG:25832+7837"])
def test_the_grid_mapping_conforms(tmp_path, crs):
    points = stations("depth", [0, 10]).isel(depth=0, drop=True)
    grid = geo_csrbf.smooth(points, crs=crs, method="tps", resolution="20 km")
    assert faults(write_raster(grid, tmp_path / "a.nc")) == []


def test_draws_conform(tmp_path):
    surface = geo_csrbf.fit(stations("depth", [0, 10], DEPTH))
    assert faults(write_raster(surface.simulate(2, resolution=20_000), tmp_path / "a.nc")) == []


def test_xarray_too_writes_no_long_integers(tmp_path):
    grid = geo_csrbf.smooth(stations("time", pd.date_range("2024", periods=2)), **QUICK)
    grid.to_netcdf(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc", decode_cf=False) as read:
        assert {variable.dtype.name for variable in read.variables.values()} == {"float64", "int32"}


def test_a_stacked_axis_keeps_its_attributes_through_saving(tmp_path):
    data = stations("depth", [0, 10], DEPTH | {"bounds": "depth_bounds"})
    geo_csrbf.fit(data, method="tps").save(tmp_path / "surface.nc")
    grid = geo_csrbf.load(tmp_path / "surface.nc").grid(resolution=20_000)
    assert grid["depth"].attrs == DEPTH
    assert not [name for name in grid["t"].attrs if "positive" in name]


@pytest.mark.parametrize(("flags", "axis"), [([], "depth"), (["--time", "depth"], "time")])
def test_the_command_keeps_them(tmp_path, monkeypatch, flags, axis):
    monkeypatch.chdir(tmp_path)
    stations("depth", [0, 10], DEPTH).to_netcdf("in.nc")
    assert execute(["grid", "in.nc", "a.nc", "-c", "t", "--method", "tps", "-r9000", *flags]) == 0
    with xr.open_dataset("a.nc") as read:
        assert DEPTH.items() <= read[axis].attrs.items()
