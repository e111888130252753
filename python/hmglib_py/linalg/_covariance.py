"""A matrix and a shift, read as the covariance A + D of a normal distribution."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _cpu
from ..interop import _arrays
from ..interop._placement import Floats
from ..kernels._complex import require_real
from ..matrix._hmatrix import HMatrix
from ._operator import operator_of

# A choice: up to so many points, a dense factorisation is taken to be faster than iterations.
DENSE_POINTS = 2000
# A choice, the same as the default of `solve`.
MOST_ITERATIONS = 1000


def checked_shift(K: Any, shift: Any) -> Floats:
    """The diagonal of D, if K and `shift` can be a covariance."""
    if not isinstance(K, HMatrix):
        given = "a distributed one" if hasattr(K, "_operator") else type(K).__name__
        raise TypeError(f"K must be an HMatrix, not {given}")
    require_real("K", K._is_complex)
    operator = operator_of(K)
    if not (operator.facts.square and operator.facts.symmetric):
        raise ValueError("K must be symmetric: built without y, and with a symmetric kernel")
    shifts = _arrays.diagonal(shift, operator.rows)
    if (shifts < 0).any():
        raise ValueError("shift must not be negative")
    return shifts


def leading_block(K: HMatrix, shift: Floats, size: int) -> Floats:
    """The first rows and columns of the exact A + D."""
    x = np.ascontiguousarray(_cpu.row_points(K._native)[:size])
    block = np.empty((len(x), len(x)))
    if len(x):
        arrays = _arrays.capsule(x), _arrays.capsule(x), _arrays.capsule(block)
        _cpu.kernel_block(K._native, *arrays, operator_of(K).facts.threads)
    block.flat[:: len(x) + 1] += shift[:size]
    return block


def tighter_tol(K: HMatrix, factor: float) -> str:
    """The advice for an error of compression that must fall by this factor."""
    tol = operator_of(K).facts.tol
    if not tol:
        return "build K with a tol in place of a rank"
    return f"build K with tol={max(10 ** np.floor(np.log10(tol / factor)), 1e-14):.0e}"
