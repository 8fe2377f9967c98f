"""Fits that are spoilt on purpose draw `misfit` or `offset`, and their sound twins draw nothing."""

import json
from dataclasses import replace

import dask_geopandas
import geopandas as gpd
import numpy as np
import pytest
import shapely

import geo_csrbf
from geo_csrbf.cli import execute
from geo_csrbf.engine.blocks import point_blocks
from tests import surveys
from tests.remedies import followed, kinds, only_finding

pytestmark = pytest.mark.filterwarnings("ignore::geo_csrbf.CsrbfWarning")


def ground(p):
    return 100 + 10 * np.sin(p[:, 0] / 190) * np.cos(p[:, 1] / 230)


def plain(n=600, truth=ground, seed=0):
    return surveys.scatter(np.random.default_rng(seed), truth, n, 1000, 0.05)


def cliff(n=600):
    return plain(n, lambda p: ground(p) + 5 * (p[:, 0] + 0.3 * p[:, 1] > 600))


CLIFF = shapely.LineString([(630, -100), (270, 1100)])


def ridge_line(error):
    xy = np.linspace((200, 300), (800, 600), 60)
    return shapely.LineString(np.c_[xy, ground(xy) + error])


def on_the_globe(geometry):
    """Each metre of a survey becomes a hundredth of a degree."""
    return (
        gpd.GeoSeries(geometry).scale(0.01, 0.01, origin=(0, 0)).set_crs(4326, allow_override=True)
    )


@pytest.mark.parametrize(
    "given",
    [
        {"smoothing": 1e4},
        {"smoothing": 1e4, "robust": True},
        {"smoothing": 1e4, "transform": "log"},
        {"smoothing": "cp", "noise": 5},
        {"method": "tps", "df": 10},
        {"levels": 1, "radius": 45},
    ],
)
def test_options_that_do_not_suit_the_points(given):
    survey = plain(1000, lambda p: ground(p) + np.abs(ground(p[:, ::-1] * 2) - 100))
    finding = only_finding(survey.frame(), "misfit", **given)
    spoilt = geo_csrbf.fit(survey.frame(), "z", **given)
    cured = geo_csrbf.fit(survey.frame(), "z", **followed(finding, given))
    assert cured.findings().empty
    assert survey.rmse(cured) < survey.rmse(spoilt) / 2


@pytest.mark.parametrize(
    ("n", "given"),
    [(600, {}), (4000, {}), (600, {"method": "tps"}), (600, {"transform": "log"})],
)
def test_a_cliff_that_is_not_a_barrier(n, given):
    survey = cliff(n)
    finding = only_finding(survey.frame(), "misfit", **given)
    assert CLIFF.distance(shapely.Point(finding.x, finding.y)) < 1000 / n**0.5
    assert float(finding.message.split("step by about ")[1].split(",")[0]) == pytest.approx(5, 0.1)
    cured = geo_csrbf.fit(survey.frame(), "z", **followed(finding, given, barriers=CLIFF))
    assert cured.findings().empty
    assert survey.rmse(cured) < survey.rmse(geo_csrbf.fit(survey.frame(), "z", **given)) / 4


@pytest.mark.parametrize("n", [600, 4000])
def test_a_breakline_that_contradicts_the_points(n):
    survey = plain(n)
    finding = only_finding(survey.frame(), "misfit", breaklines=ridge_line(4))
    assert finding.remedy.startswith("correct the heights of breaklines=")
    assert ridge_line(0).distance(shapely.Point(finding.x, finding.y)) < 1000 / n**0.5
    spoilt, cured = (geo_csrbf.fit(survey.frame(), "z", breaklines=ridge_line(e)) for e in (4, 0))
    assert cured.findings().empty
    assert survey.rmse(cured) < survey.rmse(spoilt) / 5


def test_misfit_on_the_sphere():
    points = cliff().frame()
    points = points.set_geometry(on_the_globe(points.geometry))
    finding = only_finding(points, "misfit", crs="sphere")
    assert CLIFF.distance(shapely.Point(100 * finding.x, 100 * finding.y)) < 50
    assert not kinds(points, crs="sphere", barriers=on_the_globe([CLIFF]))


def test_misfit_names_its_slice():
    points = plain().frame().assign(after=cliff().z)
    finding = only_finding(points, "misfit", ["z", "after"], stack="height")
    assert "'height_after'" in finding.message


def test_a_cliff_beyond_the_limits_does_not_matter():
    points = plain(600, lambda p: ground(p) + 30 * (p[:, 0] > 500) + 8 * (p[:, 0] > 800)).frame()
    assert not kinds(
        points, barriers=shapely.LineString([(500, -99), (500, 1099)]), limits=(0, 115)
    )


def test_points_that_are_meant_to_be_missed_draw_nothing():
    """A patch that is weighted down, or that a robust fit leaves out."""
    survey = plain(1200)
    patch = np.argsort(np.hypot(*(survey.xy - 500).T))[:12:2]
    survey.z[patch] += np.random.default_rng(1).normal(0, 5, len(patch))
    weights = np.where(np.isin(np.arange(1200), patch), 1e-4, 1.0)
    assert not kinds(survey.frame().assign(w=weights), weights="w")
    assert not kinds(survey.frame(), robust=True)
    assert kinds(survey.frame()) == ["blunder"]


