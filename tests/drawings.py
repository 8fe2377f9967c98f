"""Made-up surveys with the lines that surveyors draw. Each gives points, lines and the truth."""

import geopandas as gpd
import numpy as np
import shapely

UTM = 32633


def _points(x, y, crs=UTM, **columns):
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(x, y), crs=crs)


def _lattice(x0, y0, x1, y1, nx, ny=None):
    x, y = np.meshgrid(np.linspace(x0, x1, nx), np.linspace(y0, y1, ny or nx))
    return x.ravel(), y.ravel()


def river_sections(seed=0):
    """Cross-sections of a river, with its banks and its thalweg."""
    rng = np.random.default_rng(seed)
    s = np.linspace(0, 2000, 2001)
    angle = 0.9 * np.sin(s / 130)
    cx, cy = np.cumsum(np.cos(angle)), np.cumsum(np.sin(angle))

    def place(s, n):
        i = s.astype(int)
        return (
            cx[i] - n * np.sin(angle[i]),
            cy[i] + n * np.cos(angle[i]),
            50 - 0.001 * s - 4 * (1 - (n / 25) ** 2),
        )

    x, y, z = place(
        *(g.ravel() for g in np.meshgrid(np.arange(0, 2001, 125.0), np.linspace(-25, 25, 26)))
    )
    lines = gpd.GeoSeries(
        [shapely.LineString(np.c_[place(s[::10], np.full(201, n))]) for n in (-25.0, 0.0, 25.0)],
        crs=UTM,
    )
    a, b, c = place(rng.uniform(0, 2000, 2000), rng.uniform(-24, 24, 2000))
    return _points(x, y, z=z + rng.normal(0, 0.03, z.size)), lines, _points(a, b, z=c)


def retaining_wall(gap=0.05, seed=0):
    """The foot and the top of a wall that is 2 m high."""
    rng = np.random.default_rng(seed)

    def ground(x, y):
        return 20 + 0.02 * y + 0.3 * np.sin(x / 12) + 2.0 * (x > 30)

    x, y = rng.uniform(0, 60, (2, 250))
    ys = np.linspace(0, 60, 7)
    lines = [
        shapely.LineString(np.c_[np.full(7, 30 + side * gap / 2), ys, ground(30 + side * 1e-6, ys)])
        for side in (-1, 1)
    ]
    a, b = _lattice(1, 1, 59, 59, 80)
    return (
        _points(x, y, z=ground(x, y) + rng.normal(0, 0.02, 250)),
        gpd.GeoSeries(lines, crs=UTM),
        _points(a, b, z=ground(a, b)),
    )


def flat_lake(seed=0, n=4000):
    """Points on land alone, and a shore at 100. The truth is that of the water."""
    rng = np.random.default_rng(seed)
    t = np.linspace(0, 2 * np.pi, 120, endpoint=False)
    r = 120 * (1 + 0.2 * np.sin(3 * t))
    lake = shapely.Polygon(np.c_[r * np.cos(t), r * np.sin(t), np.full(120, 100.0)])
    x, y = rng.uniform(-250, 250, (2, n))
    away = shapely.distance(shapely.points(x, y), lake)
    z = 100 + 12 * np.tanh(away / 40) * (1 + 0.3 * np.sin(x / 50)) + rng.normal(0, 0.05, n)
    a, b = _lattice(-150, -150, 150, 150, 60)
    keep = shapely.contains_xy(lake, a, b)
    return (
        _points(x, y, z=z)[away > 0],
        gpd.GeoSeries([lake], crs=UTM),
        _points(a[keep], b[keep], z=np.full(keep.sum(), 100.0)),
    )


def lake_transects(seed=0, island=True):
    """Soundings with a noise of 0.1, and a shore at a depth of 0."""
    rng = np.random.default_rng(seed)
    t = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    r = 1 + 0.15 * np.sin(3 * t) + 0.08 * np.cos(5 * t)
    lake = shapely.Polygon(np.c_[900 * r * np.cos(t), 400 * r * np.sin(t)])
    if island:
        lake = lake.difference(shapely.Point(250, 30).buffer(70))

    def depth(x, y):
        return (
            18
            * np.tanh(shapely.distance(shapely.points(x, y), lake.boundary) / 170)
            * (1 + 0.2 * np.sin(x / 250))
        )

    x, y = np.meshgrid(np.arange(-800, 801, 160.0), np.arange(-500, 500, 2.0))
    line = np.broadcast_to(np.arange(x.shape[1]), x.shape).ravel()
    x, y = x.ravel() + 6 * np.sin(y.ravel() / 60 + line), y.ravel()
    keep = shapely.contains_xy(lake.buffer(-15), x, y)
    x, y, line = x[keep], y[keep], line[keep]
    a, b = _lattice(-1100, -550, 1100, 550, 221, 111)
    keep = shapely.contains_xy(lake, a, b)
    a, b = a[keep], b[keep]
    shore = gpd.GeoDataFrame({"depth": [0.0]}, geometry=[lake], crs=UTM)
    return (
        _points(x, y, depth=depth(x, y) + rng.normal(0, 0.1, x.size), line=line),
        shore,
        _points(a, b, depth=depth(a, b)),
    )


def pinned_square():
    """Five points on a dome, whose square edge is at 0."""

    def dome(x, y):
        return 10 * np.sin(np.pi * x / 100) * np.sin(np.pi * y / 100)

    x, y = np.array([[50, 50], [25, 30], [70, 25], [75, 70], [30, 75.0]]).T
    a, b = _lattice(0.01, 0.01, 99.99, 99.99, 30)
    edge = gpd.GeoDataFrame({"z": [0.0]}, geometry=[shapely.box(0, 0, 100, 100)], crs=UTM)
    return _points(x, y, z=dome(x, y)), edge, _points(a, b, z=dome(a, b))
