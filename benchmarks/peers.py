"""Other gridders, each as a function from a `Case` to predictions at its held-out points."""

from __future__ import annotations

import math
import shutil
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy import interpolate

from benchmarks.cases import Case
from benchmarks.isolated import scratch_folder


@dataclass(frozen=True)
class Peer:
    predict: Callable[[Case], np.ndarray]
    needs: str
    """A program on the path, or a module."""
    max_points: float = math.inf
    """For dense methods: the most that fit in memory and in a minute or two."""


def installed(name: str) -> bool:
    return bool(shutil.which(name) or find_spec(name))


def gmt_surface(case: Case, tension: float) -> np.ndarray:
    """blockmean, surface and grdtrack, with about six nodes a point and at least 40,000."""
    everywhere = np.concatenate([case.train_xy, case.test_xy])
    origin, span = everywhere.min(axis=0), np.ptp(everywhere, axis=0)
    step = np.sqrt(span.prod() / max(6 * len(case.train_z), 40_000))
    # In units of one node, with a margin, and sides that the multigrid solver can halve.
    width, height = (16 * math.ceil((side + 4) / 16) for side in span / step)
    grid = f"-R0/{width}/0/{height} -I1"
    with scratch_folder() as name:
        folder = Path(name)
        np.column_stack([(case.train_xy - origin) / step + 2, case.train_z]).tofile(folder / "in")
        np.ascontiguousarray((case.test_xy - origin) / step + 2).tofile(folder / "at")
        for command in (
            f"gmt blockmean in {grid} -bi3d -bo3d > means",
            f"gmt surface means {grid} -bi3d -T{tension} -Ggrid.nc",
            "gmt grdtrack at -Ggrid.nc -N -bi2d -bo3d > out",
        ):
            subprocess.run(command, shell=True, cwd=folder, check=True, capture_output=True)
        return np.fromfile(folder / "out").reshape(-1, 3)[:, 2]


def _merged(case: Case) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Centred coordinates, with repeated places averaged: they make an interpolator singular."""
    xy, place = np.unique(case.train_xy, axis=0, return_inverse=True)
    z = np.bincount(place.ravel(), case.train_z) / np.bincount(place.ravel())
    centre = xy.mean(axis=0)
    return xy - centre, z, case.test_xy - centre


def scipy_rbf(case: Case) -> np.ndarray:
    xy, z, at = _merged(case)
    return interpolate.RBFInterpolator(xy, z, neighbors=50)(at)


def delaunay(case: Case) -> np.ndarray:
    """Linear within the hull of the points, and the nearest value outside it."""
    xy, z, at = _merged(case)
    values = interpolate.griddata(xy, z, at, "linear")
    outside = np.isnan(values)
    values[outside] = interpolate.griddata(xy, z, at[outside], "nearest")
    return values


def verde_spline(case: Case) -> np.ndarray:
    """A plane and a biharmonic spline, with the damping chosen by five-fold cross-validation."""
    import verde

    xy, z, at = _merged(case)
    spline = verde.SplineCV(dampings=(1e-10, 1e-7, 1e-5, 1e-3, 1e-1))
    chain = verde.Chain([("trend", verde.Trend(1)), ("spline", spline)])
    return chain.fit(tuple(xy.T), z).predict(tuple(at.T))


def ordinary_kriging(case: Case) -> np.ndarray:
    """An exponential variogram, fitted with more weight on short lags."""
    from pykrige import OrdinaryKriging

    xy, z, at = _merged(case)
    kriging = OrdinaryKriging(*xy.T, z, variogram_model="exponential", nlags=30, weight=True)
    return np.asarray(kriging.execute("points", *at.T)[0])


PEERS = {
    "gmt": Peer(partial(gmt_surface, tension=0), "gmt"),
    "gmt-tension": Peer(partial(gmt_surface, tension=0.35), "gmt"),
    "scipy-rbf": Peer(scipy_rbf, "scipy"),
    "delaunay": Peer(delaunay, "scipy"),
    "verde": Peer(verde_spline, "verde", max_points=7000),
    "pykrige": Peer(ordinary_kriging, "pykrige", max_points=7000),
}
