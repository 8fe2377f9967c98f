"""Made-up surveys of roads, kerbs, walls, ditches, pits, lakes, rivers, ridges and faults.

A seed fixes the ground, the size of each feature, the number of points, their noise and how the
lines are drawn. Each feature is laid out along the x axis or round the origin, and the whole is
then turned and moved. Lengths are metres.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely

Field = Callable[[np.ndarray], np.ndarray]
"""Gives a value at each of some places (n, 2)."""

HALF = 60.0
"""A survey reaches this far from its centre."""
CRS = 32633
_CENTRE = np.array([5e5, 5.2e6])
_PROBES = 3000


@dataclass
class Layout:
    kind: str
    xy: np.ndarray
    z: np.ndarray
    noise: float
    truth: Field
    probes: np.ndarray
    """Places spread evenly over the survey, at which a surface is compared with the truth."""
    breaklines: list
    barriers: list

    def frame(self) -> gpd.GeoDataFrame:
        return gpd.GeoDataFrame({"z": self.z}, geometry=gpd.points_from_xy(*self.xy.T), crs=CRS)

    def options(self) -> dict:
        given = {"breaklines": self.breaklines, "barriers": self.barriers}
        return {name: lines for name, lines in given.items() if lines}


def _everywhere(xy: np.ndarray) -> np.ndarray:
    return np.ones(len(xy), bool)


class _Design(NamedTuple):
    truth: Field
    breaklines: Sequence[np.ndarray] = ()
    """The vertices (n, 2) of each."""
    barriers: Sequence[np.ndarray] = ()
    is_surveyed: Field = _everywhere
    is_scored: Field = _everywhere
    points: Callable[[int], np.ndarray] | None = None
    """Gives about this many places, if they are not scattered."""


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _ground(rng: np.random.Generator) -> Field:
    """A Matérn field on a slope: from a car park to a hillside, and from smooth to hummocky."""
    smoothness, scale = rng.choice([1.5, 2.5, 10.0]), _log_uniform(rng, 20, 70)
    waves = rng.normal(size=(2, 80)) / scale
    waves *= np.sqrt(2 * smoothness / rng.chisquare(2 * smoothness, 80))
    phases, size = rng.uniform(0, 2 * np.pi, 80), _log_uniform(rng, 0.1, 2.5)
    slope = rng.normal(0, 0.02, 2)
    return lambda xy: (
        100 + xy @ slope + size / np.sqrt(40) * np.cos(xy @ waves + phases).sum(axis=1)
    )


@dataclass
class _Corridor:
    """Lines side by side along a winding course, at these offsets from it."""

    rng: np.random.Generator
    offsets: Sequence[float]
    may_end: bool = True
    centre: float = 0.0
    stations: np.ndarray = field(init=False)
    rows: list = field(init=False)
    reach: float = field(init=False)

    def __post_init__(self) -> None:
        rng = self.rng
        ends_inside = self.may_end and rng.random() < 0.35
        self.reach = rng.uniform(25, 48) if ends_inside else np.inf
        end = min(self.reach, HALF)
        self.stations = np.linspace(-end, end, int(2 * end / rng.uniform(1.5, 6)) + 2)
        bend, length = rng.choice([0, 1, 1]) * rng.uniform(3, 12), rng.uniform(22, 45)
        phase = self.stations / length + rng.uniform(0, 7)
        course = self.centre + rng.uniform(-12, 12) + bend * np.sin(phase)
        widening = np.hypot(1, bend / length * np.cos(phase))
        self.rows = [course + offset * widening for offset in self.offsets]

    def lines(self) -> list[np.ndarray]:
        return [np.column_stack([self.stations, row]) for row in self.rows]

    def offset(self, xy: np.ndarray) -> np.ndarray:
        """Each place's offset from the course, which is exactly that of a line on the line."""
        x, y = xy.T
        at = [np.interp(x, self.stations, row) for row in self.rows]
        found = self.offsets[0] + np.minimum(y - at[0], 0) + np.maximum(y - at[-1], 0)
        for low, high, width in zip(at, at[1:], np.diff(self.offsets), strict=False):
            found = found + width * ((y - low) / (high - low)).clip(0, 1)
        return found

    def strength(self, xy: np.ndarray) -> np.ndarray:
        """It is 1, but for a feature that ends inside the survey and so dies out."""
        return np.cos(np.pi / 2 * (xy[:, 0] / self.reach).clip(-1, 1)) ** 2

    def profile(self, xy: np.ndarray, rises: Sequence[float]) -> np.ndarray:
        return self.strength(xy) * np.interp(self.offset(xy), self.offsets, rises)


