"""Sums, products and powers of kernels as objects: their values, parameters and copies."""

import copy
import pickle

import hmglib_py as hm
import numpy as np
import pytest
from hmglib_py.kernels import _structure
from reference import dense

X, Y = np.random.default_rng(0).random((2, 20, 2))
A, B = hm.Matern(0.5, [0.3, 0.1], rotation=0.4), hm.RationalQuadratic(0.4, 2.0, 3.0)
COMPOSED = (A + 2) * hm.Periodic(0.8, 0.5) - B**2 / 4


def test_operators_act_entry_by_entry():
    a, b = A(X, Y), B(X, Y)
    np.testing.assert_allclose(b, dense(B, X, Y), rtol=1e-13)
    for kernel, want in [
        (np.float64(2) * A + B, 2 * a + b),
        (sum([A, B, A]), 2 * a + b),
        (1 - A * B / 4, 1 - a * b / 4),
        (-3 * (A - B) ** 3, -3 * (a - b) ** 3),
        ((A + 1) * (B - 0.5) * 2, (a + 1) * (b - 0.5) * 2),
    ]:
        np.testing.assert_allclose(kernel(X, Y), want, atol=1e-12)
    assert 2 * hm.Gaussian(3.0) == hm.Gaussian(3.0, variance=2)


def test_the_columns_of_a_rotation_are_the_axes_of_the_length_scales():
    along, across = [np.cos(0.4), np.sin(0.4)], [-np.sin(0.4), np.cos(0.4)]
    assert hm.Matern(0.5, [0.3, 0.1], rotation=np.c_[along, across]) == A
    np.testing.assert_allclose(A([along, across], [[0, 0]]).ravel(), np.exp([-1 / 0.3, -1 / 0.1]))


def test_the_models_are_those_of_scikit_learn():
    theirs = pytest.importorskip("sklearn.gaussian_process.kernels")
    rings = theirs.ExpSineSquared(0.7, 0.3)
    np.testing.assert_allclose(hm.Periodic(0.7, 0.3, radial=True)(X, Y), rings(X, Y), rtol=1e-12)
    per_axis = rings(X[:, :1], Y[:, :1]) * rings(X[:, 1:], Y[:, 1:])
    np.testing.assert_allclose(hm.Periodic(0.7, 0.3)(X, Y), per_axis, rtol=1e-12)
    other = (theirs.ConstantKernel(2) + theirs.RBF(0.3)) ** 2
    np.testing.assert_allclose(((2 + hm.Gaussian(0.3)) ** 2)(X), other(X), rtol=1e-13)


def test_copies_are_equal_and_independent():
    assert eval(repr(COMPOSED), vars(hm)) == COMPOSED == pickle.loads(pickle.dumps(COMPOSED))
    changed = copy.copy(COMPOSED)
    changed.k1.k2.period = 0.25
    assert changed == copy.copy(COMPOSED).set_params(k1__k2__period=0.25) != COMPOSED
    assert COMPOSED.get_params()["k1__k2__period"] == 0.5
    assert pytest.importorskip("sklearn.base").clone(COMPOSED) == COMPOSED


def test_parameters_as_a_vector():
    kernel = A - B**2
    names, values = _structure.parameters(kernel)
    assert dict(zip(names, values, strict=True)) == {
        "k1__length_scale[0]": 0.3,
        "k1__length_scale[1]": 0.1,
        "k1__variance": 1,
        "k2__k1__value": 1,
        "k2__k2__kernel__length_scale": 0.4,
        "k2__k2__kernel__alpha": 2,
        "k2__k2__kernel__variance": 3,
    }
    assert _structure.with_parameters(kernel, np.arange(1, 8)) == (
        hm.Matern(0.5, [1, 2], 3, rotation=0.4) - 4 * hm.RationalQuadratic(5, 6, 7) ** 2
    )
    assert [(t.coefficient, len(t.factors)) for t in _structure.terms(kernel)] == [(1, 1), (-9, 2)]


def test_neighbours_are_close_under_every_factor():
    separable = hm.Matern(0.5, [0.1, 1e6]) * hm.Gaussian([1e6, 4]) + hm.Periodic(period=1e-3)
    np.testing.assert_allclose(_structure.in_length_scales(separable, X), X / [0.1, 4])
    turned = _structure.in_length_scales(A + hm.Gaussian(9.0), X)
    np.testing.assert_allclose(hm.Matern(0.5)(turned), A(X))


@pytest.mark.parametrize(
    ("kernel", "at_zero", "definite_up_to", "possible"),
    [
        (A * B + 2, 5, 4, True),
        (hm.Spherical() * hm.Wendland() + hm.Periodic(), 2, 3, True),
        (hm.Periodic(radial=True), 1, 1, True),
        (B - A, 2, 0, True),
        (A - B, -2, 0, False),
        (B + hm.Linear(), 3, 0, False),
        (B * hm.InverseDistance() + hm.Multiquadric(), 1, 0, False),
    ],
)
def test_what_estimators_may_assume(kernel, at_zero, definite_up_to, possible):
    assert _structure.diagonal(kernel) == at_zero == kernel(X[:1]).item()
    assert sum(_structure.is_definite(kernel, axes) for axes in (1, 2, 3, 4)) == definite_up_to
    assert _structure.may_be_definite(kernel) == possible


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: 0 * A, ValueError, "multiplier must be finite and not 0"),
        (lambda: A / 0, ValueError, "divisor"),
        (lambda: A + np.nan, ValueError, "finite"),
        (lambda: A * "2", TypeError, "combines with"),
        (lambda: np.ones(2) * A, TypeError, "combines with"),
        (lambda: A**0.5, ValueError, "exponent must be a whole number"),
        (lambda: hm.Sum(A, 2), TypeError, "k2 must be a kernel"),
        (lambda: (A + B).set_params(k2__nu=1), ValueError, "no parameter 'nu'"),
        (lambda: hm.Wendland(k=4), ValueError, "k must be"),
        (lambda: hm.Periodic(period=0), ValueError, "period must be positive"),
        (lambda: hm.Gaussian([1, 2], rotation=[[1, 1], [0, 1]]), ValueError, "orthogonal"),
        (lambda: hm.Gaussian([1, 2, 3], rotation=0.1), ValueError, "rotation turns 2 axes"),
    ],
)
def test_bad_parameters(make, error, words):
    with pytest.raises(error, match=words):
        make()
