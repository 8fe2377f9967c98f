"""Each finding is made where it should be, and its remedy cures it as printed."""

import json
from dataclasses import replace

import dask_geopandas
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import geo_csrbf
from geo_csrbf.cli import execute
from geo_csrbf.engine.blocks import point_blocks
from geo_csrbf.ingest.extremes import Extremes
from geo_csrbf.ingest.sampling import sample_rows
from tests import surveys
from tests.remedies import followed, kinds, only_finding

pytestmark = pytest.mark.filterwarnings("ignore::geo_csrbf.CsrbfWarning")


def cured(survey, finding, given=None, gain=2, **blanks):
    """The fit that follows the remedy, which must divide the error by ``gain``."""
    surface = geo_csrbf.fit(survey.frame(), "z", **followed(finding, given, **blanks))
    assert finding.kind not in surface.findings().kind.tolist()
    spoilt = geo_csrbf.fit(survey.frame(), "z", **given or {})
    assert survey.rmse(surface) < survey.rmse(spoilt) / gain
    return surface


@pytest.mark.parametrize("seed", range(4))
def test_clean_surveys_draw_nothing(seed):
    for survey in (surveys.hills(seed, 60 + 100 * seed), surveys.stations(seed, 360 - 100 * seed)):
        assert geo_csrbf.fit(survey.frame(), "z").findings().empty


@pytest.mark.parametrize(
    "markers", [[-99.9] * 3, [255, 255], [0] * 20, [999] * 3 + [-99.9] * 3, [np.float32(3.4e38)]]
)
def test_markers_of_any_value(markers):
    survey = surveys.overwritten(surveys.stations(), markers)
    finding = only_finding(survey.frame(), "marker")
    assert finding.rows == list(range(len(markers)))
    assert cured(survey, finding).summary()["rows_dropped"] == len(markers)


def test_a_marker_in_a_covariate():
    points = surveys.stations().frame().assign(h=np.r_[[-999] * 3, np.arange(147)])
    finding = only_finding(points, "marker", covariates="h")
    assert (finding.column, finding.rows, finding.remedy) == ("h", [0, 1, 2], "nodata=-999")


@pytest.mark.parametrize("method", ["csrbf", "tps"])
def test_a_blunder_is_named_by_its_label(method):
    survey = surveys.overwritten(surveys.hills(2, 300), [700])
    finding = only_finding(survey.frame().rename(index="p{}".format), "blunder", method=method)
    assert (finding.rows, finding.x, finding.y) == (["p0"], *survey.xy[0])
    assert survey.rmse(cured(survey, finding, {"method": method})) < 0.5


def test_the_remedy_for_a_blunder_in_an_interpolant():
    survey, given = surveys.overwritten(surveys.hills(2, 300), [700]), {"smoothing": 0}
    cured(survey, only_finding(survey.frame(), "blunder", **given), given)


def test_a_blunder_within_the_range_is_found_in_any_blocks(monkeypatch):
    monkeypatch.setattr(point_blocks, "BLOCK_POINTS", 1000)
    survey = surveys.hills(0, 3200)
    row = survey.z.argmin()
    survey.z[row] += 12
    quick = {"levels": 1, "radius": 100, "smoothing": 0.01}
    assert only_finding(survey.frame(), "blunder", **quick).rows == [row]
    lazy = only_finding(dask_geopandas.from_geopandas(survey.frame(), 3), "blunder", **quick)
    assert (lazy.rows, lazy.x, lazy.y) == ([], *survey.xy[row])


def test_a_stack_has_one_finding_of_a_kind():
    survey = surveys.stations()
    table = pd.DataFrame({f"t{k}": np.r_[60 + 7 * k, survey.z[1:]] for k in range(6)})
    assert only_finding(survey.frame().join(table), "blunder", list(table), stack="t").rows == [0]


@pytest.mark.parametrize("method", ["csrbf", "tps"])
def test_skew(method):
    survey = surveys.hot_spot(1)
    finding = only_finding(survey.frame(), "skew", method=method)
    assert survey.rmse(cured(survey, finding, {"method": method})) < 1


def test_the_remedy_for_skew_suits_a_breakline_at_zero():
    survey = surveys.hot_spot(1)
    given = {"breaklines": shapely.LineString([(0, -20, 0), (1000, -20, 0)])}
    cured(survey, only_finding(survey.frame(), "skew", **given), given)


def test_negative_results_from_data_that_are_not():
    hills = surveys.hills(0, 150)
    survey = replace(
        hills, z=(hills.z - 100).clip(0), truth=lambda p: (hills.truth(p) - 100).clip(0)
    )
    surface = cured(survey, only_finding(survey.frame(), "negative"), gain=1.02)
    assert surface.grid(resolution=20).z.min() == 0


