"""The distance r = ‖(x - y) R / length_scale‖ of a kernel: checks of its two parameters."""

import math
from typing import Any

import numpy as np

from ..interop import _checks
from ..interop._reading import is_scalar, read

# How far RᵀR may be from the identity. A choice, which admits a rotation rounded to float32.
_ORTHOGONALITY = 1e-6


def scales(name: str, given: Any) -> tuple[float, ...]:
    values: Any = [given]
    if not is_scalar(given):
        values = read(given, name)
        if values.ndim != 1 or not values.size:
            raise ValueError(f"{name} must be a number or one per axis, not {given!r}")
    return tuple(_checks.positive(name, value) for value in values)


def rotation(given: Any, axes: int) -> tuple[float, ...]:
    """The matrix row by row, or nothing. `axes` counts the length scales."""
    if given is None:
        return ()
    if hasattr(given, "as_matrix"):  # SciPy's Rotation
        given = given.as_matrix()
    if is_scalar(given):
        angle = _checks.real("rotation", given)
        if not math.isfinite(angle):
            raise ValueError(f"rotation must be finite, not {given!r}")
        given = [[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]]
    matrix = read(given, "rotation")
    if matrix.dtype.kind == "c":
        raise TypeError("rotation must be real")
    if matrix.ndim != 2 or not 0 < matrix.shape[0] == matrix.shape[1]:
        raise ValueError(
            f"rotation must be an angle or a square matrix, not of shape {matrix.shape}"
        )
    if axes not in (1, len(matrix)):
        raise ValueError(f"rotation turns {len(matrix)} axes, but there are scales for {axes}")
    matrix = matrix.astype(np.float64)
    bounded = (np.abs(matrix) < 2).all()
    if not bounded or np.abs(matrix.T @ matrix - np.eye(len(matrix))).max() > _ORTHOGONALITY:
        raise ValueError("rotation must be an orthogonal matrix: unit columns at right angles")
    return tuple(matrix.ravel().tolist())
