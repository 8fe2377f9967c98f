"""How one layout's fit compares with the truth and with the TIN."""

import warnings
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely

import geo_csrbf
from benchmarks.layouts.generator import CRS, Layout
from benchmarks.layouts.tin import tin

_BESIDE = 2.0
"""Standard errors are checked within this many point spacings of a line."""


class Score(NamedTuple):
    rmse: float
    tin_rmse: float
    coverage: float
    """The share of the places beside a line at which the 95% interval holds the truth."""
    findings: tuple[str, ...]

    @property
    def ratio(self) -> float:
        return self.rmse / self.tin_rmse


def score(case: Layout) -> Score:
    """Both are scored at the probes where the TIN has a value."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", geo_csrbf.CsrbfWarning)
        surface = geo_csrbf.fit(case.frame(), "z", progress=False, **case.options())
    peer = tin(case.xy, case.z, case.probes, case.breaklines, case.barriers)
    probes, peer = case.probes[np.isfinite(peer)], peer[np.isfinite(peer)]
    places, truth = gpd.points_from_xy(*probes.T), case.truth(probes)
    found = surface.predict(gpd.GeoDataFrame(geometry=places, crs=CRS), stderr=True)
    error = found["z"].to_numpy() - truth
    lines = shapely.MultiLineString([*case.breaklines, *shapely.force_3d(case.barriers)])
    is_beside = shapely.dwithin(lines, np.asarray(places), _BESIDE * surface.summary()["spacing"])
    is_covered = np.abs(error) < 1.96 * found["z_stderr"].to_numpy()
    return Score(
        rmse=float(np.sqrt(np.mean(error**2))),
        tin_rmse=float(np.sqrt(np.mean((peer - truth) ** 2))),
        coverage=float(is_covered[is_beside].mean()),
        findings=tuple(surface.findings()["kind"]),
    )
