"""How vector results are drawn.

Added fields are found by their place from the end of the table, since a format may shorten their
names, or put a key in front of them.
"""

from __future__ import annotations

import math

from qgis import core
from qgis.PyQt.QtGui import QColor

from . import loading, ramps

_CLASSES = 7  # About as many colours as can be told apart on small symbols.
_CONTOUR_COLOUR = "#5c3a1e"
_FINDING_COLOUR = "#e31a1c"


def colour_by_field(layer: core.QgsVectorLayer, from_end: int) -> None:
    renderer = core.QgsGraduatedSymbolRenderer(_field(layer, from_end))
    renderer.setSourceSymbol(core.QgsSymbol.defaultSymbol(layer.geometryType()))
    renderer.setSourceColorRamp(ramps.gradient(ramps.VIRIDIS))
    renderer.setClassificationMethod(core.QgsClassificationPrettyBreaks())
    renderer.updateClasses(layer, _CLASSES)
    layer.setRenderer(renderer)


def label_totals(layer: core.QgsVectorLayer, from_end: int, error_from_end: int) -> None:
    outline = {"style": "no", "outline_color": "black", "outline_width": "0.5"}
    layer.setRenderer(core.QgsSingleSymbolRenderer(core.QgsFillSymbol.createSimple(outline)))
    total, error = _field(layer, from_end), _field(layer, error_from_end)
    # Both are rounded to two digits of the standard error.
    places = f"if({error} > 0, max(0, 1 - floor(log10({error}))), 0)"
    text = f"format_number({total}, {places}) || ' ± ' || format_number({error}, {places})"
    _label(layer, text, "black")


def label_contours(layer: core.QgsVectorLayer) -> None:
    line = core.QgsLineSymbol.createSimple({"color": _CONTOUR_COLOUR, "width": "0.25"})
    layer.setRenderer(core.QgsSingleSymbolRenderer(line))
    _label(layer, '"level"', _CONTOUR_COLOUR, along_lines=True)


def colour_bands(layer: core.QgsVectorLayer) -> None:
    """The lowest band may have no lower end, and the highest no upper."""
    ends = {
        (_end(band["lower"], "-inf"), _end(band["upper"], "inf")) for band in layer.getFeatures()
    }
    ramp = ramps.gradient(ramps.VIRIDIS)
    root = core.QgsRuleBasedRenderer.Rule(None)
    for position, (lower, upper) in enumerate(sorted(ends)):
        colour = ramp.color(position / max(len(ends) - 1, 1)).name()
        symbol = core.QgsFillSymbol.createSimple({"color": colour, "outline_style": "no"})
        if math.isinf(lower):
            title, test = f"below {upper:.10g}", f'"upper" = {upper!r}'
        else:
            title = f"above {lower:.10g}" if math.isinf(upper) else f"{lower:.10g} to {upper:.10g}"
            test = f'"lower" = {lower!r}'
        root.appendChild(core.QgsRuleBasedRenderer.Rule(symbol, 0, 0, test, title))
    layer.setRenderer(core.QgsRuleBasedRenderer(root))


def mark_findings(layer: core.QgsVectorLayer) -> None:
    ring = {
        "color": "0,0,0,0",
        "outline_color": _FINDING_COLOUR,
        "outline_width": "0.7",
        "size": "5",
    }
    layer.setRenderer(core.QgsSingleSymbolRenderer(core.QgsMarkerSymbol.createSimple(ring)))
    _label(layer, '"kind"', _FINDING_COLOUR, millimetres_away=3)
    layer.setDisplayExpression('"message"')
    loading.when_in_legend(layer, loading.raise_to_top)


def colour_residuals(layer: core.QgsVectorLayer) -> None:
    names = layer.fields().names()
    first = next(name for name in names if name.endswith("residual"))
    colour_by_field(layer, len(names) - names.index(first))
    loading.when_in_legend(layer, loading.raise_to_top)


def _field(layer: core.QgsVectorLayer, from_end: int) -> str:
    """As it is written in an expression."""
    return core.QgsExpression.quotedColumnRef(layer.fields().names()[-from_end])


def _end(value: object, if_missing: str) -> float:
    return float(value if isinstance(value, (int, float)) else if_missing)


def _label(
    layer: core.QgsVectorLayer,
    expression: str,
    colour: str,
    *,
    along_lines: bool = False,
    millimetres_away: float = 0,
) -> None:
    halo = core.QgsTextBufferSettings()
    halo.setEnabled(True)
    halo.setSize(0.7)
    text = core.QgsTextFormat()
    text.setSize(8)
    text.setColor(QColor(colour))
    text.setBuffer(halo)
    settings = core.QgsPalLayerSettings()
    settings.fieldName, settings.isExpression = expression, True
    settings.dist = millimetres_away
    settings.setFormat(text)
    if along_lines:
        settings.placement = core.QgsPalLayerSettings.Placement.Line
        settings.lineSettings().setPlacementFlags(core.QgsLabeling.LinePlacementFlag.OnLine)
    layer.setLabeling(core.QgsVectorLayerSimpleLabeling(settings))
    layer.setLabelsEnabled(True)
