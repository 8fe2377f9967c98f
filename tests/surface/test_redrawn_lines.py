"""The surface depends on the linework, and not on how it was drawn. Absurd linework is refused."""

from itertools import pairwise

import numpy as np
import pytest
import shapely
from scipy.spatial import Delaunay

import geo_csrbf
from benchmarks.layouts.generator import KINDS, layout
from geo_csrbf.lines.network import BARRIER, Network
from geo_csrbf.lines.triangulation import triangulate
from tests import surveys

pytestmark = pytest.mark.filterwarnings("ignore::geo_csrbf.CsrbfWarning")


def with_more_vertices(vertices, rng):
    at = np.sort(np.r_[np.arange(len(vertices)), rng.uniform(0, len(vertices) - 1, 15)])
    return np.column_stack([np.interp(at, np.arange(len(vertices)), axis) for axis in vertices.T])


def redrawn(lines, rng):
    """In other pieces, order and directions, with other vertices, and some of it twice."""
    features = []
    for line in lines:
        vertices = shapely.get_coordinates(line, include_z=line.has_z)
        if line.is_closed:
            vertices = np.roll(vertices[:-1], rng.integers(len(vertices)), axis=0)
            vertices = np.vstack([vertices, vertices[:1]])
            if rng.random() < 0.4:
                features.append(shapely.Polygon(with_more_vertices(vertices, rng)))
                continue
        for _ in range(rng.choice([1, 1, 2])):
            own = with_more_vertices(vertices, rng)
            cuts = np.unique(np.r_[0, rng.integers(len(own), size=rng.integers(6)), len(own) - 1])
            for start, stop in pairwise(cuts):
                features.append(shapely.LineString(own[start : stop + 1][:: rng.choice([1, -1])]))
    return [features[k] for k in rng.permutation(len(features))]


@pytest.mark.parametrize("seed", range(30))
def test_linework_that_is_redrawn_gives_the_same_raster(seed):
    rng = np.random.default_rng(seed)
    case = layout(list(KINDS)[seed % len(KINDS)], 2 * seed, 1700 if seed % 10 == 0 else 200)
    options = case.options()
    if seed >= 22 and case.breaklines:
        options = {rng.choice(["barriers", "breaklines"]): list(shapely.force_2d(case.breaklines))}
    cells = {"resolution": 2.3, "bounds": (5e5 - 69, 5.2e6 - 69, 5e5 + 69, 5.2e6 + 69)}
    first, second = (
        geo_csrbf.smooth(case.frame(), "z", stderr=True, **cells, **own)
        for own in (options, {name: redrawn(lines, rng) for name, lines in options.items()})
    )
    for name in ("z", "z_stderr"):
        np.testing.assert_allclose(first[name], second[name], rtol=1e-6, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_network_has_the_length_and_the_crossings_that_geos_finds(seed):
    segments = np.random.default_rng(seed).uniform(0, 100, (40, 4))
    network = Network.of_segments(segments, BARRIER).noded(1e-7)
    noded = shapely.get_parts(shapely.union_all(shapely.linestrings(segments.reshape(-1, 2, 2))))
    ours = shapely.length(shapely.linestrings(network.segments.reshape(-1, 2, 2)))
    np.testing.assert_allclose(np.sort(ours), np.sort(shapely.length(noded)), atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_a_triangulation_is_delaunay_but_for_the_edges_that_it_must_hold(seed):
    rng = np.random.default_rng(seed)
    xy = np.vstack([[(0, 0), (100, 0), (100, 100), (0, 100)], rng.uniform(9, 91, (300, 2))])
    no_jitter, no_edges = np.zeros(len(xy)), np.empty((0, 2), np.int64)
    as_sets = [
        {*map(frozenset, own)}
        for own in (triangulate(xy, no_edges, no_jitter), Delaunay(xy).simplices)
    ]
    assert as_sets[0] == as_sets[1]
    edges = np.column_stack([np.zeros(20, np.int64), 4 + np.arange(20)])
    triangles = triangulate(xy, edges, no_jitter)
    sides = {*map(frozenset, triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2))}
    assert {*map(frozenset, edges)} <= sides
    polygons = shapely.polygons(xy[triangles])
    assert shapely.area(polygons).sum() == pytest.approx(1e4)
    assert shapely.is_ccw(shapely.get_exterior_ring(polygons)).all()


def absurd_lines():
    rng, turns = np.random.default_rng(0), np.linspace(0, 1, 60_000)
    spiral = 500 + 480 * turns[:, None] * np.c_[np.cos(600 * turns), np.sin(600 * turns)]
    return {
        "cross one another": [rng.uniform(0, 1000, (100_000, 2))],
        "lie over or close beside": [rng.uniform(0, 1000, (3, 2))] * 4000,
        "a length of": [[(0, k / 4), (1000, k / 4)] for k in range(4000)],
        "vertices on a length": [spiral],
        "ends, crossings and rings": [rng.uniform(0, 1000, (250, 2))],
    }


@pytest.mark.parametrize("option", ["barriers", "breaklines"])
@pytest.mark.parametrize("cause", absurd_lines())
def test_absurd_linework_is_refused_with_its_cause(option, cause):
    case = surveys.hills()
    corner = case.xy.min(axis=0)
    lines = [shapely.LineString(corner + vertices) for vertices in absurd_lines()[cause]]
    with pytest.raises(geo_csrbf.LimitError, match=cause):
        geo_csrbf.fit(case.frame(), "z", **{option: shapely.force_3d(lines, 100)})


def test_a_breakline_may_run_for_a_billion_metres_but_not_beyond_rounding():
    case = surveys.hills()
    x, y = case.xy.mean(axis=0)

    def line(length):
        return shapely.LineString([(x, y, 105), (x + length, y, 105)])

    surface = geo_csrbf.fit(case.frame(), "z", breaklines=line(1e9))
    assert surface.predict(surveys.places([(x + 200, y)])).z[0] == pytest.approx(105, abs=0.05)
    with pytest.raises(geo_csrbf.LimitError, match="reach 1e\\+18"):
        geo_csrbf.fit(case.frame(), "z", breaklines=line(1e18))
