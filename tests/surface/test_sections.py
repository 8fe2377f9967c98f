"""anisotropy="axes": sections whose x and y are in different units."""

import os
from pathlib import Path

import dask_geopandas
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.interpolate import griddata

import geo_csrbf
from geo_csrbf.errors import CRSError, CsrbfWarning, OptionError
from geo_csrbf.geo.fitted_lines import segments_of
from tests.remedies import followed, kinds, only_finding

AXES = {"anisotropy": "axes"}


def frame(x, y, **columns):
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(x, y))


def temperature(x, y):
    """Of metres along the section, and of height in metres."""
    return 11 + 7 * np.tanh((y + 150 + 60 * np.sin(x / 70_000)) / 60) + 2 * np.exp(y / 600)


def casts(n_casts=12, step=10.0, field=temperature, noise=0.02):
    rng = np.random.default_rng(0)
    along = np.linspace(0, 400_000, n_casts) + rng.normal(0, 4000, n_casts)
    x, y = (axis.ravel() for axis in np.meshgrid(along, -np.arange(0, 600, step)))
    return frame(x, y, z=field(x, y) + rng.normal(0, noise, len(x)), cast=x.round())


def random_field(seed):
    """Matérn, with a smoothness of 1.5, a variance of 1 and a length of 1."""
    rng = np.random.default_rng(seed)
    waves = rng.normal(size=(2, 400)) / np.sqrt(rng.chisquare(3, 400) / 3)
    phases = rng.uniform(0, 2 * np.pi, 400)
    return lambda u, v: np.cos(np.c_[u, v] @ waves + phases).sum(axis=1) / np.sqrt(200)


def in_units(points, x=1.0, y=1.0, shift=(0.0, 0.0)):
    return points.set_geometry(points.geometry.affine_transform([x, 0, 0, y, *shift]))


def rms(errors):
    return float(np.sqrt(np.nanmean(np.square(errors))))


def linear_error(points, truth):
    xy, at = points.get_coordinates().to_numpy(), truth.get_coordinates().to_numpy()
    return rms(griddata(xy, points.z, at, rescale=True) - truth.z)


X, Y = np.random.default_rng(1).uniform((10_000, -580), (390_000, -10), (400, 2)).T
TRUTH = frame(X, Y, z=temperature(X, Y))
CASTS = casts()


@pytest.fixture(scope="module")
def section():
    return geo_csrbf.fit(CASTS, "z", **AXES)


def test_the_gaps_between_casts_are_far_better_than_linear(section):
    assert rms(section.predict(TRUTH).z - TRUTH.z) < linear_error(CASTS, TRUTH) / 3
    assert section.findings().empty


@pytest.mark.parametrize(
    "units", [{"x": 1 / 111_000}, {"x": 1e-3, "y": 1 / 0.3048}, {"y": 1e5, "shift": (1.7e9, 0)}]
)
def test_the_result_does_not_depend_on_the_unit_of_either_axis(section, units):
    other = geo_csrbf.fit(in_units(CASTS, **units), "z", **AXES)
    found = other.predict(in_units(TRUTH, **units), stderr=True)
    expected = section.predict(TRUTH, stderr=True)
    np.testing.assert_allclose(found.z, expected.z, atol=1e-5)
    np.testing.assert_allclose(found.z_stderr, expected.z_stderr, rtol=1e-3)
    factor = units.get("x", 1) / units.get("y", 1)
    assert other.summary()["axes_ratio"] == pytest.approx(factor * section.summary()["axes_ratio"])


