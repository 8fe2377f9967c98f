"""Fits on the sphere, against fields whose values and derivatives are known in closed form."""

import dask_geopandas
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from matplotlib.figure import Figure
from pyproj import Geod
from scipy.spatial.distance import cdist

import geo_csrbf
from geo_csrbf import CRSError, CsrbfWarning, OptionError
from geo_csrbf.cli import execute
from geo_csrbf.core.points import Points
from geo_csrbf.engine import solve
from geo_csrbf.geo.sphere import squares
from geo_csrbf.mosaic import margins
from geo_csrbf.mosaic.charts import atlas

RADIUS = 6_371_000.0
BALL = f"+proj=longlat +R={RADIUS}"
GEOD = Geod(a=RADIUS, b=RADIUS)


def unit(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    return np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)


def harmonic(lon, lat):
    """Of degree two, so its Laplacian is -6 / R² times itself. It slopes at both poles."""
    x, y, z = unit(lon, lat)
    return 10 * (x * z + x * y + y * z / 2 + x * x - z * z)


def frame(lon, lat, crs=BALL, **columns):
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(lon, lat), crs=crs)


def scatter(count, seed=0, south=-90, north=90, noise=0.02, crs=BALL):
    rng = np.random.default_rng(seed)
    lon = rng.uniform(-180, 180, count)
    lat = np.degrees(np.arcsin(rng.uniform(*np.sin(np.radians([south, north])), count)))
    return frame(lon, lat, crs, z=harmonic(lon, lat) + rng.normal(0, noise, count))


def misses(surface, places):
    return surface.predict(places).z - harmonic(places.geometry.x, places.geometry.y)


@pytest.fixture(scope="module")
def stations():
    return scatter(600)


@pytest.fixture(scope="module")
def globe(stations):
    return stations.csrbf.fit("z")


def test_wide_points_are_fitted_on_the_sphere_and_gridded_in_degrees(globe):
    grid = globe.grid(resolution=5, stderr=True, chunks=20).load()
    assert (grid.x[0], grid.x[-1], grid.y[0], grid.y[-1]) == (-177.5, 177.5, 87.5, -87.5)
    error = grid.z - harmonic(grid.x, grid.y)
    assert abs(error).max() < 0.4
    assert (abs(error) < 2.5 * grid.z_stderr).mean() > 0.9
    summary = globe.summary()
    assert (summary["n"], summary["units"]) == (600, "m") and "sphere" in summary["crs"]
    assert summary["spacing"] == pytest.approx(RADIUS * np.sqrt(4 * np.pi / 600), rel=0.2)


def test_derivatives_are_those_along_geodesics_everywhere(globe):
    lon = np.r_[scatter(200, 1).geometry.x, 180, -180, 90, 0, 70, -20]
    lat = np.r_[scatter(200, 1).geometry.y, 3, 50, 38, 90, 90, -90]
    found, step = globe.predict(frame(lon, lat), derivatives=True), 2000.0
    east, north, west, south = (
        globe.predict(frame(*GEOD.fwd(lon, lat, 0 * lon + turn, 0 * lon + step)[:2])).z
        for turn in (90, 0, 270, 180)
    )
    np.testing.assert_allclose(found.z_dx, (east - west) / (2 * step), atol=1e-4 / RADIUS)
    np.testing.assert_allclose(found.z_dy, (north - south) / (2 * step), atol=1e-4 / RADIUS)
    laplacian = (east + west + north + south - 4 * globe.predict(frame(lon, lat)).z) / step**2
    np.testing.assert_allclose(found.z_curvature, laplacian, atol=0.5 / RADIUS**2)
    assert np.median(abs(found.z_curvature * RADIUS**2 + 6 * harmonic(lon, lat))) < 6


def test_nothing_jumps_at_the_antimeridian_or_the_poles(globe):
    def at(lon, lat):
        places = frame(*np.broadcast_arrays(lon, lat))
        return globe.predict(places, stderr=True, derivatives="slope").drop(columns="geometry")

    lat = np.linspace(-89, 89, 40)
    np.testing.assert_allclose(at(180 - 1e-7, lat), at(-180 + 1e-7, lat), rtol=1e-4)
    for pole in (90, -90, 89.99999):
        around = at(np.arange(0.0, 360, 15), pole)
        np.testing.assert_allclose(around, around.iloc[[0] * len(around)], rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"crs": f"+proj=stere +lat_0=-90 +R={RADIUS}", "bounds": (-4e6, -4e6, 4e6, 4e6)},
        {"crs": f"+proj=moll +lon_0=150 +R={RADIUS}"},
        {"bounds": (150, -50, -120, 60)},
    ],
)
def test_a_grid_in_any_crs_holds_the_predictions(globe, options):
    grid = globe.grid(resolution="500 km", chunks=9, **options).z.load()
    x, y = (axis.ravel() for axis in np.meshgrid(grid.x, grid.y))
    places = frame(x, y, options.get("crs", BALL))
    on_map = np.isfinite(places.to_crs(BALL).geometry.x)
    np.testing.assert_allclose(grid.values.ravel()[on_map], globe.predict(places[on_map]).z)
    assert grid.isnull().sum() == (~on_map).sum()


