"""Kriging systems, dense and banded, on sites that are at hand."""
