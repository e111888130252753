"""Gaussian process regression."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import ConvergenceWarning
from .._pickling import State
from .._public import public
from .._warn import warn
from ..interop import _checks
from ..interop._arrays import diagonal
from ..interop._placement import Floats
from ..kernels._base import Kernel
from ..linalg._solve import checked_rtol
from . import _inputs
from ._columns import mean_and_spread
from ._goals import Doubt
from ._hyperparameters import maximise_likelihood
from ._model import Model
from ._posterior import Covariance
from ._regressor import Regressor
from ._simulation import posterior_draws, prior_draws
from ._trend import Trend

# Rounding errors in the log likelihood are left out of its standard error below the first, and are
# worth a warning above 1 and the second share of it. Both are choices, and change no estimate.
_NEGLIGIBLE, _RELIABLE = 1e-3, 1e-5


@public
class GaussianProcess(Regressor):
    """Gaussian process regression, or kriging, in near-linear time.

    With C = kernel(X, X) + diag(noise) and k = kernel(X, t), the posterior at a point t has

        mean = kᵀC⁻¹y,    variance = kernel(t, t) - kᵀC⁻¹k,

    and log p(y) = -(yᵀC⁻¹y + log det C + n log 2π) / 2. On many points, the variances come from
    local kriging, checked against all of C, and log det C from stochastic Lanczos quadrature.

    Parameters
    ----------
    kernel : Kernel, optional
        A positive definite kernel, ours or scikit-learn's; ``Matern()`` by default. A WhiteKernel
        adds to the noise.
    noise : float or array_like
        The variance of the observations' errors, scikit-learn's alpha: a number, or one per point.
    trend : int, optional
        None for a mean of 0, which is simple kriging. Or the degree of a polynomial mean with
        unknown coefficients: 0 for ordinary kriging, and more for universal kriging. Their
        uncertainty is part of the posterior's.
    normalize_y : bool
        Give each target a mean of 0 and a variance of 1 first. The kernel's variance, `noise` and
        the likelihood then refer to those units.
    optimize : bool
        Fit the noise and the kernel's variances, length scales, periods, alpha and rotation. Those
        given are one of the starts. A kernel of scikit-learn's keeps its bounds.
    rtol : float
        The residual wanted, against the exact matrix. The compression follows from it.
    random_state : int or Generator
        Seeds the probes of the likelihood and of the standard deviation.
    matrix_options : dict, optional
        Keywords for HMatrix, such as `backend`, `threads` and `max_memory`.
    progress : bool
        Show bars during long work.

    Attributes
    ----------
    kernel_, noise_ : Kernel, float or ndarray
        The parameters in use: a kernel of ours, and all the noise.
    alpha_, X_train_ : ndarray
        The weights of the mean, and their points.
    n_iter_, residual_ : int, float
        The iterations and the residual, as in a Solution. Small problems take one dense step.

    References
    ----------
    sklearn.gaussian_process.GaussianProcessRegressor, which computes the same densely.

    Wenger, Pleiss, Hennig, Cunningham and Gardner, "Preconditioning for scalable Gaussian process
    hyperparameter optimization", ICML 2022.

    Examples
    --------
    >>> x = np.random.default_rng(0).random((500, 2))
    >>> y = np.sin(3 * x[:, 0]) + x[:, 1]
    >>> process = hm.GaussianProcess(hm.Matern(2.5), noise=1e-4).fit(x, y)
    >>> mean, std = process.predict([[0.5, 0.5], [9, 9]], return_std=True)
    >>> mean[:1].round(2), std.round(1)
    (array([1.5]), array([0., 1.]))
    """

    _exported = (
        *Regressor._exported,
        "_covariance",
        "_mean",
        "_scale",
        "_misfit",
        "_misfit_error",
        "_doubt",
        "_coefficients",
    )
    # For pickles that are older than these attributes.
    trend: int | None = None
    _coefficients: Any = None

    def __init__(
        self,
        kernel: Kernel | Any = None,
        noise: Any = 1e-2,
        *,
        trend: int | None = None,
        normalize_y: bool = False,
        optimize: bool = False,
        rtol: float = 1e-6,
        random_state: Any = 0,
        matrix_options: dict[str, Any] | None = None,
        progress: bool = False,
    ) -> None:
        self.kernel = kernel
        self.noise = noise
        self.trend = trend
        self.normalize_y = normalize_y
        self.optimize = optimize
        self.rtol = rtol
        self.random_state = random_state
        self.matrix_options = matrix_options
        self.progress = progress

    def fit(self, X: Any, y: Any) -> GaussianProcess:
        """Conditions on data, after fitting the parameters if `optimize` is set.

        Parameters
        ----------
        X, y : array_like
            The points, of shape (n, d), and their values, of shape (n,) or (n, targets).

        Returns
        -------
        GaussianProcess
            The estimator itself.

        Examples
        --------
        >>> hm.GaussianProcess(noise=1.0).fit([[0.0]], [4.0]).alpha_.round(3)
        array([2.])
        """
        rtol = checked_rtol(self.rtol)
        seed = int(np.random.default_rng(self.random_state).integers(2**62))
        with self._all_or_nothing():
            x, y = self._training_data(X, y)
            model = self._make_model(x, diagonal(self.noise, len(x), "noise"), "noise")
            _require_covariance(model)
            self._mean, self._scale = np.zeros(y.shape[1:]), np.ones(y.shape[1:])
            if self.normalize_y:
                self._mean, self._scale = mean_and_spread(y)
            columns = ((y / 2 - self._mean / 2) / self._scale * 2).reshape(len(y), -1)
            optimum = None
            if self.optimize:
                basis = None if self.trend is None else Trend(x, self.trend).basis
                optimum = maximise_likelihood(model, columns, seed, basis, self.kernel)
                model = optimum.model
            # The mean alone needs no definite matrix, and a CustomKernel may be used for just that.
            if not model.kernel._has_function:
                model.reject_indefinite()
            if optimum and optimum.complaint:
                warn(optimum.complaint, optimum.cures, ConvergenceWarning)
            covariance = Covariance(model.with_white_noise(), seed, degree=self.trend)
            fit, self._coefficients = covariance.fit(columns, rtol)
            fit.warn(self._cures(model))
        covariance.tol = fit.tol
        self._covariance, self._misfit = covariance, fit.energy(columns)
        self._doubt, self._misfit_error = fit.doubt, fit.energy_error
        self.kernel_ = model.kernel
        per_point = np.ndim(self.noise) or np.ptp(model.shift)
        self.noise_ = model.shift if per_point else float(model.shift[0])
        self.X_train_, self.alpha_ = x, fit.weights.reshape(y.shape)
        self.residual_, self.n_iter_ = fit.residual, fit.iterations
        return self

    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """The posterior at new points. It leaves out the noise.

        Parameters
        ----------
        X : array_like
            The points, of shape (m, d).
        return_std, return_cov : bool
            Also return the standard deviations, or else the covariance.

        Returns
        -------
        mean : ndarray
            Of shape (m,) or (m, targets).
        std : ndarray
            Only with `return_std`. It has the same shape, and is right to 1%.
        cov : ndarray
            Only with `return_cov`, of shape (m, m) or (m, m, targets). An entry is right to 2% of
            the product of its two standard deviations.

        Examples
        --------
        >>> process = hm.GaussianProcess(noise=1.0).fit([[0.0]], [4.0])
        >>> np.round(process.predict([[0.0]], return_std=True), 3).ravel()
        array([2.   , 0.707])
        """
        if return_std and return_cov:
            raise ValueError("at most one of return_std and return_cov can be requested")
        targets = self._targets(X)
        mean, covariance = self._mean_at(targets), self._covariance
        cures = self._cures(covariance.model)
        if return_cov:
            matrix = np.asarray(covariance.between(targets, cures))
            return mean, np.multiply.outer(matrix, self._scale) * self._scale
        if not return_std:
            return mean
        return mean, np.multiply.outer(covariance.standard_deviations(targets, cures), self._scale)

    def gradient(self, X: Any) -> Floats:
        """The gradient of the posterior mean at new points, for a built-in kernel.

        Parameters
        ----------
        X : array_like
            The points, of shape (m, d).

        Returns
        -------
        ndarray
            Of shape (m, d) or (m, d, targets).

        Examples
        --------
        >>> process = hm.GaussianProcess(hm.Gaussian(), noise=1.0).fit([[0.0]], [2.0])
        >>> process.gradient([[1.0]]).round(3)
        array([[-0.607]])
        """
        return self._mean_at(self._targets(X), gradient=True)

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> Floats:
        """Draws of the process without its noise: conditional simulation, in near-linear time.

        They are from the posterior after `fit`. Before it they are from the prior with a mean of 0,
        whatever `trend` is. An entry of their covariance is right to 2% of the product of its two
        standard deviations, or of the median variance if that is more.

        Parameters
        ----------
        X : array_like
            The points, of shape (m, d).
        n_samples : int
            The number of draws.
        random_state : int or Generator
            Anything that ``numpy.random.default_rng`` takes.

        Returns
        -------
        ndarray
            The draws, of shape (m, n_samples) or (m, targets, n_samples).

        Examples
        --------
        >>> process = hm.GaussianProcess(noise=1e-6).fit([[0.0]], [5.0])
        >>> process.sample_y([[0.0], [9.0]], 10_000).std(axis=1).round(1)
        array([0., 1.])
        """
        count, random = _checks.count("n_samples", n_samples), np.random.default_rng(random_state)
        if not hasattr(self, "n_iter_"):
            return self._prior_draws(X, count, random)
        targets, covariance = self._targets(X), self._covariance
        mean, cures = self._mean_at(targets), self._cures(covariance.model)
        if not len(targets):
            return np.empty((*mean.shape, count))
        columns, rtol = count * self._scale.size, checked_rtol(self.rtol)
        errors = posterior_draws(covariance, targets, columns, random, rtol, cures)
        draws: Floats = errors.reshape(*mean.shape, count) * np.expand_dims(self._scale, -1)
        draws += mean[..., None]
        return draws

    def _prior_draws(self, X: Any, count: int, random: np.random.Generator) -> Floats:
        x = _inputs.features(X)
        if not len(x):
            return np.empty((0, count))
        # The shift only lets points repeat.
        model = self._make_model(x, np.ones(len(x)), "noise")
        _require_covariance(model)
        model = replace(model.with_white_noise(), shift=np.zeros(len(x)))
        try:
            return prior_draws(model, count, random)
        except np.linalg.LinAlgError:
            model.reject_indefinite()
            raise

    def _mean_at(self, targets: Floats, gradient: bool = False) -> Floats:
        covariance = self._covariance
        values = covariance.mean(targets, self.alpha_, self._coefficients, covariance.tol, gradient)
        if self._doubt:
            self._doubt.check(covariance.model, targets, self._cures(covariance.model))
        mean: Floats = self._scale * values + (0 if gradient else self._mean)
        return mean

    def log_marginal_likelihood(self, *, return_std: bool = False) -> Any:
        """log p(y), summed over the targets.

        With a trend it is the restricted likelihood: the density of y's coordinates in an
        orthonormal basis of what is orthogonal to the polynomials.

        Parameters
        ----------
        return_std : bool
            Also return the standard error.

        Returns
        -------
        value : float
            The estimate.
        error : float
            Only with `return_std`. It includes rounding and compression once these exceed 0.001,
            and is otherwise 0 after a factorisation.

        Examples
        --------
        >>> process = hm.GaussianProcess(noise=1.0).fit([[0.0]], [0.0])
        >>> print(f"{process.log_marginal_likelihood():.4f} {-np.log(4 * np.pi) / 2:.4f}")
        -1.2655 -1.2655
        """
        self._require_fit()
        log_determinant, error, rounding = self._covariance.log_determinant()
        n, targets = len(self.alpha_), self._scale.size
        n -= 0 if self._coefficients is None else len(self._coefficients)
        value = -(self._misfit + targets * (log_determinant + n * math.log(2 * math.pi))) / 2
        rounding = (targets * rounding + self._misfit_error) / 2
        error = math.hypot(targets * error / 2, rounding if rounding > _NEGLIGIBLE else 0)
        if not self._covariance.determinant_is_reliable or rounding > max(
            1, _RELIABLE * abs(value)
        ):
            cause = "the covariance is too close to singular for a reliable likelihood"
            warn(cause, self._cures(self._covariance.model), ConvergenceWarning)
        return (value, error) if return_std else value

    @property
    def log_marginal_likelihood_value_(self) -> float:
        """log p(y), which is computed on first use."""
        return float(self.log_marginal_likelihood())

    def _export(self) -> State:
        has_trend = self.trend is not None or self._coefficients is not None
        return super()._export() | ({"version": 2} if has_trend else {})

    def _export_fit(self) -> State:
        trend = {"degree": self._covariance.degree, "coefficients": self._coefficients}
        return ({} if self._coefficients is None else trend) | {
            "model": self._covariance.model.export(),
            "tol": self._covariance.tol,
            "seed": self._covariance.seed,
            "mean": self._mean,
            "scale": self._scale,
            "misfit": self._misfit,
            "misfit_error": self._misfit_error,
            "doubt": self._doubt and self._doubt.export(),
        }

    def _restore_fit(self, fit: State) -> None:
        model = Model.restore(fit["model"])
        self._covariance = Covariance(model, fit["seed"], fit["tol"], fit.get("degree"))
        self._coefficients = fit.get("coefficients")
        self._mean, self._scale = fit["mean"], fit["scale"]
        self._misfit, self._misfit_error = fit["misfit"], fit["misfit_error"]
        self._doubt = fit["doubt"] and Doubt.restore(fit["doubt"])

    def _cures(self, model: Model) -> list[str]:
        """For a covariance that is close to singular. A search would undo a change of its start."""
        return ["set optimize=False and a larger noise"] if self.optimize else model.cures


def _require_covariance(model: Model) -> None:
    if not model.may_be_definite:
        raise ValueError(f"a covariance must be symmetric and definite, unlike {model.kernel}")
