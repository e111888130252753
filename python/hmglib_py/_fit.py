"""The weights of a kernel expansion, with the compression as tight as their accuracy needs."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from ._errors import ToleranceError
from ._matrix import HMatrix
from ._model import Model
from ._operator import Operator, operator_of
from ._placement import Floats, Placement
from ._preconditioner import Preconditioner
from ._solve import ConvergenceWarning
from ._system import Outcome, System

# A dense factorisation is the faster way up to the first size, and a last resort up to the second.
DENSE_POINTS = 2000
_LAST_RESORT_POINTS = 10_000
_TIGHTEST_TOL, _LOOSEST_TOL = 1e-14, 1e-7
_ATTEMPTS = 4


@dataclass(frozen=True, eq=False)
class Fit:
    weights: Floats
    values: Floats  # A times the weights, plus the shift's part
    tol: float  # of the compression that suffices for products with these weights
    iterations: int
    residual: float
    complaint: str

    def energy(self, b: Floats) -> float:
        """The sum over the columns of bᵀA⁻¹b, in a form that errs by the residual's square."""
        return float(np.sum(self.weights * (2 * b - self.values)))

    def warn(self, stacklevel: int) -> None:
        if self.complaint:
            warnings.warn(self.complaint, ConvergenceWarning, stacklevel=stacklevel + 1)


class _ConstrainedSystem(System):
    """The system on the vectors that are orthogonal to the orthonormal columns of `tail`."""

    def __init__(
        self, operator: Operator, shift: Floats, inverse: Callable[[Floats], Floats], tail: Floats
    ) -> None:
        super().__init__(operator, shift, inverse, Placement())
        self._tail = tail

    def apply(self, v: Floats) -> Floats:
        self._input = v
        self._unprojected: Floats = super().apply(v)
        return _project(self._tail, self._unprojected)

    def values(self, x: Floats) -> Floats:
        """(K + shift) x for the solution, of which a solve's last product was a scaled copy."""
        sizes = np.abs(self._input).max(axis=0)
        factors: Floats = np.abs(x).max(axis=0) / np.where(sizes > 0, sizes, 1)
        return self._unprojected * factors


def _project(basis: Floats, v: Floats) -> Floats:
    """Removes the part along orthonormal columns. BLAS would leave threads spinning."""
    if not basis.size:
        return v
    along: Floats = np.einsum("iq,qk->ik", basis, np.einsum("iq,ik->qk", basis, v))
    return v - along


