import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from geopandas.testing import assert_geodataframe_equal
from numpy.testing import assert_allclose

from geo_csrbf import CsrbfWarning, DataError, OptionError


def assert_same_fit(first, second, at, column="elev"):
    assert_allclose(first.predict(at)[column], second.predict(at)["elev"], rtol=1e-9)


def test_unusable_rows_are_dropped_counted_and_kept_on_the_index(survey, surface, points):
    bad = points([5e5, 5e5, np.nan, 5e5, 5e5], [5e6] * 5, elev=[np.nan, np.inf, 1, 2, 3])
    bad.loc[[3, 4], "geometry"] = [None, shapely.Point()]
    dirty = pd.concat([bad, survey]).set_axis([f"p{i}" for i in range(205)])
    before = dirty.copy(deep=True)
    with pytest.warns(CsrbfWarning, match="Dropped 5 of 205 rows"):
        fit = dirty.csrbf.fit("elev")
    assert fit.summary()["rows_dropped"] == 5
    assert_same_fit(fit, surface, survey)
    table = fit.residuals()
    assert table.index.equals(dirty.index)
    assert table.residual.isna().tolist() == [True] * 5 + [False] * 200
    assert_allclose(table.fitted[5:], surface.predict(survey).elev, rtol=1e-7)
    assert_allclose(table.fitted[5:] + table.residual[5:], survey.elev)
    assert dirty.elev.equals(before.elev)
    assert dirty.to_wkb().geometry.equals(before.to_wkb().geometry)


def test_the_input_is_neither_changed_nor_shared(survey):
    before = survey.copy(deep=True)
    fit = survey.csrbf.fit("elev", transform="log")
    assert_geodataframe_equal(survey, before)
    plain = survey.csrbf.fit("elev")
    survey.loc[:, "elev"] = 0.0
    for one in (fit, plain):
        assert_allclose(one.residuals().observed, before.elev)


def test_three_dimensional_points_use_z(survey, surface):
    geometry = gpd.points_from_xy(survey.geometry.x, survey.geometry.y, survey.elev)
    fit = gpd.GeoDataFrame(geometry=geometry, crs=survey.crs).csrbf.fit()
    assert fit.columns == ("z",)
    assert_same_fit(fit, surface, survey, "z")


def test_each_column_keeps_its_own_gaps(survey, surface):
    survey["half"] = survey.elev.astype("Float64").mask(survey.index % 2 == 0)
    with pytest.warns(CsrbfWarning, match="100 of 200 rows for 'half'"):
        fit = survey.csrbf.fit(["elev", "half"])
    assert {name: one["n"] for name, one in fit.summary().items()} == {"elev": 200, "half": 100}
    assert fit.noise_std["elev"] == pytest.approx(surface.noise_std)
    assert_same_fit(fit, survey.iloc[1::2].csrbf.fit("elev"), survey, "half")
    with pytest.raises(OptionError, match="Choose one with column="):
        fit.model()


@pytest.mark.parametrize(
    ("spoil", "column", "message"),
    [
        (lambda g: g, "Elev", "Did you mean 'elev'.*columns are: 'elev'"),
        (lambda g: g, None, "no z coordinate.*'elev'"),
        (lambda g: g.set_geometry(g.buffer(1)), "elev", "200 of 200 .* Polygon.*read_points"),
        (lambda g: pd.DataFrame(g.drop(columns="geometry")), "elev", "no geometry column"),
        (lambda g: g.iloc[:0], "elev", "no rows"),
        (lambda g: g.assign(elev=np.nan), "elev", "None of the 200 rows"),
        (lambda g: g.assign(elev=["1"] * 199 + ["?5"]), "elev", "row 199 holds '.5'"),
        (lambda g: g.assign(elev=pd.Timestamp(0)), "elev", "not real numbers"),
        (lambda g: g.assign(x=g.elev), "x", "Rename it"),
    ],
)
def test_bad_input_is_named_with_its_remedy(survey, spoil, column, message):
    with pytest.raises(DataError, match=message):
        spoil(survey).csrbf.smooth(column)


@pytest.mark.parametrize("marker", [-9999, np.float32(-9999.9), np.float32(9.96921e36)])
def test_an_undeclared_marker_warns_and_the_suggested_nodata_cures_it(survey, marker):
    survey.loc[:2, "elev"] = float(marker)
    with pytest.warns(CsrbfWarning) as caught:
        survey.csrbf.fit("elev", smoothing=1.0, levels=1)
    (message,) = [str(w.message) for w in caught if "in 3 of its rows" in str(w.message)]
    suggested = float(message.split("nodata=")[1].rstrip("."))
    with pytest.warns(CsrbfWarning, match="Dropped 3 of 200"):
        fit = survey.csrbf.fit("elev", nodata=suggested)
    assert_same_fit(fit, survey.iloc[3:].csrbf.fit("elev"), survey)


def test_a_marker_value_among_real_depths_is_not_suspected(survey, recwarn):
    survey["elev"] = (survey.elev - survey.elev[0]) * 100 - 9999
    survey.csrbf.fit("elev")
    assert not [w for w in recwarn if "nodata" in str(w.message)]


