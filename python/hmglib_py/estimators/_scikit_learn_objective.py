"""What GaussianProcessRegressor minimises, as a function of a scikit-learn kernel's theta."""

from __future__ import annotations

import copy
import functools
from typing import Any

import numpy as np
import scipy.optimize

from ..interop._placement import Floats
from ._hyperparameters import MANY_NEIGHBOURS, Search
from ._likelihood import Evaluation, Likelihood, Method
from ._model import Model
from ._parameters import scikit_learn_parameters
from ._workspace import Workspace


class Objective:
    """Minus the log likelihood, and its minimum.

    On many points it is Vecchia's approximation, which is smooth and cheap.
    """

    def __init__(self, model: Model, kernel: Any, noise: Floats, y: Floats) -> None:
        self._kernel, self._x, self._noise = copy.deepcopy(kernel), model.x, noise
        self.is_dense = Workspace(model).is_dense
        parameters = scikit_learn_parameters(model, kernel, noise, fit=False)
        self._likelihood = Likelihood(parameters, y.reshape(len(y), -1))

    def __call__(self, theta: Floats, eval_gradient: bool = True) -> Any:
        found = self._method(np.asarray(theta, np.float64), eval_gradient)
        return (found.loss, found.gradient) if eval_gradient else found.loss

    def minimise(self, starts: list[Floats], bounds: Floats) -> tuple[Floats, str]:
        """The best theta, and a complaint if its search did not end at a minimum."""
        if self.is_dense:
            options = {"method": "L-BFGS-B", "jac": True, "bounds": bounds}
            results = [scipy.optimize.minimize(self, start, **options) for start in starts]
            best = min(results, key=lambda result: result.fun)
            return best.x, "" if best.success else f"lbfgs failed to converge: {best.message}"
        search = Search(self._likelihood, 0)
        clipped = map(self._likelihood.parameters.clip, starts)
        found = search.refine(min(map(search.descend, clipped), key=lambda result: result.loss))
        return found.point, "" if found.finished else "the search for the kernel stopped early"

    def true_gradient(self, theta: Floats) -> Floats:
        """On many points: from probes, unless the noise is too small for those."""
        found = self._likelihood.probed(theta, 0)
        return (self._method(theta, True) if found.failed else found).gradient

    @functools.cached_property
    def _method(self) -> Method:
        likelihood = self._likelihood
        if self.is_dense:
            return self._dense
        return likelihood.vecchia(MANY_NEIGHBOURS, likelihood.parameters.given)

    def _dense(self, theta: Floats, derive: bool) -> Evaluation:
        """From the kernel's own matrices, so that a search takes the steps of scikit-learn's."""
        self._kernel.theta = theta
        found = self._kernel(self._x, eval_gradient=derive)
        covariance, derivatives = (found[0], np.moveaxis(found[1], 2, 0)) if derive else (found, [])
        blocks = map(np.ascontiguousarray, derivatives)
        return self._likelihood.of_blocks(theta, 1.0, covariance + np.diag(self._noise), blocks)
