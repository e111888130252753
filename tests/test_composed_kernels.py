"""Sums, products, rotations and the models with kinks or periods, in matrices and in solves."""

import pickle

import hmglib_py as hm
import numpy as np
import pytest
from point_sets import DISTRIBUTIONS, twins, uniform
from reference import FORMULAS, dense, distances, relative_error, worst_error

BELLS = ["Gaussian", "Matern", "Matern", "Spherical", "Wendland", "RationalQuadratic"]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def skewed(x, y):
    return np.exp(-distances(x, y)) * (2 + np.sin(x[:, :1]))


def random_metric(rng, d):
    """The ratios of the length scales, and their rotation."""
    rotation = np.linalg.qr(rng.normal(size=(d, d)))[0]
    return pick(rng, [1.0, *10 ** rng.uniform(-0.7, 0.7, (2, d))]), pick(rng, [None, rotation])


def random_factor(rng, metric):
    name = pick(rng, [*BELLS, *BELLS, "Periodic", "Periodic", "Periodic", *FORMULAS])
    scale = metric[0] * 10 ** rng.uniform(-2.3, 0.3)
    own = {
        "Matern": {"nu": pick(rng, [0.3, 0.5, 1.0, 1.5, 2.5])},
        "Wendland": {"k": int(rng.integers(4))},
        "Periodic": {
            "length_scale": 10 ** rng.uniform(-1.5, 0.5),
            "period": 3 * scale,
            "radial": rng.random() < 0.3,
        },
    }
    parameters = {"length_scale": scale, "rotation": metric[1]} | own.get(name, {})
    return getattr(hm, name)(**parameters)


