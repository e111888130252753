"""Loads the pickles of release 0.1.0, which name private modules and have no version.

Those modules are gone. When pickle asks for one, it gets a stand-in in which a public name is what
it is today, and a private class is a bare record. The records then become a state of version 1, so
nothing here depends on how today's objects keep their data.
"""

from __future__ import annotations

import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from . import _pickling
from ._pickling import KEY, State
from .kernels._custom import EntryKernel
from .matrix._hmatrix import HMatrix

# The modules that had public names, which the package still has.
_PUBLIC = (
    "_custom",
    "_gaussian_process",
    "_kernel_ridge",
    "_kernels",
    "_matrix",
    "_preconditioner",
    "_rbf",
    "_solve",
    "_storage",
)
_NO_LABELS = {"columns": (), "dimensions": (), "time_units": ()}


class _Record:
    """The attributes of a private object."""

    def __init__(self, **attributes: Any) -> None:
        vars(self).update(attributes)


def _covariance(model: _Record, seed: int, tol: float) -> _Record:
    return _Record(model=model, seed=seed, tol=tol)


def _unpickle(cls: type[HMatrix], file: bytes, old: State, options: State) -> HMatrix:
    data = {
        "version": 1,
        "file": file,
        "kernel": old.pop("_kernel"),
        "takes_indices": False,  # an EntryKernel says so itself
        "shape": old.pop("_shape"),
        "dtype": old.pop("_dtype").name,
        "float32_suffices": old.pop("_float32_suffices"),
        "transposed": old.pop("_transposed"),
        "dimensions": old.pop("_dimensions", ("", "")),
        "progress": old.pop("_progress"),
        **options,
    }
    matrix = object.__new__(cls)
    HMatrix.__setstate__(matrix, {**old, KEY: data})
    return matrix


# The last three modules are named by pickles that are newer than the release but have no version.
_PRIVATE: dict[str, dict[str, Any]] = {
    "_custom": {"EntryKernel": EntryKernel},
    "_model": {"Model": _Record},
    "_posterior": {"Covariance": _covariance},
    "_rbf": {"_Basis": _Record, "_Interpolant": _Record, "_Monomials": _Record},
    "_storage": {"_unpickle": _unpickle},
    "_goals": {"Doubt": _Record},
    "_interpolant": {"_Interpolant": _Record, "_Monomials": _Record},
    "_labels": {"Labels": _Record},
}


class _Importer:
    """Makes the stand-ins. Python asks it only for modules that it has found nowhere else."""

    def __init__(self, package: ModuleType) -> None:
        self._package = package

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        package, _, module = name.rpartition(".")
        known = package == self._package.__name__ and (module in _PUBLIC or module in _PRIVATE)
        return ModuleSpec(name, self) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module).update(_PRIVATE.get(module.__name__.rpartition(".")[2], {}))
        vars(module)["__getattr__"] = self._public_name

    def _public_name(self, name: str) -> Any:
        """On demand, since the estimators import SciPy."""
        if name not in self._package.__all__:
            raise AttributeError(f"{name!r} is not a public name of {self._package.__name__}")
        return getattr(self._package, name)


def _model(model: Any) -> State:
    kernel = model.kernel
    return {
        "kernel": vars(kernel) if isinstance(kernel, _Record) else kernel,
        "points": model.x,
        "shift": model.shift,
        "shift_name": model.shift_name,
        "options": model.options,
        "progress": model.progress,
    }


def _labels(old: State, name: str) -> State:
    return dict(vars(old.pop(name))) if name in old else _NO_LABELS


def _doubt(doubt: _Record | None) -> State | None:
    return None if doubt is None else vars(doubt)


def _ridge(old: State) -> State:
    fit = {
        "model": _model(old.pop("_model")),
        "tol": old.pop("_tol"),
        "doubts": [_doubt(doubt) for doubt in old.pop("_doubts", ())],
    }
    return _regressor(old, fit)


def _process(old: State) -> State:
    covariance = old.pop("_covariance")
    fit = {
        "model": _model(covariance.model),
        "tol": covariance.tol,
        "seed": covariance.seed,
        "mean": old.pop("_mean"),
        "scale": old.pop("_scale"),
        "misfit": old.pop("_misfit"),
        "misfit_error": old.pop("_misfit_error", 0.0),
        "doubt": _doubt(old.pop("_doubt", None)),
    }
    return _regressor(old, fit)


def _regressor(old: State, fit: State) -> State:
    labels = {"x_labels": _labels(old, "_x_labels"), "y_labels": _labels(old, "_y_labels")}
    return {"fit": fit | labels}


def _spline(old: State) -> State:
    old.pop("_tree", None)
    old.pop("_unit", None)
    whole = old.pop("_whole", None)
    return {
        "model": _model(old.pop("_model")),
        "rtol": old.pop("_rtol"),
        "labels": _labels(old, "_labels"),
        "interpolant": whole
        and {
            "model": _model(whole._model),
            "degree": max(map(len, whole._monomials._factors), default=-1),
            "weights": whole._weights,
            "coefficients": whole._coefficients,
            "tol": whole._tol,
            "doubt": _doubt(vars(whole).get("_doubt")),
        },
    }


def _upgrade(old: State) -> None:
    """Kernels, solutions and estimators without a fit had only attributes that they still have."""
    if isinstance(old.get("_covariance"), _Record):
        old[KEY] = {"version": 1, **_process(old)}
    elif isinstance(old.get("_model"), _Record):
        old[KEY] = {"version": 1, **(_ridge(old) if "dual_coef_" in old else _spline(old))}


def install(package: ModuleType) -> None:
    sys.meta_path.append(_Importer(package))
    _pickling.UPGRADES.append(_upgrade)
