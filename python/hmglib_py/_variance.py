"""Posterior variances from nearby points, each checked against the whole covariance.

Any weights w predict a target with the variance k(t, t) - 2 kᵀw + wᵀAw. That exceeds the posterior
variance by rᵀA⁻¹r, where r = k - Aw. Weights on a target's neighbours are cheap, and a few random
vectors estimate that excess for all targets at once. Where it is too large the neighbourhood grows,
and in the end the whole system is solved.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ._kernels import describe
from ._model import Model
from ._placement import Floats
from ._progress import progress_bar
from ._whitened import Probes, Whitened

_Indices = NDArray[np.intp]

# The excess that is accepted, as a share of the variance. The standard deviation errs by half.
_EXCESS = 0.005
# Per round: the neighbours of each target, and the most that a group of targets may share.
_ROUNDS = ((48, 192), (192, 512), (640, 1280), (2048, 3072))
_GROUP = 1024
_COLUMNS = 16
# A solve for one target costs about this many operations per point.
_SOLVE_COST = 20_000


def prior_variances(model: Model, targets: Floats) -> Floats:
    pieces = np.array_split(targets, len(targets) // 64 + 1)
    return np.concatenate([model.block(piece, piece).diagonal() for piece in pieces])


def condition(
    model: Model, points: Floats, lower: Floats, targets: Floats
) -> tuple[Floats, Floats]:
    """L⁻¹k and the variances that remain, given the Cholesky factor L on some points."""
    cross = model.block(targets, points).T
    half = scipy.linalg.solve_triangular(lower, cross, lower=True, check_finite=False)
    return half, prior_variances(model, targets) - np.einsum("ij,ij->j", half, half)


class Variances:
    def __init__(self, system: Whitened, probes: Probes) -> None:
        self._system, self._model = system, system.model
        self._least_eigenvalue = probes.least_eigenvalue
        self._scales = np.array(describe(self._model.kernel)["length_scale"])
        self._tree = KDTree(self._model.x / self._scales)
        self._probes = system.inverse._transposed_factor(np.c_[probes.z, probes.solved])
        self._products = system.covariance(self._probes)

    def __call__(self, targets: Floats) -> Floats:
        model, n = self._model, len(self._model.x)
        variances = prior_variances(model, targets)
        rounding = 1e-13 * variances
        at_targets = model.evaluate(targets, self._probes, self._system.tol)
        pending = np.ones(len(targets), bool)
        with progress_bar(model.progress) as report:

            def settle(group: _Indices) -> None:
                pending[group] = False
                if report:
                    report("variances", 1 - np.count_nonzero(pending) / len(pending))

            for count, most in _ROUNDS:
                for group, near in self._groups(targets, np.flatnonzero(pending), count, most):
                    if len(near) ** 3 / 3 > _SOLVE_COST * n * len(group):
                        continue
                    found = self._from_neighbours(targets[group], near, at_targets[group])
                    if found is not None:
                        variances[group], excess = found
                        settle(group[excess <= _EXCESS * variances[group] + rounding[group]])
            rest = np.flatnonzero(pending)
            for start in range(0, len(rest), _COLUMNS):
                group = rest[start : start + _COLUMNS]
                variances[group] = self._from_all(targets[group], variances[group], rounding[group])
                settle(group)
        return variances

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
    ) -> tuple[Floats, Floats] | None:
        """The variances given these points, and estimates from above of their excess."""
        model = self._model
        lower, failed = scipy.linalg.lapack.dpotrf(model.dense(near).T, lower=1, overwrite_a=1)
        if failed:
            return None
        half, variances = condition(model, model.x[near], lower, targets)
        products = scipy.linalg.solve_triangular(
            lower, self._products[near], lower=True, check_finite=False
        )
        # With s = C r, these have the variances sᵀs and sᵀB⁻²s, and the excess is sᵀB⁻¹s.
        plain, solved = np.hsplit(
            at_targets - scipy.linalg.blas.dgemm(1, half, products, trans_a=1), 2
        )
        return variances, np.sqrt(np.mean(plain**2, axis=1) * np.mean(solved**2, axis=1))

    def _from_all(self, targets: Floats, variances: Floats, rounding: Floats) -> Floats:
        """Iterates until the excess is small beside the variances, which fall on the way."""
        system, prior = self._system, prior_variances(self._model, targets)
        b = system.inverse._factor(self._model.block(self._model.x, targets))
        x, r = np.zeros(b.shape), b
        # Each pass that does not end the loop at least halves some goal, which rounding bounds.
        goals = np.full(len(targets), np.inf)
        while True:
            allowed = _EXCESS * np.maximum(variances, 0) + rounding
            needed = np.sqrt(self._least_eigenvalue * allowed)
            if not (goals > needed).any():
                return variances
            goals = np.minimum(goals, needed / 2)
            x = system.iterate(x, r, goals)[0]
            r = b - system.apply(x)
            variances = prior - np.einsum("ij,ij->j", x, b + r)