@pytest.mark.parametrize(
    ("n_casts", "step", "length", "dip"),
    [(12, 5, 150_000, 0), (4, 2, 500_000, 0), (9, 6, 600_000, -1.5e-3)],
    ids=["boreholes", "four boreholes", "layers that dip by twice their thickness between holes"],
)
def test_the_ratio_and_the_dip_are_found_and_the_intervals_hold(n_casts, step, length, dip):
    def field(x, y):
        return random_field(2)(x / length, (y - dip * x) / 30)

    points, truth = casts(n_casts, step, field, noise=0.1), frame(X, Y, z=field(X, Y))
    surface = geo_csrbf.fit(points, "z", **AXES)
    assert 0.7 < surface.summary()["axes_ratio"] / (length / 30) < 1.4
    assert surface.summary()["axes_dip"] == pytest.approx(dip, rel=0.05)
    found = surface.predict(truth, stderr=True)
    assert rms(found.z - truth.z) < linear_error(points, truth)
    assert 0.7 < rms((found.z - truth.z) / found.z_stderr) < 1.3


@pytest.mark.parametrize("lengths", [(1e6, 5.0), (2e3, 300.0)])
def test_the_ratio_of_scattered_points_may_be_far_from_that_of_their_spreads(lengths):
    values = random_field(3)(X / lengths[0], Y / lengths[1])
    ratio = geo_csrbf.fit(frame(X, Y, z=values), "z", **AXES).summary()["axes_ratio"]
    assert 0.5 < ratio / (lengths[0] / lengths[1]) < 2


@pytest.mark.parametrize("step", [10.0, 1.5], ids=["solved exactly", "by the cascade"])
def test_uniform_layers_are_carried_right_across(step):
    def field(x, y):
        return np.sin(y / 20) + x / 400_000

    points = casts(5, step, field).sample(frac=0.97 if step < 2 else 1, random_state=0)
    assert rms(geo_csrbf.fit(points, "z", **AXES).predict(TRUTH).z - field(X, Y)) < 0.012


def test_one_cast_and_a_plane_need_no_ratio():
    plane = geo_csrbf.fit(TRUTH.assign(z=X / 1e5 + Y), "z", **AXES)
    np.testing.assert_allclose(plane.predict(TRUTH).z, X / 1e5 + Y, atol=1e-8)
    one = CASTS[CASTS.cast == CASTS.cast[3]]
    with pytest.warns(CsrbfWarning, match="one line"):
        assert rms(geo_csrbf.fit(one, "z", **AXES).predict(one).z - one.z) < 0.03


def test_the_default_grid_has_a_cell_for_each_axis():
    grid = casts(step=1.0).cx[:, -250:-50].csrbf.smooth("z", **AXES).z
    assert 150 < grid.sizes["x"] < 300 and abs(grid.y[1] - grid.y[0]) == 1
    assert rms(grid - temperature(grid.x, grid.y)) < 0.03


def test_one_resolution_for_both_axes_is_pointed_out(section):
    with pytest.warns(CsrbfWarning, match=r"resolution=\(2000, 5\)"):
        section.grid(resolution=1000)


def test_derivatives_are_by_the_given_coordinates():
    def field(x, y):
        return np.sin((y + 3e-4 * x) / 30) + np.sin(x / 1e5)

    surface = geo_csrbf.fit(casts(field=field), "z", **AXES)
    assert surface.summary()["axes_dip"] < 0
    found = surface.predict(TRUTH, derivatives="gradient")
    for name, step in {"z_dx": (10.0, 0.0), "z_dy": (0.0, 0.01)}.items():
        after, before = (surface.predict(TRUTH.translate(*k * np.array(step))).z for k in (1, -1))
        expected = (after - before) / (2 * sum(step))
        assert rms(found[name] - expected) < 1e-3 * rms(expected)


def test_a_saved_section_predicts_the_same(section, tmp_path):
    section.save(tmp_path / "section.csrbf")
    loaded = geo_csrbf.load(tmp_path / "section.csrbf")
    pd.testing.assert_frame_equal(*(own.predict(TRUTH, stderr=True) for own in (loaded, section)))
    assert loaded.summary() == section.summary()
    assert loaded.grid().z.shape == section.grid().z.shape


