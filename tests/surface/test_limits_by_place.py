"""Rasters and surfaces in limits=, against the surface without them, cut off by NumPy."""

import warnings

import dask_geopandas
import numpy as np
import pytest
import shapely
import xarray as xr

import geo_csrbf
from geo_csrbf import CRSError, CsrbfWarning, LimitError, OptionError
from geo_csrbf.surface import file_schema
from geo_csrbf.surface.report import call, held_out
from tests import surveys

pytestmark = pytest.mark.filterwarnings("ignore:.*beyond limits=")
SURVEY = surveys.hills(0, 120)
POINTS = SURVEY.frame()
PLACES = surveys.places(SURVEY.probes[:300])
WEST, SOUTH, EAST, NORTH = POINTS.total_bounds
CELLS = {"resolution": 40, "bounds": (WEST + 50, SOUTH + 50, EAST - 50, NORTH - 50)}
SLOPES = ["z_dx", "z_dy", "z_slope", "z_aspect", "z_curvature", "z_hillshade"]


def ceiling(x, y):
    return 101 + 0.008 * (x - WEST - 500) - 0.003 * (y - SOUTH - 500)


def raster(function=ceiling, east=EAST + 200):
    x, y = np.arange(WEST - 200, east, 20), np.arange(SOUTH - 200, NORTH + 200, 20)
    crs = xr.Variable((), 0, {"crs_wkt": POINTS.crs.to_wkt()})
    cells = function(*np.meshgrid(x, y))
    return xr.DataArray(cells, {"y": y, "x": x, "spatial_ref": crs}, ("y", "x"), "ceiling")


@pytest.fixture(scope="module")
def free():
    return geo_csrbf.fit(POINTS, "z")


@pytest.fixture(scope="module")
def top():
    """It is fitted in another CRS, on another scale, and has a limit of its own."""
    x, y = POINTS.geometry.x, POINTS.geometry.y
    wells = POINTS.assign(z=ceiling(x, y) + np.sin(y / 150)).to_crs(4326)
    return geo_csrbf.fit(wells, "z", transform="log", limits=(None, 100.5))


@pytest.fixture(scope="module")
def under(top):
    return geo_csrbf.fit(POINTS, "z", limits=(None, top))


@pytest.mark.parametrize("options", [{}, {"transform": "sqrt"}, {"method": "tps"}])
def test_a_level_raster_is_a_number(options):
    asked = {"stderr": True, "interval": 0.9, "derivatives": True, "exceed": [90, 95, 100, 104]}
    ends = [raster(lambda x, y, end=end: 0 * x + end) for end in (95, 104)]
    found, wanted = (
        geo_csrbf.fit(POINTS, "z", limits=limits, **options).predict(PLACES, **asked).iloc[:, :-1]
        for limits in (ends, (95, 104))
    )
    # Only its intervals differ, since noise can carry an observation past a raster.
    found[["z_lower", "z_upper"]] = found[["z_lower", "z_upper"]].clip(95, 104)
    np.testing.assert_allclose(found, wanted, atol=1e-9)


@pytest.mark.parametrize("crs", [None, 4326])
def test_a_raster_file_in_another_crs_gives_its_values_and_slopes(free, crs, tmp_path):
    plane = geo_csrbf.fit(POINTS.assign(z=ceiling(POINTS.geometry.x, POINTS.geometry.y)), "z")
    path = plane.grid(crs=3035, resolution=10, mask=300).csrbf.to_geotiff(tmp_path / "top.tif")
    geo_csrbf.fit(POINTS, "z", limits=(path, None)).save(tmp_path / "s.nc")
    path.unlink()
    surface, places = geo_csrbf.load(tmp_path / "s.nc"), PLACES.to_crs(crs or PLACES.crs)
    places = places[PLACES.within(shapely.box(*CELLS["bounds"]))]
    found, own, low = (one.predict(places, derivatives=True) for one in (surface, free, plane))
    held = own.z < low.z
    assert 0.2 < held.mean() < 0.8
    for name in ["z", *SLOPES]:
        np.testing.assert_allclose(found[name], own[name].mask(held, low[name]), 1e-4, 1e-6)
    assert surface.summary()["limits"] == ["raster", None]


