"""Writing rasters and points."""
