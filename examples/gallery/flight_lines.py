"""An airborne magnetic survey in which each line has a level error of its own."""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np

import geo_csrbf


def field(x, y):
    return 60 * np.sin(x / 900 + y / 1500) * np.cos(y / 800) + 20 * np.cos(x / 500)


# Twenty lines run east, and four tie lines cross them.
along, across = np.meshgrid(np.linspace(0, 5000, 80), np.linspace(0, 5000, 20))
tie_along, tie_across = np.meshgrid(np.linspace(0, 5000, 80), np.linspace(400, 4600, 4))
x, y = np.r_[along.ravel(), tie_across.ravel()], np.r_[across.ravel(), tie_along.ravel()]
line = np.repeat(np.arange(24), 80)
rng = np.random.default_rng(0)
anomaly = field(x, y) + rng.normal(0, 8, 24)[line] + rng.normal(0, 0.5, line.size)
survey = gpd.GeoDataFrame(
    {"anomaly": anomaly, "line": line}, geometry=gpd.points_from_xy(x, y), crs=32633
)

colours = {"cmap": "RdBu_r", "vmin": -90, "vmax": 90}
figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="compressed")
for ax, title, tracks in zip(axes, ["Default", 'tracks="line"'], [None, "line"], strict=True):
    surface = geo_csrbf.fit(survey, "anomaly", tracks=tracks)
    grid = surface.grid(resolution=25)
    surface.plot(ax=ax, like=grid, points=False, label="anomaly (nT)", **colours)
    ax.plot(x.reshape(24, 80).T, y.reshape(24, 80).T, color="black", linewidth=0.4)
    ax.set_title(title)
    print(f"{title}: error {float((grid.anomaly - field(grid.x, grid.y)).std()):.1f} nT")
figure.savefig("flight_lines.png", dpi=90)
