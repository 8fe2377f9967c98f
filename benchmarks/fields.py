"""Random fields of known covariance, which can be evaluated at any places."""

from collections.abc import Callable

import numba
import numpy as np

_WAVES = 2_000
"""This many waves put about a hundred in each octave, so that no one of them stands out."""
_WAVENUMBERS = 0.03, 1e4
"""In inverse ranges. They hold all but 0.1% of the variance of a Matérn field of smoothness 0.5."""


def matern(smoothness: float, length: float, seed: int) -> Callable[[np.ndarray], np.ndarray]:
    """A field of unit variance, as a function of places (n, 2). Infinite smoothness is Gaussian.

    It is a sum of waves whose wavenumbers are spread evenly in their logarithm. If they were drawn
    from the spectrum instead, so few would be short that dense points would find the field smooth.
    """
    rng = np.random.default_rng(seed)
    edges = np.geomspace(*_WAVENUMBERS, _WAVES + 1)
    if np.isinf(smoothness):
        above = np.exp(-(edges**2) / 2)
    else:
        above = (1 + edges**2 / (2 * smoothness)) ** -smoothness
    amplitudes = np.sqrt(-2 * np.diff(above))
    angles, phases = rng.uniform(0, 2 * np.pi, (2, _WAVES))
    u, v = np.sqrt(edges[1:] * edges[:-1]) / length * np.array([np.cos(angles), np.sin(angles)])
    return lambda xy: _sum_of_waves(np.ascontiguousarray(xy), u, v, phases, amplitudes)


def matern_on_sphere(
    smoothness: float, length: float, rng: np.random.Generator
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """A field in space, as a function of longitudes and latitudes. ``length`` is in radii."""
    waves = rng.normal(size=(3, _WAVES)) / length
    waves *= np.sqrt(2 * smoothness / rng.chisquare(2 * smoothness, _WAVES))
    phases = rng.uniform(0, 2 * np.pi, _WAVES)

    def at(longitudes: np.ndarray, latitudes: np.ndarray) -> np.ndarray:
        lon, lat = np.radians(longitudes), np.radians(latitudes)
        xyz = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        return np.sqrt(2 / _WAVES) * np.cos(xyz @ waves + phases).sum(axis=1)

    return at


@numba.njit(fastmath=True)
def _sum_of_waves(xy, u, v, phases, amplitudes):
    out = np.zeros(len(xy))
    for i in range(len(xy)):
        for k in range(len(u)):
            out[i] += amplitudes[k] * np.cos(u[k] * xy[i, 0] + v[k] * xy[i, 1] + phases[k])
    return out
