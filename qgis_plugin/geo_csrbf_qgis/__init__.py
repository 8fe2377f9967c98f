"""A QGIS Processing provider that runs the geo-csrbf command.

It runs in QGIS's own Python, which may be 3.9, and imports only what QGIS ships.
"""

from typing import Any


def classFactory(iface: Any) -> Any:
    """QGIS calls this to load the plugin. ``iface`` is None where there is no window."""
    from .plugin import Plugin

    return Plugin(iface)
