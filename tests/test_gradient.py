"""K.gradient: each of its three methods against NumPy, and what it does with its arguments."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import hmglib_py as hm
import numpy as np
import pytest
import test_composed_kernels
import test_spectral
from hmglib_py.matrix._gradient import Gradient
from hmglib_py.matrix._options import native_options
from numpy.testing import assert_allclose, assert_array_equal
from point_sets import HARD_CASES, hard_case, twins, uniform
from reference import dense, dense_gradient, relative_error, worst_error
from scipy.interpolate import RBFInterpolator
from scipy.special import spherical_jn

KERNEL = hm.Matern(1.5, 0.2)
KERNELS = [
    *test_spectral.KERNELS,
    hm.Spherical(0.4),
    *(hm.Wendland(0.4, k=k) for k in range(4)),
    hm.Periodic(0.8, [0.3, 0.5]),
    hm.Periodic(0.8, 0.3, radial=True),
    hm.Periodic(0.8, [0.3, 0.5], radial=True, rotation=0.4),
    hm.Matern(0.5, [0.2, 0.6], 3.0, rotation=0.4),
    hm.Gaussian(0.3) ** 2 * hm.Linear() - hm.Matern(2.5, [0.1, 0.4]) + 2,
]


def forced(kernel, x, y, **options):
    """A matrix's stand-in, whose gradient is compressed in the given format however small it is."""
    return SimpleNamespace(gradient=Gradient(kernel, x, y, 10**15, native_options(**options)))


