import contextlib
import subprocess
import sys
import warnings

import pytest
from hypothesis import given
from hypothesis import strategies as st

import geo_csrbf
from geo_csrbf import CsrbfError, CsrbfWarning, OptionError
from geo_csrbf.options import FitOptions, GridOptions, PredictOptions


def test_importing_loads_nothing_heavy_and_accessors_follow_their_libraries():
    pytest.importorskip("dask_geopandas")
    script = """
import sys, geo_csrbf
assert not {"numpy", "pandas", "xarray", "dask", "numba", "rasterio"} & set(sys.modules)
import dask_geopandas, geopandas, xarray
frame = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy([0], [0]))
assert frame.csrbf.fit and xarray.Dataset().csrbf.grid and xarray.DataArray().csrbf.to_geotiff
assert dask_geopandas.from_geopandas(frame, 1).csrbf.smooth
"""
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", script], check=True)


def test_every_export_resolves():
    assert all(getattr(geo_csrbf, name).__name__ == name for name in geo_csrbf.__all__)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"raduis": 5}, "Did you mean 'radius'"),
        ({"spacing": 5}, "Did you mean 'resolution'"),
        ({"method": "tsp"}, "Did you mean 'tps'"),
        ({"radius": -1}, "positive"),
        ({"radius": "2 furlongs"}, "unknown unit"),
        ({"radius": "0.1 deg"}, "is an angle"),
        ({"radius": [100, 200]}, "needs levels=1"),
        ({"levels": 1.5}, "whole number"),
        ({"smoothing": -1}, "number ≥ 0"),
        ({"anisotropy": (30, 0.5)}, "long over the short"),
        ({"method": "tps", "df": 10, "smoothing": 1.0}, "only one"),
        ({"bounds": (0, 1, 1, 0)}, "minimum below"),
        ({"bounds": (1, 0, 0, 1)}, "xmin above xmax"),
        ({"like": "a.tif", "resolution": 5}, "not both"),
        ({"derivatives": "slop"}, "Did you mean 'slope'"),
        ({"mask": "hul"}, "Did you mean 'hull'"),
        ({"stderr": "no"}, "True or False"),
        ({"chunks": 0}, "cells a side"),
        ({"interval": 0.9}, "give it to predict"),
        ({"keep_observed": True}, "needs a regular raster"),
    ],
)
def test_a_bad_option_is_named_with_its_remedy(survey, options, message):
    with pytest.raises(OptionError, match=message):
        survey.csrbf.smooth("elev", **options)


def test_an_option_of_the_other_step_is_sent_there(survey, surface):
    with pytest.raises(OptionError, match=r"give it to grid\(\)"):
        survey.csrbf.fit("elev", resolution=5)
    with pytest.raises(OptionError, match=r"give it to fit\(\)"):
        surface.grid(radius=5)


@pytest.mark.parametrize(
    "options",
    [{"method": "tps", "radius": 300}, {"df": 10}, {"noise": 1}, {"x": "east"}, {"z_unit": "m"}],
)
def test_an_option_without_effect_warns_at_the_callers_line(survey, options):
    with pytest.warns(CsrbfWarning, match="no effect") as caught:
        survey.csrbf.smooth("elev", **options)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("crs", "length", "expected"),
    [(32633, "0.3 km", 300), (32633, "1000ft", 304.8), (2227, "100 m", 100 * 3937 / 1200)],
)
def test_lengths_are_converted_to_the_units_of_the_crs(sample, crs, length, expected):
    grid = sample(crs=crs).csrbf.smooth("elev", radius=length, resolution=length, levels=1)
    assert grid.attrs["radius"] == pytest.approx(expected, rel=1e-12)
    assert float(grid.x[1] - grid.x[0]) == pytest.approx(expected)


def test_a_unit_needs_a_crs(sample):
    with pytest.raises(OptionError, match="no CRS to convert it to"):
        sample(crs=None).csrbf.fit("elev", radius="2 km")


_scalars = st.one_of(
    st.none(), st.booleans(), st.integers(), st.floats(), st.just(10**400), st.text(max_size=6)
)
_values = st.one_of(
    _scalars, st.lists(_scalars, max_size=4), st.dictionaries(st.text(max_size=2), _scalars)
)


@pytest.mark.parametrize("kind", [FitOptions, GridOptions, PredictOptions])
@given(value=_values)
def test_any_value_is_accepted_or_gets_our_own_error(kind, value):
    # PROJ takes any text for a name to search its database for, which is slow.
    for name in (name for name in kind.names() if "crs" not in name):
        with contextlib.suppress(CsrbfError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            assert isinstance(kind.parse({name: value}), kind)
