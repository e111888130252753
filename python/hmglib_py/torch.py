"""Kernel sums that PyTorch can differentiate, in near-linear time."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import torch

from .kernels._base import Kernel
from .matrix import _adjoint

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
    y = None if y is x else y
    own = _adjoint.checked_kernel(kernel, y is None, length_scale is not None, variance is not None)
    given = {"x": x, "v": v, "y": y, "length_scale": length_scale, "variance": variance}
    tensors = {name: _tensor(value) for name, value in given.items() if value is not None}
    shapes = {name: _adjoint.Shape(tuple(t.shape), t.is_complex()) for name, t in tensors.items()}
    _adjoint.check_arguments(tol, shapes)
    if len({tensors[name].device for name in "xvy" if name in tensors}) > 1:
        raise ValueError("x, y and v must be on one device")
    arguments = (tensors.get(name) for name in ("x", "v", "y", "length_scale"))
    z: torch.Tensor = _Matvec.apply(own, tol, *arguments)
    return z if variance is None else tensors["variance"].reshape(()).to(z.device) * z


def _tensor(value: Any) -> torch.Tensor:
    """Python's numbers keep their 64 bits."""
    return value if isinstance(value, torch.Tensor) else torch.from_numpy(np.array(value))


class _Matvec(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(ctx: Any, kernel: Kernel, tol: float, x: Any, v: Any, y: Any, scale: Any) -> Any:
        ctx.save_for_backward(x, v, y, scale)
        ctx.product = functools.partial(_adjoint.Product, kernel, tol)
        matrix = ctx.product(x, y, scale).matrix()
        ctx.matrix = matrix if ctx.needs_input_grad[3] else None
        return matrix @ v

    @staticmethod
    def backward(ctx: Any, g: Any) -> tuple[Any, ...]:
        x, v, y, scale = ctx.saved_tensors
        *_, for_x, for_v, for_y, for_scale = ctx.needs_input_grad
        with torch.no_grad():
            by_v = ctx.matrix.T @ g if for_v else None
            by_x, by_y, by_scale = ctx.product(x, y, scale).by_points(
                v, g, (for_x, for_y, for_scale)
            )
        if for_scale:
            by_scale = torch.as_tensor(by_scale, device=scale.device)
        inputs = (tensor for tensor in (g, x, v, y, scale) if tensor is not None)
        return None, None, *_Final.apply(by_x, by_v, by_y, by_scale, *inputs)


class _Final(torch.autograd.Function):  # type: ignore[misc]
    """Hands on four derivatives, which depend on the further tensors in a way that is not known.

    torch's once_differentiable sees only the dependence on g, and else gives second derivatives
    of 0.
    """

    @staticmethod
    def forward(ctx: Any, *tensors: Any) -> tuple[Any, ...]:
        return tuple(None if tensor is None else tensor.clone() for tensor in tensors[:4])

    @staticmethod
    def backward(ctx: Any, *unused: Any) -> None:
        raise NotImplementedError("hmglib_py.torch.matvec has no second derivatives")
