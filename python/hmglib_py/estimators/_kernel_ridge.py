"""Kernel ridge regression."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._pickling import State
from .._public import public
from ..interop._arrays import diagonal
from ..interop._labels import Labels
from ..interop._placement import Floats
from ..kernels._base import Kernel
from ..kernels._scikit_learn import is_scikit_learn
from ..linalg._solve import checked_rtol
from ._fit import Fitter
from ._goals import Doubt
from ._model import Model
from ._named_kernels import named_kernel, pairwise_kernel
from ._regressor import Regressor
from ._workspace import Workspace


@public
class KernelRidge(Regressor):
    """Kernel ridge regression, with scikit-learn's interface, in near-linear time.

    The prediction f(t) = Σ_j kernel(t, X[j]) w[j] minimises Σ_i (f(X[i]) - y[i])² + alpha wᵀA w,
    where A[i, j] = kernel(X[i], X[j]). So its weights solve (A + alpha I) w = y.

    Parameters
    ----------
    kernel : Kernel, str or callable, optional
        A kernel, ours or scikit-learn's; ``Matern()`` by default. A WhiteKernel adds to alpha. Or
        as in scikit-learn, a name such as "rbf", or a function of two single points.
    alpha : float or array_like
        The strength of the regularisation: a number, or one per target.
    gamma, degree, coef0 : float
        The parameters of a named kernel. `gamma` is 1 / d by default, and "rbf" is exp(-gamma ‖x -
        y‖²).
    kernel_params : dict, optional
        Keywords for a kernel that is a function.
    rtol : float
        The residual wanted, against the exact matrix. The compression follows from it.
    matrix_options : dict, optional
        Keywords for HMatrix, such as `backend`, `threads` and `max_memory`.
    progress : bool
        Show bars during long work.

    Attributes
    ----------
    dual_coef_, X_fit_ : ndarray
        The weights w, and their points. Points of weight 0 are left out.
    n_iter_, residual_ : int, float
        The iterations and the residual, as in a Solution. Small problems take one dense step.

    References
    ----------
    sklearn.kernel_ridge.KernelRidge, which solves the same system densely.

    Examples
    --------
    >>> x = np.random.default_rng(0).random((500, 2))
    >>> y = np.sin(3 * x[:, 0]) + x[:, 1]
    >>> hm.KernelRidge(hm.Matern(2.5), alpha=1e-4).fit(x, y).predict([[0.5, 0.5]]).round(2)
    array([1.5])
    """

    _exported = (*Regressor._exported, "_model", "_tol", "_doubts")
    # For pickles and subclasses that are older than these parameters.
    gamma: float | None = None
    degree: float = 3
    coef0: float = 1
    kernel_params: dict[str, Any] | None = None

    def __init__(
        self,
        kernel: Kernel | Any = None,
        alpha: Any = 1.0,
        *,
        gamma: float | None = None,
        degree: float = 3,
        coef0: float = 1,
        kernel_params: dict[str, Any] | None = None,
        rtol: float = 1e-6,
        matrix_options: dict[str, Any] | None = None,
        progress: bool = False,
    ) -> None:
        self.kernel = kernel
        self.alpha = alpha
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
        self.kernel_params = kernel_params
        self.rtol = rtol
        self.matrix_options = matrix_options
        self.progress = progress

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> KernelRidge:
        """Finds the weights.

        Parameters
        ----------
        X, y : array_like
            The points, of shape (n, d), and their values, of shape (n,) or (n, targets).
        sample_weight : float or array_like, optional
            A number, or one per point. A point's weight divides its alpha.

        Returns
        -------
        KernelRidge
            The estimator itself.

        Examples
        --------
        >>> hm.KernelRidge(alpha=3).fit([[0.0]], [4.0], sample_weight=3).dual_coef_.round(3)
        array([2.])
        """
        rtol = checked_rtol(self.rtol)
        with self._all_or_nothing():
            x, y = self._training_data(X, y)
            Labels.per_column(self.alpha).check_columns("alpha", self._y_labels, "y")
            emphasis = diagonal(
                1 if sample_weight is None else sample_weight, len(x), "sample_weight"
            )
            if (emphasis < 0).any() or not emphasis.any():
                raise ValueError("sample_weight must not be negative, nor zero for all points")
            x, y, emphasis = (array[emphasis > 0] for array in (x, y, emphasis))
            columns = y.reshape(len(y), -1)
            alphas = diagonal(self.alpha, columns.shape[1], "alpha")
            weights, fits = np.empty(columns.shape), []
            for alpha in np.unique(alphas):
                model = self._make_model(x, alpha / emphasis, "alpha").with_white_noise()
                fit = Fitter(Workspace(model)).fit(columns[:, alphas == alpha], rtol)
                fit.warn(model.cures)
                weights[:, alphas == alpha] = fit.weights
                fits.append(fit)
        self._model, self._doubts = model, [fit.doubt for fit in fits if fit.doubt]
        self._tol = min(fit.tol for fit in fits)
        self.X_fit_, self.dual_coef_ = x, weights.reshape(y.shape)
        self.residual_ = max(fit.residual for fit in fits)
        self.n_iter_ = max(fit.iterations for fit in fits)
        return self

    def predict(self, X: Any) -> Floats:
        """The fitted function at new points.

        Parameters
        ----------
        X : array_like
            The points, of shape (m, d).

        Returns
        -------
        ndarray
            Its values, of shape (m,) or (m, targets).

        Examples
        --------
        >>> hm.KernelRidge(alpha=1).fit([[0.0]], [4.0]).predict([[0.0], [99.0]]).round(3)
        array([2., 0.])
        """
        return self._evaluate(X, gradient=False)

    def gradient(self, X: Any) -> Floats:
        """The gradient of the fitted function at new points, for a built-in kernel.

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
        >>> hm.KernelRidge(hm.Gaussian(), alpha=1).fit([[0.0]], [2.0]).gradient([[1.0]]).round(3)
        array([[-0.607]])
        """
        return self._evaluate(X, gradient=True)

    def _evaluate(self, X: Any, gradient: bool) -> Floats:
        targets = self._targets(X)
        for doubt in self._doubts:
            doubt.check(self._model, targets, self._model.cures)
        return self._model.evaluate(targets, self.dual_coef_, self._tol, gradient)

    def _kernel_for(self, x: Floats) -> Any:
        kernel = super()._kernel_for(x)
        if isinstance(kernel, str):
            return named_kernel(kernel, x.shape[1], self.gamma, self.degree, self.coef0)
        if isinstance(kernel, Kernel) and self.gamma is not None:
            raise ValueError(f"gamma needs a kernel's name such as 'rbf', not {kernel}")
        if isinstance(kernel, Kernel | type) or is_scikit_learn(kernel) or not callable(kernel):
            return kernel
        return pairwise_kernel(kernel, self.kernel_params or {})

    def _export_fit(self) -> State:
        doubts = [doubt.export() for doubt in self._doubts]
        return {"model": self._model.export(), "tol": self._tol, "doubts": doubts}

    def _restore_fit(self, fit: State) -> None:
        self._model, self._tol = Model.restore(fit["model"]), fit["tol"]
        self._doubts = [Doubt.restore(doubt) for doubt in fit["doubts"]]
