"""Draws from the normal distribution N(0, A + D), by a preconditioned square root.

Let S = K + D, and let B = C (S + H) Cᵀ be whitened as in _lanczos.py. The diagonal nugget H lifts D
to a least value η, so that compression and rounding leave S + H definite. For white noise z,

    f = S Cᵀ B^-½ z    has the covariance    S (S + H)⁻¹ S = S - H + H (S + H)⁻¹ H.

So the nugget adds no noise to a smooth field: it takes away the directions whose variance is below
η, and changes no entry of the covariance by more than η. The iteration ends at a residual that is
small beside 1, not beside ‖z‖. That residual then bounds the error of every linear functional of a
draw, in units of its standard deviation.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .. import _cpu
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
from ._operator import Operator, operator_of
from ._preconditioner import Preconditioner
from ._solve import MOST_ITERATIONS, checked_rtol

# All of these are choices, not calibrations.
# The shares of rtol that go to the iteration, and at least to the nugget. Smaller ones cost time.
ITERATION_SHARE, NUGGET_SHARE = 0.2, 1e-3
# The nugget is at least this many times the norm of a row's error. If the matrix is indefinite even
# so, the nugget grows by the same factor, for so many attempts in all.
_NUGGET_FACTOR, _ATTEMPTS = 10, 3
# The most draws that share each product, and the bytes that their Lanczos vectors should take.
_BATCH, _BATCH_BYTES = 16, 2**30
# The points whose variances stand for all.
_VARIANCE_POINTS = 64


class Draws(NamedTuple):
    values: Floats  # a column per draw
    error: float  # what the nugget and compression may change in an entry of the covariance
    converged: bool


@public
def sample(
    K: Any,
    count: int = 1,
    shift: Any = 0.0,
    seed: Any = None,
    *,
    rtol: float = 1e-3,
    progress: bool = False,
) -> Floats:
    """Draws from the normal distribution with mean 0 and covariance A + diag(shift).

    K approximates A, which may be singular. Each entry of the draws' covariance is right to `rtol`
    times the largest variance, or a ConvergenceWarning gives the error and its cause. Up to 2,000
    points it factorises A. Beyond that a draw costs about as much as a solve, and exact rows of A
    measure the effect of compression.

    Parameters
    ----------
    K : HMatrix
        A symmetric matrix of a positive semidefinite kernel, which is not distributed.
    count : int
        The number of draws.
    shift : float or array_like
        The variance of independent noise: a number, or one per point.
    seed : int or Generator
        Anything that ``numpy.random.default_rng`` takes.
    rtol : float
        The error allowed in the covariance.
    progress : bool
        Show a bar during long work.

    Returns
    -------
    ndarray
        The draws, of shape (n, count).

    Raises
    ------
    numpy.linalg.LinAlgError
        If the covariance is not positive semidefinite.

    Examples
    --------
    >>> K = hm.HMatrix(hm.Gaussian(variance=4.0), [0.0, 1e-3, 100.0])
    >>> np.cov(hm.sample(K, 10_000, seed=0))[0].round().astype(int)
    array([4, 4, 0])
    """
    shifts, rtol = checked_shift(K, shift), checked_rtol(rtol)
    count, random = _checks.count("count", count), np.random.default_rng(seed)
    is_dense = len(shifts) <= DENSE_POINTS
    block = leading_block(K, shifts, len(shifts) if is_dense else _VARIANCE_POINTS)
    variance = max(block.diagonal().max(initial=0), shifts.max(initial=0))
    nugget = NUGGET_SHARE * rtol * variance
    try:
        if is_dense:
            return draw_densely(block, count, random, rtol * variance)
        values, error, converged = draw(K, shifts, count, random, nugget, rtol, progress)
    except np.linalg.LinAlgError:
        raise not_definite(K, "K + shift is not positive semidefinite", not is_dense) from None
    if converged and error <= (1 - ITERATION_SHARE) * rtol * variance:
        return values

    reject_indefinite(K, shifts)
    if not converged:
        cause = "the iteration has not converged, so the draws' covariance may be wrong"
        warn(cause, ["increase shift", "loosen rtol"], ConvergenceWarning)
    else:
        share = error / variance + ITERATION_SHARE * rtol
        cause = f"the draws' covariance may err by {share:.2g} of the variance, above {rtol=:.2g}"
        warn(cause, [tighter_tol(K, 2 * share / rtol), "loosen rtol"], ConvergenceWarning)
    return values


def draw_densely(
    covariance: Floats, count: int, random: np.random.Generator, atol: float
) -> Floats:
    """Negative eigenvalues count as 0 if that changes no variance by more than `atol`."""
    try:
        root: Any = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        if (vectors**2 @ np.maximum(-values, 0) > atol).any():
            raise np.linalg.LinAlgError("the covariance is not positive semidefinite") from None
        root = vectors * np.sqrt(np.maximum(values, 0))
    draws: Floats = root @ random.standard_normal((count, len(root))).T
    return draws


def draw(
    K: HMatrix,
    shift: Floats,
    count: int,
    random: np.random.Generator,
    nugget: float,
    rtol: float,
    progress: bool,
) -> Draws:
    """With at least this nugget. Raises LinAlgError if a much larger one leaves K indefinite."""
    operator, n = operator_of(K), len(shift)
    row_error = _row_error(operator)
    nugget = max(nugget, _NUGGET_FACTOR * row_error)
    # Each iteration keeps a vector, and all of them may take half of the free memory.
    most = max(1, min(MOST_ITERATIONS, _cpu.available_memory() // (16 * n)))
    for attempt in range(1, _ATTEMPTS + 1):
        lifted = np.maximum(shift, nugget)
        inverse = Preconditioner(K, lifted, progress=progress)
        system = WhitenedSystem(operator, lifted, inverse, most, progress)
        try:
            values, error, converged = _draw_all(system, shift, lifted - shift, count, random, rtol)
            break
        except np.linalg.LinAlgError:
            if attempt == _ATTEMPTS:
                raise
            nugget *= _NUGGET_FACTOR
    return Draws(values, error + row_error, converged)


def _row_error(operator: Operator) -> float:
    """The root mean square norm of a row of A - K, from exact rows and a random vector."""
    z = np.random.default_rng(0).choice([-1.0, 1.0], (operator.rows, 1))
    rows, exact = operator.sample(z)
    return float(np.hypot.reduce((exact - operator.apply(z)[rows]).ravel()) / len(rows) ** 0.5)


def _draw_all(
    system: WhitenedSystem,
    shift: Floats,
    nugget: Floats,
    count: int,
    random: np.random.Generator,
    rtol: float,
) -> Draws:
    """The first draw goes alone, and shows how many fit in memory together."""
    n = len(shift)
    values, error, converged = np.empty((n, count)), float(nugget.max()), True
    done, width = 0, 1
    while done < count:
        z = np.ascontiguousarray(random.standard_normal((min(width, count - done), n)).T)
        root, iterations, finished = system.inverse_root(z, ITERATION_SHARE * rtol / 2)
        weights = system.inverse._transposed_factor(root)
        values[:, done : done + width] = system.operator.apply(weights) + shift[:, None] * weights
        # The term H (S + H)⁻¹H stays below η unless S + H is nearly singular.
        error = max(error, float(np.mean((nugget[:, None] * weights) ** 2)))
        done, converged = done + width, converged and finished
        width = max(1, min(_BATCH, _BATCH_BYTES // (8 * n * iterations)))
    return Draws(values, error, converged)
