"""Set up geo_csrbf."""

from __future__ import annotations

import html
from typing import Any

from qgis import core

from .. import installation
from ..errors import SETTINGS_PAGE
from .base import Algorithm


class SetUp(Algorithm):
    NAME = "setup"
    TITLE = "Set up geo_csrbf"

    def shortHelpString(self) -> str:
        folder = html.escape(str(installation.environment().folder))
        return (
            "<p>Installs the program that the other algorithms run. It needs Python 3.11 or later, "
            "downloads its libraries, and takes about 1 GB of disk. Nothing of QGIS's own is "
            f"changed.</p><p>Everything goes into {folder}. Remove that folder to undo it.</p>"
        )

    def flags(self) -> Any:
        flag = core.QgsProcessingAlgorithm.Flag
        return (super().flags() | flag.FlagHideFromModeler) & ~flag.FlagSupportsBatch

    def initAlgorithm(self, configuration: dict[str, Any] | None = None) -> None:
        self.addOutput(core.QgsProcessingOutputFolder("FOLDER", "Environment"))

    def work(
        self,
        values: dict[str, Any],
        context: core.QgsProcessingContext,
        feedback: core.QgsProcessingFeedback,
    ) -> dict[str, Any]:
        environment = installation.environment()
        environment.set_up(installation.setting(installation.PYTHON), feedback)
        feedback.pushInfo("geo_csrbf is ready. Its algorithms are in the Processing Toolbox.")
        if command := installation.setting(installation.COMMAND):
            feedback.pushWarning(
                f"They will still run {command}. To use this installation, clear that under "
                f"{SETTINGS_PAGE}."
            )
        return {"FOLDER": str(environment.folder)}