def test_a_surface_gives_its_values_and_slopes_after_saving(free, top, under, tmp_path):
    under.save(tmp_path / "s.nc")
    surface = geo_csrbf.load(tmp_path / "s.nc")
    options = {"derivatives": True, "crs": POINTS.crs, "chunks": 16, **CELLS}
    found, own, high = (one.grid(**options).compute() for one in (surface, free, top))
    held = own.z > high.z
    assert 0.2 < held.mean() < 0.8 and (held & np.isclose(high.z, 100.5)).any()
    for name in ["z", *SLOPES]:
        np.testing.assert_allclose(found[name], own[name].where(~held, high[name]), atol=1e-10)
    assert (surface.grid(**CELLS).z <= top.grid(crs=POINTS.crs, **CELLS).z).all()
    assert "limits=(None, upper_surface)" in call.python_call(surface._fitted)


@pytest.mark.parametrize("transform", [None, "log"])
def test_intervals_hold_the_noisy_observations_of_a_pinch_out(transform):
    rng = np.random.default_rng(0)

    def observed(frame):
        x, y = frame.geometry.x, frame.geometry.y
        return ceiling(x, y) - np.maximum(0, (x - WEST - 500) / 200) + rng.normal(0, 0.3, len(x))

    points, options = (
        POINTS.assign(z=observed(POINTS)),
        {"transform": transform, "limits": (None, raster())},
    )
    surface = geo_csrbf.fit(points, "z", **options)
    found, new = surface.predict(PLACES, interval=0.95), observed(PLACES)
    assert 0.9 < new.between(found.z_lower, found.z_upper).mean() < 0.99
    excess = found.z_upper - ceiling(PLACES.geometry.x, PLACES.geometry.y)
    assert excess.max() == pytest.approx(1.96 * 0.3, rel=0.25)
    assert geo_csrbf.cross_validate(points, "z", **options).coverage.item() > 0.9
    fitted = surface._fitted
    (one,) = fitted.slices()
    assert held_out.leave_one_out(fitted, one, one.observed.gather()).coverage > 0.9


def test_a_path_may_name_a_saved_surface(top, under, tmp_path):
    top.save(path := tmp_path / "top.nc")
    found = geo_csrbf.fit(POINTS, "z", limits=(None, str(path)))
    np.testing.assert_allclose(found.predict(PLACES).z, under.predict(PLACES).z)
    box = shapely.box(*CELLS["bounds"])
    named, given = (under.zonal(box, base=base, draws=2).z_mean for base in (path, top))
    np.testing.assert_allclose(named, given)


def test_errors_draws_and_volumes_keep_under_a_surface(top, under):
    high = top.predict(PLACES).z
    found = under.predict(PLACES, stderr=True, interval=0.9, exceed=99)
    assert (found.z <= high).all() and (found.z_lower < found.z_upper).all()
    assert (found.z_stderr > 0).all()
    np.testing.assert_array_equal(found.z_exceedance_99[high <= 99], 0)
    assert found.z_exceedance_99.max() > 0.99
    assert (under.residuals().fitted <= top.predict(POINTS).z + 1e-9).all()

    grid = under.grid(**CELLS).z
    assert (under.simulate(8, **CELLS).z <= top.grid(like=grid).z).all()
    box = shapely.box(*CELLS["bounds"])
    fine = under.grid(**CELLS | {"resolution": 3}).z.mean()
    assert under.zonal(box, draws=8).z_mean.item() == pytest.approx(float(fine), abs=0.02)


def test_a_formation_has_no_negative_thickness(free):
    deep = POINTS[:30].assign(z=POINTS.z - 0.1)
    box = shapely.box(*CELLS["bounds"])
    apart, ordered = (
        geo_csrbf.fit(deep, "z", limits=limits).zonal(box, base=free, draws=4).z_above.item()
        for limits in (None, (None, free))
    )
    assert ordered < 1e-9 * apart


