"""optimize=True in any units and on composed kernels, and a WhiteKernel in a CustomKernel."""

import pickle

import hmglib_py as hm
import numpy as np
import pytest
from hmglib_py.estimators import _workspace
from reference import dense, restricted_loss
from scipy.optimize import minimize

N = 250
RNG = np.random.default_rng(0)
X, NOISE = RNG.random((N, 2)), RNG.normal(size=N)
FIELD = np.sin(6 * X[:, 0]) * X[:, 1] + np.cos(4 * X[:, 1])
Y = FIELD + 0.05 * NOISE


def loss(logarithms):
    *scales, variance, noise = np.exp(logarithms)
    lower = np.linalg.cholesky(dense(hm.Matern(2.5, scales, variance), X) + noise * np.eye(N))
    return np.sum(np.linalg.solve(lower, Y) ** 2) / 2 + np.log(lower.diagonal()).sum()


@pytest.mark.parametrize(
    ("x_unit", "y_unit", "dense_points"),
    [
        (5e4, 1.0, 2000),
        (5e4, 1e6, 0),
        (1e-9, 1e-9, 2000),
        (1e200, 1e100, 2000),
        ([1e6, 1e-3], 1e4, 2000),
    ],
)
def test_the_optimum_is_found_in_any_units(x_unit, y_unit, dense_points, monkeypatch):
    monkeypatch.setattr(_workspace, "DENSE_POINTS", dense_points)
    kernel = hm.Matern(2.5, np.ones(np.shape(x_unit)))
    process = hm.GaussianProcess(kernel, optimize=True).fit((X + 100) * x_unit, Y * y_unit)
    scales = np.divide(process.kernel_.length_scale, x_unit)
    found = np.log(np.r_[scales, np.array([process.kernel_.variance, process.noise_]) / y_unit**2])
    best = minimize(loss, np.log(np.r_[np.ones(scales.size), 1, 0.0025]), method="L-BFGS-B")
    # The fast path maximises an estimate, whose standard error is about 0.3 here.
    assert loss(found) <= best.fun + (0.1 if dense_points else 0.3)


@pytest.mark.parametrize(
    ("y", "message"),
    [(NOISE, "white noise"), (Y + 1e6, "too small.*normalize_y=True")],
    ids=["white noise", "offset"],
)
def test_it_says_when_there_is_no_optimum(y, message):
    with pytest.warns(hm.ConvergenceWarning, match=message):
        hm.GaussianProcess(optimize=True).fit(X, y)


def test_data_without_noise_need_no_warning():
    process = hm.GaussianProcess(hm.Gaussian(), optimize=True).fit(1e3 * X[:200], FIELD[:200])
    np.testing.assert_allclose(process.predict(1e3 * X[200:]), FIELD[200:], atol=1e-3)


def test_a_variance_beyond_float64_is_refused():
    with pytest.raises(ValueError, match="normalize_y=True"):
        hm.GaussianProcess(optimize=True).fit(X[:50], 1e200 * Y[:50])


def two_scales(p):
    return hm.Matern(1.5, p[0], p[1]) + hm.Gaussian(p[2], p[3])


def seasons(p):
    return hm.Periodic(p[0], p[1], p[2]) * hm.Gaussian(p[3]) + hm.Constant(p[4])


def turned(p):
    return hm.RationalQuadratic(p[:2], p[2], p[3], rotation=np.log(p[4]))


@pytest.mark.parametrize(
    ("make", "truth", "start", "axes", "trend", "dense_points"),
    [
        (two_scales, [0.04, 0.3, 0.4, 2], [1, 1, 1, 1], 2, None, 2000),
        (two_scales, [0.04, 0.3, 0.4, 2], [1, 1, 1, 1], 2, 1, 0),
        (seasons, [0.8, 0.1, 2, 0.5, 9], [1, 0.103, 1, 1, 1], 1, None, 2000),
        (turned, [0.3, 0.06, 1, 2, 1.8], [1, 1, 1, 1, 1], 2, 0, 2000),
    ],
)
def test_every_parameter_is_fitted(make, truth, start, axes, trend, dense_points, monkeypatch):
    monkeypatch.setattr(_workspace, "DENSE_POINTS", dense_points)
    x, truth = X[:, :axes], np.r_[truth, 0.01]
    basis = np.c_[np.ones(N), x][:, : {None: 0, 0: 1, 1: 3}[trend]]
    y = np.linalg.cholesky(make(truth)(x) + truth[-1] * np.eye(N)) @ NOISE + 1e3 * basis.sum(axis=1)

    def loss(kernel, noise):
        return restricted_loss(kernel(x) + noise * np.eye(N), y, basis)

    process = hm.GaussianProcess(make(start), trend=trend, optimize=True).fit(x, y)
    best = minimize(lambda t: loss(make(np.exp(t)), np.exp(t[-1])), np.log(truth), tol=1e-2)
    assert loss(process.kernel_, process.noise_) <= best.fun + 0.1
    assert process.kernel == make(start)


