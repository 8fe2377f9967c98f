"""A new QGIS profile in which QGIS contacts no server of its own accord."""

from pathlib import Path

# The news feed, the version check and the plugin repository. Their keys differ between versions.
_SETTINGS = r"""
[core]
NewsFeed\httpsfeedqgisorg\disabled=true
httpsfeedqgisorg\disabled=true

[qgis]
checkVersion=false
allowVersionCheck=false

[plugins]
automatically-check-for-updates=false

[app]
news-feed\items\httpsfeedqgisorg\disabled=true
plugin_installer\checkOnStart=false
plugin_repositories\QGIS%20Official%20Plugin%20Repository\enabled=false
plugin_repositories\QGIS%20Official%20Plugin%20Repository\url=https://plugins.qgis.org/plugins/plugins.xml
"""


def make_profile(root: Path) -> Path:
    """The default profile under ``root``, which QGIS takes as QGIS_CUSTOM_CONFIG_PATH."""
    profile = root / "profiles" / "default"
    (profile / "QGIS").mkdir(parents=True)
    for name in ("QGIS3.ini", "QGIS4.ini"):
        (profile / "QGIS" / name).write_text(_SETTINGS, "utf-8")
    return profile
