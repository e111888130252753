"""Prints the tables of hard interpolants in the manual: python -m benchmarks.interpolation.

Times are processor seconds, so run it with OMP_NUM_THREADS=1 and OPENBLAS_NUM_THREADS=1.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import hmglib_py as hm
import numpy as np
from scipy.interpolate import RBFInterpolator

from .measures import header, processor_timed, row
from .workloads import Array

EPSILONS = {"gaussian": (1, 15, 50, 120), "multiquadric": (1, 4, 20)}
# Neighbours, targets and outputs.
LOCAL_CASES = ((30, 1, 1), (4, 5000, 1), (30, 3000, 1), (300, 100, 1), (30, 1000, 200))


def uniform(n: int, seed: int = 0) -> Array:
    return np.random.default_rng(seed).random((n, 2))


def field(x: Array) -> Array:
    return np.sin(6 * x[:, 0]) * x[:, 1] + np.cos(4 * x[:, 1])


def watched(
    function: Callable[..., Any], *arguments: Any, **keywords: Any
) -> tuple[Any, float, str]:
    """The result, the seconds, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        seconds, result = processor_timed(lambda: function(*arguments, **keywords))
    return result, seconds, "yes" if caught else "no"


def flat(size: int) -> None:
    """From a kernel of low rank to a well-conditioned one."""
    x, new = uniform(size), uniform(500, 1)
    spline = watched(hm.RBFInterpolator, x, field(x))[1]
    header("Kernel", "epsilon", "Time / the default spline's", "Residual", "Worst error", "Warns")
    for kernel, epsilons in EPSILONS.items():
        for epsilon in epsilons:
            options = {"kernel": kernel, "epsilon": epsilon}
            fitted, seconds, warned = watched(hm.RBFInterpolator, x, field(x), **options)
            error = abs(watched(fitted, new)[0] - field(new)).max()
            figures = f"{seconds / spline:.1f}", f"{fitted.residual:.0e}", f"{error:.0e}"
            row(kernel, epsilon, *figures, warned)


def crowded() -> None:
    """The default spline on as many points as there are airports, beside uniform ones."""
    import airportsdata

    table = np.array([(a["lon"], a["lat"], a["elevation"]) for a in airportsdata.load().values()])
    table = table[np.unique(table[:, :2], axis=0, return_index=True)[1]]
    n, rng = len(table), np.random.default_rng(3)
    even, along, group = uniform(n), rng.random((n, 1)), np.arange(n) % 30
    starts, ends, jitter = uniform(30, 1)[group], uniform(30, 2)[group], rng.normal(size=(n, 2))
    places = {
        "30 tracks": starts + along * (ends - starts) + 0.03 * np.sin(9 * along + 6 * ends),
        "30 clumps": starts + jitter * np.geomspace(1e-3, 0.05, 30)[group, None],
        "pairs 1e-9 apart": even[np.arange(n) // 2] + 1e-9 * jitter,
    }
    header("Places", "Time / uniform points'", "Residual", "Warns")

    def compare(name: str, x: Array, d: Array, reference: float) -> None:
        fitted, seconds, warned = watched(hm.RBFInterpolator, x, d)
        row(name, f"{seconds / reference:.1f}", f"{fitted.residual:.0e}", warned)

    compare(
        "airports", table[:, :2], table[:, 2], watched(hm.RBFInterpolator, even, table[:, 2])[1]
    )
    reference = watched(hm.RBFInterpolator, even, field(even))[1]
    for name, x in places.items():
        compare(name, x, field(x), reference)


def local() -> None:
    """Calls of an interpolant with `neighbors` on 12,000 points, the best of three."""
    x = uniform(12_000)
    header("Neighbours", "Targets", "Outputs", "Time / SciPy's", "Difference")
    for neighbours, targets, outputs in LOCAL_CASES:
        d, new = np.outer(field(x), np.linspace(1, 2, outputs)), uniform(targets, 1)
        results = []
        for kind in hm.RBFInterpolator, RBFInterpolator:
            fitted = kind(x, d, neighbors=neighbours)
            results.append(min((watched(fitted, new) for _ in range(3)), key=lambda run: run[1]))
        (ours, seconds, _), (theirs, reference, _) = results
        figures = f"{seconds / reference:.1f}", f"{abs(ours - theirs).max():.0e}"
        row(neighbours, targets, outputs, *figures)


def main() -> None:
    parts: dict[str, Callable[[], None]] = {
        "flat": lambda: flat(arguments.size),
        "crowded": crowded,
        "local": local,
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks.interpolation", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--size", type=int, default=50_000, help="the points of the part flat")
    arguments = parser.parse_args()
    hm.RBFInterpolator(uniform(2100), field(uniform(2100)))  # to warm up
    for name in arguments.parts:
        parts[name]()


if __name__ == "__main__":
    main()
