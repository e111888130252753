"""The gradient on the back end "cuda", against NumPy."""

import sys

import hmglib_py as hm
import numpy as np
import ptxsim
import pytest
from device_stand_ins import library
from hmglib_py.matrix._gradient import Gradient
from hmglib_py.matrix._options import native_options
from point_sets import normal, twins, uniform
from reference import dense_gradient, relative_error
from test_gradient import KERNELS

pytestmark = pytest.mark.skipif(
    "cuda" not in hm.backends(), reason='the back end "cuda" needs a GPU, or ci/simulate'
)


@pytest.mark.parametrize(
    ("kernel", "dimension", "tol", "format"),
    [
        (hm.InverseDistance([1, 2, 0.5]), 3, 1e-2, "spectral"),
        (hm.Gaussian(0.3), 3, 1e-3, "spectral"),
        (hm.ThinPlateSpline(), 2, 1e-5, "spectral"),
        (hm.Matern(0.5, [0.1, 0.3], rotation=0.5), 2, 1e-4, "spectral"),
        (hm.Matern(0.8, 0.2) + 2 * hm.Gaussian(0.4), 2, 1e-9, "spectral"),
        (hm.LogDistance(), 1, 1e-9, "spectral"),
        (hm.Matern(1.5, 0.5), 4, 1e-4, "h2"),
        (hm.Periodic(1.0, 0.4) * hm.Gaussian(0.5), 1, 1e-6, "h"),
    ],
    ids=repr,
)
@pytest.mark.parametrize("square", [True, False])
def test_both_sides_of_a_deep_tree(kernel, dimension, tol, format, square):
    rng = np.random.default_rng(dimension)
    x, y = 1e3 + normal(rng, 200, dimension), None if square else 1e3 + normal(rng, 150, dimension)
    options = {"backend": "cuda", "format": format, "leaf_size": 50 if dimension > 2 else 20}
    gradient = Gradient(kernel, x, y, 10**15, native_options(tol=tol, **options))
    assert (gradient.native.attempts(), gradient.native.is_spectral()) == (1, format == "spectral")
    exact = dense_gradient(kernel, x, y)
    v, g = rng.normal(size=(exact.shape[2], 2)), rng.normal(size=len(exact))
    assert np.linalg.norm(gradient(v) - exact @ v) <= tol * np.linalg.norm(exact)
    assert np.linalg.norm(gradient(g, transposed=True) + exact.T @ g) <= tol * np.linalg.norm(exact)


def test_close_pairs_keep_their_direction():
    x, kernel = twins(np.random.default_rng(0), 200, 2), hm.Matern(0.5, 0.2)
    options = native_options(backend="cuda", format="spectral", leaf_size=20, tol=1e-4)
    got = Gradient(kernel, x, None, 10**15, options)(np.ones(200))
    assert relative_error(got, dense_gradient(kernel, x).sum(2)) <= 1e-4


@ptxsim.needed
@pytest.mark.parametrize("kernel", KERNELS[-5:], ids=repr)
def test_device_arrays_in_and_out(kernel, monkeypatch):
    rng, xp = np.random.default_rng(0), library("cupy")
    monkeypatch.setitem(sys.modules, "cupy", xp)
    x, v = uniform(rng, 40, 2), rng.normal(size=(40, 2))
    got = hm.HMatrix(kernel, xp.make(x)).gradient(xp.make(v))
    assert relative_error(got.values, dense_gradient(kernel, x) @ v) <= 1e-12
