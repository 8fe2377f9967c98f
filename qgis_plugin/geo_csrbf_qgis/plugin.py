"""What QGIS loads: the provider, and the offer to set it up."""

from __future__ import annotations

from typing import Any

from qgis.core import Qgis, QgsApplication
from qgis.PyQt import sip
from qgis.PyQt.QtWidgets import QPushButton

from . import installation
from .provider import ID, Provider

_QUESTION = "Download its libraries now (about 1 GB once installed)?"


class Plugin:
    def __init__(self, iface: Any) -> None:
        self._iface = iface
        self._provider: Provider | None = None
        self._offer: Any = None
        self._dialog: Any = None

    def initProcessing(self) -> None:
        if self._provider is None:
            self._provider = Provider()
            QgsApplication.processingRegistry().addProvider(self._provider)

    def initGui(self) -> None:
        self.initProcessing()
        if not installation.is_ready():
            self._offer_set_up()

    def unload(self) -> None:
        self._withdraw_offer()
        if self._provider is not None and not sip.isdeleted(self._provider):
            QgsApplication.processingRegistry().removeProvider(self._provider)
        self._provider = None

    def _offer_set_up(self) -> None:
        bar = self._iface.messageBar()
        self._offer = bar.createMessage(installation.NAME, _QUESTION)
        button = QPushButton("Set up")
        button.clicked.connect(self._set_up)
        self._offer.layout().addWidget(button)
        bar.pushWidget(self._offer, Qgis.MessageLevel.Info, 0)

    def _withdraw_offer(self) -> None:
        if self._offer is not None and not sip.isdeleted(self._offer):
            self._iface.messageBar().popWidget(self._offer)
        self._offer = None

    def _set_up(self) -> None:
        """The algorithm's own dialog has the progress, the log and Cancel."""
        from processing import createAlgorithmDialog

        self._withdraw_offer()
        self._dialog = createAlgorithmDialog(f"{ID}:setup")
        self._dialog.show()
        self._dialog.runAlgorithm()
