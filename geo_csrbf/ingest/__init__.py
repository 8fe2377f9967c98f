"""From GeoDataFrames and xarray objects to clean, projected points."""
