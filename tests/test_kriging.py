"""Trends, posterior covariances and draws of a GaussianProcess, against dense formulas."""

import itertools
import pickle

import hmglib_py as hm
import numpy as np
import pytest
from hmglib_py.estimators import _fit, _simulation, _workspace
from numpy.testing import assert_allclose, assert_array_equal
from reference import UnitVectors, dense
from scipy.linalg import null_space
from scipy.stats import multivariate_normal


@pytest.fixture(params=["dense", "fast"])
def path(request, monkeypatch):
    """On the fast path, small problems count as large ones, and only a low rank is factorised."""
    if request.param == "fast":
        monkeypatch.setattr(_workspace, "DENSE_POINTS", 0)
        monkeypatch.setattr(_workspace, "MOST_OPERATIONS", 1e7)
        monkeypatch.setattr(_fit, "COMPRESSION_OPERATIONS", 2e4)
        monkeypatch.setattr(_simulation, "_FEW_TARGETS", 0)
    return request.param


def survey(n=400):
    """Points around a hole and their values, and targets in it, among them and outside."""
    rng = np.random.default_rng(0)
    x = rng.random((2 * n, 2))
    x = x[np.linalg.norm(x - 0.5, axis=1) > 0.15][:n]
    y = 7 + 3 * x[:, 0] + np.sin(6 * x[:, 0]) * x[:, 1]
    return x, y, np.r_[rng.uniform(0.4, 0.6, (8, 2)), rng.uniform(-0.4, 1.4, (12, 2))]


def powers(x, degree):
    pairs = itertools.product(range(3), repeat=2)
    columns = [
        x[:, 0] ** i * x[:, 1] ** j for i, j in pairs if degree is not None and i + j <= degree
    ]
    return np.reshape(columns, (-1, len(x))).T


def kriging(kernel, noise, degree, x, y, targets):
    """The mean and covariance from the kriging system with Lagrange multipliers."""
    p = powers(x, degree)
    matrix = dense(kernel, x) + np.diag(np.broadcast_to(noise, len(x)))
    right = np.r_[dense(kernel, x, targets), powers(targets, degree).T]
    weights = np.linalg.solve(np.block([[matrix, p], [p.T, 0 * p.T @ p]]), right)
    return weights[: len(x)].T @ y, dense(kernel, targets) - right.T @ weights


def assert_covariance(got, expected, rtol=0.02):
    std = np.sqrt(expected.diagonal())
    assert_allclose(got / np.outer(std, std), expected / np.outer(std, std), atol=rtol, rtol=0)


@pytest.mark.parametrize(
    ("kernel", "noise", "degree"),
    [
        (hm.Matern(0.5, 0.3, 4.0), 0.0, 0),
        (hm.Matern(1.5, [0.1, 0.2]), np.geomspace(1e-4, 1, 400), 1),
        (hm.Matern(2.5, 0.2, 1e-3), 1e-7, None),
        (hm.Gaussian(0.6), 1e-8, 2),
    ],
)
def test_mean_deviation_covariance_and_likelihood(kernel, noise, degree, path):
    x, y, targets = survey()
    process = hm.GaussianProcess(kernel, noise, trend=degree).fit(x, y)
    mean, covariance = kriging(kernel, noise, degree, x, y, targets)
    assert_allclose(process.predict(targets), mean, atol=1e-4 * y.std(), rtol=1e-4)
    assert_allclose(process.predict(targets, True)[1], covariance.diagonal() ** 0.5, rtol=0.01)
    got = process.predict(targets, return_cov=True)[1]
    assert_covariance(got, covariance)
    assert_array_equal(got, got.T)

    contrasts = np.eye(len(x)) if degree is None else null_space(powers(x, degree).T)
    lower = np.linalg.cholesky(contrasts.T @ (dense(kernel, x) + noise * np.eye(400)) @ contrasts)
    whitened = np.linalg.solve(lower, contrasts.T @ y)
    expected = multivariate_normal.logpdf(whitened).sum() - np.log(lower.diagonal()).sum()
    value, error = process.log_marginal_likelihood(return_std=True)
    assert value == pytest.approx(expected, abs=4 * error + 0.02, rel=1e-6)


