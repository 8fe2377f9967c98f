"""Tiles, levels and the dask graph that fits and evaluates them."""
