"""The accuracy cases: public data sets with a fixed split, and seeded surveys of our own.

``CASES`` maps a name to a function that builds the case. Those that read the folder named by
``GEO_CSRBF_DATA`` raise `MissingData` without it. Generated cases add noise to the held-out
values as to the others, so that coverage and CRPS mean the same thing in every case.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage

PUBLIC = (
    "swiss_rainfall",
    "glacier_contours",
    "south_africa_elevation",
    "baja_bathymetry",
    "heaton_satellite",
    "heaton_simulated",
    "france_lidar",
)
FIELD = (
    "aral_chlorophyll",
    "britain_magnetic",
    "caputh_lake_sonar",
    "corn_yield",
    "huagrahuma_voids",
    "mendota_contours",
    "pacific_sst",
    "texas_wind",
    "us_daily_rain",
    "wolfcamp_heads",
)
THIRD = ("biscay_depth", "mackerel_eggs", "kattegat_salinity", "cookfarm_conductivity")
GLOBE = ("globe_geoid", "globe_argo")


class MissingData(Exception):
    """A public data set is not on this machine."""


@dataclass(frozen=True)
class Case:
    """Planar coordinates (n, 2) and values (n,), to fit on and to score on."""

    train_xy: np.ndarray
    train_z: np.ndarray
    test_xy: np.ndarray
    test_z: np.ndarray

    @classmethod
    def split(cls, xy: np.ndarray, z: np.ndarray, held_out: np.ndarray) -> Case:
        return cls(xy[~held_out], z[~held_out], xy[held_out], z[held_out])


def data_file(name: str) -> Path:
    folder = os.environ.get("GEO_CSRBF_DATA")
    if not folder or not (Path(folder) / name).exists():
        raise MissingData(f"set GEO_CSRBF_DATA to a folder that holds {name}")
    return Path(folder) / name


def white_mountains() -> np.ndarray:
    """NASA's 1201 × 1201 elevation tile, in metres, north up."""
    import rasterio

    with rasterio.open(data_file("raw/white_mountains_3s.tif")) as file:
        return file.read(1).astype(float)


def jacksboro() -> np.ndarray:
    """The 344 × 403 elevation model that matplotlib ships, in metres."""
    from matplotlib import cbook

    return cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)


def sample(raster: np.ndarray, unit_xy: np.ndarray) -> np.ndarray:
    """Cubic-spline values of a north-up raster laid over the unit square."""
    rows, columns = raster.shape
    where = [(1 - unit_xy[:, 1]) * (rows - 1), unit_xy[:, 0] * (columns - 1)]
    return ndimage.map_coordinates(raster, where, order=3, mode="mirror")


def matern_field(
    rng: np.random.Generator,
    length: float,
    smoothness: float,
    azimuth: float = 0.0,
    ratio: float = 1.0,
    side: int = 512,
) -> np.ndarray:
    """A north-up Matérn field of unit variance over the unit square, by spectral synthesis.

    ``length`` holds along ``azimuth`` (degrees clockwise from north), and is ``ratio`` times
    shorter across it.
    """
    # Twice the size, then cropped: the transform makes the field periodic.
    frequency = 2 * np.pi * np.fft.fftfreq(2 * side, 1 / side)
    east, north = np.meshgrid(frequency, -frequency)
    sine, cosine = np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))
    along, across = east * sine + north * cosine, (east * cosine - north * sine) / ratio
    amplitude = (1 + length**2 * (along**2 + across**2)) ** (-(smoothness + 1) / 2)
    field = np.fft.ifft2(amplitude * np.fft.fft2(rng.normal(size=east.shape))).real[:side, :side]
    return (field - field.mean()) / field.std()


def public(name: str) -> Case:
    table = pd.read_csv(data_file(f"cases/{name}.csv.gz"))
    xy, z = table[["x", "y"]].to_numpy(float), table["z"].to_numpy(float)
    return Case.split(xy, z, (table["split"] == "test").to_numpy())


