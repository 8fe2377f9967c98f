"""The regressor against a known function, the library's own fit, and scikit-learn's checks."""

import pickle
import subprocess
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import geo_csrbf
from geo_csrbf.options import FitOptions
from geo_csrbf.sklearn import CsrbfRegressor

FOLDS = KFold(3, shuffle=True, random_state=0)
NOISE = 0.05
CANNOT_APPLY = {
    "check_sample_weight_equivalence_on_dense_data": (
        "Weights are inverse variances, and not counts: a repeated row is a further observation "
        "of the noise, and a weight is not. The check also has more covariates than rows."
    )
}


def truth(X):
    return np.sin(X[:, 0] / 30) * np.cos(X[:, 1] / 40) + 0.02 * X[:, 2]


@pytest.fixture
def survey():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 100, (150, 3))
    return X, truth(X) + rng.normal(0, NOISE, len(X))


@pytest.fixture
def targets():
    return np.random.default_rng(1).uniform(10, 90, (200, 3))


@pytest.mark.filterwarnings("ignore::geo_csrbf.errors.CsrbfWarning")  # The checks fit noise.
@parametrize_with_checks([CsrbfRegressor()], expected_failed_checks=lambda _: CANNOT_APPLY)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_it_recovers_a_function_within_its_standard_errors(survey, targets):
    values, stderr = CsrbfRegressor().fit(*survey).predict(targets, return_std=True)
    errors = values - truth(targets)
    assert np.sqrt(np.mean(errors**2)) < NOISE
    assert 0.5 < np.std(errors / stderr) < 1.5


def test_options_weights_and_tracks_reach_the_fit(survey):
    X, y = survey
    lonlat, y = X[:, :2] / 100 + [9, 46], np.exp(y)
    weights, tracks = np.linspace(1, 4, len(y)), np.where(X[:, 1] > 50, "north", "south")
    options = {"trend": None, "tension": 1, "radius": "40 km", "limits": "data"}
    regressor = CsrbfRegressor(src_crs=4326, target_transform="log", **options)
    regressor.fit(lonlat, y, sample_weight=weights, tracks=tracks)
    points = gpd.GeoDataFrame(
        {"v": y, "w": weights, "t": tracks}, geometry=gpd.points_from_xy(*lonlat.T), crs=4326
    )
    surface = geo_csrbf.fit(points, "v", transform="log", weights="w", tracks="t", **options)
    np.testing.assert_allclose(regressor.predict(lonlat), surface.predict(points)["v"], rtol=1e-9)


def test_every_option_of_a_fit_is_a_parameter():
    parameters = set(CsrbfRegressor().get_params()) - {"target_transform"} | {"transform"}
    given_with_the_data = {"covariates", "weights", "tracks", "censored"}
    for_tables_and_arrays = {"x", "y", "stack", "nodata", "progress"}
    assert parameters == set(FitOptions.names()) - given_with_the_data - for_tables_and_arrays


def test_it_works_in_a_pipeline_under_cross_validation(survey):
    X, y = survey
    table = pd.DataFrame({"elev": X[:, 2], "name": "a", "north": X[:, 1], "east": X[:, 0]})
    columns = ColumnTransformer([("ordered", "passthrough", ["east", "north", "elev"])])
    scores = cross_val_score(make_pipeline(columns, CsrbfRegressor()), table, y, cv=FOLDS)
    assert scores.min() > 0.97


def test_a_search_rejects_too_much_smoothing(survey):
    search = GridSearchCV(CsrbfRegressor(), {"smoothing": [1e6, "gcv"]}, cv=FOLDS)
    with pytest.warns(geo_csrbf.CsrbfWarning, match="nearly flat"):
        search.fit(*survey)
    assert search.best_params_ == {"smoothing": "gcv"}


def test_a_pickle_predicts_the_same_in_another_process(survey, targets):
    regressor = CsrbfRegressor().fit(*survey)
    script = (
        "import pickle, sys; regressor, X = pickle.load(sys.stdin.buffer); "
        "pickle.dump(regressor.predict(X, return_std=True), sys.stdout.buffer)"
    )
    sent = pickle.dumps((regressor, targets))
    back = pickle.loads(subprocess.check_output([sys.executable, "-c", script], input=sent))
    np.testing.assert_allclose(back, regressor.predict(targets, return_std=True), rtol=1e-12)


def test_labels_must_match_the_rows(survey):
    with pytest.raises(geo_csrbf.DataError, match=r"tracks has the shape \(3,\), and X has 150"):
        CsrbfRegressor().fit(*survey, tracks=[1, 2, 3])


@pytest.mark.parametrize(("name", "needed"), [("sklearn", "sklearn.base"), ("verde", "verde")])
def test_a_missing_library_names_its_extra(monkeypatch, name, needed):
    monkeypatch.setitem(sys.modules, needed, None)
    monkeypatch.delitem(sys.modules, f"geo_csrbf.{name}", raising=False)
    with pytest.raises(geo_csrbf.MissingExtraError, match=rf"geo-csrbf\[{name}\]"):
        __import__(f"geo_csrbf.{name}")


@pytest.mark.parametrize("names", [["lat", "lon", "elev"], ["elev", "Easting", "Northing"]])
def test_names_that_contradict_the_order_of_the_columns_are_warned_of(names):
    X = np.random.default_rng(0).uniform(0, 50, (60, 3))
    with pytest.warns(geo_csrbf.CsrbfWarning, match=f"'{names[0]}' and '{names[1]}', are taken as"):
        CsrbfRegressor().fit(pd.DataFrame(X, columns=names), truth(X))


def test_masked_values_are_not_used_as_data():
    X = np.random.default_rng(0).uniform(0, 100, (60, 3))
    regressor = CsrbfRegressor().fit(X, np.ma.masked_array(truth(X), False))
    with pytest.raises(geo_csrbf.CsrbfError, match="y has masked values"):
        CsrbfRegressor().fit(X, np.ma.masked_array(truth(X), X[:, 0] > 90))
    with pytest.raises(geo_csrbf.CsrbfError, match="X has masked values"):
        regressor.predict(np.ma.masked_greater(X, 90))


def test_a_column_can_hold_times(survey, targets):
    def moving(X):
        return np.sin(X[:, 0] / 40 - X[:, 2] / 50) + X[:, 1] / 100

    X, names = survey[0], ["x", "y", "day"]
    by_position = CsrbfRegressor(spacetime=2).fit(X, moving(X))
    assert np.std(by_position.predict(targets) - moving(targets)) < 0.05
    assert by_position.surface_.grid(times=[10, 20], resolution=25)["values"].dims[0] == "time"
    by_name = CsrbfRegressor(spacetime="day").fit(pd.DataFrame(X, columns=names), moving(X))
    found = by_name.predict(pd.DataFrame(targets, columns=names))
    np.testing.assert_allclose(found, by_position.predict(targets))
    for wrong in (1, 3, "day"):
        with pytest.raises(geo_csrbf.OptionError, match="is not one of the 3 columns of X"):
            CsrbfRegressor(spacetime=wrong).fit(X, moving(X))


def test_censored_values_are_fitted_as_limits(survey):
    X, y = survey
    limit = np.quantile(y, 0.3)
    regressor = CsrbfRegressor(covariate_effect="linear")
    found = regressor.fit(X, np.maximum(y, limit), censored=y < limit).predict(X[y < limit])
    assert np.abs(found - y[y < limit]).mean() < np.abs(limit - y[y < limit]).mean() / 3
