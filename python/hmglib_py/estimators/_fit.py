"""The weights w of a kernel expansion, (A + D) w = b, as accurate as their predictions need.

D is the diagonal shift, and _goals.py says how small the residual must be. The methods of
_solver.py are tried from the cheapest to the dearest:

1. a factor of low rank, if a small shift meets a kernel that has one;
2. Krylov iterations, and again with ever more neighbours in the preconditioner while they are slow,
   unless a factorisation costs less;
3. a dense factorisation, as for all small problems.

Where the matrix is singular in float64, _nugget.py takes over.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._errors import ConvergenceWarning
from .._warn import warn
from ..interop._placement import Floats
from ..matrix._options import TIGHTEST_TOL
from ._columns import SMALLEST_UNIT, binary_sizes, project, root_mean_square
from ._constrained import Iterate
from ._goals import DATA_ROUNDING, SLACK, Doubt, Goals
from ._model import CHEAPEST_EXACT_TOL
from ._nugget import FIRST_NUGGET, NuggetSearch
from ._shifted import Effort, ShiftedSolves
from ._solver import ROUNDING_MARGIN, Solver
from ._workspace import SOUND_SHIFT, Workspace

# These are choices, not calibrations.
# A tight compression and its iterations are taken to cost so many operations per point. Where the
# shift is delicate, a factorisation that costs less is tried first. It trades only time.
COMPRESSION_OPERATIONS = 4e6
# A looser compression would save little time, and would more often have to be repeated.
LOOSEST_TOL = 1e-7
# Iterations before a dearer method is tried, and in all if there is none. They trade time.
FIRST_ITERATIONS, MOST_ITERATIONS = 200, 2000
# Away from the points, a prediction magnifies the residual by the norm of its kriging weights. That
# is taken to peak near a tenth of `Workspace.inverse_root`, and up to this value rtol covers it.
_HARMLESS_INVERSE_ROOT = 100
# With this share of its eigenvalues lost in rounding, a matrix gets a nugget from the start.
_LOST_SHARE = 1e-3
# A residual of this share of the data is no fit at all, whatever the shift.
_USELESS = 1e-2


@dataclass(frozen=True, eq=False)
class Fit:
    weights: Floats
    values: Floats  # (A + D) times the weights
    tol: float  # of the compression that suffices for products with these weights
    iterations: int
    residual: float
    complaint: str  # empty if the fit is as accurate as it should be
    cures: list[str]  # those that lie in the data
    energy_error: float  # a bound on the error of `energy`
    doubt: Doubt | None

    def energy(self, b: Floats) -> float:
        """The sum over the columns of bᵀ(A + D)⁻¹b. It errs by the residual's square."""
        with np.errstate(over="ignore", invalid="ignore"):
            energy = float(np.sum(self.weights * (2 * b - self.values)))
        return energy if np.isfinite(energy) else np.inf

    def warn(self, cures: Sequence[str]) -> None:
        if self.complaint:
            warn(self.complaint, [*self.cures, *cures, "loosen rtol"], ConvergenceWarning)


