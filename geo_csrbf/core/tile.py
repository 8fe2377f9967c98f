"""The path from which released examples import `Tile`. It must keep working."""

from geo_csrbf.core.kriging.tile import Tile

__all__ = ["Tile"]
