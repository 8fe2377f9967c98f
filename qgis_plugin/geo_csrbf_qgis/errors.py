"""How a step of the plugin ends early."""

SETTINGS_PAGE = "Settings > Options > Processing > Providers > geo_csrbf"
"""Where many remedies send the user."""


class PluginError(Exception):
    """Something that the user can put right. The message names the cause and the remedy."""


class Cancelled(Exception):
    """The user pressed Cancel."""
