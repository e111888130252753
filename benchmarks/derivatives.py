"""Times gradients beside products, and automatic differentiation beside KeOps.

Run `python -m benchmarks.derivatives`. The points are uniform in the unit cube, tol is 1e-6, and
the least of a few times counts. KeOps sums exactly, in float32. Its time is in proportion to the
rows, so it gets only some of them and is scaled up.
"""

from __future__ import annotations

import argparse
import functools
import importlib.util
import math
from collections.abc import Callable, Iterator
from typing import Any

import hmglib_py as hm
import numpy as np

from .measures import relative_error, timed

# With the number of axes, and the share of the points that they get.
GRADIENTS = {
    "Gaussian, 3D": (hm.Gaussian(0.1), 3, 1),
    "Matérn-3/2, 3D": (hm.Matern(1.5, 0.2), 3, 1),
    "1/r, 3D": (hm.InverseDistance(), 3, 1),
    "Wide Gaussian, 2D": (hm.Gaussian(0.5**0.5), 2, 1),
    "Matérn-3/2, 2D": (hm.Matern(1.5, 0.1), 2, 1),
    "Thin-plate spline, 2D": (hm.ThinPlateSpline(), 2, 1),
    "Periodic * Gaussian, 1D": (hm.Periodic(1.0, 0.1) * hm.Gaussian(0.5), 1, 1),
    "Gaussian, 4D": (hm.Gaussian(1.0), 4, 1 / 8),
}
# With the length scale, and the formula of the squared distance for KeOps.
DIFFERENTIATED: dict[str, tuple[hm.Kernel, float, Callable[[Any], Any]]] = {
    "Gaussian": (hm.Gaussian(), 0.1, lambda s: (-s / 2).exp()),
    "Matérn-3/2": (hm.Matern(1.5), 0.2, lambda s: (1 + (3 * s).sqrt()) * (-(3 * s).sqrt()).exp()),
}
REPEATS, CHECKED_ROWS, KEOPS_ROWS = 3, 64, 2048


def seconds(work: Callable[[], object], repeats: int = REPEATS) -> float:
    return timed(work, repeats)[0]


def error_of(gradient: Any, kernel: hm.Kernel, x: Any, v: Any, y: Any) -> float:
    """On the first rows, of which there are so few that a matrix sums their gradient exactly."""
    rows = max(2**18 // len(y), 1)
    pieces = np.array_split(x[:CHECKED_ROWS], math.ceil(CHECKED_ROWS / rows))
    exact = np.concatenate([hm.HMatrix(kernel, p, y, tol=1e-12).gradient(v) for p in pieces])
    return relative_error(np.asarray(gradient)[:CHECKED_ROWS], exact)


def gradients(size: int) -> Iterator[str]:
    yield "| Kernel | Product, s | Gradient | First gradient | Error |\n|---|---|---|---|---|"
    for name, (kernel, axes, share) in GRADIENTS.items():
        random, n = np.random.default_rng(0), int(share * size)
        x, v = random.random((n, axes)), random.normal(size=n)
        matrix = hm.HMatrix(kernel, x)
        take = functools.partial(matrix.gradient, v)
        first, later = seconds(take, 1), seconds(take, 2 * REPEATS)
        product = seconds(functools.partial(matrix.matvec, v), 2 * REPEATS)
        ratios = f"{later / product:.1f} | {first / product:.0f}"
        yield f"| {name} | {product:.2g} | {ratios} | {error_of(take(), kernel, x, v, x):.0e} |"


def by_torch(product: Callable[..., Any], arrays: list[Any], g: Any) -> tuple[float, float, Any]:
    """The seconds forward and backward, and the derivative by x."""
    import torch

    leaves = [torch.tensor(array, requires_grad=True) for array in arrays]
    z = product(*leaves)
    backward = functools.partial(torch.autograd.grad, z, leaves, torch.tensor(g), retain_graph=True)
    by_x = backward()[0]
    return seconds(lambda: product(*leaves)), seconds(backward), by_x


def by_jax(product: Callable[..., Any], arrays: list[Any], g: Any) -> tuple[float, float, Any]:
    import jax

    jax.config.update("jax_enable_x64", True)
    forward, pull = jax.jit(product), jax.jit(jax.vjp(product, *arrays)[1])
    by_x = pull(g)[0]
    runs = (lambda: forward(*arrays)), (lambda: pull(g))
    there, back = (seconds(lambda run=run: jax.block_until_ready(run())) for run in runs)
    return there, back, by_x


def ours(library: Any, kernel: hm.Kernel, x: Any, v: Any, y: Any, scale: Any, variance: Any) -> Any:
    return library.matvec(kernel, x, v, y, length_scale=scale, variance=variance)


def keops(formula: Callable[[Any], Any], x: Any, v: Any, y: Any, scale: Any, variance: Any) -> Any:
    from pykeops.torch import LazyTensor

    squares = LazyTensor((x / scale)[:, None]).sqdist(LazyTensor((y / scale)[None]))
    return variance * (formula(squares) @ v)


def autograd(size: int) -> Iterator[str]:
    yield "| Kernel | Library | Forward, s | Backward, s | Ratio | Error |"
    yield "|---" * 6 + "|"
    random = np.random.default_rng(0)
    (x, y), (v, g) = random.random((2, size, 3)), random.normal(size=(2, size))
    for name, (kernel, scale, formula) in DIFFERENTIATED.items():
        arrays = [x, v, y, np.full(3, scale), np.array(1.0)]
        found = {
            "torch": by_torch(functools.partial(ours, hm.torch, kernel), arrays, g),
            "JAX": by_jax(functools.partial(ours, hm.jax, kernel), arrays, g),
        }
        if importlib.util.find_spec("pykeops"):
            few = [np.float32(array) for array in (x[:KEOPS_ROWS], *arrays[1:], g[:KEOPS_ROWS])]
            *times, by_x = by_torch(functools.partial(keops, formula), few[:-1], few[-1])
            found["KeOps"] = times[0] * size / len(by_x), times[1] * size / len(by_x), by_x
        scaled = type(kernel)(**kernel.get_params() | {"length_scale": scale})
        for library, (forward, backward, by_x) in found.items():
            error = error_of(np.asarray(by_x) / g[: len(by_x), None], scaled, x, v, y)
            times = f"{forward:.3g} | {backward:.3g} | {backward / forward:.1f}"
            yield f"| {name} | {library} | {times} | {error:.0e} |"


def main() -> None:
    parts = {"gradients": gradients, "autograd": autograd}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=2**17)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    for part in arguments.parts:
        for line in parts[part](arguments.size):
            print(line, flush=True)


if __name__ == "__main__":
    main()
