"""Kernel sums that JAX can differentiate and compile, in near-linear time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .interop._reading import read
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
        The points, of shape (n, d) or (n,). `y` is `x` by default. If neither is JAX's array,
        they keep their 64 bits even without ``jax_enable_x64``.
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
    arrays = _adjoint.checked_arrays(
        own, tol, _array, x=x, v=v, y=y, length_scale=length_scale, variance=variance
    )
    if not float32_suffices(tol) and jnp.result_type(float) != np.float64:
        raise ValueError(f"float32 cannot keep tol={tol:g}; set jax_enable_x64, or loosen tol")
    narrow = float32_suffices(tol) and all(
        jnp.issubdtype(arrays[name].dtype, jnp.floating) and arrays[name].dtype.itemsize <= 4
        for name in "xvy"
        if name in arrays
    )
    dtype = np.float32 if narrow else jnp.result_type(float)
    result = jax.ShapeDtypeStruct((len(arrays["x"]), *arrays["v"].shape[1:]), dtype)
    # Either both sides are rounded or neither is, so that points which meet go on doing so.
    fixed = not any(isinstance(arrays.get(name), jax.Array) for name in "xy")
    points = (arrays.pop("x"), arrays.pop("y", None)) if fixed else None
    arrays = {name: jnp.asarray(array) for name, array in arrays.items()}
    arguments = (arrays.get(name) for name in ("x", "v", "y", "length_scale"))
    z: jax.Array = _matvec(_Call(own, tol, result, points), *arguments)
    return z if variance is None else arrays["variance"].reshape(()).astype(z.dtype) * z


def _array(value: Any, name: str) -> Any:
    """JAX's array if it holds any of the values, and else a copy in NumPy."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value)
    array = read(value, name)
    return np.array(array, None if array.dtype.kind in "fc" else float)


@dataclass(frozen=True, eq=False)
class _Call:
    """What JAX does not trace. `points` stands for x and y, if they stay out of its hands."""

    kernel: Kernel
    tol: float
    result: jax.ShapeDtypeStruct
    points: tuple[Any, Any] | None

    def product(self, x: Any, y: Any, scale: Any) -> _adjoint.Product:
        return _adjoint.Product(self.kernel, self.tol, *(self.points or (x, y)), scale)


def _on_host(function: Callable[..., Any], results: Any, *arrays: Any) -> Any:
    """function(NumPy arrays), whose results get the shapes and dtypes of `results`."""

    def call(*values: Any) -> Any:
        found = function(*(None if value is None else np.asarray(value) for value in values))
        return jax.tree.map(lambda like, result: np.asarray(result, like.dtype), results, found)

    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        return jax.pure_callback(call, results, *arrays, vmap_method="sequential")
    # A callback would be compiled anew, and would wrap our errors in its own.
    return jax.tree.map(jnp.asarray, call(*arrays))


def _multiply(call: _Call, x: Any, v: Any, y: Any, scale: Any) -> Any:
    def product(x: Any, v: Any, y: Any, scale: Any) -> Any:
        return call.product(x, y, scale).matrix() @ v

    return _on_host(product, call.result, x, v, y, scale)


def _forward(call: _Call, *arguments: Any) -> tuple[Any, Any]:
    values = [argument and argument.value for argument in arguments]
    # Which of them are wanted is static, and so goes into the tree's structure.
    wanted = {k: () for k, argument in enumerate(arguments) if argument and argument.perturbed}
    return _matvec(call, *values), (values, wanted)


def _backward(call: _Call, saved: Any, g: Any) -> tuple[Any, ...]:
    values, wanted = saved

    def derivatives(g: Any, x: Any, v: Any, y: Any, scale: Any) -> dict[int, Any]:
        product = call.product(x, y, scale)
        by_x, by_y, by_scale = product.by_points(v, g, (0 in wanted, 2 in wanted, 3 in wanted))
        by_v = product.matrix().T @ g if 1 in wanted else None
        return {k: (by_x, by_v, by_y, by_scale)[k] for k in wanted}

    found = {}
    if not isinstance(g, jax.custom_derivatives.SymbolicZero):
        results = {k: jax.ShapeDtypeStruct(values[k].shape, values[k].dtype) for k in wanted}
        found = _on_host(derivatives, results, g, *values)
    return tuple(found.get(k) for k in range(len(values)))


_matvec = jax.custom_vjp(_multiply, nondiff_argnums=(0,))
_matvec.defvjp(_forward, _backward, symbolic_zeros=True)
