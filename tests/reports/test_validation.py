import numpy as np
import pandas as pd
import pytest
import xarray as xr

import geo_csrbf
from geo_csrbf import DataError, OptionError, validation


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "tps", "transform": "log", "weights": "w", "covariates": ["c"]}],
    ids=["default", "options"],
)
def test_it_equals_fitting_and_predicting_each_fold_by_hand(make_survey, options):
    rng = np.random.default_rng(1)
    survey = make_survey().assign(w=rng.uniform(0.5, 2, 150), c=rng.normal(size=150))
    each = survey.csrbf.cross_validate("z", folds=2, interval=0.8, per_point=True, **options)
    assert each.index.equals(survey.index) and each.geom_equals(survey.geometry).all()
    for fold in (0, 1):
        out = (each.fold == fold).to_numpy(bool)
        by_hand = survey[~out].csrbf.fit("z", **options).predict(survey[out], interval=0.8)
        expected = by_hand[["z", "z_lower", "z_upper"]]
        np.testing.assert_allclose(each[out][["predicted", "lower", "upper"]], expected, rtol=1e-8)
    scores = survey.csrbf.cross_validate("z", folds=2, interval=0.8, **options).loc["z"]
    error = each.predicted - survey.z
    assert scores[["n", "rmse", "mae", "bias", "coverage"]].tolist() == pytest.approx(
        [
            150,
            (error**2).mean() ** 0.5,
            error.abs().mean(),
            error.mean(),
            survey.z.between(each.lower, each.upper).mean(),
        ]
    )


def test_scores_find_the_noise_and_blocks_are_harder(make_survey):
    survey = make_survey(500)
    random = survey.csrbf.cross_validate("z").loc["z"]
    assert 0.09 < random.rmse < 0.13
    assert 0.91 < random.coverage < 0.99
    assert survey.csrbf.cross_validate("z", blocks="0.3 km").rmse["z"] > 1.2 * random.rmse


def folds_of(survey, **options):
    return survey.csrbf.cross_validate("z", method="tps", per_point=True, **options).fold


def test_folds_are_even_and_follow_the_seed_not_the_row_order(make_survey):
    survey = make_survey()
    folds = folds_of(survey)
    assert folds.value_counts().tolist() == [30] * 5
    assert folds_of(survey.sample(frac=1, random_state=0))[folds.index].equals(folds)
    assert not folds_of(survey, seed=1).equals(folds)


def test_replicates_blocks_and_groups_are_held_out_whole(make_survey):
    survey = make_survey()
    x, y = (survey.get_coordinates() - survey.total_bounds[:2]).to_numpy().T
    assert folds_of(survey, blocks=250).groupby([x // 250, y // 250]).nunique().max() == 1
    lines = survey.assign(line=[f"L{row:.0f}" for row in y // 100])
    assert folds_of(lines, groups="line").groupby(lines.line).nunique().max() == 1
    assert folds_of(pd.concat([survey, survey])).groupby(level=0).nunique().max() == 1


def test_dropped_rows_are_reported_once_and_left_blank(make_survey):
    survey = make_survey()
    survey.iloc[4, 0] = -9999
    with pytest.warns(geo_csrbf.CsrbfWarning, match="Dropped 1") as said:
        each = survey.csrbf.cross_validate("z", method="tps", nodata=-9999, per_point=True)
    assert len(said) == 1
    assert np.flatnonzero(each.predicted.isna()).tolist() == [4]
    np.testing.assert_array_equal(each.observed.dropna(), survey.z[survey.z > 0])


def test_a_stack_is_scored_time_by_time(make_survey):
    survey = make_survey()
    values = np.column_stack([survey.z, 10 * survey.z])
    values[:7, 1] = np.nan
    places = {name: ("station", getattr(survey.geometry, name).to_numpy()) for name in "xy"}
    stations = xr.Dataset({"z": (("station", "time"), values)}, {"time": [1, 2], **places})
    scores = stations.csrbf.cross_validate(folds=3)
    assert scores.n.to_dict() == {"z_1": 150, "z_2": 143}
    assert 7 < scores.rmse["z_2"] / scores.rmse["z_1"] < 13


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"folds": 1}, OptionError, "from 2"),
        ({"folds": 200}, DataError, r"distinct places \(150\)"),
        ({"blocks": "5 km"}, DataError, "smaller blocks"),
        ({"blocks": -1}, OptionError, "blocks"),
        ({"blocks": 100, "groups": "z"}, OptionError, "only one"),
        ({"groups": "line"}, DataError, "no column 'line'"),
        ({"interval": 95}, OptionError, "0.95"),
        ({"resolution": 10}, OptionError, r"grid\(\)"),
    ],
)
def test_refusals(make_survey, options, error, message):
    with pytest.raises(error, match=message):
        make_survey().csrbf.cross_validate("z", **options)


@pytest.mark.filterwarnings("error::geo_csrbf.CsrbfWarning")
def test_compare_uses_the_same_folds_and_gives_each_method_its_options(make_survey, tmp_path):
    survey, ours = make_survey(), {"levels": 1, "radius": 600, "smoothing": 0.05}
    table = survey.csrbf.compare("z", folds=3, figure=tmp_path / "both.png", **ours)
    assert table.index.tolist() == ["csrbf", "tps"]
    for name, options in (("csrbf", ours), ("tps", {"method": "tps"})):
        scores = survey.csrbf.cross_validate("z", folds=3, **options).loc["z"]
        summary = survey.csrbf.fit("z", **options).summary()
        np.testing.assert_allclose(table.loc[name, scores.index], scores)
        assert table.df[name] == pytest.approx(summary["df"])
        assert table.noise_std[name] == pytest.approx(summary["noise_std"])
    assert (table.seconds > 0).all()
    assert (tmp_path / "both.png").read_bytes().startswith(b"\x89PNG")


def test_compare_takes_the_grid_form_for_many_points(make_survey, monkeypatch):
    monkeypatch.setattr(validation, "_MOST_DENSE", 100)
    table = make_survey().csrbf.compare("z", folds=2)
    assert table.rmse["tps-grid"] == pytest.approx(table.rmse["csrbf"], rel=0.3)


def test_compare_refuses_before_it_fits(make_survey, monkeypatch, tmp_path):
    monkeypatch.delattr(validation, "_hold_out")
    survey = make_survey().assign(other=1.0)
    with pytest.raises(OptionError, match="one column"):
        survey.csrbf.compare(["z", "other"])
    with pytest.raises(OptionError, match=r"\.png"):
        survey.csrbf.compare("z", figure=tmp_path / "both.txt")
    with pytest.raises(OptionError, match="raster"):
        survey.csrbf.compare("z", covariates=["other"], figure=tmp_path / "both.png")