@pytest.mark.parametrize("degree", [0, 1])
def test_against_pykrige(degree, path):
    pykrige = pytest.importorskip("pykrige")
    x, y, targets = survey()
    # Its exponential model has a range of three length scales. Its variance includes the nugget.
    model = {"psill": 2.0, "range": 0.6, "nugget": 0.1}
    if degree:
        peer = pykrige.UniversalKriging(
            *x.T, y, "exponential", model, drift_terms=["regional_linear"]
        )
    else:
        peer = pykrige.OrdinaryKriging(*x.T, y, "exponential", model)
    expected, variance = peer.execute("points", *targets.T)
    process = hm.GaussianProcess(hm.Matern(0.5, 0.2, 2.0), 0.1, trend=degree).fit(x, y)
    mean, std = process.predict(targets, return_std=True)
    assert_allclose(mean, expected, atol=1e-4)
    assert_allclose(std, np.sqrt(variance - 0.1), rtol=0.01)


@pytest.mark.parametrize(
    ("kernel", "noise", "degree"),
    [
        (hm.Matern(0.5, 0.3, 4.0), 0.0, 1),
        (hm.Matern(2.5, 0.2, 1e-3), np.geomspace(1e-8, 1e-4, 150), None),
        (hm.Gaussian(0.3), 1e-4, 0),
    ],
)
def test_the_covariance_of_draws(kernel, noise, degree, path):
    x, y, targets = survey(150)
    process = hm.GaussianProcess(kernel, noise, trend=degree)
    repeated = np.r_[x, x[:3]]
    prior = process.sample_y(repeated, len(repeated), UnitVectors())
    assert_covariance(prior @ prior.T, dense(kernel, repeated), 1e-3)

    count = len(targets) + (path == "fast") * len(x)
    draws = process.fit(x, y).sample_y(targets, count, UnitVectors())
    errors = draws - process.predict(targets)[:, None]
    assert_covariance(errors @ errors.T, kriging(kernel, noise, degree, x, y, targets)[1], 5e-3)


def test_draws_on_many_points_honour_data_without_noise():
    x, y, _ = survey(2100)
    targets = np.r_[x[:50], np.random.default_rng(1).random((2100, 2))]
    process = hm.GaussianProcess(hm.Matern(0.5, 0.01), 0.0, trend=0).fit(x, y)
    mean, std = process.predict(targets, return_std=True)
    draws = process.sample_y(targets, 4)
    assert_allclose(draws[:50], np.tile(y[:50, None], 4), atol=1e-4)
    assert np.std((draws - mean[:, None])[50:] / std[50:, None]) == pytest.approx(1, abs=0.04)


def test_draws_too_fine_for_float64_take_the_covariance_or_warn(monkeypatch):
    monkeypatch.setattr(_simulation, "_FEW_TARGETS", 0)
    (x, y, _), kernel = survey(150), hm.Gaussian(0.5)
    process, targets = hm.GaussianProcess(kernel, 1e-10).fit(x, y), x[:20] * 0.99
    errors = process.sample_y(targets, 20, UnitVectors()) - process.predict(targets)[:, None]
    assert_covariance(errors @ errors.T, kriging(kernel, 1e-10, None, x, y, targets)[1])
    monkeypatch.setattr(_simulation, "_MOST_TARGETS", 0)
    with pytest.warns(hm.ConvergenceWarning, match="covariance may err.*increase noise"):
        process.sample_y(targets)


def test_a_constant_has_no_spread_to_resolve():
    """The trend's first column is constant, and so may be a target."""
    x = np.random.default_rng(0).random((9000, 1))
    y = np.c_[np.full(len(x), 0.1**0.5), x]
    process = hm.GaussianProcess(hm.Matern(1.5, 0.1), trend=1).fit(x, y)
    assert_allclose(process.predict([[3.0]], True)[0], [[0.1**0.5, 3]])
    assert process._covariance._solved_trend[0].tol > 1e-12


