"""Lin and Yuan's theorems: with Cp, each kernel family converges at the rate n^(−2m/(2m+1)).

The paper proves this and draws nothing. Here n noisy values lie evenly round a circle, where
(K + λI)c = y is diagonal in the Fourier basis. The true curve is on the edge of the Sobolev space
of order m, and Cp picks λ and the radius without knowing m. Writes lin_yuan_rates.png, and prints
the fitted exponents.
"""

import numpy as np
from _papers import parse_arguments, save
from matplotlib.figure import Figure

from geo_csrbf.core.kernels import KERNELS

NAMES = ("wendland-c2", "buhmann", "gaussian-wendland")
RADII = (1.0, 2.0, 3.0)
SMOOTHING = np.geomspace(1e-4, 1e4, 81)
NOISE = 0.1


def mean_loss(kernel, n, m, replicates):
    """The mean squared error of the spline that Cp chooses."""
    distance = 2 * np.pi * np.abs(np.fft.fftfreq(n))
    eigenvalues = np.array([np.fft.fft(kernel(distance / r)).real.clip(0) for r in RADII])
    # For every radius and λ, how much of each frequency the spline keeps.
    kept = (eigenvalues / (eigenvalues + SMOOTHING[:, None, None])).reshape(-1, n)

    frequency = np.maximum(np.abs(np.fft.fftfreq(n, 1 / n)), 1)
    truth = np.sqrt(n) * frequency ** -(m + 0.5)
    # White noise is white in any orthonormal basis.
    observed = truth + np.random.default_rng(n).normal(0, NOISE, (replicates, n))
    cp = observed**2 @ (1 - kept.T) ** 2 + 2 * NOISE**2 * kept.sum(axis=1)
    return np.mean((kept[cp.argmin(axis=1)] * observed - truth) ** 2)


arguments = parse_arguments(__doc__)
replicates, largest = (10, 11) if arguments.quick else (200, 16)
sizes = 2 ** np.arange(8, largest + 1)

figure = Figure(figsize=(12, 4.2), layout="constrained")
print(f"m  theory{''.join(f'{name:>19}' for name in NAMES)}")
for m, axes in enumerate(figure.subplots(1, 3), start=1):
    theory, fitted = -2 * m / (2 * m + 1), []
    for name, marker in zip(NAMES, "osx", strict=True):
        losses = [mean_loss(KERNELS[name], n, m, replicates) for n in sizes]
        fitted.append(np.polyfit(np.log(sizes), np.log(losses), 1)[0])
        axes.loglog(sizes, losses, marker, fillstyle="none", label=f"{name}: {fitted[-1]:.2f}")
    line = losses[-1] * (sizes / sizes[-1]) ** theory
    axes.loglog(sizes, line, "k-", linewidth=0.8, label=f"theory: {theory:.2f}")
    axes.set(title=f"smoothness m = {m}", xlabel="points, n", ylabel="mean squared error")
    axes.legend(title="exponent of n", loc="lower left", fontsize="small")
    print(f"{m}{theory:>8.3f}{''.join(f'{exponent:>19.3f}' for exponent in fitted)}")
save(figure, arguments.out, "lin_yuan_rates.png")
