"""Grid points: the raster that the command gives, from every kind of layer."""

import numpy as np
import pytest
from osgeo import gdal
from qgis import core
from running import Log, cells, centres, column, run
from surveys import EAST, NOISE, NORTH, hill, memory_layer, plane, point_layer, samples, square


def assert_is_the_plane(path):
    np.testing.assert_allclose(cells(path), plane(*centres(path)), atol=1e-3)


def test_the_rasters_are_those_of_the_command(survey, folder, command):
    log, output = Log(), folder / "modèle 1.tif"
    results = run("grid", log, INPUT=survey, FIELD="elev", DERIVATIVES=[0], OUTPUT=str(output))
    command("grid", survey, "direct.tif", "-c", "elev", "--stderr", "--derivatives", "slope")
    direct = gdal.Open(str(folder / "direct.tif"))
    for band, name in enumerate(["OUTPUT", "OUTPUT_STDERR", "OUTPUT_SLOPE"], 1):
        ours, theirs = gdal.Open(results[name]), direct.GetRasterBand(band)
        np.testing.assert_array_equal(ours.ReadAsArray(), theirs.ReadAsArray())
        assert ours.GetGeoTransform() == direct.GetGeoTransform()
        assert ours.GetSpatialRef().IsSame(direct.GetSpatialRef())
        assert ours.GetRasterBand(1).GetMetadata() == theirs.GetMetadata()
    assert np.std(cells(output) - hill(*centres(output))) < NOISE
    assert log.stages == ["Fitting", "Gridding"] and not log.warnings
    assert log.percents == sorted(log.percents) and len(log.percents) > 3
    made = {path.name for path in folder.iterdir()} - {"direct.tif"}
    assert {name for name in made if not name.startswith("levé")} == {
        "modèle 1.tif",
        "modèle 1_stderr.tif",
        "modèle 1_slope.tif",
    }


def test_options_and_layers_in_another_crs_reach_the_command(survey, folder, command):
    import processing

    def saved(layer, name, crs):
        values = {"INPUT": layer, "TARGET_CRS": crs, "OUTPUT": str(folder / name)}
        return processing.run("native:reprojectlayer", values)["OUTPUT"]

    fault = f"LineString({EAST + 400} {NORTH - 50}, {EAST + 500} {NORTH + 700})"
    crease = f"LineString({EAST + 700} {NORTH + 100}, {EAST + 800} {NORTH + 300})"
    mask = saved(memory_layer("Polygon", [square(200, 200, 600)]), "mask.gpkg", "EPSG:4326")
    barriers = saved(memory_layer("LineString", [fault]), "fault.gpkg", "EPSG:3857")
    breaklines = memory_layer("LineString", [crease], {"elev": [112.0]})
    breaklines = saved(breaklines, "crease.gpkg", "EPSG:32633")
    west, south, east, north = EAST + 100, NORTH + 150, EAST + 900, NORTH + 850
    ours = run(
        "grid",
        INPUT=survey,
        FIELD="elev",
        RESOLUTION="0.05km",
        EXTENT=f"{west},{east},{south},{north} [EPSG:32633]",
        MASK=mask,
        BARRIERS=barriers,
        BREAKLINES=breaklines,
        STDERR=False,
        TENSION=0,
        TRANSFORM=1,
        NODATA="-9999; -1",
    )["OUTPUT"]
    flags = f"-c elev -r 50 --bounds {west},{south},{east},{north} --tension 0 --transform log"
    files = ["--mask", mask, "--barriers", barriers, "--breaklines", breaklines]
    command("grid", survey, "direct.tif", *flags.split(), *files)
    np.testing.assert_array_equal(cells(ours), cells(folder / "direct.tif"))
    assert cells(ours).shape == (14, 16) and np.isfinite(cells(ours)).sum() == 12 * 12


@pytest.mark.parametrize(
    "name", ["--höhe \"a\" 'b'", "fid", "x", "geometry", "qgis_feature_id", "QGIS_ROW"]
)
def test_a_field_may_have_any_name(name):
    x, y, elev = samples()
    layer = point_layer(x, y, {"elev": elev, name: plane(x, y), "X_field": elev})
    assert_is_the_plane(run("grid", INPUT=layer, FIELD=name, RESOLUTION=100)["OUTPUT"])


def test_weights_and_covariates_may_have_names_that_the_command_reserves():
    x, y, elev = samples()
    columns = {"y": plane(x, y) + 2 * elev, "qgis_feature_id": elev, "geometry": 1 + x % 2}
    places = point_layer(x[:3], y[:3], {"qgis_feature_id": [10.0, 20.0, 30.0]})
    values = {"FIELD": "y", "COVARIATES": ["qgis_feature_id"], "WEIGHTS": "geometry"}
    output = run("predict", INPUT=point_layer(x, y, columns), PLACES=places, **values)["OUTPUT"]
    np.testing.assert_allclose(
        column(output, "y_field"), plane(x, y)[:3] + 2 * np.array([10, 20, 30]), atol=1e-3
    )


