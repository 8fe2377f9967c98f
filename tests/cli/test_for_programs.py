"""What another program relies on: --json-lines, and rows named by --id."""

import json
import logging
import sqlite3
from contextlib import closing

import geopandas as gpd
import pandas as pd
import pytest

from geo_csrbf.cli import jobs

pytestmark = pytest.mark.usefixtures("survey")

GRID = "grid survey.csv a.tif -c elev --src-crs 32633 -r 50"


def events_of(result):
    assert result.err.isascii()
    return [json.loads(line) for line in result.err.splitlines()]


def test_each_stage_reports_from_its_start_to_its_end(run):
    result = run(f"{GRID} --json-lines --json")
    events = events_of(result)
    progress = pd.DataFrame([event for event in events if event["event"] == "progress"])
    assert list(progress["stage"].unique()) == ["Fitting", "Gridding"]
    for _, stage in progress.groupby("stage"):
        assert stage["done"].is_monotonic_increasing and (stage["done"] <= stage["total"]).all()
        assert stage["done"].iloc[0] == 0 < stage["done"].iloc[-1] == stage["total"].iloc[-1]
    assert events[-1]["event"] == "info" and events[-1]["message"].startswith("Wrote a.tif")
    assert [event["file"] for event in events if "file" in event] == ["a.tif"]
    assert json.loads(result.out)["output"] == "a.tif"


def test_quiet_leaves_the_warnings(run):
    result = run("grid survey.csv a.tif -c elev -r 50 --json-lines --json --quiet")
    said = [event for event in events_of(result) if "compiling" not in event["message"]]
    (warning,) = json.loads(result.out)["warnings"]
    assert said == [{"event": "warning", "message": warning}]


@pytest.mark.parametrize(
    ("line", "status", "kind", "words"),
    [
        ("grid survey.csv a.tif -c höhe --src-crs 32633", 1, "failed", "no column 'höhe'"),
        ("grid survey.csv a.tif --levels many", 2, "usage", "--levels"),
        ("grid --no-such-flag", 2, "unknown", "--no-such-flag"),
        ("no-such-command", 2, "unknown", "no-such-command"),
    ],
)
def test_an_error_is_the_last_event(run, line, status, kind, words):
    last = events_of(run(f"{line} --json-lines", status))[-1]
    assert (last["event"], last["status"], last["kind"]) == ("error", status, kind)
    assert words in last["message"]


def test_what_the_library_logs_is_an_event(run, monkeypatch):
    monkeypatch.setattr(jobs, "info", lambda _: logging.getLogger("geo_csrbf").warning("Wait."))
    assert events_of(run("info survey.csv --json-lines")) == [{"event": "info", "message": "Wait."}]
    assert not logging.getLogger("geo_csrbf").handlers


@pytest.fixture
def spoilt(survey):
    """The survey with names for its rows, and a blunder in the row named 1021."""
    survey["station"] = 1000 + 3 * survey.index
    survey.loc[7, "elev"] += 500
    survey.to_csv("survey.csv", index=False)
    return survey


def test_id_names_the_rows_of_findings_and_residuals(run, spoilt):
    report = json.loads(run(f"{GRID} --id station --json --residuals r.csv").out)
    (finding,) = report["findings"]
    assert finding["rows"] == [1021] and "row 1021" in finding["message"]
    residuals = pd.read_csv("r.csv").set_index("id")
    assert residuals["observed"].to_dict() == pytest.approx(
        spoilt.set_index("station")["elev"].to_dict()
    )


def test_id_names_a_station_of_a_stack_by_its_first_row(run, spoilt):
    later = spoilt.assign(day=2, station=spoilt["station"] + 5000)
    pd.concat([spoilt.assign(day=1), later]).to_csv("survey.csv", index=False)
    report = json.loads(run(f"{GRID} --id station --time day --json").out)
    assert [finding["rows"] for finding in report["findings"]] == [[1021]]
    assert [fit["n"] for fit in report["fits"].values()] == [120, 120]


def test_id_must_be_a_column_of_a_table(run):
    assert "no column 'name' for --id" in run(f"{GRID} --id name", 1).err
    run(GRID)
    assert "--id has no meaning here" in run("grid a.tif b.tif --id name", 1).err


def test_a_geopackage_is_of_a_version_that_older_programs_know(run):
    run(f"{GRID} --residuals r.gpkg")
    with closing(sqlite3.connect("r.gpkg")) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (10200,)


def test_a_field_named_geometry_is_not_said_to_be_missing(run):
    shapes = gpd.points_from_xy([0, 1], [0, 1])
    gpd.GeoDataFrame({"geometry": [1, 2], "s": shapes}, geometry="s", crs=32633).to_file("a.gpkg")
    assert "hides any field of that name" in run("grid a.gpkg a.tif -c geometry", 1).err
