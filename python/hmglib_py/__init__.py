"""Huge kernel matrices that multiply and solve in near-linear time, within a tolerance.

The names in `__all__` and the modules `distributed`, `jax` and `torch` are public, and no others.
The examples in the docstrings follow `import numpy as np` and `import hmglib_py as hm`.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from . import _old_pickles
from ._cpu import version as __version__
from ._errors import CompressionWarning, ConvergenceWarning, FileFormatError, ToleranceError
from .kernels._base import Constant, Kernel, Power, Product, Sum
from .kernels._custom import CustomKernel
from .kernels._helmholtz import Helmholtz
from .kernels._radial import (
    Cubic,
    Gaussian,
    InverseDistance,
    InverseMultiquadric,
    Linear,
    LogDistance,
    Matern,
    Multiquadric,
    Periodic,
    RationalQuadratic,
    Spherical,
    ThinPlateSpline,
    Wendland,
    Yukawa,
)
from .linalg._logdet import logdet
from .linalg._preconditioner import Preconditioner
from .linalg._sample import sample
from .linalg._solve import Solution, solve
from .matrix._backends import backends
from .matrix._direct import direct
from .matrix._hmatrix import HMatrix
from .matrix._load import load

if TYPE_CHECKING:
    from .estimators._gaussian_process import GaussianProcess
    from .estimators._kernel_ridge import KernelRidge
    from .estimators._rbf import RBFInterpolator
    from .estimators._scikit_learn_process import GaussianProcessRegressor

__all__ = [
    "CompressionWarning",
    "Constant",
    "ConvergenceWarning",
    "Cubic",
    "CustomKernel",
    "FileFormatError",
    "Gaussian",
    "GaussianProcess",
    "GaussianProcessRegressor",
    "HMatrix",
    "Helmholtz",
    "InverseDistance",
    "InverseMultiquadric",
    "Kernel",
    "KernelRidge",
    "Linear",
    "LogDistance",
    "Matern",
    "Multiquadric",
    "Periodic",
    "Power",
    "Preconditioner",
    "Product",
    "RBFInterpolator",
    "RationalQuadratic",
    "Solution",
    "Spherical",
    "Sum",
    "ThinPlateSpline",
    "ToleranceError",
    "Wendland",
    "Yukawa",
    "__version__",
    "backends",
    "direct",
    "load",
    "logdet",
    "sample",
    "solve",
]

_old_pickles.install(sys.modules[__name__])

# Imported on first use, since SciPy and scikit-learn are slow to import.
_ESTIMATORS = {
    "GaussianProcess": ".estimators._gaussian_process",
    "GaussianProcessRegressor": ".estimators._scikit_learn_process",
    "KernelRidge": ".estimators._kernel_ridge",
    "RBFInterpolator": ".estimators._rbf",
}


def __getattr__(name: str) -> Any:
    if name in ("distributed", "jax", "torch"):
        return importlib.import_module(f".{name}", __name__)
    if name in _ESTIMATORS:
        return getattr(importlib.import_module(_ESTIMATORS[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
