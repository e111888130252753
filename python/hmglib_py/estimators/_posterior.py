"""What a Gaussian process needs of its covariance.

With C = A + D, that is log det C, and the posterior covariance φ(s, t) - k_sᵀC⁻¹k_t. They come from
_factorisations.py, or else from _whitened.py and _variance.py.

A trend with the basis p, which is P at the points, has a flat prior. It adds log det PᵀC⁻¹P to the
first, and u_sᵀ(PᵀC⁻¹P)⁻¹u_t to the second, where u_t = p(t) - PᵀC⁻¹k_t is the error that simple
kriging makes on the basis.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular

from .._errors import ConvergenceWarning
from .._warn import warn
from ..interop._placement import Floats
from ._factorisations import Cholesky, Nystrom
from ._fit import COMPRESSION_OPERATIONS, FIRST_ITERATIONS, MOST_ITERATIONS, Fit, Fitter
from ._model import CHEAPEST_EXACT_TOL, Model
from ._trend import Trend
from ._variance import MOST_ERROR, Variances
from ._whitened import Probes, Whitened, whitened_tol
from ._workspace import Workspace

Flags = NDArray[np.bool_]

# The residual of C⁻¹P. A choice, the default of a fit, which aims lower where variances are small.
_TREND_RTOL = 1e-6


class Covariance:
    """K + noise. Its parts are built when first needed, and are left out of pickles and copies."""

    def __init__(
        self, model: Model, seed: int, tol: float = 0.0, degree: int | None = None
    ) -> None:
        self.model, self.seed, self.tol, self.degree = model, seed, tol, degree
        self.workspace = Workspace(model)
        self.trend = None if degree is None else Trend(model.x, degree)

    # For a subclass of the estimator that pickles its attributes as they are.
    def __reduce__(self) -> tuple[type[Covariance], tuple[Model, int, float, int | None]]:
        return Covariance, (self.model, self.seed, self.tol, self.degree)

    def fit(self, y: Floats, rtol: float) -> tuple[Fit, Floats | None]:
        """The weights for the columns of y, and the coefficients of the trend's monomials."""
        if self.trend is None:
            return Fitter(self.workspace).fit(y, rtol), None
        fit = Fitter(self.workspace, self.trend.basis).fit(y, rtol)
        return fit, self.trend.coefficients(y - fit.values)

    def mean(
        self, targets: Floats, weights: Floats, coefficients: Floats | None, tol: float
    ) -> Floats:
        values = self.model.evaluate(targets, weights, tol)
        if self.trend is not None and coefficients is not None:
            values += (self.trend.monomials(targets) @ coefficients).reshape(values.shape)
        return values

    @cached_property
    def _method(self) -> Cholesky | Nystrom | tuple[Whitened, Probes]:
        """A factorisation where that is cheap or the iteration fails, and else random probes."""
        workspace = self.workspace
        if workspace.is_dense:
            if (dense := Cholesky.of(workspace.model)) is None:
                raise np.linalg.LinAlgError(
                    "the covariance is not positive definite in float64; increase noise"
                )
            return dense
        tol = whitened_tol(workspace)
        budget = COMPRESSION_OPERATIONS * len(self.model.x) if tol < CHEAPEST_EXACT_TOL else 0
        if factors := workspace.factorisation(budget):
            return factors
        system = Whitened(workspace, tol, FIRST_ITERATIONS)
        probes = system.probe(self.seed)
        if not probes.converged and (factors := workspace.factorisation(math.inf)):
            return factors
        system.most_iterations = MOST_ITERATIONS
        return system, probes if probes.converged else system.probe(self.seed)

    @cached_property
    def _variances(self) -> Variances:
        assert isinstance(self._method, tuple)
        return Variances(self.workspace, *self._method)

    @cached_property
    def _solved_trend(self) -> tuple[Fit, Floats]:
        """C⁻¹P, and the Cholesky factor of PᵀC⁻¹P in the workspace's units."""
        assert self.trend is not None
        basis = self.trend.basis_at(self.model.x)
        fit = Fitter(self.workspace).fit(basis, _TREND_RTOL)
        # With Z for C⁻¹P, this form errs by the residual's square.
        z = fit.weights * self.workspace.unit
        return fit, cholesky(z.T @ basis + (basis - fit.values).T @ z, lower=True)

    def _trend_factor(self, targets: Floats) -> Floats:
        """F such that the trend adds F Fᵀ to the covariance, in the workspace's units."""
        if self.trend is None:
            return np.empty((len(targets), 0))
        fit, lower = self._solved_trend
        misses = self.trend.basis_at(targets) - self.model.evaluate(targets, fit.weights, fit.tol)
        factor: Floats = solve_triangular(lower, misses.T, lower=True).T
        return factor

    @property
    def is_reliable(self) -> bool:
        if self.trend is not None and self._solved_trend[0].complaint:
            return False
        return not isinstance(self._method, tuple) or self._method[1].converged

    def log_determinant(self) -> tuple[float, float, float]:
        """The estimate, its standard error, and its error from rounding or compression."""
        method, log_unit = self._method, math.log(self.workspace.unit)
        known = len(self.model.x) * log_unit
        if self.trend is not None:
            known += float(np.sum(2 * np.log(self._solved_trend[1].diagonal()) - log_unit))
        if isinstance(method, tuple):
            return known + method[1].log_determinant, method[1].standard_error, method[1].bias
        return known + method.log_determinant, 0.0, method.log_determinant_error

    def variances(self, targets: Floats) -> tuple[Floats, Flags]:
        """In the workspace's units, and which of them are in doubt."""
        source = self._variances if isinstance(self._method, tuple) else self._method
        return self._checked(targets, *source.variances(targets), self._trend_factor(targets))

    def standard_deviations(self, targets: Floats, cures: list[str]) -> Floats:
        """Of the process at the targets, given noisy values at the points. Warns of doubt."""
        variances, doubtful = self.variances(targets)
        self._warn_of_doubt(variances, doubtful, cures)
        deviations: Floats = np.sqrt(variances) * self.workspace.unit**0.5
        return deviations

    def between(self, targets: Floats, cures: list[str]) -> Floats:
        """The posterior covariance matrix of the targets. Warns of doubt."""
        if not len(targets):
            return np.empty((0, 0))
        source = self._variances if isinstance(self._method, tuple) else self._method
        (matrix, errors), factor = source.covariance(targets), self._trend_factor(targets)
        variances, doubtful = self._checked(targets, matrix.diagonal(), errors, factor)
        self._warn_of_doubt(variances, doubtful, cures)
        matrix += factor @ factor.T
        matrix[variances == 0], matrix[:, variances == 0] = 0, 0
        np.fill_diagonal(matrix, variances)
        return matrix * self.workspace.unit

    def _checked(
        self, targets: Floats, variances: Floats, errors: Floats, trend_factor: Floats
    ) -> tuple[Floats, Flags]:
        """Simple kriging's variances with the trend's part, and which of them are in doubt."""
        # A variance that rounding has swamped is stated as large as it may be.
        variances = np.where(errors < variances, variances, np.maximum(variances, 0) + errors)
        variances = np.minimum(variances, self.workspace.model.diagonal(targets))
        variances += np.sum(trend_factor**2, axis=1)
        doubtful = ~(errors <= MOST_ERROR * variances)
        observed = np.flatnonzero(doubtful)
        observed = observed[_are_among(targets[observed], self.model.x[self.model.shift == 0])]
        variances[observed], doubtful[observed] = 0, False
        return variances, doubtful

    def _warn_of_doubt(self, variances: Floats, doubtful: Flags, cures: list[str]) -> None:
        if not self.is_reliable:
            cause = "the covariance is too close to singular for a reliable standard deviation"
            warn(cause, cures, ConvergenceWarning)
        elif doubtful.any():
            largest = np.sqrt(variances[doubtful].max()) * self.workspace.unit**0.5
            cause = (
                f"{np.count_nonzero(doubtful)} of {len(variances)} standard deviations, none above "
                f"{largest:.2g} in the kernel's units, are too small for float64 to give to 1%"
            )
            warn(cause, cures, ConvergenceWarning)


def _are_among(points: Floats, others: Floats) -> Flags:
    known = {row.tobytes() for row in others + 0.0} if len(points) else set()
    return np.array([row.tobytes() in known for row in points + 0.0], bool)
