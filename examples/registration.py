"""Fits one point cloud to another by a kernel distance, with PyTorch.

With the weights w = 1/n on the moving points and -1/m on the target's, the distance is

    d² = Σ_ij w[i] w[j] exp(-‖z[i] - z[j]‖² / (2 l²))

over the points z of both clouds. It needs no pairing of points. The motion is a rotation, a shift
and a smooth warp, which is a kernel sum too. The length scale l shrinks as the clouds come closer.
"""

import argparse

import hmglib_py as hm
import matplotlib.pyplot as plt
import numpy as np
import torch
from hmglib_py.torch import matvec

SCALES, STEPS = (0.6, 0.3, 0.15), 25
# The warp's centres along each axis, and its length scale.
CENTRES, WARP = 4, hm.Gaussian(1.0)


def knot(count, rng):
    """Random points in a tube around a trefoil."""
    t = rng.uniform(0, 2 * np.pi, count)
    curve = [np.sin(t) + 2 * np.sin(2 * t), np.cos(t) - 2 * np.cos(2 * t), -np.sin(3 * t)]
    return torch.tensor(np.transpose(curve) / 3 + rng.normal(size=(count, 3)) / 30)


def distort(x):
    """A turn by 25 degrees, a bend and a shift."""
    cos, sin = np.cos(0.44), np.sin(0.44)
    turned = x @ x.new_tensor([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
    return turned + 0.2 * torch.sin(1.5 * x.roll(1, 1)) + 0.2


def distance(x, y, length_scale):
    z = torch.cat([x, y])
    w = torch.cat([x.new_full([len(x)], 1 / len(x)), y.new_full([len(y)], -1 / len(y))])
    return w @ matvec(hm.Gaussian(), z, w, length_scale=length_scale)


def register(source, target):
    """The source's points after the fit."""
    centres = torch.cartesian_prod(*[torch.linspace(-1.2, 1.2, CENTRES, dtype=float)] * 3)
    spin, shift, warp = (
        source.new_zeros(shape, requires_grad=True) for shape in [(3, 3), 3, centres.shape]
    )

    def moved():
        rigid = source @ torch.linalg.matrix_exp(spin - spin.T) + shift
        return rigid + matvec(WARP, source, warp / CENTRES, centres)

    for scale in SCALES:
        optimizer = torch.optim.LBFGS(
            [spin, shift, warp], max_iter=STEPS, max_eval=STEPS, line_search_fn="strong_wolfe"
        )

        def step(optimizer=optimizer, scale=scale):
            optimizer.zero_grad()
            loss = distance(moved(), target, scale)
            loss.backward()
            return loss

        optimizer.step(step)
    return moved().detach()


def draw(source, fitted, target, path):
    figure, axes = plt.subplots(1, 2, figsize=(8, 4.3), layout="constrained")
    for ax, cloud, title in zip(axes, (source, fitted), ("Before", "After"), strict=True):
        for points, colour in (target, "tab:orange"), (cloud, "tab:blue"):
            ax.plot(*points[:, :2].T, ".", color=colour, markersize=1, alpha=0.2)
        ax.set(title=title, aspect="equal", xlim=(-1.3, 1.6), ylim=(-1.2, 1.6))
        ax.set_axis_off()
    figure.savefig(path, dpi=80)
    plt.close(figure)


def main(size, output):
    rng = np.random.default_rng(0)
    source, target = knot(size, rng), distort(knot(size, rng))
    fitted = register(source, target)
    before, after = (distance(cloud, target, SCALES[-1]).sqrt() for cloud in (source, fitted))
    print(f"{size} points in each cloud: the distance falls from {before:.4f} to {after:.4f}")
    draw(source, fitted, target, output)
    return float(after / before)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=50_000, help="the points in each cloud")
    parser.add_argument("--output", default="registration.jpg")
    main(**vars(parser.parse_args()))
