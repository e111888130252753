"""scikit-learn's GaussianProcessRegressor, on top of GaussianProcess."""

from __future__ import annotations

import copy
import importlib
import math
from typing import Any

import numpy as np

from .._pickling import State
from .._public import public
from .._warn import warn
from ..interop import _checks
from ..interop._arrays import diagonal
from ..interop._placement import Floats
from ..interop._reading import read
from ..kernels._scikit_learn import is_scikit_learn, white_noise
from . import _inputs
from ._columns import mean_and_spread
from ._factorisations import Cholesky
from ._gaussian_process import GaussianProcess
from ._model import Model
from ._regressor import Regressor
from ._scikit_learn_objective import Objective

# Up to so many points, draws come from their dense covariance, and equal scikit-learn's. A choice.
_DENSE_DRAWS = 2000


@public
class GaussianProcessRegressor(Regressor):
    """Gaussian process regression with the interface of scikit-learn's class, which it needs.

    On up to 2,000 points it takes the same steps, and gives the same fit. On more it works as
    GaussianProcess does, in near-linear time, and the default optimizer is then Fisher scoring.

    Parameters
    ----------
    kernel : scikit-learn kernel, optional
        One of ``sklearn.gaussian_process.kernels``; ``ConstantKernel() * RBF()`` by default.
    alpha : float or array_like
        Added to the covariance's diagonal: a number, or one per point.
    optimizer : str, callable or None
        "fmin_l_bfgs_b", None to keep the kernel, or a function ``optimizer(objective, theta,
        bounds)`` that returns the best theta and its objective.
    n_restarts_optimizer : int
        Further searches, from random places within the kernel's bounds.
    normalize_y : bool
        Give each target a mean of 0 and a variance of 1 first.
    copy_X_train : bool
        Whether `X_train_` and `y_train_` must be copies.
    n_targets : int, optional
        The number of targets, for the shapes of the prior before a fit.
    random_state : int or RandomState, optional
        Seeds the restarts.

    Attributes
    ----------
    kernel_ : scikit-learn kernel
        The kernel with its fitted parameters.
    X_train_, y_train_, alpha_ : ndarray
        The points, their normalised values, and the weights of the mean.

    References
    ----------
    sklearn.gaussian_process.GaussianProcessRegressor.

    Examples
    --------
    >>> from sklearn.gaussian_process.kernels import RBF, WhiteKernel
    >>> rng = np.random.default_rng(0)
    >>> x = 10 * rng.random((300, 1))
    >>> y = np.sin(x[:, 0]) + 0.1 * rng.normal(size=300)
    >>> process = hm.GaussianProcessRegressor(1.0 * RBF() + WhiteKernel()).fit(x, y)
    >>> round(float(process.kernel_.k2.noise_level), 2)
    0.01
    """

    _exported = (*Regressor._exported, "_process", "_y_train_mean", "_y_train_std", "_known")
    matrix_options, progress = None, False

    def __init__(
        self,
        kernel: Any = None,
        *,
        alpha: Any = 1e-10,
        optimizer: Any = "fmin_l_bfgs_b",
        n_restarts_optimizer: int = 0,
        normalize_y: bool = False,
        copy_X_train: bool = True,
        n_targets: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.kernel = kernel
        self.alpha = alpha
        self.optimizer = optimizer
        self.n_restarts_optimizer = n_restarts_optimizer
        self.normalize_y = normalize_y
        self.copy_X_train = copy_X_train
        self.n_targets = n_targets
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> GaussianProcessRegressor:
        """Fits the kernel's parameters, and conditions on data.

        Parameters
        ----------
        X, y : array_like
            The points, of shape (n, d), and their values, of shape (n,) or (n, targets).

        Returns
        -------
        GaussianProcessRegressor
            The estimator itself.

        Examples
        --------
        >>> hm.GaussianProcessRegressor(optimizer=None).fit([[0.0]], [4.0]).kernel_
        1**2 * RBF(length_scale=1)
        """
        self._check_parameters()
        with self._all_or_nothing():
            self.kernel_ = _sklearn("base").clone(self._prior())
            x, values = self._training_data(X, y)
            if self.n_targets not in (None, values[0].size):
                raise ValueError(
                    f"The number of targets seen in `y` is {values[0].size}, "
                    f"but n_targets is {self.n_targets}"
                )
            if read(self.alpha, "alpha").size not in (1, len(x)):
                raise ValueError(
                    "alpha must be a scalar or an array with same number of entries as y, "
                    f"which has {len(x)}"
                )
            self._y_train_mean = np.zeros(values.shape[1:])
            self._y_train_std = np.ones(values.shape[1:])
            if self.normalize_y:
                self._y_train_mean, self._y_train_std = mean_and_spread(values)
                values = (values - self._y_train_mean) / self._y_train_std
            shares = not self.copy_X_train and type(X) is np.ndarray and X.dtype == x.dtype
            self.X_train_, self.y_train_ = X if shares else x, values
            noise = diagonal(self.alpha, len(x), "alpha")
            objective = Objective(self._make_model(x, noise, "alpha"), self.kernel_, noise, values)
            if self.optimizer is not None and self.kernel_.n_dims:
                self.kernel_.theta = self._best_theta(objective)
                self.kernel_._check_bounds_params()
            self._known: dict[str, Any] = {}
            if objective.is_dense:
                self._known["likelihood"] = -objective(self.kernel_.theta, False)
            if self._known.get("likelihood") == -math.inf:
                raise np.linalg.LinAlgError(
                    f"The kernel, {self.kernel_}, is not returning a positive definite matrix. Try "
                    "gradually increasing the 'alpha' parameter of your GaussianProcessRegressor "
                    "estimator."
                )
            self._process = _Engine(copy.deepcopy(self.kernel_), noise).fit(x, values)
            self.alpha_ = self._process.alpha_
        return self

    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """The posterior at new points, or before a fit the prior.

        Parameters
        ----------
        X : array_like
            The points, of shape (m, d).
        return_std, return_cov : bool
            Also return the standard deviations, or else the covariance.

        Returns
        -------
        mean : ndarray
            Of shape (m,), or (m, targets) if there are several.
        std or cov : ndarray
            Only if asked for: of the mean's shape, or with two axes of m. They include the noise of
            a WhiteKernel, but not `alpha`.

        Examples
        --------
        >>> hm.GaussianProcessRegressor().predict([[0.0]], return_std=True)
        (array([0.]), array([1.]))
        """
        if return_std and return_cov:
            raise RuntimeError("At most one of return_std or return_cov can be requested.")
        x = self._targets(X) if self._is_fitted else _inputs.features(X)
        if self._is_fitted:
            mean, spread = self._posterior(x, return_std, return_cov)
        else:
            mean, kernel = np.zeros((len(x), self.n_targets or 1)), self._prior()
            spread = kernel(x) if return_cov else kernel.diag(x) ** 0.5
            spread = np.multiply.outer(spread, np.ones(mean.shape[1]))
        if mean.shape[1] == 1:
            mean, spread = mean[:, 0], spread[..., 0]
        return (mean, spread) if return_std or return_cov else mean

    def gradient(self, X: Any) -> Floats:
        """The gradient of the posterior mean at new points, which scikit-learn does not offer.

        Parameters
        ----------
        X : array_like
            The points, of shape (m, d).

        Returns
        -------
        ndarray
            Of shape (m, d), or (m, d, targets) if there are several.

        Examples
        --------
        >>> hm.GaussianProcessRegressor(optimizer=None).fit([[0.0]], [1.0]).gradient([[1]]).round(3)
        array([[-0.607]])
        """
        x, scales = self._targets(X), self._y_train_std.reshape(-1)
        slopes: Floats = self._process.gradient(x).reshape(*x.shape, len(scales)) * scales
        return slopes[..., 0] if len(scales) == 1 else slopes

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> Floats:
        """Draws from the distribution of `predict`. On up to 2,000 points they are scikit-learn's.

        Parameters
        ----------
        X : array_like
            The points, of shape (m, d).
        n_samples : int
            The number of draws.
        random_state : int or RandomState
            Seeds them.

        Returns
        -------
        ndarray
            Of shape (m, n_samples), or (m, targets, n_samples) if there are several.

        Examples
        --------
        >>> hm.GaussianProcessRegressor().sample_y([[0.0], [1.0]], 5).shape
        (2, 5)
        """
        random = _sklearn("utils").check_random_state(random_state)
        count = _checks.count("n_samples", n_samples)
        x = self._targets(X) if self._is_fitted else _inputs.features(X)
        if not len(x):
            raise ValueError("X has no points to draw at")
        if len(x) <= _DENSE_DRAWS:
            mean, covariance = self.predict(X, return_cov=True)
            pairs = zip(
                mean.reshape(len(x), -1).T, covariance.reshape(len(x), len(x), -1).T, strict=True
            )
            draws = np.stack([random.multivariate_normal(m, c.T, count).T for m, c in pairs], 1)
        else:
            draws = self._many_draws(x, count, np.random.default_rng(random.randint(2**31)))
        return draws[:, 0] if draws.shape[1] == 1 else draws

    def log_marginal_likelihood(
        self, theta: Any = None, eval_gradient: bool = False, clone_kernel: bool = True
    ) -> Any:
        """log p(y) for the kernel's parameters `theta`, or the fitted ones.

        On more than 2,000 points, it and its gradient are estimated from random probes.

        Parameters
        ----------
        theta : array_like, optional
            The logarithms of the free parameters, as in ``kernel_.theta``.
        eval_gradient : bool
            Also return the gradient by `theta`.
        clone_kernel : bool
            If False, `kernel_` takes these parameters. The fit keeps its own.

        Returns
        -------
        value : float
            The log likelihood.
        gradient : ndarray
            Only with `eval_gradient`, of the shape of `theta`.

        Examples
        --------
        >>> process = hm.GaussianProcessRegressor(optimizer=None).fit([[0.0]], [2.0])
        >>> process.log_marginal_likelihood([0, 0], eval_gradient=True)[1][:1].round(3)
        array([1.5])
        """
        self._require_fit()
        if theta is None:
            if eval_gradient:
                raise ValueError("Gradient can only be evaluated for theta!=None")
            return self.log_marginal_likelihood_value_
        theta = np.asarray(theta, np.float64)
        if theta.shape != (self.kernel_.n_dims,):
            raise ValueError(f"theta must have shape {self.kernel_.theta.shape}, not {theta.shape}")
        if not clone_kernel:
            self.kernel_.theta = theta
        kernel, process = self.kernel_.clone_with_theta(theta), self._process
        objective = Objective(process._covariance.model, kernel, process.noise, self.y_train_)
        if objective.is_dense:
            found = objective(theta, eval_gradient)
            return (-found[0], -found[1]) if eval_gradient else -found
        try:
            other = _Engine(kernel, process.noise).fit(process.X_train_, self.y_train_)
            value = np.float64(other.log_marginal_likelihood())
        except np.linalg.LinAlgError:
            return (-math.inf, 0 * theta) if eval_gradient else -math.inf
        return (value, -objective.true_gradient(theta)) if eval_gradient else value

    @property
    def log_marginal_likelihood_value_(self) -> float:
        """log p(y) for the fitted parameters."""
        self._require_fit()
        if "likelihood" not in self._known:
            self._known["likelihood"] = self._process.log_marginal_likelihood()
        return np.float64(self._known["likelihood"])

    @property
    def L_(self) -> Floats:
        """The covariance's dense lower Cholesky factor, which is computed on first use."""
        self._require_fit()
        if "factor" not in self._known:
            covariance = self._process._covariance
            factor = covariance.workspace.can_eliminate and Cholesky.of(covariance.model)
            if not factor:
                raise AttributeError(
                    f"there is no L_: the covariance of {len(self.alpha_)} points is too large or "
                    "too close to singular for a dense factor; use predict with return_cov"
                )
            self._known["factor"] = np.tril(factor.lower)
        lower: Floats = self._known["factor"]
        return lower

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags

    @property
    def _is_fitted(self) -> bool:
        return hasattr(self, "_process")

    def _require_fit(self) -> None:
        if not self._is_fitted:
            name = type(self).__name__
            raise _sklearn("exceptions").NotFittedError(
                f"this {name} is not fitted; call fit first"
            )

    def _check_parameters(self) -> None:
        if not callable(self.optimizer) and self.optimizer not in (None, "fmin_l_bfgs_b"):
            raise ValueError(
                f"optimizer must be 'fmin_l_bfgs_b', a function or None, not {self.optimizer!r}"
            )
        if self.n_restarts_optimizer != 0:
            _checks.count("n_restarts_optimizer", self.n_restarts_optimizer)
        if self.n_targets is not None:
            _checks.count("n_targets", self.n_targets)
        _checks.flag("normalize_y", self.normalize_y)
        _checks.flag("copy_X_train", self.copy_X_train)

    def _prior(self) -> Any:
        kernels = _sklearn("gaussian_process.kernels")
        if self.kernel is None:
            return kernels.ConstantKernel() * kernels.RBF()
        if not is_scikit_learn(self.kernel):
            raise TypeError(
                f"kernel must be one of sklearn.gaussian_process.kernels, not {self.kernel!r}; "
                "GaussianProcess takes the kernels of hmglib_py too"
            )
        return self.kernel

    def _kernel_for(self, x: Floats) -> Any:
        return self.kernel_

    def _best_theta(self, objective: Objective) -> Floats:
        bounds, starts = self.kernel_.bounds, [self.kernel_.theta]
        if self.n_restarts_optimizer and not np.isfinite(bounds).all():
            raise ValueError("n_restarts_optimizer requires that all bounds are finite")
        random = _sklearn("utils").check_random_state(self.random_state)
        starts += [random.uniform(*bounds.T) for _ in range(self.n_restarts_optimizer)]
        if callable(self.optimizer):
            results = [self.optimizer(objective, start, bounds=bounds) for start in starts]
            return np.asarray(min(results, key=lambda result: result[1])[0])
        theta, complaint = objective.minimise(starts, bounds)
        if complaint:
            cures = ["scale X", "set normalize_y=True", "increase alpha"]
            warn(complaint, cures, _sklearn("exceptions").ConvergenceWarning)
        return theta

    def _posterior(self, x: Floats, return_std: bool, return_cov: bool) -> tuple[Floats, Floats]:
        """The mean and its spread, each with a last axis for the targets."""
        found = self._process.predict(x, return_std, return_cov)
        mean, spread = found if return_std or return_cov else (found, np.zeros(found.shape))
        scales = self._y_train_std.reshape(-1)
        mean = mean.reshape(len(x), len(scales)) * scales + self._y_train_mean
        spread = spread if self.alpha_.ndim == 2 else spread[..., None]
        white = white_noise(self._process.kernel, x)
        if return_cov:
            return mean, (spread + np.diag(white)[..., None]) * scales**2
        return mean, np.hypot(spread, white[:, None] ** 0.5) * scales

    def _many_draws(self, x: Floats, count: int, random: np.random.Generator) -> Floats:
        """Of shape (m, targets, count)."""
        if self._is_fitted:
            process, draws = self._process, self._process.sample_y(x, count, random)
        else:
            process = _Engine(self._prior())
            draws = process.sample_y(x, count * (self.n_targets or 1), random)
        draws = draws.reshape(len(x), -1, count)
        draws = random.normal(draws, white_noise(process.kernel, x)[:, None, None] ** 0.5)
        if self._is_fitted:
            draws = draws * self._y_train_std.reshape(-1, 1) + self._y_train_mean.reshape(-1, 1)
        return draws

    def _export_fit(self) -> State:
        process = object.__new__(GaussianProcess)
        process.__dict__ = dict(vars(self._process))
        known = {key: value for key, value in self._known.items() if key != "factor"}
        mean, std = self._y_train_mean, self._y_train_std
        return {"process": process, "mean": mean, "scale": std, "known": known}

    def _restore_fit(self, fit: State) -> None:
        self._process, self._known = fit["process"], fit["known"]
        self._y_train_mean, self._y_train_std = fit["mean"], fit["scale"]


class _Engine(GaussianProcess):
    """Its advice calls the noise alpha."""

    def _make_model(self, x: Floats, shift: Floats, shift_name: str) -> Model:
        return super()._make_model(x, shift, "alpha")


def _sklearn(module: str) -> Any:
    try:
        return importlib.import_module(f"sklearn.{module}")
    except ImportError:
        raise ImportError(
            "GaussianProcessRegressor needs scikit-learn; GaussianProcess does without it"
        ) from None