class Fitter:
    """Solves (A + D) w = b up to the span of `tail`, for weights w that are orthogonal to it.

    `tail` has orthonormal columns.
    """

    def __init__(self, workspace: Workspace, tail: Floats | None = None) -> None:
        self._workspace, self.model = workspace, workspace.model
        self.tail = np.asfortranarray(np.empty((len(self.model.x), 0)) if tail is None else tail)

    def fit(self, b: Floats, rtol: float) -> Fit:
        sizes = binary_sizes(b)
        b = b / sizes
        rest = project(self.tail, project(self.tail, b))
        # Data that the tail explains within rounding needs no weights.
        rest = rest * (root_mean_square(rest) > DATA_ROUNDING * root_mean_square(b))

        shift = self.model.shift[:, None]
        goals = Goals.of(b, rest, None if shift.any() else 0 * b, rtol)
        best = self._solve(rest, goals, None)
        if shift.any():
            goals, earlier = Goals.of(b, rest, shift * best.weights, rtol), goals
            if ((goals.aim < earlier.aim) & (goals.aim < best.residuals)).any():
                best = self._solve(rest, goals, best)

        return self._report(best, goals, sizes)

    def _report(self, best: Iterate, goals: Goals, sizes: Floats) -> Fit:
        """The fit in the data's units, which were divided by `sizes`."""
        complaint, cures = goals.complaint(best.residuals)
        if complaint and not cures:
            slow = f"the iteration has not converged after {best.iterations} steps"
            singular = "the matrix is too close to singular for float64"
            if best.smoothed:
                singular += ", so the data are smoothed"
            complaint += f": {slow if best.exhausted else singular}"
        with np.errstate(over="ignore"):
            units = sizes / self._workspace.unit  # of the weights
            weights = best.weights * units
        if not np.isfinite(weights).all() or (units < SMALLEST_UNIT)[goals.size > 0].any():
            raise ValueError("the weights leave the range of float64; rescale the values to fit")
        # An error E in the products changes the energy by wᵀE w.
        # A nugget is such an error too.
        errors = best.residuals if best.smoothed else best.deviations
        errors = np.hypot(errors, self._workspace.rounding(best.weights))
        errors *= root_mean_square(best.weights)
        with np.errstate(over="ignore"):
            energy_error = len(weights) * float(np.sum(errors * sizes * units))
        return Fit(
            weights=weights,
            values=best.values * sizes,
            tol=self._tol_for_products(best, goals),
            iterations=best.iterations,
            residual=goals.relative(best.residuals),
            complaint=complaint,
            cures=cures,
            energy_error=energy_error,
            doubt=None if complaint else self._doubt(best, goals, sizes),
        )

    def _tol_for_products(self, best: Iterate, goals: Goals) -> float:
        solver = Solver(self._workspace, self.tail)
        if best.smoothed or (best.deviations.any() and (best.residuals <= goals.enough).all()):
            allowed = np.maximum(goals.enough, best.residuals / SLACK**2)
            return solver.tol_for_products(best, allowed)
        if self._workspace.is_dense:
            return TIGHTEST_TOL
        return min(solver.choose_tol(best.weights, goals.aim), LOOSEST_TOL)

    def _doubt(self, best: Iterate, goals: Goals, sizes: Floats) -> Doubt | None:
        """The weights' rounding errors δ, unless they are too small to show in any prediction."""
        if best.rounding is None or not self.model.may_be_definite:
            return None
        # By Cauchy and Schwarz, kᵀδ is at most √(δᵀA δ), and A δ is about the residual.
        bound = np.sqrt(len(best.weights) * root_mean_square(best.rounding) * best.residuals)
        if not (bound > SLACK * goals.rtol * goals.spread).any():
            return None
        cures = ["subtract the data's mean"] if (goals.size > 2 * goals.spread).any() else []
        spread = np.maximum(goals.spread * sizes, 1e-300)
        return Doubt(best.rounding * (sizes / self._workspace.unit), spread, goals.rtol, cures)

    def _solve(self, b: Floats, goals: Goals, start: Iterate | None) -> Iterate:
        """Without a nugget, unless the matrix is known or found to need one."""
        workspace, solver = self._workspace, Solver(self._workspace, self.tail)
        if workspace.is_dense and start:
            return start
        unsound = self._is_unsound
        if workspace.is_dense:
            try:
                best = solver.by_elimination(b)
            except np.linalg.LinAlgError:
                if not unsound:
                    raise
                return self._by_nugget(b, goals, FIRST_NUGGET)
        else:
            weights = start.weights if start else solver.precondition(b)
            if unsound and (nugget := self._first_nugget(weights, goals)):
                return self._by_nugget(b, goals, nugget)
            best = self._by_iteration(solver, b, goals, weights, start)
        small = self.model.shift.min() < workspace.least_shift * FIRST_NUGGET / SOUND_SHIFT
        useful = goals.relative(best.residuals) <= (goals.rtol if unsound else _USELESS)
        if best.smoothed or useful or not small:
            return best
        return self._by_nugget(b, goals, FIRST_NUGGET, rival=best)

    @property
    def _is_unsound(self) -> bool:
        """Whether rounding hides the shift."""
        return bool(self.model.shift.min() < self._workspace.least_shift)

    def _first_nugget(self, weights: Floats, goals: Goals) -> float:
        """From the preconditioner and the weights that it predicts. 0 if none is needed."""
        workspace = self._workspace
        # δ trace((A + δ I)⁻¹) counts the eigenvalues below δ.
        lost = workspace.least_shift * workspace.inverse_root**2 > _LOST_SHARE
        hopeless = (workspace.rounding(weights) > SLACK * goals.limit).any()
        if hopeless or (lost and not workspace.is_spline):
            return FIRST_NUGGET
        # A spline's iteration is fast under any nugget, and the least needs no new preconditioner.
        felt = (workspace.least_shift * root_mean_square(weights) > goals.aim).any()
        return SOUND_SHIFT if lost or felt else 0.0

    def _by_nugget(
        self, b: Floats, goals: Goals, first: float, breadth: int = 1, rival: Iterate | None = None
    ) -> Iterate:
        workspace = self._workspace
        last = FIRST_ITERATIONS if workspace.can_eliminate else MOST_ITERATIONS
        effort = Effort(breadth, FIRST_ITERATIONS, last, COMPRESSION_OPERATIONS)
        best = NuggetSearch(ShiftedSolves(workspace, self.tail, b, goals, effort)).run(first, rival)
        if best.exhausted and not goals.are_met(best.residuals) and workspace.can_eliminate:
            solver = Solver(workspace, self.tail, first * workspace.row_norm)
            dense = replace(solver.without_nugget(solver.by_elimination(b), b), smoothed=True)
            return min(dense, best, key=lambda found: goals.relative(found.residuals))
        return best

    def _by_iteration(
        self, solver: Solver, b: Floats, goals: Goals, weights: Floats, start: Iterate | None
    ) -> Iterate:
        """Tries each method in turn, until one reaches the goals. `weights` are a prediction."""
        workspace, aim, enough = self._workspace, goals.aim, goals.enough
        if self.model.is_definite:
            aim = aim * min(_HARMLESS_INVERSE_ROOT / workspace.inverse_root, 1)
            aim = enough = np.maximum(aim, np.minimum(goals.floor, goals.aim))
        tol = min(solver.choose_tol(weights, aim), LOOSEST_TOL)
        if self._is_unsound:
            # Measured on tracks and clumps: errors beyond the small eigenvalues cost 4 to 7 times
            # the iterations, however small the weights are.
            tol = min(tol, max(1 / workspace.condition, CHEAPEST_EXACT_TOL))
        delicate = self.model.is_definite and tol < CHEAPEST_EXACT_TOL
        if factors := workspace.factorisation(COMPRESSION_OPERATIONS * len(b) if delicate else 0):
            best = solver.by_factors(factors, b, aim)
            # Under a shift that is itself at the level of rounding, the weights may be to blame.
            final = self._is_at_rounding(best) and not self._is_unsound
            if final or goals.are_met(best.residuals):
                return best

        wider, most = workspace.widening(1), workspace.patience(1, FIRST_ITERATIONS)
        best = solver.by_krylov(b, aim, enough, tol, start, most)
        cheaper = None
        while best.exhausted and wider:
            following = workspace.widening(wider.breadth)
            useless = goals.relative(best.residuals) > _USELESS
            if self._is_unsound and (useless or not (following or goals.are_met(best.residuals))):
                # So slow an iteration shows small eigenvalues that the preconditioner did not.
                return self._by_nugget(b, goals, FIRST_NUGGET, 1 if following else wider.breadth)
            if cheaper := not factors and workspace.factorisation(wider.operations):
                break
            solver = Solver(workspace, self.tail, breadth=wider.breadth)
            most = workspace.patience(wider.breadth, FIRST_ITERATIONS)
            best = solver.by_krylov(b, aim, enough, workspace.tol, best, most)
            wider = following
        if not cheaper and (goals.are_met(best.residuals) or self._is_at_rounding(best)):
            return best
        if not factors and (factors := workspace.factorisation(math.inf)):
            last = solver.by_factors(factors, b, aim)
        elif workspace.can_eliminate:
            last = solver.by_elimination(b)
        elif best.exhausted:
            most = max(MOST_ITERATIONS - best.iterations, 1)
            last = solver.by_krylov(b, aim, enough, workspace.tol, best, most)
        else:
            return best
        return min(last, best, key=lambda found: goals.relative(found.residuals))

    def _is_at_rounding(self, found: Iterate) -> bool:
        least = ROUNDING_MARGIN * self._workspace.rounding(found.weights)
        return not found.exhausted and bool((found.residuals <= least).all())
