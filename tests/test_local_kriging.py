"""Standard deviations where near neighbours do not suffice: right, and without a solve."""

import hmglib_py as hm
import numpy as np
import pytest
from hmglib_py.estimators import _local_kriging, _posterior, _summaries, _variance, _workspace
from numpy.testing import assert_allclose
from reference import dense
from scipy.linalg import cholesky, solve_triangular

N = 2400


@pytest.fixture
def only_local(monkeypatch):
    """No factorisation, no solve, and no neighbourhood of all the data."""
    sizes, init = [], _local_kriging.Neighbourhood.__init__

    def counted(self, summaries, sites):
        init(self, summaries, sites)
        sizes.append(len(self._noise))

    monkeypatch.setattr(_local_kriging.Neighbourhood, "__init__", counted)
    monkeypatch.setattr(_posterior.Covariance, "_factors", None)
    monkeypatch.setattr(_workspace, "MOST_OPERATIONS", 0)
    monkeypatch.setattr(_variance, "_Solves", None)
    monkeypatch.setattr(_local_kriging, "_ITERATION_COST", 1e9)
    yield
    assert max(sizes, default=0) < 0.7 * N


def scattered(dimension):
    return np.random.default_rng(0).random((N, dimension))


def lines():
    return np.c_[np.tile(np.linspace(0, 1, N // 6), 6), np.repeat(np.linspace(0, 1, 6), N // 6)]


def ring():
    x = np.random.default_rng(0).random((2 * N, 2))
    return x[np.linalg.norm(x - 0.5, axis=1) > 0.3][:N]


def covariance(matrix, noise, x, targets):
    lower = cholesky(matrix(x, x) + np.diag(np.broadcast_to(noise, len(x))), lower=True)
    whitened = solve_triangular(lower, matrix(x, targets), lower=True)
    return matrix(targets, targets) - whitened.T @ whitened


@pytest.mark.parametrize(
    ("x", "kernel", "noise"),
    [
        (lines(), hm.Matern(1.5, 0.3), 1e-5),
        (lines() + 1e6, hm.Matern(2.5, [0.5, 0.2], 7.0), np.geomspace(1e-2, 10, N)),
        (ring(), hm.Matern(0.5, 0.3), 0.0),
        (ring(), hm.Matern(1.5, 1.0), 0.5),
        (ring(), hm.Gaussian(0.12), 1e-6),
        (scattered(1), hm.Matern(1.5, 0.2), np.r_[np.zeros(9), np.full(N - 9, 0.1)]),
        (scattered(3), hm.Matern(2.5, 1.0), 0.3),
        (scattered(3), hm.Gaussian(0.4), 1e-2),
    ],
)
def test_gaps_and_crowds(x, kernel, noise, only_local):
    rng = np.random.default_rng(1)
    targets = np.r_[x.min(axis=0) + rng.uniform(-0.1, 1.1, (200, x.shape[1])), x[-20:] + 1e-6]
    expected = covariance(lambda a, b: dense(kernel, a, b), noise, x, targets)
    process = hm.GaussianProcess(kernel, noise).fit(x, np.zeros(N))
    assert_allclose(process.predict(targets, True)[1], expected.diagonal() ** 0.5, rtol=0.01)


@pytest.mark.parametrize("noise", [1e-3, 1.0])
def test_a_sum_of_two_scales_with_turned_axes(noise, only_local):
    x, targets = ring(), np.random.default_rng(1).uniform(0.4, 0.6, (150, 2))
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    short, long = hm.Matern(1.5, [0.6, 0.2], 0.5), hm.Gaussian(2.0, 9.0)
    kernel = hm.Matern(1.5, [0.6, 0.2], 0.5, rotation=turn) + long
    expected = covariance(
        lambda a, b: dense(short, a @ turn, b @ turn) + dense(long, a, b), noise, x, targets
    )
    process, std = hm.GaussianProcess(kernel, noise).fit(x, x[:, 0]), expected.diagonal() ** 0.5
    assert_allclose(process.predict(targets, True)[1], std, rtol=0.01)
    got = process.predict(targets, return_cov=True)[1]
    assert_allclose((got - expected) / np.outer(std, std), 0, atol=0.02)


def test_the_data_themselves_are_certain_without_noise(only_local):
    x = scattered(2)
    assert (
        not hm.GaussianProcess(hm.Matern(1.5, 0.1), 0.0).fit(x, x[:, 0]).predict(x, True)[1].any()
    )


def test_summaries_that_are_too_coarse_are_noticed(monkeypatch):
    monkeypatch.setattr(_summaries, "_SUMMARIES", _summaries._Cut(0.5, 0.5, 1))
    x, targets, kernel = scattered(2), scattered(2)[:150] * 0.99, hm.Matern(2.5, 0.8)
    expected = covariance(lambda a, b: dense(kernel, a, b), 1.0, x, targets).diagonal() ** 0.5
    process = hm.GaussianProcess(kernel, 1.0).fit(x, x[:, 0])
    assert_allclose(process.predict(targets, True)[1], expected, rtol=0.01)


def test_a_covariance_by_solves(monkeypatch):
    monkeypatch.setattr(_local_kriging, "_ROUNDS", ())
    monkeypatch.setattr(_workspace, "MOST_OPERATIONS", 0)
    x, targets, kernel = ring(), scattered(2)[:20], hm.Matern(1.5, 0.2)
    expected = covariance(lambda a, b: dense(kernel, a, b), 1e-3, x, targets)
    got = hm.GaussianProcess(kernel, 1e-3).fit(x, x[:, 0]).predict(targets, return_cov=True)[1]
    std = expected.diagonal() ** 0.5
    assert_allclose((got - expected) / np.outer(std, std), 0, atol=0.01)