def test_a_stray_point_that_ruins_the_default_grid_warns(survey):
    survey.loc[0, "geometry"] = shapely.Point(0, 0)
    with pytest.warns(CsrbfWarning) as caught:
        survey.csrbf.smooth("elev")
    assert any("stray points" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_up_to_three_points_give_the_trend_through_them(survey, count):
    few = survey[:count]
    with pytest.warns(CsrbfWarning):
        fit = few.csrbf.fit("elev")
    assert_allclose(fit.predict(few).elev, few.elev)
    assert fit.grid().elev.notnull().all()


def test_constant_values_give_a_constant_grid(survey):
    assert_allclose(survey.assign(elev=3).csrbf.smooth("elev").elev, 3)


def test_a_robust_fit_flags_blunders_on_the_inputs_index(sample):
    survey = sample(600).set_axis(range(1000, 1600))
    blunders = [1004, 1100, 1377]
    survey.loc[blunders, "elev"] += 60
    table = survey.csrbf.fit("elev", robust=True).residuals()
    assert table.outlier.dtype == bool and table.outlier[blunders].all()
    assert table.outlier.sum() <= 6 and (table.robust_weight[blunders] < 0.1).all()


def test_a_weight_of_two_is_the_point_given_twice(survey):
    options = {"smoothing": 0.1, "levels": 1, "radius": 400, "anisotropy": None}
    survey["w"] = [2.0] * 50 + [1.0] * 149 + [0.0]
    with pytest.warns(CsrbfWarning, match="Dropped 1 of 200.*weight of 0"):
        weighted = survey.csrbf.fit("elev", weights="w", **options)
    repeated = pd.concat([survey[:199], survey[:50]]).csrbf.fit("elev", **options)
    assert_allclose(weighted.predict(survey).elev, repeated.predict(survey).elev, rtol=1e-6)
    with pytest.raises(DataError, match="negative"):
        survey.csrbf.fit("elev", weights=-survey.w.to_numpy())
    with pytest.raises(OptionError, match="3 values for 200 points"):
        survey.csrbf.fit("elev", weights=[1, 2, 3])


@pytest.mark.parametrize(
    ("names", "attrs", "options"),
    [
        (("lon", "lat"), ({}, {}), {}),
        (("LONGITUDE", "Latitude"), ({}, {}), {}),
        (("a", "b"), ({"units": "degrees_east"}, {"units": "degrees_north"}), {}),
        (("a", "b"), ({}, {}), {"x": "a", "y": "b", "src_crs": 4326}),
    ],
)
def test_xarray_points_give_the_same_grid_as_a_geodataframe(sample, names, attrs, options):
    survey = sample(box=(15, 45, 15.1, 45.1), crs=4326)
    dataset = xr.Dataset(
        {
            names[0]: ("station", survey.geometry.x, attrs[0]),
            names[1]: ("station", survey.geometry.y, attrs[1]),
            "elev": ("station", survey.elev, {"units": "m"}),
            "label": ("station", ["a"] * 200),
            "version": 3,
        }
    )
    grid = dataset.csrbf.grid(resolution=500, **options)
    xr.testing.assert_allclose(grid, survey.csrbf.smooth("elev", resolution=500))
    assert grid.elev.units == "m"


def test_xarray_without_coordinates_lists_what_it_has():
    with pytest.raises(DataError, match=r"No x coordinate.*a, b.*x= and y="):
        xr.Dataset({"a": ("n", [1.0]), "b": ("n", [2.0])}).csrbf.grid()


@pytest.mark.parametrize(("transform", "forward"), [("log", np.log), ("sqrt", np.sqrt)])
def test_a_transform_is_the_fit_of_transformed_values_carried_back(survey, transform, forward):
    survey["scaled"] = forward(survey.elev)
    fit, reference = survey.csrbf.fit("elev", transform=transform), survey.csrbf.fit("scaled")
    at = survey.translate(7, 7)
    found, expected = (one.predict(at, interval=0.9, stderr=True) for one in (fit, reference))
    for suffix in ("", "_lower", "_upper"):
        assert_allclose(forward(found["elev" + suffix]), expected["scaled" + suffix])
    rate = found.elev if transform == "log" else 2 * np.sqrt(found.elev)
    assert_allclose(found.elev_stderr, rate * expected.scaled_stderr, rtol=1e-3)
    left_out = survey.elev - fit.residuals().loo_residual
    assert_allclose(forward(left_out), survey.scaled - reference.residuals().loo_residual)


def test_rain_stays_non_negative_and_log_refuses_zeros(survey):
    survey["rain"] = np.maximum(survey.elev - 220, 0)
    assert survey.csrbf.smooth("rain", resolution=20).rain.min() < 0
    assert survey.csrbf.smooth("rain", resolution=20, transform="sqrt").rain.min() == 0
    with pytest.raises(DataError, match='Use transform="sqrt"'):
        survey.csrbf.fit("rain", transform="log")
