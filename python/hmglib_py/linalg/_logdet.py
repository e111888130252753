"""log det (A + D) by preconditioned stochastic Lanczos quadrature.

With the whitened matrix B = C (K + D) Cᵀ of _lanczos.py, and E = A - K,

    log det (A + D) = trace(log B) - log det CᵀC + trace(B⁻¹C E Cᵀ) + O(‖C E Cᵀ‖_F²).

The second term is exact. The traces are means over vectors of random signs, and the products with E
come from exact rows. See Wenger, Pleiss, Hennig, Cunningham and Gardner, "Preconditioning for
scalable Gaussian process hyperparameter optimization", ICML 2022.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._errors import ConvergenceWarning
from .._public import public
from .._warn import warn
from ..interop import _checks
from ..interop._placement import Floats
from ..matrix._hmatrix import HMatrix
from ._covariance import (
    DENSE_POINTS,
    checked_shift,
    leading_block,
    not_definite,
    reject_indefinite,
    tighter_tol,
)
from ._lanczos import WhitenedSystem
from ._operator import operator_of
from ._preconditioner import Preconditioner
from ._solve import MOST_ITERATIONS

# A choice: the default error per point, which is the relative error of the eigenvalues' geometric
# mean.
_ERROR_PER_POINT = 1e-3
# Choices: the probes that share each product, and the most in all.
_BATCH, _MOST_PROBES = 16, 1024
# Derived: with 16 probes, Student's t exceeds this once in 6,000 times.
_STANDARD_ERRORS = 5
# Choices: the squared residual of a probe as a share of the error allowed, and the multiple of it
# that is taken to bound the quadrature's error.
_RESIDUAL_SHARE, _QUADRATURE_FACTOR = 1e-3, 10
# Derived: a Cholesky pivot errs by some 10 eps of its diagonal entry.
_PIVOT_ROUNDING = 2e-15


@public
def logdet(
    K: Any,
    shift: Any = 0.0,
    *,
    atol: float | None = None,
    seed: Any = 0,
    return_error: bool = False,
    progress: bool = False,
) -> Any:
    """log det (A + diag(shift)), where K approximates A and the sum is positive definite.

    Up to 2,000 points it is a Cholesky factorisation of A. Beyond that it is the preconditioner's
    exact determinant, plus a random estimate of the rest. Probes are added until five standard
    errors and the effect of compression, which exact rows of A measure, are within `atol`. If they
    cannot be, a ConvergenceWarning gives the error and its cause.

    Parameters
    ----------
    K : HMatrix
        A symmetric matrix, which is not distributed.
    shift : float or array_like
        Added to the diagonal: a number, or one per point.
    atol : float, optional
        The error allowed; by default 0.001 per point.
    seed : int or Generator
        Seeds the probes: anything that ``numpy.random.default_rng`` takes.
    return_error : bool
        Also return the bound on the error.
    progress : bool
        Show a bar during long work.

    Returns
    -------
    value : float
        The logarithm of the determinant.
    error : float
        Only with `return_error`: a statistical bound on its error.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the sum is not positive definite.

    References
    ----------
    Wenger, Pleiss, Hennig, Cunningham and Gardner, "Preconditioning for scalable Gaussian process
    hyperparameter optimization", ICML 2022.

    Examples
    --------
    >>> K = hm.HMatrix(hm.Gaussian(), [0.0, 100.0])
    >>> round(hm.logdet(K, shift=np.e - 1), 6)
    2.0
    """
    shifts = checked_shift(K, shift)
    allowed = _ERROR_PER_POINT * len(shifts) if atol is None else _checks.positive("atol", atol)
    random = np.random.default_rng(seed)
    is_dense = len(shifts) <= DENSE_POINTS
    try:
        if is_dense:
            value, error, cures = _by_cholesky(leading_block(K, shifts, len(shifts)))
        else:
            value, error, cures = _by_probes(K, shifts, allowed, random, progress)
    except np.linalg.LinAlgError:
        raise not_definite(K, "K + shift is not positive definite", not is_dense) from None
    if not error <= allowed:
        reject_indefinite(K, shifts)
        cause = f"the log determinant may err by {error:.2g}, above atol={allowed:.2g}"
        warn(cause, [*cures, "loosen atol"], ConvergenceWarning)
    return (value, error) if return_error else value


def _by_cholesky(matrix: Floats) -> tuple[float, float, list[str]]:
    pivots = np.linalg.cholesky(matrix).diagonal() ** 2
    error = _PIVOT_ROUNDING * np.sum(matrix.diagonal() / pivots)
    return float(np.log(pivots).sum()), float(error), ["increase shift"]


def _by_probes(
    K: HMatrix, shift: Floats, allowed: float, random: np.random.Generator, progress: bool
) -> tuple[float, float, list[str]]:
    """The estimate, a bound on its error, and what would lower that."""
    n, inverse = len(shift), Preconditioner(K, shift, progress=progress)
    system = WhitenedSystem(operator_of(K), shift, inverse, MOST_ITERATIONS, progress)
    squared_residual = _RESIDUAL_SHARE * min(allowed, _ERROR_PER_POINT * n)
    probes = np.empty((3, 0))
    while True:
        z = random.choice([-1.0, 1.0], (n, _BATCH))
        found = system.quadrature(z, math.sqrt(squared_residual))
        if found.indefinite:
            raise np.linalg.LinAlgError
        probes = np.c_[probes, [found.logarithms, *_compression_terms(system, z, found.solved)]]
        logarithms, first, second = probes
        count, traces = len(first), logarithms + first
        value = float(traces.mean() + inverse._native.log_determinant())
        if not found.converged:
            return value, math.inf, ["increase shift", tighter_tol(K, 1e3)]
        scatter = _STANDARD_ERRORS * float(traces.std(ddof=1))
        # All probes take the first-order term from the same rows, so half of it stays in doubt.
        bias = float(abs(first.mean()) / 2 + second.mean() / min(found.least_eigenvalue, 1))
        room = allowed - bias - _QUADRATURE_FACTOR * squared_residual
        error = allowed - room + scatter / math.sqrt(count)
        if error <= allowed or not scatter <= room * math.sqrt(_MOST_PROBES):
            compression = bias + _STANDARD_ERRORS * first.std() / math.sqrt(_MOST_PROBES)
            blamed = compression > allowed / 4
            return value, error, [tighter_tol(K, 4 * compression / allowed)] if blamed else []


def _compression_terms(system: WhitenedSystem, z: Floats, solved: Floats) -> tuple[Floats, Floats]:
    """Per probe, estimates of trace(B⁻¹C E Cᵀ) and ‖C E Cᵀ‖_F² from a sample of E's rows."""
    v = system.inverse._transposed_factor(z)
    rows, exact = system.operator.sample(v)
    errors = exact - system.operator.apply(v)[rows]
    first = np.mean(system.inverse._transposed_factor(solved)[rows] * errors, axis=0)
    # The mean of v² over the probes is the diagonal of CᵀC.
    second = np.mean(np.mean(v[rows] ** 2, axis=1, keepdims=True) * errors**2, axis=0)
    return len(z) * first, len(z) * second
