import pickle

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely
import xarray as xr
from dask.callbacks import Callback
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from geo_csrbf import CsrbfWarning, FileError, LimitError, OptionError


def evaluations(grid):
    """How many tasks evaluate the surface when the grid is computed."""
    keys = []
    with Callback(pretask=lambda key, *_: keys.append(key)):
        grid.compute(optimize_graph=False)
    return sum(key[0].startswith("evaluate") for key in keys)


def test_the_default_grid_covers_the_points_and_follows_the_truth(surface, hills):
    grid = surface.grid()
    assert grid.elev.shape == (200, 200)
    truth = hills((grid.x - 5e5) / 1000, (grid.y - 5e6) / 1000)
    assert np.sqrt(((grid.elev - truth) ** 2).mean()) < 1.5


def test_the_grid_is_lazy_and_its_graph_holds_no_cells(surface, no_computing):
    with no_computing():
        grid = surface.grid(resolution=0.1, stderr=True, derivatives="slope", mask="hull")
    assert grid.elev.size > 9e7 and grid.elev.chunks[0][0] == 1024
    assert len(pickle.dumps(dict(grid.__dask_graph__()))) < 1e6


def test_one_evaluation_serves_every_variable_of_a_chunk(surface):
    grid = surface.grid(resolution=50, chunks=10, stderr=True, derivatives=True)
    assert len(grid.data_vars) == 8 and evaluations(grid) == 4


def test_chunks_do_not_change_the_result(surface):
    grids = [surface.grid(resolution=25, stderr=True, chunks=c) for c in (-1, (7, 13))]
    xr.testing.assert_allclose(*grids, rtol=1e-9)


def test_predict_agrees_with_the_grid_on_the_index_it_was_given(surface, cell_centres):
    grid = surface.grid(resolution=100, stderr=True)
    at = cell_centres(grid).sample(frac=1, random_state=0).to_crs(4326)
    found = surface.predict(at, stderr=True, interval=0.95)
    assert found.index.equals(at.index) and found.geometry.equals(at.geometry)
    assert list(found) == ["elev", "elev_stderr", "elev_lower", "elev_upper", "geometry"]
    for name in grid.data_vars:
        assert_allclose(found[name].sort_index(), grid[name].values.ravel(), rtol=1e-6)


def test_intervals_cover_new_observations_of_any_weight(sample):
    rng = np.random.default_rng(3)
    frame = sample(4000).assign(w=rng.choice([1.0, 9.0], 4000))
    frame["elev"] += rng.normal(0, 20 / np.sqrt(frame.w))
    new = frame[1000:]
    found = frame[:1000].csrbf.fit("elev", weights="w").predict(new, interval=0.9)
    covered = new.elev.between(found.elev_lower, found.elev_upper)
    assert_allclose(covered.groupby(new.w).mean(), 0.9, atol=0.03)


def test_predict_gives_nan_for_a_missing_place_and_nothing_for_none(surface, survey):
    survey.loc[1, "geometry"] = None
    with pytest.warns(CsrbfWarning, match="1 of 3 points"):
        assert surface.predict(survey[:3]).elev.isna().tolist() == [False, True, False]
    assert surface.predict(survey[:0], stderr=True).shape == (0, 3)


@pytest.mark.parametrize("y_step", [-1, 1])
def test_like_copies_a_raster_in_either_direction(surface, tmp_path, y_step):
    expected = surface.grid(crs=4326, resolution=(0.001, 0.0007)).load()
    flipped = expected.isel(y=slice(None, None, -y_step))
    xr.testing.assert_allclose(surface.grid(like=flipped.elev), expected)
    renamed = flipped.drop_vars("spatial_ref").rename(x="lon", y="lat")
    assert surface.grid(like=renamed).indexes["y"].equals(expected.indexes["y"])

    corner = float(flipped.x[0]) - 0.0005, float(flipped.y[0]) - y_step * 0.00035
    transform = rasterio.Affine(0.001, 0, corner[0], 0, y_step * 0.0007, corner[1])
    height, width = expected.elev.shape
    with rasterio.open(
        tmp_path / "a.tif", "w", "GTiff", width, height, 1, 4326, transform, "uint8"
    ):
        pass
    xr.testing.assert_allclose(surface.grid(like=tmp_path / "a.tif"), expected)


def test_a_bad_like_is_refused(surface, tmp_path):
    with pytest.raises(FileError, match=r"nothing\.tif"):
        surface.grid(like=tmp_path / "nothing.tif")
    with pytest.raises(OptionError, match="not a regular grid"):
        surface.grid(like=xr.Dataset(coords={"x": [0, 1, 5], "y": [0, 1]}))


