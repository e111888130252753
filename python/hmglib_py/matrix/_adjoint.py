"""The derivatives of z = A v that reverse-mode differentiation needs, for torch and for JAX.

Given g = ∂L/∂z, with G the gradient at the rows' points and G' that at the columns',

    ∂L/∂v = Aᵀ g,    ∂L/∂x[i] = g[i] (G v)[i],    ∂L/∂y[j] = v[j] (G' g)[j].

A length scale needs no further sum, since stretching it along with the points changes nothing:

    ∂L/∂l[a] = -(Σ_i x[i, a] ∂L/∂x[i, a] + Σ_j y[j, a] ∂L/∂y[j, a]) / l[a].

The variance is a plain factor, which each library differentiates by itself.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..interop import _arrays, _checks
from ..interop._labels import Labels
from ..interop._libraries import download, dtype_name
from ..kernels._base import Kernel, describe
from ..kernels._scikit_learn import for_matrix
from ._gradient import Gradient
from ._hmatrix import HMatrix
from ._options import native_options
from ._points import checked_labels

# A choice: a length scale's derivative tightens the gradients' tol to no less than this, where
# their rounding sets in.
_TIGHTEST_FOR_SCALES = 1e-11
# A choice: about so many points of each side give the median.
_MEDIAN_SAMPLE = 1000


def _refuse_complex(name: str, is_complex: bool) -> None:
    if is_complex:
        raise TypeError(f"{name} is complex; matvec takes real numbers")


def checked_kernel(kernel: Any, square: bool, has_scale: bool, has_variance: bool) -> Kernel:
    """A copy of the kernel. If a variance is given, the copy has the variance 1."""
    own = copy.copy(for_matrix(kernel, square))
    _refuse_complex("the kernel", own._is_complex)
    parameters = own.get_params(deep=False)
    if has_variance and "variance" not in parameters:
        raise ValueError(f"{own} has no one variance to replace; multiply the result instead")
    if has_scale and ("length_scale" not in parameters or "period" in parameters):
        raise ValueError(
            f"{own} has no one length scale of the points to replace; divide the points by it "
            "instead, and add up one matvec for each term of a sum"
        )
    replaced = {"length_scale": has_scale, "variance": has_variance}
    for name, value in own.get_params().items():
        if getattr(value, "requires_grad", False) and not replaced.get(name):
            raise ValueError(
                f"the kernel's {name} requires a gradient, but would get none; give a length_scale "
                "or a variance to matvec itself, and detach any other parameter"
            )
    return own.set_params(variance=1.0) if has_variance else own


def checked_arrays(
    kernel: Kernel, tol: Any, convert: Callable[[Any, str], Any], **given: Any
) -> dict[str, Any]:
    """convert(value, name) of x and v, and of any y, length_scale and variance.

    They may be tracers, which have no values yet.
    """
    _checks.positive("tol", tol)
    columns = checked_labels(kernel, given["x"], given["y"])[1]
    Labels.of(given["v"]).check_rows("v", columns, "the points")
    for name in "xy":
        Labels.per_column(given["length_scale"]).check_columns(
            "length_scale", Labels.of(given[name]), name
        )
    arrays = {
        name: convert(value, name)
        for name, value in given.items()
        if value is not None or name in ("x", "v")
    }
    for name, array in arrays.items():
        _refuse_complex(name, "complex" in dtype_name(array))
        shape = tuple(array.shape)
        if name in ("x", "v", "y") and len(shape) not in (1, 2):
            raise ValueError(f"{name} must have one or two axes, not shape {shape}")
        if name == "length_scale" and len(shape) > 1:
            raise ValueError(f"{name} must be a number, or one per axis, not of shape {shape}")
        if name == "variance" and math.prod(shape) != 1:
            raise ValueError(f"{name} must be a number, not of shape {shape}")
    x = arrays["x"]
    _arrays.product_shape((len(x), len(arrays.get("y", x))), tuple(arrays["v"].shape))
    return arrays


class Product:
    """z = A v, on NumPy arrays, or on tensors while torch records no graph."""

    def __init__(self, kernel: Kernel, tol: float, x: Any, y: Any, length_scale: Any) -> None:
        if length_scale is not None:
            length_scale = np.asarray(download(length_scale), np.float64)
            kernel = copy.copy(kernel).set_params(length_scale=length_scale.tolist())
        self._kernel, self._x, self._y, self._scale, self._tol = kernel, x, y, length_scale, tol

    def matrix(self) -> HMatrix:
        matrix = HMatrix(self._kernel, self._x, self._y, tol=self._tol, store="none")
        _refuse_complex("the kernel", matrix._is_complex)  # a custom one shows that only now
        return matrix

    def by_points(self, v: Any, g: Any, wanted: tuple[bool, bool, bool]) -> tuple[Any, Any, Any]:
        """The derivatives by x, y and the length scale in float64, or None where not wanted.

        Without `y`, that by `x` covers both of its roles.
        """
        x, y, for_scale = self._x, self._y, wanted[2]
        on_rows, on_cols = wanted[0] or for_scale, wanted[y is not None] or for_scale
        if not on_rows and not on_cols:
            return None, None, None
        v, g = _columns(v), _columns(g)
        sides = [_columns(points) for points in (x, y) if points is not None]
        offsets = _about_their_centre(sides) if for_scale else []
        options = native_options(tol=self._tol_for_scale(offsets) if for_scale else self._tol)
        vectors = max(v.shape[1] * (on_rows + on_cols), 1)
        gradient = Gradient(self._kernel, x, y, vectors, options)
        by_x: Any = (gradient(v) * g[:, None]).sum(2) if on_rows else None
        by_y: Any = (gradient(g, transposed=True) * v[:, None]).sum(2) if on_cols else None
        if y is None:
            by_x, by_y = by_x + by_y, None
        by_scale = self._by_scale(offsets, [by_x, by_y]) if for_scale else None
        return (
            by_x.reshape(x.shape) if wanted[0] else None,
            by_y.reshape(y.shape) if wanted[1] else None,
            by_scale,
        )

    def _tol_for_scale(self, offsets: list[Any]) -> float:
        """The points' distances from their centre, in length scales, multiply the errors."""
        if not self._kernel._has_width:
            return self._tol
        squares = sum(float((side * side).sum()) for side in offsets)
        radius = math.sqrt(squares / max(sum(map(len, offsets)), 1)) / self._scale.min()
        return float(max(self._tol / max(radius, 1), min(self._tol, _TIGHTEST_FOR_SCALES)))

    def _by_scale(self, offsets: list[Any], derivatives: list[Any]) -> Any:
        # Σ_i x[i] ∂L/∂x[i]ᵀ, with a row for each axis of x
        moments = sum(
            download((side[:, :, None] * derivative[:, None]).sum(0))
            for side, derivative in zip(offsets, derivatives, strict=False)
        )
        if rotation := describe(self._kernel).rotation:
            turn = np.reshape(rotation, np.shape(moments))
            moments = turn.T @ moments @ np.linalg.inv(turn.T)
        per_axis = np.diagonal(moments)
        return -(per_axis if self._scale.size > 1 else per_axis.sum()) / self._scale


def _columns(array: Any) -> Any:
    return array[:, None] if len(array.shape) == 1 else array


def _about_their_centre(sides: list[Any]) -> list[Any]:
    """In float64. Any common origin gives the same derivative, and the centre the least error.

    It is the median, since a far outlier would pull the mean away from all the other points.
    """
    sides = [side.double() if hasattr(side, "double") else side.astype(float) for side in sides]
    sample = np.concatenate([download(side[:: len(side) // _MEDIAN_SAMPLE + 1]) for side in sides])
    centre = np.median(sample, axis=0) if len(sample) else 0.0
    return [
        side - (side.new_tensor(centre) if hasattr(side, "double") else centre) for side in sides
    ]
