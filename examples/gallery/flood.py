"""The probability that ground lies below a flood level, from simulated surfaces."""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cbook

import geo_csrbf

# Survey 500 cells of a valley in the elevation model that matplotlib ships.
truth = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"][130:210, 250:350]
rng = np.random.default_rng(0)
row, column = np.divmod(rng.choice(truth.size, 500, replace=False), 100)
survey = gpd.GeoDataFrame(
    {"elev": truth[row, column] + rng.normal(0, 1, 500)},
    geometry=gpd.points_from_xy(750_000 + 75 * column, 4_057_000 - 92 * row),
    crs=32616,
)
level = 340

surface = geo_csrbf.fit(survey, "elev")
flooded = (surface.simulate(100, seed=0, resolution=60).elev < level).compute()
share = 100 * flooded.mean(["y", "x"])
low, high = share.quantile([0.05, 0.95]).values
print(f"Below {level} m: {low:.0f}% to {high:.0f}% of the area; truly {(truth < level).mean():.0%}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="compressed")
chance = 100 * flooded.mean("realization")
chance.plot(ax=left, cmap="Blues", cbar_kwargs={"label": "probability (%)"})
left.set(title=f"Probability of lying below {level} m", aspect=1, xlabel="", ylabel="")
left.set(xticks=[], yticks=[])
right.hist(share, bins=15)
right.axvline(100 * (truth < level).mean(), color="black", label="the truth")
right.set(title="Flooded area in 100 draws", xlabel="share of the area (%)", ylabel="draws")
right.set_box_aspect(1)
right.legend()
figure.savefig("flood.png", dpi=90)