def test_overshoot_in_a_gap():
    lake = surveys.lake(1)
    lake = replace(lake, xy=lake.xy[::12], z=lake.z[::12])
    finding = only_finding(lake.frame(), "overshoot", method="tps")
    cured(lake, finding, {"method": "tps"})
    assert np.hypot(finding.x - 150, finding.y - 150) < 40
    assert finding.remedy == 'method="csrbf" and tension=1'


@pytest.mark.parametrize("given", [{}, {"levels": 1, "radius": 250}, {"radius": 250}])
def test_the_remedy_for_overshoot(given):
    lake = surveys.lake(1)
    lake = replace(lake, xy=lake.xy[::12], z=lake.z[::12])
    cured(lake, only_finding(lake.frame(), "overshoot", **given), given)


def test_the_remedy_for_an_empty_region():
    survey = surveys.stations()
    fence = shapely.Point(1e5, 1e5).buffer(3e4)
    is_inside = shapely.contains_xy(fence, *survey.xy.T)
    finding = only_finding(survey.frame()[~is_inside], "empty_region", barriers=fence)
    opened = shapely.LineString(fence.exterior.coords[:40])
    for points, line in [(survey.frame(), fence), (survey.frame()[~is_inside], opened)]:
        surface = geo_csrbf.fit(points, "z", barriers=line)
        found = surface.predict(surveys.places([(finding.x, finding.y)])).z[0]
        assert found == pytest.approx(survey.truth(np.array([[finding.x, finding.y]]))[0], abs=1.5)


def test_the_remedy_for_a_stray():
    points = surveys.stray_row(surveys.hills(0, 150)).frame()
    assert not kinds(points.drop(only_finding(points, "stray").rows))


def test_a_surface_held_at_a_limit_is_no_overshoot():
    hills = surveys.hills(0, 900)
    in_gap = np.hypot(*(hills.xy - hills.xy[hills.z.argmin()]).T) < 100
    assert not kinds(hills.frame()[~in_gap], limits=(108, None))


@pytest.mark.parametrize("n", [40, 300])
def test_a_covariate_that_explains_everything_draws_nothing(n):
    for seed in range(4):
        covariate = np.random.default_rng(seed).lognormal(0, 1.5, n) - 3
        points = surveys.hills(seed, n).frame().assign(c=covariate, z=5 + 2 * covariate)
        assert not kinds(points, covariates="c")


def test_a_slope_carried_across_a_gap_is_no_overshoot():
    lake = surveys.lake(1)
    points = lake.frame().assign(z=100 + lake.xy @ [0.3, 0.1] + np.sin(lake.xy[:, 0] / 50))
    assert geo_csrbf.fit(points[::20], "z").findings().empty


def test_tracks_that_disagree_and_tracks_that_do_not():
    quick = {"levels": 1, "radius": 60, "smoothing": 0.01}
    for offsets in (0.2, 0):
        findings = geo_csrbf.fit(surveys.sonar(1, offsets).frame(), "z", **quick).findings()
        assert findings.remedy.str.startswith("tracks=").sum() == bool(offsets)


@pytest.mark.parametrize("given", [{}, {"method": "tps-grid"}, {"levels": 1}])
def test_the_remedy_for_tracks(given):
    sonar = surveys.sonar(1, 0.5)
    track = {"track": sonar.columns["track"][::3]}
    sonar = replace(sonar, xy=sonar.xy[::3], z=sonar.z[::3], columns=track)
    findings = geo_csrbf.fit(sonar.frame(), "z", **given).findings().set_index("kind", drop=False)
    cured(sonar, findings.loc["tracks"], given, tracks="track")


@pytest.mark.parametrize(
    "given", [{"smoothing": 1e9}, {"radius": 80, "levels": 1, "smoothing": 1e4}]
)
def test_a_flat_fit_names_the_options_that_made_it(given):
    finding = only_finding(surveys.hills().frame(), "flat", **given)
    assert all(f"{name}=" in finding.remedy for name in given)
    cured(surveys.hills(), finding, given, gain=10)


def test_a_section_whose_axes_are_in_different_units():
    def casts(metres_per_unit):
        def truth(p):
            return 11 - 7 * np.tanh(
                (p[:, 1] - 150 - 60 * np.sin(p[:, 0] * metres_per_unit / 7e4)) / 60
            )

        rng, scale = np.random.default_rng(0), [1000 / metres_per_unit, 1]
        xy = np.stack(np.meshgrid(np.linspace(0, 400, 14), np.arange(4, 800, 4.0)), -1)
        xy, probes = xy.reshape(-1, 2) * scale, rng.uniform(10, (390, 790), (500, 2)) * scale
        return surveys.Survey(xy, truth(xy) + rng.normal(0, 0.02, len(xy)), truth, probes)

    assert 'anisotropy="axes"' in only_finding(casts(1).frame(), "flat").remedy
    spoilt, mended = (casts(k).rmse(geo_csrbf.fit(casts(k).frame(), "z")) for k in (1, 1000))
    assert mended < spoilt / 10