@pytest.mark.parametrize("resolution", [2, 0.01, 1e-320])
def test_an_absurd_grid_is_refused_before_the_fit(sample, monkeypatch, resolution):
    monkeypatch.setattr("geo_csrbf.engine.fit_splines", pytest.fail)
    with pytest.raises(LimitError, match=r"cells.*coarser resolution.*add crs=4326"):
        sample(box=(14, 45, 16, 46), crs=4326).csrbf.smooth("elev", resolution=resolution)


def test_a_grid_that_is_surely_a_mistake_warns(surface):
    with pytest.warns(CsrbfWarning, match="holds none of the points"):
        surface.grid(bounds=(14, 45, 16, 46))
    with pytest.warns(CsrbfWarning, match="single cell.*in degrees"):
        surface.grid(crs=4326, resolution=100)


def test_a_distance_mask_matches_brute_force(surface, survey, cell_centres):
    grid = surface.grid(resolution=20, mask="0.04 km", chunks=11, crs=3035)
    centres = cell_centres(grid).to_crs(32633).get_coordinates()
    near = cdist(centres, survey.get_coordinates()).min(axis=1) <= 40
    assert 0.3 < near.mean() < 0.7
    assert_array_equal(grid.elev.notnull().values.ravel(), near)
    whole = surface.grid(like=grid).elev
    xr.testing.assert_allclose(grid.elev, whole.where(grid.elev.notnull()))


def test_a_hull_mask(surface, survey, cell_centres):
    grid = surface.grid(resolution=20, mask="hull", chunks=11)
    expected = cell_centres(grid).within(survey.union_all().convex_hull)
    assert_array_equal(grid.elev.notnull().values.ravel(), expected)


@pytest.mark.parametrize("form", ["bare", "frame", "file"])
def test_a_polygon_mask_with_a_hole_in_any_crs(surface, cell_centres, tmp_path, form):
    centre = shapely.Point(500_400, 5_000_500)
    ring = centre.buffer(333) - centre.buffer(111)
    mask = ring if form == "bare" else gpd.GeoDataFrame(geometry=[ring], crs=32633).to_crs(4326)
    if form == "file":
        mask.to_file(tmp_path / "ring.gpkg")
        mask = str(tmp_path / "ring.gpkg")
    grid = surface.grid(resolution=20, mask=mask, chunks=11)
    assert_array_equal(grid.elev.notnull().values.ravel(), cell_centres(grid).within(ring))


def test_a_polygon_mask_in_the_other_convention_for_longitude(sample):
    survey = sample(box=(175, -20, 187, -10), crs=4326)
    halves = [shapely.box(178, -16, 180, -14), shapely.box(-180, -16, -177, -14)]
    mask = gpd.GeoSeries(halves, crs=4326)
    grid = survey.csrbf.smooth("elev", crs=4326, resolution=1, mask=mask, chunks=2)
    kept = grid.elev.dropna("x", how="all").dropna("y", how="all")
    assert kept.x.values.tolist() == [178.5, 179.5, 180.5, 181.5, 182.5] and kept.count() == 10


@pytest.mark.parametrize("mask", [50, "hull", shapely.box(500_100, 5_000_100, 500_900, 5_000_900)])
def test_fully_masked_chunks_are_never_evaluated(surface, mask):
    bounds = (495_500, 4_995_500, 505_500, 5_005_500)
    grid = surface.grid(bounds=bounds, resolution=100, chunks=20, mask=mask)
    assert grid.elev.data.npartitions == 25 and evaluations(grid) == 1


def test_a_mask_that_leaves_nothing(surface, survey):
    with pytest.warns(CsrbfWarning, match="leaves no cell"):
        assert surface.grid(mask=shapely.box(0, 0, 1, 1)).elev.isnull().all()
    with pytest.raises(OptionError, match="points or lines"):
        surface.grid(mask=survey)


def test_the_grid_goes_to_netcdf_with_its_settings(surface, tmp_path):
    pytest.importorskip("netCDF4")
    grid = surface.grid(resolution=100, stderr=True)
    grid.to_netcdf(tmp_path / "grid.nc")
    read = xr.load_dataset(tmp_path / "grid.nc", decode_coords="all")
    xr.testing.assert_identical(read, grid.load())
    assert read.attrs["method"] == "csrbf"
    assert read.elev.noise_std == surface.noise_std
