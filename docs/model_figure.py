"""Draw model.png, the figure of "The model" in method.md, into the current folder."""

import matplotlib.pyplot as plt
import numpy as np
import shapely

from geo_csrbf.core.covariance import Covariance
from geo_csrbf.core.covariance.matrix import covariance_between
from geo_csrbf.core.covariance.process import Places, Term
from geo_csrbf.core.features import JUMP
from geo_csrbf.core.kernels import Wendland
from geo_csrbf.lines import Linework

KERNEL, RADII, WEIGHTS = Wendland(), (1.0, 3.0, 9.0), (1.0, 3.0, 9.0)
NOISE = 0.6


def draw_covariances(ax):
    distance = np.linspace(0, 9, 400)
    levels = [w * KERNEL(distance / r) for r, w in zip(RADII, WEIGHTS, strict=True)]
    for number, level in enumerate(levels):
        ax.plot(distance, level, label=f"level {number}")
    ax.plot(distance, sum(levels), "k", label="their sum, K")
    ax.set(title="The levels add up", xlabel="distance, in radii", ylabel="covariance / v")
    ax.legend(frameon=False)


def draw_profiles(ax):
    rng, x = np.random.default_rng(3), np.linspace(0, 18, 500)
    distance, field = np.abs(x[:, None] - x), 0.0
    for number, (radius, weight) in enumerate(zip(RADII, WEIGHTS, strict=True)):
        covariance = weight * KERNEL(distance / radius) + 1e-9 * np.eye(len(x))
        level = np.linalg.cholesky(covariance) @ rng.normal(size=len(x))
        ax.plot(x, level - 14 - 7 * number**1.2)
        field = field + level
    rows = rng.choice(len(x), 70, replace=False)
    ax.plot(x, field, "k")
    ax.plot(x[rows], field[rows] + rng.normal(0, NOISE, len(rows)), ".", color="crimson")
    ax.set(title="A draw of each, their sum, and points", xlabel="x, in radii", yticks=[])


def draw_barrier(ax):
    axis, source = np.linspace(-6, 6, 240), np.array([[-0.7, -1.5]])
    xy = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    barrier = np.array([(0.0, -9.0), (0.0, 0.5)])
    linework = Linework.of([shapely.LineString(barrier)], [], spacing=0.3)
    sides = linework.sides((-6, -6, 6, 6), xy, 0.3)
    term = Term(Covariance(KERNEL, RADII, WEIGHTS), coordinates={JUMP: 1.0})
    covariance = covariance_between([term], Places(xy, sides(xy)), Places(source, sides(source)))
    filled = ax.contourf(axis, axis, covariance.reshape(len(axis), -1), range(14), cmap="Blues")
    ax.plot(*barrier.T, "k", linewidth=2)
    ax.plot(*source.T, ".", color="crimson")
    ax.set(title="A barrier is a feature", xlabel="x, in radii", ylim=(-6, 6), aspect=1)
    plt.colorbar(filled, label="covariance with the point / v")


figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
for draw, ax in zip((draw_covariances, draw_profiles, draw_barrier), axes, strict=True):
    draw(ax)
figure.savefig("model.png", dpi=90)
