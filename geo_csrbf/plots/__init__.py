"""Pictures of surfaces and grids. They need matplotlib, which is the ``plot`` extra."""

from geo_csrbf.plots.diagnostics import plot_diagnostics
from geo_csrbf.plots.maps import plot_comparison, plot_surface, write_preview

__all__ = ["plot_comparison", "plot_diagnostics", "plot_surface", "write_preview"]
