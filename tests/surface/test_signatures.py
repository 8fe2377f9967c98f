"""What help() and type checkers show is what the functions take."""

import inspect
import pydoc
import re

import pytest
import xarray as xr

import geo_csrbf
from geo_csrbf import OptionError, Surface
from geo_csrbf.options import FitOptions, GridOptions, PredictOptions

FIT, GRID = FitOptions.names(), GridOptions.names()
FOLDS = ["folds", "blocks", "groups", "seed", "interval"]
CALLS = [
    (geo_csrbf.fit, FIT),
    (geo_csrbf.smooth, FIT + GRID),
    (geo_csrbf.cross_validate, [*FIT, *FOLDS, "time_blocks", "per_point"]),
    (geo_csrbf.compare, [*FIT, *FOLDS, "figure"]),
    (Surface.grid, GRID),
    (Surface.predict, PredictOptions.names()),
    (xr.Dataset.csrbf.to_geotiff, ["cog", "dtype", "nodata", "progress"]),
]


def defaults(function):
    parameters = inspect.signature(function).parameters.values()
    return {one.name: one.default for one in parameters if one.kind is one.KEYWORD_ONLY}


@pytest.mark.parametrize(("function", "options"), CALLS)
def test_every_option_is_a_typed_and_described_keyword(function, options):
    assert set(defaults(function)) == set(options)
    text, parameters = inspect.getdoc(function), inspect.signature(function).parameters
    for name in options:
        assert parameters[name].annotation is not inspect.Parameter.empty
        assert len(re.findall(rf"^{name} : .+\n    \S", text, re.MULTILINE)) == 1
    assert "\nReturns\n-------\n" in text and ">>> import" in text


@pytest.mark.parametrize(
    ("function", "kind"),
    [(geo_csrbf.fit, FitOptions), (Surface.grid, GridOptions), (Surface.predict, PredictOptions)],
)
def test_the_defaults_shown_are_the_defaults(function, kind):
    assert vars(kind.parse(defaults(function))) == vars(kind())


def test_help_on_the_accessor_lists_the_options(survey):
    text = pydoc.render_doc(survey.csrbf.smooth, renderer=pydoc.plaintext)
    assert "smooth(column" in text and "**options" not in text
    assert all(f"{name} : " in text for name in FIT + GRID)


def test_a_misspelt_option_of_to_geotiff_gets_a_suggestion(surface, tmp_path):
    with pytest.raises(OptionError, match="Did you mean 'nodata'"):
        surface.grid().csrbf.to_geotiff(tmp_path / "a.tif", no_data=0)


def test_a_stack_named_time_cannot_be_gridded(survey):
    survey = survey.assign(later=survey.elev + 1)
    with pytest.raises(OptionError, match="its own dimension"):
        survey.csrbf.smooth(["elev", "later"], stack="time")
    surface = survey.csrbf.fit(["elev", "later"], stack="time")
    with pytest.raises(OptionError, match="its own dimension"):
        surface.grid()


def test_compare_makes_only_this_spline_robust(survey):
    survey = survey.assign(elev=survey.elev.where(survey.index != survey.index[7], 500))
    plain, robust = (survey.csrbf.compare("elev", folds=2, robust=flag) for flag in (False, True))
    assert robust.rmse["tps"] == pytest.approx(plain.rmse["tps"])
    assert robust.noise_std["csrbf"] < plain.noise_std["csrbf"] / 2