def test_a_short_scale_is_not_taken_for_noise():
    rng = np.random.default_rng(252)
    x, kernel = rng.random((N, 2)), hm.Gaussian(0.02, 0.5) + hm.Gaussian(0.2)
    y = np.linalg.cholesky(kernel(x) + 0.05 * np.eye(N)) @ rng.normal(size=N)
    found = hm.GaussianProcess(hm.Gaussian() + hm.Gaussian(), optimize=True).fit(x, y).kernel_
    scales = sorted([found.k1.length_scale, found.k2.length_scale])
    np.testing.assert_allclose(scales, [0.02, 0.2], rtol=0.3)


def test_scikit_learn_s_kernels_keep_their_bounds():
    kernels = pytest.importorskip("sklearn.gaussian_process.kernels")
    kernel = 1.0 * kernels.Matern(0.7, "fixed", nu=2.5) + kernels.WhiteKernel(1.0)
    process = hm.GaussianProcess(kernel, optimize=True).fit(X, Y)
    assert process.kernel_.length_scale == pytest.approx(0.7)
    best = minimize(lambda t: loss([np.log(0.7), *t]), np.log([1, 0.0025]))
    assert loss(np.log([0.7, process.kernel_.variance, process.noise_])) <= best.fun + 0.1
    with pytest.warns(hm.ConvergenceWarning, match="bound of k2__length_scale; widen it"):
        hm.GaussianProcess(1.0 * kernels.RBF(0.02, (0.01, 0.05)), optimize=True).fit(X, Y)


@pytest.mark.parametrize(
    ("params", "y", "message"),
    [
        ({}, 0 * Y, "a y that varies"),
        ({"trend": 1}, 3 + X[:, 0], "varies about its trend"),
        ({"kernel": hm.Matern(1.5, [1, 2, 3])}, Y, "length_scale has 3 entries"),
        ({"kernel": hm.CustomKernel(np.inner, symmetric=True)}, Y, "CustomKernel has neither"),
    ],
)
def test_what_cannot_be_fitted_is_refused(params, y, message):
    with pytest.raises(ValueError, match=message):
        hm.GaussianProcess(optimize=True, **params).fit(X, y)


@pytest.mark.parametrize("dense_points", [2000, 0])
def test_a_white_kernel_keeps_its_noise(dense_points, monkeypatch):
    gaussian_process = pytest.importorskip("sklearn.gaussian_process")
    monkeypatch.setattr(_workspace, "DENSE_POINTS", dense_points)
    kernels = gaussian_process.kernels
    theirs = 2.0 * (kernels.RBF(0.3) + kernels.WhiteKernel(0.05))
    kernel, x, y = hm.CustomKernel(theirs, symmetric=True), np.r_[X, X[:1]], np.r_[Y, 0]
    expected = gaussian_process.GaussianProcessRegressor(theirs, alpha=0, optimizer=None).fit(x, y)
    mean, std = expected.predict(X[:20] + 0.01, return_std=True)

    process = pickle.loads(pickle.dumps(hm.GaussianProcess(kernel, 0.0).fit(x, y)))
    ours = process.predict(X[:20] + 0.01, return_std=True)
    np.testing.assert_allclose(ours[0], mean, atol=1e-5)
    np.testing.assert_allclose(ours[1], np.sqrt(std**2 - 0.1), rtol=1e-2)
    value, error = process.log_marginal_likelihood(return_std=True)
    assert value == pytest.approx(expected.log_marginal_likelihood_value_, abs=4 * error + 1e-2)
    assert process.kernel_ == kernel
    ridge = hm.KernelRidge(kernel, 0.0).fit(x, y)
    np.testing.assert_allclose(ridge.predict(X[:20] + 0.01), mean, atol=1e-5)


def test_a_square_matrix_says_that_it_leaves_white_noise_out():
    kernels = pytest.importorskip("sklearn.gaussian_process.kernels")
    noisy = hm.CustomKernel(kernels.RBF() + kernels.WhiteKernel(0.1), symmetric=True)
    for call in lambda: hm.HMatrix(noisy, X) @ Y, lambda: hm.direct(noisy, X, Y):
        with pytest.warns(UserWarning, match="WhiteKernel.*0.1"):
            np.testing.assert_allclose(call(), dense(hm.Gaussian(), X) @ Y, atol=1e-3)
    hm.HMatrix(noisy, X, X[:9])
    hm.HMatrix(hm.CustomKernel(kernels.RBF(), symmetric=True), X)
