"""The entry in the Processing Toolbox."""

from __future__ import annotations

from qgis.core import QgsProcessingProvider
from qgis.PyQt.QtGui import QIcon

from . import installation
from .algorithms.contours import Contours
from .algorithms.cross_validate import CrossValidate
from .algorithms.grid import Grid
from .algorithms.predict import Predict
from .algorithms.set_up import SetUp
from .algorithms.volumes import Volumes

ID = "csrbf"


class Provider(QgsProcessingProvider):
    def id(self) -> str:
        return ID

    def name(self) -> str:
        return installation.NAME

    def icon(self) -> QIcon:
        return installation.icon()

    def load(self) -> bool:
        installation.add_settings()
        self.refreshAlgorithms()
        return True

    def unload(self) -> None:
        installation.remove_settings()

    def loadAlgorithms(self) -> None:
        for algorithm in (Grid, Contours, Predict, Volumes, CrossValidate, SetUp):
            self.addAlgorithm(algorithm())

    def supportedOutputRasterLayerExtensions(self) -> list[str]:
        return ["tif"]
