"""Zhang's Figure 6: the loss of the thin-plate spline and of Wendland splines of five radii.

Each is fitted by GCV to 100 noisy samples of 625 points, at three noise levels. The default fit of
this package, which the paper does not have, is drawn last. Writes zhang_losses.png, and prints each
mean loss over that of the thin-plate spline.
"""

import warnings

import geopandas as gpd
import numpy as np
from _papers import lattice, parse_arguments, save, three_bumps
from matplotlib.figure import Figure

import geo_csrbf

arguments = parse_arguments(__doc__)
replicates, side = (1, 15) if arguments.quick else (100, 25)
methods = {
    "thin-plate": {"method": "tps"},
    # Zhang's estimator has one level and no trend.
    **{f"{r}": {"levels": 1, "trend": None, "radius": r} for r in (0.24, 0.4, 0.5, 0.6, 0.7)},
    "default": {},
}
xy = lattice(side)
truth, places = three_bumps(xy), gpd.points_from_xy(*xy.T)
rng = np.random.default_rng(0)


def loss(sample, options):
    with warnings.catch_warnings():
        # Among so many samples GCV is bound to run to an extreme in a few. They count like any.
        warnings.simplefilter("ignore", geo_csrbf.CsrbfWarning)
        surface = sample.csrbf.fit("z", progress=False, **options)
    return np.mean((surface.predict(sample, progress=False)["z"] - truth) ** 2)


figure = Figure(figsize=(12, 4.2), layout="constrained")
print(f"noise ratio  thin-plate loss{''.join(f'{name:>9}' for name in list(methods)[1:])}")
for axes, ratio in zip(figure.subplots(1, 3), (1, 0.5, 0.1), strict=True):
    noisy = truth + rng.normal(0, ratio * truth.max(), (replicates, len(truth)))
    samples = [gpd.GeoDataFrame({"z": z}, geometry=places) for z in noisy]
    losses = np.array([[loss(sample, method) for method in methods.values()] for sample in samples])
    reference, *others = losses.mean(axis=0)
    print(f"{ratio:>11}{reference:>17.5f}{''.join(f'{m / reference:>9.2f}' for m in others)}")
    axes.boxplot(losses)
    axes.set_xticks(1 + np.arange(len(methods)), methods, rotation=30)
    axes.set(title=f"noise to signal {ratio}", xlabel="radius", ylabel="mean squared error")
    axes.set_ylim(bottom=0)
save(figure, arguments.out, "zhang_losses.png")
