"""Fits whose matrix is singular in float64, or nearly: flat kernels, and points that crowd."""

import pickle

import hmglib_py as hm
import numpy as np
import pytest
from hmglib_py.estimators import _fit, _model, _solver, _workspace
from reference import dense
from scipy.interpolate import RBFInterpolator
from scipy.linalg import cho_factor, cho_solve

N = 1500


@pytest.fixture
def large(monkeypatch):
    """Treats small problems as large ones, which have no dense factorisation or exact product."""
    monkeypatch.setattr(_workspace, "DENSE_POINTS", 0)
    monkeypatch.setattr(_workspace, "factorise", lambda *_: None)
    monkeypatch.setattr(_workspace.Workspace, "can_eliminate", False)
    monkeypatch.setattr(_fit, "COMPRESSION_OPERATIONS", 8 * (N / 6) ** 2)
    monkeypatch.setattr(_model, "_EXACT_ENTRIES", N * N // 2)


def cloud(n, dimension=2, seed=0):
    return np.random.default_rng(seed).random((n, dimension))


def inside(dimension):
    return 0.1 + 0.8 * cloud(200, dimension, 1)


def field(x):
    return np.sin(6 * x[:, 0]) * x[:, -1] + np.cos(4 * x[:, -1])


def noise(n):
    return 0.1 * np.random.default_rng(2).normal(size=n)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize(
    ("kernel", "dimension", "epsilon", "degree"),
    [
        ("gaussian", 1, 3, 0),
        ("gaussian", 1, 150, -1),
        ("gaussian", 2, 1.5, 2),
        ("gaussian", 2, 6, -1),
        ("gaussian", 2, 10, 0),
        ("multiquadric", 1, 100, 0),
        ("multiquadric", 2, 1, -1),
        ("multiquadric", 2, 3, 1),
        ("inverse_multiquadric", 2, 2.5, 0),
        ("inverse_quadratic", 2, 0.7, -1),
        ("inverse_quadratic", 3, 0.7, 1),
    ],
)
def test_flat_kernels_meet_smooth_data(kernel, dimension, epsilon, degree, large):
    x, new = cloud(N, dimension), inside(dimension)
    spline = hm.RBFInterpolator(x, field(x), kernel=kernel, epsilon=epsilon, degree=degree)
    assert spline.iterations < 200
    assert rms(spline(x) - field(x)) < 1.1e-6 * rms(field(x))
    np.testing.assert_allclose(spline(new), field(new), atol=5e-5)


def test_a_gaussian_beyond_the_dense_fallback():
    x, new = cloud(12_000), cloud(300, seed=1)
    spline = hm.RBFInterpolator(x, field(x), kernel="gaussian", epsilon=2.0)
    np.testing.assert_allclose(spline(new), field(new), atol=2e-5)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(spline))(new), spline(new))


def test_what_the_data_leave_open_warns_there(large):
    x = cloud(N)
    spline = hm.RBFInterpolator(x, field(x), kernel="gaussian", epsilon=3.0)
    with pytest.warns(hm.ConvergenceWarning, match="at 1 of 2 targets"):
        spline([[0.5, 0.5], [1.5, 1.5]])


def test_a_small_dense_fit_does_not_doubt_its_constant():
    x, new = cloud(400), inside(2)
    spline = hm.RBFInterpolator(x, field(x), kernel="gaussian", epsilon=2.0)
    np.testing.assert_allclose(spline(new), field(new), atol=1e-5)


def test_an_ill_conditioned_interpolant_is_scipys(large):
    x, new, options = cloud(N), cloud(200, seed=1), {"kernel": "gaussian", "epsilon": 17.0}
    expected = RBFInterpolator(x, field(x), **options)(new)
    np.testing.assert_allclose(hm.RBFInterpolator(x, field(x), **options)(new), expected, atol=1e-4)


@pytest.mark.parametrize("estimator", [hm.GaussianProcess, hm.KernelRidge])
def test_tiny_noise_needs_no_factorisation(estimator, large):
    x, new, kernel = cloud(N), cloud(200, seed=1), hm.Gaussian(0.08)
    weights = cho_solve(cho_factor(dense(kernel, x) + 1e-10 * np.eye(N)), field(x))
    fitted = estimator(kernel, 1e-10).fit(x, field(x))
    assert fitted.n_iter_ < 150
    np.testing.assert_allclose(fitted.predict(new), dense(kernel, new, x) @ weights, atol=1e-5)


def test_a_smooth_custom_kernel_without_a_shift(large):
    x, new = cloud(600), inside(2)
    kernel = hm.CustomKernel(hm.Gaussian(0.3), symmetric=True)
    np.testing.assert_allclose(
        hm.KernelRidge(kernel, 0.0).fit(x, field(x)).predict(new), field(new), atol=1e-5
    )


def test_no_noise_with_a_trend(large):
    x, new = cloud(N), inside(2)
    process = hm.GaussianProcess(hm.Gaussian(0.3, 50.0), 0.0, trend=1).fit(x, field(x))
    np.testing.assert_allclose(process.predict(new), field(new), atol=1e-5)


