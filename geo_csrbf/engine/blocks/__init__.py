"""The points, held by dask in blocks that each cover one region."""
