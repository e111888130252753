"""A sparse approximate inverse M = U L of a complex matrix B, which need not be definite.

It is the elimination that Vecchia's approximation does to a covariance. The points are in the
real preconditioner's supernodes and maximin order, and a supernode O is eliminated against its
nearest predecessors N alone:

    L[O, (N, O)] = [-B_ON B_NN⁻¹, I],    U[(N, O), O] = [-B_NN⁻¹ B_NO; I] S⁻¹,

with the Schur complement S = B_OO - B_ON B_NN⁻¹ B_NO. If N held all predecessors, M would be B⁻¹.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _cpu
from .._progress import Report
from .._records import Factors, SparseMatrix, Step
from ..interop import _arrays
from ..interop._placement import Floats

# Calibrated on spheres, plates and clouds of scatterers: twice as many save a tenth of the steps.
_NEIGHBOURS = 24
# Choices: the supernodes that are eliminated at once, and the share of a block's largest entry that
# is added to its diagonal, so that repeated points leave it regular.
_BATCH, _JITTER = 256, 1e-12j

# For indices of shape (count, size), the blocks of shape (count, size, size).
Blocks = Callable[[NDArray[np.int64]], NDArray[Any]]


def inverse_lu(
    blocks: Blocks, x: Floats, shift: NDArray[Any], threads: int, report: Report | None
) -> Factors:
    """For the matrix that has these principal blocks, plus diag(shift)."""
    points, sizes, owned = _cpu.conditioning_sets(_arrays.capsule(x), _NEIGHBOURS, threads)
    starts, done = np.cumsum(sizes) - sizes, 0
    pieces: list[tuple[NDArray[Any], ...]] = [(points[:0], points[:0], shift[:0], shift[:0])]
    for size, own in sorted(set(zip(sizes.tolist(), owned.tolist(), strict=True))):
        alike = starts[(sizes == size) & (owned == own)]
        for batch in np.array_split(alike, -(-len(alike) // _BATCH)):
            sets = points[batch[:, None] + np.arange(size)]
            lower, upper = _eliminate(blocks(sets), shift[sets], size - own)
            rows, cols = np.broadcast_arrays(sets[:, size - own :, None], sets[:, None, :])
            pieces.append((rows.ravel(), cols.ravel(), lower.ravel(), upper.ravel()))
            if report:
                report("preconditioning", (done := done + len(batch)) / len(sizes))
    rows, cols, *values = (np.concatenate(column) for column in zip(*pieces, strict=True))
    return Factors(
        [SparseMatrix((len(x), len(x)), rows, cols, entries) for entries in values],
        [Step(0, False, 0, 1), Step(1, True, 1, 2)],
    )


def _eliminate(B: NDArray[Any], shift: NDArray[Any], n: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """The rows of L and of Uᵀ, for blocks whose first n points are the neighbours."""
    B, diagonal = B.astype(np.complex128), np.arange(B.shape[1])
    B[:, diagonal, diagonal] += shift
    largest = np.abs(B).max(axis=(1, 2))
    B[:, diagonal, diagonal] += np.where(largest > 0, _JITTER * largest, 1)[:, None]
    own = np.broadcast_to(np.eye(len(diagonal) - n), B[:, n:, n:].shape)

    def rows(B: NDArray[Any]) -> NDArray[Any]:
        """[-B_NOᵀ B_NN⁻ᵀ, I]"""
        return np.concatenate([-np.linalg.solve(B[:, :n, :n], B[:, :n, n:]).swapaxes(1, 2), own], 2)

    lower = rows(B.swapaxes(1, 2))
    schur = lower @ B[:, :, n:]
    return lower, np.linalg.solve(schur.swapaxes(1, 2), rows(B))


def adjoint(factors: Factors) -> Factors:
    """Mᴴ = Lᴴ Uᴴ."""
    sparse = [m for m in reversed(factors.matrices) if isinstance(m, SparseMatrix)]
    return factors._replace(matrices=[m._replace(values=m.values.conj()) for m in sparse])
