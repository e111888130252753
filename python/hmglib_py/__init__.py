"""Huge kernel matrices that multiply and solve in near-linear time, within a tolerance."""

import importlib
from typing import TYPE_CHECKING, Any

from ._cpu import version as __version__
from ._custom import CustomKernel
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
from ._solve import ConvergenceWarning, Preconditioner, Solution, solve
from ._storage import FileFormatError, load

if TYPE_CHECKING:
    from ._gaussian_process import GaussianProcess
    from ._kernel_ridge import KernelRidge
    from ._rbf import RBFInterpolator

__all__ = [
    "CompressionWarning",
    "ConvergenceWarning",
    "Cubic",
    "CustomKernel",
    "FileFormatError",
    "Gaussian",
    "GaussianProcess",
    "HMatrix",
    "InverseDistance",
    "InverseMultiquadric",
    "Kernel",
    "KernelRidge",
    "Linear",
    "LogDistance",
    "Matern",
    "Multiquadric",
    "Preconditioner",
    "RBFInterpolator",
    "RationalQuadratic",
    "Solution",
    "ThinPlateSpline",
    "ToleranceError",
    "Yukawa",
    "__version__",
    "backends",
    "direct",
    "load",
    "solve",
]

# Imported on first use, since SciPy and scikit-learn are slow to import.
_ESTIMATORS = {
    "GaussianProcess": "._gaussian_process",
    "KernelRidge": "._kernel_ridge",
    "RBFInterpolator": "._rbf",
}


def __getattr__(name: str) -> Any:
    if name == "distributed":
        return importlib.import_module(".distributed", __name__)
    if name in _ESTIMATORS:
        return getattr(importlib.import_module(_ESTIMATORS[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
