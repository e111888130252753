"""scikit-learn's kernels as ours. It is never imported here: its kernels exist only if it has been.

There, k(X) is k(X, X) plus the noise of any WhiteKernel on the diagonal. `smooth_part` is the first
of these, and `white_noise` the second.
"""

import copy
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._base import LARGEST_EXPONENT, Constant, Kernel, describe
from ._custom import CustomKernel
from ._radial import Gaussian, Matern, Periodic, RationalQuadratic

_MODULE = "sklearn.gaussian_process.kernels"
_WITHOUT_NOISE = (
    "ConstantKernel",
    "RBF",
    "Matern",
    "RationalQuadratic",
    "ExpSineSquared",
    "DotProduct",
    "PairwiseKernel",
)


def is_scikit_learn(kernel: object) -> bool:
    return isinstance(kernel, getattr(sys.modules.get(_MODULE), "Kernel", ()))


def for_matrix(kernel: Any, square: bool) -> Kernel:
    """Any kernel as one of ours. A `square` matrix has one set of points, and so a diagonal."""
    if isinstance(kernel, Kernel):
        kernel._describe()
        return kernel
    if square and is_scikit_learn(kernel) and _has_white_kernel(kernel):
        raise ValueError(
            f"a matrix cannot hold the noise of the WhiteKernel in {kernel}; leave it out, and "
            "give its level to solve or Preconditioner as the shift, or add it times v to a product"
        )
    ours = smooth_part(kernel)
    # A saved matrix then needs only the same kernel again.
    return _called(kernel) if is_scikit_learn(kernel) and ours._has_function else ours


def smooth_part(kernel: Any) -> Kernel:
    """Any kernel as one of ours, checked. What has no counterpart becomes a CustomKernel."""
    if is_scikit_learn(kernel):
        kernel = _translated(kernel) or _called(kernel)
    describe(kernel)
    assert isinstance(kernel, Kernel)
    return kernel


def white_noise(kernel: Any, x: NDArray[np.float64]) -> NDArray[np.float64]:
    """The diagonal of k(x) - k(x, x). It is 0 for a kernel of ours."""
    name, none = _name(kernel), np.zeros(len(x))
    if name in _WITHOUT_NOISE or not is_scikit_learn(kernel):
        return none
    noise: NDArray[np.float64] | None = None
    if name == "WhiteKernel":
        if not 0 <= kernel.noise_level < np.inf:
            raise ValueError(f"noise_level must be finite and not negative: {kernel.noise_level!r}")
        noise = none + kernel.noise_level
    elif name == "Sum":
        noise = white_noise(kernel.k1, x) + white_noise(kernel.k2, x)
    elif name == "Product":
        first, second = white_noise(kernel.k1, x), white_noise(kernel.k2, x)
        if first.any() or second.any():
            noise = first * kernel.k2.diag(x) + (kernel.k1.diag(x) - first) * second
    elif name == "Exponentiation":
        if (inner := white_noise(kernel.kernel, x)).any():
            noise = kernel.diag(x) - np.maximum(kernel.kernel.diag(x) - inner, 0) ** kernel.exponent
    else:
        noise = CustomKernel(kernel)._white_noise(x)
    return none if noise is None else noise


def _name(kernel: Any) -> str:
    """Of one of scikit-learn's own classes. A subclass may compute anything, and has none."""
    return type(kernel).__name__ if type(kernel).__module__ == _MODULE else ""


def _has_white_kernel(kernel: Any) -> bool:
    white = sys.modules[_MODULE].WhiteKernel
    parts = [kernel, *kernel.get_params().values()]
    return any(isinstance(part, white) and part.noise_level != 0 for part in parts)


def _called(kernel: Any) -> Kernel:
    return CustomKernel(copy.deepcopy(kernel).__call__, symmetric=True)


def _translated(kernel: Any) -> Kernel | None:
    """None stands for 0."""
    match _name(kernel):
        case "Sum":
            first, second = _translated(kernel.k1), _translated(kernel.k2)
            return first + second if first and second else first or second
        case "Product":
            first, second = _translated(kernel.k1), _translated(kernel.k2)
            return _product(first, second) if first and second else None
        case "Exponentiation" if kernel.exponent in range(1, LARGEST_EXPONENT + 1):
            base = _translated(kernel.kernel)
            return base and base ** int(kernel.exponent)
        case "WhiteKernel":
            return None
        case "ConstantKernel" if isinstance(kernel.constant_value, Kernel):
            raise TypeError(
                f"a kernel of scikit-learn's does not combine with {kernel.constant_value}; "
                "take all parts from one library"
            )
        case "ConstantKernel":
            return Constant(_plain(kernel.constant_value)) if kernel.constant_value else None
        case "RBF":
            return Gaussian(_plain(kernel.length_scale))
        case "Matern":
            return Matern(kernel.nu, _plain(kernel.length_scale))
        case "RationalQuadratic":
            return RationalQuadratic(_plain(kernel.length_scale), _plain(kernel.alpha))
        case "ExpSineSquared":
            return Periodic(_plain(kernel.length_scale), _plain(kernel.periodicity), radial=True)
        case "CompoundKernel":
            raise TypeError("a CompoundKernel is several kernels; pass one of them")
    return _called(kernel)


def _product(first: Kernel, second: Kernel) -> Kernel:
    """A constant becomes the other's variance, so that a plain kernel stays one."""
    if isinstance(first, Constant):
        return first.value * second
    return first * (second.value if isinstance(second, Constant) else second)


def _plain(parameter: Any) -> Any:
    """A number or a list, as scikit-learn reads it."""
    return np.squeeze(parameter).tolist()
