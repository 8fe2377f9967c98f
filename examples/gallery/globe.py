"""A global field from 600 stations, with no seam at 180° or at the poles."""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np

import geo_csrbf

rng = np.random.default_rng(0)
lon, lat = rng.uniform(-np.pi, np.pi, 600), np.arcsin(rng.uniform(-1, 1, 600))
waves = 9 * np.cos(lat) * np.sin(3 * np.cos(lat) * np.cos(lon - 1) + 4 * np.sin(lat))
stations = gpd.GeoDataFrame(
    {"temp": 45 * np.cos(lat) ** 2 - 18 + waves + rng.normal(0, 0.5, 600)},
    geometry=gpd.points_from_xy(np.degrees(lon), np.degrees(lat)),
    crs=4326,
)

surface = geo_csrbf.fit(stations, "temp")  # Points this widely spread are fitted on the sphere.
print(surface)

figure, (world, arctic) = plt.subplots(
    1, 2, figsize=(11, 3.5), width_ratios=[2, 1], layout="compressed"
)
style = {
    "hillshade": False,
    "cmap": "RdYlBu_r",
    "vmin": -25,
    "vmax": 35,
    "label": "temperature (°C)",
}
surface.plot(ax=world, resolution=1, **style)
surface.plot(ax=arctic, crs=3995, bounds=(-5e6, -5e6, 5e6, 5e6), resolution="50 km", **style)
world.set_title("Longitude and latitude")
arctic.set(title="The same fit at the North Pole", xticks=[], yticks=[], xlabel="", ylabel="")
figure.savefig("globe.png", dpi=90)
