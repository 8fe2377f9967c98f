"""The parts of a polygon in each cell, against shapely's overlay."""

import numpy as np
import pytest
import shapely

from geo_csrbf.geo.cell_parts import cell_parts

COUNTS = np.array([9, 7])


def jagged(seed):
    rng = np.random.default_rng(seed)
    angle, radius = np.sort(rng.uniform(0, 2 * np.pi, 60)), rng.uniform(0.4, 1, 60)
    ring = (1 + radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])) * COUNTS / 2
    # On a lattice of halves, many corners and edges lie exactly on the cells' sides.
    ring = np.round(2 * ring) / 2 if seed % 2 else ring
    shape = shapely.make_valid(shapely.Polygon(ring)).buffer(0) - shapely.box(4, 3, 4.6, 4.3)
    return max(shapely.get_parts(shape), key=shapely.area)


@pytest.mark.parametrize("seed", range(8))
def test_each_cell_has_its_area_and_each_side_of_a_line_its_own(seed):
    polygon, rng = jagged(seed), np.random.default_rng(seed)
    path = np.column_stack([rng.uniform(2, 7, 12), np.linspace(-50, 57, 12) / 4 + 3])
    path[:, 0] = 4 if seed == 1 else path[:, 0]
    west = shapely.Polygon([*path, (-99, 99), (-99, -99)])
    parts = cell_parts(polygon, COUNTS, np.hstack([path[:-1], path[1:]]))
    assert shapely.contains_xy(polygon, *parts.xy.T).all()
    is_west = shapely.contains_xy(west, *parts.xy.T)
    corners = np.indices(COUNTS).reshape(2, -1)
    cells = shapely.box(*corners, *corners + 1)
    for rows, side in ((is_west, polygon & west), (~is_west, polygon - west)):
        found = np.bincount(parts.cell[rows] @ [COUNTS[1], 1], parts.area[rows], COUNTS.prod())
        np.testing.assert_allclose(
            found, shapely.area(shapely.intersection(cells, side)), atol=1e-7
        )
