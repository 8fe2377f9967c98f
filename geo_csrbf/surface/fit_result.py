"""The result of a fit, as plain state. `Surface` is its public face."""

from __future__ import annotations

import uuid
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pyproj import CRS

from geo_csrbf.core.model import Model
from geo_csrbf.core.points import Array, Bounds
from geo_csrbf.errors import OptionError, listed, warn
from geo_csrbf.findings import Finding, check_rasters
from geo_csrbf.geo.crs import horizontal, is_geographic, reproject_bounds, unit_size
from geo_csrbf.geo.rasters import Raster, open_raster
from geo_csrbf.ingest.observations import Observations, Observed
from geo_csrbf.ingest.source import Variable, unknown_name
from geo_csrbf.ingest.times import TimeAxis
from geo_csrbf.lines import Drawing

WHOLE_PLANE = (-1e10, -1e10, 1e10, 1e10)
"""Farther than any place on a planet, in any unit, but finite, so that the box has a size."""

Limiting: TypeAlias = "Raster | FitResult | None"


@dataclass(frozen=True)
class Slice:
    """One fitted function: a plain variable, one time of a stack, or one over space and time."""

    name: str
    observed: Observed
    position: int
    model: Model | None
    time: float | None = None
    """Of a model over space and time: when it is to be evaluated, if that has been chosen."""


@dataclass(frozen=True)
class FitResult:
    observations: Observations
    models: dict[str, list[Model | None]]
    """For each variable, a model for each slice; None for a slice with no points."""
    settings: dict[str, Any]
    """The options that were in force, as JSON types."""
    requested_crs: CRS | None
    """The ``crs`` option."""
    covariates: tuple[str, ...]
    limits: dict[str, Array] = field(default_factory=dict)
    """For each variable that has them, (slices, 2) in the data's units. An end that is open, or is
    in `limiting`, is infinite. `surface.limits` gives the limits at each place."""
    findings: tuple[Finding, ...] = ()
    drawings: Mapping[str, Drawing] = field(default_factory=dict)
    """Each variable's lines, for fitting. The models keep what they need of them."""
    limiting: tuple[Limiting, Limiting] = (None, None)
    """The lower and the upper limit of every variable, where that is a raster or a surface."""
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    """Stands for this fit in the dask keys of its grids."""

    @property
    def crs(self) -> CRS | None:
        return self.observations.crs

    @property
    def on_sphere(self) -> bool:
        """Places are then longitude and latitude in degrees, and lengths are in metres."""
        return is_geographic(self.crs)

    @property
    def is_section(self) -> bool:
        """Whether x and y are in different units."""
        return self.settings.get("anisotropy") == "axes"

    @property
    def source_crs(self) -> CRS | None:
        return horizontal(self.observations.source_crs)

    @property
    def transform(self) -> str | None:
        return self.settings["transform"]

    @property
    def time(self) -> TimeAxis | None:
        """Set if each variable is one model over space and time."""
        return next(iter(self.observations.variables.values())).variable.time

    @property
    def metres_per_unit(self) -> float:
        """The size of the unit of the fit's lengths. On the sphere they are in metres."""
        return 1.0 if self.crs is None or self.on_sphere else unit_size(self.crs)

    def reach(self, bounds: Bounds, crs: CRS | None) -> Bounds:
        """A box in the fit's plane that holds the box ``bounds`` of ``crs``."""
        reach = reproject_bounds(bounds, crs, self.crs)
        # A box that runs off the edge of a projection may touch any part of the plane.
        return reach or WHOLE_PLANE

    def slices(self, column: Hashable | None = None, time: Any = None) -> list[Slice]:
        """Those of one column or of all, at one time or at all."""
        variables = self.observations.variables
        if column is not None and str(column) not in variables:
            raise unknown_name("fitted column", column, variables)
        chosen = []
        for name in variables if column is None else [str(column)]:
            variable = variables[name].variable
            names = variable.slice_names()
            for at in range(variable.size) if time is None else _positions(variable, time):
                chosen.append(Slice(names[at], variables[name], at, self.models[name][at]))
        if not chosen and self.time is not None:
            raise OptionError(
                "time= selects a slice of a stack, and this is one fit over all times. Omit it."
            )
        if not chosen:
            raise OptionError("time= selects a slice of a stack, and this is not one. Omit it.")
        return chosen

    def slices_at(self, times: Array | None) -> list[Slice]:
        """A fit over space and time as a stack of these times. Any other has its usual slices."""
        if self.time is None or times is None:
            return self.slices()
        labels = self.time.decode(times)
        return [
            replace(one, name=name, time=time)
            for one in self.slices()
            for name, time in zip(Variable(one.name, labels).slice_names(), times, strict=True)
        ]

    def check_griddable(self) -> None:
        for name, observed in self.observations.variables.items():
            if observed.variable.labels is not None and observed.variable.labels.name == name:
                raise OptionError(
                    f"stack={name!r} gives the variable the name of its own dimension, which a "
                    'grid cannot hold. Name what the columns measure, as in stack="rain".'
                )

    def rasters_with(self, given: Mapping[Hashable, Any]) -> dict[str, Raster]:
        """The covariate rasters of the fit, overridden by those ``given`` now."""
        rasters = {}
        for key, source in given.items():
            name = str(key)
            if name not in self.covariates:
                warn(f"covariates[{name!r}] has no effect: the surface was fitted without it.")
            elif source is not None:
                rasters[name] = open_raster(source, name).beside(self.source_crs, name)
        for finding in check_rasters(self.observations, self.covariates, rasters, self.findings):
            warn(finding.message)
        return self.observations.rasters | rasters


def _positions(variable: Variable, time: Any) -> list[int]:
    labels = variable.labels
    if labels is None:
        return []
    try:
        return np.atleast_1d(np.arange(len(labels))[labels.get_loc(time)]).tolist()
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        raise OptionError(
            f"{variable.name!r} has no slice at time={time!r}. "
            f"Its labels are: {listed(labels.astype(str), 10)}."
        ) from None
