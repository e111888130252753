import pickle
import subprocess
import sys

import hmglib_py as hm
import numpy as np
import pytest
from hmglib_py.estimators import _fit, _local_kriging, _workspace
from reference import dense
from scipy.optimize import minimize

pytest.importorskip("sklearn")
from sklearn import gaussian_process, kernel_ridge
from sklearn.gaussian_process import kernels
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator


def sample(n, dimension=2, noise=0.1):
    """Noisy values, on points with a hole in the middle."""
    rng = np.random.default_rng(0)
    x = rng.random((2 * n, dimension))
    x = x[np.linalg.norm(x - 0.5, axis=1) > 0.15][:n]
    return x, np.sin(6 * x[:, 0]) * np.cos(5 * x[:, -1]) + noise * rng.normal(size=n)


def targets(dimension=2, count=150):
    """In the hole, among the points and outside them."""
    return np.random.default_rng(1).uniform(-0.1, 1.1, (count, dimension))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("estimator", [hm.KernelRidge, hm.GaussianProcess])
def test_scikit_learn_conventions(estimator):
    check_estimator(estimator())


def test_grid_search_over_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), hm.KernelRidge(hm.Gaussian(), 0.1))
    grid = {"kernelridge__kernel__length_scale": [1e-3, 0.7, 1e3]}
    search = GridSearchCV(pipeline, grid, cv=3).fit(*sample(300))
    assert search.best_params_ == {"kernelridge__kernel__length_scale": 0.7}
    assert search.best_score_ > 0.9


@pytest.mark.parametrize("n", [300, 4000])
def test_kernel_ridge_matches_scikit_learn(n):
    x, y = sample(n)
    y, alpha = np.c_[y, 1e3 * x[:, 0], y**2], np.array([1e-2, 1e-4, 1e-2])
    weights = np.random.default_rng(2).uniform(0.5, 2, n)
    ours = hm.KernelRidge(hm.Gaussian(0.1), alpha).fit(x, y, weights)
    theirs = kernel_ridge.KernelRidge(alpha, kernel="rbf", gamma=50).fit(x, y, weights)
    error = ours.predict(targets()) - theirs.predict(targets())
    assert (np.abs(error) <= 1e-4 * np.abs(y).max(axis=0)).all()
    assert ours.residual_ <= 1e-6
    assert (ours.n_iter_ > 1) == (n > _workspace.DENSE_POINTS)
    copy = pickle.loads(pickle.dumps(ours))
    np.testing.assert_array_equal(copy.predict(targets()), ours.predict(targets()))


def test_many_predictions_are_compressed():
    x, y = sample(4500)
    model, new = hm.KernelRidge(hm.Matern(1.5, 0.2), 1e-3).fit(x, y), targets(count=4500)
    exact = hm.direct(model.kernel, new, model.dual_coef_, x)
    np.testing.assert_allclose(model.predict(new), exact, atol=1e-5, rtol=0)


def test_a_first_tol_that_is_too_loose_is_tightened(monkeypatch):
    monkeypatch.setattr(_fit.Solver, "choose_tol", lambda *arguments: 1e-4)
    monkeypatch.setattr(_fit, "LOOSEST_TOL", 1e-4)
    x, y = sample(2500)
    model = hm.KernelRidge(hm.Matern(1.5, 0.2), 1e-4).fit(x, y)
    residual = y - dense(model.kernel, x) @ model.dual_coef_ - 1e-4 * model.dual_coef_
    assert model.n_iter_ > 1
    assert np.linalg.norm(residual) <= 1e-6 * np.linalg.norm(y)


@pytest.mark.parametrize(
    ("n", "dimension", "kernel", "reference", "noise"),
    [
        (200, 2, hm.Matern(2.5, [0.2, 0.4]), kernels.Matern([0.2, 0.4], nu=2.5), 1e-2),
        (4000, 2, hm.Matern(1.5, 0.1, 2.0), 2.0 * kernels.Matern(0.1, nu=1.5), 1e-2),
        (2500, 2, hm.Gaussian(0.2), kernels.RBF(0.2), 1e-4),
        (2500, 3, hm.Matern(0.5, 1.0), kernels.Matern(1.0, nu=0.5), np.linspace(0.1, 1, 2500)),
    ],
)
def test_gaussian_process_matches_scikit_learn(n, dimension, kernel, reference, noise):
    (x, y), new = sample(n, dimension), targets(dimension, 60)
    y = np.c_[y, 50 + 10 * y[::-1]]
    ours = hm.GaussianProcess(kernel, noise, normalize_y=True).fit(x, y)
    theirs = gaussian_process.GaussianProcessRegressor(
        reference, alpha=noise, optimizer=None, normalize_y=True
    ).fit(x, y)
    value, error = ours.log_marginal_likelihood(return_std=True)
    assert value == pytest.approx(theirs.log_marginal_likelihood_value_, abs=4 * error + 1e-2)
    assert error < 3

    packed = pickle.dumps(ours)
    assert len(packed) < 100 * n + 2000
    ours = pickle.loads(packed)
    (mean, std), (true_mean, true_std) = (gp.predict(new, return_std=True) for gp in (ours, theirs))
    assert (np.abs(mean - true_mean) <= 1e-4 * y.std(axis=0)).all()
    np.testing.assert_allclose(std, true_std, rtol=1e-2)