@pytest.mark.parametrize(
    ("kernel", "epsilon", "n"),
    [("gaussian", 2, N), ("gaussian", 9, N), ("multiquadric", 4, N), ("gaussian", 7, 400)],
)
def test_noise_that_cannot_be_met_is_smoothed_in_its_own_column(kernel, epsilon, n, request):
    if n == N:
        request.getfixturevalue("large")
    x, new = cloud(n), inside(2)
    d = np.c_[field(x) + noise(n), field(x), np.zeros(n)]
    with pytest.warns(hm.ConvergenceWarning, match="smoothed; increase smoothing"):
        spline = hm.RBFInterpolator(x, d, kernel=kernel, epsilon=epsilon)
    values = spline(new)
    assert rms(values[:, 0] - field(new)) < 0.1
    np.testing.assert_allclose(values[:, 1:], np.c_[field(new), np.zeros(200)], atol=1e-3)
    assert spline.residual == pytest.approx(rms(spline(x)[:, 0] - d[:, 0]) / d[:, 0].std(), 0.01)


def test_a_kernel_that_rounds_to_a_constant_gives_the_mean():
    x = cloud(50)
    with pytest.warns(hm.ConvergenceWarning, match="increase epsilon"):
        spline = hm.RBFInterpolator(x, field(x), kernel="gaussian", epsilon=1e-12)
    np.testing.assert_allclose(spline(x), field(x).mean(), atol=1e-2)


def with_twins(n, count, gap):
    x = cloud(n)
    x[:count] = x[-count:] + gap * np.random.default_rng(3).normal(size=(count, 2))
    return x


@pytest.mark.parametrize("count", [5, N // 2])
def test_twins_that_agree_do_no_harm(count, large):
    x, new = with_twins(N, count, 1e-10), inside(2)
    spline = hm.RBFInterpolator(x, field(x))
    assert spline.iterations < 20
    expected = RBFInterpolator(x[count:], field(x[count:]))(new)
    np.testing.assert_allclose(spline(new), expected, atol=1e-5)


@pytest.mark.parametrize(("kernel", "n"), [("thin_plate_spline", N), ("cubic", 300)])
def test_twins_in_conflict_are_averaged_and_the_rest_is_met(kernel, n, request):
    if n == N:
        request.getfixturevalue("large")
    x = with_twins(n, 5, 1e-11)
    d = field(x) + np.r_[np.ones(5), np.zeros(n - 5)] / 10
    with pytest.warns(hm.ConvergenceWarning, match="smoothed.*merge close points"):
        values = hm.RBFInterpolator(x, d, kernel=kernel)(x)
    np.testing.assert_allclose(values[:5], d[:5] - 0.05, atol=1e-3)
    np.testing.assert_allclose(values[5:-5], d[5:-5], atol=1e-3)


@pytest.mark.parametrize("unit", [1.0, 4e5])
def test_rough_values_at_close_places_are_met_in_any_unit(unit, large):
    x, d = unit * with_twins(N, 20, 2e-5), field(cloud(N)) + noise(N)
    spline = hm.RBFInterpolator(x, d)
    assert spline.iterations < 40
    assert rms(spline(x) - d) < 1e-6 * rms(d)
    np.testing.assert_allclose(
        spline(unit * inside(2)), RBFInterpolator(x / unit, d)(inside(2)), atol=1e-4
    )


def test_tracks_take_as_few_iterations_as_even_points():
    along, track = cloud(8000, 1), np.arange(8000) % 12
    starts, ends = cloud(12, seed=1)[track], cloud(12, seed=2)[track]
    x = starts + along * (ends - starts) + 0.03 * np.sin(9 * along + 6 * ends)
    spline = hm.RBFInterpolator(x, field(x))
    assert spline.iterations <= 10
    np.testing.assert_allclose(spline(x), field(x), atol=2e-5)


def test_a_spline_that_just_misses_rtol_still_interpolates(large):
    x, d = with_twins(N, 20, 2e-5), field(cloud(N)) + noise(N)
    with pytest.warns(hm.ConvergenceWarning, match="above rtol"):
        spline = hm.RBFInterpolator(x, d, rtol=1e-10)
    assert rms(spline(x) - d) < 2e-6


def test_a_few_heavy_weights_are_summed_exactly(large):
    x, kernel = with_twins(N, 3, 1e-7), hm.ThinPlateSpline()
    w = noise(N)[:, None]
    w[:3], w[-3:] = 1e7, -1e7
    workspace = _workspace.Workspace(_model.Model(kernel, x, np.zeros(N), "smoothing", {}, False))
    loose, expected = workspace.matrix(1e-6) @ w, dense(kernel, x) @ w
    assert sorted(_model.heaviest(w, 1e-3)) == [0, 1, 2, N - 3, N - 2, N - 1]
    assert rms(workspace.sharpened(w, 1e-3).apply(w) - expected) < 1e-3 * rms(loose - expected)
    np.testing.assert_allclose(workspace.model.evaluate(x, w, 1e-15), expected, atol=1e-7)
    # An error in one heavy row counts, although a sample of the rows would hardly meet it.
    values = expected + np.eye(N, 1)
    found = _solver.Iterate(w, values, np.zeros(1), np.zeros(1), tol=1e-6)
    checked = _solver.Solver(workspace, x[:, :0])._with_heavy_rows(found, np.zeros(N))
    assert checked.residuals == pytest.approx(N**-0.5, rel=1e-4)
