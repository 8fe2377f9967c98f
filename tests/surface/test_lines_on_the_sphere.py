"""Barriers and breaklines in fits on the sphere."""

import numpy as np
import pytest
import shapely

import geo_csrbf
from geo_csrbf.lines.segments import densified
from tests.engine_oracle import rmse
from tests.surface.test_sphere import frame, harmonic, scatter

pytestmark = pytest.mark.filterwarnings("ignore:barriers= closes off")

THROW = 15.0


def in_box(west):
    """Whether places are in a box 50° wide and 60° high."""
    return lambda lon, lat: ((lon - west) % 360 < 50) & (np.abs(lat - 10) < 30)


def box(west, east):
    return shapely.Polygon([(west, -20), (east, -20), (east, 40), (west, 40)])


RAISED = {
    "a box": (box(10, 60), in_box(10)),
    "a box that runs on past 180": (box(155, 205), in_box(155)),
    "a box that jumps at 180": (box(155, -155), in_box(155)),
    "a box that is split at 180": (
        shapely.MultiPolygon([box(155, 180), box(-180, -155)]),
        in_box(155),
    ),
    "a parallel": (shapely.LineString([(-180, 35), (180, 35)]), lambda lon, lat: lat > 35),
    "a ring round the pole": (
        shapely.LineString([(lon, -70) for lon in (0, 80, 160, -120, -40, 0)]),
        lambda lon, lat: lat < -70,
    ),
}


def with_throw(points, is_raised):
    return points.assign(z=points.z + THROW * is_raised(points.geometry.x, points.geometry.y))


@pytest.mark.parametrize("count", [900, 6000])
@pytest.mark.parametrize("name", RAISED)
def test_a_step_behind_a_barrier_costs_little(name, count):
    barrier, is_raised = RAISED[name]
    points, targets = scatter(count), scatter(3000, seed=1, noise=0)
    without_step = rmse(points.csrbf.fit("z").predict(targets).z - targets.z)
    surface = with_throw(points, is_raised).csrbf.fit("z", barriers=barrier)
    found = surface.predict(targets, stderr=True)
    errors = found.z - with_throw(targets, is_raised).z
    assert rmse(errors) < 2.5 * without_step
    assert np.abs(errors).max() < THROW / 15
    assert np.mean(np.abs(errors) < 1.96 * found.z_stderr) > 0.9


def test_an_open_fault_across_180_is_as_good_as_one_at_greenwich(tmp_path):
    def faulted(points, centre):
        """The points with a fault at Greenwich, and then all of it turned to ``centre``."""
        lon, lat = points.geometry.x.to_numpy(), points.geometry.y.to_numpy()
        throw = np.clip(1 - (lon / 30) ** 2, 0, 1) ** 2 * np.exp(-((lat / 25) ** 2))
        values = points.z.to_numpy() + THROW / 2 * np.sign(lat - 5) * throw
        return frame((lon + centre + 180) % 360 - 180, lat, z=values)

    lon, lat = np.random.default_rng(1).uniform([[-30], [-5]], [[30], [15]], (2, 500))
    errors = []
    for centre, ends in ((0, (-30, 30)), (180, (150, -150))):
        points = faulted(scatter(1500), centre)
        targets = faulted(frame(lon, lat, z=harmonic(lon, lat)), centre)
        surface = points.csrbf.fit("z", barriers=shapely.LineString([(end, 5) for end in ends]))
        errors.append(rmse(surface.predict(targets).z - targets.z))
        assert errors[-1] < 0.1 * rmse(points.csrbf.fit("z").predict(targets).z - targets.z)
    assert errors[1] == pytest.approx(errors[0], rel=0.1)
    surface.save(tmp_path / "fault.nc")
    again = geo_csrbf.load(tmp_path / "fault.nc")
    np.testing.assert_allclose(again.predict(targets).z, surface.predict(targets).z, atol=1e-9)


def test_heights_on_a_breakline_across_180_are_honoured():
    lon = np.arange(160.0, 201, 2)
    heights = harmonic(lon, 20 + 0 * lon) + 2
    ridge = shapely.LineString(np.c_[(lon + 180) % 360 - 180, 20 + 0 * lon, heights])
    surface = scatter(500).csrbf.fit("z", breaklines=ridge)
    vertices = frame(*shapely.get_coordinates(ridge).T)
    np.testing.assert_allclose(surface.predict(vertices).z, heights, atol=0.1)


def test_a_chart_without_points_of_its_own_heeds_the_regions():
    points, polygon = scatter(900, south=-20), shapely.box(-30, -70, 30, 50)
    raised = points.assign(z=points.z + 100 * points.within(polygon))
    inside_and_outside = frame([0.0, 40.0], [-55.0, -55.0])
    before, after = (
        own.csrbf.fit("z", barriers=polygon).predict(inside_and_outside).z
        for own in (points, raised)
    )
    np.testing.assert_allclose(after - before, [100, 0], atol=0.01)
    empty = points.csrbf.fit("z", barriers=shapely.box(-30, -70, 30, -50))
    assert list(empty.predict(inside_and_outside).z.isna()) == [True, False]


def test_added_vertices_lie_on_their_own_line_and_take_its_heights():
    lines = shapely.from_wkt(["LINESTRING Z (0 0 1, 2 0 3, 2 0.5 4)", "LINESTRING (9 9, 9 11)"])
    xyz, line = densified(lines, 1.0)
    without_z = [(9, north, np.nan) for north in (9, 10, 11)]
    np.testing.assert_array_equal(xyz, [(0, 0, 1), (1, 0, 2), (2, 0, 3), (2, 0.5, 4), *without_z])
    np.testing.assert_array_equal(line, [0, 0, 0, 0, 1, 1, 1])
