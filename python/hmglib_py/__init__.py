"""Huge kernel matrices that multiply and solve in near-linear time, within a tolerance."""

import importlib
from typing import Any

from ._cpu import version as __version__
from ._errors import CompressionWarning, ToleranceError
from ._kernels import (
    Cubic,
    Gaussian,
    InverseDistance,
    InverseMultiquadric,
    Kernel,
    Linear,
    LogDistance,
    Matern,
    Multiquadric,
    RationalQuadratic,
    ThinPlateSpline,
    Yukawa,
)
from ._matrix import HMatrix, backends, direct

__all__ = [
    "CompressionWarning",
    "Cubic",
    "Gaussian",
    "HMatrix",
    "InverseDistance",
    "InverseMultiquadric",
    "Kernel",
    "Linear",
    "LogDistance",
    "Matern",
    "Multiquadric",
    "RationalQuadratic",
    "ThinPlateSpline",
    "ToleranceError",
    "Yukawa",
    "__version__",
    "backends",
    "direct",
]

# Imported on first use, since some need optional packages.
_LAZY = {
    "ConvergenceWarning": "_solve",
    "CustomKernel": "_custom",
    "FileFormatError": "_storage",
    "GaussianProcess": "_gaussian_process",
    "KernelRidge": "_kernel_ridge",
    "Preconditioner": "_solve",
    "RBFInterpolator": "_rbf",
    "Solution": "_solve",
    "load": "_storage",
    "solve": "_solve",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_LAZY[name]}", __name__), name)
