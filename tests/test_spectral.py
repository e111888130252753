"""Format "spectral": its promise on hard and random points, its algebra, and when it is chosen."""

import functools
import pickle
import struct

import hmglib_py as hm
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from point_sets import DISTRIBUTIONS, HARD_CASES, hard_case, normal, uniform
from reference import FORMULAS, dense, relative_error, worst_error
from test_accuracy import pick, random_kernel

spectral = functools.partial(hm.HMatrix, format="spectral")
RNG = np.random.default_rng(0)


def line(rng, n, d):
    """Along an axis, where the errors of all waves across it add up."""
    return np.c_[rng.random(n), np.tile(rng.random(d - 1), (n, 1))]


def shells(rng, n, d):
    x = rng.normal(size=(n, d))
    return x / np.linalg.norm(x, axis=1, keepdims=True) * rng.choice([0.01, 0.3, 0.31], (n, 1))


def strays(rng, n, d):
    return rng.standard_cauchy((n, d)) / 30


def outlier(rng, n, d):
    return np.r_[uniform(rng, n - 1, d), [10 ** rng.uniform(1, 9) * rng.normal(size=d)]]


def colony(rng, n, d):
    """A few points so far from the others that their leaf spans many length scales."""
    return np.r_[uniform(rng, n, d), 10 ** rng.uniform(4, 13) + uniform(rng, 6, d) / 5]


def piles(rng, n, d):
    """So few places that a box's errors cannot average out."""
    return np.resize(uniform(rng, rng.integers(2, 9), d), (n, d)) + normal(rng, n, d) / 1e4


SHAPES = [*DISTRIBUTIONS, line, shells, strays, outlier, colony, piles]


def draw(seed, most=900):
    rng = np.random.default_rng(seed)
    dimension = pick(rng, [1, 2, 2, 3])
    kernel = random_kernel(rng, list(FORMULAS)[seed % len(FORMULAS)], dimension)
    if rng.random() < 0.25:
        kernel.set_params(length_scale=np.multiply(kernel.length_scale, 0.1))
    x, y = (pick(rng, SHAPES)(rng, rng.integers(3, most), dimension) for _ in "xy")
    options = {
        "tol": 10 ** rng.uniform(-12, -1),
        "leaf_size": pick(rng, [None, 100, 250] if dimension == 3 else [None, 3, 8, 40]),
        "threads": pick(rng, [1, 2, 3]),
    }
    return (kernel, x, pick(rng, [None, y + pick(rng, [0, 0, 0.7])])), options


@pytest.mark.parametrize("seed", range(132))
def test_random_case(seed):
    problem, options = draw(seed)
    matrix, exact = spectral(*problem, **options), dense(*problem)
    assert worst_error(matrix, exact) <= options["tol"]
    assert matrix.stats["attempts"] == 1, "the bound should hold without the check's help"
    probes = np.random.default_rng(2).normal(size=(len(exact), 4))
    error = np.linalg.norm(matrix.T @ probes - exact.T @ probes) / 2
    assert error <= options["tol"] * max(np.linalg.norm(exact), 1e-150)


@pytest.mark.parametrize("name", [name for name in HARD_CASES if name != "six dimensions"])
def test_hard_case(name):
    problem = hard_case(name, 1200)
    exact = dense(*problem)
    leaf_size = 200 if problem[1].shape[1:] == (3,) else 16
    for tol in 1e-3, 1e-6, 1e-10:
        assert worst_error(spectral(*problem, tol=tol, leaf_size=leaf_size), exact) <= tol


KERNELS = [
    hm.Gaussian(0.1),
    *(hm.Matern(nu, 0.2) for nu in (0.3, 0.5, 1.0, 1.5, 2.5, 6.0)),
    *(getattr(hm, name)(0.2) for name in FORMULAS if name not in ("Gaussian", "Matern")),
]


@pytest.mark.parametrize(("dimension", "n"), [(1, 6000), (2, 12_000), (3, 20_000)])
@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_each_kernel_on_many_points(kernel, dimension, n):
    """With the default tree, on rows summed by NumPy."""
    rng = np.random.default_rng(dimension)
    x, v = uniform(rng, n, dimension), rng.normal(size=n)
    exact = dense(kernel, x[:40], x)
    for tol in 1e-6, 1e-12:
        matrix = spectral(kernel, x, tol=tol)
        assert matrix.stats["near_entries"] < n * n / 5
        assert np.linalg.norm((matrix @ v)[:40] - exact @ v) <= tol * np.linalg.norm(exact)


