"""What a Gaussian process needs of its covariance beyond the weights."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.linalg

from ._fit import Fitter
from ._model import Model
from ._placement import Floats
from ._variance import Variances, condition
from ._whitened import Probes, Whitened


class Covariance:
    """K + noise. Its parts are built when first needed, and are left out of pickles and copies."""

    def __init__(self, model: Model, seed: int, tol: float = 0.0) -> None:
        self.model, self._seed, self.tol = model, seed, tol
        self.fitter = Fitter(model)

    def __reduce__(self) -> tuple[type[Covariance], tuple[Model, int, float]]:
        return Covariance, (self.model, self._seed, self.tol)

    @cached_property
    def _lower(self) -> Floats:
        lower: Floats
        lower, failed = scipy.linalg.lapack.dpotrf(self.model.dense(), lower=1, clean=1)
        if failed:
            raise np.linalg.LinAlgError("the covariance is not positive definite; increase noise")
        return lower

    @cached_property
    def _probes(self) -> Probes:
        return Whitened(self.fitter, self.tol).probe(self._seed)

    @cached_property
    def _variances(self) -> Variances:
        return Variances(Whitened(self.fitter, self.tol), self._probes)

    def log_determinant(self) -> tuple[float, float]:
        """The estimate and its standard error."""
        if self.fitter.is_dense:
            return 2 * float(np.log(self._lower.diagonal()).sum()), 0.0
        return self._probes.log_determinant, self._probes.standard_error

    def likelihood_terms(self, y: Floats, rough: bool) -> tuple[float, float]:
        """The sum over the columns of yᵀA⁻¹y, and log det A.

        If `rough`, the preconditioner's inverse stands in for a large A, and nothing is compressed.
        """
        if self.fitter.is_dense:
            white = scipy.linalg.solve_triangular(self._lower, y, lower=True)
        elif rough:
            inverse = self.fitter.preconditioner
            return float(np.sum(inverse._factor(y) ** 2)), inverse._native.log_determinant()
        else:
            fit = self.fitter.fit(y, 1e-4)
            self.tol = fit.tol
            return fit.energy(y), self.log_determinant()[0]
        return float(np.sum(white**2)), self.log_determinant()[0]

    def variances(self, targets: Floats) -> Floats:
        """Of the process at the targets, given noisy values at the points."""
        if not self.fitter.is_dense:
            return np.maximum(self._variances(targets), 0)
        pieces = np.array_split(targets, len(targets) // 4096 + 1)
        parts = [condition(self.model, self.model.x, self._lower, piece)[1] for piece in pieces]
        return np.maximum(np.concatenate(parts), 0)
