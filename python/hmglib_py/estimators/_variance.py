"""Posterior variances and covariances where there is no factorisation of the covariance A yet.

Local kriging gives nearly all of them. The others take a solve each, or a factorisation if that is
cheaper or the solves fail. Any weights w, with the residual r = k - Aw, have prediction errors of
covariance φ(s, t) - k_sᵀw_t - w_sᵀr_t. That exceeds the posterior's by r_sᵀA⁻¹r_t.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._progress import progress_bar
from ..interop._placement import Floats
from ..linalg._lanczos import Quadrature
from ._factorisations import ROUNDING, Cholesky, Nystrom
from ._fit import MOST_ITERATIONS
from ._local_kriging import MOST_ERROR, PILOT_RESIDUAL, LocalKriging
from ._whitened import Whitened, whitened_tol
from ._workspace import Workspace

# All of these are choices, not calibrations.
# The targets that share a solve, and the excess at which it ends, as a share of the variance.
_COLUMNS, _SOLVED_EXCESS = 16, 0.005
# A solve makes up to so many passes, each of which cuts the residual by at least this factor.
_MOST_PASSES, _PASS_GAIN = 30, 30
# An error within this factor of its rounding part is not worth a factorisation.
_ROUNDING_MARGIN = 4


class Variances:
    """Its methods are those of the factorisations. An error that cannot be known is NaN."""

    def __init__(self, workspace: Workspace, seed: int) -> None:
        self._workspace, self._model = workspace, workspace.model
        self._local = LocalKriging(workspace, seed)

    @cached_property
    def _solves(self) -> _Solves:
        system = Whitened(self._workspace, whitened_tol(self._workspace), MOST_ITERATIONS)
        pilot = self._local.pilot
        if not pilot.converged:
            pilot = system.quadrature(self._local.signs(1), PILOT_RESIDUAL)
        return _Solves(system, pilot)

    def _factors(self, solves: int) -> Cholesky | Nystrom | None:
        """If they cost less than so many solves, or if the iteration is in trouble."""
        local = self._local
        return self._workspace.factorisation(
            solves * local.solve_cost if local.pilot.converged else math.inf
        )

    def variances(self, targets: Floats) -> tuple[Floats, Floats]:
        variances, errors = self._local.variances(targets)
        rest = np.flatnonzero(np.isinf(errors))
        factors, total = len(rest) and self._factors(len(rest)), len(rest)
        unsure = rest[:0]
        with progress_bar(self._model.progress) as report:
            while len(rest) and not factors:
                group, rest = np.split(rest, [_COLUMNS])
                found = self._solves(targets[group])
                variances[group], errors[group] = found.variances, found.errors
                if len(unsure := group[found.unsure]):
                    factors = self._workspace.factorisation(math.inf)
                if report:
                    report("variances", 1 - len(rest) / total)
        if factors:
            rest = np.r_[unsure, rest]
            variances[rest], errors[rest] = factors.variances(targets[rest])
        return variances, errors

    def covariance(self, targets: Floats, solves: float = math.inf) -> tuple[Floats, Floats] | None:
        """None if it would cost more than so many solves."""
        model, m = self._model, len(targets)
        if found_locally := self._local.covariance(targets, int(min(m, solves))):
            return found_locally
        if factors := self._factors(int(min(m, solves))):
            return factors.covariance(targets)
        if m > solves:
            return None
        matrix, errors = model.block(targets, targets), np.empty(m)
        weights = np.empty((m, len(model.x)))
        for first in range(0, m, _COLUMNS):
            group, known = slice(first, first + _COLUMNS), slice(first + _COLUMNS)
            found = self._solves(targets[group])
            if found.unsure.any() and (factors := self._workspace.factorisation(math.inf)):
                return factors.covariance(targets)
            errors[group], weights[group] = found.errors, found.weights.T
            matrix[known, group] -= model.sum(targets[known], found.weights)
            matrix[known, group] -= weights[known] @ found.residuals
        return np.triu(matrix) + np.triu(matrix, 1).T, errors


class _Solved(NamedTuple):
    variances: Floats
    errors: Floats
    rounding: Floats  # the part of the errors that no method avoids
    weights: Floats
    residuals: Floats

    @property
    def unsure(self) -> NDArray[np.bool_]:
        allowed = np.maximum(MOST_ERROR * self.variances, _ROUNDING_MARGIN * self.rounding)
        return ~np.asarray(self.errors <= allowed, bool)


class _Solves:
    def __init__(self, system: Whitened, pilot: Quadrature) -> None:
        self.system, self._model = system, system.model
        self._least_eigenvalue, self._is_reliable = pilot.least_eigenvalue, pilot.converged

    def __call__(self, targets: Floats) -> _Solved:
        """Iterates until the excess is small beside the variances, which fall on the way."""
        system, inverse, prior = self.system, self.system.inverse, self._model.diagonal(targets)
        k = self._model.block(self._model.x, targets)
        x, s = np.zeros(k.shape), inverse._factor(k)
        variances, before = prior, np.full(len(targets), np.inf)
        for _ in range(_MOST_PASSES):
            # The first pass cannot know how small the variances are, so it gains a fixed factor.
            needed = np.sqrt(
                self._least_eigenvalue * _SOLVED_EXCESS * np.maximum(variances, ROUNDING * prior)
            )
            goals = np.minimum(needed / 2, np.linalg.norm(s, axis=0) / _PASS_GAIN)
            x, _, _, converged = system.iterate(x, s, goals)
            # k(t, t) - 2 kᵀw + wᵀAw = k(t, t) - wᵀk - wᵀr. Pairwise sums keep its few digits.
            w = inverse._transposed_factor(x)
            r = k - system.accurate.apply(w)
            variances = prior - np.asfortranarray(w * (k + r)).sum(axis=0)
            s = inverse._factor(r)
            excess = np.sum(s**2, axis=0) / self._least_eigenvalue
            sizes = np.linalg.norm(w, axis=0)
            rounding = ROUNDING * prior * (1 + sizes**2)
            pending = excess > np.maximum(_SOLVED_EXCESS * variances, rounding)
            if not converged or not (excess < before / 2)[pending].any():
                break
            before = excess
        # An error E in the matrix changes a variance by wᵀE w.
        errors = excess + rounding + sizes * system.accurate.deviation()
        return _Solved(variances, errors if self._is_reliable else np.nan * errors, rounding, w, r)
