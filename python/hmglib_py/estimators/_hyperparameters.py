"""The kernel's parameters and the noise of greatest marginal likelihood.

The search is the Fisher scoring of _scoring.py, on the methods of _likelihood.py from the cheapest
to the most accurate. A scan of the data's own scales gives it a start, and long steps from its
result test for a plateau. Where the covariance may be multiplied by any number, every point takes
the best one, which is yᵀC⁻¹y / n. So the units of y do not matter.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from .._progress import Report, progress_bar
from ..interop._placement import Floats
from ..kernels._scikit_learn import is_scikit_learn, white_noise
from ._columns import SMALLEST_UNIT
from ._goals import DATA_ROUNDING
from ._likelihood import Evaluation, Likelihood, Method
from ._model import Model
from ._parameters import own_parameters, scikit_learn_parameters
from ._scoring import minimise
from ._workspace import Workspace

# Unless it says otherwise, each constant is a choice. They trade evaluations against missed maxima.
# The neighbours in Vecchia's approximation: to find the maximum, and to refine it.
_FEW_NEIGHBOURS, MANY_NEIGHBOURS = 24, 88
# Up to so many points, the dense likelihood costs no more than Python's share of a step.
_FEW_POINTS = 300
# Neighbours screen a point off from the others if log det C per point falls by less than the first
# from few to many, or by less than the second from many to twice as many. Calibrated on Matérn and
# Gaussian fields in 2D: their maximum with many neighbours was then within 0.01 of the dense
# likelihood's, and otherwise up to 0.9 away.
_SCREENED_BY_FEW, _SCREENED_BY_MANY = 5e-3, 5e-4
# The scan before the search tries length scales this factor apart, then these shares of noise.
_SCAN_FACTOR = 4
_SCAN_NOISES = (1e-1, 1e-3, 1e-6, 1e-9, 1e1)
# A spread start's shortest and longest scale, as powers of the spacing per extent.
_SPREAD = (0.9, 0.2)
# A gain in the log likelihood that is worth a step, and that is worth a new search. One standard
# error of one parameter is worth 0.5.
_STEP_GAIN, _SEARCH_GAIN = 0.01, 0.1
# Steps that a search may take, without and with probes, and new searches after the first.
_MOST_STEPS, _MOST_PROBED_STEPS, _MOST_RESTARTS = 100, 20, 3
# Of several starts, only the one that leads after so many steps goes on.
_TRIAL_STEPS = 15
# The evaluations that the progress bar counts as half way.
_USUAL_CALLS = 20
# A long step's change in the logarithm of a variance or the noise: alone, and that of the noise
# with all length scales times e.
_VARIANCE_STEP, _RIDGE_STEP = 3.0, -2.0
# A parameter whose logarithm is this close to a bound is at the bound.
_AT_BOUND = 0.1
# A noise below this share of the data's variance is as good as none.
_NO_NOISE = 1e-6


@dataclasses.dataclass(frozen=True)
class Optimum:
    model: Model
    complaint: str  # empty if the maximum was found
    cures: list[str]


@dataclasses.dataclass(frozen=True)
class Found:
    best: Evaluation
    loss: float  # by the last method that knows it
    finished: bool

    @property
    def point(self) -> Floats:
        return self.best.point


class Search:
    def __init__(self, likelihood: Likelihood, seed: int, report: Report | None = None) -> None:
        self._likelihood, self._parameters = likelihood, likelihood.parameters
        self._seed, self._report, self._calls = seed, report, 0
        self._scaling = self._parameters.scaling()
        self.is_dense = Workspace(self._parameters.base).is_dense
        self._all_dense = self.is_dense and len(likelihood.y) <= _FEW_POINTS

    def starts(self) -> list[Floats]:
        """The given point, and the best of a few with the points' own scales; the better first.

        The loss is flat far from the points' spacing and extent. Several parts also start spread
        over all that range, since the noise can hide a short scale from parts that start long.
        """
        parameters, likelihood = self._parameters, self._likelihood
        given, lengths = parameters.given, parameters.kinds == "length"
        if self._scaling is not None:
            variance = parameters.variance(parameters.model(given).kernel)
            t = 2 * math.log(likelihood.size) + math.log(np.mean(likelihood.y**2) / variance)
            given = parameters.clip(given + t * self._scaling)
        offsets = _offsets(parameters.names, lengths, given)
        shape = parameters.extents + offsets
        shifts = [*np.arange(0, math.log(parameters.spacing), -math.log(_SCAN_FACTOR)), 1]
        noises = np.log(_SCAN_NOISES)
        places = [
            np.r_[np.where(lengths, shape + shift, given)[:-1], noises[0]] for shift in shifts
        ]
        best = self._best(places, parameters.clip(places[0]))
        best = self._best([np.r_[best.point[:-1], noise] for noise in noises[1:]], best.point, best)
        found = sorted([best, self._best([given], given)], key=lambda start: start.loss)
        starts = [start.point for start in found]
        if offsets.any():
            powers = np.interp(offsets, (offsets.min(), 0), _SPREAD)
            spread = parameters.extents + powers * math.log(parameters.spacing)
            starts.append(parameters.clip(np.where(lengths, spread, places[0])))
        return starts

    def descend(self, start: Floats, most_steps: int = _MOST_STEPS) -> Found:
        """With the cheapest method, and new neighbours if the length scales have left the old."""
        for _ in range(_MOST_RESTARTS):
            found = self._minimise(self._rough(start), start, most_steps)
            if self._all_dense or not self._has_moved(start, found.point):
                break
            start = found.point
        return found

    def leave_plateaus(self, found: Found) -> Found:
        """A search can end early on a ridge or a plateau, so it must survive long steps too."""
        for _ in range(_MOST_RESTARTS):
            better = self._best(self._long_steps(found.point), found.point)
            if better.loss < found.loss - _SEARCH_GAIN:
                found = self.descend(better.point)
            elif found.finished:
                return found
            else:
                found = self.descend(found.point)
        return dataclasses.replace(found, finished=False)

    def refine(self, rough: Found) -> Found:
        """Goes on with the true likelihood, or with many neighbours where that is as good."""
        likelihood, start = self._likelihood, rough.point
        if self._all_dense or rough.loss == math.inf:
            return rough
        if self.is_dense:
            return self._minimise(likelihood.dense, start)
        found = self._minimise(likelihood.vecchia(MANY_NEIGHBOURS, start), start)

        def gap(neighbours: int) -> float:
            other = likelihood.vecchia(neighbours, start)(found.point, False)
            return float(abs(other.log_determinant[0] - found.best.log_determinant[0]))

        if (
            found.best.failed
            or gap(_FEW_NEIGHBOURS) < _SCREENED_BY_FEW * likelihood.count
            or gap(2 * MANY_NEIGHBOURS) < _SCREENED_BY_MANY * likelihood.count
        ):
            return found

        def probed(point: Floats) -> Evaluation:
            return self._evaluate(lambda at, _: likelihood.probed(at, self._seed), point, True)

        # The probes' error alone promises half of this.
        gain = max(len(start) / likelihood.probes, _SEARCH_GAIN / 2)
        last, finished = minimise(probed, found.point, self._parameters, gain, _MOST_PROBED_STEPS)
        return found if last.failed else Found(last, found.loss, finished)

    def _rough(self, near: Floats) -> Method:
        likelihood = self._likelihood
        return likelihood.dense if self._all_dense else likelihood.vecchia(_FEW_NEIGHBOURS, near)

    def _has_moved(self, start: Floats, end: Floats) -> bool:
        sets = [self._likelihood.neighbourhoods(_FEW_NEIGHBOURS, point) for point in (start, end)]
        return sets[0] is not sets[1]

    def _evaluate(self, method: Method, point: Floats, derive: bool) -> Evaluation:
        """At the best multiple of the covariance that the bounds allow."""
        self._calls += 1
        if self._report:
            self._report("fitting the kernel", self._calls / (self._calls + _USUAL_CALLS))
        found, direction = method(point, derive), self._scaling
        if direction is None or not 0 < found.misfit[0] < math.inf:
            return found
        moving = direction != 0
        limits = np.sort((self._parameters.bounds.T - point)[:, moving] / direction[moving], axis=0)
        t = np.clip(math.log(found.misfit[0] / found.count), limits[0].max(), limits[1].min())
        return found.scaled(t, direction)

    def _best(self, points: list[Floats], near: Floats, *known: Evaluation) -> Evaluation:
        method = self._rough(near)
        distinct = np.unique(self._parameters.clip(np.array(points)), axis=0)
        found = [self._evaluate(method, point, False) for point in distinct]
        return min([*known, *found], key=lambda evaluation: evaluation.loss)

    def _minimise(self, method: Method, start: Floats, most_steps: int = _MOST_STEPS) -> Found:
        evaluate = functools.partial(self._evaluate, method, derive=True)
        best, finished = minimise(evaluate, start, self._parameters, _STEP_GAIN, most_steps)
        return Found(best, best.loss, finished)

    def _long_steps(self, point: Floats) -> list[Floats]:
        """Each length scale times and over e, and both along the ridge; more of each variance.

        A longer scale and a larger variance make nearly the same kernel, with a smaller share of
        noise. A noise that has vanished also gets the scan's shares back.
        """
        kinds, axes = self._parameters.kinds, np.eye(len(point))
        ridge = (kinds == "length") + _RIDGE_STEP * (kinds == "noise")
        steps = [*axes[kinds == "length"], ridge]
        steps += [-step for step in steps]
        steps += list(_VARIANCE_STEP * axes[np.isin(kinds, ("variance", "noise"))])
        noises = [
            noise for noise in np.log(_SCAN_NOISES[:-1]) if noise > point[-1] + _VARIANCE_STEP
        ]
        return [point + step for step in steps] + [np.r_[point[:-1], noise] for noise in noises]


def maximise_likelihood(
    model: Model, y: Floats, seed: int, basis: Floats | None, given: Any
) -> Optimum:
    """The model's own parameters are one of the starts. `given` is the user's kernel."""
    if is_scikit_learn(given):
        noise = np.maximum(model.shift - white_noise(given, model.x), 0)
        parameters = scikit_learn_parameters(model, given, noise, fit=True)
    else:
        parameters = own_parameters(model)
    likelihood = Likelihood(parameters, y, basis)
    if not np.mean(likelihood.y**2) ** 0.5 > DATA_ROUNDING:
        about = "" if basis is None else " about its trend"
        raise ValueError(f"optimize needs a y that varies{about}")
    if not SMALLEST_UNIT < likelihood.size * likelihood.size < 1 / SMALLEST_UNIT:
        raise ValueError("the variance of y leaves the range of float64; set normalize_y=True")
    with progress_bar(model.progress) as report:
        search = Search(likelihood, seed, report)
        starts = search.starts()
        # Few points or several terms often give several local maxima.
        if not search.is_dense and np.sum(parameters.kinds == "variance") < 2:
            del starts[1:]
        trials = [search.descend(start, _TRIAL_STEPS) for start in starts]
        found = min(trials, key=lambda trial: trial.loss)
        found = found if found.finished else search.descend(found.point)
        found = search.refine(search.leave_plateaus(found))
    return Optimum(parameters.model(found.point), *_judge(likelihood, found, given))


def _offsets(names: list[str], lengths: Any, given: Floats) -> Floats:
    """For a scan, the logarithms of the parts' length scales relative to the longest.

    They keep their order, and are moved apart: equal terms would stay equal in the search.
    """
    parts = np.array([name.partition("[")[0] for name in names])
    means = {part: given[parts == part].mean() for part in dict.fromkeys(parts[lengths])}
    offsets, offset, last = np.zeros(len(names)), 0.0, None
    for part in sorted(means, key=lambda part: -means[part]):
        if last is not None:
            offset -= max(last - means[part], math.log(_SCAN_FACTOR))
        offsets[parts == part], last = offset, means[part]
    return offsets


def _judge(likelihood: Likelihood, found: Found, given: Any) -> tuple[str, list[str]]:
    """Why a point is not the maximum that was wanted, if it is not, and the cures."""
    y, parameters = likelihood.y, likelihood.parameters
    by_hand = "set the parameters with optimize=False"
    offset = (np.abs(y.mean(axis=0)) > y.std(axis=0)).any()
    cures = ["set normalize_y=True", by_hand] if offset else [by_hand]
    if found.loss == math.inf:
        return "the likelihood cannot be evaluated, so the kernel was not fitted", cures
    at_low, at_high = (np.abs(found.point - bound) < _AT_BOUND for bound in parameters.bounds.T)
    held = (at_low & (found.best.gradient > 1)) | (at_high & (found.best.gradient < -1))
    if is_scikit_learn(given) and held[:-1].any():
        name = parameters.names[np.argmax(held)]
        return f"the likelihood still rises at a bound of {name}", ["widen it", *cures]
    log_square = math.log(np.sum(y**2) / likelihood.count) + 2 * math.log(likelihood.size)
    if likelihood.count * (log_square + 1 + math.log(math.tau)) / 2 - found.loss < 1:
        return "y is as likely to be white noise, so its length scale is not determined", cures
    noise = parameters.model(found.point).shift.mean() / likelihood.size / likelihood.size
    if at_low[-1] and noise > _NO_NOISE * y.var(axis=0).max():
        return "the best noise is too small beside the variance for float64 to find it", cures
    lengths = parameters.kinds == "length"
    if lengths.any() and at_high[lengths].all():
        return "the likelihood still rises with the length scale, as for a trend", cures
    if not found.finished:
        return "the search for the kernel's parameters stopped early", cures
    return "", []