@pytest.mark.parametrize("rounds", [(), (2,), (2, 16)])
def test_neighbourhoods_that_are_too_small_are_noticed(rounds, monkeypatch):
    monkeypatch.setattr(_local_kriging, "_ROUNDS", rounds)
    (x, y), new, kernel = sample(2100), targets(count=40), hm.Matern(1.5, 0.05)
    cross = dense(kernel, x, new)
    variance = 1 - np.sum(cross * np.linalg.solve(dense(kernel, x) + 1e-2 * np.eye(2100), cross), 0)
    std = hm.GaussianProcess(kernel, 1e-2).fit(x, y).predict(new, return_std=True)[1]
    np.testing.assert_allclose(std, np.sqrt(variance), rtol=1e-2)


@pytest.mark.parametrize("dense_points", [2000, 100])
def test_fitted_parameters_have_the_greatest_likelihood(dense_points, monkeypatch):
    x, n = sample(400)[0], 400

    def covariance(scale, variance, noise):
        return dense(hm.Matern(1.5, scale, variance), x) + noise * np.eye(n)

    def loss(logarithms):
        lower = np.linalg.cholesky(covariance(*np.exp(logarithms)))
        return np.sum(np.linalg.solve(lower, y) ** 2) / 2 + np.log(lower.diagonal()).sum()

    truth = (0.15, 9.0, 0.2)
    y = np.linalg.cholesky(covariance(*truth)) @ np.random.default_rng(3).normal(size=n)
    monkeypatch.setattr(_workspace, "DENSE_POINTS", dense_points)
    kernel = hm.Matern(1.5, 1.0)
    gp = hm.GaussianProcess(kernel, 1e-3, optimize=True).fit(x, y)
    found = np.log([gp.kernel_.length_scale, gp.kernel_.variance, gp.noise_])
    assert loss(found) <= minimize(loss, np.log(truth), method="L-BFGS-B").fun + 0.1
    assert kernel == hm.Matern(1.5, 1.0)


def test_singular_problems_name_their_cure():
    x, y = sample(300)
    with pytest.raises(np.linalg.LinAlgError, match=r"repeated.*rows 7 and 300.*increase noise"):
        hm.GaussianProcess(noise=0).fit(np.r_[x, x[7:8]], np.r_[y, 0])
    with pytest.warns(hm.ConvergenceWarning, match="singular.*increase alpha"):
        hm.KernelRidge(hm.Gaussian(), 0).fit(x, y)


@pytest.mark.parametrize(
    ("estimator", "params", "message"),
    [
        (hm.KernelRidge, {"alpha": -1}, "alpha must not be negative"),
        (hm.KernelRidge, {"alpha": [1, 2]}, "alpha must be a number or"),
        (hm.KernelRidge, {"kernel": "gauss"}, "kernel must be a kernel"),
        (hm.KernelRidge, {"matrix_options": {"tol": 1e-3}}, "not 'tol'"),
        (hm.GaussianProcess, {"noise": np.nan}, "noise has a NaN"),
        (hm.GaussianProcess, {"kernel": hm.Cubic()}, "symmetric and definite"),
    ],
)
def test_a_bad_fit_keeps_the_earlier_one(estimator, params, message):
    fitted = estimator().fit(*sample(50))
    before = fitted.predict(targets())
    with pytest.raises((ValueError, TypeError), match=message):
        fitted.set_params(**params).fit(*sample(50, 3))
    np.testing.assert_array_equal(fitted.predict(targets()), before)


def test_progress_is_shown_only_when_asked(capsys, monkeypatch):
    monkeypatch.setattr("hmglib_py._progress._DELAY_SECONDS", 0)
    hm.KernelRidge().fit(*sample(2100))
    assert capsys.readouterr() == ("", "")
    hm.KernelRidge(progress=True).fit(*sample(2100))
    assert "%|" in capsys.readouterr().err


def test_without_scikit_learn():
    script = """
import sys
sys.modules["sklearn"] = None
import hmglib_py as hm
gp = hm.GaussianProcess(hm.Gaussian(), 1e-9).set_params(kernel__length_scale=0.5)
print(repr(gp)[:48], gp.fit([[0], [1]], [3, 4]).predict([[1]]).round(6))
hm.KernelRidge("rbf").fit([[0], [1]], [3, 4])
try:
    hm.GaussianProcessRegressor().fit([[0], [1]], [3, 4])
except ImportError as error:
    print(str(error)[25:43])
"""
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert output == "GaussianProcess(kernel=Gaussian(length_scale=0.5 [4.]\nneeds scikit-learn\n"
