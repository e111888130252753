"""Kernel sums that PyTorch can differentiate, in near-linear time."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from .interop._reading import read
from .kernels._base import Kernel
from .matrix import _adjoint
from .matrix._hmatrix import HMatrix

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
) -> torch.Tensor:
    """The product z[i] = Σ_j kernel(x[i], y[j]) v[j], differentiable once in all its tensors.

    It works under ``torch.func.grad`` and ``vmap``. ``torch.compile`` leaves it as it is.

    Parameters
    ----------
    kernel : Kernel
        A real kernel. Derivatives by the points or the length scale need a built-in one.
    x, y : torch.Tensor
        The points, of shape (n, d) or (n,), on the CPU or a CUDA device. `y` is `x` by default.
    v : torch.Tensor
        Real, of shape (m,) or (m, k), with a row for each point of `y`.
    length_scale, variance : torch.Tensor or float, optional
        They replace the kernel's own. A length scale is a number, or one per axis.
    tol : float
        As for HMatrix. It holds for the product and for the gradients by the points.

    Returns
    -------
    torch.Tensor
        Of shape (n,) or (n, k), on the device of `x`. It is float32 if `x`, `y` and `v` are and
        `tol` is 2e-7 or more, and else float64.

    Examples
    --------
    >>> import torch, hmglib_py.torch
    >>> x = torch.tensor([0.0, 1.0], requires_grad=True)
    >>> hmglib_py.torch.matvec(hm.Gaussian(), x, torch.ones(2)).sum().backward()
    >>> x.grad
    tensor([ 1.2131, -1.2131])
    """
    return _uncompiled(_matvec)(kernel, x, v, None if y is x else y, length_scale, variance, tol)


def _uncompiled(function: Callable[..., Any]) -> Any:
    """torch.compile cannot trace our code. To say so in advance would import it, in seconds."""
    return torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function


def _matvec(
    kernel: Any, x: Any, v: Any, y: Any, length_scale: Any, variance: Any, tol: float
) -> torch.Tensor:
    own = _adjoint.checked_kernel(kernel, y is None, length_scale is not None, variance is not None)
    tensors = _adjoint.checked_arrays(
        own, tol, _tensor, x=x, v=v, y=y, length_scale=length_scale, variance=variance
    )
    if len({tensors[name].device for name in "xvy" if name in tensors}) > 1:
        raise ValueError("x, y and v must be on one device")
    arguments = (tensors.get(name) for name in ("x", "v", "y", "length_scale"))
    z: torch.Tensor = _Matvec.apply(_Call(own, tol), *arguments)
    return z if variance is None else tensors["variance"].reshape(()).to(z.device) * z


def _tensor(value: Any, name: str) -> torch.Tensor:
    """Python's numbers keep their 64 bits."""
    if isinstance(value, torch.Tensor):
        return value
    return torch.from_numpy(np.array(read(value, name)))


@dataclass
class _Call:
    """What the two passes share, beside their tensors."""

    kernel: Kernel
    tol: float
    matrix: HMatrix | None = None


def _one_by_one(function: Callable[..., Any], count: int, axes: Any, tensors: Any) -> list[Any]:
    """The results for each member of vmap's batch."""
    pairs = list(zip(tensors, axes, strict=True))
    return [
        function(*(tensor if axis is None else tensor.select(axis, k) for tensor, axis in pairs))
        for k in range(count)
    ]


class _Matvec(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(call: _Call, x: Any, v: Any, y: Any, scale: Any) -> Any:
        call.matrix = _adjoint.Product(call.kernel, call.tol, x, y, scale).matrix()
        return call.matrix @ v

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        call, *tensors = inputs
        ctx.save_for_backward(*tensors)
        ctx.call = call if ctx.needs_input_grad[2] else replace(call, matrix=None)

    @staticmethod
    def backward(ctx: Any, g: Any) -> tuple[Any, ...]:
        derivatives = _uncompiled(_Derivatives.apply)
        return None, *derivatives(ctx.call, ctx.needs_input_grad[1:], g, *ctx.saved_tensors)

    @staticmethod
    def vmap(info: Any, axes: Any, call: _Call, *tensors: Any) -> tuple[Any, int]:
        def product(*members: Any) -> Any:
            return _Matvec.apply(replace(call), *members)

        return torch.stack(_one_by_one(product, info.batch_size, axes[1:], tensors)), 0


class _Derivatives(torch.autograd.Function):  # type: ignore[misc]
    """Those by x, v, y and the length scale, or None where they are not wanted.

    As a function of its own, it gets plain tensors from torch.func, and can refuse to be
    differentiated. torch's once_differentiable sees only the dependence on g, and else gives second
    derivatives of 0.
    """

    @staticmethod
    def forward(call: _Call, wanted: Any, g: Any, x: Any, v: Any, y: Any, scale: Any) -> Any:
        for_x, for_v, for_y, for_scale = wanted
        product = _adjoint.Product(call.kernel, call.tol, x, y, scale)
        by_v = (call.matrix or product.matrix()).T @ g if for_v else None
        by_x, by_y, by_scale = product.by_points(v, g, (for_x, for_y, for_scale))
        if for_scale:
            by_scale = torch.as_tensor(by_scale, device=scale.device)
        return by_x, by_v, by_y, by_scale

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *unused: Any) -> None:
        raise NotImplementedError("hmglib_py.torch.matvec has no second derivatives")

    @staticmethod
    def vmap(info: Any, axes: Any, call: _Call, wanted: Any, *tensors: Any) -> tuple[Any, Any]:
        def derivatives(*members: Any) -> Any:
            return _Derivatives.apply(call, wanted, *members)

        found = zip(*_one_by_one(derivatives, info.batch_size, axes[2:], tensors), strict=True)
        stacks = tuple(None if parts[0] is None else torch.stack(parts) for parts in found)
        return stacks, tuple(None if stack is None else 0 for stack in stacks)