@pytest.mark.parametrize(
    ("count", "south", "north"), [(120, 0, 90), (120, -10, 10), (30, -90, 90), (60, 50, 90)]
)
def test_empty_regions_are_near_kriging_with_the_true_model(count, south, north, tmp_path):
    points, places = scatter(count, 2, south, north), scatter(300, 3)
    vectors = np.column_stack(unit(*pd.concat([points, places]).get_coordinates().to_numpy().T))
    chords, rng = cdist(vectors, vectors) / 0.25, np.random.default_rng(0)
    matern = (1 + chords) * np.exp(-chords) + 1e-4 * np.eye(len(chords))
    points["z"], truth = np.split(
        np.linalg.cholesky(matern) @ rng.normal(size=len(chords)), [count]
    )
    kriged = matern[count:, :count] @ np.linalg.solve(matern[:count, :count], points.z)
    surface = points.csrbf.fit("z", crs="sphere")
    found = surface.predict(places, stderr=True)
    assert np.linalg.norm(found.z - truth) < 1.5 * np.linalg.norm(kriged - truth)
    assert 0.5 < np.sqrt(np.mean(((found.z - truth) / found.z_stderr) ** 2)) < 2
    assert surface.residuals().loo_residual.notnull().all()
    surface.save(tmp_path / "fit.nc")
    loaded = geo_csrbf.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(places, stderr=True), found)
    assert loaded.summary() | {"crs": None} == surface.summary() | {"crs": None}


def test_the_scale_of_a_projection_is_judged_where_the_grid_is(globe, recwarn):
    options = {"crs": f"+proj=stere +lat_0=90 +R={RADIUS}", "derivatives": "slope"}
    globe.grid(bounds=(-1e6, -1e6, 1e6, 1e6), **options)
    assert not recwarn
    with pytest.warns(CsrbfWarning, match="off those on the ground"):
        globe.grid(bounds=(9e6, -1e6, 11e6, 1e6), **options)


def test_a_distance_mask_is_measured_along_the_ground():
    points = scatter(60, 4)
    points.loc[:1, "geometry"] = shapely.points([(179.5, 10), (40, 88)])
    grid = points.csrbf.smooth("z", mask="900 km", resolution=3, chunks=16).z.load()
    lon, lat = np.meshgrid(grid.x, grid.y)
    each = [GEOD.inv(lon, lat, 0 * lon + p.x, 0 * lon + p.y)[2] for p in points.geometry]
    np.testing.assert_array_equal(grid.notnull(), np.min(each, axis=0) <= 900e3)


def test_the_hull_is_bounded_by_great_circles(globe):
    corners = frame([60, 180, -60], [20, 20, 20], z=harmonic(np.array([60, 180, -60]), 20))
    points = pd.concat([scatter(80, south=50), corners], ignore_index=True)
    grid = points.csrbf.smooth("z", mask="hull", resolution=4).z.load()
    cells = np.stack(unit(*np.meshgrid(grid.x, grid.y)), axis=-1)
    vectors = np.column_stack(unit(corners.geometry.x, corners.geometry.y))
    sides = cells @ np.cross(vectors, np.roll(vectors, -1, axis=0)).T
    np.testing.assert_array_equal(grid.notnull(), (sides > 0).all(axis=-1))
    with pytest.warns(CsrbfWarning, match="whole sphere"):
        assert globe.grid(mask="hull", resolution=30).z.notnull().all()


