"""Running an algorithm as QGIS's dialog does, and reading what it made."""

import numpy as np
from osgeo import gdal
from qgis import core
from qgis.PyQt.QtCore import QCoreApplication, Qt


class Log(core.QgsProcessingFeedback):
    def __init__(self):
        super().__init__()
        self.percents, self.stages, self.warnings = [], [], []
        self.progressChanged.connect(self.percents.append, Qt.ConnectionType.DirectConnection)

    def setProgressText(self, text):
        self.stages.append(text)

    def pushWarning(self, text):
        self.warnings.append(text)


def run(name, log=None, **parameters):
    """Results that are layers in memory come back as layers."""
    import processing

    if name != "setup":
        parameters.setdefault("OUTPUT", "TEMPORARY_OUTPUT")
    return processing.run(f"csrbf:{name}", parameters, feedback=log or Log())


def run_and_load(algorithm, log=None, **parameters):
    """Returns the results, and the project's layers by name from the top of the legend down."""
    import processing

    # An error while a layer is styled goes only to the message log.
    logged = []

    def note(message, _, level):
        logged.append((level, message))

    core.QgsApplication.messageLog().messageReceived.connect(note)
    results = processing.runAndLoadResults(algorithm, parameters, feedback=log or Log())
    QCoreApplication.processEvents()
    core.QgsApplication.messageLog().messageReceived.disconnect(note)
    assert not [text for level, text in logged if level == core.Qgis.MessageLevel.Critical]
    nodes = core.QgsProject.instance().layerTreeRoot().findLayers()
    return results, {node.name(): node.layer() for node in nodes}


def cells(path):
    return gdal.Open(str(path)).ReadAsArray()


def centres(path):
    """x and y of each cell."""
    dataset = gdal.Open(str(path))
    west, width, _, north, _, height = dataset.GetGeoTransform()
    columns, rows = np.arange(dataset.RasterXSize) + 0.5, np.arange(dataset.RasterYSize) + 0.5
    return np.meshgrid(west + width * columns, north + height * rows)


def column(layer, name):
    return [feature[name] for feature in layer.getFeatures()]
