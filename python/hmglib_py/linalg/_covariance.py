"""A matrix and a shift, read as the covariance A + D of a normal distribution."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _cpu
from .._warn import advise
from ..interop import _arrays
from ..interop._placement import Floats
from ..kernels._complex import require_real
from ..matrix._hmatrix import HMatrix
from ..matrix._options import TIGHTEST_TOL
from ._operator import operator_of

# A choice: up to so many points, a dense factorisation is taken to be faster than iterations.
DENSE_POINTS = 2000
# Choices. A negative eigenvalue beyond this share of the largest is not from rounding, even in
# float32. It is sought on so many points: more find a slighter one, at their cube in cost.
_NEGATIVE_SHARE, DEFINITE_SAMPLE = 1e-6, 512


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
    return f"build K with tol={max(10 ** np.floor(np.log10(tol / factor)), TIGHTEST_TOL):.0e}"


def telling_rows(x: Floats, most: int) -> NDArray[np.intp]:
    """So many points: half in a close patch, for a kernel's short scales, and half anywhere."""
    distances = np.linalg.norm(x - x[len(x) // 2], axis=1)
    patch, rest = np.split(np.argsort(distances), [most // 2])
    return np.concatenate([patch, np.random.default_rng(0).permutation(rest)[: most - most // 2]])


def is_indefinite(block: Floats) -> bool:
    """Whether it has a negative eigenvalue that rounding cannot explain."""
    values = np.linalg.eigvalsh(block)
    return bool(values[0] < -_NEGATIVE_SHARE * values[-1])


def reject_indefinite(K: HMatrix, shift: Floats) -> None:
    """Raises LinAlgError if some exact rows show that the kernel makes A + D indefinite."""
    operator = operator_of(K)
    if operator.facts.semidefinite:
        return
    x = _cpu.row_points(K._native)
    rows = telling_rows(x, len(x) if len(x) <= DENSE_POINTS else DEFINITE_SAMPLE)
    if is_indefinite(operator.principal_blocks()(rows[None])[0].real + np.diag(shift[rows])):
        raise np.linalg.LinAlgError(
            "the kernel of K is not positive definite on these points, so it is no covariance; "
            "choose another kernel"
        ) from None


def not_definite(K: HMatrix, cause: str, compressed: bool) -> np.linalg.LinAlgError:
    """The error for a method that broke down. A bad kernel raises its own."""
    reject_indefinite(K, np.zeros(K.shape[0]))
    cures = ["increase shift"] + [tighter_tol(K, 1e3)] * compressed
    if not operator_of(K).facts.semidefinite:
        cures.insert(0, "check that the kernel is a covariance")
    return np.linalg.LinAlgError(advise(cause, cures))
