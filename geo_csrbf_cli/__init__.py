"""Another name for `geo_csrbf.cli`, for the scripts that use it."""

from geo_csrbf.cli import main as main
