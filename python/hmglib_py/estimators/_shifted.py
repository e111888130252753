"""Solves with a nugget, (A + D + δ I) w = b, for one δ after another. _nugget.py chooses them.

Each is solved only as far as its residual δ w warrants, and is then judged without the nugget.
What one solve needed, a wider preconditioner or the centres of _centres.py, the next starts with.
Every δ is a share of the norm of a row of A.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..interop._placement import Floats
from ._centres import Centres
from ._columns import project, root_mean_square
from ._constrained import Iterate
from ._goals import Goals
from ._model import CHEAPEST_EXACT_TOL
from ._solver import ROUNDING_MARGIN, Solver
from ._workspace import SOUND_SHIFT, Workspace

Columns = NDArray[np.intp]

# These are choices, not calibrations.
# Residuals within this factor count as equal.
SIMILAR = 1.5
# The least δ of least squares, whose weights' rounding then outweighs it.
_LEAST_ON_CENTRES = 1e-18
# A solve is finished when its own residual is this share of the δ w of a typical point.
_SOLVED = 0.25
# Each pass of a solve learns w better, and with it how far to go.
_MOST_PASSES = 6


class Effort(NamedTuple):
    breadth: int  # of the first preconditioner
    iterations: int  # of a solve
    last_iterations: int  # of one that has no dearer method to give way to
    operations: float  # per point, that a solve is taken to cost


class ShiftedSolves:
    def __init__(
        self, workspace: Workspace, tail: Floats, b: Floats, goals: Goals, effort: Effort
    ) -> None:
        self.workspace, self.tail, self.b, self.goals = workspace, tail, b, goals
        self.effort, self.breadth, self.iterations = effort, effort.breadth, 0
        self._centres: Centres | None = None
        self._solver: Solver | None = None  # the last one

    @property
    def least_nugget(self) -> float:
        return _LEAST_ON_CENTRES if self._centres else SOUND_SHIFT

    def seek_centres(self, operations: float) -> None:
        workspace = self.workspace
        if not workspace.is_dense and workspace.model.shift.max() <= workspace.least_shift:
            self._centres = Centres.of(workspace.model, self.tail, self.b, operations)

    def widen(self, seek: bool) -> None:
        """Goes on to the next breadth, if any. Centres are sought at the last, or if asked for."""
        if wider := self.workspace.widening(self.breadth):
            self.breadth = wider.breadth
            if seek or not self.workspace.widening(wider.breadth):
                self.seek_centres(wider.operations)

    def solve(
        self,
        nugget: float,
        columns: Columns,
        guess: Floats | None,
        patient: bool,
        seek: bool = False,
    ) -> Iterate:
        """A slow iteration gives way to the dearest methods only if `patient`."""
        workspace, effort = self.workspace, self.effort
        while workspace.widening(self.breadth) and (patient or self.breadth == 1):
            found = self.attempt(nugget, columns, guess)
            if not found.exhausted:
                return found
            guess = found.weights
            self.widen(seek)
        most = effort.last_iterations if patient else effort.iterations // 2 + 1
        return self.attempt(nugget, columns, guess, most)

    def attempt(
        self, nugget: float, columns: Columns, guess: Floats | None, most: int = 0
    ) -> Iterate:
        """By the present method, in so many iterations, or as many as it is worth."""
        workspace, b, shift = self.workspace, self.b[:, columns], nugget * self.workspace.row_norm
        if self._centres:
            self.iterations += 1
            return self._centres.solve(shift, columns)
        solver = self._solver = Solver(workspace, self.tail, shift, self.breadth)
        if workspace.is_dense:
            self.iterations += 1
            return solver.without_nugget(solver.by_elimination(b), b)
        aim, usual = self.goals.aim[columns], self.effort.iterations
        most = most or workspace.patience(self.breadth, usual)
        found = solver.without_nugget(self._iterate(solver, shift, b, aim, guess, most), b)
        # Refinement undoes the compression's error, and the least δ wherever eigenvalues exceed it.
        least = ROUNDING_MARGIN * workspace.rounding(found.weights)
        aim, enough = (
            np.maximum(aim, least / SIMILAR),
            np.maximum(self.goals.enough[columns], least),
        )
        curable = (nugget <= SOUND_SHIFT) | (found.residuals < SIMILAR * found.deviations)
        if found.exhausted or found.indefinite or not (curable & (found.residuals > enough)).any():
            return found
        found = solver.refine(b, aim, enough, replace(found, iterations=0), usual)
        self.iterations += found.iterations
        return found

    def _iterate(
        self,
        solver: Solver,
        shift: float,
        b: Floats,
        aim: Floats,
        guess: Floats | None,
        left: int,
    ) -> Iterate:
        """Solves with the nugget, until that and not the iteration makes the residual."""

        def needed(weights: Floats) -> Floats:
            typical = _SOLVED * shift * np.median(np.abs(weights), axis=0)
            return np.maximum(aim / 2, np.maximum(typical, self.workspace.rounding(weights)))

        weights = solver.precondition(b) if guess is None else guess
        tol = max(solver.choose_tol(weights, aim), CHEAPEST_EXACT_TOL)
        for _ in range(_MOST_PASSES):
            found = solver.iterate(b, needed(weights), tol, guess, left)
            weights = guess = found.weights
            self.iterations, left = self.iterations + found.iterations, left - found.iterations
            if (found.residuals <= SIMILAR * np.maximum(needed(weights), found.deviations)).all():
                return replace(found, exhausted=False)
            if found.indefinite or left <= 0:
                break
        return replace(found, exhausted=left <= 0)

    def next_step(self, best: Iterate, nuggets: Floats) -> Floats:
        """A step towards the weights without a nugget. It shows what the data leave open."""
        workspace, shifts = self.workspace, nuggets * self.workspace.row_norm
        if self._centres:
            step = np.empty(best.weights.shape)
            for shift in np.unique(shifts):
                columns = np.flatnonzero(shifts == shift)
                step[:, columns] = self._centres.free_step(shift, columns)
            return step
        r = project(self.tail, self.b - best.values)
        if workspace.is_dense:
            return Solver(workspace, self.tail[:, :0], shifts.min()).by_elimination(r).weights
        assert self._solver
        most = workspace.patience(1, self.effort.iterations)
        return self._solver.free_step(r, _SOLVED * root_mean_square(r), most).weights