def test_a_covariate_has_one_coefficient_and_its_raster_no_seam(stations):
    x, y = np.arange(-175.0, 180, 10), np.arange(-85.0, 90, 10)
    cells = np.random.default_rng(5).normal(size=(len(y), len(x)))
    raster = xr.DataArray(cells, {"y": y, "x": x}, name="c", attrs={"crs": BALL})
    c = np.random.default_rng(6).normal(size=len(stations))
    surface = stations.assign(c=c, z=stations.z + 3 * c).csrbf.fit("z", covariates={"c": raster})
    slope, error = (surface.summary()[key]["c"] for key in ("coefficients", "coefficient_stderr"))
    assert abs(slope - 3) < 3 * error < 0.02
    low, high = (surface.predict(scatter(100, 7).assign(c=level)).z for level in (0.0, 1.0))
    np.testing.assert_allclose(high - low, slope)
    assert abs(misses(surface, scatter(100, 7).assign(c=0.0))).max() < 0.4
    west, east = surface.predict(frame([180 - 1e-8, -180 + 1e-8], [5, 5])).z
    assert west == pytest.approx(east, abs=1e-6)


def test_a_stack_with_a_sparse_and_an_empty_slice(stations):
    table = stations.assign(b=(2 * stations.z).where(stations.geometry.y > 60), c=np.nan)
    with pytest.warns(CsrbfWarning, match="too few points"):
        grid = table.csrbf.smooth(["z", "b", "c"], stack="v", resolution=10).v.load()
    truth = harmonic(grid.x, grid.y)
    assert abs(grid[0] - truth).max() < 0.4
    assert abs(grid[1] - 2 * truth).sel(y=slice(90, 70)).max() < 0.8
    assert grid[1].notnull().all() and grid[2].isnull().all()


def test_blunders_are_found_and_withstood():
    stations = scatter(150, south=0, noise=0.1)
    spoilt = stations.assign(z=stations.z + 200 * (stations.index == 17))
    with pytest.warns(CsrbfWarning, match="blunders"):
        assert spoilt.csrbf.fit("z").findings().rows[0] == [17]
    surface = spoilt.csrbf.fit("z", robust=True)
    flagged = surface.residuals().outlier
    assert flagged[17] and abs(surface.summary()["outliers"] - flagged.sum()) <= 2
    assert abs(misses(surface, stations)).max() < 1


def test_orbits_are_levelled():
    rng = np.random.default_rng(8)
    track, angle = np.repeat(np.arange(16), 60), rng.uniform(0, 2 * np.pi, 960)
    lat = np.degrees(np.arcsin(np.sin(angle) * np.sin(1.3)))
    lon = np.degrees(np.arctan2(np.sin(angle) * np.cos(1.3), np.cos(angle))) + 22.5 * track
    offsets = rng.normal(0, 1, 16)[track]
    z = harmonic(lon, lat) + offsets - offsets.mean() + rng.normal(0, 0.02, 960)
    orbits = frame(lon, lat, z=z, orbit=track)
    surface = orbits.csrbf.fit("z", tracks="orbit")
    assert misses(surface, orbits).std() < 0.3 * offsets.std()
    assert np.corrcoef(surface.residuals().track_error, offsets)[0, 1] > 0.9


def test_the_gaps_of_a_global_raster_are_filled():
    lon, lat = np.arange(0.0, 360, 10), np.arange(90.0, -91, -10)
    whole = xr.DataArray(harmonic(lon, lat[:, None]), {"lat": lat, "lon": lon}, name="z")
    holed = whole.where((abs(whole.lat) > 15) | (abs(whole.lon - 180) < 165))
    holed[:2, 5:9] = np.nan
    filled = holed.csrbf.smooth(keep_observed=True).z.values
    np.testing.assert_array_equal(filled[holed.notnull()], whole.values[holed.notnull()])
    np.testing.assert_allclose(filled, whole, atol=0.3)


def test_partitions_change_nothing():
    points, places = scatter(3100, 9), scatter(200, 10)
    whole = points.csrbf.fit("z")
    parts = dask_geopandas.from_geopandas(points, npartitions=3).csrbf.fit("z")
    np.testing.assert_allclose(parts.predict(places).z, whole.predict(places).z, atol=1e-6)
    assert abs(misses(parts, places)).max() < 0.1


def test_the_charts_would_take_a_million_points_little_more_than_once():
    rng = np.random.default_rng(0)
    lonlat = rng.uniform([-180, -1], [180, 1], (10**6, 2))
    lonlat[:, 1] = np.degrees(np.arcsin(lonlat[:, 1]))
    counts = margins.count_cells(Points.of(lonlat, lonlat[:, 0]))
    charts = atlas(1.0, margins.blend_width(counts))
    taken = sum(margins.shares_taken(chart, counts) @ counts.ravel() for chart in charts)
    assert 1e6 < taken < 1.2e6