def check(problem, **options):
    """On both sides. Returns the attempts in that format, which are 0 if it was given up."""
    matrix, exact, tol = forced(*problem, **options), dense_gradient(*problem), options["tol"]
    assert worst_error(matrix, exact) <= tol
    probes = np.random.default_rng(2).normal(size=(len(exact), 4))
    error = matrix.gradient(probes, transposed=True) + exact.T @ probes
    assert np.linalg.norm(error) / 2 <= tol * max(np.linalg.norm(exact), 1e-150)
    native = matrix.gradient.native
    return native.attempts() * (native.is_spectral() == (options["format"] == "spectral"))


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_the_reference_is_the_derivative_of_the_kernel(kernel):
    x, y = np.random.default_rng(0).random((2, 20, 2))
    for axis, step in enumerate(1e-6 * np.eye(2)):
        difference = (dense(kernel, x + step, y) - dense(kernel, x - step, y)) / 2e-6
        assert relative_error(dense_gradient(kernel, x, y)[:, axis], difference) < 1e-7


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_each_formula(kernel, backend):
    """With repeated points, which add nothing to each other."""
    x = np.resize(uniform(np.random.default_rng(0), 25, 2), (30, 2))
    got = hm.HMatrix(kernel, x, backend=backend).gradient(np.eye(30))
    assert_allclose(got, dense_gradient(kernel, x), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("nu", [0.05, 0.8, 0.999, 1.0, 1.001, 1.3, 2.0, 7.0])
def test_matern_at_any_distance(nu):
    kernel, x = hm.Matern(nu), np.geomspace(1e-30, 100, 400)
    got = hm.HMatrix(kernel, x, [0.0]).gradient([1.0])
    assert_allclose(got, dense_gradient(kernel, x, [0.0])[..., 0], rtol=1e-11)


@pytest.mark.parametrize("seed", range(66))
def test_random_spectral_case(seed):
    problem, options = test_spectral.draw(seed, most=500)
    attempts = check(problem, format="spectral", **options | {"tol": max(options["tol"], 1e-10)})
    assert attempts == 1, "the bound should hold without the check's help"


@pytest.mark.parametrize("seed", range(24))
def test_random_composed_case(seed, format):
    problem, tol = test_composed_kernels.draw(seed, most=300)
    assert check(problem, format=format, leaf_size=12, tol=tol)


@pytest.mark.parametrize("name", HARD_CASES)
def test_hard_case(name):
    problem = hard_case(name, 600)
    axes = np.size(problem[1][0])
    check(problem, format="h2", leaf_size=16, tol=1e-6)
    if axes <= 3:
        check(problem, format="spectral", leaf_size=120 if axes == 3 else 16, tol=1e-6)


@pytest.mark.parametrize(
    ("kernel", "dimension", "n", "tol"),
    [
        (hm.Matern(1.5, 0.2), 3, 20_000, 1e-6),
        (hm.InverseDistance(), 3, 20_000, 1e-6),
        (hm.Gaussian([0.1, 0.3, 0.2]), 3, 20_000, 1e-8),
        (hm.ThinPlateSpline(), 2, 20_000, 1e-6),
        (hm.Matern(0.5, [0.05, 0.3], rotation=1.0), 2, 20_000, 1e-10),
        (hm.Matern(0.8, 0.01), 1, 50_000, 1e-6),
        (hm.Periodic(1.0, 0.1) * hm.Gaussian(0.5), 1, 20_000, 1e-6),
        (hm.Gaussian(1.5), 4, 8_000, 1e-4),
    ],
    ids=repr,
)
def test_on_many_points(kernel, dimension, n, tol):
    """With the defaults, on rows summed by NumPy."""
    rng = np.random.default_rng(dimension)
    x, v = uniform(rng, n, dimension), rng.normal(size=n)
    exact = dense_gradient(kernel, x[:30], x)
    error = np.linalg.norm(hm.HMatrix(kernel, x, tol=tol).gradient(v)[:30] - exact @ v)
    assert 1e-14 * np.linalg.norm(exact) < error <= tol * np.linalg.norm(exact)


@pytest.mark.parametrize("kernel", [KERNEL, hm.Periodic(1.0, 0.4) * hm.Gaussian(0.5)], ids=repr)
def test_nested_bases_on_each_back_end(kernel, backend):
    x, y = np.random.default_rng(0).random((2, 150, 2))
    assert check((kernel, x, y), format="h2", leaf_size=16, tol=1e-4, backend=backend)


@pytest.mark.parametrize(
    ("wavenumber", "n"), [(1e-4, 40), (3.0, 40), (-20 + 2j, 40), (1e-2, 6000), (15.0, 6000)]
)
def test_helmholtz(wavenumber, n):
    rng = np.random.default_rng(0)
    x, v = uniform(rng, n, 3), rng.normal(size=(n, 2)) @ [1, 1j]
    offsets = x[:40, :, None] - x.T
    r = np.linalg.norm(offsets, axis=1, keepdims=True) + np.eye(40, n)[:, None]
    exact = np.exp(1j * wavenumber * r) * (1j * wavenumber * r - 1) / r**3 * offsets
    matrix = hm.HMatrix(hm.Helmholtz(wavenumber), x, format="spectral")
    for ours, theirs in (matrix, exact), (matrix.H, exact.conj()):
        assert np.linalg.norm(ours.gradient(v)[:40] - theirs @ v) <= 2e-6 * np.linalg.norm(exact)


def test_the_sine_wave_keeps_its_digits_at_small_phases():
    r = np.geomspace(1e-12, 30, 300)
    got = hm.HMatrix(hm.Helmholtz(1.0), r, [0.0]).gradient([1.0]).imag
    assert_allclose(got[:, 0], -spherical_jn(1, r), rtol=1e-12)


def test_points_that_nearly_meet_spoil_no_row():
    """One pair, which a sample of rows would miss."""
    x = uniform(np.random.default_rng(0), 3000, 2)
    x[1] = np.nextafter(x[0], 1)
    kernel, v = hm.Matern(0.5, 0.3), np.ones(3000)
    for format in "h2", "spectral":
        got = forced(kernel, x, None, format=format, tol=1e-8).gradient(v)[:2]
        assert_allclose(got, dense_gradient(kernel, x[:2], x) @ v, rtol=1e-6)


@pytest.mark.parametrize("kernel", [hm.Gaussian(0.3), hm.Spherical(0.2)], ids=repr)
def test_a_far_outlier_does_not_force_exact_sums(kernel):
    x = uniform(np.random.default_rng(0), 300, 2)
    x[0] = 1e12
    assert check((kernel, x, None), format="h2", leaf_size=16, tol=1e-8)


def test_a_lack_of_memory_names_the_gradient():
    x = uniform(np.random.default_rng(0), 300, 2)
    with pytest.raises(MemoryError, match=r"in the gradient: .* max_memory"):
        forced(KERNEL, x, None, format="h2", max_memory=1000)


def test_shapes_and_types():
    rng = np.random.default_rng(0)
    x, y, v = rng.random((30, 3)), rng.random((20, 3)), rng.normal(size=(20, 2))
    matrix, exact = hm.HMatrix(KERNEL, x, y), dense_gradient(KERNEL, x, y)
    for given in v, v[:, 0], v[:, :0], v @ [1, 1j], v * 1j, v.tolist(), np.arange(20):
        assert_allclose(matrix.gradient(given), exact @ np.asarray(given), strict=True)
    assert_allclose(matrix.T.gradient(x), dense_gradient(KERNEL, y, x) @ x)
    assert hm.HMatrix(KERNEL, x[:, 0]).gradient(x[:, 0]).shape == (30, 1)
    assert hm.HMatrix(KERNEL, x[:0], y).gradient(v).shape == (0, 3, 2)
    assert_array_equal(hm.HMatrix(KERNEL, x, y[:0]).gradient(v[:0]), np.zeros((30, 3, 2)))
    single = x.astype(np.float32)
    assert hm.HMatrix(KERNEL, single).gradient(single).dtype == np.float32
    assert hm.HMatrix(KERNEL, single, tol=1e-9).gradient(single).dtype == np.float64


def test_bad_input():
    x = uniform(np.random.default_rng(0), 20, 2)
    with pytest.raises(ValueError, match=r"v has shape \(3,\), but .* \(20, 20\)"):
        hm.HMatrix(KERNEL, x).gradient(np.ones(3))
    for kernel in hm.CustomKernel(KERNEL), KERNEL + hm.CustomKernel(KERNEL):
        with pytest.raises(ValueError, match="needs a built-in kernel"):
            hm.HMatrix(kernel, x).gradient(np.ones(20))


def test_a_fixed_rank_does_not_loosen_it():
    x = twins(np.random.default_rng(0), 300, 2)
    assert worst_error(hm.HMatrix(KERNEL, x, rank=1), dense_gradient(KERNEL, x)) <= 1e-6


def test_a_rotation_survives_files_and_pickles(tmp_path, backend):
    x, y = np.random.default_rng(0).random((2, 80, 2))
    kernel = hm.Gaussian([0.2, 0.5], rotation=0.7)
    for options in {}, {"format": "h2"}, {"format": "h", "store": "none"}:
        matrix = hm.HMatrix(kernel, x, y, backend=backend, **options).T
        matrix.save(tmp_path / "matrix.hm")
        for copy in hm.load(tmp_path / "matrix.hm"), pickle.loads(pickle.dumps(matrix)):
            assert relative_error(copy.gradient(x), dense_gradient(kernel, y, x) @ x) <= 1e-6


def test_threads_may_share_the_first_call_and_do_not_change_the_bits():
    x = uniform(np.random.default_rng(0), 5000, 2)
    matrix = hm.HMatrix(KERNEL, x, threads=3)
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(matrix.gradient, [x] * 3))
    for result in results:
        assert_array_equal(result, hm.HMatrix(KERNEL, x, threads=1).gradient(x))