@pytest.mark.parametrize("tol", [0.5, 1e-2, 1e-4, 1e-6, 1e-8, 1e-12])
@pytest.mark.parametrize("kernel", [hm.Matern(1.5, 0.2), hm.LogDistance()], ids=repr)
def test_every_entry_counted(kernel, tol):
    x = 6e6 + uniform(np.random.default_rng(1), 300, 2)
    matrix, exact = spectral(kernel, x, tol=tol, leaf_size=6), dense(kernel, x)
    assert matrix.stats["near_entries"] < 300**2 / 4
    assert np.linalg.norm(matrix @ np.eye(300) - exact) <= tol * np.linalg.norm(exact)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("kernel", [hm.Matern(1.5, 0.2), hm.InverseDistance()], ids=repr)
def test_it_is_linear_and_symmetric_with_the_same_bits_on_any_threads(kernel, dimension):
    rng = np.random.default_rng(0)
    x, v = normal(rng, 5000, dimension), rng.normal(size=(5000, 19))
    matrix = spectral(kernel, x, tol=1e-4, threads=1)
    product = matrix @ v
    size = np.linalg.norm(product[:, 0])
    assert matrix.stats["far_blocks"] > 0
    assert relative_error(matrix @ (v[:, :3] @ [1, -2, 3]), product[:, :3] @ [1, -2, 3]) < 1e-13
    assert abs(v[:, 0] @ product[:, 18] - v[:, 18] @ product[:, 0]) < 1e-13 * size * 5000**0.5
    for threads in 2, 5:
        assert_array_equal(
            spectral(kernel, x, tol=1e-4, threads=threads) @ v[:, :2], product[:, :2]
        )


def test_the_transpose_is_the_adjoint():
    rng = np.random.default_rng(0)
    x, y = uniform(rng, 3000, 2), normal(rng, 5000, 2)
    u, v = rng.normal(size=3000), rng.normal(size=5000)
    matrix = spectral(hm.Matern(0.5, [0.3, 0.1]), x, y, tol=1e-3)
    assert u @ (matrix @ v) == pytest.approx(v @ (matrix.T @ u), rel=1e-12)


def test_pairs_that_nearly_meet_keep_their_digits():
    x = 1e3 + np.resize(uniform(RNG, 1000, 3), (2000, 3)) + RNG.normal(size=(2000, 3)) * 1e-10
    exact = dense(hm.InverseDistance(), x)
    for tol in 1e-5, 1e-11:
        assert worst_error(spectral(hm.InverseDistance(), x, tol=tol, leaf_size=100), exact) <= tol


@pytest.mark.parametrize(
    ("kernel", "distance", "tol"),
    [(hm.Gaussian(), 1e8, 1e-12), (hm.Matern(), 1e14, 1e-6), (hm.RationalQuadratic(), 1e13, 1e-6)],
)
def test_a_few_points_far_from_the_rest_keep_their_entries(kernel, distance, tol):
    """Few checks sample their rows, and their leaf is far larger than the kernel's width."""
    far = distance + 3 * uniform(RNG, 8, 2)
    matrix = spectral(kernel, np.r_[far, 1000 * uniform(RNG, 3000, 2)], tol=tol)
    assert_allclose((matrix @ np.eye(3008, 8))[:8], dense(kernel, far), atol=tol, rtol=0)


@pytest.mark.parametrize("scale", [1e-30, 1e200])
@pytest.mark.parametrize("name", ["Gaussian", "Matern", "RationalQuadratic"])
def test_extreme_length_scales(name, scale):
    x, kernel = uniform(RNG, 300, 2), getattr(hm, name)(length_scale=scale)
    assert worst_error(spectral(kernel, x, leaf_size=8), dense(kernel, x)) <= 1e-6


def test_one_huge_leaf():
    x = uniform(RNG, 1500, 3)
    assert worst_error(spectral(hm.Matern(), x, leaf_size=10**6), dense(hm.Matern(), x)) <= 1e-6


@pytest.mark.parametrize("square", [True, False])
def test_its_blocks_tile_the_matrix(square):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    x, y = normal(RNG, 500, 2), None if square else uniform(RNG, 300, 2)
    matrix = spectral(hm.ThinPlateSpline(), x, y, leaf_size=12)
    stats, blocks = matrix.stats, matrix._native.blocks()
    counts = np.zeros(matrix.shape, int)
    for top, bottom, left, right, _ in zip(*blocks, strict=True):
        counts[top:bottom, left:right] += 1
        if square and top != left:
            counts[left:right, top:bottom] += 1
    assert (counts == 1).all()
    assert (stats["format"], stats["store"], stats["symmetric"]) == ("spectral", "none", square)
    assert stats["near_blocks"] + stats["far_blocks"] == len(blocks.rank)
    assert stats["max_rank"] == blocks.rank.max()
    sides = np.minimum(blocks.row_end - blocks.row_begin, blocks.col_end - blocks.col_begin)
    assert 1 < sides[blocks.rank < 0].max() <= min(12, stats["leaf_size"])
    assert len(matrix.plot().collections) == 2
    pyplot.close("all")


