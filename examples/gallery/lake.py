"""A lake from soundings and its shore, and its volume with a standard error."""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import shapely

import geo_csrbf

angle = np.linspace(0, 2 * np.pi, 90, endpoint=False)
reach = 400 + 110 * np.cos(2 * angle) + 70 * np.sin(3 * angle)
outline = shapely.Polygon(np.c_[500_000 + reach * np.cos(angle), 5e6 + reach * np.sin(angle)])
lake = outline.difference(shapely.Point(500_150, 5_000_030).buffer(50, 6))  # an island
shore = gpd.GeoDataFrame({"depth": [0.0]}, geometry=[lake], crs=32633)


def true_depth(places):
    return 20 * np.tanh(shapely.distance(places, lake.boundary) / 150)


places = shore.sample_points(200, rng=0).explode(ignore_index=True)
noise = np.random.default_rng(0).normal(0, 0.3, 200)
soundings = gpd.GeoDataFrame({"depth": true_depth(places) + noise}, geometry=places)

# As a barrier the shore parts water from land, and as a breakline it has a depth of 0.
surface = geo_csrbf.fit(soundings, "depth", barriers=shore, breaklines=shore, limits=(0, None))
total = surface.zonal(shore).iloc[0]
digits = 1 - int(np.log10(total.depth_total_stderr))  # Two digits of the error are enough.
value, error = round(total.depth_total, digits), round(total.depth_total_stderr, digits)
volume = f"{value:,.0f} ± {error:,.0f} m³"
truth = true_depth(shore.sample_points(50_000, rng=1).explode()).mean() * total["area"]
print(f"Volume: {volume}; the true volume is {round(truth, digits):,.0f} m³")

figure, ax = plt.subplots(figsize=(7, 4.8), layout="compressed")
style = {"cmap": "Blues", "hillshade": False, "label": "depth (m)"}
surface.plot(ax=ax, bounds=lake.bounds, resolution=5, mask=shore, **style)
ax.set_title(f"Volume {volume}")
figure.savefig("lake.png", dpi=90)
