"""The steps of `walk_through`. Each ``yield`` lets QGIS catch up."""

import sys
from pathlib import Path

import numpy as np
from qgis import core, gui
from qgis.PyQt import QtWidgets as widgets
from qgis.PyQt.QtCore import QTimer
from qgis.utils import iface
from surveys import EAST, NORTH

ZIP = Path(__file__).resolve().parents[2] / "dist" / "geo_csrbf_qgis.zip"


def walk(pictures, scratch):
    def shoot(widget, name):
        iface.zoomFull()
        yield
        iface.mapCanvas().waitWhileRendering()
        assert widget.grab().save(str(pictures / f"{name}.png"))

    window = iface.mainWindow()
    window.resize(1280, 720)
    for dock in window.findChildren(widgets.QDockWidget):
        dock.setVisible(dock.objectName() in ("Layers", "ProcessingToolbox"))
    yield from install()
    add_survey(scratch)
    yield from shoot(window, "set-up")
    press(iface.messageBar(), "Set up")
    yield from finish((yield from shown(gui.QgsProcessingAlgorithmDialogBase)))

    dialog = yield from open_from_toolbox("Grid points")
    dialog.resize(900, 780)
    dialog.setParameters({"FIELD": "elev", "RESOLUTION": "5"})
    yield from shoot(dialog, "dialog")
    press(dialog, "Run")
    yield from finish(dialog)
    yield
    findings = layer_named("elev findings")
    assert sorted(feature["feature_id"] for feature in findings.getFeatures()) == [102, 302]
    iface.messageBar().clearWidgets()
    yield from shoot(window, "findings")

    remove_results()
    for title, values in (("Grid points", {}), ("Contours from points", {"INTERVAL": 5})):
        dialog = yield from open_from_toolbox(title)
        survey = layer_named("survey")
        dialog.setParameters({"INPUT": survey.id(), "FIELD": "elev", "ROBUST": True, **values})
        press(dialog, "Run")
        yield from finish(dialog)
    iface.messageBar().clearWidgets()
    yield from shoot(window, "map")

    remove_results()
    yield from grid_in_a_batch(scratch)
    core.QgsProject.instance().clear()  # Otherwise QGIS asks about its temporary layers.
    yield
    core.QgsProject.instance().setDirty(False)
    QTimer.singleShot(0, iface.actionExit().trigger)


def install():
    QTimer.singleShot(0, iface.actionManagePlugins().trigger)
    manager = yield from shown(widgets.QDialog, "QgsPluginManagerBase")
    pages = manager.findChild(widgets.QListWidget, "mOptionsListWidget")
    pages.setCurrentRow(next(n for n in range(pages.count()) if "ZIP" in pages.item(n).text()))
    manager.findChild(gui.QgsFileWidget, "mZipFileWidget").setFilePath(str(ZIP))
    yield
    press(manager, "Install Plugin")
    press((yield from shown(widgets.QMessageBox)), "Yes")
    while core.QgsApplication.processingRegistry().providerById("csrbf") is None:
        yield
    manager.close()


def add_survey(scratch):
    """Rolling ground, with two heights mistyped."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, [[1200], [1000]], (2, 500))
    elev = 120 + 25 * np.sin(x / 210) * np.cos(y / 260) + 8 * np.sin((x + 2 * y) / 170)
    elev += rng.normal(0, 0.3, len(x))
    elev[[100, 300]] += 90
    path, table = scratch / "survey.csv", np.column_stack([EAST + x, NORTH + y, elev])
    np.savetxt(path, table, "%.2f", ",", header="x,y,elev", comments="")
    uri = f"{path.as_uri()}?xField=x&yField=y&crs=EPSG:32633"
    layer = iface.addVectorLayer(uri, "survey", "delimitedtext")
    layer.renderer().setSymbol(core.QgsMarkerSymbol.createSimple({"color": "black", "size": "1"}))
    iface.layerTreeView().refreshLayerSymbology(layer.id())


def open_from_toolbox(title):
    toolbox = iface.mainWindow().findChild(widgets.QDockWidget, "ProcessingToolbox")
    toolbox.searchBox.setText("geo_csrbf")
    yield
    tree, index = toolbox.algorithmTree, toolbox.algorithmTree.model().index(0, 0)
    while index.data() != title:
        assert index.isValid(), f"The toolbox has no {title}."
        index = tree.indexBelow(index)
    tree.setCurrentIndex(index)
    QTimer.singleShot(0, lambda: tree.doubleClicked.emit(index))
    return (yield from shown(gui.QgsProcessingAlgorithmDialogBase))


def grid_in_a_batch(scratch):
    single = yield from open_from_toolbox("Grid points")
    press(single, "Run as Batch Process…")
    yield
    batch = yield from shown(gui.QgsProcessingAlgorithmDialogBase)
    panel = batch.mainWidget()
    panel.addRow()
    sizes = ("20", "40")
    for row, size in enumerate(sizes):
        values = {"INPUT": layer_named("survey").id(), "FIELD": "elev", "RESOLUTION": size}
        for name, value in values.items():
            wrapper = panel.wrappers[row][panel.parameter_to_column[name]]
            wrapper.setParameterValue(value, core.QgsProcessingContext())
        cell = panel.tblParameters.cellWidget(row + 1, panel.parameter_to_column["OUTPUT"])
        cell.setValue(str(scratch / f"batch_{size}.tif"))
    panel.checkLoadLayersOnCompletion.setChecked(True)
    press(batch, "Run")
    yield from finish(batch)
    for size in sizes:
        layer = layer_named(f"batch_{size}")
        assert layer.renderer().type() == "singlebandpseudocolor"
        assert layer.rasterUnitsPerPixelX() == float(size)


def shown(kind, name=""):
    while True:
        yield
        for widget in widgets.QApplication.topLevelWidgets():
            if isinstance(widget, kind) and widget.isVisible() and name in widget.objectName():
                return widget


def press(parent, text):
    """From a timer, since the press may open a modal box."""
    buttons = parent.findChildren(widgets.QPushButton)
    (button,) = (one for one in buttons if one.text().replace("&", "") == text)
    QTimer.singleShot(0, button.click)


def finish(dialog):
    yield
    while dialog.cancelButton().isEnabled():
        yield
    log = dialog.findChild(widgets.QTextEdit, "txtLog").toPlainText()
    print(log, file=sys.__stdout__, flush=True)
    assert "completed in" in log and "failed" not in log
    dialog.close()
    yield


def layer_named(name):
    (layer,) = core.QgsProject.instance().mapLayersByName(name)
    return layer


def remove_results():
    project = core.QgsProject.instance()
    project.removeMapLayers(
        [key for key, one in project.mapLayers().items() if one.name() != "survey"]
    )
