"""Thin-plate smoothing splines: exact for small data, on nested grids for large.

Both minimise Σ wᵢ(yᵢ − f(xᵢ) − zᵢᵀβ)² + λ J(f), where J integrates the squared derivatives of
order m in the units of the coordinates. This λ is the nλ of Wahba and of SAS.
"""

from geo_csrbf.core.thinplate.exact import MAX_EXACT_POINTS, ExactSpline, fit_exact
from geo_csrbf.core.thinplate.grid_spline import GridSpline, fit_grid

__all__ = ["MAX_EXACT_POINTS", "ExactSpline", "GridSpline", "fit_exact", "fit_grid"]