def test_several_targets_in_their_own_units(path):
    x, y, targets = survey()
    y, kernel = np.c_[y, 1e3 * x[:, 1] ** 2 - 5e4], hm.Matern(1.5, 0.3)
    process = hm.GaussianProcess(kernel, 1e-3, trend=1, normalize_y=True).fit(x, y)
    process = pickle.loads(pickle.dumps(process))
    expected, unit = kriging(kernel, 1e-3, 1, x, y, targets)
    mean, covariance = process.predict(targets, return_cov=True)
    draws = process.sample_y(targets, 40, random_state=np.random.RandomState(0))
    assert (covariance.shape, draws.shape) == ((20, 20, 2), (20, 2, 40))
    for k, spread in enumerate(y.std(axis=0)):
        assert_allclose(mean[:, k], expected[:, k], atol=1e-4 * spread, rtol=0)
        assert_covariance(covariance[..., k], unit * spread**2)
        whitened = np.linalg.solve(np.linalg.cholesky(unit), draws[:, k] - expected[:, k, None])
        assert np.sqrt(np.mean(whitened**2)) == pytest.approx(spread, rel=0.1)


def test_seeds_and_empty_targets():
    x, y, targets = survey(50)
    for process in hm.GaussianProcess(), hm.GaussianProcess(trend=0).fit(x, y):
        assert_array_equal(process.sample_y(targets, 2), process.sample_y(targets, 2))
        assert (process.sample_y(targets, 2, 1) != process.sample_y(targets, 2)).all()
        assert process.sample_y(targets[:0], 2).shape == (0, 2)
    assert process.predict(targets[:0], return_cov=True)[1].shape == (0, 0)


def test_bad_requests_name_their_cause():
    x, y, targets = survey(50)
    for trend in "linear", 1.0, True, -1:
        with pytest.raises((TypeError, ValueError), match="trend must be None or a"):
            hm.GaussianProcess(trend=trend).fit(x, y)
    with pytest.raises(ValueError, match="6 terms, but X has only 5"):
        hm.GaussianProcess(trend=2).fit(x[:5], y[:5])
    with pytest.raises(np.linalg.LinAlgError, match="do not determine a trend of degree 1"):
        hm.GaussianProcess(trend=1).fit(x[:, [0, 0]], y)
    with pytest.raises(ValueError, match="at most one of return_std and return_cov"):
        hm.GaussianProcess().fit(x, y).predict(targets, True, True)
    with pytest.raises(ValueError, match="n_samples must be a whole number"):
        hm.GaussianProcess().sample_y(targets, 0)
    with pytest.raises(ValueError, match="symmetric and definite"):
        hm.GaussianProcess(hm.Cubic()).sample_y(targets)


@pytest.mark.parametrize(
    "kernel", [hm.Periodic(1.0, 0.5, radial=True), hm.Gaussian(0.3) - hm.Gaussian(0.05) / 2]
)
def test_an_indefinite_kernel_is_named_as_the_cause(path, kernel):
    x, y, targets = survey(200)
    custom = hm.GaussianProcess(hm.CustomKernel(kernel.__call__, symmetric=True))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_workspace, "MOST_OPERATIONS", 1e13)
        mean = custom.fit(x, y).predict(targets)
    weights = np.linalg.solve(kernel(x) + 0.01 * np.eye(len(x)), y)
    assert_allclose(mean, kernel(targets, x) @ weights, atol=1e-4 * np.abs(mean).max())
    for call in (
        lambda: hm.GaussianProcess(kernel).fit(x, y),
        lambda: hm.GaussianProcess(kernel).sample_y(x),
        lambda: custom.predict(targets, return_std=True),
        custom.log_marginal_likelihood,
    ):
        with pytest.raises(np.linalg.LinAlgError, match="no covariance; choose another kernel"):
            call()


def test_a_transect_in_map_coordinates_determines_no_plane():
    along = np.linspace(0, 1, 50)
    x = np.array([5e5, 5e6]) + np.outer(along, [1234.567, 765.4321])
    process = hm.GaussianProcess(hm.Matern(1.5, 300.0), trend=1)
    for rounded in x, (x - x[0]).astype(np.float32):
        with pytest.raises(np.linalg.LinAlgError, match="do not determine a trend"):
            process.fit(rounded, along)
    x[::2, 0] += 0.01
    assert_allclose(process.fit(x, x[:, 0] - 5e5).predict([[5e5 + 10, 5e6]]), 10, atol=1e-3)
