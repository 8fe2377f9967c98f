"""Numerics on plain arrays: kernels, band algebra, one tile, thin-plate solvers."""
