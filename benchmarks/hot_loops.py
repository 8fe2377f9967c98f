"""Each specialised loop beside the general code that could do its work.

    python -m benchmarks.hot_loops

A loop that is no longer clearly quicker should be deleted. The tests run the same pairs, and hold
the two results to each other.
"""

from __future__ import annotations

import timeit
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.report import machine, print_table
from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.covariance.matrix import covariance_times, covariance_within
from geo_csrbf.core.covariance.process import Places, Term
from geo_csrbf.core.evaluation.expansion import Expansion
from geo_csrbf.core.evaluation.lattice import Lattice, Placement
from geo_csrbf.core.evaluation.targets import Targets
from geo_csrbf.core.kernels import Wendland
from geo_csrbf.core.kriging import neighbourhood_variances as squares
from geo_csrbf.core.kriging.system import Kriging
from geo_csrbf.core.linalg import band
from geo_csrbf.core.linalg.blas import single_threaded
from geo_csrbf.core.sites import Sites

N_SITES, SIDE, RADIUS = 3600, 1000.0, 60.0
"""These make a full tile, with 40 sites within a radius of each."""
ONE_LEVEL = Covariance(Wendland(), (RADIUS,), (1.7,))


class Pair(NamedTuple):
    specialised: Callable[[], np.ndarray]
    general: Callable[[], np.ndarray]
    as_general: Callable[[np.ndarray], np.ndarray] = np.asarray
    """Puts the specialised result in the form of the general one. It is not timed."""


def scattered(count: int, seed: int) -> np.ndarray:
    xy = np.random.default_rng(seed).uniform(0, SIDE, (count, 2))
    return xy[np.argsort(xy[:, 0])]


def band_of_a_tile() -> Pair:
    xy = scattered(N_SITES, 0)
    reaches = band.reaches(xy, 0, RADIUS)

    def lower_triangle(stored: np.ndarray) -> np.ndarray:
        columns, offsets = np.nonzero(stored)
        matrix = np.zeros((N_SITES, N_SITES))
        matrix[columns + offsets, columns] = stored[columns, offsets]
        return matrix

    return Pair(
        lambda: band.assemble(xy, np.ones(N_SITES), reaches, ONE_LEVEL),
        lambda: covariance_within([Term(ONE_LEVEL)], Places(xy, {})),
        lower_triangle,
    )


def sum_of_an_expansion() -> Pair:
    xy, targets = scattered(N_SITES, 0), Targets(scattered(15_000, 1))
    coefficients = np.random.default_rng(2).normal(size=(1, N_SITES))
    whole_plane, starts = np.array([[-np.inf, -np.inf, np.inf, np.inf]]), np.array([0, N_SITES])
    expansion = Expansion(
        xy, whole_plane, np.zeros(1, int), starts, np.arange(N_SITES), coefficients
    )

    def specialised() -> np.ndarray:
        packed = targets.zeros(1)
        expansion.add(np.ones(1), ONE_LEVEL, RADIUS, targets, packed)
        return targets.unpack(packed)[0]

    places = Places(targets.xy, {}), Places(xy, {})
    return Pair(specialised, lambda: covariance_times([Term(ONE_LEVEL)], *places, coefficients[0]))


def variances_in_neighbourhoods() -> Pair:
    """Both solve one system for each square, with the sites in reach of its centre."""
    xy, targets = scattered(N_SITES, 0), scattered(15_000, 1)
    levels, smoothing = Covariance(Wendland(), (RADIUS, 3 * RADIUS), (1.0, 4.0)), 0.3
    sites = Sites.of(xy, np.zeros((N_SITES, 1)), np.ones(N_SITES))
    # The last layer is seen whole by every square, so it is left empty.
    no_sites = sites.take(np.arange(0))
    layers = [squares.Layer.of(some, smoothing, RADIUS) for some in (sites, no_sites)]
    model = squares.LocalModel(levels.table, smoothing, prior_mean=1.0, prior_df=1e14, blend=1e-12)
    side = squares._SIDE_IN_REACHES * RADIUS
    corners, square_of_target = np.unique(np.floor(targets / side), axis=0, return_inverse=True)
    members = [np.flatnonzero(square_of_target.ravel() == k) for k in range(len(corners))]
    in_reach = [xy[np.hypot(*(xy - centre).T) < RADIUS] for centre in (corners + 0.5) * side]

    def general() -> np.ndarray:
        variance, terms = np.empty(len(targets)), [Term(levels)]
        for rows, near in zip(members, in_reach, strict=True):
            noise, no_trend = np.full(len(near), smoothing), np.empty((0, len(near)))
            kriging = Kriging(terms, Places(near, {}), noise, no_trend)
            variance[rows] = kriging.simple_variance(terms, Places(targets[rows], {}))
        return variance

    return Pair(lambda: squares.neighbourhood_variances(layers, model, targets).variance, general)


def one_column_of_a_lattice() -> Pair:
    targets = Targets(scattered(250_000, 1))
    coefficients = np.random.default_rng(2).normal(size=(1, 60, 60))
    lattice = Lattice(Placement(np.full(2, -90.0), 20.0), coefficients)

    def specialised() -> np.ndarray:
        packed = targets.zeros(1)
        lattice.add(np.ones(1), ONE_LEVEL, RADIUS, targets, packed)
        return packed.ravel()

    def general() -> np.ndarray:
        out = np.zeros((targets.x.size, 1))
        lattice.add_columns(ONE_LEVEL, RADIUS, targets, out)
        return out.ravel()

    return Pair(specialised, general)


LOOPS = (band_of_a_tile, sum_of_an_expansion, variances_in_neighbourhoods, one_column_of_a_lattice)


def main() -> None:
    print(machine())
    rows = []
    for loop in LOOPS:
        pair = loop()
        with single_threaded():
            # The least of several runs leaves out the first, which compiles.
            specialised, general = (min(timeit.repeat(run, number=1, repeat=9)) for run in pair[:2])
        rows.append(
            {
                "Loop": loop.__name__.replace("_", " "),
                "Specialised (ms)": 1000 * specialised,
                "General (ms)": 1000 * general,
                "Ratio": general / specialised,
            }
        )
    print_table(rows)


if __name__ == "__main__":
    main()
