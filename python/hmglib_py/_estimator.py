"""The base of the estimators: scikit-learn's where it is installed, and else a small stand-in."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from . import _arrays
from ._kernels import Kernel, Matern, describe
from ._model import Model
from ._placement import Floats, to_host

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data

    _HAS_SKLEARN = True
except ImportError:
    _HAS_SKLEARN = False

_E = TypeVar("_E", bound="_StandIn")


def finite(array: Any, name: str) -> Floats:
    """A checked float64 copy on the host."""
    values = np.array(_arrays.points(to_host(array), name), np.float64, order="C")
    if not np.isfinite(values).all():
        row = np.nonzero(~np.isfinite(values))[0][0]
        raise ValueError(f"{name} has a NaN or infinite value in row {row}")
    return values


class _StandIn:
    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self: _E, **params: Any) -> _E:
        for key, value in params.items():
            name, _, inner = key.partition("__")
            if name not in self.get_params():
                raise ValueError(f"{type(self).__name__} has no parameter {name!r}")
            getattr(self, name).set_params(**{inner: value}) if inner else setattr(
                self, name, value
            )
        return self

    def __repr__(self) -> str:
        params = ", ".join(f"{name}={value!r}" for name, value in self.get_params().items())
        return f"{type(self).__name__}({params})"


_BASES = (MultiOutputMixin, RegressorMixin, BaseEstimator) if _HAS_SKLEARN else (_StandIn,)


class Regressor(*_BASES):  # type: ignore[misc]
    kernel: Kernel | None
    matrix_options: dict[str, Any] | None
    progress: bool

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """A fit that fails or is interrupted leaves the earlier one as it was."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _training_data(self, X: Any, y: Any) -> tuple[Floats, Floats]:
        X, y = _plain(X), _plain(y)
        if _HAS_SKLEARN:
            X, y = validate_data(self, X, y, multi_output=True, y_numeric=True)
        x, y = finite(X, "X"), finite(y, "y")
        if x.ndim != 2 or not x.size or len(y) != len(x):
            raise ValueError(f"X must have shape (n, d) and y n rows, not {x.shape} and {y.shape}")
        self.n_features_in_ = x.shape[1]
        return x, y

    def _targets(self, X: Any) -> Floats:
        self._require_fit()
        X = _plain(X)
        x = finite(validate_data(self, X, reset=False) if _HAS_SKLEARN else X, "X")
        if x.shape[1:] != (self.n_features_in_,):
            raise ValueError(f"X must have shape (n, {self.n_features_in_}), not {x.shape}")
        return x

    def _require_fit(self) -> None:
        if _HAS_SKLEARN:
            check_is_fitted(self, "n_iter_")
        elif not hasattr(self, "n_iter_"):
            raise ValueError(f"this {type(self).__name__} is not fitted yet; call fit first")

    def _make_model(self, x: Floats, shift: Floats, shift_name: str) -> Model:
        kernel = Matern() if self.kernel is None else self.kernel
        describe(kernel)
        options = dict(self.matrix_options or {})
        model = Model(copy.deepcopy(kernel), x, shift, shift_name, options, self.progress)
        model.reject_repeats()
        return model


def _plain(array: Any) -> Any:
    """A tensor as a NumPy array. Anything else is left for the checks, with its column names."""
    foreign = hasattr(array, "__dlpack__") and not isinstance(array, np.ndarray)
    return _arrays.numbers(to_host(array), "the array") if foreign else array
