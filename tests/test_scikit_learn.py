"""scikit-learn's kernels, kernel names and GaussianProcessRegressor, against its own results."""

import inspect
import pickle

import hmglib_py as hm
import numpy as np
import pytest
from hmglib_py.estimators import _scikit_learn_process, _workspace

pytest.importorskip("sklearn")
from sklearn import exceptions, gaussian_process, kernel_ridge
from sklearn.gaussian_process import kernels as sk
from sklearn.utils.estimator_checks import check_estimator

RNG = np.random.default_rng(0)
X, NEW, V = RNG.random((400, 2)), RNG.random((30, 2)), RNG.normal(size=400)
Y = np.sin(6 * X[:, 0]) * X[:, 1] + 0.1 * V
NOISY = 0.5 * sk.Matern([0.4, 0.8], nu=2.5) + sk.WhiteKernel(0.02)


class Doubled(sk.RBF):
    def __call__(self, X, Y=None, eval_gradient=False):
        return 2 * super().__call__(X, Y)


@pytest.mark.parametrize(
    ("kernel", "is_native"),
    [
        (sk.RBF([0.3, 0.1]) * 3, True),
        (2 * sk.Matern(0.2, nu=0.7) + sk.RationalQuadratic(0.3, 2.0) + 1, True),
        (sk.ExpSineSquared(1.3, 0.7) * sk.Matern(np.array([0.5]), nu=np.inf) ** 2, True),
        (sk.RBF(0.2) ** 0.5, False),
        (sk.DotProduct(0.5) + sk.RBF(), False),
        (Doubled(0.3), False),
    ],
    ids=str,
)
def test_matrices_take_its_kernels(kernel, is_native, tmp_path):
    matrix, exact = hm.HMatrix(kernel, X, tol=1e-9), kernel(X)
    np.testing.assert_allclose(hm.direct(kernel, X, V), exact @ V, atol=1e-11)
    assert matrix._kernel._has_function != is_native
    if not is_native:
        matrix.save(tmp_path / "matrix.hm")
        matrix = hm.load(tmp_path / "matrix.hm", kernel=kernel)
    np.testing.assert_allclose(matrix @ V, exact @ V, atol=1e-6)


def test_a_matrix_refuses_white_noise_on_its_diagonal():
    for call in lambda: hm.HMatrix(NOISY, X), lambda: hm.direct(NOISY, X, V):
        with pytest.raises(ValueError, match=r"WhiteKernel.*as the shift"):
            call()
    np.testing.assert_allclose(hm.direct(NOISY, NEW, V, X), NOISY(NEW, X) @ V)


@pytest.mark.parametrize(
    "kernel",
    [
        NOISY,
        (sk.RBF(0.3) + sk.WhiteKernel(0.1)) ** 2 * (3 + sk.WhiteKernel(0.2)),
        sk.DotProduct() * sk.WhiteKernel(0.1) + sk.RBF(0.3),
        sk.WhiteKernel(0.5),
    ],
    ids=str,
)
def test_white_kernels_become_noise(kernel):
    x, y = X[:80], Y[:80]
    theirs = gaussian_process.GaussianProcessRegressor(kernel, alpha=0.01, optimizer=None).fit(x, y)
    process = hm.GaussianProcess(kernel, 0.01).fit(x, y)
    np.testing.assert_allclose(process.noise_, 0.01 + (kernel(x) - kernel(x, x)).diagonal())
    for ours in process, hm.KernelRidge(kernel, 0.01).fit(x, y):
        np.testing.assert_allclose(ours.predict(NEW), theirs.predict(NEW), atol=1e-9)
    ours = hm.GaussianProcessRegressor(kernel, alpha=0.01, optimizer=None).fit(x, y)
    np.testing.assert_allclose(ours.predict(NEW, True), theirs.predict(NEW, True), atol=1e-9)


def product_of_two(a, b, offset):
    return a @ b + offset


