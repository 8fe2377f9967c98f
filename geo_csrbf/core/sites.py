"""Sites: the places in a solve, each of which stands for a group of points."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from geo_csrbf.core.features import Features, concatenate_features, is_label, take_features
from geo_csrbf.core.jit import compiled
from geo_csrbf.core.keys import (
    cell_keys,
    keys_with_features,
    keys_with_label,
    number_keys,
    run_starts,
)
from geo_csrbf.core.points import Array, Sized

_ARRAYS = ("xy", "values", "weight", "count", "scatter", "spread")
"""The fields of `Sites` that are arrays, in the order in which `_merge` takes them."""
_COORDINATE_CELLS = 2.0
"""A cell is this many times as long in a coordinate as in the plane. A smooth coordinate then
seldom splits a cell, while the jump across a barrier, which is many cells long, always does."""


@dataclass(frozen=True)
class Sites(Sized):
    """Weighted means of groups of points. Merging is associative, so parts merge in any order."""

    xy: Array
    """(n, 2) centroids"""
    values: Array
    """(n, columns) means"""
    weight: Array
    """Sum of the points' weights."""
    count: Array
    """Points in the group."""
    scatter: Array
    """Weighted sum of squares of the first column about its mean."""
    spread: Array
    """Weighted sum of squared distances from the centroid."""
    features: Features = field(default_factory=dict)
    """The labels that the group's points share, and the means of their coordinates."""

    @classmethod
    def of(cls, xy: Array, values: Array, weight: Array, features: Features | None = None) -> Sites:
        """A site for each point."""
        zeros = np.zeros(len(xy))
        return cls(xy, values, weight, zeros + 1, zeros, zeros, features or {})

    @classmethod
    def concatenate(cls, parts: Sequence[Sites]) -> Sites:
        if len(parts) == 1:
            return parts[0]
        arrays = {name: np.concatenate([getattr(p, name) for p in parts]) for name in _ARRAYS}
        features = concatenate_features([part.features for part in parts], list(map(len, parts)))
        return cls(**arrays, features=features)

    def __len__(self) -> int:
        return len(self.xy)

    def take(self, rows: Array) -> Sites:
        arrays = {name: getattr(self, name).take(rows, axis=0) for name in _ARRAYS}
        return Sites(**arrays, features=take_features(self.features, rows))

    def with_features(self, features: Features) -> Sites:
        """The same sites with further features, which replace any of the same names."""
        return replace(self, features={**self.features, **features})

    def merge(self, groups: Array, n: int) -> Sites:
        """Merge into ``n`` groups, numbered from zero. The sites of a group must share labels."""
        old = tuple(np.ascontiguousarray(getattr(self, name)) for name in _ARRAYS)
        new = tuple(np.zeros((n, *array.shape[1:])) for array in old)
        _merge(groups, old, new)
        features = {}
        for name, feature in self.features.items():
            merged = features[name] = np.zeros((n, *feature.shape[1:]), feature.dtype)
            if is_label(feature):
                merged[groups] = feature
            elif feature.size:
                columns = feature.reshape(len(self), -1)
                means = replace(self, values=columns, features={}).merge(groups, n).values
                merged[...] = means.reshape(merged.shape)
        return Sites(**dict(zip(_ARRAYS, new, strict=True)), features=features)

    def by_key(self, keys: Array) -> Sites:
        return self.merge(*number_keys(keys))

    def by_cell(
        self,
        size: float,
        scales: Mapping[str, float] | None = None,
        alone: Array | None = None,
        origin: Array | None = None,
    ) -> Sites:
        """Means over the squares of side ``size`` that are laid from ``origin``, or from (0, 0).

        Sites with different labels stay apart. So do those that are far apart in one of the
        coordinates whose ``scales``, as lengths in the plane for each unit, are given, and those
        that are marked to be left ``alone``.
        """
        steps = {name: _COORDINATE_CELLS * size / scale for name, scale in (scales or {}).items()}
        keys = keys_with_features(cell_keys(self.xy, size, origin), self.features, steps)
        if alone is not None:
            keys = keys_with_label(keys, alone * np.arange(1, len(self) + 1))
        return self.by_key(keys)

    def count_cells(self, size: float, scales: Mapping[str, float], origin: Array) -> int:
        """How many means `by_cell` would give, if the sites had no labels."""
        steps = {name: _COORDINATE_CELLS * size / scale for name, scale in scales.items()}
        features = {name: self.features[name] for name in steps}
        return number_keys(keys_with_features(cell_keys(self.xy, size, origin), features, steps))[1]

    def by_place(self) -> Sites:
        """Merge replicates, which share their place and all their features.

        The sites must be in the order of `place_order`.
        """
        first = new_places(self.xy)
        if first.all():
            return self
        exactly = dict.fromkeys(self.features, 0.0)
        return self.by_key(keys_with_features(np.cumsum(first), self.features, exactly))

    @property
    def replicates(self) -> Array:
        """Degrees of freedom in ``scatter``.

        A row repeated with the very same value is a copy, not a second measurement: counted, it
        would persuade every criterion that there is no noise.
        """
        return np.where(self.scatter > 0, self.count - 1, 0.0)


@compiled
def _merge(groups: Array, old: tuple[Array, ...], new: tuple[Array, ...]) -> None:
    xy, values, weight, count, scatter, spread = old
    new_xy, new_values, new_weight, new_count, new_scatter, new_spread = new
    # The means and sums of squares are running ones, so that equal values leave a scatter of
    # exactly zero.
    for i in range(len(groups)):
        g = groups[i]
        before = new_weight[g]
        new_weight[g] += weight[i]
        share = weight[i] / new_weight[g]
        dx, dy = xy[i, 0] - new_xy[g, 0], xy[i, 1] - new_xy[g, 1]
        new_count[g] += count[i]
        new_scatter[g] += scatter[i] + before * share * (values[i, 0] - new_values[g, 0]) ** 2
        new_spread[g] += spread[i] + before * share * (dx * dx + dy * dy)
        new_xy[g, 0] += share * dx
        new_xy[g, 1] += share * dy
        for column in range(values.shape[1]):
            new_values[g, column] += share * (values[i, column] - new_values[g, column])


def new_places(sorted_xy: Array) -> Array:
    """Whether each place differs from the one before it."""
    return run_starts(sorted_xy[:, 0]) | run_starts(sorted_xy[:, 1])


def place_order(xy: Array) -> Array:
    """The rows in the order of x and then y. It is quick if they are in that order already."""
    step = xy[1:] - xy[:-1]
    if np.where(step[:, 0] == 0, step[:, 1], step[:, 0]).min(initial=0.0) >= 0:
        return np.arange(len(xy))
    order = np.argsort(xy[:, 0])
    return order if run_starts(xy[order, 0]).all() else np.lexsort((xy[:, 1], xy[:, 0]))
