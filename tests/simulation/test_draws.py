"""Simulated surfaces, against dense kriging and against the standard errors."""

import pickle
from dataclasses import replace
from pathlib import Path

import dask
import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely
import xarray as xr
from scipy.spatial.distance import cdist

import geo_csrbf
from geo_csrbf import CsrbfWarning, OptionError, Surface
from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.kernels import resolve_kernel
from geo_csrbf.core.simulation.random_field import RandomField
from geo_csrbf.engine.model.variance import CONSTANT
from geo_csrbf.mosaic import Disc, Mosaic, Part

DATA = Path(__file__).parents[1] / "data"
CELLS = {"resolution": 75, "bounds": (-100, -100, 1100, 1100)}


def with_model(surface, model):
    return Surface(replace(surface._fitted, models={"z": [model]}, token=str(id(model))))


def assert_agrees_with_stderr(surface, name="z", count=128, **cells):
    grid = surface.grid(stderr=True, **cells).compute()
    errors = (surface.simulate(count, **cells)[name] - grid[name]) / grid[f"{name}_stderr"]
    spread = np.sqrt((errors.compute() ** 2).mean("realization")).values
    assert np.isfinite(spread).all()
    assert np.median(spread) == pytest.approx(1, abs=0.08)
    assert np.mean(np.abs(spread - 1) < 0.25) > 0.93


@pytest.mark.parametrize("kernel", ["wendland-c0", "wendland-c2", "wendland-c4", "buhmann"])
def test_a_field_has_its_covariance_even_in_what_kriging_leaves(kernel):
    covariance = Covariance(resolve_kernel(kernel), (1.0, 3.0), (1.0, 9.0))
    xy = np.random.default_rng(0).uniform(0, 2, (80, 2))
    field, k = RandomField.of(covariance, 0.25, 1).at(xy, range(4000)), covariance(cdist(xy, xy))
    np.testing.assert_allclose(field @ field.T / 4000, k, atol=0.9)
    weights = np.linalg.solve(k[:60, :60] + 0.01 * np.eye(60), k[:60, 60:])
    left = np.vstack([-weights, np.eye(20)])
    np.testing.assert_allclose((left.T @ field).var(axis=1), np.diag(left.T @ k @ left), rtol=0.13)


@pytest.mark.parametrize("options", [{}, {"levels": 1, "radius": 400}])
def test_draws_have_the_mean_and_covariance_of_dense_kriging(scatter, options):
    points, count = scatter(80), 4000
    surface = points.csrbf.fit("z", **options)
    spline = surface.model()
    fit = spline.model
    model = replace(fit.variance, prior_df=CONSTANT, prior_mean=fit.variance.overall)
    surface = with_model(surface, replace(spline, model=replace(fit, variance=model)))
    draws = surface.simulate(count, resolution=150, bounds=(600, 600, 1350, 1350)).z
    cells = np.column_stack([axis.ravel() for axis in np.meshgrid(draws.x, draws.y)])
    draws, xy = draws.values.reshape(count, -1), shapely.get_coordinates(points.geometry)

    def k(a, b):
        return fit.process.levels(cdist(a @ fit.frame.stretch, b @ fit.frame.stretch))

    def basis(places):
        return np.column_stack([np.ones(len(places)), places / 1000])

    noisy = k(xy, xy) + surface.summary()["smoothing"] * np.eye(len(xy))
    system = np.block([[noisy, basis(xy)], [basis(xy).T, np.zeros((3, 3))]])
    right = np.vstack([k(xy, cells), basis(cells).T])
    weights = np.linalg.solve(system, right)
    covariance = model.overall * (k(cells, cells) - right.T @ weights)
    sd = np.sqrt(np.diag(covariance))
    assert np.abs((draws.mean(0) - points.z.values @ weights[:-3]) / sd).max() < 4 / count**0.5
    # Each entry in units of its own sampling error.
    error = np.sqrt((np.outer(sd, sd) ** 2 + covariance**2) / count)
    misses = (np.cov(draws.T) - covariance) / error
    assert np.abs(misses).max() < 4.5 and np.sqrt(np.mean(misses**2)) < 1.4


