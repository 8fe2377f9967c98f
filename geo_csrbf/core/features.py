"""Features: what is known of a point or a target besides its place, by name.

A feature of whole numbers is a **label**, with shape (n,). Points with different labels are never
merged, and a term of the covariance may link only those whose labels are equal. A feature of floats
is a **coordinate**, with shape (n,) or (n, m). It is averaged when points are merged.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Features = Mapping[str, NDArray[Any]]

TRACK = "track"
"""The label that the points of one track, pass or survey share."""
REGION = "region"
"""The label of the part of the plane that barriers close off."""
FACE = "face"
"""The label of the part of the plane that breaklines with heights, barriers and seams close off."""
ARCH = "arch"
"""The coordinate that rises from the rim of a corridor between breaklines to its middle."""
IS_HEIGHT = "is_height"
"""The label that is 1 for a height given on a breakline, and 0 for a measured point."""
ON_LINE = "on_line"
"""The label of a point that is also a vertex of a breakline with heights, which thus predict it
exactly. It is `ON_RIM` if the point is fitted in a corridor, 1 for other such points, else 0."""
ON_RIM = 2
IN_SPACE = "in_space"
"""(n, 3): where the sites of a window truly are, if their plane is a chart of a sphere."""
JUMP = "jump"
"""The coordinates that jump across a barrier, and are smooth elsewhere."""
CREASE = "crease"
"""The coordinates whose slope jumps across a breakline."""

TIME = "time"
"""(n,): the time of a point or a target, in a fit over space and time. Dates are in days."""

CENSORED = "censored"
"""(n, variables): −1 if the true value is below the one given, 1 if it is above, and else 0."""

_COVARIATE = "covariate_"

OUTSIDE = -1
"""The label of the region, or the face, of all that no line encloses."""
NO_LABEL = np.iinfo(np.int64).min
"""A place with this value of a label has no part in the terms that name that label. A height on
a breakline has it for its track."""


def covariate_name(number: int) -> str:
    """The coordinate that holds a covariate less its mean."""
    return f"{_COVARIATE}{number}"


def is_covariate(name: str) -> bool:
    return name.startswith(_COVARIATE)


def covariate_features(centred: NDArray[Any]) -> Features:
    """A coordinate for each column of the covariates (n, p), less their means."""
    return {covariate_name(number): column for number, column in enumerate(centred.T)}


def is_label(feature: NDArray[Any]) -> bool:
    return feature.dtype.kind == "i"


def parts_of(features: Features, count: int) -> NDArray[Any]:
    """A number for each of ``count`` places, which those of one region and one face share."""
    zeros = np.zeros(count, np.int64)
    return (features.get(REGION, zeros) << 32) + features.get(FACE, zeros)


def take_features(features: Features | None, rows: NDArray[Any] | slice) -> Features:
    return {name: feature[rows] for name, feature in (features or {}).items()}


def concatenate_features(parts: Sequence[Features], counts: Sequence[int]) -> Features:
    """Join the features of groups with ``counts`` rows. One that a group lacks is zero there."""
    examples = {name: feature for part in parts for name, feature in part.items()}
    return {
        name: np.concatenate(
            [
                part[name] if name in part else np.zeros((count, *like.shape[1:]), like.dtype)
                for part, count in zip(parts, counts, strict=True)
            ]
        )
        for name, like in examples.items()
    }
