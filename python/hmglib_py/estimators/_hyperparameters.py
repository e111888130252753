"""The length scales, variance and noise of greatest marginal likelihood.

It minimises the loss of _likelihood.py over the logarithms of the length scales and of the noise's
share, within bounds. The loss has no cheap gradient, so the method is COBYQA, a derivative-free
trust-region method with quadratic models: see scipy.optimize.minimize(method="COBYQA"). A scan of
the data's own scales gives it a start, and long steps from its result test for a plateau.
"""

from __future__ import annotations

import dataclasses

import numpy as np
import scipy.optimize

from .._progress import Report, progress_bar
from ..interop._placement import Floats
from ._likelihood import FAILED, Likelihood
from ._model import SMALLEST_UNIT, Model
from ._workspace import Workspace

# All of these are choices, not calibrations. They trade evaluations against missed maxima.
# The scan before the search tries length scales this factor apart, then these shares of noise.
_SCAN_FACTOR = 4
_SCAN_NOISES = (1e-1, 1e-3, 1e-6, 1e-9, 1e1)
# The first and last radius of the trust region: with a dense likelihood, with the preconditioner's,
# and with the true one after that.
_DENSE_RADII, _ROUGH_RADII, _FINAL_RADII = (1.0, 1e-3), (1.0, 0.03), (0.1, 0.02)
# Evaluations per parameter that a search may take, and that the progress bar counts as half way.
_MOST_CALLS, _USUAL_CALLS = 100, 10
_MOST_RESTARTS = 3
# A gain in the log likelihood that is worth going on for: less than half a standard deviation.
_GAIN = 0.1
# A long step's change in the logarithm of the noise: alone, and with all length scales times e.
_NOISE_STEP, _RIDGE_STEP = 3.0, -2.0
# A parameter whose logarithm is this close to a bound is at the bound.
_AT_BOUND = 0.1
# A noise below this share of the data's variance is as good as none.
_NO_NOISE = 1e-6


@dataclasses.dataclass(frozen=True)
class Optimum:
    model: Model
    complaint: str  # empty if the maximum was found
    cures: list[str]


class _Search:
    """On many points it is `rough`: the preconditioner's own likelihood serves until `polish`."""

    def __init__(self, likelihood: Likelihood, rough: bool, report: Report | None) -> None:
        self._likelihood, self._rough, self._report = likelihood, rough, report
        self._radii = _ROUGH_RADII if rough else _DENSE_RADII
        self._calls = 0

    def scan(self) -> Floats:
        """The best of a few places. The loss is flat far from the points' spacing and extent."""
        likelihood = self._likelihood
        steps = [*np.arange(0, np.log(likelihood.spacing), -np.log(_SCAN_FACTOR)), 1]
        places = [np.r_[likelihood.extents + step, np.log(_SCAN_NOISES[0])] for step in steps]
        scales = min(places, key=self._loss)[:-1]
        places += [np.r_[scales, np.log(noise)] for noise in _SCAN_NOISES]
        return min(places, key=self._loss)

    def descend(self, starts: list[Floats]) -> tuple[Floats, bool]:
        """From the best start, or from all on few points, which often give several local maxima.

        Like the next two, it returns a point and whether the search ran to its end.
        """
        starts = sorted(starts, key=self._loss)[: 1 if self._rough else None]
        found = [self._minimise(start, self._radii) for start in starts]
        return min(found, key=lambda result: self._loss(result[0]))

    def leave_plateaus(self, point: Floats, finished: bool) -> tuple[Floats, bool]:
        """A search can end early on a ridge or a plateau, so it must survive long steps too."""
        gain = 2 * _GAIN / self._likelihood.y.size  # in units of the loss
        for _ in range(_MOST_RESTARTS):
            better = min(_long_steps(point, self._likelihood.bounds), key=self._loss)
            if finished and self._loss(better) > self._loss(point) - gain:
                return point, True
            point, finished = self._minimise(min(better, point, key=self._loss), self._radii)
        return point, False

    def polish(self, point: Floats, finished: bool) -> tuple[Floats, bool]:
        """Goes on with the true likelihood."""
        if not self._rough:
            return point, finished
        self._rough = False
        point, polished = self._minimise(point, _FINAL_RADII)
        return point, finished and polished

    def _loss(self, point: Floats) -> float:
        self._calls += 1
        if self._report:
            self._report(
                "fitting the kernel", self._calls / (self._calls + _USUAL_CALLS * len(point))
            )
        return self._likelihood.evaluate(tuple(point), self._rough)[0]

    def _minimise(self, start: Floats, radii: tuple[float, float]) -> tuple[Floats, bool]:
        steps = {"initial_tr_radius": radii[0], "final_tr_radius": radii[1]}
        result = scipy.optimize.minimize(
            lambda point: self._loss(point) * self._likelihood.y.size / 2,
            start,
            method="COBYQA",
            bounds=self._likelihood.bounds,
            options={**steps, "maxfev": _MOST_CALLS * len(start)},
        )
        return result.x, result.success


