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
from ._local_kriging import MOST_ERROR
from ._model import CHEAPEST_EXACT_TOL, Model
from ._trend import Trend
from ._variance import Variances
from ._whitened import Probes, Whitened, whitened_tol
from ._workspace import Workspace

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
        self,
        targets: Floats,
        weights: Floats,
        coefficients: Floats | None,
        tol: float,
        gradient: bool = False,
    ) -> Floats:
        values = self.model.evaluate(targets, weights, tol, gradient)
        if self.trend is not None and coefficients is not None:
            monomials = self.trend.monomials.gradient if gradient else self.trend.monomials
            values += (monomials(targets) @ coefficients).reshape(values.shape)
        return values

    @cached_property
    def _factors(self) -> Cholesky | Nystrom | None:
        """A factorisation where that is cheap."""
        workspace = self.workspace
        if not workspace.is_dense:
            self.model.reject_indefinite()
            delicate = whitened_tol(workspace) < CHEAPEST_EXACT_TOL
            return workspace.factorisation(COMPRESSION_OPERATIONS * len(self.model.x) * delicate)
        if (dense := Cholesky.of(workspace.model)) is None:
            self.model.reject_indefinite(len(self.model.x))
            raise np.linalg.LinAlgError(
                "the covariance is not positive definite in float64; increase noise"
            )
        return dense

    @cached_property
    def _determinant(self) -> Cholesky | Nystrom | Probes:
        """Random probes, unless a factorisation is cheap or their iteration fails."""
        if self._factors:
            return self._factors
        system = Whitened(self.workspace, whitened_tol(self.workspace), FIRST_ITERATIONS)
        if (probes := system.probe(self.seed)).converged:
            return probes
        system.most_iterations = MOST_ITERATIONS
        return self.workspace.factorisation(math.inf) or system.probe(self.seed)

    @cached_property
    def _variances(self) -> Cholesky | Nystrom | Variances:
        return self._factors or Variances(self.workspace, self.seed)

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
    def _trend_is_reliable(self) -> bool:
        return self.trend is None or not self._solved_trend[0].complaint

    @property
    def determinant_is_reliable(self) -> bool:
        method = self._determinant
        return self._trend_is_reliable and (not isinstance(method, Probes) or method.converged)

    def log_determinant(self) -> tuple[float, float, float]:
        """The estimate, its standard error, and its error from rounding or compression."""
        method, log_unit = self._determinant, math.log(self.workspace.unit)
        known = len(self.model.x) * log_unit
        if self.trend is not None:
            known += float(np.sum(2 * np.log(self._solved_trend[1].diagonal()) - log_unit))
        if isinstance(method, Probes):
            return known + method.log_determinant, method.standard_error, method.bias
        return known + method.log_determinant, 0.0, method.log_determinant_error

    def variances(self, targets: Floats, cures: list[str] | None) -> Floats:
        """In the workspace's units. Given cures, it warns of doubt."""
        variances, errors = self._variances.variances(targets)
        return self._checked(targets, variances, errors, self._trend_factor(targets), cures)

    def standard_deviations(self, targets: Floats, cures: list[str]) -> Floats:
        """Of the process at the targets, given noisy values at the points. Warns of doubt."""
        deviations: Floats = np.sqrt(self.variances(targets, cures)) * self.workspace.unit**0.5
        return deviations

    def between(self, targets: Floats, cures: list[str], solves: float = math.inf) -> Floats | None:
        """The posterior covariance matrix, unless it costs more than the solves. Warns of doubt."""
        if not len(targets):
            return np.empty((0, 0))
        source = self._variances
        if not isinstance(source, Variances):
            matrix, errors = source.covariance(targets)
        elif found := source.covariance(targets, solves):
            matrix, errors = found
        else:
            return None
        factor = self._trend_factor(targets)
        variances = self._checked(targets, matrix.diagonal(), errors, factor, cures)
        matrix += factor @ factor.T
        matrix[variances == 0], matrix[:, variances == 0] = 0, 0
        np.fill_diagonal(matrix, variances)
        return matrix * self.workspace.unit

    def _checked(
        self,
        targets: Floats,
        variances: Floats,
        errors: Floats,
        trend_factor: Floats,
        cures: list[str] | None,
    ) -> Floats:
        """Simple kriging's variances, with the trend's part added."""
        # A variance that rounding has swamped is stated as large as it may be.
        variances = np.maximum(variances, 0) + np.where(errors >= variances, errors, 0)
        variances = np.minimum(variances, self.workspace.model.diagonal(targets))
        variances += np.sum(trend_factor**2, axis=1)
        doubtful = ~(errors <= MOST_ERROR * variances)
        observed = np.flatnonzero(doubtful)
        observed = observed[_are_among(targets[observed], self.model.x[self.model.shift == 0])]
        variances[observed], doubtful[observed] = 0, False
        if cures is None:
            return variances
        if np.isnan(errors).any() or not self._trend_is_reliable:
            cause = "the covariance is too close to singular for a reliable standard deviation"
            warn(cause, cures, ConvergenceWarning)
        elif doubtful.any():
            largest = np.sqrt(variances[doubtful].max()) * self.workspace.unit**0.5
            cause = (
                f"{np.count_nonzero(doubtful)} of {len(targets)} standard deviations, none above "
                f"{largest:.2g} in the kernel's units, are too small for float64 to give to 1%"
            )
            warn(cause, cures, ConvergenceWarning)
        return variances


def _are_among(points: Floats, others: Floats) -> NDArray[np.bool_]:
    known = {row.tobytes() for row in others + 0.0} if len(points) else set()
    return np.array([row.tobytes() in known for row in points + 0.0], bool)
