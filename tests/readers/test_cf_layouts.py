"""CF's marks for invalid values, its ragged arrays, and places that vary along time."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import geo_csrbf
from geo_csrbf.core.points import Points
from geo_csrbf.errors import CsrbfWarning, DataError
from geo_csrbf.geo import cf
from geo_csrbf.ingest.from_xarray import from_xarray
from geo_csrbf.ingest.source import Selection

pytestmark = pytest.mark.filterwarnings("error::geo_csrbf.errors.CsrbfWarning")

RNG = np.random.default_rng(0)
DAYS = pd.date_range("2024-01-01", periods=3)


def samples(dataset, column="v", **options):
    """Every (slice, x, y, value) that the fit would be given, sorted, and the slices' labels."""
    source = from_xarray(dataset, Selection((column,), **options))
    parts = [source.rows] if isinstance(source.rows, Points) else [p.compute() for p in source.rows]
    xy, values = (np.concatenate([getattr(p, name) for p in parts]) for name in ("xy", "values"))
    rows, slices = np.nonzero(np.isfinite(values))
    found = zip(slices, *xy[rows].T, values[rows, slices], strict=True)
    return sorted(found), source.variables[0].labels


@pytest.mark.parametrize(
    ("dtype", "attrs"),
    [
        ("f4", {}),
        ("i2", {}),
        ("f4", {"valid_range": np.array([0.1, 60], "f4")}),
        ("f8", {"valid_max": 60.0}),
        ("i4", {"valid_min": np.int32(2)}),
        ("i2", {"scale_factor": 0.1, "add_offset": 5.0, "valid_range": np.array([1, 60], "i2")}),
        ("i2", {"scale_factor": np.float32(0.01), "add_offset": np.float32(273.15)}),
    ],
)
@pytest.mark.parametrize("decode", [True, False])
def test_invalid_and_unwritten_values_agree_with_netcdf4(tmp_path, dtype, attrs, decode):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("n", 6)
        variable = file.createVariable("v", dtype, "n")
        variable[:5] = [0.1, 1, 60, 61, 999]
        variable.setncatts(attrs)
    with netCDF4.Dataset(path) as file, xr.open_dataset(path, mask_and_scale=decode) as dataset:
        expected = file["v"][:].astype(float).filled(np.nan)
        np.testing.assert_allclose(cf.decoded(dataset["v"]), expected, rtol=1e-6)
        assert np.isnan(expected[-1])


def test_a_range_that_arithmetic_has_outdated_is_ignored(tmp_path):
    xr.DataArray([280.0], attrs={"valid_range": [150.0, 350.0]}).to_netcdf(tmp_path / "a.nc")
    with xr.set_options(keep_attrs=True):
        assert cf.decoded(xr.load_dataarray(tmp_path / "a.nc") - 273).values.tolist() == [7]


X, Y = RNG.uniform(0, 100, (2, 5))
STATION, DAY = np.delete(np.divmod(np.arange(15), 3), 4, axis=1)
VALUES = RNG.normal(size=14)
SERIES = xr.Dataset(
    {"v": ("obs", VALUES)},
    {"x": ("station", X), "y": ("station", Y), "time": ("obs", DAYS[DAY])},
    {"featureType": "timeSeries"},
)
COUNTS = xr.Variable("station", np.bincount(STATION), {"sample_dimension": "obs"})


def padded(values, fill):
    table = np.full((5, 3), fill, values.dtype)
    table[STATION, pd.Series(STATION).groupby(STATION).cumcount()] = values
    return ("station", "obs"), table


LAYOUTS = {
    "contiguous": SERIES.assign(row_size=COUNTS),
    "indexed": SERIES.assign(at=("obs", STATION, {"instance_dimension": "station"})).isel(
        obs=RNG.permutation(14)
    ),
    "padded": SERIES.drop_dims("obs").assign(
        v=padded(VALUES, np.nan), time=padded(DAYS[DAY].values, "NaT")
    ),
    "trajectories": SERIES.assign(row_size=COUNTS).assign_coords(
        x=("obs", X[STATION]), y=("obs", Y[STATION])
    ),
}


@pytest.mark.parametrize("dataset", LAYOUTS.values(), ids=LAYOUTS)
def test_series_of_unequal_length_are_a_stack(dataset):
    found, labels = samples(dataset)
    assert found == sorted(zip(DAY, X[STATION], Y[STATION], VALUES, strict=True))
    assert list(labels) == list(DAYS)


def test_counts_that_do_not_fit_are_refused():
    with pytest.raises(DataError, match="'row_size' does not fit"):
        samples(SERIES.assign(row_size=COUNTS.copy(data=COUNTS.values * 2)))


def wrf(drift):
    y, x = np.mgrid[:4, :5].astype(float)
    shift, dims = drift * np.arange(3.0)[:, None, None], ("Time", "south_north", "west_east")
    coordinates = {
        "XLONG": (dims, 10 + (x + shift) / 50, {"units": "degree_east"}),
        "XLAT": (dims, 50 + (y + 0 * shift) / 50, {"units": "degree_north"}),
        "XTIME": ("Time", DAYS),
    }
    values = np.arange(3.0)[:, None, None] + 0 * x
    attrs = {"standard_name": "wind_from_direction", "units": "degree"}
    return xr.Dataset({"v": (dims, values, attrs)}, coordinates)


@pytest.mark.parametrize("drift", [0, 0.3])
@pytest.mark.parametrize("lazy", [False, True])
def test_places_that_vary_along_time_are_a_stack(drift, lazy):
    dataset = wrf(drift)
    found, labels = samples(dataset.chunk(Time=1) if lazy else dataset)
    x, y, v = (dataset[name].values.ravel() for name in ("XLONG", "XLAT", "v"))
    assert found == sorted(zip(v, x, y, v, strict=True))
    assert list(labels) == list(DAYS)
    assert from_xarray(dataset, Selection()).variables[0].attrs == dataset["v"].attrs


def test_drifting_places_give_a_surface_for_each_time():
    grid = geo_csrbf.smooth(wrf(0.3), "v", method="tps", resolution=2000)
    np.testing.assert_allclose(grid["v"].mean(["x", "y"]), [0, 1, 2], atol=1e-6)


def test_too_few_places_for_a_stack_are_pooled_aloud():
    with pytest.warns(CsrbfWarning, match="fitted as one surface"):
        assert samples(wrf(0.3).isel(south_north=0, west_east=[0, 1]))[1] is None


@pytest.mark.parametrize(
    "labels", [list("abab"), [7, 9, 7, 9], DAYS[[0, 1, 0, 1]], [b"a", b"b"] * 2]
)
@pytest.mark.parametrize("lazy", [False, True])
def test_tracks_may_be_of_any_type(labels, lazy):
    dataset = wrf(0).isel(Time=0).assign(line=("south_north", labels))
    source = from_xarray(dataset.chunk() if lazy else dataset, Selection(tracks="line"))
    rows = source.rows[0].compute() if lazy else source.rows
    assert list(pd.factorize(rows.tracks)[0]) == list(np.repeat([0, 1, 0, 1], 5))
    assert [variable.name for variable in source.variables] == ["v"]
