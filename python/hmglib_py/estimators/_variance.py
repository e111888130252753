"""Posterior variances by local kriging, each checked against the whole covariance A.

Any weights w predict a target t with the variance φ(t, t) - 2 kᵀw + wᵀAw. That exceeds the
posterior variance by rᵀA⁻¹r, where r = k - Aw. Weights on a target's neighbours are cheap, as in
Gramacy and Apley, "Local Gaussian process approximation for large computer experiments"
(arXiv:1303.0383). Here the neighbours are simply the nearest, and a few random vectors estimate the
excess for all targets at once. Where it is too large the neighbourhood grows, and in the end the
whole system is solved.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .._progress import Report, progress_bar
from ..interop._placement import Floats
from ._factorisations import ROUNDING, Cholesky
from ._whitened import Probes, Whitened
from ._workspace import Workspace

_Indices = NDArray[np.intp]

# Derived from the promise of 1% in the standard deviation, which errs by half as much as the
# variance: the most error as a share of the variance, and the excess that is accepted. The factor
# between them is a choice, which covers the scatter of the estimate.
MOST_ERROR, _EXCESS = 0.02, 0.005

# The rest are choices, not calibrations. They trade time and memory.
# Per round: the neighbours of each target, and the most that a group of targets may share.
_ROUNDS = ((48, 192), (192, 512), (640, 1280), (2048, 3072))
# The next round is taken to have this many times the neighbours.
_GROWTH = 4
# Targets whose neighbours are looked up at once, and targets that share a solve.
_GROUP, _COLUMNS = 1024, 16
# A solve for one target is taken to cost this many operations per point.
_SOLVE_COST = 20_000
# A solve makes up to so many passes, each of which cuts the residual by at least this factor.
_MOST_PASSES, _PASS_GAIN = 30, 30
# An error within this factor of its rounding part is not worth a factorisation.
_ROUNDING_MARGIN = 4


class _Answers:
    """The variances at some targets, their errors, and which of them are not final yet."""

    def __init__(self, targets: Floats, prior: Floats, report: Report | None) -> None:
        self.targets, self.variances, self._report = targets, prior, report
        self.errors = np.full(len(targets), np.inf)
        self.pending = np.ones(len(targets), bool)

    def settle(self, group: _Indices) -> None:
        self.pending[group] = False
        if self._report:
            self._report("variances", 1 - np.count_nonzero(self.pending) / len(self.pending))


class Variances:
    def __init__(self, workspace: Workspace, system: Whitened, probes: Probes) -> None:
        self._workspace, self._system, self._model = workspace, system, system.model
        self._least_eigenvalue = probes.least_eigenvalue
        self._scales = self._model.length_scales
        self._tree = KDTree(self._model.x / self._scales)
        self._probes = system.inverse._transposed_factor(np.c_[probes.z, probes.solved])
        self._products = system.accurate.apply(self._probes)

    def variances(self, targets: Floats) -> tuple[Floats, Floats]:
        """The variances and their errors."""
        model = self._model
        at_targets = model.evaluate(targets, self._probes, self._system.tol)
        with progress_bar(model.progress) as report:
            answers = _Answers(targets, model.diagonal(targets), report)
            for count, most in _ROUNDS:
                self._settle_locally(answers, at_targets, count, most)
                rest = np.flatnonzero(answers.pending)
                next_cost = min((_GROWTH * count) ** 3, _SOLVE_COST * len(model.x))
                self._settle_by_factors(answers, rest, len(rest) * next_cost)
            self._settle_by_solves(answers)
        return answers.variances, answers.errors

    def covariance(self, targets: Floats) -> tuple[Floats, Floats]:
        """The posterior covariance, and the errors of its diagonal."""
        model, m = self._model, len(targets)
        if factors := self._workspace.factorisation(m * _SOLVE_COST * len(model.x)):
            return factors.covariance(targets)
        matrix, errors = model.block(targets, targets), np.empty(m)
        weights = np.empty((m, len(model.x)))
        for first in range(0, m, _COLUMNS):
            group, known = slice(first, first + _COLUMNS), slice(first + _COLUMNS)
            _, errors[group], _, w, r = self._from_all(targets[group])
            weights[group] = w.T
            matrix[known, group] -= model.sum(targets[known], w) + weights[known] @ r
        return np.triu(matrix) + np.triu(matrix, 1).T, errors

    def _settle_locally(self, answers: _Answers, at_targets: Floats, count: int, most: int) -> None:
        """One round with `count` neighbours, where that is cheaper than solves."""
        targets, pending = answers.targets, np.flatnonzero(answers.pending)
        for group, near in self._groups(targets, pending, count, most):
            if len(near) ** 3 / 3 > _SOLVE_COST * len(self._model.x) * len(group):
                continue
            if found := self._from_neighbours(targets[group], near, at_targets[group]):
                variances, excess, rounding = found
                answers.variances[group], answers.errors[group] = variances, excess + rounding
                answers.settle(group[excess <= np.maximum(_EXCESS * variances, rounding)])

    def _settle_by_factors(self, answers: _Answers, rest: _Indices, operations: float) -> None:
        """Does nothing unless a factorisation takes at most so many operations."""
        if len(rest) and (factors := self._workspace.factorisation(operations)):
            answers.variances[rest], answers.errors[rest] = factors.variances(answers.targets[rest])
            answers.settle(rest)

    def _settle_by_solves(self, answers: _Answers) -> None:
        """Settles all that remain. If a solve fails, a factorisation takes over at any cost."""
        unsure = np.zeros(len(answers.targets), bool)
        while len(group := np.flatnonzero(answers.pending)[:_COLUMNS]):
            variances, errors, rounding = self._from_all(answers.targets[group])[:3]
            answers.variances[group], answers.errors[group] = variances, errors
            unsure[group] = errors > np.maximum(MOST_ERROR * variances, _ROUNDING_MARGIN * rounding)
            answers.settle(group)
            if unsure[group].any():
                self._settle_by_factors(answers, np.flatnonzero(unsure | answers.pending), math.inf)

    def _groups(
        self, targets: Floats, group: _Indices, count: int, most: int
    ) -> Iterator[tuple[_Indices, _Indices]]:
        """Halves a group of targets until their neighbours are few enough, and yields both."""
        points = targets[group] / self._scales

        def split(rows: _Indices, nearest: _Indices | None) -> Iterator[tuple[_Indices, _Indices]]:
            if nearest is None and len(rows) <= _GROUP:
                nearest = self._tree.query(points[rows], min(count, self._tree.n))[1]
            if nearest is not None and len(near := np.unique(nearest)) <= most:
                yield group[rows], near
                return
            along = points[rows, np.ptp(points[rows], axis=0).argmax()]
            for half in np.array_split(np.argsort(along), 2):
                yield from split(rows[half], None if nearest is None else nearest[half])

        if len(group):
            yield from split(np.arange(len(group)), None)

    def _from_neighbours(
        self, targets: Floats, near: _Indices, at_targets: Floats
    ) -> tuple[Floats, Floats, Floats] | None:
        """The variances given these points, estimates from above of their excess, and rounding."""
        factors = Cholesky.of(self._model.on(near))
        if factors is None:
            return None
        whitened, variances, rounding = factors.condition(targets)
        products = factors.whiten(self._products[near])
        # With s = C r, these have the variances sᵀs and sᵀB⁻²s, and the excess is sᵀB⁻¹s.
        plain, solved = np.hsplit(
            at_targets - scipy.linalg.blas.dgemm(1, whitened, products, trans_a=1), 2
        )
        return variances, np.sqrt(np.mean(plain**2, axis=1) * np.mean(solved**2, axis=1)), rounding

    def _from_all(self, targets: Floats) -> tuple[Floats, ...]:
        """The variances given all points, their errors, and the part of these that is rounding.

        It iterates until the excess is small beside the variances, which fall on the way.
        """
        system, inverse, prior = self._system, self._system.inverse, self._model.diagonal(targets)
        k = self._model.block(self._model.x, targets)
        x, s = np.zeros(k.shape), inverse._factor(k)
        variances, before = prior, np.full(len(targets), np.inf)
        for _ in range(_MOST_PASSES):
            # The first pass cannot know how small the variances are, so it gains a fixed factor.
            needed = np.sqrt(
                self._least_eigenvalue * _EXCESS * np.maximum(variances, ROUNDING * prior)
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
            pending = excess > np.maximum(_EXCESS * variances, rounding)
            if not converged or not (excess < before / 2)[pending].any():
                break
            before = excess
        # An error E in the matrix changes a variance by wᵀE w.
        return variances, excess + rounding + sizes * system.accurate.deviation(), rounding, w, r
