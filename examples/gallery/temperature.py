"""Temperatures from 60 stations, with an elevation model as a covariate."""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib import cbook

import geo_csrbf

heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]
lat, lon = 36.7325 - np.arange(344) / 1200, -84.4133 + np.arange(403) / 1200
dem = xr.DataArray(heights.astype(float), {"lat": lat, "lon": lon})

rng = np.random.default_rng(0)
row, column = rng.integers(344, size=60), rng.integers(403, size=60)
temp = 24 - 0.0065 * heights[row, column] + 0.6 * np.sin(column / 90) + rng.normal(0, 0.15, 60)
stations = gpd.GeoDataFrame(
    {"temp": temp}, geometry=gpd.points_from_xy(lon[column], lat[row]), crs=4326
)

plain = geo_csrbf.fit(stations, "temp")
surface = geo_csrbf.fit(stations, "temp", covariates={"elev": dem})
summary = surface.summary()
rate, error = (1000 * summary[key]["elev"] for key in ("coefficients", "coefficient_stderr"))
print(f"Lapse rate: {rate:.2f} ± {error:.2f} °C per km")

colours = {"cmap": "RdYlBu_r", "vmin": 17, "vmax": 23}
figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="compressed")
for ax, title, fit in zip(axes, ["Default", "With elevation"], [plain, surface], strict=True):
    fit.plot(ax=ax, like=dem, hillshade=False, label="temperature (°C)", **colours)
    ax.set_title(title)
figure.savefig("temperature.png", dpi=90)
