"""The kernels and points that are measured, and their exact sampled rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import hmglib_py as hm
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
FULL_SIZE = 2**17


def halton(n: int, dimension: int) -> Array:
    """The unscrambled Halton sequence, from the origin on."""
    points = np.empty((n, dimension))
    for axis, base in enumerate((2, 3, 5)[:dimension]):
        values = np.zeros(1)
        while len(values) < n:
            values = np.add.outer(np.arange(base) / (base * len(values)), values).ravel()
        points[:, axis] = values[:n]
    return points


def clustered(n: int, dimension: int) -> Array:
    """32 normal clouds in the unit cube, of widths from 0.003 to 0.1."""
    rng = np.random.default_rng(0)
    centres, widths = rng.random((32, dimension)), np.geomspace(0.003, 0.1, 32)
    cloud = np.arange(n) % 32
    return centres[cloud] + widths[cloud, None] * rng.normal(size=(n, dimension))


def _share(points: Array, n: int) -> Array:
    """A data set is whole at the full size, and shrinks in proportion below it."""
    return points[: len(points) * n // FULL_SIZE]


def elevation(n: int, dimension: int) -> Array:
    from matplotlib.cbook import get_sample_data

    with get_sample_data("jacksboro_fault_dem.npz") as model:
        pixels = np.indices(model["elevation"].shape, dtype=float)
    return _share(pixels.reshape(dimension, -1).T, n)


def airports(n: int, dimension: int) -> Array:
    import airportsdata

    a, b = np.radians([(row["lat"], row["lon"]) for row in airportsdata.load().values()]).T
    return _share(np.c_[np.cos(a) * np.cos(b), np.cos(a) * np.sin(b), np.sin(a)], n)


@dataclass(frozen=True)
class Workload:
    kernel: hm.Kernel
    dimension: int
    points: Callable[[int, int], Array] = halton

    def write(self, n: int, path: Path) -> None:
        """Saves the points, a normal vector, and some rows of their exact product."""
        x = np.ascontiguousarray(self.points(n, self.dimension))
        rng = np.random.default_rng(0)
        v = rng.normal(size=len(x))
        count = min(len(x), 2000, max(2**30 // len(x), 64))
        rows = rng.choice(len(x), count, replace=False)
        np.savez(path, x=x, v=v, rows=rows, exact=hm.direct(self.kernel, x[rows], v, x))


WORKLOADS = {
    "W1": Workload(hm.Gaussian(0.5**0.5), 2),
    "W2": Workload(hm.Matern(1.5, 0.1), 2),
    "W3": Workload(hm.InverseDistance(), 3),
    "W4": Workload(hm.Matern(1.5, 0.2), 3),
    "W2-clustered": Workload(hm.Matern(1.5, 0.1), 2, clustered),
    "W3-clustered": Workload(hm.InverseDistance(), 3, clustered),
    "elevation": Workload(hm.Matern(1.5, 20.0), 2, elevation),
    "airports": Workload(hm.Matern(1.5, 0.05), 3, airports),
}
GAUSSIANS = {
    f"gaussian-{dimension}d-{scale}": Workload(hm.Gaussian(scale), dimension)
    for dimension in (2, 3)
    for scale in (0.3, 0.1, 0.03, 0.01)
}
WORKLOADS |= GAUSSIANS
