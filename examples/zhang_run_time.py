"""Zhang's Figure 2: the cost of the thin-plate spline, and of one untiled band solve.

A band solve here is the assembly, the factorisation, the coefficients and the exact GCV at one λ,
with 25 or 100 points in the support. Times are CPU seconds on one thread. Writes
zhang_run_time.png, and prints the exponent fitted to the three largest sizes of each.
"""

import time
from functools import partial

import numpy as np
from _papers import lattice, parse_arguments, save, three_bumps
from matplotlib.figure import Figure

from geo_csrbf.core.blas import single_threaded
from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.kernels import Wendland
from geo_csrbf.core.model import Settings
from geo_csrbf.core.points import Points
from geo_csrbf.core.sites import Sites
from geo_csrbf.core.thinplate import fit_exact
from geo_csrbf.core.tile import Tile


def thin_plate(xy, z):
    fit_exact(Points.of(xy, z), Settings(smoothing=0.01))


def band(xy, z, neighbours):
    spacing = xy[1, 1] - xy[0, 1]
    covariance = Covariance(Wendland(), (spacing * np.sqrt(neighbours / np.pi),))
    Tile(Sites.of(xy, z[:, None], np.ones(len(z))), covariance).figures(0.1)


def seconds(solve, side, repeats):
    xy = lattice(side)
    z = three_bumps(xy) + np.random.default_rng(0).normal(0, 0.1, len(xy))
    times = []
    for _ in range(repeats):
        start = time.process_time()
        with single_threaded():
            solve(xy, z)
        times.append(time.process_time() - start)
    # Some systems count CPU time in ticks, and a small solve may take none.
    return max(min(times), 1e-4)


arguments = parse_arguments(__doc__)
dense_sides, band_sides = [20, 28, 40, 56, 80], [20, 28, 40, 56, 80, 112, 160, 224]
if arguments.quick:
    dense_sides, band_sides = [14, 20, 28], band_sides[:5]
methods = {
    "thin-plate": (thin_plate, dense_sides),
    "band, 100 neighbours": (partial(band, neighbours=100), band_sides),
    "band, 25 neighbours": (partial(band, neighbours=25), band_sides),
}

figure = Figure(figsize=(10, 4.2), layout="constrained")
linear, logarithmic = figure.subplots(1, 2)
for name, (solve, sides) in methods.items():
    seconds(solve, 10, 1)  # Compile before timing.
    n = np.square(sides)
    times = [seconds(solve, side, 1 if arguments.quick else 2) for side in sides]
    exponent = np.polyfit(np.log(n[-3:]), np.log(times[-3:]), 1)[0]
    rows = ", ".join(f"{count:,}: {taken:.3g} s" for count, taken in zip(n, times, strict=True))
    print(f"{name}: n^{exponent:.2f} ({rows})")
    shared = n <= dense_sides[-1] ** 2
    linear.plot(n[shared], np.array(times)[shared], "o-", label=name)
    logarithmic.loglog(n, times, "o-", label=f"{name}: $n^{{{exponent:.2f}}}$")
for axes in (linear, logarithmic):
    axes.set(xlabel="points, n", ylabel="CPU seconds")
    axes.legend()
save(figure, arguments.out, "zhang_run_time.png")
