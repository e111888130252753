"""Partial pivoted Cholesky: A = L Lᵀ + R with few columns in L, until trace(R D⁻¹) is negligible.

L Lᵀ is the Nyström approximation A[:, S] A[S, S]⁻¹ A[S, :] on the pivots S. They come in blocks,
for the speed of matrix products, as in Epperly, Tropp and Webber, "Embrace rejection: kernel matrix
approximation by accelerated randomly pivoted Cholesky" (arXiv:2410.03969). In place of their
rejection sampling, a block is chosen greedily among random points whose remainder is large.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from .._progress import progress_bar
from ..interop._placement import Floats
from ._columns import squares
from ._model import Model

# Derived: trace(R D⁻¹) bounds the relative error of every variance, and the absolute error of the
# log determinant. This much moves a standard deviation by a quarter of the 1% that is promised.
_NEGLIGIBLE_TRACE = 5e-3

# The rest are choices, not calibrations.
# A pivot below this share of the prior variance, some 10 eps, is mostly rounding.
_SMALLEST_PIVOT = 2e-15
# A remainder below minus this share of it, and below minus the shift, shows an indefinite kernel.
_NEGATIVE_REMAINDER = 1e-4
# A pivot is at least this share of the largest one on offer. Less gives larger blocks, and lets
# rounding errors grow more.
_PIVOT_SHARE = 0.02
# Points that compete for a block of pivots. More give fewer passes, at their cube in cost.
_CANDIDATES = 384
# A patch of so many close points with this share of full rank shows that L would be too wide. A
# larger patch costs more, and misjudges fewer kernels.
_PATCH, _FULL_RANK = 1024, 0.9
# From this rank on, a factor that will be too wide is given up. Earlier errs more often.
_FIRST_FORECAST = 64
# The logarithm of a Gaussian's trace(R) falls as rank^(2 / d), and that of other kernels slower.
# The powers taken on one axis and on more, where points may lie near curves.
_FASTEST_FALL = (2, 1.4)


def _has_full_rank_locally(model: Model) -> bool:
    """Whether even crowded points all differ to the kernel, as they do if it is rough."""
    n = len(model.x)
    if n <= _PATCH:
        return False
    distances = squares(((model.x - model.x[n // 2]) / model.length_scales).T)
    patch = model.x[np.argpartition(distances, _PATCH)[:_PATCH]]
    block = model.block(patch, patch)
    floor = max(_NEGLIGIBLE_TRACE * np.median(model.shift) / n, _SMALLEST_PIVOT * block.max())
    return bool(lapack.dpstrf(block, tol=floor)[2] > _FULL_RANK * _PATCH)


def pivoted_cholesky(
    model: Model, most_rank: int
) -> tuple[Floats, NDArray[np.intp], Floats] | None:
    """L, its pivots and the diagonal of R. None beyond `most_rank` pivots or if A is indefinite."""
    if most_rank < 1 or _has_full_rank_locally(model):
        return None
    x, random = model.x, np.random.default_rng(0)
    remainder = model.diagonal(x)
    floor = _SMALLEST_PIVOT * remainder.max()
    lowest = -np.maximum(_NEGATIVE_REMAINDER * remainder.max(), model.shift)
    power = _FASTEST_FALL[x.shape[1] > 1]
    first_trace = remainder.sum()
    last_trace = max(_NEGLIGIBLE_TRACE * model.shift.max(), floor * len(x))
    factor = np.empty((len(x), most_rank), order="F")  # pages cost nothing until they are written
    pivots = np.empty(0, np.intp)
    with progress_bar(model.progress) as report:
        while not len(pivots) or np.sum(np.abs(remainder) / model.shift) > _NEGLIGIBLE_TRACE:
            rank, least = len(pivots), max(_PIVOT_SHARE * remainder.max(), floor)
            eligible = np.flatnonzero(remainder > least)
            if not len(eligible):
                break
            if rank >= _FIRST_FORECAST:
                fall = np.log(first_trace / np.abs(remainder).sum()) * (most_rank / rank) ** power
                if fall < np.log(first_trace / last_trace):
                    return None
            if report:
                report("factorising", rank / most_rank)
            # Greedy pivoting among some of the eligible points
            trial = random.choice(eligible, min(len(eligible), _CANDIDATES), replace=False)
            known = factor[trial, :rank]
            block = model.block(x[trial], x[trial]) - known @ known.T
            block.flat[:: len(trial) + 1] = remainder[trial]
            lower, order, count, _ = lapack.dpstrf(block, tol=least, lower=1)
            chosen = order[:count] - 1
            if rank + count > most_rank:
                return None
            # L[:, new] = (A[:, new] - L L[new]ᵀ) lower⁻ᵀ
            columns = model.block(x[trial[chosen]], x)
            columns -= known[chosen] @ factor[:, :rank].T
            columns = blas.dtrsm(1.0, lower[:count, :count], columns.T, 1, 1, 1, overwrite_b=1)
            columns[pivots] = 0
            columns[trial[chosen]] = np.tril(lower[:count, :count])
            factor[:, rank : rank + count] = columns
            pivots = np.r_[pivots, trial[chosen]]
            remainder -= squares(columns.T)
            remainder[pivots] = 0
            if not model.is_definite and (remainder < lowest).any():
                return None
    return (factor[:, : len(pivots)], pivots, remainder) if len(pivots) else None
