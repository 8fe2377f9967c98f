import sys
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.image import imread

from geo_csrbf import MissingExtraError, OptionError, plots

AWKWARD = '<script>alert("x")</script> & $\\bad{$'


@pytest.fixture(scope="module")
def survey(make_survey):
    return make_survey()


@pytest.fixture(scope="module")
def surface(survey):
    return survey.csrbf.fit("z")


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_the_map_holds_the_grid_north_up_with_the_points(surface, survey, ax):
    assert surface.plot(ax=ax, resolution=50) is ax
    grid = surface.grid(resolution=50)
    np.testing.assert_array_equal(ax.images[0].get_array(), grid.z)
    assert ax.get_xlim() == (grid.x[0] - 25, grid.x[-1] + 25)
    assert ax.get_ylim() == (grid.y[-1] - 25, grid.y[0] + 25)
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), survey.get_coordinates())


def test_light_comes_from_the_north_west(survey, ax):
    x, y = (survey.get_coordinates().to_numpy() - (400_500, 5_000_500)).T
    hill = survey.assign(z=np.exp(-(x**2 + y**2) / 300**2)).csrbf.fit("z", method="tps", df=100)
    veil = hill.plot(ax=ax, resolution=50).images[1].get_array()
    darkness = veil[..., 3]
    assert darkness[7, 7] + 0.1 < darkness[7, 12] < darkness[12, 12] - 0.1


def test_points_follow_a_grid_across_the_antimeridian(survey, ax):
    moved = survey.set_geometry(
        survey.translate(433_500, -5_000_000).set_crs(32660, allow_override=True)
    )
    moved.csrbf.fit("z", method="tps").plot(ax=ax, crs=4326, resolution=0.001)
    longitudes = ax.collections[0].get_offsets()[:, 0]
    west, east = ax.get_xlim()
    assert west <= longitudes.min() < 180 < longitudes.max() <= east


def test_extrapolation_does_not_set_the_colours(survey, ax):
    ramp = survey.assign(z=survey.geometry.x - 4e5).csrbf.fit("z", method="tps", df=5)
    ramp.plot(ax=ax, bounds=(3.9e5, 5e6, 4.1e5, 5.001e6), resolution=200)
    assert ax.images[0].get_clim() == pytest.approx((-250, 1250), abs=20)


def test_diagnostics_show_the_models_own_figures(surface):
    figure = surface.plot_diagnostics(figure=Figure())
    curve, residuals, tiles = figure.axes[:3]
    model = surface.model()
    assert curve.lines[0].get_ydata().min() == model.criterion_curve()["score"].min()
    np.testing.assert_allclose(
        np.sort(residuals.collections[0].get_array()), np.sort(surface.residuals().loo_residual)
    )
    np.testing.assert_array_equal(tiles.collections[0].get_array(), model.tiles()["smoothing"])


@pytest.mark.filterwarnings("ignore::geo_csrbf.CsrbfWarning")
@pytest.mark.parametrize(("constant", "smoothing"), [(True, "gcv"), (False, 0)])
def test_degenerate_fits_with_awkward_names_draw(survey, ax, constant, smoothing):
    named = survey.assign(**{AWKWARD: 7.0 if constant else survey.z})
    surface = named.csrbf.fit(AWKWARD, smoothing=smoothing)
    surface.plot(ax=ax, resolution=100).figure.draw_without_rendering()
    surface.plot_diagnostics(figure=Figure()).draw_without_rendering()
    assert len(ax.images) == (1 if constant else 2)


def test_the_comparison_draws_the_difference(surface, survey):
    other = survey.csrbf.fit("z", method="tps")
    figure = plots.plot_comparison({"a": surface, "b": other}, figure=Figure(), resolution=50)
    first, second = (s.grid(resolution=50, mask="hull").z for s in (surface, other))
    drawn = figure.axes[2].images[0].get_array().filled(np.nan)
    np.testing.assert_allclose(drawn, first - second, atol=1e-12)
    assert figure.axes[0].images[0].get_clim() == figure.axes[1].images[0].get_clim()


def test_several_fits_ask_which(survey, ax):
    both = survey.assign(w=-survey.z).csrbf.fit(["z", "w"], method="tps")
    with pytest.raises(OptionError, match="column="):
        both.plot(ax=ax)
    assert both.plot("w", ax=ax, resolution=100).images[0].get_array().max() < 0


@pytest.mark.parametrize("fill", [1.0, np.nan])
def test_a_preview_of_a_stack(surface, tmp_path, fill):
    stack = surface.grid(resolution=50) * xr.DataArray([fill, 2], coords={"time": [1990, 1991]})
    plots.write_preview(stack, tmp_path / "map.png")
    pixels = imread(tmp_path / "map.png")[..., :3]
    assert (np.mean(np.ptp(pixels, axis=-1) > 0.1) > 0.4) == (fill == 1)


def test_without_matplotlib_the_extra_is_named(surface, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(MissingExtraError, match="pip install"):
        surface.plot()


def test_html_holds_users_text_as_text(survey):
    noise = np.random.default_rng(0).normal(size=len(survey))
    named = survey.rename(columns={"z": AWKWARD}).assign(**{"<img>": noise})
    table = ElementTree.fromstring(named.csrbf.fit(AWKWARD, covariates=["<img>"])._repr_html_())
    assert not {node.tag for node in table.iter()} & {"script", "img"}
    row = [cell.text for cell in table.find("tbody/tr")]
    assert row[:2] == [AWKWARD, "150"]
    assert row[-1].startswith("<img>: ")