class _Rings:
    """Closed lines round a centre, each at its own distance beyond the innermost."""

    def __init__(self, rng: np.random.Generator, radius: float, offsets: Sequence[float]) -> None:
        self.centre, self.offsets = rng.uniform(-6, 6, 2), offsets
        self.angles = np.linspace(-np.pi, np.pi, rng.integers(24, 90) + 1)
        lobes = sum(
            rng.uniform(0, 0.3 / k) * np.sin(k * self.angles + rng.uniform(0, 7)) for k in (2, 3, 5)
        )
        self.radii = [radius * (1 + lobes) + offset for offset in offsets]

    def lines(self) -> list[np.ndarray]:
        directions = np.column_stack([np.cos(self.angles), np.sin(self.angles)])
        rings = [self.centre + radii[:, None] * directions for radii in self.radii]
        return [np.vstack([ring[:-1], ring[:1]]) for ring in rings]

    def offset(self, xy: np.ndarray) -> np.ndarray:
        """As `_Corridor.offset`, along the ray from the centre."""
        x, y = (xy - self.centre).T
        angle, distance, step = np.arctan2(y, x), np.hypot(x, y), self.angles[1] - self.angles[0]
        side = ((angle + np.pi) // step).astype(int).clip(0, len(self.angles) - 2)
        past = angle - self.angles[side]
        at = [
            np.sin(step) / (np.sin(step - past) / radii[side] + np.sin(past) / radii[side + 1])
            for radii in self.radii
        ]
        found = np.minimum(distance - at[0], 0) + np.maximum(distance - at[-1], 0)
        for low, high, width in zip(at, at[1:], np.diff(self.offsets), strict=False):
            found = found + width * ((distance - low) / (high - low)).clip(0, 1)
        return found


def _road(rng: np.random.Generator, ground: Field) -> _Design:
    """A cambered road on a bank or in a cutting."""
    half, bank = rng.uniform(3, 6), rng.uniform(2, 8)
    road = _Corridor(rng, [-half - bank, -half, 0, half, half + bank])
    level = ground(np.zeros((1, 2)))[0] + rng.choice([-1, 1]) * rng.uniform(1, 4)
    grade = rng.normal(0, 0.02)

    def truth(xy: np.ndarray) -> np.ndarray:
        paved = level + grade * xy[:, 0] - 0.025 * np.minimum(np.abs(road.offset(xy)), half)
        share = road.profile(xy, [0, 1, 1, 1, 0])
        return share * paved + (1 - share) * ground(xy)

    return _Design(truth, road.lines())


def _kerbs(rng: np.random.Generator, ground: Field) -> _Design:
    half, face, rise = rng.uniform(3, 7), rng.uniform(0.03, 0.2), rng.uniform(0.1, 0.2)
    street = _Corridor(rng, [-half - face, -half, half, half + face])
    return _Design(lambda xy: ground(xy) + street.profile(xy, [0, -rise, -rise, 0]), street.lines())


def _wall(rng: np.random.Generator, ground: Field) -> _Design:
    """A retaining wall along a slope, or round a raised platform."""
    face, height = _log_uniform(rng, 0.02, 0.4), rng.uniform(0.5, 4)
    if rng.random() < 0.3:
        rim = _Rings(rng, rng.uniform(10, 35), [0, face])
        return _Design(
            lambda xy: ground(xy) + np.interp(rim.offset(xy), [0, face], [height, 0]), rim.lines()
        )
    wall, swell = _Corridor(rng, [0, face]), rng.uniform(0, 0.4)

    def truth(xy: np.ndarray) -> np.ndarray:
        varying = height * (1 + swell * np.sin(xy[:, 0] / 17))
        return ground(xy) + varying * wall.profile(xy, [-0.5, 0.5])

    return _Design(truth, wall.lines())


def _ditches(rng: np.random.Generator, ground: Field) -> _Design:
    """A ditch with a V or a flat bed, and perhaps another that crosses it."""

    def ditch() -> tuple[Field, list[np.ndarray]]:
        bed, side = rng.choice([0, 1]) * rng.uniform(0.2, 1), rng.uniform(0.6, 3)
        offsets = sorted({-bed - side, -bed, bed, bed + side})
        course, depth = _Corridor(rng, offsets), side * rng.uniform(0.3, 1)
        depths = [0, *[depth] * (len(offsets) - 2), 0]
        return lambda xy: course.profile(xy, depths), course.lines()

    first, lines = ditch()
    if rng.random() < 0.6:
        return _Design(lambda xy: ground(xy) - first(xy), lines)
    second, more = ditch()
    crossed = shapely.get_parts(
        shapely.union_all([shapely.LineString(v) for v in (*lines, *(v[:, ::-1] for v in more))])
    )
    return _Design(
        lambda xy: ground(xy) - first(xy) - second(xy[:, ::-1]),
        [shapely.get_coordinates(line) for line in crossed],
    )


def _pit(rng: np.random.Generator, ground: Field) -> _Design:
    """A level floor, and faces with benches between them."""
    n_faces, face, bench = rng.integers(1, 4), rng.uniform(1.5, 6), rng.uniform(2, 5)
    offsets = np.cumsum([0, *([face, bench] * n_faces)[:-1]])
    rings, shares = _Rings(rng, rng.uniform(8, 20), offsets), np.repeat(range(n_faces + 1), 2)[1:-1]
    floor = ground(np.zeros((1, 2)))[0] - n_faces * face * rng.uniform(0.6, 1.8)

    def truth(xy: np.ndarray) -> np.ndarray:
        share = np.interp(rings.offset(xy), offsets, shares / n_faces)
        return floor + share * (ground(xy) - floor)

    # Nobody walks on the faces, but a scanner sees them.
    is_walked = rng.random() < 0.5

    def is_surveyed(xy: np.ndarray) -> np.ndarray:
        return ~(is_walked & (np.searchsorted(offsets, rings.offset(xy)) % 2 == 1))

    return _Design(truth, rings.lines(), is_surveyed=is_surveyed)


def _lake(rng: np.random.Generator, ground: Field) -> _Design:
    """Level water that has no points, or soundings within a shore that is a barrier too."""
    shore, width, rise = (
        _Rings(rng, rng.uniform(22, 40), [0]),
        rng.uniform(6, 20),
        rng.uniform(1, 6),
    )
    (ring,) = shore.lines()
    outline, middle = shapely.LineString(ring), ground(np.zeros((1, 2)))[0]

    def bank(xy: np.ndarray) -> np.ndarray:
        away = np.tanh(shapely.distance(shapely.points(xy), outline) / width)
        return away * (rise + ground(xy) - middle)

    def is_afloat(xy: np.ndarray) -> np.ndarray:
        return shore.offset(xy) < 0

    if rng.random() < 0.5:
        return _Design(
            lambda xy: 100 + bank(xy) * ~is_afloat(xy),
            [ring],
            is_surveyed=lambda xy: ~is_afloat(xy),
        )
    points = _transects(rng, rng.integers(5, 16)) if rng.random() < 0.5 else None
    return _Design(lambda xy: 100 - bank(xy), [ring], [ring], is_afloat, is_afloat, points)


def _transects(rng: np.random.Generator, count: int) -> Callable[[int], np.ndarray]:
    def points(n: int) -> np.ndarray:
        track = np.arange(n) % count
        y = rng.uniform(-HALF, HALF, n)
        x = (track + 0.5) * 2 * HALF / count - HALF + 0.5 * np.sin(y / 9 + track)
        return np.column_stack([x, y])

    return points


def _river(rng: np.random.Generator, ground: Field) -> _Design:
    """Banks and a thalweg, surveyed in cross-sections or all over."""
    half = rng.uniform(5, 14)
    thalweg, depth = half * rng.uniform(-0.4, 0.4), half * rng.uniform(0.1, 0.35)
    river, power = _Corridor(rng, [-half, thalweg, half], may_end=False), rng.uniform(1.2, 2)

    def truth(xy: np.ndarray) -> np.ndarray:
        across = np.interp(river.offset(xy), river.offsets, [1, 0, 1])
        return ground(xy) - depth * (1 + 0.25 * np.sin(xy[:, 0] / 14)) * (1 - across**power)

    if rng.random() < 0.4:
        return _Design(truth, river.lines())

    def is_wet(xy: np.ndarray) -> np.ndarray:
        return np.abs(river.offset(xy)) < half

    return _Design(truth, river.lines(), (), is_wet, is_wet, _transects(rng, rng.integers(5, 16)))


def _ridges(rng: np.random.Generator, ground: Field) -> _Design:
    """A ridge or a valley, or one of each, with natural slopes on both sides."""
    centres = [0] if rng.random() < 0.4 else [-27, 27]
    crests = [_Corridor(rng, [0], centre=centre) for centre in centres]
    shapes = [(rng.choice([-1, 1]) * rng.uniform(1, 6), rng.uniform(8, 25, 2)) for _ in crests]

    def truth(xy: np.ndarray) -> np.ndarray:
        z = ground(xy)
        for crest, (height, widths) in zip(crests, shapes, strict=True):
            offset = crest.offset(xy)
            fall = np.exp(-np.abs(offset) / np.where(offset < 0, *widths))
            z = z + height * crest.strength(xy) * fall
        return z

    return _Design(truth, [line for crest in crests for line in crest.lines()])


def _faults(rng: np.random.Generator, ground: Field) -> _Design:
    """Two faults that cross the survey and each other, with throws that vary along them."""
    first, second = (_Corridor(rng, [0], may_end=False) for _ in range(2))
    throws = rng.choice([-1, 1], 2) * [_log_uniform(rng, 0.5, 20) for _ in range(2)]

    def truth(xy: np.ndarray) -> np.ndarray:
        z = ground(xy)
        for fault, throw, own in zip((first, second), throws, (xy, xy[:, ::-1]), strict=True):
            z = z + throw * (1 + 0.2 * np.sin(own[:, 0] / 35)) * (fault.offset(own) > 0)
        return z

    return _Design(truth, barriers=[first.lines()[0], second.lines()[0][:, ::-1]])


KINDS = {
    make.__name__.strip("_"): make
    for make in (_road, _kerbs, _wall, _ditches, _pit, _lake, _river, _ridges, _faults)
}


def layout(kind: str, seed: int, count: int | None = None) -> Layout:
    """``count`` is the number of points. By default the seed chooses it, from 100 to 50,000."""
    rng = np.random.default_rng([list(KINDS).index(kind), seed])
    drawn = int(_log_uniform(rng, 100, 50_000))
    count, noise = count or drawn, _log_uniform(rng, 0.005, 0.05)
    design = KINDS[kind](rng, _ground(rng))
    angle = rng.uniform(0, 2 * np.pi) * rng.choice([0, 1, 1])
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    # Half of the drawings were surveyed as the points were, and the others are exact.
    vertex_noise = noise * rng.choice([0, 1])
    errors: dict[tuple, float] = {}

    def placed(xy: np.ndarray) -> np.ndarray:
        return xy @ turn + _CENTRE

    def with_heights(xy: np.ndarray) -> shapely.LineString:
        error = [errors.setdefault(tuple(place), rng.normal(0, vertex_noise)) for place in xy]
        return shapely.LineString(np.column_stack([placed(xy), design.truth(xy) + error]))

    def scattered(n: int) -> np.ndarray:
        return rng.uniform(-HALF, HALF, (n, 2))

    breaklines = [with_heights(line) for line in design.breaklines]
    probes = scattered(12 * _PROBES) * 0.96
    probes = probes[design.is_scored(probes)][:_PROBES]
    xy = (design.points or scattered)(20 * count)
    xy = xy[design.is_surveyed(xy)][:count]
    return Layout(
        kind=kind,
        xy=placed(xy),
        z=design.truth(xy) + rng.normal(0, noise, len(xy)),
        noise=noise,
        truth=lambda places: design.truth((places - _CENTRE) @ turn.T),
        probes=placed(probes),
        breaklines=breaklines,
        barriers=[shapely.LineString(placed(line)) for line in design.barriers],
    )
