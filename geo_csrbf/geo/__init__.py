"""Observations, coordinate systems, grids and masks."""