def draw(seed, most=500):
    """A kernel with its points, and a tolerance."""
    rng = np.random.default_rng(seed)
    d = pick(rng, [1, 2, 2, 3])
    shared = pick(rng, [None, random_metric(rng, d)])
    kernel = pick(rng, [0, 0, 0, 0, 0.3])
    for _ in range(rng.integers(1, 4)):
        term = pick(rng, [1, 1, 1, -1]) * 10 ** rng.uniform(-3, 0)
        for _ in range(pick(rng, [1, 1, 2])):
            term = term * random_factor(rng, shared or random_metric(rng, d))
        kernel = kernel + term
    x, y = (pick(rng, DISTRIBUTIONS)(rng, rng.integers(most // 3, most), d) for _ in "xy")
    y = pick(rng, [None, None, y, y + 0.3])
    return (kernel, x, y), 10 ** rng.uniform(-10, -2)


@pytest.mark.parametrize("seed", range(40))
def test_random_case(seed, backend):
    problem, tol = draw(seed, 360)
    exact = dense(*problem)
    for format in "h", "h2":
        matrix = hm.HMatrix(*problem, tol=tol, backend=backend, format=format, leaf_size=12)
        assert worst_error(matrix, exact) <= tol


ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
GENERAL = (
    hm.Matern(0.8, [0.3, 0.1, 1], rotation=ROTATION) * hm.Periodic(0.7, [0.3, 0.5, 0.9])
    - 0.3 * hm.Spherical([0.5, 0.4, 0.9])
    + hm.Periodic(1.3, 0.4, radial=True) * hm.Yukawa(0.4) / 50
    + 0.1
)


@pytest.mark.parametrize(
    "kernel",
    [
        hm.Spherical(0.7, 2.0),
        *(hm.Wendland(0.7, k) for k in range(4)),
        hm.Periodic(0.4, 0.3, rotation=ROTATION),
        hm.Matern(0.7, 0.2) + hm.Matern(3.1, 0.5) * hm.Cubic() - hm.LogDistance(),
        hm.InverseDistance() * hm.Linear(),
        hm.Constant(-2),
        GENERAL,
    ],
    ids=range(10),
)
def test_values(backend, kernel):
    x = np.random.default_rng(0).random((530, 3)) + 1e6
    got = hm.direct(kernel, x, np.eye(7), x[:7], backend=backend)
    np.testing.assert_allclose(got, dense(kernel, x, x[:7]), rtol=1e-11, atol=1e-13)
    np.testing.assert_allclose(kernel(x[:7], x), got.T, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize(
    "kernel",
    [
        2 * hm.Matern(0.5, 0.1) + hm.Gaussian(3.0),
        hm.Matern(1.5, [0.3, 0.1]) * hm.Gaussian([0.9, 0.3]) + 1,
        hm.Matern(1.5, [0.3, 0.1], rotation=0.5) + hm.Gaussian(np.array([3, 1]) / 7, rotation=0.5),
        hm.LogDistance([1, 0.5], rotation=2.0),
        hm.Gaussian(0.5) + hm.Gaussian(0.002) - hm.Gaussian(0.001),
        hm.Spherical(0.02) + hm.Gaussian(0.3),
        hm.Wendland(0.03),
    ],
    ids=range(7),
)
def test_one_metric_gets_format_spectral(kernel):
    rng = np.random.default_rng(0)
    x, v = rng.random((15_000, 2)) + 1e7, rng.normal(size=15_000)
    matrix, exact = hm.HMatrix(kernel, x, format="spectral"), dense(kernel, x[:60], x)
    assert matrix.stats["attempts"] == 1
    assert matrix.stats["near_entries"] < 0.05 * len(x) ** 2
    assert np.linalg.norm((matrix @ v)[:60] - exact @ v) <= 1e-6 * np.linalg.norm(exact)


@pytest.mark.parametrize(
    ("kernel", "words"),
    [(hm.Periodic(), "not periodic"), (hm.Gaussian([1, 2]) + hm.Gaussian(), "proportional")],
)
def test_format_spectral_names_its_obstacle(kernel, words):
    with pytest.raises(ValueError, match=words):
        hm.HMatrix(kernel, np.eye(2), format="spectral")


def test_points_are_not_turned_where_rounding_would_show(build):
    rng = np.random.default_rng(0)
    apart = np.r_[uniform(rng, 100, 2), uniform(rng, 100, 2) + 1e9]
    for family, x in (hm.Gaussian, apart), (hm.InverseDistance, twins(rng, 200, 2)):
        kernel = family([0.3, 0.1], rotation=1.0)
        assert worst_error(build(kernel, x, tol=1e-9), dense(kernel, x)) <= 1e-9


def test_terms_that_cancel_give_zero(build):
    kernel = hm.Matern() - hm.Matern()
    assert not (build(kernel, np.arange(100)) @ np.ones(100)).any()


def test_with_a_custom_kernel(format, tmp_path):
    x = np.random.default_rng(0).random((300, 3))
    kernel = (hm.CustomKernel(skewed) + 1) ** 2 * hm.Wendland(0.8) + GENERAL
    matrix = hm.HMatrix(kernel, x, format=format, leaf_size=16)
    assert not matrix.stats["symmetric"]
    assert worst_error(matrix, dense(kernel, x)) <= 1e-6
    matrix.save(tmp_path / "matrix.hm")
    for twin in hm.load(tmp_path / "matrix.hm", kernel=kernel), pickle.loads(pickle.dumps(matrix)):
        np.testing.assert_array_equal(twin @ x, matrix @ x)
    with pytest.raises(ValueError, match="not the one"):
        hm.load(tmp_path / "matrix.hm", kernel=kernel + 1)


def test_a_multiple_of_a_custom_kernel_loads_with_an_equal_function(tmp_path):
    x = np.random.default_rng(0).random((300, 1))
    hm.HMatrix(2 * hm.CustomKernel(skewed), x, format="h").save(tmp_path / "matrix.hm")
    loaded = hm.load(tmp_path / "matrix.hm", kernel=lambda x, y: 2 * skewed(x, y))
    assert worst_error(loaded, 2 * skewed(x, x)) <= 1e-6


@pytest.mark.parametrize(
    "kernel", [GENERAL, hm.Wendland([2, 1, 1], rotation=ROTATION) + 3 * hm.Matern()], ids=range(2)
)
def test_save_load_and_pickle(build, backend, kernel, tmp_path):
    x = np.random.default_rng(0).random((200, 3)) * [4, 0.2, 0.2]
    matrix = build(kernel, x, store="all")
    matrix.save(tmp_path / "matrix.hm")
    for twin in (
        hm.load(tmp_path / "matrix.hm", backend=backend),
        pickle.loads(pickle.dumps(matrix)),
    ):
        np.testing.assert_array_equal(twin @ x, matrix @ x)
    assert worst_error(hm.load(tmp_path / "matrix.hm", store="none"), dense(kernel, x)) <= 1e-6


@pytest.mark.parametrize(
    ("kernel", "most_iterations"),
    [
        (2 * hm.Matern(0.5, 0.1) + hm.Gaussian(3.0), 15),
        (hm.Matern(1.5, [1, 0.05], rotation=0.7), 15),
        (hm.Spherical(0.3) + 1, 25),
        (hm.Periodic(1.0, 0.3) * hm.Gaussian(2.0), 25),
        (hm.Cubic() - hm.Linear() + hm.Matern(), 25),
    ],
    ids=range(5),
)
def test_solves_are_preconditioned(kernel, most_iterations):
    rng = np.random.default_rng(0)
    x, b = rng.random((1200, 2)), rng.normal(size=1200)
    solution = hm.solve(hm.HMatrix(kernel, x, tol=1e-12), b, shift=1e-3, rtol=1e-6)
    assert relative_error(dense(kernel, x) @ solution.x + 1e-3 * solution.x, b) <= 2e-6
    assert solution.iterations <= most_iterations


def test_a_turned_matrix_as_a_covariance():
    kernel = hm.Matern(1.5, [0.5, 0.1], rotation=0.7) + hm.Gaussian()
    x = np.random.default_rng(0).random((200, 2))
    want = np.linalg.slogdet(dense(kernel, x) + 0.1 * np.eye(200))[1]
    assert hm.logdet(hm.HMatrix(kernel, x), 0.1) == pytest.approx(want, rel=1e-9)


@pytest.mark.parametrize(
    ("kernel", "words"),
    [
        (hm.Gaussian() + hm.Periodic(period=[1, 2, 3]), "period has 3 entries"),
        (hm.Gaussian(rotation=ROTATION), "rotation has 9 entries, but the points have 2 axes"),
        (hm.Gaussian(variance=1e200) * hm.Matern(variance=1e200), "overflow"),
        (hm.Gaussian(variance=1e-200) ** 2, "underflow"),
        (hm.Gaussian(1e-100) + hm.Gaussian(1e100), "length scales differ"),
    ],
    ids=range(5),
)
def test_kernels_that_cannot_be_evaluated(kernel, words):
    with pytest.raises(ValueError, match=words):
        hm.HMatrix(kernel, np.eye(2))
