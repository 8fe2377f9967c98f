"""The geo-csrbf command.

It is a package of its own because importing ``geo_csrbf`` imports pandas and xarray, to register
the accessors. Here only ``jobs`` and the modules below it do, once the arguments have been parsed.
"""

from geo_csrbf.cli.console import main

__all__ = ["main"]
