"""The statistics of a band, gathered from its chunks while they are written."""

from typing import NamedTuple

import numpy as np

from geo_csrbf.core.points import Array


class _Moments(NamedTuple):
    size: int
    minimum: float
    maximum: float
    mean: float
    sum_of_squares: float
    """About the chunk's own mean, so that a large offset costs no digits."""


class BandStatistics:
    """A GIS that finds these in the file can colour it without reading every cell."""

    def __init__(self) -> None:
        self._cell_count = 0
        self._chunks: dict[tuple[int, int], _Moments] = {}

    def add(self, corner: tuple[int, int], valid: Array, cell_count: int) -> None:
        """Count the chunk at ``corner``, of ``cell_count`` cells, with the values ``valid``."""
        self._cell_count += cell_count
        if not valid.size:
            return
        with np.errstate(over="ignore", invalid="ignore"):
            mean = valid.mean(dtype=np.float64)
            deviations = np.subtract(valid, mean, dtype=np.float64)
            squares = np.square(deviations, out=deviations).sum()
        self._chunks[corner] = _Moments(valid.size, valid.min(), valid.max(), mean, squares)

    def tags(self) -> dict[str, str]:
        """Under GDAL's names. There are none if the band is empty, or if a sum overflows."""
        if not self._chunks:
            return {}
        # In order of place, so that the last digits do not depend on which chunk finished first.
        chunks = np.array([self._chunks[corner] for corner in sorted(self._chunks)], np.float64)
        sizes, minima, maxima, means, sums_of_squares = chunks.T
        with np.errstate(over="ignore", invalid="ignore"):
            mean = np.average(means, weights=sizes)
            variance = np.sum(sums_of_squares + sizes * (means - mean) ** 2) / sizes.sum()
        figures = {
            "MINIMUM": minima.min(),
            "MAXIMUM": maxima.max(),
            "MEAN": mean,
            "STDDEV": np.sqrt(variance),
            "VALID_PERCENT": 100 * sizes.sum() / self._cell_count,
        }
        if not np.isfinite(list(figures.values())).all():
            return {}
        return {f"STATISTICS_{name}": repr(float(figure)) for name, figure in figures.items()}
