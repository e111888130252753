"""Checks with JAX, which start with its default of 32 bits. See test_interop.py."""

import warnings

import hmglib_py as hm
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import test_util
from numpy.testing import assert_allclose, assert_array_equal
from reference import dense, dense_gradient, relative_error

KERNEL = hm.Matern(1.5, 0.3)
X, V = np.random.default_rng(0).random((2, 300, 2)).astype(np.float32)
EXACT = dense(KERNEL, X.astype(float))


def check_a_solution_has_the_residual_that_it_reports():
    matrix = hm.HMatrix(KERNEL, jnp.asarray(X), tol=1e-13)
    for b in (V, V[:, 0] + 1j * V[:, 1]):
        solution = hm.solve(matrix, jnp.asarray(b), shift=jnp.asarray(2.0**-20))
        assert solution.converged
        assert type(solution.x) is np.ndarray
        assert relative_error(EXACT @ solution.x + 2.0**-20 * solution.x, b) <= 1e-6
    inverse = hm.Preconditioner(matrix, 1e-6)
    assert_array_equal(inverse @ jnp.asarray(V), inverse @ V, strict=True)


def check_products_keep_their_digits():
    matrix, v = hm.HMatrix(KERNEL, jnp.asarray(X), tol=1e-12), jnp.asarray(V)
    for got in (matrix @ v, (v.T @ matrix).T, hm.direct(KERNEL, X.astype(float), v)):
        assert type(got) is np.ndarray
        assert relative_error(got, EXACT @ V) <= 1e-12
    for variance in (1e-60, 1e60):
        got = hm.HMatrix(hm.Matern(1.5, 0.3, variance), X.astype(float)) @ v
        assert relative_error(got / variance, EXACT @ V) <= 1e-6


def check_what_is_fine_in_float32_stays_in_jax():
    for x in (jnp.asarray(X), X.astype(float)):
        for v in (V, V[:, 0] + 1j * V[:, 1]):
            got = hm.HMatrix(KERNEL, x) @ jnp.asarray(v)
            assert isinstance(got, jax.Array)
            assert got.dtype == v.dtype
            assert relative_error(np.asarray(got), EXACT @ v) <= 1e-6
    assert isinstance(hm.direct(KERNEL, jnp.asarray(X), jnp.asarray(V)), jax.Array)


def check_small_dtypes():
    whole = np.round(7 * V)
    matrix = hm.HMatrix(KERNEL, X.astype(float), tol=1e-12)
    for name in ("bfloat16", "float16", "float8_e4m3fn", "float8_e5m2", "uint4", "int32"):
        on_host = whole.astype(getattr(jnp, name))
        for v in (on_host, jnp.asarray(on_host)):
            assert_array_equal(matrix @ v, matrix @ whole, strict=True)
            assert_array_equal(
                hm.direct(KERNEL, v, V.astype(float)), hm.direct(KERNEL, whole, V.astype(float))
            )
            assert_array_equal(hm.solve(matrix, v, shift=1).x, hm.solve(matrix, whole, shift=1).x)
            got, want = (hm.KernelRidge().fit(a, a).predict(a) for a in (v, whole))
            assert_array_equal(got, want)
            assert_array_equal(hm.RBFInterpolator(X, v)(X), hm.RBFInterpolator(X, whole)(X))
    assert hm.Gaussian(jnp.array([1, 2], jnp.bfloat16), jnp.bfloat16(3)) == hm.Gaussian([1, 2], 3)


def check_out_is_refused():
    with pytest.raises(ValueError, match="out is read-only"):
        hm.HMatrix(KERNEL, X).matvec(V, out=jnp.zeros(V.shape))


def check_64_bits_stay_in_jax():
    jax.config.update("jax_enable_x64", True)
    matrix, v = hm.HMatrix(KERNEL, X, tol=1e-12), jnp.asarray(V)
    for got, want in [
        (matrix @ v, matrix @ V),
        (hm.solve(matrix, v, shift=1).x, hm.solve(matrix, V, shift=1).x),
    ]:
        assert isinstance(got, jax.Array)
        assert_array_equal(np.asarray(got), want, strict=True)
    jax.config.update("jax_enable_x64", False)


