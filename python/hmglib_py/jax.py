"""Kernel sums that JAX can differentiate and compile, in near-linear time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .kernels._base import Kernel
from .matrix import _adjoint
from .matrix._options import float32_suffices

__all__ = ["matvec"]


def matvec(
    kernel: Kernel | Any,
    x: Any,
    v: Any,
    y: Any = None,
    *,
    length_scale: Any = None,
    variance: Any = None,
    tol: float = 1e-6,
) -> jax.Array:
    """The product z[i] = Σ_j kernel(x[i], y[j]) v[j], differentiable once in all its arrays.

    It works under ``jit``, ``grad`` and ``vmap``. The sums run on the host, through a callback.

    Parameters
    ----------
    kernel : Kernel
        A real kernel. Derivatives by the points or the length scale need a built-in one.
    x, y : jax.Array
        The points, of shape (n, d) or (n,). `y` is `x` by default.
    v : jax.Array
        Real, of shape (m,) or (m, k), with a row for each point of `y`.
    length_scale, variance : jax.Array or float, optional
        They replace the kernel's own. A length scale is a number, or one per axis.
    tol : float
        As for HMatrix. It holds for the product and for the gradients by the points. Below 2e-7
        it needs ``jax_enable_x64``.

    Returns
    -------
    jax.Array
        Of shape (n,) or (n, k). It is float32 if `x`, `y` and `v` are and `tol` is 2e-7 or more,
        and else float64.

    Examples
    --------
    >>> import jax, hmglib_py.jax
    >>> total = lambda x: hmglib_py.jax.matvec(hm.Gaussian(), x, np.ones(2)).sum()
    >>> np.asarray(jax.jit(jax.grad(total))(np.array([0.0, 1.0])), float).round(4)
    array([ 1.2131, -1.2131])
    """
    y = None if y is x else y
    own = _adjoint.checked_kernel(kernel, y is None, length_scale is not None, variance is not None)
    given = {"x": x, "v": v, "y": y, "length_scale": length_scale, "variance": variance}
    arrays = {name: _array(value) for name, value in given.items() if value is not None}
    shapes = {name: _adjoint.Shape(a.shape, jnp.iscomplexobj(a)) for name, a in arrays.items()}
    _adjoint.check_arguments(tol, shapes)
    if not float32_suffices(tol) and jnp.result_type(float) != np.float64:
        raise ValueError(f"float32 cannot keep tol={tol:g}; set jax_enable_x64, or loosen tol")
    z: jax.Array = _matvec(
        own, tol, *(arrays.get(name) for name in ("x", "v", "y", "length_scale"))
    )
    return z if variance is None else arrays["variance"].reshape(()).astype(z.dtype) * z


def _array(value: Any) -> jax.Array:
    array = jnp.asarray(value)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def _on_host(function: Callable[..., Any], results: Any, *arrays: Any) -> Any:
    """function(NumPy arrays), whose results get the shapes and dtypes of `results`."""

    def call(*values: Any) -> Any:
        found = function(*(None if value is None else np.asarray(value) for value in values))
        return jax.tree.map(lambda like, result: np.asarray(result, like.dtype), results, found)

    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        return jax.pure_callback(call, results, *arrays, vmap_method="sequential")
    # A callback would be compiled anew, and would wrap our errors in its own.
    return jax.tree.map(jnp.asarray, call(*arrays))


def _multiply(kernel: Kernel, tol: float, x: Any, v: Any, y: Any, scale: Any) -> Any:
    def product(x: Any, v: Any, y: Any, scale: Any) -> Any:
        return _adjoint.Product(kernel, tol, x, y, scale).matrix() @ v

    least = np.float32 if float32_suffices(tol) else np.float64
    dtype = jnp.result_type(least, *(array.dtype for array in (x, v, y) if array is not None))
    return _on_host(product, jax.ShapeDtypeStruct((len(x), *v.shape[1:]), dtype), x, v, y, scale)


def _forward(kernel: Kernel, tol: float, *arguments: Any) -> tuple[Any, Any]:
    values = [argument and argument.value for argument in arguments]
    # Which of them are wanted is static, and so goes into the tree's structure.
    wanted = {k: () for k, argument in enumerate(arguments) if argument and argument.perturbed}
    return _matvec(kernel, tol, *values), (values, wanted)


def _backward(kernel: Kernel, tol: float, saved: Any, g: Any) -> tuple[Any, ...]:
    values, wanted = saved

    def derivatives(g: Any, x: Any, v: Any, y: Any, scale: Any) -> dict[int, Any]:
        product = _adjoint.Product(kernel, tol, x, y, scale)
        by_x, by_y, by_scale = product.by_points(v, g, (0 in wanted, 2 in wanted, 3 in wanted))
        by_v = product.matrix().T @ g if 1 in wanted else None
        return {k: (by_x, by_v, by_y, by_scale)[k] for k in wanted}

    found = {}
    if not isinstance(g, jax.custom_derivatives.SymbolicZero):
        results = {k: jax.ShapeDtypeStruct(values[k].shape, values[k].dtype) for k in wanted}
        found = _on_host(derivatives, results, g, *values)
    return tuple(found.get(k) for k in range(len(values)))


_matvec = jax.custom_vjp(_multiply, nondiff_argnums=(0, 1))
_matvec.defvjp(_forward, _backward, symbolic_zeros=True)