@pytest.mark.parametrize("leaf_size", [None, 30])
def test_files_and_pickles(tmp_path, leaf_size):
    x, y, v = uniform(RNG, 3000, 2).astype(np.float32), normal(RNG, 2000, 2), RNG.normal(size=3000)
    matrix = spectral(hm.Matern(1.0, [0.2, 0.4], 3.0), x, y, leaf_size=leaf_size).T
    matrix.save(tmp_path / "matrix.hm")
    assert struct.unpack_from("<q", (tmp_path / "matrix.hm").read_bytes(), 8) == (2,)
    for copy in hm.load(tmp_path / "matrix.hm"), pickle.loads(pickle.dumps(matrix)):
        assert copy.stats == matrix.stats
        assert_array_equal(copy @ v, matrix @ v)
    elsewhere = hm.load(tmp_path / "matrix.hm", backend="thrust-host")
    assert elsewhere.stats["format"] == "h2"
    assert relative_error(elsewhere @ v, matrix @ v) < 2e-6


@pytest.mark.parametrize("shape", [(0, 0), (0, 5), (5, 0), (1, 1)])
def test_no_points_or_one(shape):
    matrix = spectral(hm.Matern(), np.ones((shape[0], 2)), np.ones((shape[1], 2)))
    matrix = pickle.loads(pickle.dumps(matrix))
    assert_allclose(matrix @ np.ones(shape[1]), np.full(shape[0], float(shape[1])), rtol=1e-6)
    assert matrix.stats["format"] == "spectral"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": np.ones((9, 4))}, "1 to 3 axes"),
        ({"kernel": hm.CustomKernel(lambda x, y: x @ y.T)}, "built-in kernel"),
        ({"rank": 5}, "not a rank"),
        ({"eta": 2.0}, "no eta"),
        ({"split": "median"}, "median"),
        ({"backend": "thrust-host"}, "back end"),
    ],
)
def test_an_explicit_request_says_why_it_cannot_serve(arguments, message):
    with pytest.raises(ValueError, match=f'format "spectral".*{message}'):
        spectral(**{"kernel": hm.Matern(), "x": np.ones((9, 2)), **arguments})


def test_auto_moves_on_where_it_cannot_serve():
    x = np.r_[uniform(RNG, 100_000, 2), [[1e13, 0]]]
    kernel, v = hm.Matern(1.5, 0.2), RNG.normal(size=len(x))
    with pytest.raises(hm.ToleranceError, match="crowd into less than 2"):
        spectral(kernel, x, tol=1e-3)
    matrix = hm.HMatrix(kernel, x, tol=1e-3, store="none")
    assert matrix.stats["format"] == "h2"
    assert relative_error((matrix @ v)[:50], dense(kernel, x[:50], x) @ v) <= 1e-3


def test_what_auto_chooses():
    x, kernel = uniform(RNG, 30_000, 2), hm.Matern(1.5, 0.1)

    def chosen(kernel=kernel, x=x, **options):
        return hm.HMatrix(kernel, x, **options).stats["format"]

    assert chosen(store="none") == chosen(tol=1e-10) == chosen(hm.Gaussian(0.03)) == "spectral"
    assert chosen(hm.Gaussian(), store="all") == chosen(x=x[:300]) == "h2"
    assert chosen(store="none", leaf_size=64) == chosen(store="none", eta=2.0) == "h2"
    assert chosen(store="none", rank=4) == "h"


def test_max_memory_counts_its_waves():
    x = uniform(RNG, 20_000, 2)
    needed = spectral(hm.Matern(), x).nbytes
    assert spectral(hm.Matern(), x, max_memory=needed).nbytes == needed
    with pytest.raises(MemoryError, match="max_memory"):
        spectral(hm.Matern(), x, max_memory=needed - 1)


@pytest.mark.parametrize(("rows", "columns"), [(30, 1), (20_000, 1), (20_000, 5)])
def test_predictions_keep_their_accuracy_by_any_route(rows, columns):
    x, targets = uniform(RNG, 8000, 2), uniform(RNG, rows, 2)
    y = np.sin(6 * x[:, :1] + np.arange(columns))
    model = hm.KernelRidge(hm.Matern(1.5, 0.2), 1e-3).fit(x, y)
    exact = dense(model.kernel, targets[:30], x) @ model.dual_coef_
    assert_allclose(model.predict(targets)[:30], exact, atol=1e-6, rtol=0)


@pytest.mark.parametrize("scale", [0.85, 1.0])
def test_a_kernel_that_crosses_zero_near_the_diameter_is_split(scale):
    x = uniform(np.random.default_rng(0), 6000, 2) * [1, 0.45]
    stats = spectral(hm.ThinPlateSpline(), x / scale, tol=1e-10).stats
    assert stats["near_entries"] < len(x) ** 2 / 4
