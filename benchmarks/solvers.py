"""Prints the manual's tables of solves and fits: python -m benchmarks.solvers."""

from __future__ import annotations

import argparse
import multiprocessing
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import hmglib_py as hm
import numpy as np

from examples import airports, terrain

from .measures import header, processor_timed, relative_error, row, timed
from .worker import resident_mib
from .workloads import FULL_SIZE, Array, halton

RTOL = 1e-6
RBF_CASES = {"thin_plate_spline": 2, "linear": 3}


def field(x: Array) -> Array:
    """Smooth waves and a steep front."""
    return np.sin(7 * x[:, 0]) * np.cos(5 * x[:, -1]) + np.tanh(30 * (x.sum(axis=1) - 1))


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    """Runs in a new process, so that the peak memory and the threads are its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def iterations(size: int) -> None:
    """Random subsets of real data, with Matern-3/2 and a shift of 1e-2."""
    heights, pixels = terrain.load()
    data = {
        "elevation": (pixels, heights.ravel(), (12.0, 40.0, 400.0)),
        "airports": (*airports.load(), (0.05, 0.2, 1.0)),
    }
    header("Data", "Length scale", "1/16", "1/4", "All")
    for name, (x, y, scales) in data.items():
        shuffled = np.random.default_rng(0).permutation(len(x))[: len(x) * size // FULL_SIZE]
        for scale in scales:
            counts = []
            for step in (16, 4, 1):
                rows = shuffled[::step]
                K = hm.HMatrix(hm.Matern(1.5, scale), x[rows], tol=1e-11)
                solution = hm.solve(K, y[rows] - y.mean(), shift=1e-2, rtol=RTOL)
                counts.append(solution.iterations if solution.converged else "failed")
            row(name, scale, *counts)


def fit_rbf(library: str, kernel: str, size: int, rtol: float) -> tuple[float, float, float]:
    """The seconds, the residual on 2,000 points by exact sums, and the peak MiB."""
    x = halton(size, RBF_CASES[kernel])
    y = field(x)
    if library == "hmglib-py":
        seconds, evaluate = timed(lambda: hm.RBFInterpolator(x, y, kernel=kernel, rtol=rtol))
    else:
        from ferreus_rbf import RBFInterpolator, config
        from ferreus_rbf import interpolant_config as settings

        kind = getattr(settings.RBFKernelType, kernel.title().replace("_", ""))
        accuracy = settings.FittingAccuracy(rtol, settings.FittingAccuracyType.Relative)
        chosen = settings.InterpolantSettings(kind, fitting_accuracy=accuracy)
        params = config.Params(kind, direct_eval_threshold=2**30)
        seconds, fitted = timed(lambda: RBFInterpolator(x, y[:, None], chosen, params=params))
        evaluate = fitted.evaluate
    peak = resident_mib("VmHWM")
    rows = np.random.default_rng(0).permutation(size)[:2000]
    return seconds, relative_error(np.ravel(evaluate(x[rows])), y[rows]), peak


def rbf(size: int) -> None:
    """hmglib-py is asked for the residual that ferreus-rbf reached."""
    header("Kernel", "Library", "Fit s", "Residual", "Peak MiB", "Speed-up")
    for kernel, dimension in RBF_CASES.items():
        peer = alone(fit_rbf, "ferreus-rbf", kernel, size, RTOL)
        ours = alone(fit_rbf, "hmglib-py", kernel, size, max(peer[1], 1e-10))
        for library, (seconds, residual, peak) in (("ferreus-rbf", peer), ("hmglib-py", ours)):
            figures = f"{seconds:.1f}", f"{residual:.1e}", f"{peak:.0f}", f"{peer[0] / seconds:.1f}"
            row(f"{kernel}, {dimension}D", library, *figures)


def fit_and_predict(name: str, dimension: int, size: int) -> list[str]:
    rng = np.random.default_rng(0)
    x, targets = halton(size, dimension), rng.random((size, dimension))
    if name in RBF_CASES:
        fitting, model = timed(partial(hm.RBFInterpolator, x, field(x), kernel=name))
        steps, residual, predict = model.iterations, model.residual, model
    else:
        noisy = field(x) + 0.1 * rng.normal(size=size)
        fitting, model = timed(lambda: hm.KernelRidge(hm.Matern(1.5, 0.1), 1e-2).fit(x, noisy))
        steps, residual, predict = model.n_iter_, model.residual_, model.predict
    predicting, values = timed(lambda: predict(targets))
    error = np.sqrt(np.mean((values - field(targets)) ** 2))
    costs = [f"{cost:.0f}" for cost in (fitting, steps, predicting, resident_mib("VmHWM"))]
    return [*costs, f"{residual:.1e}", f"{error:.1e}"]


def million(size: int) -> None:
    """Eight times the size, and as many predictions."""
    header("Model", "Fit s", "Iterations", "Predict s", "Peak MiB", "Residual", "Error")
    for name, dimension in (("thin_plate_spline", 2), ("KernelRidge", 2), ("KernelRidge", 3)):
        row(f"{name}, {dimension}D", *alone(fit_and_predict, name, dimension, 8 * size))


def deviations(size: int) -> None:
    """Standard deviations, with their setup, for an eighth of the size in points and in targets."""
    n, rng = size // 8, np.random.default_rng(0)
    lines = np.c_[rng.random(n), np.arange(n) % 10 / 9]
    cases = (
        ("10 survey lines", lines, hm.Matern(1.5, 0.2), 1e-4),
        ("2D", rng.random((n, 2)), hm.Matern(2.5, 0.3), 1e-4),
        ("2D", rng.random((n, 2)), hm.Gaussian(0.05), 1e-2),
        ("3D", rng.random((n, 3)), hm.Gaussian(0.2), 1e-2),
        ("3D", rng.random((n, 3)), hm.Matern(2.5, 0.3), 1e-5),
        ("3D", rng.random((n, 3)), hm.Matern(2.5, 0.3), 1e-2),
    )
    header("Points", "Kernel", "Noise", "Fit s", "Std s", "ms a target")
    for name, x, kernel, noise in cases:
        process = hm.GaussianProcess(kernel, noise)
        fitting = processor_timed(partial(process.fit, x, field(x)))[0]
        seconds = processor_timed(partial(process.predict, rng.random(x.shape), True))[0]
        row(name, kernel, noise, f"{fitting:.1f}", f"{seconds:.1f}", f"{1e3 * seconds / n:.2f}")


def draws(size: int) -> None:
    """One field at eight times the size, before and after a fit to an eighth of it."""
    rng, process = np.random.default_rng(0), hm.GaussianProcess(hm.Matern(1.5, 0.1), 1e-2)
    x, targets = rng.random((size // 8, 2)), halton(8 * size, 2)
    header("Field", "Points", "s")
    for name in "prior", "posterior":
        row(name, len(targets), f"{processor_timed(lambda: process.sample_y(targets))[0]:.0f}")
        process.fit(x, field(x))


def main() -> None:
    parts = {part.__name__: part for part in (iterations, rbf, million, deviations, draws)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.solvers", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--size", type=int, default=FULL_SIZE, help="points; all parts scale by it")
    parser.add_argument("--threads", default="2")
    arguments = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS=arguments.threads, RAYON_NUM_THREADS=arguments.threads)
    for name in arguments.parts:
        parts[name](arguments.size)


if __name__ == "__main__":
    main()
