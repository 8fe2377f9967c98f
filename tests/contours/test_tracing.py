"""Contours against a cone, against gdal_contour, and on cells that equal the levels."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from matplotlib import cbook

from geo_csrbf import CsrbfWarning, DataError, LimitError, OptionError


@pytest.fixture
def cone(raster):
    """Its height is 100 less the distance from a place that is no cell's centre."""
    rows, columns = np.indices((201, 201))
    return raster(100 - np.hypot(rows - 100.3, columns - 99.6))


@pytest.mark.parametrize("chunks", [None, {"x": 37, "y": 200}])
@pytest.mark.parametrize("side", [1024, 100, 33])
def test_a_cone_has_the_true_lengths_and_areas(cone, traced_in, side, chunks):
    traced_in(side)
    cone, levels = cone.chunk(chunks) if chunks else cone, np.arange(10, 100, 10)
    lines, radii = cone.csrbf.contours(levels=levels), 100 - levels
    assert lines.level.tolist() == levels.tolist() and lines.is_ring.all()
    np.testing.assert_allclose(lines.length, 2 * np.pi * radii, rtol=1e-3)
    assert not shapely.is_ccw(lines.geometry.to_numpy()).any()  # Higher ground is on the right.
    bands = cone.csrbf.contours(levels=[*levels, np.inf], filled=True)
    assert bands.lower.tolist() == levels.tolist() and bands.is_valid.all()
    np.testing.assert_allclose(bands.area, -np.pi * np.diff([*radii**2, 0]), rtol=3e-3)
    assert lines.crs == bands.crs == "EPSG:32633"
    assert lines.centroid.distance(shapely.Point(500_099.6, 5e6 - 100.3)).max() < 0.01


def test_a_real_raster_agrees_with_gdal_contour(raster, traced_in, tool, tmp_path):
    traced_in(64)
    heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][:150, :170]
    dem = raster(heights.astype(float), step=90)
    dem.csrbf.to_geotiff(tmp_path / "dem.tif")
    tool("gdal_contour", "-q", "-i", "50", "-a", "level", "dem.tif", "lines.gpkg")
    tool("gdal_contour", "-q", "-i", "50", "-p", "-amax", "upper", "dem.tif", "bands.gpkg")
    # GDAL goes on for half a cell beyond the outer centres.
    centres = shapely.box(*map(float, (dem.x[0], dem.y[-1], dem.x[-1], dem.y[0])))
    theirs = gpd.read_file(tmp_path / "lines.gpkg").clip(centres).dissolve("level")
    ours = dem.csrbf.contours(interval=50).dissolve("level")
    assert ours.index.tolist() == theirs.index.tolist()
    # The two may join the four crossings of a saddle differently, by up to two cell diagonals.
    np.testing.assert_allclose(ours.length, theirs.length, rtol=0.005, atol=3 * 90)
    assert theirs.difference(ours.buffer(1)).length.sum() < 0.02 * theirs.length.sum()
    bands = gpd.read_file(tmp_path / "bands.gpkg")
    areas = bands.intersection(centres).area.groupby(bands.upper).sum()
    ours = dem.csrbf.contours(interval=50, filled=True).dissolve("upper").area
    np.testing.assert_allclose(ours, areas, atol=2e-4 * centres.area)


@pytest.mark.parametrize("step", [0.01, 30])
@pytest.mark.parametrize("holes", [0, 0.15])
def test_whole_numbers_at_whole_levels_give_valid_bands(raster, traced_in, step, holes):
    rng = np.random.default_rng(0)
    values = np.where(rng.random((30, 31)) < holes, np.nan, rng.integers(0, 4, (30, 31)))
    # A square counts whole if it has four corners, and half if it has three.
    corners = np.lib.stride_tricks.sliding_window_view(~np.isnan(values), (2, 2)).sum(axis=(2, 3))
    covered = step**2 * ((corners == 4).sum() + (corners == 3).sum() / 2)
    found = []
    for side in (1024, 7):
        traced_in(side)
        bands = raster(values, step).csrbf.contours(interval=1, filled=True)
        lines = raster(values, step).csrbf.contours(interval=1)
        assert bands.is_valid.all() and set(bands.geom_type) == {"Polygon"}
        assert bands.area.sum() == pytest.approx(covered, rel=1e-6)
        assert bands.union_all().area == pytest.approx(covered, rel=1e-6)
        found.append((np.sort(bands.area), np.sort(lines.length)))
    for whole, chunked in zip(*found, strict=True):
        np.testing.assert_allclose(chunked, whole, atol=1e-6 * step)


