"""hm.logdet and hm.sample, against dense matrices and a Markov chain's closed forms."""

import re

import hmglib_py as hm
import numpy as np
import pytest
from hmglib_py.linalg import _logdet, _sample
from numpy.testing import assert_allclose, assert_array_equal
from reference import UnitVectors, dense


@pytest.fixture
def iterative(monkeypatch):
    monkeypatch.setattr(_logdet, "DENSE_POINTS", 0)
    monkeypatch.setattr(_sample, "DENSE_POINTS", 0)


def points(n, dimension=2):
    return np.random.default_rng(0).random((n, dimension))


def exact_logdet(kernel, x, shift):
    return np.linalg.slogdet(dense(kernel, x) + shift * np.eye(len(x)))[1]


@pytest.mark.parametrize(
    ("kernel", "dimension", "shift", "atol"),
    [
        (hm.Matern(0.5, 0.3, 5.0), 2, 0.0, None),
        (hm.Matern(2.5, 0.2), 3, np.geomspace(1e-3, 1, 1200), None),
        (hm.Matern(1.5, 0.2), 2, 1e-2, 0.1),
        (hm.Gaussian(0.1), 2, 1e-4, None),
    ],
)
def test_logdet_keeps_its_bound(kernel, dimension, shift, atol, iterative):
    x = points(1200, dimension)
    value, error = hm.logdet(hm.HMatrix(kernel, x, tol=1e-9), shift, atol=atol, return_error=True)
    assert abs(value - exact_logdet(kernel, x, shift)) <= error <= (atol or 1.2)


def test_a_markov_chain_of_many_points():
    """The exponential kernel on a line: a value is rho times the last, plus independent noise."""
    x = np.cumsum(np.random.default_rng(0).uniform(0.01, 0.2, 30_000))
    K, rho = hm.HMatrix(hm.Matern(0.5), x, tol=1e-9), np.exp(-np.diff(x))[:, None]
    value, error = hm.logdet(K, return_error=True)
    assert abs(value - np.log(1 - rho**2).sum()) <= error < 1
    draws = hm.sample(K, 3, seed=0)
    innovations = (draws[1:] - rho * draws[:-1]) / np.sqrt(1 - rho**2)
    assert_allclose(np.cov(np.c_[innovations[1:], innovations[:-1]].T), np.eye(6), atol=0.03)


@pytest.mark.parametrize(
    ("kernel", "shift", "tol"),
    [
        (hm.Matern(0.5, 0.3, 5.0), np.linspace(0, 1, 300), 1e-6),
        (hm.Matern(2.5, 0.3, 1e-9), 0.0, 1e-10),
        (hm.Gaussian(0.3), 0.0, 1e-6),
    ],
)
@pytest.mark.parametrize("dense_points", [0, 2000])
def test_the_covariance_of_draws(kernel, shift, tol, dense_points, monkeypatch):
    monkeypatch.setattr(_sample, "DENSE_POINTS", dense_points)
    x = points(300)
    draws = hm.sample(hm.HMatrix(kernel, x, tol=tol, format="h2"), 300, shift, UnitVectors())
    expected = dense(kernel, x) + shift * np.eye(300)
    assert_allclose(draws @ draws.T, expected, atol=1e-3 * expected.max(), rtol=0)


def test_a_loose_matrix_warns_and_names_a_tol_that_serves(iterative):
    x, kernel = points(1500), hm.Matern(1.5, 0.3)
    K, expected = hm.HMatrix(kernel, x, tol=1e-3, format="spectral"), exact_logdet(kernel, x, 0.002)
    with pytest.warns(hm.ConvergenceWarning, match="determinant may err.*build K with tol") as seen:
        value, error = hm.logdet(K, 0.002, return_error=True)
    assert abs(value - expected) <= error
    tol = float(re.search(r"with tol=(\S+)", str(seen[0].message))[1])
    assert abs(hm.logdet(hm.HMatrix(kernel, x, tol=tol), 0.002) - expected) <= 1.5
    with pytest.warns(hm.ConvergenceWarning, match="covariance may err.*build K with tol"):
        hm.sample(K, seed=0)
    with pytest.warns(hm.ConvergenceWarning, match="above atol=1e-06; loosen atol"):
        hm.logdet(hm.HMatrix(kernel, x, tol=1e-13), 0.1, atol=1e-6)


def test_an_iteration_that_stops_early_warns(iterative, monkeypatch):
    K = hm.HMatrix(hm.Gaussian(0.1), points(600, 3), tol=1e-10)
    for module, function in (_logdet, hm.logdet), (_sample, hm.sample):
        monkeypatch.setattr(module, "MOST_ITERATIONS", 1)
        with pytest.warns(hm.ConvergenceWarning, match="increase shift"):
            function(K, shift=1e-4)


@pytest.mark.parametrize("n", [0, 100, 2100])
def test_a_matrix_from_entries(n):
    x = np.arange(float(n))
    K = hm.HMatrix.from_entries(lambda i, j: 0.5 ** abs(i[:, None] - j), x, symmetric=True)
    assert hm.logdet(K) == pytest.approx(max(n - 1, 0) * np.log(0.75), abs=1e-3 * n)
    assert hm.sample(K).shape == (n, 1)
    assert_array_equal(hm.sample(K, 2, seed=5), hm.sample(K, 2, seed=5))


@pytest.mark.parametrize("function", [hm.logdet, hm.sample])
def test_what_is_no_covariance_is_refused(function):
    x = points(2100)
    with pytest.raises(TypeError, match="must be an HMatrix"):
        function(np.eye(3))
    with pytest.raises(ValueError, match="must be symmetric"):
        function(hm.HMatrix(hm.Gaussian(), x[:9], x[9:18]))
    with pytest.raises(ValueError, match="must not be negative"):
        function(hm.HMatrix(hm.Gaussian(), x[:9]), shift=-1)


@pytest.mark.parametrize("function", [hm.logdet, hm.sample])
@pytest.mark.parametrize("n", [50, 2100])
def test_an_indefinite_kernel_is_named_as_the_cause(function, n):
    x = points(n)
    for K, shift in [
        (hm.HMatrix(hm.Linear(), x), 0.1),
        (hm.HMatrix(-hm.Gaussian(), x), 0.0),
        (hm.HMatrix(hm.Periodic(period=0.5, radial=True), x), 0.1),
        (
            hm.HMatrix.from_entries(
                lambda i, j: 1.0 * (abs(i[:, None] - j) < 2), np.arange(n), symmetric=True
            ),
            0.1,
        ),
    ]:
        with pytest.raises(np.linalg.LinAlgError, match=r"not positive.*choose another kernel$"):
            function(K, shift=shift)


def test_a_singular_covariance_is_cured_by_a_shift():
    custom = hm.CustomKernel(lambda x, y: x @ y.T, symmetric=True)
    for kernel, advice in (hm.Gaussian(), "; increase shift"), (custom, "or increase shift"):
        K = hm.HMatrix(kernel, np.ones(3))
        with pytest.raises(np.linalg.LinAlgError, match=advice):
            hm.logdet(K)
        assert hm.logdet(K, shift=1) == pytest.approx(np.log(4))
