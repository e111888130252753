"""RBFInterpolator(neighbors=...) against SciPy's, which solves each neighbourhood on its own."""

import pickle

import hmglib_py as hm
import numpy as np
import pytest
from hmglib_py.estimators import _rbf_neighbours, _workspace
from scipy.interpolate import RBFInterpolator


def cloud(n, dimension=2, seed=0):
    return np.random.default_rng(seed).random((n, dimension))


def assert_matches_scipy(y, x, d=None, atol=1e-9, **arguments):
    d = np.sin(5 * y[:, 0]) + y[:, -1] ** 2 if d is None else d
    ours = hm.RBFInterpolator(y, d, **arguments)
    values, expected = ours(x), RBFInterpolator(y, d, **arguments)(x)
    assert (values.shape, values.dtype) == (expected.shape, expected.dtype)
    np.testing.assert_allclose(values, expected, atol=atol, rtol=0)
    return ours


@pytest.mark.parametrize(
    ("dimension", "arguments"),
    [
        (1, {"neighbors": 1, "kernel": "linear"}),
        (1, {"neighbors": 4, "kernel": "cubic"}),
        (2, {"neighbors": 3}),
        (2, {"neighbors": 20, "smoothing": 1e-2 * cloud(200, 1)[:, 0], "epsilon": 3.0}),
        (2, {"neighbors": 1000, "smoothing": 1e-4}),
        (2, {"neighbors": 30, "degree": 3}),
        (2, {"neighbors": 9, "kernel": "gaussian", "epsilon": 9.0, "degree": -1}),
        (3, {"neighbors": 40, "kernel": "quintic"}),
        (4, {"neighbors": 17, "kernel": "multiquadric", "epsilon": 4.0}),
    ],
)
@pytest.mark.parametrize("targets", [1, 150])
def test_values(dimension, arguments, targets):
    assert_matches_scipy(cloud(200, dimension), cloud(targets, dimension, 1), **arguments)


def test_many_outputs_and_shared_neighbourhoods_in_small_batches(monkeypatch):
    monkeypatch.setattr(_rbf_neighbours, "_BATCH_ENTRIES", 900)
    monkeypatch.setattr(_rbf_neighbours, "_SEARCH_ENTRIES", 900)
    y, x = cloud(14), cloud(2000, seed=1)
    d = (cloud(14, 6, 2) + 1j * cloud(14, 6, 3)).reshape(14, 2, 3) * [1, 0, 1e-3]
    ours = assert_matches_scipy(y, x, d, neighbors=8)
    assert ours(x[:0]).shape == (0, 2, 3)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(ours))(x), ours(x))


def test_ties_on_a_grid_fall_as_in_scipy():
    y = np.indices((12, 12)).reshape(2, -1).T * 1.0
    assert_matches_scipy(y, y[:100] + 0.5, neighbors=7)


@pytest.mark.parametrize("neighbors", [150, 200])
def test_large_neighbourhoods_are_fitted_by_iteration(neighbors, monkeypatch):
    monkeypatch.setattr(_workspace, "DENSE_POINTS", 100)
    assert_matches_scipy(cloud(200), cloud(3, seed=1), atol=1e-5, neighbors=neighbors)


@pytest.mark.parametrize("slope", [0.0, 0.7])
def test_neighbours_on_a_line_are_refused_where_they_are_used(slope):
    along = cloud(50, 1)
    y = np.r_[np.c_[along, slope * along], 5 + cloud(50)]
    ours = assert_matches_scipy(y, 5 + cloud(9, seed=1), neighbors=10)
    with pytest.raises(np.linalg.LinAlgError, match=r"Singular matrix.*rank 2/3"):
        ours([[5.5, 5.5], [0.5, 0.1]])


def test_a_target_beyond_all_distances_is_refused():
    with pytest.raises(ValueError, match="overflow"):
        hm.RBFInterpolator(cloud(50), cloud(50), neighbors=10)([[1e300, 0]])


def test_noise_under_a_flat_kernel_is_smoothed_with_one_warning():
    y, x = cloud(2000), 0.1 + 0.8 * cloud(100, seed=1)
    d = np.c_[y[:, 0], y[:, 1] + 0.1 * np.random.default_rng(2).normal(size=len(y))]
    ours = hm.RBFInterpolator(y, d, neighbors=60, kernel="gaussian", epsilon=0.5)
    with pytest.warns(hm.ConvergenceWarning, match="neighbourhoods.*increase epsilon") as caught:
        np.testing.assert_allclose(ours(x), x, atol=0.15)
    assert len(caught) == 1
