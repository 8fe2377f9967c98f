"""Each finding is made where it should be, and its remedy cures it as printed."""

import json
import warnings
from dataclasses import replace

import dask_geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import geo_csrbf
from geo_csrbf.cli import execute
from geo_csrbf.engine.blocks import point_blocks
from geo_csrbf.ingest.extremes import Extremes
from geo_csrbf.ingest.sampling import sample_rows
from tests import surveys

pytestmark = pytest.mark.filterwarnings("ignore::geo_csrbf.CsrbfWarning")


def only_finding(points, kind, column="z", **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        findings = geo_csrbf.fit(points, column, **options).findings()
    assert findings.kind.tolist() == [kind]
    finding = findings.iloc[0]
    assert [str(warning.message) for warning in caught].count(finding.message) == 1
    return finding


def cured(survey, finding):
    assert finding.remedy in finding.message
    surface = geo_csrbf.fit(
        survey.frame(), "z", **eval(f"dict({finding.remedy.replace(' and ', ', ')})")
    )
    assert finding.kind not in surface.findings().kind.tolist()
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
    assert survey.rmse(cured(survey, finding)) < 0.5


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
    assert survey.rmse(cured(survey, only_finding(survey.frame(), "skew", method=method))) < 1


def test_negative_results_from_data_that_are_not():
    survey = surveys.hills(0, 150)
    survey = replace(survey, z=(survey.z - 100).clip(0))
    surface = cured(survey, only_finding(survey.frame(), "negative"))
    assert surface.grid(resolution=20).z.min() == 0


def test_overshoot_in_a_gap():
    lake = surveys.lake(1)
    finding = only_finding(lake.frame()[::12], "overshoot", method="tps")
    assert np.hypot(finding.x - 150, finding.y - 150) < 40
    assert finding.remedy == 'method="csrbf" and tension=1'


def test_a_slope_carried_across_a_gap_is_no_overshoot():
    lake = surveys.lake(1)
    points = lake.frame().assign(z=100 + lake.xy @ [0.3, 0.1] + np.sin(lake.xy[:, 0] / 50))
    assert geo_csrbf.fit(points[::20], "z").findings().empty


def test_tracks_that_disagree_and_tracks_that_do_not():
    quick = {"levels": 1, "radius": 60, "smoothing": 0.01}
    for offsets in (0.2, 0):
        findings = geo_csrbf.fit(surveys.sonar(1, offsets).frame(), "z", **quick).findings()
        assert findings.remedy.str.startswith("tracks=").sum() == bool(offsets)


@pytest.mark.parametrize(
    "given", [{"smoothing": 1e9}, {"radius": 80, "levels": 1, "smoothing": 1e4}]
)
def test_a_flat_fit_names_the_options_that_made_it(given):
    finding = only_finding(surveys.hills().frame(), "flat", **given)
    assert all(f"{name}=" in finding.remedy for name in given)


def test_a_direction_that_crosses_north():
    x, y = surveys.stations().xy.T
    attrs = {"standard_name": "wind_from_direction", "units": "degree"}
    wind = xr.Dataset({"z": ("p", (x / 2e3 - 50) % 360, attrs)}, {"x": ("p", x), "y": ("p", y)})
    assert "sine and cosine" in only_finding(wind, "direction").remedy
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
