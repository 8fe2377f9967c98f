"""The job that the speed benchmarks time: noisy spot heights of real terrain, to a GeoTIFF.

At full size the White Mountains tile is laid over a 100 km square, sampled at a million points
with 3 m of noise, and gridded to 2000 × 2000 cells. Smaller jobs take a corner of the square at
the same density. A job lives in a folder, where each contestant finds it.
"""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path

import numpy as np
import rasterio
from rasterio.transform import Affine
from scipy import ndimage

from benchmarks.cases import MissingData, jacksboro, white_mountains

EXTENT = 100_000.0
NOISE = 3.0
CRS = 32619
ORIGIN = (450_000.0, 4_850_000.0)


@cache
def terrain() -> tuple[str, np.ndarray]:
    """The name of the elevation model in use, and its cubic-spline coefficients."""
    try:
        name, heights = "White Mountains", white_mountains()
    except MissingData:
        # Mirrored out to the same size, so that it is about as rough from cell to cell.
        name = "Jacksboro, mirrored (set GEO_CSRBF_DATA for the White Mountains)"
        heights = np.pad(jacksboro(), (0, 1201), mode="reflect")[:1201, :1201]
    return name, ndimage.spline_filter(heights, mode="mirror")


def truth(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    coefficients = terrain()[1]
    cells = (len(coefficients) - 1) / EXTENT
    where = [(ORIGIN[1] + EXTENT - y) * cells, (x - ORIGIN[0]) * cells]
    return ndimage.map_coordinates(coefficients, where, prefilter=False, mode="mirror")


@dataclass(frozen=True)
class Job:
    points: int
    cells: int
    """Along each side."""
    resolution: float = 50.0
    pattern: str = "uniform"
    n_faults: int = 0

    @classmethod
    def of(cls, points: float, pattern: str = "uniform", n_faults: int = 0) -> Job:
        """A hundred points to the square kilometre, and four cells to a point."""
        return cls(round(points), round(2 * points**0.5), pattern=pattern, n_faults=n_faults)

    @classmethod
    def here(cls) -> Job:
        return cls(**json.loads(Path("job.json").read_text()))

    @property
    def side(self) -> float:
        return self.cells * self.resolution

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        return (*ORIGIN, ORIGIN[0] + self.side, ORIGIN[1] + self.side)

    @property
    def transform(self) -> Affine:
        return Affine(self.resolution, 0, self.bounds[0], 0, -self.resolution, self.bounds[3])

    def radius(self, neighbours: int) -> float:
        return self.side * (neighbours / (np.pi * self.points)) ** 0.5

    def centres(self, stride: int = 1) -> tuple[np.ndarray, np.ndarray]:
        offsets = (np.arange(0, self.cells, stride) + 0.5) * self.resolution
        x, y = np.meshgrid(self.bounds[0] + offsets, self.bounds[3] - offsets)
        return x, y

    def faults(self) -> np.ndarray:
        """(faults, 50, 2): wandering lines, whose vertices are one point spacing apart."""
        rng, count = np.random.default_rng(0), self.n_faults
        turns = rng.uniform(0, 2 * np.pi, (count, 1)), rng.normal(0, 0.15, (count, 50))
        headings = turns[0] + turns[1].cumsum(axis=1)
        steps = self.side / np.sqrt(self.points) * np.dstack([np.cos(headings), np.sin(headings)])
        return rng.uniform(self.bounds[:2], self.bounds[2:], (count, 1, 2)) + steps.cumsum(axis=1)

    def truth(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The terrain, with throws of 10 to 50 times the noise that die out toward the tips."""
        z, places = truth(x, y).ravel(), (x + 1j * y).ravel()
        throws = np.random.default_rng(1).uniform(10 * NOISE, 50 * NOISE, self.n_faults)
        for vertices, throw in zip(self.faults() @ [1, 1j], throws, strict=True):
            away = np.abs(places - vertices[25]) / np.abs(np.diff(vertices)).sum()
            rows = np.flatnonzero(away < 1)
            rays = vertices - places[rows, None]
            slip = throw * np.sin(np.pi * (np.arange(49) + 0.5) / 49)
            fading = np.cos(np.pi / 2 * away[rows]) ** 2
            z[rows] += fading * (np.angle(rays[:, 1:] / rays[:, :-1]) @ slip) / (2 * np.pi)
        return z.reshape(x.shape)

    def survey(self, count: int, seed: int) -> np.ndarray:
        """Rows of x, y and noisy z, in no order."""
        rng = np.random.default_rng(seed)
        unit = rng.random((count, 2))
        if self.pattern == "tracks":
            # Wavy lines ten times farther apart than uniform points would be.
            lines = max(round(self.points**0.5 / 10), 3)
            line = rng.integers(lines, size=count)
            unit[:, 1] = (line + 0.5 + 0.3 * np.sin(40 * unit[:, 0] + line)) / lines
        elif self.pattern == "cluster":
            # Nine points in ten within a hundredth of the area.
            crowded = rng.random(count) < 0.9
            unit[crowded] = 0.3 + 0.1 * unit[crowded]
        x, y = (ORIGIN + unit * self.side).T
        return np.column_stack([x, y, self.truth(x, y) + rng.normal(0, NOISE, count)])

    def save(self, folder: Path) -> None:
        (folder / "job.json").write_text(json.dumps(asdict(self)))

    def prepare(self, folder: Path) -> None:
        """Write the job, its points, and 2,000 noiseless check points, as rows of doubles."""
        self.save(folder)
        self.survey(self.points, seed=0).tofile(folder / "points.bin")
        x, y, _ = self.survey(2000, seed=1).T
        np.column_stack([x, y, self.truth(x, y)]).tofile(folder / "checks.bin")

    def rmse(self, path: Path) -> float:
        """Error of a raster's first band against the noiseless terrain, where it has values."""
        stride = max(self.cells // 2000, 1)
        with rasterio.open(path) as file:
            if not file.transform.almost_equals(self.transform, 1e-3):
                raise ValueError(f"{path} is not on the job's grid: {file.transform}")
            values = file.read(1, masked=True)[::stride, ::stride].filled(np.nan)
        return float(np.sqrt(np.nanmean((values - self.truth(*self.centres(stride))) ** 2)))


def read_rows(name: str | Path) -> np.ndarray:
    return np.fromfile(name).reshape(-1, 3)