def test_a_fit_of_many_points_solves_each_little_more_than_once(monkeypatch):
    solved, real_solve = [], solve.solve_stages

    def counting(blocks, *others):
        solved.append(blocks.count)
        return real_solve(blocks, *others)

    monkeypatch.setattr(solve, "solve_stages", counting)
    points = scatter(260_000)
    surface = points.csrbf.fit("z")
    assert len(points) < sum(solved) < 1.35 * len(points)
    assert np.sqrt(np.mean(misses(surface, scatter(2000, seed=1)) ** 2)) < 0.02 / 5


def test_lengths_follow_the_body_and_options_reach_the_charts():
    stations = scatter(100)
    half = stations.set_crs(f"+proj=longlat +R={RADIUS / 2}", allow_override=True)
    options = {"tension": 0.5, "limits": (-5, 5)}
    with pytest.warns(CsrbfWarning, match="beyond limits"):
        small, large = (
            points.csrbf.fit("z", radius=radius, **options)
            for points, radius in ((half, "3000 km"), (stations, 6e6))
        )
    assert (small.summary()["radius"], small.summary()["tension"]) == (3e6, 0.5)
    first, second = (fit.grid(resolution=15).z.values for fit in (small, large))
    np.testing.assert_allclose(first, second, atol=1e-3)
    assert (first.min(), first.max()) == (-5, 5)


@pytest.mark.filterwarnings("ignore:.*gross blunders")
def test_far_points_are_no_strays_but_impossible_ones_are():
    cluster = scatter(100, north=-85)
    far = frame([10, 20], [60, 999], z=[50.0, 1.0])
    with pytest.warns(CsrbfWarning, match="impossible coordinates"):
        surface = pd.concat([cluster, far], ignore_index=True).csrbf.fit("z", crs="sphere")
    assert surface.summary()["n"] == 101 and surface.findings().rows[0] == [101]
    assert surface.predict(far[:1]).z[0] == pytest.approx(50, abs=1)


def test_blocks_of_cross_validation_have_one_size_on_the_ground():
    lonlat = scatter(50_000).get_coordinates().to_numpy()
    sizes = np.unique(squares(lonlat, 20) @ [1000, 1], return_counts=True)[1]
    np.testing.assert_allclose(sizes, 50_000 * np.radians(20) ** 2 / (4 * np.pi), rtol=0.25)
    scores = scatter(300).csrbf.cross_validate("z", folds=3, blocks="2000 km").loc["z"]
    assert scores.n == 300 and scores.rmse < 1 and scores.coverage > 0.85


def test_pictures_show_the_whole_globe(globe):
    ax = globe.plot(ax=Figure().add_subplot(), resolution=5)
    assert (ax.get_xlim(), ax.get_ylim()) == ((-180, 180), (-90, 90))
    cells = globe.plot_diagnostics(figure=Figure()).axes[2].images[0].get_array()
    assert cells.count() > 0.9 * cells.size


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"method": "tps"}, "method="),
        ({"anisotropy": (90, 2)}, "anisotropy="),
        ({"trend": 2}, "trend="),
    ],
)
def test_planar_options_are_refused_by_name(stations, options, name):
    with pytest.raises(OptionError, match=f"{name}.* on the sphere"):
        stations.csrbf.fit("z", **options)


def test_other_refusals(stations, globe):
    with pytest.raises(OptionError, match=r"compare.* on the sphere"):
        stations.csrbf.compare("z")
    with pytest.raises(OptionError, match="crs=4326"):
        globe.grid(crs="sphere")
    with pytest.raises(CRSError, match="src_crs="):
        scatter(20, crs=None).csrbf.fit("z", crs="sphere")
    with pytest.raises(OptionError, match="in m, never degrees"):
        stations.csrbf.fit("z", radius=20)


def test_a_world_projection_is_still_a_plane_and_says_so():
    stations = scatter(50)
    with pytest.warns(CsrbfWarning, match="fit on the sphere"):
        assert stations.csrbf.fit("z", crs=f"+proj=moll +R={RADIUS}").crs.is_projected


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    points = scatter(200, south=60)
    table = {"lon": points.geometry.x, "lat": points.geometry.y, "z": points.z}
    pd.DataFrame(table).to_csv("in.csv", index=False)
    assert (
        execute(
            [
                "grid",
                "in.csv",
                "out.nc",
                "--crs",
                "sphere",
                "--resolution",
                "2",
                "--src-crs",
                "4326",
            ]
        )
        == 0
    )
    with xr.open_dataset("out.nc") as grid:
        assert "sphere" in grid.attrs["fit_crs"]
        assert abs(grid.z - harmonic(grid.x, grid.y)).max() < 0.4