def test_z_is_fitted_if_no_field_is_chosen():
    x, y, elev = samples()
    shapes = [f"PointZM({a} {b} {plane(a, b)} 7)" for a, b in zip(x, y)]
    layer = memory_layer("PointZM", shapes, {"z": elev})
    assert_is_the_plane(run("grid", INPUT=layer, RESOLUTION="100")["OUTPUT"])
    by_field = run("grid", INPUT=layer, FIELD="z", RESOLUTION="100")["OUTPUT"]
    assert np.std(cells(by_field) - hill(*centres(by_field))) < 5 * NOISE


def test_the_filter_the_selection_and_unsaved_edits_all_count():
    x, y, _ = samples()
    group = np.arange(len(x)) % 3
    values = plane(x, y) + 1000 * (group != 0)
    values[0] = 1000
    layer = point_layer(x, y, {"v": values, "part": group})
    core.QgsProject.instance().addMapLayer(layer)
    layer.setSubsetString("part != 1")
    layer.selectByExpression("part != 2")
    layer.startEditing()
    assert layer.changeAttributeValue(1, 0, float(plane(x[0], y[0])))
    selected = core.QgsProcessingFeatureSourceDefinition(layer.id(), selectedFeaturesOnly=True)
    assert_is_the_plane(run("grid", INPUT=selected, FIELD="v", RESOLUTION="100")["OUTPUT"])
    layer.rollBack()


def test_a_csv_layer_in_degrees_is_gridded_within_an_extent_in_metres(folder):
    x, y, _ = samples()
    utm, degrees = map(core.QgsCoordinateReferenceSystem, ["EPSG:32633", "EPSG:4326"])
    to_degrees = core.QgsCoordinateTransform(utm, degrees, core.QgsProject.instance())
    places = [to_degrees.transform(east, north) for east, north in zip(x, y)]
    rows = [f"{p.x()!r};{p.y()!r};{value}" for p, value in zip(places, plane(x, y))]
    path = folder / "relevé.csv"
    path.write_text("\n".join(["a;b;v", *rows, "15;47;n/a"]), "utf-8")
    uri = f"{path.as_uri()}?delimiter=;&xField=a&yField=b&crs=EPSG:4326"
    layer = core.QgsVectorLayer(uri, "relevé", "delimitedtext")
    extent = f"{EAST + 200},{EAST + 800},{NORTH + 200},{NORTH + 600} [EPSG:32633]"
    values = {"INPUT": layer, "FIELD": "v", "RESOLUTION": "50", "EXTENT": extent}
    chosen = run("grid", **values, CRS="EPSG:32633")["OUTPUT"]
    assert_is_the_plane(chosen)
    assert cells(chosen).shape == (8, 12)
    # Where the command chooses the projection, the edges move out to multiples of the cell size.
    height, width = cells(run("grid", **values)["OUTPUT"]).shape
    assert 8 <= height <= 10 and 12 <= width <= 14


def test_a_covariate_raster_is_sampled_and_gives_the_cells(survey):
    dem = run("grid", INPUT=survey, FIELD="elev", RESOLUTION="25")["OUTPUT"]
    x, y = (axis.ravel()[::13] for axis in centres(dem))
    layer = point_layer(x, y, {"t": plane(x, y) - 0.5 * cells(dem).ravel()[::13]})
    surface = run("grid", INPUT=layer, FIELD="t", COVARIATE_RASTERS=[dem], LIKE=dem)["OUTPUT"]
    np.testing.assert_allclose(cells(surface), plane(*centres(dem)) - 0.5 * cells(dem), atol=1e-3)


def test_a_covariate_raster_without_a_field_takes_the_name_of_none(survey):
    dem = run("grid", INPUT=survey, FIELD="elev", RESOLUTION="25")["OUTPUT"]
    x, y = (axis.ravel()[::13] for axis in centres(dem))
    layer = point_layer(x, y, {"Raster_1": plane(x, y) - 0.5 * cells(dem).ravel()[::13]})
    surface = run("grid", INPUT=layer, FIELD="Raster_1", COVARIATE_RASTERS=[dem], LIKE=dem)[
        "OUTPUT"
    ]
    np.testing.assert_allclose(cells(surface), plane(*centres(dem)) - 0.5 * cells(dem), atol=1e-3)


def test_a_limit_can_be_a_raster_beside_a_number(survey, folder):
    common = {"INPUT": survey, "RESOLUTION": "50", "STDERR": False}
    top = run("grid", FIELD="elev", OUTPUT=str(folder / "top, 1.tif"), **common)["OUTPUT"]
    x, y, elev = samples()
    common |= {"INPUT": point_layer(x, y, {"base": 2 * elev - 100}), "UPPER_LIMIT_RASTER": top}
    base = cells(run("grid", FIELD="base", LIMITS="80,none", **common)["OUTPUT"])
    assert base.min() == 80 and (base - cells(top)).max() == pytest.approx(0, abs=1e-3)
    with pytest.raises(core.QgsProcessingException, match="both set that limit"):
        run("grid", FIELD="base", LIMITS="80,120", **common)