def maximise_likelihood(model: Model, y: Floats, seed: int, basis: Floats | None = None) -> Optimum:
    """The model's own parameters are one of the starts. `basis` is the trend's, orthonormal."""
    if basis is not None:
        y = y - basis @ (basis.T @ y)
    likelihood = Likelihood(model, y, seed)
    with progress_bar(model.progress) as report:
        search = _Search(likelihood, not Workspace(model).is_dense, report)
        point, finished = search.descend([search.scan(), likelihood.given])
        point, finished = search.leave_plateaus(point, finished)
        point, finished = search.polish(point, finished)
    least, variance = likelihood.evaluate(tuple(point), False)
    scaled = variance * likelihood.size * likelihood.size
    if not SMALLEST_UNIT < scaled < 1 / SMALLEST_UNIT:
        raise ValueError("the variance of y leaves the range of float64; set normalize_y=True")
    complaint, cures = _judge(likelihood, point, least, variance, finished)
    return Optimum(likelihood.model(point, scaled), complaint, cures)


def _long_steps(point: Floats, bounds: Floats) -> list[Floats]:
    """Each length scale times and over e, the noise times and over e³, and both along the ridge.

    A longer scale and a larger variance make nearly the same kernel, with a smaller share of noise.
    """
    steps = np.diag(np.r_[np.ones(len(point) - 1), _NOISE_STEP])
    ridge = np.r_[np.ones(len(point) - 1), _RIDGE_STEP]
    return [np.clip(point + step, *bounds.T) for step in [*steps, *-steps, ridge, -ridge]]


def _judge(
    likelihood: Likelihood, point: Floats, least: float, variance: float, finished: bool
) -> tuple[str, list[str]]:
    """Why a point is not the maximum that was wanted, if it is not, and the cures."""
    y = likelihood.y
    by_hand = "set the parameters with optimize=False"
    offset = (np.abs(y.mean(axis=0)) > y.std(axis=0)).any()
    cures = ["set normalize_y=True", by_hand] if offset else [by_hand]
    if least >= FAILED:
        return "the likelihood cannot be evaluated, so the kernel was not fitted", cures
    if (likelihood.white_noise_loss - least) * y.size / 2 < 1:
        return "y is as likely to be white noise, so its length scale is not determined", cures
    at_low, at_high = (np.abs(point - bound) < _AT_BOUND for bound in likelihood.bounds.T)
    if at_low[-1] and variance * np.exp(point[-1]) > _NO_NOISE * y.var(axis=0).max():
        return "the best noise is too small beside the variance for float64 to find it", cures
    if at_high[:-1].all():
        return "the likelihood still rises with the length scale, as for a trend", cures
    return ("", []) if finished else ("the search for the kernel's parameters stopped early", cures)
