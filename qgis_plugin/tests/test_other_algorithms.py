"""Predictions, volumes, contours and scores: against the command, and against a known plane."""

import csv
import io
import json

import numpy as np
import pytest
from qgis import core
from running import Log, column, run, run_and_load
from surveys import EAST, NOISE, NORTH, hill, memory_layer, plane, point_layer, samples, square


def label_of(layer, feature):
    assert layer.labelsEnabled()
    context = core.QgsExpressionContextUtils.createFeatureBasedContext(feature, layer.fields())
    return core.QgsExpression(layer.labeling().settings().fieldName).evaluate(context)


def test_predictions_join_the_places_own_fields(survey, folder, command):
    x, y = EAST + np.array([200.0, 500, 800]), NORTH + np.array([300.0, 700, 400])
    shapes = [f"MultiPoint({x[0]} {y[0]}, {x[1]} {y[1]})", "", f"MultiPoint({x[2]} {y[2]})"]
    wells = memory_layer("MultiPoint", shapes, {"fid": [7, 8, 9], "elev": ["a", "b", "=c"]})
    values = {"INPUT": survey, "FIELD": "elev", "PLACES": wells, "INTERVAL": 0.9}
    _, layers = run_and_load("csrbf:predict", **values, OUTPUT=str(folder / "puits.gpkg"))
    (layer,) = layers.values()
    assert column(layer, "elev") == ["a", "a", "b", "=c"]
    placed = [feature for feature in layer.getFeatures() if feature["elev_2"] != core.NULL]
    assert [list(f.geometry().asPoint()) for f in placed] == np.column_stack([x, y]).tolist()
    np.savetxt(folder / "wells.csv", np.column_stack([x, y]), delimiter=",", header="x,y")
    table = command(
        "predict", survey, "wells.csv", "-", "-c", "elev", "--stderr", "--interval", 0.9
    )
    for feature, row in zip(placed, csv.DictReader(io.StringIO(table))):
        assert feature["elev_2"] == float(row["elev"])
        for name in ("elev_stderr", "elev_lower", "elev_upper"):
            assert feature[name] == float(row[name])
    np.testing.assert_allclose([f["elev_2"] for f in placed], hill(x, y), atol=2 * NOISE)
    assert layer.renderer().classAttribute() == '"elev_2"' and layer.renderer().ranges()


def test_volumes_are_those_under_a_plane(survey):
    piles = memory_layer("Polygon", [square(100, 100, 200), square(500, 1300, 100)], {"n": [1, 2]})
    values = {"INPUT": survey, "FIELD": "plane", "POLYGONS": piles, "BASE": "-10", "DRAWS": 8}
    log = Log()
    volumes = run("volumes", log, **values)["OUTPUT"]
    assert any("polygons (feature 2) lie wholly outside" in text for text in log.warnings)
    assert column(volumes, "n") == [1, 2]
    heights = plane(EAST + np.array([200, 550]), NORTH + np.array([200, 1350])) + 10
    # Areas are those on the ground, and UTM shrinks lengths by 0.9996 on its central meridian.
    expected = heights * (np.array([200, 100]) / 0.9996) ** 2
    np.testing.assert_allclose(column(volumes, "plane_total"), expected, rtol=1e-5)


def test_volumes_are_those_of_the_command_and_are_labelled(survey, folder, command):
    shape = square(300, 100, 400)
    (folder / "pile.csv").write_text(f'wkt,n\n"{shape}",1\n')
    values = {"FIELD": "elev", "POLYGONS": memory_layer("Polygon", [shape]), "DRAWS": 8, "SEED": 3}
    _, layers = run_and_load("csrbf:volumes", INPUT=survey, BASE="edge", **values, OUTPUT="memory:")
    (pile,) = layers["elev volumes"].getFeatures()
    flags = "-c elev --base edge --draws 8 --seed 3"
    (row,) = csv.DictReader(io.StringIO(command("zonal", survey, "pile.csv", "-", *flags.split())))
    for name in ("area", "elev_total", "elev_total_stderr", "elev_above", "elev_below"):
        assert pile[name] == pytest.approx(float(row[name]), rel=1e-9)
    total, error = label_of(layers["elev volumes"], pile).replace(",", "").split(" ± ")
    assert (int(total), int(error)) == (round(pile["elev_total"]), round(pile["elev_total_stderr"]))