@pytest.mark.parametrize(
    ("count", "options"),
    [
        (200, {"anisotropy": (30, 4), "trend": 2}),
        (200, {"trend": None, "smoothing": 0}),
        (200, {"tension": 1}),
        (200, {"transform": "sqrt"}),
        (200, {"robust": True, "weights": "w"}),
        (4000, {"levels": 1}),
        (1600, {"tension": 0.9, "weights": "w"}),
        (1600, {"smoothing": 0}),
    ],
)
def test_the_spread_is_the_standard_error(scatter, count, options):
    points = scatter(count).assign(w=np.resize([1, 9, 100], count))
    points.loc[5, "z"] += 30 * ("robust" in options)
    assert_agrees_with_stderr(points.csrbf.fit("z", **options), **CELLS)


def test_the_spread_in_a_gap_and_of_a_very_smooth_field(cascade, scatter):
    assert_agrees_with_stderr(cascade, resolution=40, bounds=(400, 300, 800, 700))
    points = scatter(2000)
    x, y = shapely.get_coordinates(points.geometry).T
    points["z"] = np.sin(x / 99) * np.cos(y / 60) + np.random.default_rng(1).normal(0, 0.03, 2000)
    assert_agrees_with_stderr(points.csrbf.fit("z"), resolution=60)


@pytest.mark.parametrize("count", [100, 1600])
def test_the_error_of_a_covariates_slope_is_drawn(scatter, count):
    # The cells have far larger values of it than the points, so the slope's error prevails.
    points = scatter(count).assign(c=np.random.default_rng(2).normal(0, 0.01, count))
    axis = np.arange(100, 1000, 200.0)
    raster = xr.DataArray(np.full((5, 5), 5.0), {"y": axis, "x": axis})
    surface = points.csrbf.fit("z", covariates="c")
    assert_agrees_with_stderr(surface, count=512, like=raster, covariates={"c": raster})


@pytest.mark.parametrize("count", [700, 1600])
def test_errors_of_tracks_stay_in_the_draws(scatter, count):
    points = scatter(count).assign(line=lambda p: p.geometry.y // 100)
    points["z"] += np.random.default_rng(3).normal(0, 2, 10)[points.line.astype(int)]
    surface = points.csrbf.fit("z", tracks="line")
    # The exact solver has the tracks in its system, and any other has levelled them first.
    assert (surface.model().model.variance.levelling > 0) == (count > 1500)
    assert_agrees_with_stderr(surface, count=256, **CELLS)


def test_parts_of_a_mosaic_keep_the_variance_where_they_overlap(small, scatter):
    disc = Disc((500.0, 500.0), 1.0, 700.0)
    other = scatter(30, seed=4).csrbf.fit("z").model()
    mosaic = Mosaic((Part(small.model(), disc), Part(other, replace(disc, reverse=True))))
    assert_agrees_with_stderr(with_model(small, mosaic), **CELLS)


def test_strays_are_drawn(scatter):
    points = scatter(300)
    points.loc[0, "geometry"] = shapely.Point(400_000, 0)
    with pytest.warns(CsrbfWarning):
        surface = points.csrbf.fit("z")
    assert isinstance(surface.model(), Mosaic)
    assert_agrees_with_stderr(surface, resolution=10_000, bounds=(0, -20_000, 450_000, 20_000))


@pytest.mark.parametrize("which", ["small", "cascade"])
def test_a_draw_depends_on_place_seed_and_number_alone(which, request, tmp_path):
    surface = request.getfixturevalue(which)
    whole = surface.simulate(140, seed=3, **CELLS).z.compute()
    with dask.config.set(scheduler="sync"):
        part = surface.simulate(35, seed=3, resolution=75, bounds=(200, 50, 800, 950), chunks=5).z
        np.testing.assert_allclose(part, whole.sel(part.coords.indexes), atol=1e-7)
    surface.save(tmp_path / "surface.nc")
    loaded = geo_csrbf.load(tmp_path / "surface.nc").simulate(2, seed=3, **CELLS)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(loaded)).z, whole[:2], atol=1e-7)
    assert (surface.simulate(1, seed=4, **CELLS).z[0] != whole[0]).all()
    assert len(np.unique(whole[:, 8, 8])) == 140


def test_a_cluster_gives_the_same(scatter):
    from distributed import Client

    points, box = scatter(1700), shapely.box(100, 100, 300, 300)

    def results():
        surface = points.csrbf.fit("z")
        return surface.simulate(3, **CELLS).z.values, *(
            surface.zonal(box, base=base, draws=8).iloc[:, :-1] for base in (0, "edge")
        )

    here = results()
    with Client(processes=False, n_workers=2, threads_per_worker=1, dashboard_address=None):
        for ours, theirs in zip(here, results(), strict=True):
            np.testing.assert_allclose(theirs, ours, rtol=1e-6)