def _window(row: int, column: int, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Cell centres, in metres, and heights of a square of the White Mountains tile."""
    rows, columns = np.mgrid[:side, :side]
    xy = np.column_stack([66.0 * columns.ravel(), -92.5 * rows.ravel()])
    return xy, white_mountains()[row : row + side, column : column + side].ravel()


def mountain_holes() -> Case:
    """Round holes, 6 to 50 cells across, cut in a complete raster."""
    rng = np.random.default_rng(1)
    xy, z = _window(350, 650, 260)
    held_out = np.zeros(len(z), bool)
    for centre, cells in zip(rng.choice(xy, 30), np.geomspace(3, 25, 30), strict=True):
        held_out |= np.hypot(*(xy - centre).T) < 78 * cells
    return Case.split(xy, z, held_out)


def mountain_clouds() -> Case:
    """Ragged gaps of every size, as clouds leave them, over 30% of another window."""
    xy, z = _window(700, 200, 260)
    cloud = matern_field(np.random.default_rng(2), 0.06, 0.6, side=260).ravel()
    return Case.split(xy, z, cloud > np.quantile(cloud, 0.7))


def _survey(
    rng: np.random.Generator,
    truth: Callable[[np.ndarray], np.ndarray],
    unit_xy: np.ndarray,
    noise: float,
    extent: float | tuple[float, float],
) -> Case:
    """Fit on ``unit_xy``, and score on 5,000 uniform places."""
    everywhere = np.concatenate([unit_xy, rng.random((5000, 2))])
    z = truth(everywhere) + rng.normal(0, noise, len(everywhere))
    return Case.split(everywhere * extent, z, np.arange(len(z)) >= len(unit_xy))


def jacksboro_survey() -> Case:
    """20,000 uniform spot heights with 2 m of noise."""
    rng = np.random.default_rng(3)
    return _survey(rng, partial(sample, jacksboro()), rng.random((20_000, 2)), 2, (30e3, 31.8e3))


def flight_lines() -> Case:
    """40 wandering lines, sampled twelve times more densely along than across, and 4 tie lines.

    The field strikes 30° east of north, and is three times as long as it is wide.
    """
    rng = np.random.default_rng(4)
    field = 100 * matern_field(rng, 0.06, 1.5, azimuth=30, ratio=3)
    along = np.linspace(0, 1, 480)

    def lines(count: int) -> np.ndarray:
        wander = ndimage.gaussian_filter1d(rng.normal(0, 0.012, (count, len(along))), 20)
        across = (np.arange(count)[:, None] + 0.5) / count + wander
        return np.column_stack([np.tile(along, count), across.ravel()])

    xy = np.concatenate([lines(40), lines(4)[:, ::-1]])
    return _survey(rng, partial(sample, field), xy, 2, 20e3)


def clustered_stations() -> Case:
    """1,200 noisy stations, four in five of them around twelve towns."""
    rng = np.random.default_rng(5)
    field = 12 + 4 * matern_field(rng, 0.12, 1.0)
    towns = rng.uniform(0.1, 0.9, (12, 2))
    urban = rng.choice(towns, 960) + rng.normal(0, 0.015, (960, 2))
    xy = np.concatenate([urban, rng.random((240, 2))])
    return _survey(rng, partial(sample, field), xy, 0.5, 800e3)


def franke(xy: np.ndarray) -> np.ndarray:
    """Franke's test function on the unit square."""
    x, y = 9 * xy.T
    return (
        0.75 * np.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
        + 0.75 * np.exp(-((x + 1) ** 2) / 49 - (y + 1) / 10)
        + 0.5 * np.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
        - 0.2 * np.exp(-((x - 4) ** 2) - (y - 7) ** 2)
    )


def franke_noisy() -> Case:
    """A very smooth surface under noise of a sixth of its standard deviation."""
    rng = np.random.default_rng(6)
    return _survey(rng, franke, rng.random((1000, 2)), 0.05, 1.0)


def meuse_zinc() -> Case:
    """Log zinc in 155 soil samples (Rikken and van Rijn), a random third held out."""
    table = pd.read_csv(data_file("raw/meuse.csv"))
    held_out = np.random.default_rng(7).permutation(len(table)) % 3 == 0
    return Case.split(table[["x", "y"]].to_numpy(float), np.log(table["zinc"].to_numpy()), held_out)


_GENERATED = (
    mountain_holes,
    mountain_clouds,
    jacksboro_survey,
    flight_lines,
    clustered_stations,
    franke_noisy,
    meuse_zinc,
)
CASES: dict[str, Callable[[], Case]] = {name: partial(public, name) for name in PUBLIC} | {
    build.__name__: build for build in _GENERATED
}