def test_a_direction_that_crosses_north():
    x, y = surveys.stations().xy.T
    attrs = {"standard_name": "wind_from_direction", "units": "degree"}
    wind = xr.Dataset({"z": ("p", (x / 2e3 - 50) % 360, attrs)}, {"x": ("p", x), "y": ("p", y)})
    assert "sine and cosine" in only_finding(wind, "direction").remedy
    angle = np.radians(wind.z.values)
    parts = wind.assign(east=("p", np.sin(angle)), north=("p", np.cos(angle)))
    joined = geo_csrbf.smooth(parts, ["east", "north"], resolution=2e4, mask="hull")
    direction = np.degrees(np.arctan2(joined.east, joined.north))
    assert abs((direction - (joined.x / 2e3 - 50) + 180) % 360 - 180).max() < 2
    wind["z"] = wind.z.copy(data=x / 2e3 + 50)
    assert geo_csrbf.fit(wind, "z").findings().empty


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("layout", ["one place", "two places", "line", "lattice"])
def test_degenerate_surveys_pass_the_checks(layout):
    k = np.arange(36.0)
    xy = {"one place": (0 * k, 0 * k), "two places": (k % 2, 0 * k), "line": (k, 2 * k)}
    points = surveys.places(np.column_stack(xy.get(layout, (k % 6, k // 6))))
    for z in (0.0, 7.0, 5 + points.geometry.x / 10):
        assert geo_csrbf.fit(points.assign(z=z), "z").findings().empty


def test_tallies_do_not_depend_on_partitions():
    rng = np.random.default_rng(0)
    values, xy = rng.integers(0, 60, 500).astype(float), rng.integers(0, 40, (9000, 2)) * 1.0
    merged, (distinct, counts) = (
        Extremes.of(values[:30]) + Extremes.of(values[30:]),
        np.unique(values, return_counts=True),
    )
    ends = np.r_[:10, -10:0]
    assert (merged.values.tolist(), merged.counts.tolist()) == (
        distinct[ends].tolist(),
        counts[ends].tolist(),
    )
    both = np.vstack([part[sample_rows(part, 100)] for part in (xy[4000:], xy[:4000])])
    np.testing.assert_array_equal(both[sample_rows(both, 100)], xy[sample_rows(xy, 100)])


@pytest.mark.parametrize(
    ("change", "remedy"),
    [
        (lambda z: np.r_[[999] * 3, [-99.9] * 3, z[6:]], "--nodata -99.9 --nodata 999"),
        (lambda z: (z - 100).clip(0), "--limits 0,None"),
    ],
)
def test_the_command_prints_a_remedy_that_it_takes(change, remedy, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    survey = surveys.hills(0, 150)
    pd.DataFrame(survey.xy, columns=["x", "y"]).assign(z=change(survey.z)).to_csv(
        "s.csv", index=False
    )
    line = "grid s.csv s.tif --src-crs 32633 -r 100 --json --overwrite --save s.nc"
    for command, expected in [
        (line, [remedy]),
        ("info s.nc --json", [remedy]),
        (f"{line} {remedy}", []),
    ]:
        assert execute(command.split()) == 0
        out, err = capsys.readouterr()
        findings = json.loads(out)["findings"]
        assert [finding["remedy"] for finding in findings] == expected
        assert all(f"Warning: {finding['message']}" in err for finding in findings)


def test_a_summit_above_an_inversion_is_no_blunder():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 200_000, (2, 400))
    elev = np.where(rng.random(400) < 0.08, rng.uniform(500, 2500, 400), rng.uniform(0, 100, 400))
    z = 12 * np.tanh(elev / 600) - 0.0065 * elev + np.sin(x / 40_000) + rng.normal(0, 0.05, 400)
    points = gpd.GeoDataFrame({"z": z, "elev": elev}, geometry=gpd.points_from_xy(x, y), crs=32633)
    assert kinds(points, covariates=["elev"]) == []
    points.loc[elev.argmin(), "z"] += 8
    assert only_finding(points, "blunder", covariates=["elev"]).rows == [elev.argmin()]


@pytest.mark.parametrize("is_lazy", [False, True])
def test_negative_results_deep_among_non_detects(is_lazy):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 1000, (2, 200))
    z = 2 + 25 * np.exp(-y / 150) + rng.normal(0, 0.03, 200)
    texts = ["<5" if value < 5 else str(value) for value in z]
    points = gpd.GeoDataFrame({"z": texts}, geometry=gpd.points_from_xy(x, y), crs=32633)
    points = dask_geopandas.from_geopandas(points, 2) if is_lazy else points
    finding = only_finding(points, "negative")
    assert finding.y > 700 and "trust only that the value is below the limit" in finding.message
    assert finding.remedy == "limits=(0, None)"
    surface = geo_csrbf.fit(points, "z", **followed(finding))
    assert surface.findings().empty
    deep = surface.grid(resolution=50).z.sel(y=slice(None, 500))
    assert deep.min() == 0 and deep.max() < 5
