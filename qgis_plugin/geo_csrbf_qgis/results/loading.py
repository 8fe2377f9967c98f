"""Asking QGIS to load results, and styling them once it has."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable
from pathlib import Path

from qgis import core
from qgis.PyQt import sip
from qgis.PyQt.QtCore import QTimer

from ..request import Request

Style = Callable[[core.QgsMapLayer], None]


class _Styler(core.QgsProcessingLayerPostProcessorInterface):
    def __init__(self, style: Style) -> None:
        super().__init__()
        self._style = style

    def postProcessLayer(self, layer: core.QgsMapLayer, *_: object) -> None:
        self._style(layer)
        layer.triggerRepaint()


# Python would otherwise forget its half of a styler before QGIS calls it.
_stylers: list[_Styler] = []


def temporary_file(name: str) -> Path:
    """A new path for a result, which lasts until QGIS is closed."""
    return Path(tempfile.mkdtemp(dir=core.QgsProcessingUtils.tempFolder()), name)


def style_output(request: Request, output: str, noun: str, style: Style) -> None:
    """Style an output if it is to be loaded. Without a name, it is called as in "elev contours"."""
    if not request.context.willLoadLayerOnCompletion(output):
        return
    details = request.context.layerToLoadOnCompletionDetails(output)
    parameter = request.algorithm.parameterDefinition(details.outputName)
    if parameter is not None and details.name == parameter.description():
        details.name = _own_name(output) or f"{request.field} {noun}".rstrip()
    _attach(details, style)


def load_beside(request: Request, output: str, file: str, noun: str, style: Style) -> None:
    """Load ``file`` as well, if the algorithm's main ``output`` is to be loaded."""
    context = request.context
    if not context.willLoadLayerOnCompletion(output):
        return
    project = context.layerToLoadOnCompletionDetails(output).project
    title = f"{_own_name(output) or request.field} {noun}"
    details = core.QgsProcessingContext.LayerDetails(title, project, title)
    details.forceName = True
    context.addLayerToLoadOnCompletion(file, details)
    _attach(context.layerToLoadOnCompletionDetails(file), style)


def _own_name(output: str) -> str:
    """That of the file that the user chose, which tells the results of a batch apart."""
    path = Path(output)
    is_temporary = Path(core.QgsProcessingUtils.tempFolder()) in path.parents
    return path.stem if os.path.isfile(path) and not is_temporary else ""


def _attach(details: core.QgsProcessingContext.LayerDetails, style: Style) -> None:
    _stylers[:] = [styler for styler in _stylers if not sip.isdeleted(styler)]
    _stylers.append(_Styler(style))
    details.setPostProcessor(_stylers[-1])


def when_in_legend(
    layer: core.QgsMapLayer, change: Callable[[core.QgsLayerTreeLayer], None]
) -> None:
    """Call ``change`` on the layer's entry in the legend, once all the results have theirs."""
    layer_id = layer.id()

    def call() -> None:
        node = core.QgsProject.instance().layerTreeRoot().findLayer(layer_id)
        if node is not None:
            change(node)

    QTimer.singleShot(0, call)


def raise_to_top(node: core.QgsLayerTreeLayer) -> None:
    parent = node.parent()
    parent.insertChildNode(0, node.clone())
    parent.removeChildNode(node)


def hide(node: core.QgsLayerTreeNode) -> None:
    node.setItemVisibilityChecked(False)
    node.setExpanded(False)


def expand(node: core.QgsLayerTreeNode) -> None:
    # In QGIS 3.22 the entry counts as open already, though its new legend is not shown.
    node.setExpanded(False)
    node.setExpanded(True)
