"""Each kernel's values, and its parameters."""

import copy
import pickle

import hmglib_py as hm
import numpy as np
import pytest
from reference import FORMULAS, dense, matern, worst_error

RADII = np.r_[0, np.geomspace(1e-12, 30, 400)]


def values(kernel, radii, backend):
    return hm.direct(kernel, radii, [1.0], [0.0], backend=backend)


@pytest.mark.parametrize("name", FORMULAS)
def test_values_from_tiny_to_huge_distances(backend, name):
    kernel = getattr(hm, name)(length_scale=0.5, variance=3.0)
    radii = np.r_[RADII / 2, np.geomspace(1e-60, 1e60, 41)]
    want = dense(kernel, radii, [0.0])[:, 0]
    np.testing.assert_allclose(values(kernel, radii, backend), want, rtol=1e-12, atol=1e-290)


@pytest.mark.parametrize(
    ("kernel", "at_0", "at_2"),
    [
        (hm.Gaussian(), 1, 0.1353352832366127),
        (hm.Matern(0.5), 1, 0.1353352832366127),
        (hm.Matern(1.0, 2**0.5), 1, 0.2797317636330449),  # 2 K_1(2)
        (hm.RationalQuadratic(alpha=2), 1, 0.25),
        (hm.InverseMultiquadric(), 1, 5**-0.5),
        (hm.Multiquadric(), 1, 5**0.5),
        (hm.ThinPlateSpline(), 0, 2.772588722239781),
        (hm.Linear(), 0, 2),
        (hm.Cubic(), 0, 8),
        (hm.InverseDistance(), 0, 0.5),
        (hm.LogDistance(), 0, 0.6931471805599453),
        (hm.Yukawa(), 0, 0.06766764161830635),
    ],
    ids=repr,
)
def test_known_values(backend, kernel, at_0, at_2):
    np.testing.assert_allclose(values(kernel, [0, 2], backend), [at_0, at_2], rtol=1e-13)


@pytest.mark.parametrize("nu", [1e-6, 0.01, 0.25, 0.499999, 0.5, 0.75, 1, 2, 2.5, 3.5, 7.3, 20])
def test_matern_against_bessel_functions(backend, nu):
    radii = np.r_[RADII, [1e-30, 1e-100] if nu < 1 else []]
    got = values(hm.Matern(nu), radii, backend)
    np.testing.assert_allclose(got, matern(radii, nu), rtol=1e-11)


@pytest.mark.parametrize("nu", [50, 171.5, 1e3, 1e6, 1e12, 1e19, 1e300])
def test_smooth_matern_against_its_mixture_of_gaussians(backend, nu):
    """Bessel functions overflow here. The squared length scale has a gamma distribution."""
    u = np.linspace(-25, 25, 501) / np.sqrt(nu)
    weights = np.exp(nu * (u - np.expm1(u)))
    radii = RADII[RADII < 8]
    want = np.exp(-np.outer(radii**2 / 2, np.exp(-u))) @ weights / weights.sum()
    np.testing.assert_allclose(values(hm.Matern(nu), radii, backend), want, rtol=1e-11)


def test_matern_of_infinite_smoothness_is_the_gaussian(backend):
    got = values(hm.Matern(np.inf), RADII, backend)
    np.testing.assert_array_equal(got, values(hm.Gaussian(), RADII, backend))


@pytest.mark.parametrize("alpha", [1e-6, 0.3, 40, 1e8, 1e15, 1e30])
def test_rational_quadratic_of_any_alpha(backend, alpha):
    kernel = hm.RationalQuadratic(alpha=alpha)
    want = dense(kernel, RADII, [0.0])[:, 0]
    np.testing.assert_allclose(values(kernel, RADII, backend), want, rtol=1e-12)


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize("unit", [1e-30, 1e-4, 1e4, 1e30])
def test_compression_far_from_the_length_scale(build, name, unit):
    x = unit * np.random.default_rng(0).random((200, 2))
    kernel = getattr(hm, name)()
    assert worst_error(build(kernel, x), dense(kernel, x)) <= 1e-6


def test_the_conventions_are_those_of_scikit_learn(backend):
    theirs = pytest.importorskip("sklearn.gaussian_process.kernels")
    x, scales = np.random.default_rng(0).random((30, 2)), [0.3, 2.0]
    for kernel, other in [
        (hm.Gaussian(scales), theirs.RBF(scales)),
        (hm.Matern(1.5, scales, 2.0), 2.0 * theirs.Matern(scales, nu=1.5)),
        (hm.Matern(3.2, 0.4), theirs.Matern(0.4, nu=3.2)),
        (hm.RationalQuadratic(0.4, 1.7), theirs.RationalQuadratic(0.4, 1.7)),
    ]:
        got = hm.direct(kernel, x, np.eye(30), backend=backend)
        np.testing.assert_allclose(got, other(x), rtol=1e-11)


def test_parameters_can_be_read_set_and_copied():
    kernel = hm.Matern(2.5, [1, 2])
    assert kernel.get_params() == {"nu": 2.5, "length_scale": [1, 2], "variance": 1.0}
    assert pickle.loads(pickle.dumps(kernel)) == kernel == hm.Matern(2.5, np.array([1.0, 2.0]))
    assert copy.copy(kernel).set_params(nu=0.5) == hm.Matern(0.5, [1, 2]) != kernel
    assert hm.Linear() != hm.Cubic()


def test_a_refused_parameter_leaves_the_kernel_as_it_was():
    kernel = hm.Gaussian(2.0)
    with pytest.raises(ValueError, match="length_scale"):
        kernel.set_params(variance=3, length_scale=-1)
    with pytest.raises(ValueError, match="no parameter 'nu'"):
        kernel.set_params(nu=1)
    assert kernel == hm.Gaussian(2.0)