def test_contours_lie_at_their_levels_and_are_labelled(survey, folder, command):
    values = {"INPUT": survey, "FIELD": "plane", "RESOLUTION": "50", "INTERVAL": 10}
    _, layers = run_and_load("csrbf:contours", **values, OUTPUT="TEMPORARY_OUTPUT")
    layer = layers["plane contours"]
    assert layer.fields().names() == ["level"] and layer.crs().authid() == "EPSG:32633"
    for line in layer.getFeatures():
        x, y = np.transpose([(vertex.x(), vertex.y()) for vertex in line.geometry().vertices()])
        np.testing.assert_allclose(plane(x, y), line["level"], atol=1e-3)
        assert label_of(layer, line) == line["level"]
    command("contours", survey, "direct.gpkg", "-c", "plane", "-r", 50, "--interval", 10)
    direct = core.QgsVectorLayer(str(folder / "direct.gpkg"))
    ours, theirs = ([f.geometry().asWkt() for f in one.getFeatures()] for one in (layer, direct))
    assert ours == theirs and column(layer, "level") == [20, 30, 40, 50, 60, 70]


def test_each_filled_band_has_a_colour_of_its_own(survey):
    values = {"INPUT": survey, "FIELD": "plane", "RESOLUTION": "50", "LEVELS": "30,45.5,60"}
    _, layers = run_and_load("csrbf:contours", **values, FILLED=True, OUTPUT="TEMPORARY_OUTPUT")
    (layer,) = layers.values()
    renderer, context = layer.renderer().clone(), core.QgsRenderContext()
    renderer.startRender(context, layer.fields())
    colours = []
    for band in layer.getFeatures():
        context.expressionContext().setFeature(band)
        (symbol,) = renderer.symbolsForFeature(band, context)
        colours.append(symbol.color().name())
    renderer.stopRender(context)
    assert len(set(colours)) == layer.featureCount() >= 2


def test_scores_are_those_of_the_command(survey, command):
    results = run("crossvalidate", INPUT=survey, FIELD="elev", FOLDS=3, SEED=1)
    printed = command("cross-validate", survey, "-c", "elev", "--folds", 3, "--seed", 1, "--json")
    scores = json.loads(printed)["scores"]["elev"]
    (row,) = results["OUTPUT"].getFeatures()
    assert {name: row[name] for name in scores} == scores
    assert NOISE / 2 < results["RMSE"] == scores["rmse"] < 2 * NOISE


def test_a_report_is_kept_beside_earlier_ones(survey, folder):
    (folder / "report.html").write_text("earlier")
    values = {"FIELD": "elev", "RESOLUTION": "50", "REPORT": str(folder), "TITLE": "Carrière nord"}
    assert run("grid", INPUT=survey, **values)["OUTPUT_REPORT"] == str(folder / "report-2.html")
    assert "Carrière nord" in (folder / "report-2.html").read_text("utf-8")
    assert (folder / "report.html").read_text() == "earlier"


def test_a_report_names_the_users_layers_and_no_temporary_file(survey, folder):
    mask = memory_layer("Polygon", [square(100, 100, 700)], name="site")
    dem = run("grid", INPUT=survey, FIELD="elev", RESOLUTION="50", OUTPUT=str(folder / "dem.tif"))
    values = {"FIELD": "elev", "MASK": mask, "LIKE": dem["OUTPUT"], "TENSION": 0, "ROBUST": True}
    run("grid", INPUT=survey, REPORT=str(folder), **values)
    page = (folder / "report.html").read_text("utf-8")
    made_with = page.partition("made with:")[2].partition("</pre>")[0]
    assert "“Grid points” in QGIS" in made_with
    for line in ("Points: levé 1", "Mask: site", "Field to fit: elev", "Tension: 0.0"):
        assert line in made_with
    assert "cells from: dem" in made_with and "Downweight blunders: yes" in made_with
    assert not [name for name in (".gpkg", "all.tif", "qgis_feature_id") if name in page]


def test_each_place_is_predicted_at_its_own_time():
    x, y, _ = samples(40)
    days, x, y = np.repeat([1, 2, 3], len(x)), np.tile(x, 3), np.tile(y, 3)
    columns = {"rain": plane(x, y) + 10 * days, "day": [f"2024-01-0{day}" for day in days]}
    points = point_layer(x, y, columns)
    places = point_layer(x[:2], y[:2], {"day": ["2024-01-03", "2024-01-01"]})
    found = run("predict", INPUT=points, PLACES=places, FIELD="rain", SPACETIME="day")["OUTPUT"]
    np.testing.assert_allclose(column(found, "rain"), columns["rain"][[80, 1]], atol=0.5)
