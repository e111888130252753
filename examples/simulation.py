"""Fits a sum of two scales to an elevation model, and simulates the ground in a hole.

The kriging mean is the best guess at each pixel, but far too smooth to be a landscape. Conditional
simulations agree with the data too, and are as rough as the kernel says. The data is that of
terrain.py.
"""

import argparse

import hmglib_py as hm
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LightSource
from terrain import load

CENTRE, RADIUS, MARGIN = np.array([175, 140]), 24, 22  # in pixels
PIXEL = 90  # metres, roughly


def simulate(x, y, targets, count):
    """Ordinary kriging, with one kernel for the gullies and one for the valleys."""
    guess = hm.Matern(2.5, 4.0, y.var() / 10) + hm.Matern(1.5, 40.0, y.var())
    process = hm.GaussianProcess(guess, noise=10.0, trend=0, optimize=True, progress=True).fit(x, y)
    print(f"{len(x)} points, {process.kernel_}, noise {process.noise_:.3g}")
    return process, *process.predict(targets, return_std=True), process.sample_y(targets, count)


def draw_variogram(ax, heights, step, process):
    """Half the mean square difference of heights, by their distance."""
    lags = np.unique(np.geomspace(1, len(heights) / 3, 24).astype(int))
    seen = [
        np.mean([np.mean((h[lag:] - h[:-lag]) ** 2) for h in (heights, heights.T)]) / 2
        for lag in lags
    ]
    ax.loglog(step * lags, seen, "k.", label="data")
    places, kernel = np.c_[step * lags, 0 * lags], process.kernel_
    parts = {"short scale": kernel.k1, "long scale": kernel.k2, "their sum, with noise": kernel}
    for label, part in parts.items():
        values = part([[0, 0]], [[0, 0]])[0] - part([[0, 0]], places)[0]
        ax.loglog(step * lags, values + process.noise_ * (part is kernel), label=label)
    ax.set(title="The fitted variogram", xlabel="pixels", ylabel="m²")
    ax.legend(frameon=False)


def draw_section(ax, step, truth, mean, std, draws):
    """Along the row through the hole's centre."""
    along = step * np.arange(len(truth))
    ax.fill_between(along, mean - 2 * std, mean + 2 * std, color="0.88", label="mean ± 2 std")
    ax.plot(along, draws, color="C0", linewidth=0.6, alpha=0.7)[0].set_label("simulations")
    ax.plot(along, mean, "C1", label="mean")
    ax.plot(along, truth, "k", label="truth")
    ax.set(title="A section through the hole", xlabel="pixels", ylabel="m")
    ax.legend(frameon=False, ncols=2)


def draw(heights, hole, step, process, mean, std, draws, path):
    def filled(values, outside=heights):
        image = outside.copy()
        image[hole] = values
        return image[window]

    reach = (RADIUS + MARGIN) // step
    window = tuple(slice(middle - reach, middle + reach + 1) for middle in CENTRE // step)
    figure, axes = plt.subplot_mosaic(
        "abcde;vvsss", figsize=(13, 6.2), height_ratios=[1, 1.15], layout="constrained"
    )
    maps = {"Truth": heights[hole], "Kriging mean": mean}
    maps |= {f"Simulation {k + 1}": draws[:, k] for k in range(3)}
    style = {"dx": PIXEL * step, "dy": PIXEL * step, "vmin": -100, "vmax": heights.max()}
    for key, (title, values) in zip("abcde", maps.items(), strict=True):
        relief = LightSource().shade(filled(values), plt.cm.gist_earth, blend_mode="soft", **style)
        axes[key].imshow(relief)
        axes[key].add_patch(plt.Circle((reach, reach), RADIUS / step, fill=False, linewidth=0.6))
        axes[key].set_title(title)
        axes[key].set_axis_off()
    draw_variogram(axes["v"], heights, step, process)
    rows = np.transpose([filled(values)[reach] for values in draws.T])
    middle = filled(mean)[reach], filled(std, 0 * heights)[reach]
    draw_section(axes["s"], step, heights[window][reach], *middle, rows)
    figure.savefig(path, dpi=100)
    plt.close(figure)


def roughness(heights, hole, values):
    """The root mean square second difference of these values in the hole."""
    image = np.full(heights.shape, np.nan)
    image[hole] = values
    return np.sqrt(np.nanmean(np.diff(image, 2) ** 2))


def main(step, output):
    heights, x = load(step)
    inside = np.linalg.norm(x - CENTRE, axis=1) < RADIUS
    y, hole = heights.ravel(), inside.reshape(heights.shape)
    process, mean, std, draws = simulate(x[~inside], y[~inside], x[inside], count=12)
    truth = roughness(heights, hole, y[inside])
    smooth = roughness(heights, hole, mean) / truth
    rough = np.mean([roughness(heights, hole, values) for values in draws.T]) / truth
    print(f"roughness beside the truth's: {smooth:.2f} for the mean, {rough:.2f} for simulations")
    draw(heights, hole, step, process, mean, std, draws, output)
    return smooth, rough


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--step", type=int, default=1, help="use every step-th row and column")
    parser.add_argument("--output", default="simulation.jpg")
    main(**vars(parser.parse_args()))