@pytest.mark.parametrize(
    ("params", "axes"),
    [
        *(({"kernel": name}, 2) for name in ("rbf", "laplacian", "linear", "cosine", "sigmoid")),
        ({"kernel": "rbf", "gamma": 30}, 2),
        ({"kernel": "rbf", "gamma": 0}, 2),
        ({"kernel": "laplacian", "gamma": 3}, 1),
        ({"kernel": "poly", "gamma": 2, "degree": 2, "coef0": 0.5}, 2),
        ({"kernel": "chi2", "gamma": 2}, 2),
        ({"kernel": product_of_two, "kernel_params": {"offset": 2}}, 2),
    ],
    ids=lambda value: str(value).split(" at 0x")[0],
)
def test_kernel_ridge_takes_its_names(params, axes):
    x, y, new = X[:60, :axes], Y[:60], NEW[:, :axes]
    ours = pickle.loads(pickle.dumps(hm.KernelRidge(alpha=0.1, **params).fit(x, y)))
    expected = kernel_ridge.KernelRidge(0.1, **params).fit(x, y).predict(new)
    np.testing.assert_allclose(ours.predict(new), expected, atol=1e-9)


def test_the_laplacian_is_compressed(monkeypatch):
    monkeypatch.setattr(_workspace, "DENSE_POINTS", 0)
    params = {"alpha": 0.1, "kernel": "laplacian", "gamma": 3}
    ours, theirs = (kind(**params).fit(X, Y) for kind in (hm.KernelRidge, kernel_ridge.KernelRidge))
    assert ours.n_iter_ > 1
    np.testing.assert_allclose(ours.predict(NEW), theirs.predict(NEW), atol=1e-5)


@pytest.mark.parametrize(
    ("estimator", "params", "message"),
    [
        (hm.KernelRidge, {"kernel": "precomputed"}, "not supported"),
        (hm.KernelRidge, {"kernel": "rbf", "gamma": -1}, "gamma must be finite and not negative"),
        (hm.KernelRidge, {"gamma": 1}, "gamma needs a kernel's name"),
        (hm.GaussianProcess, {"kernel": sk.CompoundKernel([sk.RBF()])}, "several kernels"),
        (hm.GaussianProcess, {"kernel": sk.RBF() + hm.Matern()}, "from one library"),
        (hm.GaussianProcess, {"kernel": sk.RBF() + sk.WhiteKernel(-1)}, "noise_level must"),
        (hm.GaussianProcessRegressor, {"kernel": hm.Matern()}, "GaussianProcess takes"),
        (hm.GaussianProcessRegressor, {"optimizer": "newton"}, "optimizer must be"),
        (hm.GaussianProcessRegressor, {"alpha": -1}, "alpha must not be negative"),
        (hm.GaussianProcessRegressor, {"alpha": np.ones(3)}, "same number of entries"),
        (hm.GaussianProcessRegressor, {"n_targets": 2}, "n_targets is 2"),
        (hm.GaussianProcessRegressor, {"alpha": 0, "kernel": sk.RBF(1e4)}, "positive definite"),
    ],
)
def test_refusals(estimator, params, message):
    with pytest.raises((TypeError, ValueError), match=message):
        estimator(**params).fit(X[:20], Y[:20])


def test_the_regressor_has_its_signature_and_conventions():
    def defaults(function):
        parameters = inspect.signature(function).parameters.values()
        return [(p.name, p.kind, p.default) for p in parameters]

    for name in "__init__", "fit", "predict", "sample_y", "log_marginal_likelihood":
        kinds = hm.GaussianProcessRegressor, gaussian_process.GaussianProcessRegressor
        assert defaults(getattr(kinds[0], name)) == defaults(getattr(kinds[1], name))
    check_estimator(hm.GaussianProcessRegressor(alpha=0.01, optimizer=None), on_skip=None)


