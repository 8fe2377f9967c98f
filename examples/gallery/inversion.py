"""Night temperatures in mountains, where cold air lies in the valleys of one side."""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib import cbook

import geo_csrbf

heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][::2, ::2].astype(float)
y, x = 4_069_000 - 185 * np.arange(172), 731_000 + 150 * np.arange(202)
dem = xr.DataArray(heights, {"y": y, "x": x}, attrs={"crs": "EPSG:32616"})
# The air cools with height. Below 500 m it is cold again, and more so towards the east.
pool = np.linspace(1, 6, 202) / (1 + np.exp((dem - 500) / 50))
truth = 12 - 0.0065 * dem - pool

rng = np.random.default_rng(0)
row, column = np.divmod(rng.choice(dem.size, 150, replace=False), 202)
stations = gpd.GeoDataFrame(
    {"temp": truth.values[row, column] + rng.normal(0, 0.15, 150)},
    geometry=gpd.points_from_xy(x[column], y[row]),
    crs=32616,
)

maps = {"The truth": truth}
for effect in ["linear", "auto"]:
    surface = geo_csrbf.fit(stations, "temp", covariates={"elev": dem}, covariate_effect=effect)
    temp = surface.grid(like=dem).temp.compute()
    rmse = np.sqrt(np.mean((temp.values - truth.values) ** 2))
    maps[f'"{effect}": RMSE {rmse:.2f} °C'] = temp
print(*list(maps)[1:], sep="\n")

figure, axes = plt.subplots(1, 3, figsize=(10, 3.5), layout="compressed")
for ax, (title, temp) in zip(axes, maps.items(), strict=True):
    image = temp.plot.imshow(ax=ax, cmap="RdYlBu_r", vmin=4, vmax=8.5, add_colorbar=False)
    ax.set(title=title, aspect=1, xlabel="", ylabel="", xticks=[], yticks=[])
axes[0].scatter(x[column], y[row], s=3, color="black")
figure.colorbar(image, ax=axes, label="temperature (°C)", extend="both")
figure.savefig("inversion.png", dpi=90)
