"""Points and kernels on which a compression can go silently wrong."""

import hmglib_py as hm
import numpy as np
import pytest
from scipy.stats import qmc


def uniform(rng, n, d):
    return rng.random((n, d))


def normal(rng, n, d):
    return rng.normal(size=(n, d)) / 4


def halton(rng, n, d):
    return qmc.Halton(d, scramble=False).random(n)


def lattice(rng, n, d):
    side = int(np.ceil(n ** (1 / d)))
    return np.column_stack(np.unravel_index(np.arange(n), (side,) * d)) / side


def repeated(rng, n, d):
    return np.resize(uniform(rng, n // 8 + 1, d), (n, d))


def twins(rng, n, d):
    return np.resize(uniform(rng, n // 2 + 1, d), (n, d)) + rng.uniform(-1e-9, 1e-9, (n, d))


def clumps(rng, n, d):
    return np.resize(uniform(rng, 30, d), (n, d)) + normal(rng, n, d) * np.geomspace(
        1e-6, 0.1, n
    ).reshape(n, 1)


def sphere(rng, n, d):
    x = rng.normal(size=(n, d))
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def curve(rng, n, d):
    return np.sin(np.outer(rng.random(n), 3.0 + 2 * np.arange(d)))


def graded(rng, n, d):
    """Ever denser towards a corner, which makes the tree deep and lopsided."""
    return uniform(rng, n, d) * np.geomspace(1, 1e-8, n).reshape(n, 1)


DISTRIBUTIONS = [uniform, normal, halton, lattice, repeated, twins, clumps, sphere, curve, graded]


def airports(rng, n):
    table = pytest.importorskip("airportsdata").load().values()
    north, east = np.radians(rng.permutation([(a["lat"], a["lon"]) for a in table])[:n]).T
    return np.column_stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )


def pixels(n):
    """The first rows of a raster 403 pixels wide."""
    return np.column_stack(np.divmod(np.arange(n), 403)).astype(float)


def hard_case(name, n):
    """The kernel, the row points and the column points (or None) of a case of about n points."""
    kernel, make = HARD_CASES[name]
    points = make(np.random.default_rng(7), n)
    return (kernel, *points) if isinstance(points, tuple) else (kernel, points, None)


HARD_CASES = {
    "paper's gaussian": (hm.Gaussian(0.5**0.5), lambda r, n: halton(r, n, 2)),
    "paper's matern": (hm.Matern(1.0, 2**0.5), lambda r, n: halton(r, n // 2, 3)),
    "narrow": (hm.Gaussian(0.04), lambda r, n: uniform(r, n, 2)),
    "nearly diagonal": (hm.Gaussian(2e-4), lambda r, n: uniform(r, n, 2)),
    "nearly constant": (hm.Gaussian(3e4), lambda r, n: uniform(r, n, 3)),
    "lattice in 2d": (hm.Gaussian(0.12), lambda r, n: lattice(r, n, 2)),
    "lattice in 3d": (hm.InverseDistance(), lambda r, n: lattice(r, n, 3)),
    "repeated points": (hm.Matern(1.5, 0.25), lambda r, n: repeated(r, n, 2)),
    "a single place": (hm.Matern(2.5), lambda r, n: np.full((n, 3), -2.5)),
    "near duplicates": (hm.InverseDistance(), lambda r, n: twins(r, n, 3)),
    "constant axis": (hm.Matern(0.5, 0.4), lambda r, n: uniform(r, n, 3) * [1, 0, 1]),
    "timestamps": (hm.Matern(1.5, 7200.0), lambda r, n: 1.6e9 + 2e6 * r.random(n)),
    "map coordinates": (hm.Matern(1.5, 60.0), lambda r, n: 800 * uniform(r, n, 2) + [4e5, 6e6]),
    "far outlier": (hm.Matern(2.5, 0.3), lambda r, n: np.r_[[[0, -1e13, 0]], uniform(r, n, 3)]),
    "clumps": (hm.LogDistance(), lambda r, n: clumps(r, n, 2)),
    "graded": (hm.Yukawa(0.5), lambda r, n: graded(r, n, 3)),
    "tiny variance": (hm.Matern(1.5, 0.3, 1e-40), lambda r, n: uniform(r, n, 2)),
    "huge variance": (hm.Matern(1.5, 0.3, 1e40), lambda r, n: uniform(r, n, 2)),
    "scale per axis": (hm.Gaussian([0.15, 5e3, 3]), lambda r, n: uniform(r, n, 3) * [1, 4e4, 1]),
    "growing kernel": (hm.ThinPlateSpline(), lambda r, n: uniform(r, n, 2)),
    "tall": (hm.Matern(1.5, 0.1), lambda r, n: (uniform(r, 4 * n, 2), uniform(r, n // 16, 2))),
    "wide and apart": (
        hm.InverseDistance(),
        lambda r, n: (uniform(r, n // 10, 3), uniform(r, 3 * n, 3) - 1.4),
    ),
    "deep in the tail": (hm.Gaussian(0.1), lambda r, n: (lattice(r, n, 2), uniform(r, n, 2) + 1.2)),
    "one row": (hm.Gaussian(0.2), lambda r, n: (uniform(r, 1, 2), uniform(r, n, 2))),
    "one column": (hm.Gaussian(0.2), lambda r, n: (uniform(r, n, 2), uniform(r, 1, 2))),
    "six dimensions": (hm.Gaussian(), lambda r, n: uniform(r, n // 3, 6)),
    "airports": (hm.Matern(1.5, 0.05), airports),
    "raster": (hm.Matern(2.5, 12.0), lambda r, n: pixels(n)),
}