@pytest.mark.parametrize("y", [Y, np.c_[Y, 5 + Y**2]], ids=["one target", "two"])
def test_the_regressor_gives_the_same_fit(y):
    params = {"kernel": NOISY, "normalize_y": True, "n_restarts_optimizer": 1, "random_state": 3}
    params["n_targets"] = y[0].size
    ours = hm.GaussianProcessRegressor(**params)
    theirs = gaussian_process.GaussianProcessRegressor(**params)
    np.testing.assert_allclose(ours.sample_y(NEW, 2), theirs.sample_y(NEW, 2))
    ours = pickle.loads(pickle.dumps(ours.fit(X[:70], y[:70])))
    theirs.fit(X[:70], y[:70])

    def results(process):
        for name in "X_train_", "y_train_", "L_", "alpha_", "log_marginal_likelihood_value_":
            yield getattr(process, name)
        yield from (process.kernel_.theta, process.sample_y(NEW, 3))
        yield from process.predict(NEW, return_std=True) + process.predict(NEW, return_cov=True)
        yield from process.log_marginal_likelihood(NOISY.theta, eval_gradient=True)

    for found, expected in zip(results(ours), results(theirs), strict=True):
        assert np.shape(found) == np.shape(expected)
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_the_regressor_on_many_points(monkeypatch):
    monkeypatch.setattr(_workspace, "DENSE_POINTS", 0)
    monkeypatch.setattr(_scikit_learn_process, "_DENSE_DRAWS", 0)
    kernel = 1.0 * sk.RBF([1, 0.3], [(0.01, 100), (0.01, 0.4)]) + sk.WhiteKernel()
    with pytest.warns(exceptions.ConvergenceWarning, match="upper bound 0.4"):
        ours = hm.GaussianProcessRegressor(kernel).fit(X, Y)
    with pytest.warns(exceptions.ConvergenceWarning, match="upper bound 0.4"):
        theirs = gaussian_process.GaussianProcessRegressor(ours.kernel_).fit(X, Y)
    best = theirs.log_marginal_likelihood_value_
    assert theirs.log_marginal_likelihood(ours.kernel_.theta) > best - 0.2
    assert ours.log_marginal_likelihood_value_ == pytest.approx(best, abs=1)

    theta = ours.kernel_.theta - 0.5
    found, expected = (process.log_marginal_likelihood(theta, True) for process in (ours, theirs))
    # A derivative's variance is its information, here up to n / 2, over the 256 probes.
    np.testing.assert_allclose(np.hstack(found), np.hstack(expected), atol=3 * (200 / 256) ** 0.5)
    mean, std = ours.predict(NEW, return_std=True)
    np.testing.assert_allclose((mean, std), theirs.predict(NEW, return_std=True), atol=0.01)
    draws = (ours.sample_y(NEW, 100) - mean[:, None]) / std[:, None]
    assert np.mean(draws**2) == pytest.approx(1, abs=0.1)


def test_white_noise_alone_on_many_points():
    rng = np.random.default_rng(0)
    x, y = rng.random((2001, 1)), rng.normal(size=2001)
    process = hm.GaussianProcessRegressor(sk.WhiteKernel(4.0), optimizer=None).fit(x, y)
    np.testing.assert_allclose(process.predict([[0.5]], return_std=True), [[0], [2]])
    expected = -(y @ y / 4 + len(y) * np.log(8 * np.pi)) / 2
    np.testing.assert_allclose(process.log_marginal_likelihood(), expected)
    assert abs(hm.GaussianProcessRegressor(sk.WhiteKernel(4.0)).sample_y(x).std() - 2) < 0.1
    # Only the unknown mean is left to vary.
    kriging = hm.GaussianProcess(sk.WhiteKernel(4.0), 0, trend=0).fit(x[:100], y[:100])
    np.testing.assert_allclose(np.cov(kriging.sample_y(x[:9], 4000)), 4 / 100, rtol=0.1)
