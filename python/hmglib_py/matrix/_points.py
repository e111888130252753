"""The points of a matrix, checked and ready for the native code."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._warn import warn
from ..interop import _arrays, _devices
from ..interop._labels import Labels, check_upright
from ..interop._libraries import on_device
from ..kernels._base import Kernel
from ..kernels._custom import NOISE_BLOCK

if TYPE_CHECKING:
    from typing_extensions import CapsuleType


def _points(array: Any, name: str) -> Any:
    if not on_device(array):
        return _arrays.points(array, name)
    result = _devices.numbers(array, name)
    _arrays.check_real(_devices.dtype_of(result), name)
    return result


def checked_labels(kernel: Kernel, x: Any, y: Any) -> tuple[str, str]:
    """xarray's names for the rows and the columns, or "", once all labels are seen to agree."""
    rows, cols = Labels.of(x), Labels.of(x if y is None else y)
    cols.check_columns("y", rows, "x")
    for points, labels, name in ((x, rows, "x"), (y, cols, "y")):
        check_upright(points, name)
        kernel._check_columns(labels, name)
    return rows.rows, cols.rows


class Points:
    """The row and column points of a matrix, each on the host or on a device."""

    def __init__(self, kernel: Kernel, x: Any, y: Any) -> None:
        self.dimensions = checked_labels(kernel, x, y)
        self.x = _points(x, "x")
        self.y = None if y is None or y is x else _points(y, "y")
        columns = self.x if self.y is None else self.y
        self.shape: tuple[int, int] = (self.x.shape[0], columns.shape[0])
        self.dtype = np.result_type(_devices.dtype_of(self.x), _devices.dtype_of(columns))
        self.dimension: int = self.x.shape[1] if len(self.x.shape) == 2 else 1
        if y is None and self.dimension and not on_device(self.x):
            noise = kernel._white_noise(self.x[:NOISE_BLOCK].reshape(-1, self.dimension))
            if noise is not None:
                warn(
                    "the matrix has the entries f(X, Y), without the WhiteKernel's noise of "
                    f"{noise.max():.3g} on the diagonal",
                    ["leave it out of the kernel, and add it times v to each product"],
                )

    def capsules(self, stream: int) -> tuple[CapsuleType, CapsuleType | None]:
        y = None if self.y is None else _devices.capsule(self.y, stream)
        return _devices.capsule(self.x, stream), y
