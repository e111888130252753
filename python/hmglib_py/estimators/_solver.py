"""The methods that solve (A + D) w = b, up to the span of a tail. _fit.py chooses among them.

1. Preconditioned Krylov iterations on a compressed matrix K. Its error in a row of K w is about
   tol ‖a‖ rms(w) for a typical row a of A, which gives the tol that an aim needs.
2. Where no cheap compression is that accurate, iterative refinement: w += K⁻¹(b - (A + D) w), with
   exact products for the residual. See Higham, "What is iterative refinement?" (2023). Close points
   make a few weights far larger than the rest, and then only their columns need be exact.
3. A direct factorisation, refined in the same way.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg

from .._warn import advise
from ..interop._placement import Floats
from ..linalg._operator import Operator, operator_of
from ..linalg._preconditioner import Preconditioner
from ._columns import heaviest, project, root_mean_square
from ._constrained import ConstrainedSystem, Iterate, true_residuals
from ._factorisations import Cholesky, Nystrom
from ._model import CHEAPEST_EXACT_TOL
from ._workspace import Workspace

# Unless it says otherwise, each constant is a choice and not a calibration.
# The compression's error in a row stays below this share of the shift, which bounds the smallest
# eigenvalue from below. A larger share risks an indefinite matrix.
_SHIFT_SHARE = 1e-2
# Compressions in a fit. Each aims its error at a share of the goal, and tightens tol at least by
# that factor, or by the second after an indefinite matrix. Smaller ones save attempts but cost
# setup.
_ATTEMPTS, _TIGHTENING, _TIGHTENING_IF_INDEFINITE = 4, 0.2, 1e-2
# The compression is to blame if it causes this share of the goal, or of the residual.
_BLAME = 0.5
# A deviation up to this share of a residual leaves room for the rest, as the two add in squares.
_ROOM = 0.8
# Refinement goes on while a step gains this factor. A tighter inner solve saves exact products.
_MOST_REFINEMENTS, _LEAST_GAIN, _INNER_RTOL = 12, 2, 1e-4
# Light weights no longer cancel, so their error is nearer its bound: measured, up to this share.
_LIGHT_ERROR = 0.2
# If the weights without this share of their rows keep less than that of their norm, then so many of
# the heaviest rows are checked exactly. Those cost a quarter of the random sample.
_FEW_ROWS, _LIGHT_REST, _HEAVY_ROWS = 0.1, 0.3, 128
# A residual within this factor of a product's rounding error cannot be improved.
ROUNDING_MARGIN = 4


class Solver:
    """Its weights are orthogonal to the orthonormal columns of `tail`.

    A `nugget` is added to D wherever a system is solved, but not in the residuals of a refinement.
    `breadth` multiplies the preconditioner's neighbours. An aim is a root mean square per column.
    """

    def __init__(
        self, workspace: Workspace, tail: Floats, nugget: float = 0.0, breadth: int = 1
    ) -> None:
        self._workspace, self._tail = workspace, tail
        self._nugget, self._breadth = nugget, breadth
        self._model = replace(workspace.model, shift=workspace.model.shift + nugget)

    @cached_property
    def _inverse(self) -> Preconditioner:
        workspace = self._workspace
        if self._breadth == 1 and self._nugget <= workspace.least_shift:
            return workspace.preconditioner
        return workspace.precondition(self._model, self._breadth)

    @cached_property
    def _whitened_tail(self) -> Floats:
        return np.asfortranarray(np.linalg.qr(self._inverse._factor(self._tail))[0])

    def precondition(self, v: Floats) -> Floats:
        if not self._tail.size:
            result: Floats = self._inverse._apply(v)
            return result
        whitened = project(self._whitened_tail, self._inverse._factor(v))
        return project(self._tail, self._inverse._transposed_factor(whitened))

    def choose_tol(self, weights: Floats, aim: Floats) -> float:
        """A row errs by about tol times its norm times the weights' root mean square."""
        errors = self._workspace.row_norm * root_mean_square(weights)
        tol = _least_ratio(aim, errors, 1)
        if self._model.shift.min() > 0:
            safe = _SHIFT_SHARE * self._model.shift.min() / self._workspace.row_norm
            tol = min(tol, max(safe, CHEAPEST_EXACT_TOL))
        return tol

    def tol_for_products(self, found: Iterate, allowed: Floats) -> float:
        """That of a checked fit. At other targets, huge weights may err by more than they did."""
        if found.tol > CHEAPEST_EXACT_TOL:
            return found.tol
        allowed = np.maximum(allowed, found.deviations) / _LIGHT_ERROR
        return min(found.tol, self.choose_tol(found.weights, allowed))

    def iterate(
        self, b: Floats, aim: Floats, tol: float, guess: Floats | None, most: int
    ) -> Iterate:
        """One Krylov solve with the compressed matrix, in at most so many iterations."""
        rtol = _least_ratio(aim, root_mean_square(b), 0.5)
        operator = operator_of(self._workspace.matrix(tol))
        system = ConstrainedSystem(operator, self._model.shift, self.precondition, self._tail)
        outcome = system.solve(
            b, guess, rtol=rtol, max_iterations=most, repeats=0, progress=self._model.progress
        )
        return replace(
            self._with_heavy_rows(system.judge(outcome.x, b), self._model.shift),
            iterations=outcome.iterations,
            indefinite=outcome.indefinite and self._model.is_definite,
            exhausted=outcome.iterations >= most and bool(outcome.complaint),
        )

    def _with_heavy_rows(self, found: Iterate, shift: Floats) -> Iterate:
        """Adds the compression's errors beside the largest weights, which a sample would miss."""
        model, w = replace(self._model, progress=False), found.weights
        if not found.tol or not np.isfinite(w).all():
            return found
        rows = heaviest(w, _LIGHT_REST)
        if not 0 < len(rows) < _FEW_ROWS * len(w):
            return found
        rows = rows[:_HEAVY_ROWS]
        errors = model.sum(model.x[rows], w) + shift[rows, None] * w[rows] - found.values[rows]
        more = root_mean_square(errors) * (len(rows) / len(w)) ** 0.5
        return replace(
            found,
            residuals=np.hypot(found.residuals, more),
            deviations=np.hypot(found.deviations, more),
        )

    def without_nugget(self, found: Iterate, b: Floats) -> Iterate:
        """The same weights, judged by A + D alone."""
        values = found.values - self._nugget * found.weights
        residuals = true_residuals(self._tail, b - values, found.deviations)
        return replace(found, values=values, residuals=residuals, rounding=None)

    def free_step(self, r: Floats, aim: Floats, most: int) -> Iterate:
        """A step for the residual r that leaves the polynomial as it is, for a Doubt."""
        free = copy.copy(self)
        free._inverse, free._tail = self._inverse, self._tail[:, :0]
        return free.iterate(r, aim, self._workspace.tol, None, most)

    def by_krylov(
        self, b: Floats, aim: Floats, enough: Floats, tol: float, start: Iterate | None, most: int
    ) -> Iterate:
        """Tightens the compression while that is to blame, and then refines with exact products.

        It takes neither step for a residual that misses the aim but is `enough`.
        """
        workspace, best, tol = self._workspace, start, max(tol, CHEAPEST_EXACT_TOL)
        for _ in range(_ATTEMPTS):
            found = self.iterate(b, aim, tol, best.weights if best else None, most)
            best = replace(found, iterations=found.iterations + (best.iterations if best else 0))
            cheapest = workspace.tol <= CHEAPEST_EXACT_TOL
            if (best.residuals <= (enough if cheapest else aim)).all():
                return best
            excess = np.max(best.deviations / np.where(aim > 0, aim, 1))
            factor = _TIGHTENING_IF_INDEFINITE if best.indefinite else _TIGHTENING
            tol = workspace.tol * min(factor, _TIGHTENING / max(excess, 1))
            if not best.indefinite:
                slow = best.exhausted and (_BLAME * best.residuals > best.deviations).any()
                if excess < _BLAME or slow:
                    return best
                if not cheapest:
                    tol = max(tol, CHEAPEST_EXACT_TOL)
                elif self._sharpened(best, aim):
                    break
            if workspace.tol <= workspace.tightest:
                break
        assert best is not None
        return best if best.indefinite else self.refine(b, aim, enough, best, most)

    def _sharpened(self, found: Iterate, aim: Floats) -> Operator | None:
        """The compressed matrix with as many exact columns as the aim needs."""
        workspace = self._workspace
        errors = _LIGHT_ERROR * workspace.tol * workspace.row_norm * root_mean_square(found.weights)
        errors = np.maximum(errors, found.deviations / _BLAME)
        share = _least_ratio(aim, errors, 1)
        return workspace.sharpened(found.weights, share)

    def refine(self, b: Floats, aim: Floats, enough: Floats, start: Iterate, most: int) -> Iterate:
        """Refinement by Krylov solves, with exact columns unless the compression is good enough."""
        workspace = self._workspace

        def correct(r: Floats, free: bool) -> tuple[Floats, int]:
            goal = np.maximum(_INNER_RTOL * root_mean_square(r), aim / 2)
            if free:
                return self.free_step(r, goal, most).weights, 0
            step = self.iterate(r, goal, workspace.tol, None, most)
            return step.weights, step.iterations

        operator: Operator | None = operator_of(workspace.matrix(workspace.tol))
        if (start.deviations <= _ROOM * enough).all():
            aim = np.maximum(aim, start.deviations / _ROOM)
        else:
            operator = self._sharpened(start, aim)
        if operator is None:
            return start
        return self._refine(b, aim, operator, correct, start.weights, start.iterations)

    def by_factors(self, factors: Cholesky | Nystrom, b: Floats, aim: Floats) -> Iterate:
        # With P the tail and Z = (A + D)⁻¹P, the weights are w - Z (PᵀZ)⁻¹ Pᵀw.
        workspace, tail = self._workspace, self._tail
        solved_tail = factors.solve(tail)

        def correct(r: Floats, free: bool) -> tuple[Floats, int]:
            w = factors.solve(r)
            if tail.size and not free:
                w -= solved_tail @ np.linalg.solve(tail.T @ solved_tail, tail.T @ w)
            return w, 1

        weights = correct(b, False)[0]
        tol = self.choose_tol(weights, aim)
        if isinstance(factors, Nystrom) and self._model.sums_exactly(tol):
            # A kernel of low rank compresses at once, and mostly far better than its tol says. But
            # unlike rounding, those errors are smooth, and add up in a prediction: √n times more.
            operator = operator_of(workspace.matrix(CHEAPEST_EXACT_TOL))
            found = self._refine(b, aim, operator, correct, weights, 1)
            if (np.maximum(found.residuals, found.deviations * len(b) ** 0.5) <= aim).all():
                return found
        return self._refine(b, aim, workspace.operator(tol), correct, weights, 1)

    def _refine(
        self,
        b: Floats,
        aim: Floats,
        operator: Operator,
        correct: Callable[[Floats, bool], tuple[Floats, int]],
        weights: Floats,
        iterations: int,
    ) -> Iterate:
        """Iterative refinement: w += correct(b - (A + D) w), with the products of `operator`.

        The second argument of `correct` asks for a step that leaves the polynomial as it is.
        """
        shift = self._workspace.model.shift
        system = ConstrainedSystem(operator, shift, self.precondition, self._tail)

        def measure(weights: Floats) -> Iterate:
            system.apply(weights)
            return self._with_heavy_rows(system.judge(weights, b), shift)

        best = measure(weights)
        for _ in range(_MOST_REFINEMENTS):
            pending = best.residuals > aim
            if not pending.any():
                break
            r = project(self._tail, b - best.values)
            step, steps = correct(r, False)
            found, iterations = measure(best.weights + step), iterations + steps
            gains = best.residuals[pending] / np.maximum(found.residuals[pending], 1e-300)
            if gains.prod() > 1:
                best = found
            if not gains.max() > _LEAST_GAIN:
                if self._tail.size and self._model.may_be_definite:
                    step = correct(r, True)[0]
                return replace(best, iterations=iterations, rounding=step)
        return replace(best, iterations=iterations)

    def by_elimination(self, b: Floats) -> Iterate:
        """Gaussian elimination on [A + D, P; Pᵀ, 0], which need not be definite."""
        model, (n, terms) = self._model, self._tail.shape
        self._workspace.free_matrix()
        system = np.zeros((n + terms, n + terms), order="F")
        system[:n, :n] = model.dense()
        tail = self._tail * (max(system.max(), -system.min()) or 1.0)
        system[:n, n:], system[n:, :n] = tail, tail.T
        right = np.r_[b, np.zeros((terms, b.shape[1]))]
        factors, pivots, solution, singular = scipy.linalg.lapack.dgesv(system, right)
        if singular or not np.isfinite(solution).all():
            raise np.linalg.LinAlgError(advise("Singular matrix", model.cures))
        weights = solution[:n]
        values = system[:n, :n] @ weights
        right[:n] = project(self._tail, b - values)
        residuals = root_mean_square(right[:n])
        # A step of refinement, less the solutions for Pᵀw ≠ 0 that undo its change of c.
        solved = scipy.linalg.lapack.dgetrs(
            factors, pivots, np.c_[right, np.eye(n + terms, terms, -n)]
        )[0]
        step, free = np.hsplit(solved, [b.shape[1]])
        if terms and model.may_be_definite and np.isfinite(solved).all():
            step -= free @ np.linalg.lstsq(free[n:], step[n:], rcond=0)[0]
        return Iterate(weights, values, residuals, 0 * residuals, iterations=1, rounding=step[:n])


def _least_ratio(aim: Floats, sizes: Floats, most: float) -> float:
    """The least aim / size over the columns that have a size, or `most` if that is less."""
    return float(np.min(aim[sizes > 0] / sizes[sizes > 0], initial=most))