def test_a_flat_lake_at_a_level_has_one_shore(raster):
    distance = np.hypot(*(np.indices((41, 41)) - 20))
    rounding = np.random.default_rng(0).normal(0, 1e-13, distance.shape)
    lines = raster(np.minimum(110 - distance, 100) + rounding).csrbf.contours(levels=[100])
    assert len(lines) == 1 and lines.length[0] == pytest.approx(20 * np.pi, rel=0.1)


@pytest.mark.parametrize("marker", [np.nan, np.inf, -9999])
def test_contours_stop_at_empty_cells(raster, marker):
    values = np.tile(np.arange(10.0), (12, 1))
    values[5:7] = marker
    lines = raster(values, nodata=-9999).csrbf.contours(levels=[4.5])
    assert (lines.length.tolist(), set(lines.bounds.minx)) == ([4, 4], {500_004.5})


def test_the_order_of_the_axes_does_not_matter(cone):
    turned = cone[::-1, ::-1].T.csrbf.contours(interval=25)
    assert turned.geom_equals(cone.csrbf.contours(interval=25)).all()


@pytest.mark.parametrize(
    ("low", "high", "levels"),
    [(0.03, 0.97, np.arange(1, 20) * 5 / 100), (-130, 95, range(-120, 81, 20))],
)
def test_default_levels_are_round(raster, low, high, levels):
    assert raster([[low, high]] * 2).csrbf.contours().level.tolist() == list(levels)


def test_a_stack_has_the_same_levels_at_every_time(raster):
    times = pd.date_range("2024-01-01", periods=2, name="time")
    stack = xr.concat([raster([[0.5, 2.5]] * 2), raster([[1.5, 3.5]] * 2)], times)
    lines = stack.csrbf.contours(interval=1)
    assert list(lines) == ["time", "level", "geometry"]
    assert (lines.time.tolist(), lines.level.tolist()) == (list(times.repeat(2)), [1, 2, 2, 3])


def test_the_surface_is_contoured_and_not_its_standard_error(cone):
    grid = xr.Dataset({"z": cone, "z_stderr": cone / 100}, attrs=cone.attrs)
    assert grid.csrbf.contours(interval=50).level.max() == 50
    assert grid.csrbf.contours("z_stderr", interval=0.5).level.max() == 0.5
    with pytest.raises(OptionError, match="Name the one to contour"):
        grid.rename(z_stderr="rain").csrbf.contours()


def test_levels_that_are_never_crossed_are_warned_of(cone):
    with pytest.warns(CsrbfWarning, match="no contours"):
        lines = cone.csrbf.contours(levels=[500])
    assert list(lines) == ["level", "geometry"] and lines.empty and lines.crs == "EPSG:32633"


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"interval": 1e-4}, LimitError, r"1,41\d,\d+ levels .* Try interval=10"),
        ({"interval": 1e-320}, LimitError, "levels"),
        ({"interval": 0}, OptionError, "positive"),
        ({"interval": 5, "levels": [1]}, OptionError, "only one"),
        ({"levels": 10}, OptionError, "a list"),
        ({"levels": [1, np.nan]}, OptionError, "a list"),
        ({"levels": [5], "filled": True}, OptionError, r"levels=\[5, inf\]"),
        ({"column": "elev"}, DataError, "no variable 'elev'"),
        ({"surface": "surface.nc"}, OptionError, "the Surface"),
        ({"fill": True}, OptionError, "Did you mean 'filled'"),
    ],
)
def test_bad_options_are_refused(cone, options, error, message):
    with pytest.raises(error, match=message):
        cone.csrbf.contours(**options)


def test_grids_without_squares_are_refused(cone):
    with pytest.raises(DataError, match="Every cell"):
        cone.where(False).csrbf.contours()
    with pytest.raises(DataError, match="201 x 1 cells"):
        cone[:1].csrbf.contours()


def test_only_a_derived_variable_is_passed_over(raster):
    cells = raster(np.arange(16.0).reshape(4, 4))
    derived = xr.Dataset({"z": cells, "z_stderr": cells / 99, "z_exceedance 1.0": cells / 99})
    assert list(derived.csrbf.contours(levels=[5.5]).level) == [5.5]
    with pytest.raises(OptionError, match="Name the one to contour"):
        xr.Dataset({"z": cells, "z_2020": cells}).csrbf.contours()


@pytest.mark.parametrize("lake", [0.7, 0.3, 1234.56])
def test_a_lake_in_single_precision_equals_its_level(raster, lake):
    values = np.full((5, 5), lake + 1)
    values[1:4, 1:4] = lake
    cells = raster(values.astype(np.float32))
    assert cells.csrbf.contours(levels=[lake, lake + 2], filled=True).area.sum() == 16
    below = cells.csrbf.contours(levels=[lake - 1, lake, lake + 2], filled=True)
    assert list(below.lower) == [lake]