class Fitter:
    """Solves (A + shift) w = b up to the span of `tail`, for weights w that are orthogonal to it.

    `tail` has orthonormal columns. The matrix of the last fit is kept for the next.
    """

    def __init__(self, model: Model, tail: Floats | None = None) -> None:
        self.model = model
        self.tail = np.asfortranarray(np.empty((len(model.x), 0)) if tail is None else tail)
        self._matrix: HMatrix | None = None
        self._tol = 1.0
        self.is_dense = len(model.x) <= DENSE_POINTS

    @cached_property
    def preconditioner(self) -> Preconditioner:
        return self.model.preconditioner()

    @cached_property
    def _whitened_tail(self) -> Floats:
        return np.asfortranarray(np.linalg.qr(self.preconditioner._factor(self.tail))[0])

    def _precondition(self, v: Floats) -> Floats:
        if not self.tail.size:
            result: Floats = self.preconditioner._apply(v)
            return result
        whitened = _project(self._whitened_tail, self.preconditioner._factor(v))
        return _project(self.tail, self.preconditioner._transposed_factor(whitened))

    def matrix(self, tol: float) -> HMatrix:
        """The compressed matrix, at least this accurate."""
        if self._matrix is None or tol < self._tol:
            self._matrix = None
            self._matrix, self._tol = self.model.compress(tol), tol
        return self._matrix

    def fit(self, b: Floats, rtol: float) -> Fit:
        # Scaled, so that squares neither overflow nor vanish.
        sizes = np.maximum(np.abs(b).max(axis=0), 1e-300)
        b = b / sizes
        fit = None if self.is_dense else self._iterate(b, rtol)
        if fit is None or (fit.complaint and len(b) <= _LAST_RESORT_POINTS):
            fit = self._factorise(b, rtol)
        return Fit(**{**vars(fit), "weights": fit.weights * sizes, "values": fit.values * sizes})

    def _choose_tol(self, b: Floats, weights: Floats, rtol: float) -> float:
        """A row errs by about tol times its norm times the weights' root mean square."""
        x = self.model.x
        random = np.random.default_rng(0)
        rows, cols = (x[random.integers(len(x), size=count)] for count in (256, 2048))
        entries, own = self.model.block(rows, cols), self.model.block(rows[:1], rows[:1])
        row_norm = np.hypot(
            scipy.linalg.norm(entries.ravel()) * (len(x) / entries.size) ** 0.5, own
        )
        norms = np.maximum(np.linalg.norm(b, axis=0), 1e-300)
        growth = np.linalg.norm(weights * row_norm / norms, axis=0).max()
        tol = rtol / max(growth, 1.0)
        # The error must also leave the smallest eigenvalue, which is above the shift, positive.
        if self.model.shift.min() > 0:
            tol = min(tol, max(1e-2 * self.model.shift.min() / row_norm.item(), 1e-12))
        return float(np.clip(tol, _TIGHTEST_TOL, _LOOSEST_TOL))

    def _iterate(self, b: Floats, rtol: float) -> Fit:
        rest = _project(self.tail, _project(self.tail, b))
        # Data that the tail explains within rounding needs no weights.
        rest = rest * (np.linalg.norm(rest, axis=0) > 1e-13 * np.linalg.norm(b, axis=0))
        tol = self._choose_tol(rest, self._precondition(rest), rtol)
        fit: Fit | None = None
        for _ in range(_ATTEMPTS):
            try:
                outcome, values = self._attempt(tol, rest, fit.weights if fit else None, rtol)
            except ToleranceError:
                if fit is not None:
                    break
                tol *= 10
                continue
            tol = self._tol
            fit = Fit(
                outcome.x, values, tol, outcome.iterations, outcome.residual, outcome.complaint
            )
            blames_tol = outcome.indefinite or outcome.deviation > rtol / 2
            if not (outcome.complaint and blames_tol and tol > _TIGHTEST_TOL):
                break
            factor = 1e-2 if outcome.indefinite else 0.2
            tol = max(tol * min(factor, 0.2 * rtol / max(outcome.deviation, rtol)), _TIGHTEST_TOL)
        if fit is None:
            raise ToleranceError(f"the matrix cannot be compressed to tol={tol / 10:.1g}")
        return fit

    def _attempt(
        self, tol: float, b: Floats, guess: Floats | None, rtol: float
    ) -> tuple[Outcome, Floats]:
        model = self.model
        operator = operator_of(self.matrix(tol))
        system = _ConstrainedSystem(operator, model.shift, self._precondition, self.tail)
        outcome = system.solve(
            b,
            guess,
            rtol=rtol,
            max_iterations=200 if len(b) <= _LAST_RESORT_POINTS else 2000,
            repeats=0,
            progress=model.progress,
            shift_name=model.shift_name,
        )
        return outcome, system.values(outcome.x)

    def _factorise(self, b: Floats, rtol: float) -> Fit:
        model, (n, terms) = self.model, self.tail.shape
        self._matrix = None
        system = np.zeros((n + terms, n + terms), order="F")
        system[:n, :n] = model.dense()
        tail = self.tail * (max(system.max(), -system.min()) or 1.0)
        system[:n, n:], system[n:, :n] = tail, tail.T
        right = np.r_[b, np.zeros((terms, b.shape[1]))]
        *_, solution, singular = scipy.linalg.lapack.dgesv(system, right)
        cure = f"increase {model.shift_name}, shorten the length scale or merge close points"
        if singular or not np.isfinite(solution).all():
            raise np.linalg.LinAlgError(f"Singular matrix; {cure}")
        weights = solution[:n]
        values = system[:n, :n] @ weights
        errors = np.linalg.norm(_project(self.tail, b - values), axis=0)
        residual = float(np.max(errors / np.maximum(np.linalg.norm(b, axis=0), 1e-300)))
        complaint = (
            f"the residual is {residual:.2g}, above rtol={rtol:.2g}: the matrix is too close to "
            f"singular for float64; {cure}"
        )
        tol = _TIGHTEST_TOL if self.is_dense else self._choose_tol(b, weights, rtol)
        return Fit(weights, values, tol, 1, residual, complaint if residual > rtol else "")
