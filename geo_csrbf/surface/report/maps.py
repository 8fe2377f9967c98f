"""One fit and its standard error on the cells of a report's map."""

from __future__ import annotations

import uuid
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from geo_csrbf.geo.crs import is_geographic
from geo_csrbf.geo.lengths import Length
from geo_csrbf.options import GridOptions
from geo_csrbf.surface.fit_result import FitResult, Slice
from geo_csrbf.surface.grid_choice import choose_grid
from geo_csrbf.surface.gridding import GridPlan, mask_polygons

_CELLS_A_SIDE = 500  # Five to a millimetre when the map is printed.
_STDERR_CELLS_A_SIDE = 200  # A standard error costs far more than a value, and shows less detail.


@dataclass(frozen=True)
class Maps:
    values: xr.DataArray
    stderr: xr.DataArray
    is_geographic: bool

    @classmethod
    def of(cls, fitted: FitResult, one: Slice, options: GridOptions) -> Maps:
        name = one.observed.variable.name
        # A task evaluates several slices of a stack at once, so the others lose their models.
        models = [m if k == one.position else None for k, m in enumerate(fitted.models[name])]
        alone = replace(
            fitted,
            observations=replace(fitted.observations, variables={name: one.observed}),
            models={name: models},
            token=uuid.uuid4().hex,
        )
        if fitted.time is not None:
            options = replace(options, times=fitted.time.decode(one.time))
        grid = choose_grid(alone, options, mask_polygons(options.mask, alone))
        if options.like is not None:
            # The raster gives the map its place, but may have far more cells than a page shows.
            crs = None if fitted.crs is None else grid.crs
            options = replace(options, like=None, crs=crs, bounds=grid.bounds)
        sides = grid.width * grid.dx, grid.height * grid.dy
        sides = sides if fitted.is_section else (max(sides), max(sides))

        def cells(count: int, stderr: bool) -> xr.DataArray:
            width, height = (Length.parse("resolution", side / count) for side in sides)
            plan = GridPlan(alone, replace(options, resolution=(width, height), stderr=stderr))
            found = plan.dataset(alone)[f"{name}_stderr" if stderr else name]
            return (found if found.ndim == 2 else found[one.position]).compute()

        values, stderr = cells(_CELLS_A_SIDE, False), cells(_STDERR_CELLS_A_SIDE, True)
        return cls(values, stderr, is_geographic(grid.crs))

    @property
    def is_empty(self) -> bool:
        return bool(self.values.isnull().all())

    @property
    def has_stderr(self) -> bool:
        """It cannot be estimated from points that the trend alone passes through."""
        return bool(self.stderr.notnull().any())

    def stderr_within(self, share: float) -> float:
        """The standard error that is not exceeded over this share of the map's area."""
        stderr = self.stderr.to_numpy()
        rows = np.cos(np.radians(self.stderr["y"].to_numpy())) if self.is_geographic else 1.0
        area = np.broadcast_to(np.reshape(rows, (-1, 1)), stderr.shape)[np.isfinite(stderr)]
        stderr = stderr[np.isfinite(stderr)]
        order = np.argsort(stderr)
        return float(np.interp(share * area.sum(), np.cumsum(area[order]), stderr[order]))
