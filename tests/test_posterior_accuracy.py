"""Means, deviations, likelihoods and interpolants on the fast path, where data make them hard."""

import warnings

import hmglib_py as hm
import numpy as np
import pytest
from hmglib_py.estimators import _fit, _local_kriging, _model, _workspace
from reference import dense
from scipy.interpolate import RBFInterpolator
from scipy.linalg import cholesky, solve_triangular

N = 1200


@pytest.fixture
def fast_path(monkeypatch):
    """Treats small problems as large ones: nothing dense, and only a low rank is factorised."""
    monkeypatch.setattr(_workspace, "DENSE_POINTS", 0)
    monkeypatch.setattr(_workspace, "MOST_OPERATIONS", N**3 / 4)
    monkeypatch.setattr(_fit, "COMPRESSION_OPERATIONS", 2 * (N / 4) ** 2)


def field(x):
    return np.sin(6 * x[:, 0]) * x[:, -1] + np.cos(4 * x[:, -1])


def points(n, dimension):
    """Points around a hole, and targets among them, in the hole, outside, and on two of them."""
    rng = np.random.default_rng(dimension)
    x = rng.random((2 * n, dimension))
    x = x[np.linalg.norm(x - 0.5, axis=1) > 0.1][:n]
    outside = rng.uniform(-0.3, 1.3, (8, dimension))
    return x, np.r_[rng.random((12, dimension)), outside, [[0.5] * dimension], x[:2]]


def noise_of(n):
    return np.random.default_rng(7).normal(size=n)


def by_cholesky(kernel, noise, x, y, targets):
    lower = cholesky(dense(kernel, x) + noise * np.eye(len(x)), lower=True)
    k, z = (solve_triangular(lower, b, lower=True) for b in (dense(kernel, x, targets), y))
    likelihood = -z @ z / 2 - np.log(lower.diagonal()).sum() - len(x) / 2 * np.log(2 * np.pi)
    return k.T @ z, np.sqrt(kernel.variance - np.sum(k**2, axis=0)), likelihood


def by_features(scale, noise, x, y, targets):
    """The same for a Gaussian kernel, by QR on its Fourier series, which subtracts no variances."""
    both, features = np.r_[x, targets], np.ones((len(x) + len(targets), 1))
    for axis in both.T:
        step = 2 * np.pi / (np.ptp(axis) + 9 * scale)
        k = (np.arange(9 / scale / step) + 0.5) * step
        weights = np.sqrt(step * scale * (2 / np.pi) ** 0.5 * np.exp(-((k * scale) ** 2) / 2))
        waves = np.c_[weights * np.cos(np.outer(axis, k)), weights * np.sin(np.outer(axis, k))]
        u, s, _ = np.linalg.svd(waves, full_matrices=False)
        waves = (u * s)[:, s > 1e-10 * s[0]]
        features = (features[:, :, None] * waves[:, None, :]).reshape(len(both), -1)
    n, m = len(x), features.shape[1]
    r = np.linalg.qr(np.r_[np.c_[features[:n], y], noise**0.5 * np.eye(m, m + 1)], mode="r")
    half = solve_triangular(r[:m, :m], features[n:].T, trans="T")
    log_determinant = 2 * np.log(abs(r.diagonal()[:m])).sum() + (n - m) * np.log(noise)
    likelihood = -(r[m, m] ** 2 / noise + log_determinant + n * np.log(2 * np.pi)) / 2
    return half.T @ r[:m, m], noise**0.5 * np.linalg.norm(half, axis=0), likelihood


def assert_matches(process, y, targets, expected):
    mean, std = process.predict(targets, return_std=True)
    value, error = process.log_marginal_likelihood(return_std=True)
    np.testing.assert_allclose(mean, expected[0], atol=1e-4 * y.std(), rtol=0)
    np.testing.assert_allclose(std, expected[1], rtol=1e-2)
    assert value == pytest.approx(expected[2], abs=4 * error + 0.02, rel=1e-8)
    assert error < 5 + 1e-6 * abs(value)


@pytest.mark.parametrize("noise", [1e-10, 1e-6, 1e-3, 1.0])
@pytest.mark.parametrize(
    ("kernel", "dimension"),
    [
        (hm.Gaussian(0.05), 1),
        (hm.Gaussian(0.4, 3.0), 2),
        (hm.Gaussian(0.08), 3),
        (hm.Matern(0.5, 0.3), 2),
        (hm.Matern(1.5, 0.3), 1),
        (hm.Matern(2.5, 0.3), 2),
        (hm.Matern(2.5, [0.3, 0.5, 0.2]), 3),
        (hm.RationalQuadratic(0.3), 1),
    ],
)
def test_kernels_and_noises(kernel, dimension, noise, fast_path):
    x, targets = points(N, dimension)
    y = field(x) + noise**0.5 * noise_of(N)
    process = hm.GaussianProcess(kernel, noise).fit(x, y)
    assert_matches(process, y, targets, by_cholesky(kernel, noise, x, y, targets))