def test_the_errors_of_tracks_are_no_misfit():
    points = surveys.sonar(0, 0.5).frame()[::3]
    assert kinds(points) == ["tracks"]
    assert not kinds(points, tracks="track")


@pytest.mark.parametrize("copies", [2, 6])
def test_copies_of_noisy_points_are_no_misfit(copies):
    points = surveys.stations().frame()
    assert not kinds(points.iloc[np.tile(np.arange(150), copies)])


def test_presence_and_absence_are_no_cliff():
    survey = plain()
    assert "misfit" not in kinds(survey.frame().assign(z=1.0 * (survey.z > 100)))


def two_surveys(offset, layout="strip", n=1200, seed=0):
    """The old survey has a noise of 0.3, and the new one of 0.05."""
    rng, survey = np.random.default_rng(seed + 1), plain(n, seed=seed)
    x, chance = survey.xy[:, 0], rng.random(n)
    is_old = {"strip": (abs(x - 500) > 200) | (chance < 0.2), "halves": x > 500}[layout]
    z = survey.z + is_old * (offset + rng.normal(0, 0.3, n))
    columns = {"w": np.where(is_old, 0.3, 0.05) ** -2.0, "is_old": is_old}
    return replace(survey, z=z, columns=columns)


def with_group(points, finding):
    """The column that the message asks for."""
    below = float(finding.message.split("with weights below ")[1].split()[0])
    return points.assign(group=1.0 * (points.w < below))


@pytest.mark.parametrize(
    ("layout", "offset", "jitter", "given"),
    [
        ("strip", 0.5, 0, {}),
        ("strip", -0.5, 0.2, {}),
        ("halves", 1.0, 0, {}),
        ("strip", 0.5, 0, {"transform": "log"}),
    ],
)
def test_an_offset_between_surveys(layout, offset, jitter, given):
    survey, given = two_surveys(offset, layout), given | {"weights": "w"}
    survey.columns["w"] *= 1 + jitter * np.random.default_rng(0).uniform(-1, 1, len(survey.z))
    finding = only_finding(survey.frame(), "offset", **given)
    assert finding.figure == pytest.approx(offset, rel=0.25)
    cured = geo_csrbf.fit(with_group(survey.frame(), finding), "z", **followed(finding, given))
    assert cured.findings().empty
    assert survey.rmse(cured) < survey.rmse(geo_csrbf.fit(survey.frame(), "z", **given)) / 2


def test_the_group_that_is_off_among_three():
    survey = plain()
    group = np.arange(600) % 3
    points = survey.frame().assign(z=survey.z + 0.4 * (group == 1), w=np.array([1, 2, 4])[group])
    assert "between 1.4 and 3 read about 0.4" in only_finding(points, "offset", weights="w").message


@pytest.mark.parametrize("layout", ["strip", "halves"])
def test_no_offset_draws_nothing(layout):
    assert not kinds(two_surveys(0, layout).frame(), weights="w")


def test_continuous_weights_make_no_groups():
    survey = plain()
    weights = np.random.default_rng(1).lognormal(0, 1, 600)
    points = survey.frame().assign(z=survey.z + 0.2 * (weights > 1), w=weights)
    assert not kinds(points, weights="w")


def test_a_barrier_between_the_surveys_explains_their_offset():
    barrier = shapely.LineString([(500, -100), (500, 1100)])
    assert not kinds(two_surveys(1.0, "halves").frame(), weights="w", barriers=barrier)


def test_an_offset_in_any_blocks(monkeypatch):
    monkeypatch.setattr(point_blocks, "BLOCK_POINTS", 1000)
    points = dask_geopandas.from_geopandas(two_surveys(0.5, n=3200).frame(), 3)
    assert only_finding(points, "offset", weights="w").figure == pytest.approx(0.5, rel=0.15)


def test_the_command_takes_the_remedy_for_an_offset(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    survey = two_surveys(0.5, n=600)
    survey.frame().assign(group=1.0 * survey.columns["is_old"]).to_file("s.gpkg")

    def findings(command):
        assert execute([*command.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)["findings"]

    line = "grid s.gpkg s.tif -c z --weights w -r 100 --overwrite --save s.nc"
    (finding,) = findings(line)
    assert findings("info s.nc") == [finding]
    assert (finding["kind"], finding["remedy"]) == ("offset", "--covariates group=0")
    assert not findings(f"{line} {finding['remedy']}")
    assert survey.rmse(geo_csrbf.load("s.nc")) < 0.12


def test_misfit_survives_saving(tmp_path):
    surface = geo_csrbf.fit(cliff().frame(), "z")
    surface.save(tmp_path / "s.nc")
    assert surface.findings().kind.tolist() == ["misfit"]
    assert geo_csrbf.load(tmp_path / "s.nc").findings().equals(surface.findings())
