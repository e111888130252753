"""The base of the estimators: scikit-learn's where it is installed, and else a small stand-in."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any, ClassVar, TypeVar

import numpy as np

from .._pickling import State, Versioned
from .._warn import warn
from ..interop._arrays import diagonal
from ..interop._labels import Labels, check_upright
from ..interop._placement import Floats
from ..kernels._base import Kernel
from ..kernels._radial import Matern
from ..kernels._scikit_learn import smooth_part, white_noise
from . import _inputs
from ._model import Model

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted

    _HAS_SKLEARN = True
except ImportError:
    _HAS_SKLEARN = False

_E = TypeVar("_E", bound="_StandIn")


class _StandIn:
    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self: _E, **params: Any) -> _E:
        for key, value in params.items():
            name, _, inner = key.partition("__")
            if name not in self.get_params():
                raise ValueError(f"{type(self).__name__} has no parameter {name!r}")
            if inner:
                getattr(self, name).set_params(**{inner: value})
            else:
                setattr(self, name, value)
        return self

    def __repr__(self) -> str:
        params = ", ".join(f"{name}={value!r}" for name, value in self.get_params().items())
        return f"{type(self).__name__}({params})"


_BASES = (MultiOutputMixin, RegressorMixin, BaseEstimator) if _HAS_SKLEARN else (_StandIn,)


class Regressor(Versioned, *_BASES):  # type: ignore[misc]
    kernel: Any
    matrix_options: dict[str, Any] | None
    progress: bool

    _exported: ClassVar[tuple[str, ...]] = ("_x_labels", "_y_labels")

    def _export(self) -> State:
        if not hasattr(self, "_x_labels"):
            return {"fit": None}
        labels = {"x_labels": asdict(self._x_labels), "y_labels": asdict(self._y_labels)}
        return {"fit": self._export_fit() | labels}

    def _restore(self, data: State) -> None:
        if fit := data["fit"]:
            self._x_labels, self._y_labels = Labels(**fit["x_labels"]), Labels(**fit["y_labels"])
            self._restore_fit(fit)

    def _export_fit(self) -> State:
        raise NotImplementedError

    def _restore_fit(self, fit: State) -> None:
        raise NotImplementedError

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """A fit that fails or is interrupted leaves the earlier one as it was."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    # The checks do without scikit-learn, but its conventions fix parts of their messages.

    def _training_data(self, X: Any, y: Any) -> tuple[Floats, Floats]:
        if y is None:
            name = type(self).__name__
            raise ValueError(f"{name} requires y to be passed, but the target y is None")
        self._x_labels, self._y_labels = Labels.of(X), Labels.of(y)
        check_upright(X, "X")
        self._y_labels.check_rows("y", self._x_labels.rows, "X")
        scales = Labels.per_column(getattr(self.kernel, "length_scale", None))
        scales.check_columns("length_scale", self._x_labels, "X")
        if isinstance(self.kernel, Kernel):
            self.kernel._check_columns(self._x_labels, "X")
        x, y = _inputs.features(X), _inputs.real(y, "y")
        for name, array in (("X", x), ("y", y)):
            if not array.size:
                raise ValueError(
                    f"{name} has 0 {'feature' if len(array) else 'sample'}(s) "
                    f"(shape={array.shape}) while a minimum of 1 is required."
                )
        if len(y) != len(x):
            raise ValueError(
                f"X and y have inconsistent numbers of samples: shapes {x.shape} and {y.shape}"
            )
        self.n_features_in_ = x.shape[1]
        if names := _inputs.feature_names(X):
            self.feature_names_in_ = np.array(names, object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return x, y

    def _targets(self, X: Any) -> Floats:
        self._require_fit()
        self._check_labels(X)
        x = _inputs.features(X)
        if x.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {x.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )
        return x

    def _check_labels(self, X: Any) -> None:
        given, fitted = _inputs.feature_names(X), list(getattr(self, "feature_names_in_", ()))
        name = type(self).__name__
        if given and fitted and given != fitted:
            raise ValueError(_inputs.mismatch(given, fitted))
        Labels.of(X).check_columns("X", self._x_labels, "the fit's X")
        if given and not fitted:
            warn(f"X has feature names, but {name} was fitted without feature names")
        if fitted and not given:
            warn(f"X does not have valid feature names, but {name} was fitted with feature names")

    if _HAS_SKLEARN:

        def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
            """The coefficient of determination of the prediction. It needs scikit-learn.

            Parameters
            ----------
            X, y : array_like
                The points, of shape (n, d), and their values, of shape (n,) or (n, targets).
            sample_weight : float or array_like, optional
                A weight for each point.

            Returns
            -------
            float
                R², averaged over the targets. It is 1 for a perfect prediction.

            Examples
            --------
            >>> x, y = [[0.0], [1.0]], [1.0, 2.0]
            >>> round(hm.KernelRidge(alpha=1e-6).fit(x, y).score(x, y), 3)
            1.0
            """
            labels = Labels.of(y)
            labels.check_rows("y", Labels.of(X).rows, "X")
            self._require_fit()
            labels.check_columns("y", self._y_labels, "the fit's y")
            y = _inputs.real(y, "y")
            if sample_weight is not None:
                sample_weight = diagonal(sample_weight, len(y), "sample_weight")
            return float(super().score(X, y, sample_weight))

    def _require_fit(self) -> None:
        if _HAS_SKLEARN:
            check_is_fitted(self, "n_iter_")
        elif not hasattr(self, "n_iter_"):
            raise ValueError(f"this {type(self).__name__} is not fitted yet; call fit first")

    def _kernel_for(self, x: Floats) -> Any:
        return Matern() if self.kernel is None else self.kernel

    def _make_model(self, x: Floats, shift: Floats, shift_name: str) -> Model:
        """The noise of a WhiteKernel joins the shift."""
        given = self._kernel_for(x)
        kernel, options = copy.deepcopy(smooth_part(given)), dict(self.matrix_options or {})
        model = Model(kernel, x, shift, shift_name, options, self.progress)
        model = replace(model, shift=shift + white_noise(given, x))
        model.with_white_noise().reject_repeats()
        return model