@pytest.mark.parametrize(
    ("n", "dimension", "scale", "noise"),
    [
        (20_000, 2, 0.3, 1e-6),
        (20_000, 2, 0.4, 3e-10),
        # At the edge of float64, where the worst of many targets errs by 1%, and so may warn.
        pytest.param(
            20_000, 2, 0.4, 1e-10, marks=pytest.mark.filterwarnings("ignore:.*give to 1%")
        ),
        (60_000, 1, 0.05, 1e-9),
    ],
)
def test_tiny_variances_of_many_points(n, dimension, scale, noise):
    x, targets = points(n, dimension)
    y = field(x) + noise**0.5 * noise_of(n)
    process = hm.GaussianProcess(hm.Gaussian(scale), noise).fit(x, y)
    assert_matches(process, y, targets, by_features(scale, noise, x, y, targets))


@pytest.mark.parametrize("exact_products", [True, False])
@pytest.mark.parametrize("noise", [1e-9, 1e-6])
def test_tiny_variances_by_iteration_alone(noise, exact_products, fast_path, monkeypatch):
    monkeypatch.setattr(_workspace, "MOST_OPERATIONS", 0)
    monkeypatch.setattr(_local_kriging, "_ROUNDS", ())
    if not exact_products:
        monkeypatch.setattr(_model, "_EXACT_ENTRIES", 0)
    x, targets = points(3000, 2)
    y = field(x) + noise**0.5 * noise_of(3000)
    process = hm.GaussianProcess(hm.Gaussian(0.3), noise).fit(x, y)
    assert process._covariance.workspace.factorisation(np.inf) is None
    assert_matches(process, y, targets, by_features(0.3, noise, x, y, targets))


def test_a_dense_factorisation_rescues_a_failed_iteration(monkeypatch):
    monkeypatch.setattr(_workspace, "DENSE_POINTS", 0)
    (x, targets), kernel = points(N, 3), hm.Gaussian(0.3)
    monkeypatch.setattr(_fit, "COMPRESSION_OPERATIONS", 0)
    monkeypatch.setattr(_fit, "FIRST_ITERATIONS", 2)
    process = hm.GaussianProcess(kernel, 1e-9).fit(x, field(x))
    assert_matches(process, field(x), targets, by_cholesky(kernel, 1e-9, x, field(x), targets))


