"""Bad input and Cancel: a message in the dialog's words, and nothing left behind."""

import os
import threading
from pathlib import Path

import numpy as np
import pytest
from qgis import core
from qgis.PyQt.QtCore import QEventLoop
from running import Log, run
from surveys import memory_layer, point_layer, samples, square


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"FIELD": None}, "has no Z values. Choose the field to fit"),
        ({"FIELD": "height"}, "has no field “height”. Choose one of fid, elev, plane"),
        ({"RESOLUTION": "ten"}, "“Cell size” ten"),
        ({"RESOLUTION": "0.0001"}, r"Give a coarser “Cell size” .* or smaller “Extent”"),
        ({"OUTPUT": "surface.asc"}, r"End .*surface\.asc in \.tif"),
    ],
)
def test_a_bad_value_is_named_as_in_the_dialog(survey, folder, values, message):
    values = {"INPUT": survey, "FIELD": "elev", "OUTPUT": "a.tif", **values}
    with pytest.raises(core.QgsProcessingException, match=message):
        run("grid", **values | {"OUTPUT": str(folder / values["OUTPUT"])})
    assert all(path.name.startswith("levé") for path in folder.iterdir())


def test_text_among_the_values_is_traced_to_its_feature():
    x, y, elev = samples()
    text = [str(value) for value in elev]
    text[40] = "lost"
    layer = point_layer(x, y, {"elev": text})
    layer.dataProvider().deleteFeatures(list(range(1, 11)))
    with pytest.raises(core.QgsProcessingException, match=r"“survey”, feature 41\b.*'lost'"):
        run("grid", INPUT=layer, FIELD="elev")


def test_an_empty_layer_and_two_masks_are_refused(survey):
    with pytest.raises(core.QgsProcessingException, match="“walls” has no features"):
        run(
            "grid",
            INPUT=survey,
            FIELD="elev",
            BARRIERS=memory_layer("LineString", [], name="walls"),
        )
    mask = memory_layer("Polygon", [square(0, 0, 500)])
    with pytest.raises(core.QgsProcessingException, match=r"Give “Mask” or “Mask by .*not both"):
        run("grid", INPUT=survey, FIELD="elev", MASK=mask, MASK_DISTANCE="hull")


def test_no_file_is_replaced_that_the_user_did_not_name(survey, folder):
    values = {"INPUT": survey, "FIELD": "plane", "RESOLUTION": "100"}
    first = run("grid", **values, OUTPUT=str(folder / "a.tif"))["OUTPUT"]
    with pytest.raises(core.QgsProcessingException, match="is an input"):
        run("grid", INPUT=survey, FIELD="elev", LIKE=first, OUTPUT=first)
    relabelled = core.QgsRasterLayer(first, "template")
    relabelled.setCrs(core.QgsCoordinateReferenceSystem("EPSG:32632"))
    with pytest.raises(core.QgsProcessingException, match="has a CRS in QGIS that its file does"):
        run("grid", INPUT=survey, FIELD="elev", LIKE=relabelled)
    (folder / "b_stderr.tif").write_text("precious")
    with pytest.raises(core.QgsProcessingException, match=r"b_stderr\.tif would be replaced"):
        run("grid", **values, OUTPUT=str(folder / "b.tif"))
    assert (folder / "b_stderr.tif").read_text() == "precious"


def test_only_the_plugins_own_rasters_are_replaced_with_their_surface(survey, folder):
    values = {"INPUT": survey, "RESOLUTION": "100", "OUTPUT": str(folder / "dem.tif")}
    run("grid", **values, FIELD="plane")
    slope = folder / "dem_slope.tif"
    for precious in (b"no raster", (folder / "dem.tif").read_bytes()):
        slope.write_bytes(precious)
        with pytest.raises(core.QgsProcessingException, match=r"_slope\.tif would be replaced"):
            run("grid", **values, FIELD="elev", DERIVATIVES=[0])
        assert slope.read_bytes() == precious
    run("grid", log := Log(), **values, FIELD="elev")
    assert not log.warnings
    run("grid", log := Log(), **values, FIELD="elev", STDERR=False)
    (warning,) = log.warnings
    assert "dem_stderr.tif is left from an earlier run" in warning


def children():
    """The processes that this one has started, and has not yet seen end."""
    found = []
    for status in Path("/proc").glob("[0-9]*/status"):
        try:
            if f"\nPPid:\t{os.getpid()}\n" in status.read_text():
                found.append(int(status.parent.name))
        except OSError:  # It has ended meanwhile.
            pass
    return found


class CancelWhileGridding(Log):
    def setProgressText(self, text):
        if text == "Gridding":
            self.running, self.on_thread = children(), threading.current_thread()
            self.cancel()


def test_cancel_leaves_no_process_and_no_file(survey, folder):
    output = folder / "large.tif"
    output.write_text("the earlier raster")
    temporary, before = Path(core.QgsProcessingUtils.tempFolder()), children()
    files = {*folder.glob("*.tif"), *temporary.rglob("*")}
    # These are a hundred million cells, so the job cannot finish before it is cancelled.
    values = {"INPUT": survey, "FIELD": "elev", "RESOLUTION": "0.1", "OUTPUT": str(output)}
    algorithm = core.QgsApplication.processingRegistry().algorithmById("csrbf:grid")
    context, log, loop, outcomes = (
        core.QgsProcessingContext(),
        CancelWhileGridding(),
        QEventLoop(),
        [],
    )
    task = core.QgsProcessingAlgRunnerTask(algorithm, values, context, log)
    task.executed.connect(lambda succeeded, _: (outcomes.append(succeeded), loop.quit()))
    core.QgsApplication.taskManager().addTask(task)
    loop.exec()
    assert outcomes == [False] and log.on_thread is not threading.main_thread()
    (group,) = np.setdiff1d(log.running, before)
    with pytest.raises(ProcessLookupError):
        os.killpg(group, 0)
    assert output.read_text() == "the earlier raster"
    left = {path for path in folder.iterdir() if not path.name.startswith("levé")}
    assert {*left, *temporary.rglob("*")} == files
