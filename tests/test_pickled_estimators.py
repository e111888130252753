"""Fitted estimators, on their way to files and to other processes."""

import multiprocessing

import hmglib_py as hm
import numpy as np
import pytest
from reference import distances

joblib = pytest.importorskip("joblib")

X, TARGETS = np.split(np.random.default_rng(0).random((1230, 2)), [1200])
Y = np.sin(5 * X[:, 0]) * X[:, 1]


def exponential(x, y):
    return np.exp(-distances(x, y))


@pytest.fixture(scope="module")
def predictors():
    """Bound methods and callables, each of which carries its fitted estimator."""
    kernel = hm.Matern(length_scale=0.2)
    process = hm.GaussianProcess(kernel).fit(X, Y)
    process.predict(TARGETS[:2], return_std=True)
    return [
        process.predict,
        hm.KernelRidge(kernel, alpha=0.1).fit(X, Y).predict,
        hm.KernelRidge(hm.CustomKernel(exponential, symmetric=True), alpha=0.1).fit(X, Y).predict,
        hm.RBFInterpolator(X, Y, smoothing=1e-4),
    ]


def assert_same_predictions(got, predictors):
    np.testing.assert_array_equal(got, [predict(TARGETS) for predict in predictors])
    truth = np.sin(5 * TARGETS[:, 0]) * TARGETS[:, 1]
    assert np.abs(got - truth).max() < 0.1


@pytest.mark.parametrize("mmap_mode", [None, "r"])
def test_joblib_files(predictors, tmp_path, mmap_mode):
    joblib.dump(predictors, tmp_path / "fitted")
    loaded = joblib.load(tmp_path / "fitted", mmap_mode=mmap_mode)
    assert_same_predictions([predict(TARGETS) for predict in loaded], predictors)


def test_joblib_workers(predictors):
    tasks = (joblib.delayed(predict)(TARGETS) for predict in predictors)
    assert_same_predictions(joblib.Parallel(n_jobs=2)(tasks), predictors)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_multiprocessing(predictors):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        got = [pool.apply_async(predict, [TARGETS]).get(120) for predict in predictors]
    assert_same_predictions(got, predictors)


def test_scikit_learn_clones_a_custom_kernel():
    base = pytest.importorskip("sklearn.base")
    estimator = hm.KernelRidge(hm.CustomKernel(exponential, symmetric=True))
    clone = base.clone(estimator)
    assert clone.kernel == estimator.kernel
    assert clone.kernel is not estimator.kernel
