"""The three methods for a likelihood's gradient, against dense formulas."""

import hmglib_py as hm
import numpy as np
import pytest
from hmglib_py.estimators._likelihood import Likelihood
from hmglib_py.estimators._model import Model
from hmglib_py.estimators._parameters import own_parameters
from reference import restricted_loss

COMPOSED = hm.Matern(0.8, [0.3, 0.1], 2.0, rotation=0.4) * hm.Periodic(2.0, 0.3) + 0.5
COMPOSED += hm.RationalQuadratic(0.2, 1.5, 0.3)


def problem(kernel, n, terms, targets=2, threads=None):
    rng = np.random.default_rng(0)
    x, noise = rng.random((n, 2)), rng.uniform(0.02, 0.1, n)
    y = np.linalg.cholesky(kernel(x) + np.diag(noise)) @ rng.normal(size=(n, targets))
    parameters = own_parameters(Model(kernel, x, noise, "noise", {"threads": threads}, False))
    basis = np.linalg.qr(np.c_[np.ones(n), x])[0][:, :terms]
    return Likelihood(parameters, y, basis), parameters.given, y, basis


def differences(function, point):
    return np.array([function(point + h) - function(point - h) for h in 1e-5 * np.eye(len(point))])


def test_each_degree_of_freedom_is_one_parameter():
    assert problem(COMPOSED, 5, 0)[0].parameters.names == [
        "k1__k1__k1__length_scale[0]",
        "k1__k1__k1__length_scale[1]",
        "k1__k1__k1__variance",
        "k1__k1__k2__length_scale",
        "k1__k1__k2__period",
        "k1__k2__value",
        "k2__length_scale",
        "k2__alpha",
        "k2__variance",
        "k1__k1__k1__rotation",
        "noise",
    ]


@pytest.mark.parametrize("terms", [0, 3])
def test_exact_methods(terms):
    likelihood, point, y, basis = problem(COMPOSED, 90, terms)

    def covariance(at):
        model = likelihood.parameters.model(at)
        return model.kernel(model.x) + np.diag(model.shift)

    def loss(at):
        return restricted_loss(covariance(at), y, basis)

    # With all earlier points for neighbours, Vecchia's approximation is exact.
    for method in likelihood.dense, likelihood.vecchia(90, point):
        found = method(point, True)
        assert found.loss == method(point, False).loss == pytest.approx(loss(point), rel=1e-11)
        np.testing.assert_allclose(found.gradient, differences(loss, point) / 2e-5, 1e-4, 1e-4)
    ratios = np.linalg.solve(covariance(point), differences(covariance, point) / 2e-5)
    np.testing.assert_allclose(found.information, np.einsum("aij,bji", ratios, ratios), 1e-4, 1e-4)


def test_vecchia_with_few_neighbours():
    kernel = hm.Matern(0.5, [0.2, 0.1])
    likelihood, point, y, basis = problem(kernel, 700, 1, threads=1)
    method = likelihood.vecchia(24, point)
    found = method(point, True)
    expected = differences(lambda at: method(at, False).loss, point) / 2e-5
    np.testing.assert_allclose(found.gradient, expected, atol=1e-3)
    exact = restricted_loss(likelihood.parameters.model(point).dense(), y, basis)
    assert 1e-3 < abs(found.loss - exact) < 10

    threaded = problem(kernel, 700, 1, threads=3)[0].vecchia(24, point)(point, True)
    np.testing.assert_array_equal(threaded.gradient, found.gradient)
    # Neighbours are kept for a longer scale, and not for another shape.
    kept = likelihood.neighbourhoods(24, point)
    assert likelihood.neighbourhoods(24, point + np.array([2, 2.2, 0, 1])) is kept
    assert likelihood.neighbourhoods(24, point + np.array([2, 0, 0, 0])) is not kept


@pytest.mark.parametrize(
    ("kernel", "n"), [(hm.Gaussian(0.2), 900), (hm.Matern(2.5, 0.3, 1e5) * hm.Gaussian() + 1, 300)]
)
def test_probes_err_by_a_fraction_of_a_standard_error(kernel, n):
    likelihood, point, *_ = problem(kernel, n, 3)
    exact, found = likelihood.dense(point, True), likelihood.probed(point, 0)
    error = found.gradient - exact.gradient
    assert error @ np.linalg.solve(exact.information + 1e-3 * np.eye(len(error)), error) < 0.3
    np.testing.assert_allclose(found.information.diagonal(), exact.information.diagonal(), 0.2)


def test_a_singular_covariance_has_an_infinite_loss():
    likelihood, point, *_ = problem(hm.Gaussian(3.0), 100, 0)
    point[-1] = -100
    for method in likelihood.dense, likelihood.vecchia(24, point):
        assert method(point, True).loss == np.inf
    assert likelihood.probed(point, 0).failed
