"""Grid a noisy survey of real terrain, and compare the result with the truth.

The survey is drawn from the elevation model of the Jacksboro fault, Tennessee, that matplotlib
ships, so nothing is downloaded. Writes jacksboro.tif and jacksboro.png.
"""

import argparse
import time
from pathlib import Path

import geopandas as gpd
import numpy as np
from matplotlib import cbook, colormaps, colors
from matplotlib.figure import Figure
from pyproj import Transformer
from scipy import ndimage

import geo_csrbf  # noqa: F401 (registers .csrbf)

NOISE = 3.0  # metres

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default=Path("output"), help="folder to write in")
parser.add_argument("--quick", action="store_true", help="a small survey on a coarse grid")
arguments = parser.parse_args()
count, resolution = (2_000, 300) if arguments.quick else (60_000, 40)

model = cbook.get_sample_data("jacksboro_fault_dem.npz")
west, east = float(model["xmin"]), float(model["xmax"])
south, north = sorted([float(model["ymin"]), float(model["ymax"])])


def true_elevation(lon, lat):
    where = [(north - lat) / model["dy"] - 0.5, (lon - west) / model["dx"] - 0.5]
    return ndimage.map_coordinates(model["elevation"].astype(float), where, mode="nearest")


rng = np.random.default_rng(0)
lon, lat = rng.uniform(west, east, count), rng.uniform(south, north, count)
survey = gpd.GeoDataFrame(
    {"elev": true_elevation(lon, lat) + rng.normal(0, NOISE, count)},
    geometry=gpd.points_from_xy(lon, lat),
    crs="EPSG:4326",
)
print(f"Survey: {count:,} points in longitude and latitude, with {NOISE:g} m of noise")

arguments.output.mkdir(parents=True, exist_ok=True)
raster, picture = arguments.output / "jacksboro.tif", arguments.output / "jacksboro.png"

start = time.perf_counter()
surface = survey.csrbf.fit(column="elev")
grid = surface.grid(resolution=resolution, mask="hull").compute()
grid.csrbf.to_geotiff(raster)
seconds = time.perf_counter() - start
print(surface)
print(f"Grid: {grid.sizes['x']} x {grid.sizes['y']} cells of {resolution} m, in {seconds:.1f} s")

to_degrees = Transformer.from_crs(surface.crs, survey.crs, always_xy=True)
truth = true_elevation(*to_degrees.transform(*np.meshgrid(grid.x, grid.y)))
rmse = np.sqrt(np.nanmean((grid.elev - truth) ** 2))
print(f"RMSE against the true terrain: {rmse:.2f} m, on a relief of {np.ptp(truth):.0f} m")

figure = Figure(figsize=(8, 7), layout="compressed")
land = colors.ListedColormap(colormaps["gist_earth"](np.linspace(0.35, 1, 256)))
axes = surface.plot(ax=figure.add_subplot(), like=grid, mask="hull", cmap=land)
axes.set_title(f"Jacksboro fault from {count:,} noisy points (RMSE {rmse:.1f} m)")
figure.savefig(picture, dpi=130, bbox_inches="tight")
print(f"Wrote {raster} and {picture}")
