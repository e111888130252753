"""The weights where A + D is singular in float64, as it is for a flat kernel or very close points.

Many weights then meet the data within rounding, or none do. A nugget δ picks small ones:

    (A + D + δ I) w = b,    so that    b - (A + D) w = δ w.

This is Tikhonov's regularisation. As in the discrepancy principle, δ falls until that residual is
as small as it should be, which smooth data allow. Where it stops falling, the data hold what the
kernel cannot meet, and a small δ only buys wild swings between the points. So δ then rises again,
to the corner of the L-curve: for as long as the fit gets hardly worse, or its swings shrink.

Every δ here is a share of the norm of a row of A. Each column of b gets its own.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..interop._placement import Floats
from ._columns import project, root_mean_square
from ._constrained import Iterate
from ._goals import SLACK
from ._shifted import SIMILAR, Columns, ShiftedSolves

_Flags = NDArray[np.bool_]

# The first δ. Calibrated on Gaussians and multiquadrics in 1D to 3D: it leaves smooth data a
# residual near 1e-6, and a tenth of it takes about twice the iterations.
FIRST_NUGGET = 1e-10
# The rest are choices, not calibrations.
# The largest δ. The kriging weights then magnify noise by 50 at most, even far from the points.
_LARGEST = 1e-4
# The factors by which δ moves in a step, at least and at most.
_SHORT_STEP, _LONG_STEP = 10, 100
# A residual within this factor of its limit is worth the dearest methods.
_NEAR = 30
# A fit is wild if, between so many pairs of neighbours, it leaves their chord by this multiple of
# their difference. A spline through white noise leaves it by about 0.6. A wild fit is calmed until
# it is below that.
_PAIRS, _WILD, _CALM = 128, 1.5, 0.5
# A wild fit with this share of the data for its residual will never meet them. One within the
# second, the default rtol, is the interpolant, however wild.
_FAR_OFF, _MET = 3e-3, 1e-6


class NuggetSearch:
    def __init__(self, solves: ShiftedSolves) -> None:
        self._solves, self._workspace, self._goals = solves, solves.workspace, solves.goals
        self._tail, self._b = solves.tail, solves.b

    def run(self, nugget: float, rival: Iterate | None) -> Iterate:
        """Starts from this δ. `rival` is a fit with none, which the result may be or replace."""
        solves, goals, every = self._solves, self._goals, np.arange(self._b.shape[1])
        if nugget >= FIRST_NUGGET:
            solves.seek_centres(solves.effort.operations * len(self._b))
        best = solves.attempt(nugget, every, None)
        if best.exhausted:
            if nugget >= FIRST_NUGGET and (calm := self._shortcut(best, every)):
                return replace(calm, iterations=solves.iterations, smoothed=True)
            solves.widen(seek=False)
            best = solves.solve(nugget, every, best.weights, patient=True)
        # Noise under a smooth kernel is known at once, and a smaller δ would only make it wilder.
        hopeless = best.residuals > _FAR_OFF * goals.size
        if hopeless.any():
            hopeless &= self._swings(best, every) > _WILD
        best, nuggets = self._lower(best, nugget, every[~hopeless & (best.residuals > goals.aim)])
        if rival:
            closer = every[SIMILAR * rival.residuals < best.residuals]
            best, nuggets[closer] = (
                best.with_part(closer, rival.part(closer)),
                self._solves.least_nugget,
            )
        missed = best.residuals / (goals.rtol * np.where(goals.size > 0, goals.size, 1))
        best = self._raise(best, nugget, every[missed > 1], (nuggets >= nugget) & (missed > SLACK))
        if rival and np.array_equal(best.weights, rival.weights):
            return rival
        if goals.are_met(best.residuals) and self._workspace.model.may_be_definite:
            best = replace(best, rounding=solves.next_step(best, nuggets))
        return replace(best, iterations=solves.iterations, smoothed=True)

    def _shortcut(self, slow: Iterate, columns: Columns) -> Iterate | None:
        """The fit with the largest δ, if a slow solve with the first shows that it is as good.

        The weights grow as the iteration goes on, so δ w is less than its final residual.
        """
        least = FIRST_NUGGET * self._workspace.row_norm * np.abs(slow.weights)
        residuals, typical = root_mean_square(least), np.median(least, axis=0)
        if (residuals <= _FAR_OFF * self._goals.size).any():
            return None
        calm = self._solves.attempt(_LARGEST, columns, None)
        steps = np.log(_LARGEST / FIRST_NUGGET) / np.log(_LONG_STEP)
        growth = np.r_[calm.residuals / residuals, self._typical(calm, columns) / typical]
        return calm if not calm.exhausted and (growth < SIMILAR**steps).all() else None

    def _lower(self, best: Iterate, nugget: float, columns: Columns) -> tuple[Iterate, Floats]:
        """Lowers δ in the columns that gain by it, and returns the δ of each too."""
        aim, nuggets = self._goals.aim, np.full(len(best.residuals), nugget)
        while len(columns) and nugget > (least := self._solves.least_nugget):
            before = best.part(columns)
            # For smooth data the residual falls as √δ.
            step = 2 * np.max(before.residuals / aim[columns]) ** 2
            nugget = max(nugget / np.clip(step, _SHORT_STEP, _LONG_STEP), least)
            near = (before.residuals < _NEAR * self._goals.limit[columns]).any()
            found = self._solves.solve(nugget, columns, before.weights, bool(near), seek=True)
            found = replace(found, exhausted=False)  # whatever it gains is a gain
            better = found.residuals <= np.maximum(before.residuals / SIMILAR, aim[columns])
            best = best.with_part(columns[better], found.part(better))
            nuggets[columns[better]] = nugget
            columns = columns[better & (found.residuals > aim[columns])]
        return best, nuggets

    def _raise(self, best: Iterate, nugget: float, columns: Columns, stuck: _Flags) -> Iterate:
        """Raises δ while that calms a wild fit, or while one that is stuck gets hardly worse.

        A typical point must get hardly worse too, so that a few in conflict do not smooth the rest.
        """
        if not len(columns):
            return best
        swings = np.zeros(len(stuck))
        swings[columns] = self._swings(best.part(columns), columns)
        wild = (swings > _WILD) & (best.residuals > _MET * self._goals.size)
        columns = columns[(stuck | wild)[columns]]
        while len(columns) and (nugget := nugget * _LONG_STEP) < SIMILAR * _LARGEST:
            before, self._solves.breadth = best.part(columns), 1
            found = self._solves.solve(nugget, columns, None, patient=True)
            better = found.residuals < SIMILAR * before.residuals
            better &= self._typical(found, columns) < SIMILAR * self._typical(before, columns)
            if wild[columns].any():
                now = self._swings(found, columns)
                better |= wild[columns] & (SIMILAR * now < swings[columns])
                swings[columns[better]] = now[better]
                wild &= swings > _CALM
            best = best.with_part(columns[better], found.part(better))
            columns = columns[better | wild[columns]]
        return best

    @cached_property
    def _pairs(self) -> NDArray[np.intp]:
        """Two rows: random points, and a neighbour of each that is not just its twin."""
        model = self._workspace.model
        x = (model.x - model.x[0]) / model.length_scales
        first = np.random.default_rng(0).integers(len(x), size=_PAIRS)
        rank = min(2 * x.shape[1] + 2, len(x))
        return np.array([first, KDTree(x).query(x[first], [rank])[1][:, 0]])

    def _swings(self, found: Iterate, columns: Columns) -> Floats:
        """How far the fit leaves the chords between neighbours, beside their difference.

        A spline's swings do not count: they stay near the points that cause them.
        """
        model = self._workspace.model
        if self._workspace.is_spline:
            return np.zeros(len(columns))
        i, j = self._pairs
        targets = np.r_[model.x[i], model.x[j], model.x[i] / 2 + model.x[j] / 2]
        left, right, middle = np.split(model.sum(targets, found.weights), 3)
        swings, b = root_mean_square(middle - (left + right) / 2), self._b[:, columns]
        steps = np.maximum(root_mean_square(b[i] - b[j]), root_mean_square(left - right))
        ratios: Floats = swings / np.maximum(steps, 1e-300)
        return ratios

    def _typical(self, found: Iterate, columns: Columns) -> Floats:
        misfit = np.abs(project(self._tail, self._b[:, columns] - found.values))
        typical: Floats = np.hypot(np.median(misfit, axis=0), found.deviations)
        return typical
