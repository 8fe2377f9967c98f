"""A stretch of the plane, symmetric and area-preserving, in whose image a field is isotropic.

Its matrix logarithm is [[a, b], [b, −a]], so the pair (a, b) describes it and can be shrunk.
"""

import numpy as np

from geo_csrbf.core.points import Array


def stretch_from(logs: Array) -> Array:
    size = float(np.hypot(*logs))
    direction = np.array([[logs[0], logs[1]], [logs[1], -logs[0]]]) / (size or 1.0)
    return np.cosh(size) * np.eye(2) + np.sinh(size) * direction


def logs_of(stretch: Array) -> Array:
    lengths, vectors = np.linalg.eigh(stretch)
    return ((vectors * np.log(lengths)) @ vectors.T)[0]


def stretch_of(azimuth: float, ratio: float) -> Array:
    angle = np.radians(2 * azimuth)
    return stretch_from(np.log(ratio) / 2 * np.array([np.cos(angle), -np.sin(angle)]))


def anisotropy_of(stretch: Array) -> tuple[float, float] | None:
    """Azimuth of the long axis and the ratio of the axes."""
    lengths, vectors = np.linalg.eigh(stretch)
    if lengths[1] < lengths[0] * (1 + 1e-9):
        return None
    return float(np.degrees(np.arctan2(*vectors[:, 0])) % 180), float(lengths[1] / lengths[0])


def given_stretch(anisotropy: str | tuple[float, float] | None) -> Array:
    """For the ``anisotropy`` option; none unless it is an azimuth and a ratio."""
    return stretch_of(*anisotropy) if isinstance(anisotropy, tuple) else np.eye(2)
