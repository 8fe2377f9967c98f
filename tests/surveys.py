"""Made-up surveys with the flaws and structure of real ones.

Coordinates are metres. Tests vary the seeds, sizes and surfaces: the kind of flaw is the point.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import geopandas as gpd
import numpy as np
import shapely


@dataclass
class Survey:
    xy: np.ndarray
    z: np.ndarray
    truth: Callable[[np.ndarray], np.ndarray]
    probes: np.ndarray
    """Places at which to compare a surface with the truth."""
    columns: dict = field(default_factory=dict)
    lines: list = field(default_factory=list)

    def frame(self) -> gpd.GeoDataFrame:
        return places(self.xy).assign(z=self.z, **self.columns)

    def rmse(self, surface) -> float:
        found = surface.predict(places(self.probes))["z"].to_numpy()
        return float(np.sqrt(np.mean((found - self.truth(self.probes)) ** 2)))


def places(xy):
    return gpd.GeoDataFrame(geometry=gpd.points_from_xy(*np.transpose(xy)), crs=32633)


def scatter(rng, truth, n, side, noise, corner=(0, 0)):
    xy = rng.uniform(0, side, (n, 2)) + corner
    probes = rng.uniform(0.04 * side, 0.96 * side, (4000, 2)) + corner
    return Survey(xy, truth(xy) + rng.normal(0, noise, n), truth, probes)


def hills(seed=0, n=500):
    """Clean. The flaws below are added to it."""
    corner = np.array([5e5, 5.2e6])

    def truth(p):
        x, y = (p - corner).T
        return 100 + 10 * np.sin(x / 90) * np.cos(y / 70)

    return scatter(np.random.default_rng(seed), truth, n, 1000, 0.1, corner)


def stations(seed=0, n=150):
    """Clean, sparse and noisy."""

    def truth(p):
        return 15 + 3 * np.sin(p[:, 0] / 30e3) * np.cos(p[:, 1] / 40e3)

    return scatter(np.random.default_rng(seed), truth, n, 2e5, 0.5)


def with_rows(survey, xy, z):
    return replace(survey, xy=np.vstack([survey.xy, xy]), z=np.append(survey.z, z))


def stray_row(survey, place=(0, 0)):
    return with_rows(survey, [place], survey.z.mean())


def copies_of_values(survey, decimals=1):
    """Two lists of the same stations, one with rounded values."""
    return with_rows(survey, survey.xy, survey.z.round(decimals))


def copies_of_places(survey, decimals=-1):
    """Two lists of the same stations, one with rounded coordinates."""
    return with_rows(survey, survey.xy.round(decimals), survey.z)


def overwritten(survey, values):
    """Blunders or missing-value markers in the first rows."""
    return replace(survey, z=np.r_[values, survey.z[len(values) :]])


def lake(seed=0, shore=80):
    """Lidar has no returns from water. The probes are on the lake, which is level at 100."""
    rng = np.random.default_rng(seed)

    def inland(p):
        return np.hypot(*(p - 150).T) - shore

    def truth(p):
        return 105 - 5 * np.exp(-inland(p).clip(0) / 10)

    s = scatter(rng, truth, 12_000, 300, 0.03)
    dry = inland(s.xy) > 0
    return Survey(s.xy[dry], s.z[dry], truth, s.probes[inland(s.probes) < 0])


def buildings(seed=0):
    def truth(p):
        x, y = p.T
        return 100 + 0.02 * x + 12.0 * ((abs(x % 40 - 20) < 10) & (abs(y % 35 - 17.5) < 7.5))

    return scatter(np.random.default_rng(seed), truth, 10_000, 100, 0.03)


def contours(interval=5.0):
    """A hill and a terrace, with plains beyond the lowest and highest lines."""
    import contourpy

    def truth(p):
        x, y = np.moveaxis(p, -1, 0)
        hill = 60 * np.exp(-((x - 400) ** 2 + (y - 500) ** 2) / 28_800)
        return 100 + hill + 40 / (1 + np.exp(-(x + 0.2 * y - 850) / 15)) + 0.004 * y

    axis = np.arange(0, 1001, 4.0)
    nodes = np.stack(np.meshgrid(axis, axis), -1)
    tracer = contourpy.contour_generator(axis, axis, truth(nodes))
    levels = np.arange(100, 170, interval)
    rows = np.vstack([np.c_[p, np.full(len(p), v)] for v in levels for p in tracer.lines(v)])
    probes = nodes[::4, ::4].reshape(-1, 2)
    inside = shapely.contains_xy(shapely.multipoints(rows[:, :2]).convex_hull, *probes.T)
    return Survey(rows[:, :2], rows[:, 2], truth, probes[inside])


def hot_spot(seed=0):
    """Soil samples crowd round a spill. The probes are in the clean background, which reads 1."""
    rng = np.random.default_rng(seed)

    def truth(p):
        return np.maximum(5000 * np.exp(-((p - 500) ** 2).sum(1) / 1250), 1)

    xy = np.vstack([rng.uniform(0, 1000, (25, 2)), rng.normal(500, 40, (40, 2))])
    z = np.maximum(truth(xy) * np.exp(rng.normal(0, 0.3, 65)), 1)
    return Survey(xy, z, truth, xy[np.hypot(*(xy - 500).T) > 200])


def sonar(seed=0, offsets=0.2):
    """Eleven lines and three cross lines, each with its own tide error."""
    rng = np.random.default_rng(seed)

    def truth(p):
        return -20 + 3 * np.sin(p[:, 0] / 130) * np.cos(p[:, 1] / 170)

    t = np.arange(0, 1000, 2.0)
    along = [np.c_[t, c + 3 * np.sin(t / 40 + c)] for c in range(0, 1001, 100)]
    across = [np.c_[c + 3 * np.sin(t / 40 + c), t] for c in (150, 500, 850)]
    xy, track = np.vstack(along + across), np.repeat(np.arange(14), len(t))
    tide = rng.normal(0, offsets, 14)
    z = truth(xy) + (tide - tide.mean())[track] + rng.normal(0, 0.02, len(xy))
    return Survey(xy, z, truth, rng.uniform(40, 960, (4000, 2)), {"track": track})


def passes(seed=0, tracks=300, each=10, length=None):
    """Straight passes in every direction, each with an offset of ten times the noise.

    Their points are as far apart as those of different passes, unless a ``length`` is given.
    """
    rng, n = np.random.default_rng(seed), tracks * each

    def truth(p):
        x, y = p.T
        return 3 * np.sin(x / 130) * np.cos(y / 170) + np.sin((x + 2 * y) / 90)

    track = np.repeat(np.arange(tracks), each)
    along = np.tile(np.linspace(-0.5, 0.5, each), tracks) * (length or 1000 * each / np.sqrt(n))
    angle = rng.uniform(0, np.pi, tracks)[track]
    xy = rng.uniform(0, 1000, (tracks, 2))[track] + (along * [np.cos(angle), np.sin(angle)]).T
    z = truth(xy) + rng.normal(0, 1, tracks)[track] + rng.normal(0, 0.1, n)
    return Survey(xy, z, truth, rng.uniform(40, 960, (4000, 2)), {"track": track})


FAULTS = {((200, 150), (450, 500), (520, 850)): 60, ((650, 100), (800, 600)): -35}


def faulted(seed=0, n=400, faults=FAULTS):
    """A horizon cut by faults whose throw dies out at their tips. ``lines`` are the faults."""
    lines = [shapely.LineString(vertices) for vertices in faults]
    t = np.linspace(0, 1, 801)

    def truth(p):
        z = 40 * np.sin(p[:, 0] / 260) * np.cos(p[:, 1] / 310) + 0.03 * p[:, 0]
        for line, throw in zip(lines, faults.values(), strict=True):
            knots = shapely.get_coordinates(line.interpolate(t, normalized=True)) @ [1, 1j]
            slip = throw * np.sin(np.pi * (t[1:] + t[:-1]) / 2)
            for rows in np.array_split(np.arange(len(p)), len(p) // 2000 + 1):
                rays = knots - (p[rows] @ [1, 1j])[:, None]
                z[rows] += np.angle(rays[:, 1:] / rays[:, :-1]) @ slip / (2 * np.pi)
        return z

    return replace(scatter(np.random.default_rng(seed), truth, n, 1000, 0.5), lines=lines)


def horseshoe(seed=0, n=600):
    """Ramsay's (2002) test: a U-shaped lake whose arms differ. ``lines`` holds its polygon."""
    rng = np.random.default_rng(seed)

    def along_and_across(p):
        x, y = p.T / 1000
        bend = -0.5 * np.arctan(y / np.where(x < 0, x, -1))
        along = np.where(x >= 0, np.sign(y) * (np.pi / 4 + x), bend)
        return along, np.where(x >= 0, abs(y), np.hypot(x, y)) - 0.5

    def truth(p):
        along, across = along_and_across(p)
        return along + across**2

    def afloat(count):
        p = rng.uniform([-1000, -1000], [3500, 1000], (3 * count, 2))
        return p[np.hypot((p[:, 0] / 1000 - 3).clip(0), along_and_across(p)[1]) < 0.4][:count]

    turn = np.linspace(np.pi / 2, 1.5 * np.pi, 24)
    middle = np.vstack([(3000, 500), 500 * np.c_[np.cos(turn), np.sin(turn)], (3000, -500)])
    shore = shapely.LineString(middle).buffer(405, quad_segs=6)
    xy = afloat(n)
    return Survey(xy, truth(xy) + rng.normal(0, 0.3, n), truth, afloat(1500), lines=[shore])


def embankment(seed=0, n=400, bend=30):
    """A road on a bank. ``lines`` are its two toes and two shoulders, with heights."""
    t = np.linspace(-30, 230, 53)
    middle = shapely.LineString(np.c_[t, 100 + bend * np.sin(t / 45)])

    def truth(p):
        ground = 3 * np.sin(p[:, 0] / 37) * np.cos(p[:, 1] / 29) + 0.01 * p[:, 1]
        bank = ((10 - middle.distance(shapely.points(p))) / 6).clip(0, 1)
        return (1 - bank) * ground + bank * (5 + 0.01 * p[:, 0])

    lines = []
    for offset in (-10, -4, 4, 10):
        line = middle.offset_curve(offset).intersection(shapely.box(0, 0, 200, 200))
        p = shapely.get_coordinates(line.segmentize(3))
        lines.append(shapely.LineString(np.c_[p, truth(p)]))
    return replace(scatter(np.random.default_rng(seed), truth, n, 200, 0.03), lines=lines)
