"""Direct factorisations of a positive definite A + D, with D the diagonal shift.

They serve small problems, and those whose shift is so small that compression would swamp it. Both
are as accurate as float64 allows. Each gives (A + D)⁻¹b, log det (A + D), and at a target t with
the column k = φ(x, t) the variance φ(t, t) - kᵀ(A + D)⁻¹k.

`Cholesky` is the dense method of scikit-learn's GaussianProcessRegressor. `Nystrom` takes the
low-rank factor of _pivoted_cholesky.py.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, cho_solve, lapack, solve_triangular

from .. import _cpu
from ..interop._placement import Floats
from ._columns import squares
from ._model import Model
from ._pivoted_cholesky import pivoted_cholesky

# The rounding error of a computed variance, per prior variance and per 1 + ‖w‖², where w are the
# kriging weights. Calibrated on Gaussian kernels against a QR factorisation of their features:
# about the worst of some hundreds of targets in 2D, and six to ten times their median.
ROUNDING = 6e-15
# A choice. Since ‖w‖² ≤ variance / shift, that error is at most ROUNDING prior / shift of the
# variance. Below this share the bound is good enough, and w need not be computed.
HARMLESS = 1e-3
# A choice: a target whose remainder is this many times the points' largest gets the full formula,
# which costs a pass over all points.
_OUTSIDE = 4
# A choice that trades memory for speed: the entries in a block between points and targets.
_BLOCK_ENTRIES = 2**23


def fits_in_memory(entries: float) -> bool:
    """Whether so many float64 numbers take at most half of what is free."""
    return 8 * entries <= _cpu.available_memory() / 2


def most_rank(n: int, operations: float) -> int:
    """A factor and its Gram matrix take n rank² operations each, and it is copied once."""
    return int(min(math.sqrt(operations / (2 * n)), _cpu.available_memory() / (32 * n)))


def factorise(model: Model, operations: float) -> Cholesky | Nystrom | None:
    """The cheaper factorisation, or None unless it takes at most so many operations and works."""
    n = len(model.x)
    dense = n**3 / 3
    if not fits_in_memory(n * n):
        dense = math.inf
    found = Nystrom.of(model, most_rank(n, min(operations, dense)))
    return Cholesky.of(model) if found is None and dense <= operations else found


def _lower_solve(lower: Floats, b: Floats, trans: str = "N") -> Floats:
    x: Floats = solve_triangular(lower, b, trans, lower=True, check_finite=False)
    return x


def _pieces(indices: NDArray[np.intp], rows: int) -> list[NDArray[np.intp]]:
    """Targets in groups whose blocks with so many rows stay small."""
    count = math.ceil(len(indices) * rows / _BLOCK_ENTRIES)
    return np.array_split(indices, min(count, len(indices))) if count else []


class Cholesky:
    """A + D = L Lᵀ."""

    def __init__(self, model: Model, lower: Floats) -> None:
        self._model, self.lower = model, lower
        self.log_determinant = 2 * float(np.log(lower.diagonal()).sum())
        # Each pivot is a variance, with the rounding error of one.
        roundings = ROUNDING * model.diagonal(model.x) / lower.diagonal() ** 2
        self.log_determinant_error = float(np.linalg.norm(roundings))

    @classmethod
    def of(cls, model: Model) -> Cholesky | None:
        """None if the matrix is not positive definite in float64."""
        lower, failed = lapack.dpotrf(model.dense().T, lower=1, overwrite_a=1, clean=0)
        return None if failed else cls(model, lower)

    def solve(self, b: Floats) -> Floats:
        x: Floats = cho_solve((self.lower, True), b, check_finite=False)
        return x

    def whiten(self, b: Floats) -> Floats:
        """L⁻¹ b."""
        return _lower_solve(self.lower, b)

    def condition(self, targets: Floats) -> tuple[Floats, Floats, Floats]:
        """L⁻¹k, the variances k(t, t) - ‖L⁻¹k‖², and their rounding errors."""
        model = self._model
        prior, whitened = model.diagonal(targets), self.whiten(model.block(targets, model.x).T)
        variances = prior - squares(whitened)
        # The variance is at least wᵀDw. Where that leaves room for harm, w is computed.
        if ROUNDING * prior.max() < HARMLESS * model.shift.min():
            weights = np.abs(variances) / model.shift.min()
        else:
            weights = squares(_lower_solve(self.lower, whitened, "T"))
        return whitened, variances, ROUNDING * prior * (1 + weights)

    def variances(self, targets: Floats) -> tuple[Floats, Floats]:
        """The posterior variances and their errors."""
        variances, errors = np.empty((2, len(targets)))
        for piece in _pieces(np.arange(len(targets)), len(self.lower)):
            variances[piece], errors[piece] = self.condition(targets[piece])[1:]
        return variances, errors

    def covariance(self, targets: Floats) -> tuple[Floats, Floats]:
        """The posterior covariance, and the errors of its diagonal."""
        whitened, _, errors = self.condition(targets)
        return self._model.block(targets, targets) - whitened.T @ whitened, errors


class Nystrom:
    """A + D = L Lᵀ + R + D, where L is a pivoted Cholesky factor and the remainder R is negligible.

    With G = I + LᵀD⁻¹L, Woodbury's formula gives (L Lᵀ + D)⁻¹ = D⁻¹ - D⁻¹L G⁻¹LᵀD⁻¹. The columns of
    L fall steadily in size, so G is well conditioned once it is scaled, and its factor is accurate.
    """

    def __init__(
        self, model: Model, factor: Floats, pivots: NDArray[np.intp], remainder: Floats
    ) -> None:
        self._model, self._pivots = model, model.x[pivots]
        self._at_pivots = np.tril(factor[pivots])
        self._largest_remainder = np.abs(remainder).max()
        # The diagonal of R joins D, which makes the determinant right to first order.
        self._root = np.sqrt(model.shift + np.maximum(remainder, -model.shift / 2))[:, None]
        # What is left of R is correlated over about n / rank points.
        self._neglected = float(np.sum(np.abs(remainder) / model.shift)) / len(pivots)
        roundings = np.linalg.norm(ROUNDING * model.diagonal(model.x) / model.shift)
        self.log_determinant_error = float(roundings) + self._neglected**2 * len(pivots)
        factor /= self._root
        self._scaled = factor  # D^-1/2 L
        gram = blas.dsyrk(1.0, factor, trans=1, lower=1)
        gram.flat[:: len(gram) + 1] += 1
        self._gram_factor, self._failed = lapack.dpotrf(gram, lower=1, overwrite_a=1)

    @classmethod
    def of(cls, model: Model, most_rank: int) -> Nystrom | None:
        """None unless the shift is positive and the numerical rank is at most `most_rank`."""
        found = pivoted_cholesky(model, most_rank) if model.shift.min() > 0 else None
        result = None if found is None else cls(model, *found)
        return None if result is None or result._failed else result

    @property
    def log_determinant(self) -> float:
        return 2 * float(np.log(self._root).sum() + np.log(self._gram_factor.diagonal()).sum())

    def solve(self, b: Floats) -> Floats:
        """It cancels digits, so it needs iterative refinement."""
        b = b / self._root
        inner = cho_solve((self._gram_factor, True), self._scaled.T @ b, check_finite=False)
        x: Floats = (b - self._scaled @ inner) / self._root
        return x

    def variances(self, targets: Floats) -> tuple[Floats, Floats]:
        """The posterior variances and their errors."""
        prior = self._model.diagonal(targets)
        variances, unexplained = np.empty((2, len(targets)))
        for piece in _pieces(np.arange(len(targets)), len(self._pivots)):
            # With l the target's row of L: R(t, t) + lᵀG⁻¹l, which subtracts nothing large.
            rows = self._rows(targets[piece])
            unexplained[piece] = prior[piece] - squares(rows)
            variances[piece] = unexplained[piece] + squares(_lower_solve(self._gram_factor, rows))
        # Away from the points, the pivots explain less, and e = k - L l counts too.
        outside = np.flatnonzero(np.abs(unexplained) > _OUTSIDE * self._largest_remainder)
        for piece in _pieces(outside, len(self._root)):
            # R(t, t) - eᵀD⁻¹e + (l - LᵀD⁻¹e)ᵀ G⁻¹ (l - LᵀD⁻¹e)
            rows = self._rows(targets[piece])
            rest = self._model.block(self._model.x, targets[piece]) / self._root
            rest -= self._scaled @ rows
            rows -= self._scaled.T @ rest
            variances[piece] = unexplained[piece] - squares(rest)
            variances[piece] += squares(_lower_solve(self._gram_factor, rows))
        return variances, ROUNDING * prior + self._neglected * np.abs(variances)

    def covariance(self, targets: Floats) -> tuple[Floats, Floats]:
        """The posterior covariance by the full formula, and the errors of its diagonal."""
        model, rows = self._model, self._rows(targets)
        matrix, corrected = model.block(targets, targets) - rows.T @ rows, rows.copy()
        for piece in _pieces(np.arange(len(model.x)), len(targets)):
            rest = model.block(model.x[piece], targets) / self._root[piece]
            rest -= self._scaled[piece] @ rows
            corrected -= self._scaled[piece].T @ rest
            matrix -= rest.T @ rest
        half = _lower_solve(self._gram_factor, corrected)
        matrix += half.T @ half
        errors = ROUNDING * model.diagonal(targets) + self._neglected * np.abs(matrix.diagonal())
        return matrix, errors

    def _rows(self, targets: Floats) -> Floats:
        """The rows that L would have at the targets, as columns."""
        return _lower_solve(self._at_pivots, self._model.block(targets, self._pivots).T)
