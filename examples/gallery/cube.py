"""A warm eddy that drifts past floats, as one fit over space and time."""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import geo_csrbf


def truth(x, y, day):
    eddy = np.exp(-((x - 40 - 4 * day) ** 2 + (y - 100 - 30 * np.sin(day / 8)) ** 2) / 40**2)
    return 16 - y / 100 + 4 * eddy


# Sixty floats drift over 200 km for a month, and each reports ten times, when it pleases.
rng = np.random.default_rng(0)
day = rng.uniform(0, 30, 600)
x, y = np.tile(rng.uniform(0, 200, (2, 60)), 10) + np.tile(rng.normal(0, 1, (2, 60)), 10) * (
    day - 15
)
floats = gpd.GeoDataFrame(
    {
        "date": pd.Timestamp("2024-06-01") + pd.to_timedelta(day, "D"),
        "temp": truth(x, y, day) + rng.normal(0, 0.1, 600),
    },
    geometry=gpd.points_from_xy(400_000 + 1000 * x, 4_000_000 + 1000 * y),
    crs=32625,
)
area = (400_000, 4_000_000, 600_000, 4_200_000)

surface = geo_csrbf.fit(floats, "temp", spacetime="date")
times = pd.date_range("2024-06-04", periods=4, freq="8D")
cube = surface.grid(times=times, resolution="4 km", bounds=area, stderr=True).compute()

east, north, days = (cube.x - 400_000) / 1000, (cube.y - 4_000_000) / 1000, cube.date.dt.day - 1
print(f"RMSE: {float(((cube.temp - truth(east, north, days)) ** 2).mean()) ** 0.5:.2f} °C")

figure, axes = plt.subplots(2, 4, figsize=(10, 4.7), layout="compressed")
rows = {"temp": ("RdYlBu_r", "temperature (°C)"), "temp_stderr": ("viridis", "standard error (°C)")}
for row, (name, (colours, label)) in zip(axes, rows.items(), strict=True):
    scale = {"vmin": float(cube[name].min()), "vmax": float(cube[name].max())}
    for ax, time in zip(row, times, strict=True):
        image = (
            cube[name].sel(date=time).plot.imshow(ax=ax, cmap=colours, add_colorbar=False, **scale)
        )
        near = floats[abs(floats.date - time) < pd.Timedelta("1D")].geometry
        ax.scatter(near.x, near.y, s=8, color="black", edgecolor="white", linewidth=0.4)
        ax.set(title=f"{time.day} June" if name == "temp" else "", aspect=1, xlabel="", ylabel="")
        ax.set(xlim=area[::2], ylim=area[1::2], xticks=[], yticks=[])
    figure.colorbar(image, ax=row, label=label)
figure.savefig("cube.png", dpi=90)
