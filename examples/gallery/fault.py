"""A faulted horizon from wells: one fault cuts right across, and one dies out."""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import shapely

import geo_csrbf

rng = np.random.default_rng(0)
x, y = rng.uniform(0, 5000, (2, 300))
dome = -2000 + 120 * np.exp(-((x - 2500) ** 2 + (y - 2500) ** 2) / 2000**2)
throw = 60 * (x > 1000 + 0.2 * y) + 50 * (x > 3500) * np.clip(1 - y / 3500, 0, 1)
wells = gpd.GeoDataFrame(
    {"top": dome - throw + rng.normal(0, 1, 300)}, geometry=gpd.points_from_xy(x, y), crs=32631
)
faults = [
    shapely.LineString([(800, -1000), (2200, 6000)]),
    shapely.LineString([(3500, -1000), (3500, 3500)]),
]

figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="compressed")
for ax, title, barriers in zip(axes, ["Default", "barriers=faults"], [None, faults], strict=True):
    surface = geo_csrbf.fit(wells, "top", barriers=barriers)
    grid = surface.grid(resolution=25)
    surface.plot(ax=ax, like=grid, hillshade=False, vmin=-2100, vmax=-1900, label="top (m)")
    grid.csrbf.contours(interval=20, surface=surface).plot(ax=ax, color="white", linewidth=0.5)
    ax.set(title=title, xlabel="x (m)", ylabel="y (m)")
    print(f"{title}: leave-one-out error {surface.residuals().loo_residual.std():.1f} m")
figure.savefig("fault.png", dpi=90)
