"""New fields, whose types are named differently before QGIS 3.38 and after."""

from __future__ import annotations

from collections.abc import Mapping

from qgis.core import Qgis, QgsField, QgsFields
from qgis.PyQt.QtCore import QMetaType, QVariant

if Qgis.QGIS_VERSION_INT >= 33800:
    _TYPES = {
        int: QMetaType.Type.LongLong,
        float: QMetaType.Type.Double,
        str: QMetaType.Type.QString,
    }
else:
    _TYPES = {int: QVariant.LongLong, float: QVariant.Double, str: QVariant.String}


def new_fields(types: Mapping[str, type]) -> QgsFields:
    """A field for each name, of the type ``int``, ``float`` or ``str``."""
    fields = QgsFields()
    for name, kind in types.items():
        fields.append(QgsField(name, _TYPES[kind]))
    return fields
