"""A road on an embankment, from spot heights and four breaklines."""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import shapely

import geo_csrbf


def centre(x):
    return 50 + 15 * np.sin(x / 30)


def ground(x, y):
    bank = np.clip((11 - abs(y - centre(x))) / 3, 0, 2)
    return 100 + 0.02 * x + 1.5 * np.sin(x / 25) * np.cos(y / 30) + bank


rng = np.random.default_rng(0)
x, y = rng.uniform(0, 100, (2, 200))
spots = gpd.GeoDataFrame(
    {"elev": ground(x, y) + rng.normal(0, 0.03, 200)}, geometry=gpd.points_from_xy(x, y), crs=32633
)
along = np.linspace(0, 100, 26)
edges = [  # the top and the toe of each bank, with heights
    shapely.linestrings(along, centre(along) + side, ground(along, centre(along) + side))
    for side in (-11, -5, 5, 11)
]

figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="compressed")
for ax, title, lines in zip(axes, ["Default", "breaklines=edges"], [None, edges], strict=True):
    surface = geo_csrbf.fit(spots, "elev", breaklines=lines)
    grid = surface.grid(resolution=0.7, bounds=(0, 0, 100, 100))
    surface.plot(ax=ax, like=grid, cmap="summer", vmin=99, vmax=105, label="elevation (m)")
    ax.set_title(title)
    print(f"{title}: error {float((grid.elev - ground(grid.x, grid.y)).std()):.2f} m")
figure.savefig("road.png", dpi=90)
