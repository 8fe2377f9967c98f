"""What appears on the map, from the dialog and from a model."""

from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
from qgis import core
from qgis.PyQt.QtCore import QDateTime, QSize, Qt
from running import Log, cells, column, run, run_and_load
from surveys import EAST, NORTH, memory_layer, plane, point_layer, samples


def test_the_first_screen_of_grid_is_short_and_every_option_has_help():
    registry = core.QgsApplication.processingRegistry()
    advanced = core.QgsProcessingParameterDefinition.Flag.FlagAdvanced
    parameters = registry.algorithmById("csrbf:grid").parameterDefinitions()
    first = " ".join(one.name() for one in parameters if not one.flags() & advanced)
    assert first == "INPUT FIELD RESOLUTION EXTENT MASK BARRIERS BREAKLINES OUTPUT"
    for algorithm in registry.providerById("csrbf").algorithms():
        helpless = {one.name() for one in algorithm.parameterDefinitions() if not one.help()}
        assert helpless <= {"INPUT", "PLACES", "POLYGONS", "OUTPUT"}
        assert "--" not in algorithm.shortHelpString()


def test_the_surface_has_a_ramp_and_its_error_a_layer(survey):
    values = {"INPUT": survey, "FIELD": "elev", "RESOLUTION": "50", "OUTPUT": "TEMPORARY_OUTPUT"}
    _, layers = run_and_load("csrbf:grid", **values)
    root = core.QgsProject.instance().layerTreeRoot()
    visible = {name: root.findLayer(layer).isVisible() for name, layer in layers.items()}
    assert visible == {"elev": True, "elev standard error": False}
    for layer in layers.values():
        renderer, values = layer.renderer(), cells(layer.source())
        assert (layer.bandCount(), renderer.type()) == (1, "singlebandpseudocolor")
        limits = renderer.classificationMin(), renderer.classificationMax()
        assert limits == (values.min(), values.max())
        shader = renderer.shader()
        assert shader.shade(values.min())[1:4] != shader.shade(values.max())[1:4]


def colour_at_the_centre(layers, day):
    """As QGIS draws the layers while its temporal controller shows that day of January."""
    start = QDateTime.fromString(f"2024-01-{day:02}T01:00:00Z", Qt.DateFormat.ISODate)
    settings = core.QgsMapSettings()
    settings.setLayers(layers)
    settings.setDestinationCrs(layers[0].crs())
    settings.setExtent(core.QgsRectangle(EAST + 400, NORTH + 400, EAST + 600, NORTH + 600))
    settings.setOutputSize(QSize(9, 9))
    settings.setIsTemporal(True)
    settings.setTemporalRange(core.QgsDateTimeRange(start, start.addSecs(3600)))
    job = core.QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    return job.renderedImage().pixelColor(4, 4)


@pytest.mark.parametrize("times", ["TIME", "SPACETIME"])
def test_a_stack_follows_the_temporal_controller(times):
    x, y, _ = samples(40)
    days = np.repeat([1, 2, 3], len(x))
    x, y = np.tile(x, 3), np.tile(y, 3)
    columns = {"rain": plane(x, y) + 1000 * days, "day": [f"2024-01-0{day}" for day in days]}
    values = {"FIELD": "rain", times: "day", "RESOLUTION": "100", "OUTPUT": "TEMPORARY_OUTPUT"}
    _, layers = run_and_load("csrbf:grid", INPUT=point_layer(x, y, columns), **values)
    surfaces = [layer for name, layer in layers.items() if "error" not in name]
    *within, after = (colour_at_the_centre(surfaces, day) for day in (1, 2, 3, 4))
    # The ramp grows greener from its low end to its high end.
    assert within[0].green() < 50 < within[1].green() < 200 < within[2].green()
    assert after.name() == "#ffffff"


def test_a_stack_too_long_for_the_legend_says_which_band_is_shown(monkeypatch):
    from geo_csrbf_qgis.results import raster_styles

    monkeypatch.setattr(raster_styles, "_MOST_LAYERS", 1)
    monkeypatch.setattr(raster_styles, "_periods", lambda _: [])
    x, y, _ = samples(80)
    columns = {"rain": plane(x, y), "day": ["2024-01-01", "2024-01-02"] * 40}
    values = {"FIELD": "rain", "TIME": "day", "STDERR": False, "OUTPUT": "TEMPORARY_OUTPUT"}
    _, layers = run_and_load("csrbf:grid", INPUT=point_layer(x, y, columns), **values)
    (name,) = layers
    assert name.startswith("rain 2024-01-01") and name.endswith("(band 1 of 2)")


def test_findings_that_cannot_be_written_are_an_error(monkeypatch):
    from geo_csrbf_qgis.results import findings

    full = SimpleNamespace(addFeature=lambda _: False, errorMessage=lambda: "The disk is full.")
    monkeypatch.setattr(
        findings, "layer_files", SimpleNamespace(writing=lambda *_: nullcontext(full))
    )
    x, y, elev = samples()
    elev[60] += 500
    with pytest.raises(core.QgsProcessingException, match="Cannot write the findings"):
        run("grid", INPUT=point_layer(x, y, {"elev": elev}), FIELD="elev", RESOLUTION="100")


