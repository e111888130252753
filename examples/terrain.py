"""Fills holes in an elevation model with a Gaussian process, and maps how sure it is.

The data is matplotlib's sample of the Jacksboro fault: 344 x 403 heights in metres.
"""

import argparse

import hmglib_py as hm
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data
from matplotlib.colors import LightSource


def load(step=1):
    """The heights as an image, and the row and column of each of its pixels."""
    with get_sample_data("jacksboro_fault_dem.npz") as model:
        heights = model["elevation"][::step, ::step].astype(float)
    return heights, step * np.indices(heights.shape, dtype=float).reshape(2, -1).T


def cut_holes(x):
    """Which pixels lie in one of 30 discs."""
    rng = np.random.default_rng(4)
    cells = np.indices((5, 6)).reshape(2, -1).T
    centres = (cells + rng.uniform(0.3, 0.7, cells.shape)) / (5, 6) * x.max(axis=0)
    radii = rng.uniform(5, 15, len(centres))
    return (np.linalg.norm(x[:, None] - centres, axis=2) < radii).any(axis=1)


def fill(x, y, targets):
    # A central patch is enough to learn the kernel's parameters, and much quicker.
    patch = np.argsort(np.abs(x - x.mean(axis=0)).max(axis=1))[: len(x) // 16]
    guess = hm.Matern(1.5, length_scale=[10.0, 10.0], variance=y.var())
    pilot = hm.GaussianProcess(guess, noise=10.0, optimize=True, progress=True)
    pilot.fit(x[patch], y[patch] - y.mean())

    process = hm.GaussianProcess(pilot.kernel_, pilot.noise_, progress=True).fit(x, y - y.mean())
    print(f"{len(x)} points, {process.kernel_}, noise {process.noise_:.3g}")
    mean, std = process.predict(targets, return_std=True)
    return mean + y.mean(), np.sqrt(std**2 + process.noise_)


def draw(heights, holes, mean, std, path):
    filled, spread = heights.copy(), np.full(heights.shape, np.nan)
    filled[holes], spread[holes] = mean, std
    light, limits = LightSource(315, 45), {"vmin": -100, "vmax": heights.max()}
    pixel = 90 * 344 / len(heights)
    relief = light.shade(filled, plt.cm.gist_earth, blend_mode="soft", dx=pixel, dy=pixel, **limits)

    figure, axes = plt.subplots(1, 3, figsize=(13, 3.9), layout="constrained")
    axes[0].imshow(np.where(holes[..., None], 1.0, relief))
    axes[0].set_title(f"{np.sum(~holes):,} known heights")
    axes[1].imshow(relief)
    axes[1].set_title(f"{np.sum(holes):,} more filled in")
    axes[2].imshow(light.hillshade(filled, dx=pixel, dy=pixel), cmap="gray", alpha=0.3)
    figure.colorbar(axes[2].imshow(spread, cmap="magma", vmin=0), label="metres", shrink=0.8)
    axes[2].set_title("Their standard deviation")
    for ax in axes:
        ax.set_axis_off()
    figure.savefig(path, dpi=100)
    plt.close(figure)


def main(step, output):
    heights, x = load(step)
    y, holes = heights.ravel(), cut_holes(x)
    mean, std = fill(x[~holes], y[~holes], x[holes])
    errors = mean - y[holes]
    rms, covered = np.sqrt(np.mean(errors**2)), np.mean(np.abs(errors) < 2 * std)
    print(f"held out: root mean square error {rms:.1f} m, {covered:.0%} within two deviations")
    draw(heights, holes.reshape(heights.shape), mean, std, output)
    return rms / y.std(), covered


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--step", type=int, default=1, help="use every step-th row and column")
    parser.add_argument("--output", default="terrain.jpg")
    main(**vars(parser.parse_args()))