@pytest.mark.parametrize("noise", [1e-10, 3e-11, 1e-11])
def test_variances_near_rounding_are_right_or_warn(noise):
    x, targets = np.split(np.random.default_rng(2100).random((2500, 2)), [2100])
    process = hm.GaussianProcess(hm.Gaussian(0.5), noise).fit(x, np.sin(3 * x[:, 0]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        std = process.predict(targets, return_std=True)[1]
    error = np.abs(std / by_features(0.5, noise, x, x[:, 0], targets)[1] - 1).max()
    warned = any("standard deviations" in str(item.message) for item in caught)
    assert error <= 0.01 or warned
    assert not (warned and noise == 1e-10)


@pytest.mark.parametrize("n", [300, 2100])
def test_variances_below_rounding_warn_and_are_not_zero(n):
    x, targets = points(n, 1)
    process = hm.GaussianProcess(hm.Gaussian(0.3), 1e-13).fit(x, np.ones(n))
    with pytest.warns(hm.ConvergenceWarning, match="standard deviations.*increase noise"):
        std = process.predict(targets[:12], return_std=True)[1]
    assert 0 < std.min() < 1e-6


@pytest.mark.parametrize("n", [300, 2100])
def test_a_value_without_noise_is_certain(n):
    x = points(n, 2)[0]
    process = hm.GaussianProcess(hm.Matern(0.5, 0.3), 0.0).fit(x, field(x))
    assert not process.predict(x[:5], return_std=True)[1].any()


@pytest.mark.parametrize("data", ["offset", "decades"])
@pytest.mark.parametrize("kernel", [hm.Gaussian(0.2), hm.Matern(1.5, 0.3)])
def test_offsets_and_decades(kernel, data, fast_path):
    x, targets = points(N, 2)
    y = 101_325 + field(x) + 0.05 * noise_of(N) if data == "offset" else np.exp(14 * x[:, 0])
    expected = by_cholesky(kernel, 0.0025, x, y, targets)
    assert_matches(hm.GaussianProcess(kernel, 0.0025).fit(x, y), y, targets, expected)
    ridge = hm.KernelRidge(kernel, 0.0025).fit(x, y)
    np.testing.assert_allclose(ridge.predict(targets), expected[0], atol=1e-4 * y.std(), rtol=0)


@pytest.mark.parametrize("n", [500, 2500])
@pytest.mark.parametrize("estimator", [hm.GaussianProcess, hm.KernelRidge])
def test_rounding_that_grows_away_from_the_points_warns_there(estimator, n):
    x = points(n, 1)[0]
    fitted = estimator(hm.Gaussian(0.3), 1e-10).fit(x, 1e5 + field(x))
    expected = by_features(0.3, 1e-10, x, 1e5 + field(x), x[:9])[0]
    np.testing.assert_allclose(fitted.predict(x[:9]), expected, atol=1e-4, rtol=0)
    with pytest.warns(hm.ConvergenceWarning, match="rounding.*subtract the data's mean"):
        fitted.predict([[1.5]])


def test_an_offset_that_float64_cannot_carry_warns():
    x = points(400, 2)[0]
    with pytest.warns(hm.ConvergenceWarning, match="offset.*subtract their mean"):
        hm.KernelRidge(hm.Matern(1.5, 0.3), 1e-3).fit(x, 1e12 + field(x))


@pytest.mark.parametrize(("kernel", "dimension"), [("thin_plate_spline", 2), ("linear", 3)])
def test_interpolants_meet_small_values(kernel, dimension, fast_path):
    x, targets = points(N, dimension)
    y = np.exp(14 * x[:, 0] + 0.3 * noise_of(N))
    spline, targets = hm.RBFInterpolator(x, y, kernel=kernel), targets[:12]
    np.testing.assert_allclose(spline(x), y, rtol=2e-3)
    np.testing.assert_allclose(spline(targets), RBFInterpolator(x, y, kernel=kernel)(targets), 2e-3)


def test_small_values_that_cannot_be_met_warn_but_a_decay_to_zero_does_not(fast_path):
    x = points(N, 2)[0]
    with pytest.warns(hm.ConvergenceWarning, match="decades.*logarithm"):
        hm.RBFInterpolator(x, np.exp(30 * x[:, 0] + 0.3 * noise_of(N)))
    bump = np.exp(-200 * np.sum((x - 0.3) ** 2, axis=1))
    np.testing.assert_allclose(hm.RBFInterpolator(x, bump)(x), bump, atol=1e-5)


@pytest.mark.parametrize("n", [200, 2100])
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_scales(scale, n):
    x, targets = points(n, 2)
    y, root = field(x) + 0.1 * noise_of(n), scale**0.5

    def results(x_unit=1.0, y_unit=1.0, variance=1.0, **options):
        kernel = hm.Matern(1.5, 0.3 * x_unit, variance)
        process = hm.GaussianProcess(kernel, 0.01 * variance, **options).fit(x * x_unit, y * y_unit)
        mean, std = process.predict(targets * x_unit, return_std=True)
        likelihood = process.log_marginal_likelihood() + n / 2 * np.log(variance)
        return np.r_[mean / y_unit, std / y_unit, likelihood]

    plain, normalised = results(), results(normalize_y=True)
    np.testing.assert_allclose(results(x_unit=scale), plain, atol=1e-3)
    np.testing.assert_allclose(results(y_unit=root, variance=scale), plain, atol=1e-3)
    np.testing.assert_allclose(results(y_unit=scale, normalize_y=True), normalised, atol=1e-3)
    ridge = hm.KernelRidge(hm.Matern(1.5, 0.3), 0.01).fit(x, y * scale)
    np.testing.assert_allclose(ridge.predict(targets) / scale, plain[: len(targets)], atol=1e-5)
    with pytest.raises(ValueError, match="range of float64"):
        results(y_unit=scale, variance=1 / scale)
    for options in {}, {"kernel": "cubic"}, {"neighbors": 20}:
        spline = hm.RBFInterpolator(x * scale, field(x) / scale, **options)
        expected = RBFInterpolator(x, field(x), **options)(targets[:12])
        np.testing.assert_allclose(spline(targets[:12] * scale) * scale, expected, atol=1e-4)


def advice_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    assert caught
    assert {item.filename for item in caught} == {__file__}
    return " ".join(str(item.message) for item in caught)


def test_warnings_advise_only_what_the_call_offers(fast_path, monkeypatch):
    x, y = points(300, 2)[0], noise_of(300)
    x[1] = x[0] + 1e-9
    cubic = advice_of(lambda: hm.RBFInterpolator(x, y, kernel="cubic"))
    gaussian = advice_of(lambda: hm.RBFInterpolator(x, y, kernel="gaussian", epsilon=1.0))
    ridge = advice_of(lambda: hm.KernelRidge(hm.Gaussian(), 0.0).fit(x, y))
    solve = advice_of(lambda: hm.solve(hm.HMatrix(hm.Cubic(), x, tol=1e-14), y))
    many_axes = np.random.default_rng(0).random((1100, 12))
    crowded = advice_of(lambda: hm.RBFInterpolator(many_axes, many_axes[:, 0] ** 2))
    monkeypatch.setattr(_workspace, "MOST_OPERATIONS", 0)
    monkeypatch.setattr(_fit, "FIRST_ITERATIONS", 1)
    monkeypatch.setattr(_fit, "MOST_ITERATIONS", 2)
    slow = advice_of(lambda: hm.GaussianProcess(hm.Matern(2.5, 0.2), 1e-4).fit(x, y))
    assert "increase epsilon" in gaussian
    assert "shorten the length scale" in ridge
    assert "not converged after 2 steps" in slow
    assert "dimensions" in crowded
    for text in cubic, gaussian, solve, crowded:
        assert "length scale" not in text
    for text in cubic, gaussian, ridge, slow, crowded:
        assert not any(word in text for word in (" tol", "allow more", "shift", "build"))