def differences(function, x, step=1e-5):
    """Central differences, with the axes second."""
    steps = step * np.eye(x.shape[1])
    return np.stack([(function(x + h) - function(x - h)) / (2 * step) for h in steps], 1)


@pytest.mark.parametrize(
    "estimator",
    [
        lambda: hm.KernelRidge(hm.Matern(2.5, [0.3, 0.5], rotation=1.0), alpha=1e-2),
        lambda: hm.KernelRidge("rbf", gamma=9, alpha=1e-2),
        lambda: hm.GaussianProcess(hm.Gaussian(0.3, 2.0), normalize_y=True),
        lambda: hm.GaussianProcess(hm.Matern(2.5, 0.3) + hm.Gaussian(2.0), trend=2),
        lambda: hm.GaussianProcessRegressor(alpha=1e-2, normalize_y=True, optimizer=None),
    ],
)
def test_regressors(estimator):
    x, new = np.random.default_rng(0).random((2, 100, 2))
    y = 50 + np.sin(4 * x) * [1, 30]
    for given in y, y[:, 0], y[:, :1]:
        fitted = estimator().fit(x, given)
        want = differences(fitted.predict, new)
        assert_allclose(fitted.gradient(new), want, atol=1e-6 * np.abs(want).max(), strict=True)
    with pytest.raises(ValueError, match="expecting 2 features"):
        fitted.gradient(new[:, :1])
    with pytest.raises(ValueError, match="not fitted"):
        estimator().gradient(new)


@pytest.mark.parametrize("neighbors", [None, 25, 100])
@pytest.mark.parametrize(
    "options",
    [{}, {"kernel": "linear"}, {"kernel": "quintic"}, {"kernel": "gaussian", "epsilon": 0.1}],
    ids=str,
)
def test_interpolants_against_scipy(options, neighbors):
    x, new = np.random.default_rng(0).random((2, 100, 2)) * [90, 40] + 1000
    data = (np.sin(x / 20) @ [[1, 1j], [2, 1]])[:, None]
    ours, theirs = (
        kind(x, data, neighbors, 1e-3, **options) for kind in (hm.RBFInterpolator, RBFInterpolator)
    )
    assert_allclose(ours.gradient(new), differences(theirs, new, 1e-4), atol=1e-5, strict=True)
    assert ours.gradient(new[:0]).shape == (0, 2, 1, 2)


def test_the_slopes_of_a_large_spline():
    x, new = np.random.default_rng(0).random((2, 8000, 2))
    spline, new = hm.RBFInterpolator(x, np.sin(5 * x).prod(1), kernel="cubic"), 0.1 + 0.8 * new
    assert_allclose(spline.gradient(new), 5 * np.cos(5 * new) * np.sin(5 * new[:, ::-1]), atol=2e-3)
    assert_allclose(spline.gradient(new)[:5], spline.gradient(new[:5]), atol=1e-5)
