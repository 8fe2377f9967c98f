"""How a step of the plugin ends early."""


class PluginError(Exception):
    """Something that the user can put right. The message names the cause and the remedy."""


class Cancelled(Exception):
    """The user pressed Cancel."""
