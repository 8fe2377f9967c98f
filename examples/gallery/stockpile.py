"""A stockpile on sloping ground: its contours, its volume, and a report for the client."""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import shapely

import geo_csrbf


def pile(x, y):
    """Two heaps that have run together."""
    large = 7 * np.exp(-((x - 34) ** 2 + (y - 28) ** 2) / 110)
    return large + 4 * np.exp(-((x - 51) ** 2 + (y - 35) ** 2) / 60)


rng = np.random.default_rng(0)
x, y = rng.uniform((0, 0), (80, 60), (500, 2)).T
elev = 100 + 0.03 * x + pile(x, y) + rng.normal(0, 0.05, 500)
survey = gpd.GeoDataFrame({"elev": elev}, geometry=gpd.points_from_xy(x, y), crs=32633)
rim = shapely.LineString([(34, 29), (46, 31)]).buffer(27)  # on bare ground, clear of the toe

surface = geo_csrbf.fit(survey, "elev")
contours = surface.grid(resolution=0.4).csrbf.contours(interval=0.5)
stock = surface.zonal(rim, base="edge").iloc[0]
pad = surface.zonal(rim, base=102).iloc[0]  # the cut and fill to level it at 102 m
surface.report("stockpile.html", title="Stockpile survey", units="m")


def volume(row, part):
    """Rounded to the second digit of its standard error."""
    value, error = row[f"elev_{part}"], row[f"elev_{part}_stderr"]
    digits = 1 - int(np.floor(np.log10(error)))
    return " ± ".join(f"{round(v, digits):,.{max(digits, 0)}f}" for v in (value, error)) + " m³"


print(f"Stockpile: {volume(stock, 'total')}; truly {np.pi * (7 * 110 + 4 * 60):,.0f} m³")
figure, ax = plt.subplots(figsize=(7, 5.2), layout="compressed")
surface.plot(ax=ax, resolution=0.4, hillshade=False, cmap="YlOrBr", label="elevation (m)")
contours.plot(ax=ax, color="black", linewidth=0.4)
ax.plot(*rim.exterior.xy, "--", color="tab:blue")
ax.set(xlabel="x (m)", ylabel="y (m)")
ax.set_title(
    f"Stockpile {volume(stock, 'total')}\n"
    f"Levelled at 102 m: cut {volume(pad, 'above')}, fill {volume(pad, 'below')}"
)
figure.savefig("stockpile.png", dpi=90)