def test_totals_resolve_both_axes(section):
    triangle = shapely.Polygon([(20_000, -20), (380_000, -20), (380_000, -500)])
    x, y = np.meshgrid(np.linspace(20_000, 380_000, 1500), np.linspace(-500, -20, 1500))
    expected = temperature(x, y)[shapely.contains_xy(triangle, x, y)].mean()
    found = section.zonal(triangle).iloc[0]
    assert found.z_total / triangle.area == pytest.approx(expected, abs=0.01)
    assert 0 < found.z_total_stderr / triangle.area < 0.02


def test_draws_vary_as_the_standard_errors_say(section):
    cells = {"resolution": (20_000, 50), "bounds": (0, -600, 400_000, 0)}
    spread = section.simulate(100, seed=0, **cells).z.std("realization")
    assert 0.8 < float((spread / section.grid(stderr=True, **cells).z_stderr).mean()) < 1.25


def test_a_fault_is_kept_sharp():
    def field(x, y):
        return temperature(x, y - 80 * (x > 190_000 - 50 * y))

    fault = gpd.GeoSeries([shapely.LineString([(185_000, 100), (225_000, -700)])])
    surface = geo_csrbf.fit(casts(16, field=field), "z", barriers=fault, **AXES)
    assert rms(surface.predict(TRUTH).z - field(X, Y)) < 0.1
    np.testing.assert_allclose(
        segments_of(surface.model(), "barriers"), [fault[0].coords[0] + fault[0].coords[1]]
    )


def test_offsets_of_casts_a_covariate_and_a_blunder_are_each_allowed_for():
    rng = np.random.default_rng(4)
    offsets, other = rng.normal(0, 0.1, 12)[pd.factorize(CASTS.cast)[0]], rng.normal(size=720)
    points = CASTS.assign(z=CASTS.z + offsets + 2 * other, other=other)
    points.loc[100, "z"] += 30
    options = {"tracks": "cast", "covariates": {"other": 0}, **AXES}
    finding = only_finding(points, "blunder", **options)
    assert finding.rows == [100]
    assert (finding.x, finding.y) == pytest.approx(points.geometry[100].coords[0])
    surface = geo_csrbf.fit(points, "z", **followed(finding, options))
    assert surface.summary()["coefficients"]["other"] == pytest.approx(2, abs=0.01)
    assert rms(surface.predict(TRUTH).z - TRUTH.z) < 0.08


def test_the_slices_of_a_stack_share_their_axes():
    points = CASTS.assign(later=1.2 * CASTS.z + 1)
    surface = geo_csrbf.fit(points, ["z", "later"], stack="t", **AXES)
    assert len({one.model.summary()["axes_ratio"] for one in surface.slices()}) == 1
    for one, truth in zip(surface.slices(), (TRUTH.z, 1.2 * TRUTH.z + 1), strict=True):
        assert rms(one.model.evaluate(np.c_[X, Y])["value"] - truth) < 0.04


def test_values_below_a_limit_and_times_are_allowed_for():
    points = CASTS.assign(z=np.where(CASTS.z < 5, "<5", CASTS.z.astype(str)))
    errors = geo_csrbf.fit(points, "z", **AXES).predict(TRUTH).z - TRUTH.z
    assert rms(errors[TRUTH.z > 5.2]) < 0.03
    days = [casts(8, 30).assign(day=day).eval("z = z + sin(day / 2)") for day in range(4)]
    surface = geo_csrbf.fit(pd.concat(days, ignore_index=True), "z", spacetime="day", **AXES)
    assert rms(surface.predict(TRUTH.assign(day=1.5)).z - TRUTH.z - np.sin(0.75)) < 0.15


def test_partitions_do_not_matter():
    points = casts(step=2.3)
    lazy = geo_csrbf.fit(dask_geopandas.from_geopandas(points, 3), "z", **AXES)
    expected = geo_csrbf.fit(points, "z", **AXES).predict(TRUTH).z
    np.testing.assert_allclose(lazy.predict(TRUTH).z, expected, atol=1e-5)


