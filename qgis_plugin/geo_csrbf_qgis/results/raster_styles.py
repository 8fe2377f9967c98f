"""How rasters are drawn: a colour ramp on one band, and a stack by its times."""

from __future__ import annotations

import re
from functools import partial

from qgis import core
from qgis.PyQt.QtCore import QDateTime, Qt

from . import loading, ramps
from .raster_files import band_tags

_RAMPS = {"stderr": ramps.MAGMA, "exceedance": ramps.MAGMA, "hillshade": ramps.GREYS}
_MOST_LAYERS = 100  # A longer legend is of no use, and each layer keeps the file open.


def style_raster(layer: core.QgsRasterLayer, quantity: str = "", time: str = "time") -> None:
    """``quantity`` is the ending of any variable but the surface, which it is not to cover.

    ``time`` is the name of the dimension of times, which the bands have as a tag.
    """
    time = re.sub("[=:]", "_", time)  # The command's tags cannot hold these.
    tags = band_tags(layer.source())
    # One range serves every time, so that their colours can be compared.
    known = [band for band in tags if "STATISTICS_MINIMUM" in band]
    low = min((float(band["STATISTICS_MINIMUM"]) for band in known), default=0.0)
    high = max((float(band["STATISTICS_MAXIMUM"]) for band in known), default=1.0)
    colour = partial(_colour, ramp=_RAMPS.get(quantity, ramps.VIRIDIS), low=low, high=high)
    colour(layer, 1)
    loading.when_in_legend(layer, loading.hide if quantity else loading.expand)
    labels = [" ".join(band[key] for key in ("threshold", time) if key in band) for band in tags]
    if len(labels) == 1:
        layer.setName(f"{layer.name()} {tags[0].get('threshold', '')}".rstrip())
        return
    periods = _periods([band.get(time, "") for band in tags])
    properties = layer.temporalProperties()
    if periods and hasattr(properties, "setFixedRangePerBand"):  # From QGIS 3.38.
        properties.setMode(core.Qgis.RasterTemporalMode.FixedRangePerBand)
        properties.setFixedRangePerBand(dict(enumerate(periods, 1)))
        properties.setIsActive(True)
    elif len(labels) <= _MOST_LAYERS:
        loading.when_in_legend(layer, partial(_spread, labels, periods, colour))
    else:
        layer.setName(f"{layer.name()} {labels[0]} (band 1 of {len(labels):,})")


def _colour(
    layer: core.QgsRasterLayer, band: int, ramp: tuple[str, ...], low: float, high: float
) -> None:
    high = high if high > low else low + 1
    function = core.QgsColorRampShader(low, high, ramps.gradient(ramp))
    function.classifyColorRamp(len(ramp), band)
    shader = core.QgsRasterShader(low, high)
    shader.setRasterShaderFunction(function)
    renderer = core.QgsSingleBandPseudoColorRenderer(layer.dataProvider(), band, shader)
    renderer.setClassificationMin(low)
    renderer.setClassificationMax(high)
    layer.setRenderer(renderer)


def _periods(labels: list[str]) -> list[core.QgsDateTimeRange]:
    """Each time lasts until the next. There are none unless the labels are ascending dates."""
    starts = [QDateTime.fromString(label, Qt.DateFormat.ISODate) for label in labels]
    if labels != sorted(set(labels)) or not all(start.isValid() for start in starts):
        return []
    for start in starts:
        if start.timeSpec() == Qt.TimeSpec.LocalTime:
            start.setTimeSpec(Qt.TimeSpec.UTC)  # As the temporal controller counts.
    ends = [*starts[1:], starts[-1].addSecs(starts[-2].secsTo(starts[-1]))]
    return [core.QgsDateTimeRange(start, end, True, False) for start, end in zip(starts, ends)]


def _spread(
    labels: list[str],
    periods: list[core.QgsDateTimeRange],
    colour: partial[None],
    node: core.QgsLayerTreeLayer,
) -> None:
    """Put a group with a layer for each band in the place of ``node``."""
    first, parent = node.layer(), node.parent()
    title = first.name()
    group = parent.insertGroup(parent.children().index(node), title)
    for position, label in enumerate(labels):
        layer = first.clone() if position else first
        layer.setName(f"{title} {label}")
        colour(layer, position + 1)
        if periods:
            properties = layer.temporalProperties()
            properties.setMode(core.QgsRasterLayerTemporalProperties.ModeFixedTemporalRange)
            properties.setFixedTemporalRange(periods[position])
            properties.setIsActive(True)
        if position:
            core.QgsProject.instance().addMapLayer(layer, False)
        group.addLayer(layer).setExpanded(not position)
    if not node.itemVisibilityChecked():
        loading.hide(group)
    parent.removeChildNode(node)