def check_derivatives_in_32_bits():
    x, v = jnp.asarray(X), jnp.asarray(V[:, 0])
    want = dense_gradient(KERNEL, X) @ V[:, 0]
    assert relative_error(hm.HMatrix(KERNEL, x).gradient(v), want) <= 1e-6
    total = jax.grad(lambda moving: hm.jax.matvec(KERNEL, moving, v, x).sum())
    for got in total(x), jax.jit(total)(x), jax.vmap(total)(jnp.stack([x + 1, x]))[1]:
        assert got.dtype == np.float32
        assert relative_error(got, want) <= 1e-6
    with pytest.raises(ValueError, match="jax_enable_x64"):
        hm.jax.matvec(KERNEL, x, v, tol=1e-9)
    with pytest.raises(ValueError, match=r"v has shape \(3,\)"):
        jax.jit(lambda v: hm.jax.matvec(KERNEL, x, v))(v[:3])
    with pytest.raises(ValueError, match="length_scale"):
        hm.jax.matvec(KERNEL, x, v, length_scale=-1.0)
    with pytest.raises(ValueError, match="do not support JVP"):
        jax.grad(lambda x: total(x).sum())(x)


def check_matvec_rounds_no_points_that_it_need_not():
    whole, v, kernel = np.round(1000 * X).astype(np.int32), V[:, 0], hm.Matern(1.5, 300.0)
    want = dense(kernel, whole) @ v
    for x in whole + 2.0**40, whole + np.int64(2**40), jnp.asarray(whole + 2**30):
        product, transpose = jax.vjp(jax.jit(lambda v, x=x: hm.jax.matvec(kernel, x, v)), v)
        for got in product, transpose(jnp.asarray(v))[0], hm.jax.matvec(kernel, x, v):
            assert got.dtype == np.float32
            assert relative_error(got, want) <= 1e-6
    x, pole = X.astype(float) / 3, hm.InverseDistance()
    got = hm.jax.matvec(pole, jnp.asarray(x), v, x)
    assert relative_error(got, dense(pole, x.astype(np.float32)) @ v) <= 1e-6


def check_matvec_refuses_a_function_that_turns_out_complex():
    with pytest.raises(TypeError, match="kernel is complex"):
        hm.jax.matvec(hm.CustomKernel(lambda X, Y: 1j * X @ Y.T), X[:5], V[:5])


def check_derivatives_in_64_bits():
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)

    def ours(x, v, y, scale, variance, tol=1e-6):
        kernel = hm.RationalQuadratic()
        return hm.jax.matvec(kernel, x, v, y, length_scale=scale, variance=variance, tol=tol)

    def theirs(x, v, y, scale, variance):
        squares = (((x[:, None] - y) / scale) ** 2).sum(2)
        return variance / (1 + squares / 2) @ v

    small = [0.3 + rng.random(shape) for shape in [(7, 3), (5, 2), (5, 3), (3,), ()]]
    test_util.check_grads(jax.jit(lambda *a: ours(*a, tol=1e-12)), small, order=1, modes=["rev"])
    test_util.check_grads(
        lambda v, y, s: ours(y, v, None, s, 2, 1e-12), [*small[1:3], 0.7], 1, ["rev"]
    )

    large = [rng.random(shape) for shape in [(3000, 2), (2500,), (2500, 2), (2,), ()]]
    g = rng.normal(size=3000)
    got, want = (
        jax.jit(jax.grad(lambda *a, f=f: g @ f(*a), range(5)))(*large) for f in (ours, theirs)
    )
    errors = [relative_error(a, np.asarray(b)) for a, b in zip(got, want, strict=True)]
    assert 1e-13 < max(errors) <= 3e-6, errors
    custom = hm.CustomKernel(lambda X, Y: X @ (1 + Y.T))
    by_v = jax.grad(lambda v: hm.jax.matvec(custom, small[0], v).sum())(np.ones(7))
    assert_allclose(by_v, dense(custom, small[0]).sum(0), rtol=1e-6)
    jax.config.update("jax_enable_x64", False)


def main():
    warnings.simplefilter("error")
    for name, check in list(globals().items()):
        if name.startswith("check_"):
            check()
    print("passed")
