"""The command line and the test surface that the scripts on the papers share."""

import argparse
from pathlib import Path

import numpy as np


def parse_arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("output"), help="folder to write in")
    parser.add_argument("--quick", action="store_true", help="a small run of a few seconds")
    return parser.parse_args()


def save(figure, folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=130)
    print(f"Wrote {folder / name}")


def lattice(side):
    """``side``² equally spaced points on the square from −1 to 1."""
    axis = np.linspace(-1, 1, side)
    return np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)


def three_bumps(xy):
    """The test surface of Hickernell and Hon, as Zhang uses it."""
    bumps = [(1.0, 15, (0.5, 0.0)), (0.5, 20, (-0.5, 0.25)), (-0.75, 8, (-0.5, -0.5))]
    return sum(top * np.exp(-rate * ((xy - at) ** 2).sum(axis=1)) for top, rate, at in bumps)
