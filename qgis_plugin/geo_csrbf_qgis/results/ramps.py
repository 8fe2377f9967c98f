"""Colour ramps. They are given here, since a user may have removed any from QGIS's own styles."""

from __future__ import annotations

from qgis.core import QgsGradientColorRamp, QgsGradientStop
from qgis.PyQt.QtGui import QColor

# Evenly spaced samples of matplotlib's ramps of these names.
VIRIDIS = ("#440154", "#443983", "#31688e", "#21918c", "#35b779", "#90d743", "#fde725")
MAGMA = ("#000004", "#2c115f", "#721f81", "#b73779", "#f1605d", "#feb078", "#fcfdbf")
GREYS = ("#000000", "#ffffff")


def gradient(colours: tuple[str, ...]) -> QgsGradientColorRamp:
    first, *inner, last = map(QColor, colours)
    stops = [QgsGradientStop(n / (len(colours) - 1), colour) for n, colour in enumerate(inner, 1)]
    return QgsGradientColorRamp(first, last, False, stops)