def test_the_cells_of_a_limiting_grid_are_not_passed_by_rounding(top):
    cells = top.grid(crs=4326, resolution="0.7 arcsec", mask=500).z
    with warnings.catch_warnings(action="ignore"):
        grid = geo_csrbf.smooth(POINTS, "z", limits=(None, cells), like=cells).z
    assert not (grid > cells).any() and (grid == cells).any()


def test_an_end_with_no_value_does_not_limit(free):
    with pytest.warns(CsrbfWarning, match="upper end of limits= has no value at"):
        surface = geo_csrbf.fit(POINTS, "z", limits=(None, raster(east=WEST + 500)))
    with pytest.warns(CsrbfWarning, match="does not reach"):
        found = surface.predict(PLACES).z
    own, is_east = free.predict(PLACES).z, PLACES.geometry.x > WEST + 510
    np.testing.assert_array_equal(found[is_east], own[is_east])
    assert (found < own).any()
    with pytest.warns(CsrbfWarning, match="does not reach"):
        surface.grid()


def test_the_upper_end_holds_where_the_ends_cross(free):
    with pytest.warns(CsrbfWarning, match="lower end of limits= is above the upper at"):
        surface = geo_csrbf.fit(POINTS, "z", limits=(101, raster()))
    found = surface.predict(PLACES, derivatives="gradient")
    high = ceiling(PLACES.geometry.x, PLACES.geometry.y)
    np.testing.assert_allclose(found.z, np.minimum(free.predict(PLACES).z.clip(101), high))
    np.testing.assert_allclose(found.z_dx[high < 101], 0.008)
    with pytest.raises(OptionError, match=r"The order is \(low, high\)"):
        geo_csrbf.fit(POINTS, "z", limits=(raster(), 50))


@pytest.mark.parametrize("partitions", [None, 2])
def test_points_beyond_their_limit_are_counted(partitions):
    points = surveys.hills(0, 3500 if partitions else 120).frame()
    excess = points.z - ceiling(points.geometry.x, points.geometry.y)
    points = dask_geopandas.from_geopandas(points, partitions) if partitions else points
    message = f"{(excess > 1e-4).sum():,} above the upper limit by up to {excess.max():.3g}"
    with pytest.warns(CsrbfWarning, match=message):
        geo_csrbf.fit(points, "z", limits=(0, raster()))


def test_stacks_are_matched_by_their_times(top):
    table = POINTS.assign(a=POINTS.z, b=POINTS.z + 1, c=POINTS.z + 2, d=POINTS.z)
    lids = geo_csrbf.fit(POINTS.assign(a=99.0, b=100, c=101, d=98), [*"dcba"], stack="lid")
    grid = geo_csrbf.smooth(table, [*"abcd"], stack="h", limits=(None, lids), **CELLS).h
    np.testing.assert_allclose(grid.max(["y", "x"]), [99, 100, 101, 98])
    grid = geo_csrbf.smooth(table, [*"abcd"], stack="h", limits=(None, top), **CELLS).h
    assert (grid <= top.grid(like=grid).z).all()
    with pytest.raises(OptionError, match="limits= holds several fits"):
        geo_csrbf.fit(POINTS, "z", limits=(None, lids))


def test_limits_that_cannot_be_evaluated_or_saved_are_refused(monkeypatch, tmp_path):
    with_depth = geo_csrbf.fit(POINTS.assign(d=np.arange(120.0) % 7), "z", covariates="d")
    with pytest.raises(OptionError, match="needs its covariate 'd'"):
        geo_csrbf.fit(POINTS, "z", limits=(None, with_depth))
    nowhere = geo_csrbf.fit(POINTS.set_crs(None, allow_override=True), "z")
    with pytest.raises(CRSError, match="limits= has a CRS"):
        geo_csrbf.fit(POINTS, "z", limits=(None, nowhere))
    with pytest.raises(OptionError, match=r"\(low, high\)"):
        geo_csrbf.fit(POINTS, "z", limits=raster())
    monkeypatch.setattr(file_schema, "MAX_SAVED_RASTER_CELLS", 100)
    with pytest.raises(LimitError, match="Crop or coarsen"):
        geo_csrbf.fit(POINTS, "z", limits=(None, raster())).save(tmp_path / "s.nc")
    assert not list(tmp_path.iterdir())
