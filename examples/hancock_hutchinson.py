"""Hancock and Hutchinson's example: the nested-grid spline beside the analytic one.

101 points with noise of 0.5, on a curve of two harmonics. Writes hancock_hutchinson.png, and prints
the work on each grid, the statistics of both splines, and how they compare over many samples.
"""

import warnings

import numpy as np
from _papers import parse_arguments, save
from matplotlib.figure import Figure

from geo_csrbf import CsrbfWarning
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Points
from geo_csrbf.core.thinplate import fit_exact, fit_grid


def curve(degrees):
    return np.sin(2 * np.pi * degrees / 180) + 0.5 * np.cos(4 * np.pi * degrees / 180)


def fit_both(y):
    points = Points.of(x[:, None], y)
    with warnings.catch_warnings():
        # Among many samples GCV runs to an extreme in a few. They count like any.
        warnings.simplefilter("ignore", CsrbfWarning)
        return fit_exact(points, Settings()), fit_grid(points, Settings())


def values(spline, degrees):
    return spline.evaluate(degrees[:, None])["value"]


arguments = parse_arguments(__doc__)
x, dense = np.linspace(0, 360, 101), np.linspace(0, 360, 721)
samples = curve(x) + np.random.default_rng(0).normal(0, 0.5, (5 if arguments.quick else 200, 101))
fits = [fit_both(y) for y in samples]
exact, grid = fits[0]

print("  cell  updates      df     GCV")
for level in grid.summary()["grids"]:
    print("{cell:6.1f}{updates:9d}{df:8.2f}{gcv:8.4f}".format(**level))
for name, spline in (("analytic", exact), ("nested grid", grid)):
    print(
        name
        + ": GCV {gcv:.4f}, RSS {rss:.2f}, tr(I - A) {residual_df:.1f}".format(**spline.summary())
    )
gaps = [np.sqrt(np.mean((values(a, x) - values(b, x)) ** 2)) for a, b in fits]
print(
    f"RMS difference between them over {len(fits)} samples: median {np.median(gaps):.4f}, "
    f"95th percentile {np.quantile(gaps, 0.95):.4f}, largest {max(gaps):.4f}"
)

figure = Figure(figsize=(9, 5.5), layout="constrained")
above, below = figure.subplots(2, 1, sharex=True, height_ratios=(3, 1))
above.plot(x, samples[0], "k.", label="points")
above.plot(dense, curve(dense), ":", color="grey", label="true curve")
above.plot(dense, values(exact, dense), linewidth=4, alpha=0.4, label="analytic spline")
above.plot(dense, values(grid, dense), "C3", linewidth=1, label="nested grid")
above.legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
below.plot(dense, values(grid, dense) - values(exact, dense), "C3")
below.set(xlabel="degrees", ylabel="grid − analytic")
save(figure, arguments.out, "hancock_hutchinson.png")
