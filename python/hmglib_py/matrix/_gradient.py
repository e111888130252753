"""The gradient of a kernel sum, g[i] = Σ_j ∇φ(x[i] - y[j]) v[j], for arrays of any library."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _cpu
from .._progress import Report
from .._records import Options
from ..interop import _arrays, _devices
from ..interop._libraries import on_device
from ..kernels._base import Kernel, describe
from ._points import Points


def take(
    action: _arrays.Action,
    shape: tuple[int, int],
    axes: int,
    dtype: np.dtype[Any],
    v: Any,
    narrow: bool,
    stream: int,
) -> Any:
    """Of shape (n, axes) or (n, axes, k). The native code fills a row for each point and axis."""
    given = (_devices if on_device(v) else _arrays).numbers(v, "v")
    rows, *trailing = _arrays.product_shape(shape, tuple(given.shape))
    result = _devices.product(action, (rows * axes, shape[1]), dtype, v, None, narrow, stream)
    if hasattr(result, "reshape"):
        return result.reshape((rows, axes, *trailing))
    if not hasattr(result, "__array_namespace__"):
        raise TypeError("a gradient needs v from a library that can reshape, such as torch or CuPy")
    return result.__array_namespace__().reshape(result, (rows, axes, *trailing))


class Gradient:
    """In float64, for a real kernel and without its matrix.

    An open format is chosen for so many `vectors` in all. For 0 of them, the sums are exact.
    """

    def __init__(
        self,
        kernel: Kernel,
        x: Any,
        y: Any,
        vectors: int,
        options: Options,
        report: Report | None = None,
    ) -> None:
        self._points, self._report = Points(kernel, x, y), report
        self._stream = stream = _devices.stream_for(x, y)
        self.native = _cpu.Gradient(
            describe(kernel), *self._points.capsules(stream), vectors, options, report, stream
        )

    def __call__(self, v: Any, transposed: bool = False) -> Any:
        def action(v: Any, out: Any) -> None:
            self.native.gradient(v, out, transposed, self._report, self._stream)

        (rows, cols), axes = self._points.shape, self._points.dimension
        shape = (cols, rows) if transposed else (rows, cols)
        return take(action, shape, axes, np.dtype(np.float64), v, False, self._stream)
