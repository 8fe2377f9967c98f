"""A terrain model from a noisy survey of the Jacksboro fault, with its standard error."""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook

import geo_csrbf

# Survey 6,000 cells of the elevation model that matplotlib ships, but none on a closed estate.
truth = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][100:250, 125:275]
rng = np.random.default_rng(0)
row, column = np.divmod(rng.choice(truth.size, 6000, replace=False), 150)
survey = gpd.GeoDataFrame(
    {"elev": truth[row, column] + rng.normal(0, 3, 6000)},
    geometry=gpd.points_from_xy(-84.3092 + column / 1200, 36.6492 - row / 1200),
    crs=4326,
)[np.hypot(row - 50, column - 100) > 12]

surface = geo_csrbf.fit(survey, "elev")
grid = surface.grid(resolution="80 m", mask="hull", stderr=True)
print(surface)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.6), layout="compressed")
surface.plot(ax=left, mask="hull", points=False, cmap="YlOrBr", label="elevation (m)")
left.set_title("The terrain")
grid.elev_stderr.plot(ax=right, cmap="magma_r", cbar_kwargs={"label": "standard error (m)"})
right.set(title="Its standard error", aspect=1, xticks=[], yticks=[], xlabel="", ylabel="")
figure.savefig("terrain.png", dpi=90)
