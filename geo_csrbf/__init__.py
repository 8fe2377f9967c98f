"""Scattered, noisy geospatial points to rasters."""