def test_nothing_is_computed_until_asked_for(cascade):
    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        assert cascade.simulate(1000, **CELLS).z.shape == (1000, 16, 16)


@pytest.mark.parametrize("name", ["cascade", "one-level", "stack"])
def test_version_1_files(name):
    surface = geo_csrbf.load(DATA / f"surface-v1-{name}.nc")
    west, south, east, north = surface.residuals().total_bounds
    axes = {"y": np.linspace(south, north, 9), "x": np.linspace(west, east, 9)}
    raster = xr.DataArray(np.zeros((9, 9)), axes, attrs={"crs": "EPSG:32633"})
    covariates = dict.fromkeys(surface._fitted.covariates, raster)
    assert_agrees_with_stderr(surface, surface.columns[0], like=raster, covariates=covariates)


def test_limits_masks_and_bands(scatter, tmp_path):
    points = scatter(100).set_crs(32633)
    low, high = points.z.quantile([0.1, 0.9])
    with pytest.warns(CsrbfWarning):
        surface = points.csrbf.fit("z", limits=(low, high))
    cells = {"mask": shapely.box(0, 0, 500, 1000), "chunks": 4, **CELLS}
    draws = surface.simulate(5, **cells)
    assert (draws.z.min(), draws.z.max()) == (low, high)
    assert (draws.z.isnull() == surface.grid(**cells).z.isnull()).all()
    draws.csrbf.to_geotiff(tmp_path / "draws.tif")
    with rasterio.open(tmp_path / "draws.tif") as file:
        assert file.crs.to_epsg() == 32633
        np.testing.assert_array_equal(file.read(), draws.z)


def test_slices_of_a_stack_err_independently(scatter, tmp_path):
    points = scatter(100).assign(again=lambda p: p.z, none=np.nan)
    with pytest.warns(CsrbfWarning):
        surface = points.csrbf.fit(["z", "again", "none"], stack="h")
    draws = surface.simulate(200, resolution=250, bounds=(0, 0, 1000, 1000)).compute()
    assert draws.h.shape == (200, 3, 4, 4) and draws.h[:, 2].isnull().all()
    assert abs(xr.corr(draws.h[:, 0], draws.h[:, 1], "realization").mean()) < 0.1
    draws.isel(realization=slice(2)).csrbf.to_geotiff(tmp_path / "draws.tif")
    with rasterio.open(tmp_path / "draws.tif") as file:
        np.testing.assert_array_equal(file.read(5), draws.h[1, 1])


def test_observed_cells_are_kept(small):
    raster = small.grid(**CELLS).z.compute() + np.random.default_rng(0).normal(0, 0.3, (16, 16))
    raster[5:9, 5:9] = np.nan
    draws = raster.csrbf.fit().simulate(4, keep_observed=True).z.values
    known = raster.notnull().values
    assert (draws[:, known] == raster.values[known]).all() and draws[:, ~known].std(0).min() > 0


@pytest.mark.filterwarnings("ignore:The points are at so few")
def test_a_plane_has_no_error_and_three_points_an_unknown_one(scatter):
    points = scatter(30).assign(z=lambda p: p.geometry.x)
    draws = points.csrbf.fit("z").simulate(2, **CELLS).z
    np.testing.assert_allclose(draws - draws.x, 0, atol=1e-8)
    with pytest.warns(CsrbfWarning, match="too few points to estimate its error"):
        assert scatter(3).csrbf.fit("z").simulate(2, **CELLS).z.isnull().all()


def test_mistakes_are_named(small, scatter):
    for options, message in [
        ({"n": 0}, "n=0"),
        ({"n": 2, "seed": -1}, "seed=-1"),
        ({"n": 2, "stderr": True}, "give it to grid"),
        ({"n": 2, "sead": 1}, "Did you mean 'seed'"),
    ]:
        with pytest.raises(OptionError, match=message):
            small.simulate(**options)
    plate = scatter(40).csrbf.fit("z", method="tps")
    for call in (
        lambda: plate.simulate(2),
        lambda: plate.zonal(gpd.GeoSeries([shapely.box(0, 0, 9, 9)])),
    ):
        with pytest.raises(OptionError, match="thin-plate"):
            call()
