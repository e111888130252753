"""The kernels that scikit-learn's KernelRidge takes by name, or as a function of two points."""

from __future__ import annotations

import functools
import math
from typing import Any

from ..interop import _checks
from ..kernels._base import Constant, Kernel
from ..kernels._custom import CustomKernel
from ..kernels._radial import Gaussian, Matern

# The names of sklearn.metrics.pairwise, with the parameters that each takes.
_PARAMETERS = {
    "additive_chi2": (),
    "chi2": ("gamma",),
    "cosine": (),
    "laplacian": ("gamma",),
    "linear": (),
    "poly": ("gamma", "degree", "coef0"),
    "polynomial": ("gamma", "degree", "coef0"),
    "rbf": ("gamma",),
    "sigmoid": ("gamma", "coef0"),
}


def named_kernel(name: str, axes: int, gamma: Any, degree: Any, coef0: Any) -> Kernel:
    """A built-in kernel where there is one, and else scikit-learn's function."""
    if name == "precomputed":
        raise ValueError(
            "kernel='precomputed' is not supported, since a matrix is compressed by the places of "
            "its points; pass the points, and the kernel's function as a CustomKernel"
        )
    if name not in _PARAMETERS:
        raise ValueError(f"kernel must be a kernel or one of {list(_PARAMETERS)}, not {name!r}")
    if gamma is None:
        gamma = 1.0 if name == "chi2" else 1 / axes
    given = {"gamma": gamma, "degree": degree, "coef0": coef0}
    values = {key: _checks.real(key, given[key]) for key in _PARAMETERS[name]}
    for key, value in values.items():
        if not math.isfinite(value) or (value < 0 and key != "coef0"):
            raise ValueError(f"{key} must be finite{' and not negative' * (value < 0)}: {value}")
    if name in ("rbf", "laplacian", "chi2") and gamma == 0:
        return Constant()
    if name == "rbf":
        return Gaussian((2 * values["gamma"]) ** -0.5)
    # exp(-gamma ‖x - y‖₁) is a radial kernel on one axis only.
    if name == "laplacian" and axes == 1:
        return Matern(0.5, 1 / values["gamma"])
    return CustomKernel(functools.partial(_pairwise().kernel_metrics()[name], **values), True)


def pairwise_kernel(function: Any, keywords: dict[str, Any]) -> Kernel:
    """From a symmetric function of two single points."""
    block = functools.partial(_pairwise().pairwise_kernels, metric=function, **keywords)
    return CustomKernel(block, True)


def _pairwise() -> Any:
    try:
        from sklearn.metrics import pairwise
    except ImportError:
        raise ImportError("this kernel needs scikit-learn, which is not installed") from None
    return pairwise