def test_findings_name_the_features_by_their_own_ids():
    x, y, elev = samples()
    elev[[60, 90]] += 500
    layer = point_layer(x, y, {"elev": elev, "row": np.arange(len(x))})
    layer.dataProvider().deleteFeatures(list(range(5, 25)))
    layer.setSubsetString('"row" % 7 != 0')
    blunders = {f.id(): f.geometry().asWkt() for f in layer.getFeatures("elev > 400")}
    log, values = Log(), {"FIELD": "elev", "RESOLUTION": "100", "OUTPUT": "TEMPORARY_OUTPUT"}
    _, layers = run_and_load("csrbf:grid", log, INPUT=layer, RESIDUALS=True, **values)
    findings = layers["elev findings"]
    assert {f["feature_id"]: f.geometry().asWkt() for f in findings.getFeatures()} == blunders
    assert set(column(findings, "remedy")) == {
        "Tick “Downweight blunders” (under Advanced parameters)"
    }
    assert list(layers).index("elev findings") < list(layers).index("elev")
    (warning,) = log.warnings
    assert "2 features (61, 91;" in warning and "or tick “Downweight blunders”" in warning
    residuals = layers["elev residuals"]
    observed = dict(zip(column(residuals, "id"), column(residuals, "observed")))
    assert observed == {feature.id(): feature["elev"] for feature in layer.getFeatures()}

    cured = run("grid", INPUT=layer, ROBUST=True, **values)
    assert core.QgsVectorLayer(cured["FINDINGS"]).featureCount() == 0


def test_a_finding_among_several_points_of_a_feature_is_at_the_right_one():
    x, y, elev = samples()
    elev[61] += 500
    vertices = [f"({a} {b} {c})" for a, b, c in zip(x, y, elev)]
    shapes = [f"MultiPointZ({', '.join(vertices[k : k + 3])})" for k in range(0, len(x), 3)]
    results = run("grid", INPUT=memory_layer("MultiPointZ", shapes), RESOLUTION="100")
    findings = core.QgsVectorLayer(results["FINDINGS"])
    (finding,) = findings.getFeatures()
    assert finding["feature_id"] == 21
    assert list(finding.geometry().asPoint()) == pytest.approx([x[61], y[61]], abs=1e-6)


def test_it_works_between_other_steps_of_a_saved_model(survey, folder):
    source = core.QgsProcessingModelChildParameterSource
    model = core.QgsProcessingModelAlgorithm("ours", "tests")

    def add_step(name, algorithm, final=None, **inputs):
        step = core.QgsProcessingModelChildAlgorithm(algorithm)
        step.setChildId(name)
        for parameter, value in inputs.items():
            value = value if isinstance(value, source) else source.fromStaticValue(value)
            step.addParameterSources(parameter, [value])
        if final:
            output = core.QgsProcessingModelOutput(final)
            output.setChildId(name)
            output.setChildOutputName("OUTPUT")
            step.setModelOutputs({final: output})
        model.addChildAlgorithm(step)

    add_step("moved", "native:translategeometry", INPUT=survey, DELTA_X=100)
    moved = source.fromChildOutput("moved", "OUTPUT")
    add_step("grid", "csrbf:grid", "dem", INPUT=moved, FIELD="plane", RESOLUTION=50)
    surface = source.fromChildOutput("grid", "OUTPUT")
    add_step("sampled", "native:rastersampling", "samples", INPUT=moved, RASTERCOPY=surface)
    model.updateDestinationParameters()
    saved = core.QgsProcessingModelAlgorithm()
    assert model.toFile(str(folder / "a.model3")) and saved.fromFile(str(folder / "a.model3"))
    outputs = {one.name(): "TEMPORARY_OUTPUT" for one in saved.destinationParameterDefinitions()}
    _, layers = run_and_load(saved, **outputs)
    assert layers["dem"].renderer().type() == "singlebandpseudocolor"
    # A point is up to half a cell from its cell's centre, along both slopes of the plane.
    sampled = layers["samples"]
    np.testing.assert_allclose(column(sampled, "SAMPLE_1"), column(sampled, "plane"), atol=1.76)


def test_each_threshold_has_a_layer_of_its_chances(survey):
    values = {"INPUT": survey, "FIELD": "elev", "RESOLUTION": "50", "OUTPUT": "TEMPORARY_OUTPUT"}
    results, layers = run_and_load("csrbf:grid", **values, EXCEED="105, 95", STDERR=False)
    heights = cells(results["OUTPUT"])
    for threshold in (95, 105):
        layer = layers[f"elev chance of exceeding {threshold:.1f}"]
        chances = cells(layer.source())[layer.renderer().usesBands()[0] - 1]
        np.testing.assert_array_equal(chances > 0.5, heights > threshold)
