"""The length scales, variance and noise of greatest marginal likelihood."""

from __future__ import annotations

import dataclasses
import functools
import warnings

import numpy as np
import scipy.optimize

from ._fit import Fitter
from ._kernels import describe
from ._model import Model
from ._placement import Floats
from ._posterior import Covariance
from ._progress import progress_bar
from ._solve import ConvergenceWarning

# How far a length scale may move, and the range of the mean noise as a share of the variance.
_SCALE_RANGE = 1e5
_NOISE_RANGE = (1e-7, 1e5)
_FAILED = 1e6


class _Likelihood:
    """A function of the logarithms of the length scales and of noise / variance.

    The best variance for those has a closed form.
    """

    def __init__(self, model: Model, y: Floats, seed: int) -> None:
        if not {"length_scale", "variance"} <= model.kernel.get_params().keys():
            raise ValueError("optimize needs a kernel with a length_scale and a variance")
        if not y.any():
            raise ValueError("optimize needs a y that varies")
        self._model, self._y, self._seed = model, y, seed
        description, noise = describe(model.kernel), model.shift.mean()
        self._pattern = model.shift / noise if noise else np.ones(len(y))
        scales = np.log(description["length_scale"])
        self.start = np.r_[scales, np.log(np.clip(noise / description["variance"], 1e-6, 1e2))]
        reach = np.log(_SCALE_RANGE)
        self.bounds = np.r_[np.c_[scales - reach, scales + reach], np.log([_NOISE_RANGE])]
        self.evaluate = functools.cache(self._evaluate)

    def model(self, point: Floats, variance: float) -> Model:
        *scales, ratio = np.exp(point).tolist()
        per_axis = np.ndim(self._model.kernel.get_params()["length_scale"])
        changes = {"length_scale": scales if per_axis else scales[0], "variance": variance}
        kernel = dataclasses.replace(self._model.kernel, **changes)
        return dataclasses.replace(
            self._model, kernel=kernel, shift=variance * ratio * self._pattern
        )

    def _evaluate(self, point: tuple[float, ...], rough: bool) -> tuple[float, float]:
        """Minus twice the log likelihood per value, up to a constant, and the best variance."""
        model = dataclasses.replace(self.model(np.array(point), 1.0), progress=False)
        try:
            fit, log_determinant = Covariance(model, self._seed).likelihood_terms(self._y, rough)
        except np.linalg.LinAlgError:
            return _FAILED, 1.0
        variance = fit / self._y.size
        return float(np.log(variance)) + log_determinant / len(self._y), variance


def maximise_likelihood(model: Model, y: Floats, seed: int) -> Model:
    """Searches with the preconditioner's own likelihood, then refines with the true one."""
    likelihood = _Likelihood(model, y, seed)
    # Per stage: whether it is rough, and its first and last step.
    stages = (
        [(False, 1.0, 1e-3)] if Fitter(model).is_dense else [(True, 1.0, 0.03), (False, 0.1, 0.02)]
    )
    point, calls = likelihood.start, 0
    with progress_bar(model.progress) as report:

        def loss(point: Floats, rough: bool) -> float:
            nonlocal calls
            calls += 1
            if report:
                report("fitting the kernel", calls / (calls + 10 * len(point)))
            return likelihood.evaluate(tuple(point), rough)[0]

        for rough, first, last in stages:
            steps = {
                "initial_tr_radius": first,
                "final_tr_radius": last,
                "maxfev": 100 * len(point),
            }
            result = scipy.optimize.minimize(
                loss, point, (rough,), "COBYQA", bounds=likelihood.bounds, options=steps
            )
            point = result.x
    if not result.success:
        message = f"the search for the kernel's parameters stopped early: {result.message}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return likelihood.model(point, likelihood.evaluate(tuple(point), False)[1])