def test_a_radius_is_in_the_unit_of_y():
    assert geo_csrbf.fit(CASTS, "z", radius=80, **AXES).summary()["radius"] == 80


def test_one_deep_cast_is_no_stray_but_a_wrong_coordinate_is_named():
    deep = frame([0.0] * 3, [-2000.0, -4000, -6000])
    deep["z"] = temperature(deep.geometry.x, deep.geometry.y)
    points = in_units(pd.concat([CASTS, deep], ignore_index=True), x=1e-5)
    assert "stray" not in kinds(points, **AXES)
    points = in_units(CASTS, shift=(1.7e9, 0))
    points.loc[7, "geometry"] = shapely.Point(0, -50)
    findings = geo_csrbf.fit(points, "z", **AXES).findings()
    assert findings.set_index("kind").rows["stray"] == [7]


def test_pictures_fill_their_frame(section):
    pytest.importorskip("matplotlib")
    from matplotlib.figure import Figure

    ax = section.plot(ax=Figure().add_subplot())
    assert ax.get_aspect() == "auto" and min(ax.images[0].get_array().shape) > 100


def test_what_has_no_meaning_in_a_section_is_refused(section):
    with pytest.raises(CRSError, match="no CRS"):
        geo_csrbf.fit(in_units(CASTS, 1e-5, 0.01).set_crs(4326), "z", **AXES)
    with pytest.raises(OptionError, match="Leave method unset"):
        geo_csrbf.fit(CASTS, "z", method="tps", **AXES)
    with pytest.raises(OptionError, match='mask="hull"'):
        section.grid(mask=50)
    with pytest.raises(OptionError, match="units of x and y"):
        section.zonal(shapely.box(0, -100, 1e5, 0), base="edge")


@pytest.mark.parametrize("unit", [1.0, 1 / 111_000])
def test_axes_of_different_scales_get_a_finding_whose_remedy_works(unit):
    points, truth = in_units(CASTS, unit), in_units(TRUTH, unit)
    finding = only_finding(points, "axes")
    surface = geo_csrbf.fit(points, "z", **followed(finding))
    assert 0.5 < finding.figure / surface.summary()["axes_ratio"] < 2
    assert surface.findings().empty and rms(surface.predict(truth).z - truth.z) < 0.03


@pytest.mark.parametrize("unit", [1e-4, 3e-3])
def test_casts_that_are_fitted_well_without_the_option_are_not_taken_for_tracks(unit):
    assert kinds(in_units(casts(14, step=4.0), unit)) == []


@pytest.mark.parametrize(("width", "length"), [(10, 300), (200, 30), (200, 1500), (1000, 300)])
def test_a_long_thin_survey_is_not_taken_for_a_section(width, length):
    rng = np.random.default_rng(width + length)
    x, y = rng.uniform(0, 10_000, 800), rng.integers(0, 5, 800) * width / 4
    values = random_field(5)(x / length, y / length) + rng.normal(0, 0.03, 800)
    assert "axes" not in kinds(frame(x, y, z=values))


def test_a_real_section_is_predicted_well_at_whole_casts():
    if not (folder := os.environ.get("GEO_CSRBF_DATA")):
        pytest.skip("GEO_CSRBF_DATA does not name the folder of public data")
    table = pd.read_csv(Path(folder) / "extra" / "woce_section.csv.gz")
    points, errors, inside = frame(table.x, table.y, z=table.z), [], []
    for fold in range(3):
        held = points[table.fold == fold]
        found = geo_csrbf.fit(points.drop(held.index), "z", **AXES).predict(held, interval=0.95)
        errors += list(found.z - held.z)
        inside += list(held.z.between(found.z_lower, found.z_upper))
    assert rms(errors) < 0.56 and 0.9 < np.mean(inside) < 0.98
