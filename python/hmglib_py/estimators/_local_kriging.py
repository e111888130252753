"""Posterior variances by local kriging, each checked against the whole covariance A.

Any weights w predict a target t with the variance φ(t, t) - 2 kᵀw + wᵀAw. That exceeds the
posterior variance by rᵀA⁻¹r, where r = k - Aw. Weights on a target's neighbours are cheap, as in
Gramacy and Apley, "Local Gaussian process approximation for large computer experiments"
(arXiv:1303.0383). Here _neighbours.py chooses them, among the summaries of _summaries.py.

For a random vector p of covariance A⁻¹, the excess is the mean square of rᵀp = kᵀp - wᵀAp. That is
how far local kriging from the data Ap misses the exact prediction kᵀp, so a few such probes serve
all targets at once. Where the excess is too large, the neighbourhood grows in rounds. Targets that
get nowhere go on to the next stage: from the data themselves to their summaries, and then to finer
ones. Those for which a round would cost more than a solve are left to the caller.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.polynomial.chebyshev import chebpts2

from .._progress import Report, progress_bar
from ..interop._placement import Floats
from ..kernels._structure import in_length_scales
from ..linalg._lanczos import WhitenedSystem
from ..linalg._operator import operator_of
from ._fit import FIRST_ITERATIONS, LOOSEST_TOL
from ._neighbourhood import MOST_NATIVE, Kriged, Neighbourhood, krige_natively
from ._neighbours import Group, Neighbours
from ._summaries import Indices, Summaries
from ._workspace import Workspace

# Derived from the promise of 1% in the standard deviation, which errs by half as much as the
# variance: the most error as a share of the variance. Then the estimated excess that is accepted
# and subtracted, and the probes. An excess that leaves too large an error passes once in 700 times.
MOST_ERROR, _EXCESS, _PROBES = 0.02, 0.007, 16
# The residual of the solve that finds the least eigenvalue of B. Derived: a vector of random signs
# has a part of about 1 along each eigenvector, so none can hide.
PILOT_RESIDUAL = 0.1

# The rest are choices, not calibrations. They trade time.
# The nearest sites of each target, per round. A round is taken to lower the excess by this factor,
# so a target may go on by up to so many.
_ROUNDS, _GAIN, _MOST_STEPS = tuple(round(48 * 1.5**turn) for turn in range(16)), 2.5, 3
# In the rounds up to this size, one target in so many goes first, but only about so many. If most
# of those fail, the others skip the round. Only beyond these rounds are the data pooled.
_SMALL_ROUND, _TRIAL_STEP, _TRIAL_TARGETS = 250, 16, 12
# The groups of one native call, between reports of progress.
_BATCH = 512
# Per stage, the fineness of the summaries. None is for the data themselves.
_STAGES = (None, 1.0, 0.05)
# The summaries are to blame if a round leaves this share of the excess.
_STALLED = 0.7
# The probes may overstate an excess by this factor. Less takes more products.
_OVERSTATED = 1.5
# Compression may add this share of a datum's standard deviation to a probe.
_PROBE_ERROR = 1e-4
# Up to so many targets, an exact sum over all probes is faster than a compressed one.
_SUMMED_TARGETS = 600
# In operations per point and axis: an iteration for one vector, and a new stage. Measured on 20,000
# points, in the units of _neighbours.py.
_ITERATION_COST, _STAGE_COST = 8e3, 2e5


class _Stage(NamedTuple):
    tol: float  # of the products with the probes
    summaries: Summaries  # whose vectors are the probes' data Ap
    neighbours: Neighbours


class _Answers:
    """The variances at some targets. Their errors are infinite until they are settled."""

    def __init__(self, targets: Floats, prior: Floats, together: bool, budget: float) -> None:
        self.targets, self.prior, self.variances = targets, prior, prior.copy()
        self.errors = np.full(len(targets), np.inf)
        self.turns = np.zeros(len(targets), int)  # the next round, or -1 for none
        self.together = together  # whether all must have the same neighbourhood
        self.budget = budget  # the most operations per target
        self.shared: Neighbourhood | None = None  # that one


class LocalKriging:
    def __init__(self, workspace: Workspace, seed: int) -> None:
        self._workspace, self._seed, self._model = workspace, seed, workspace.model
        # A row of Ap errs by tol times this, and a datum varies by about 1 / inverse_root.
        self.error_per_tol = workspace.row_norm * workspace.inverse_root
        tol = _PROBE_ERROR / (self.error_per_tol * workspace.inverse_root)
        self._tol = workspace.affordable(min(tol, LOOSEST_TOL))
        self.pilot = self._system().quadrature(self.signs(1), PILOT_RESIDUAL)
        self.solve_cost = (self.pilot.iterations + 1) * _ITERATION_COST * self._model.x.size
        self.stage_cost = _STAGE_COST * self._model.x.size
        self._stages: dict[float | None, _Stage] = {}

    def signs(self, count: int) -> Floats:
        return np.random.default_rng(self._seed).choice([-1.0, 1.0], (len(self._model.x), count))

    def coordinates(self, points: Floats) -> Floats:
        return in_length_scales(self._model.kernel, points - self._model.x[0])

    def variances(self, targets: Floats) -> tuple[Floats, Floats]:
        """The variances, and their errors, which are infinite for those left to the caller."""
        answers = self._answers(targets, False, self.solve_cost)
        return answers.variances, answers.errors

    def covariance(self, targets: Floats, solves: int) -> tuple[Floats, Floats] | None:
        """With the errors of its diagonal, from one neighbourhood, unless the solves cost less."""
        answers = self._answers(targets, True, self.solve_cost * solves / len(targets))
        if answers.shared is None:
            return None
        rows = answers.shared.whitened(targets)
        return self._model.block(targets, targets) - rows @ rows.T, answers.errors

    @cached_property
    def probes(self) -> tuple[Floats, float]:
        """The vectors p, and the factor that makes their covariance at least A⁻¹ = CᵀB⁻¹C.

        They are Cᵀq(B) z, for signs z and a polynomial q that is close to 1 / √·.
        """
        system, z = self._system(), self.signs(_PROBES)
        q, factor = _rough_inverse_root(self.pilot.least_eigenvalue, self.pilot.largest_eigenvalue)
        # Chebyshev's recurrence, on B mapped to [-1, 1]
        offset, scale = q.mapparms()
        total, before, now = q.coef[0] * z, 0 * z, z
        for degree, coefficient in enumerate(q.coef[1:]):
            mapped = offset * now + scale * system.apply(now)
            before, now = now, (2 * mapped - before if degree else mapped)
            total += coefficient * now
        return system.inverse._transposed_factor(total), factor

    def _system(self) -> WhitenedSystem:
        workspace, model = self._workspace, self._model
        matrix, inverse = operator_of(workspace.matrix(self._tol)), workspace.preconditioner
        return WhitenedSystem(matrix, model.shift, inverse, FIRST_ITERATIONS, model.progress)

    def _stage(self, fineness: float | None, tol: float) -> _Stage:
        """Those with the usual tol are kept."""
        model, probes, usual = self._model, self.probes[0], tol == self._tol
        if usual and fineness in self._stages:
            return self._stages[fineness]
        if usual and None in self._stages:
            data = self._stages[None].summaries.vectors
        else:
            data = self._workspace.operator(tol).apply(probes) + model.shift[:, None] * probes
        coordinates, freedom = (
            self.coordinates(model.x),
            1 - model.shift * np.mean(probes**2, axis=1),
        )
        summaries = Summaries(model, coordinates, freedom, data, fineness)
        stage = _Stage(tol, summaries, Neighbours(summaries, coordinates))
        return self._stages.setdefault(fineness, stage) if usual else stage

    def _answers(self, targets: Floats, together: bool, budget: float) -> _Answers:
        answers = _Answers(targets, self._model.diagonal(targets), together, budget)
        rows, tol = np.arange(len(targets)), self._tol
        with progress_bar(self._model.progress) as report:
            for fineness in _STAGES if self.pilot.converged and len(rows) else ():
                stage = self._stage(fineness, tol)
                if stage.summaries.pools:
                    answers.turns[rows] = np.minimum(answers.turns[rows], 2)
                rounds = _Rounds(self, stage, answers, rows, fineness, report)
                rounds.run()
                rows, tol = rows[rounds.stalled], rounds.tol_needed
                if len(rows) * budget < self.stage_cost:
                    break
        return answers


def _rough_inverse_root(least: float, largest: float) -> tuple[Chebyshev, float]:
    """A q of low degree with q(1) = 1, and the most of 1 / (λ q(λ)²) between two eigenvalues."""
    # Lanczos's method finds them from the inside.
    low, high = 0.98 * min(least, 1), 1.05 * max(largest, 1)
    # Chebyshev points, at least four to each extremum of the error
    values = (high + low) / 2 + (high - low) / 2 * chebpts2(4 * FIRST_ITERATIONS)
    for degree in range(FIRST_ITERATIONS):
        q = Chebyshev.interpolate(lambda value: value**-0.5, degree, [low, high])
        q = q / q(1.0)
        if (factor := 1 / np.min(values * q(values) ** 2)) <= _OVERSTATED:
            break
    return q, float(factor)


class _Rounds:
    """One stage's rounds, for some rows of the answers."""

    def __init__(
        self,
        kriging: LocalKriging,
        stage: _Stage,
        answers: _Answers,
        rows: Indices,
        fineness: float | None,
        report: Report | None,
    ) -> None:
        self._kriging, self._stage, self._answers, self._rows = kriging, stage, answers, rows
        self._is_raw, self._is_last = fineness is None, fineness == _STAGES[-1]
        self._report, targets = report, answers.targets[rows]
        model, probes = stage.summaries.model, kriging.probes[0]
        if len(targets) <= _SUMMED_TARGETS:
            self._exact = model.sum(targets, probes)
        else:
            self._exact = model.evaluate(targets, probes, stage.tol)
        self._coordinates = kriging.coordinates(targets)
        self._excess = np.full(len(rows), np.inf)  # in the last round
        self.stalled = np.zeros(len(rows), bool)  # and so due for the next stage
        self.tol_needed = stage.tol  # there

    def run(self) -> None:
        answers = self._answers
        for turn, count in enumerate(_ROUNDS):
            due = np.flatnonzero((answers.turns[self._rows] == turn) & ~self.stalled)
            step = max(len(due) // _TRIAL_TARGETS, _TRIAL_STEP)
            may_try = count <= _SMALL_ROUND and not answers.together
            if may_try and len(due) > 8 * step:
                trial, due = due[::step], np.delete(due, np.s_[::step])
                self._round(trial, count)
                due = due[(answers.turns[self._rows[due]] == turn) & ~self.stalled[due]]
                if (usual := np.sort(answers.turns[self._rows[trial]])[len(trial) // 3]) > turn:
                    answers.turns[self._rows[due]] = usual
                    continue
            if len(due):
                self._round(due, count)

    def _round(self, due: Indices, count: int) -> None:
        kriging, together = self._kriging, self._answers.together
        groups = self._stage.neighbours.groups(self._coordinates[due], count, together)
        cost = sum(group.operations for group in groups)
        if self._is_raw and (together or count > _SMALL_ROUND) and cost > kriging.stage_cost:
            self.stalled[self._answers.turns[self._rows] >= 0] = True
            return
        if len(groups[0].sites) == len(self._stage.summaries.sites):
            # No later round can do better.
            due = np.flatnonzero((self._answers.turns[self._rows] >= 0) & ~self.stalled)
            groups = [groups[0]._replace(targets=np.arange(len(due)))]
        small: list[Group] = []
        for group in groups:
            if group.operations > self._answers.budget * len(group.targets):
                self._answers.turns[self._rows[due[group.targets]]] = -1
            elif together or len(group.sites) > MOST_NATIVE or self._stage.summaries.pools:
                self._try_one(due[group.targets], group.sites)
            else:
                small.append(group)
        for first in range(0, len(small), _BATCH):
            self._try_small(due, small[first : first + _BATCH])

    def _try_one(self, own: Indices, sites: Indices) -> None:
        answers, rows = self._answers, self._rows[own]
        try:
            local = Neighbourhood(self._stage.summaries, sites)
        except np.linalg.LinAlgError:
            answers.turns[rows] = -1
            return
        self._judge(own, len(sites), local.predict(answers.targets[rows], answers.prior[rows]))
        if answers.together and np.isfinite(answers.errors).all():
            answers.shared = local

    def _try_small(self, due: Indices, groups: list[Group]) -> None:
        own = due[np.concatenate([group.targets for group in groups])]
        sites, counts = [group.sites for group in groups], [len(group.targets) for group in groups]
        rows = self._rows[own]
        targets, prior = self._answers.targets[rows], self._answers.prior[rows]
        found = krige_natively(self._stage.summaries, sites, targets, counts, prior)
        self._judge(own, np.repeat([len(chosen) for chosen in sites], counts), found)

    def _judge(self, own: Indices, sizes: int | Indices, found: Kriged) -> None:
        """Settles each target, or gives it a later round or stage, or gives it up."""
        answers, kriging, summaries = self._answers, self._kriging, self._stage.summaries
        rows, (variances, rounding, predictions) = self._rows[own], found
        estimate = np.mean((self._exact[own] - predictions) ** 2, axis=1)
        is_all = sizes == len(summaries.sites)
        if not summaries.pools:
            estimate *= np.logical_not(is_all)  # since all the data leave no excess
        excess, allowed = kriging.probes[1] * estimate, np.maximum(_EXCESS * variances, rounding)
        failed = excess > allowed  # neither this nor its opposite holds for a singular group
        answers.variances[rows] = variances - np.minimum(estimate, _EXCESS * variances)
        answers.errors[rows] = np.where(excess <= allowed, excess + rounding, np.inf)

        # The probes cannot show an excess below their own errors.
        blurred = failed & (allowed < (self._stage.tol * kriging.error_per_tol) ** 2)
        if blurred.any():
            tol = math.sqrt(allowed[blurred].min()) / kriging.error_per_tol / 3
            self.tol_needed = min(self.tol_needed, tol)
        stalled = failed & (blurred | is_all)
        steps = np.searchsorted(_GAIN ** np.arange(1, _MOST_STEPS), excess / (allowed + 1e-300)) + 1
        if summaries.pools:
            steps = np.maximum(steps, 2)  # since a smaller step may add no pool
            if not self._is_last:
                large = np.take(_ROUNDS, answers.turns[rows], mode="clip") > _SMALL_ROUND
                stalled |= failed & large & (excess > _STALLED * self._excess[own])
        if answers.together:
            failed[:], stalled[:], steps[:] = failed.any(), stalled.any(), steps.max()
        self._excess[own], self.stalled[own] = excess, stalled
        answers.turns[rows] = np.where(failed, answers.turns[rows] + steps * ~stalled, -1)
        if self._report:
            self._report("variances", float(np.mean(answers.turns < 0)))
