"""What the pictures need of a surface. `Surface` supplies it, so they need not import it."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol

import xarray as xr
from pyproj import CRS

from geo_csrbf.core.model import Model
from geo_csrbf.ingest.observations import Observed


class Subject(NamedTuple):
    """One column at one time, which is at ``position`` among the values of ``observed``."""

    name: str
    observed: Observed
    position: int
    model: Model
    crs: CRS | None
    settings: dict[str, Any]
    grid: Callable[..., xr.Dataset]


class Drawable(Protocol):
    def plot_subject(self, column: Hashable | None = None, *, time: Any = None) -> Subject: ...
