"""A kernel expansion plus a polynomial, s(t) = Σ_j φ(t, x[j]) w[j] + p(t), fitted to data b.

With the monomials at the points as the columns of P = Q R, it solves (A + D) w + P c = b and
Pᵀw = 0: first for w on the null space of Qᵀ, and then c = R⁻¹Qᵀ(b - (A + D) w). The equations are
those in the notes of scipy.interpolate.RBFInterpolator.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._errors import ConvergenceWarning
from .._pickling import State
from .._warn import warn
from ..interop._placement import Floats
from ..kernels._base import describe
from ._fit import Fit, Fitter
from ._goals import Doubt
from ._model import Model
from ._monomials import Monomials
from ._rbf_kernels import export_model, restore_model
from ._workspace import Workspace

_POWERS = {"linear": 1, "thin_plate_spline": 2, "cubic": 3, "quintic": 5}
# Derived: within so many decades of 1, the square of r⁵ stays far from the ends of float64.
_MOST_DECADES = 20


@dataclass(frozen=True, eq=False)
class Interpolant:
    model: Model
    monomials: Monomials
    weights: Floats
    coefficients: Floats  # of the monomials
    tol: float
    doubt: Doubt | None

    @classmethod
    def fit(cls, model: Model, data: Floats, degree: int, rtol: float) -> tuple[Interpolant, Fit]:
        model = in_range(model, degree)
        monomials = Monomials(model.x, degree)
        tail, triangle = np.linalg.qr(monomials(model.x))
        if complaint := monomials.require_full_rank(triangle):
            warn(complaint, category=ConvergenceWarning)
        fit = Fitter(Workspace(model), tail).fit(data, rtol)
        fit.warn(model.cures)
        coefficients = np.linalg.solve(triangle, tail.T @ (data - fit.values))
        return cls(model, monomials, fit.weights, coefficients, fit.tol, fit.doubt), fit

    def __call__(self, x: Floats, gradient: bool = False) -> Floats:
        monomials = self.monomials.gradient(x) if gradient else self.monomials(x)
        polynomial: Floats = monomials @ self.coefficients
        values = self.model.evaluate(x, self.weights, self.tol, gradient)
        if self.doubt:
            self.doubt.check(self.model, x, self.model.cures)
        return values + polynomial

    def export(self) -> State:
        return {
            "model": export_model(self.model),
            "degree": self.monomials.degree,
            "weights": self.weights,
            "coefficients": self.coefficients,
            "tol": self.tol,
            "doubt": self.doubt and self.doubt.export(),
        }

    @classmethod
    def restore(cls, data: State) -> Interpolant:
        model = restore_model(data["model"])
        monomials = Monomials(model.x, data["degree"])
        doubt = data["doubt"] and Doubt.restore(data["doubt"])
        return cls(model, monomials, data["weights"], data["coefficients"], data["tol"], doubt)


def in_range(model: Model, degree: int) -> Model:
    """The same interpolant in units of the points' extent, where that helps a spline.

    It keeps the powers of r within float64. And it keeps the logarithm in r² log r small, which
    in units such as metres would multiply the rounding errors by ten. With r^p for the kernel, a
    length scale s times as long needs s^-p times the smoothing.
    """
    power = _POWERS.get(describe(model.kernel).family)
    extent, scale = max(map(np.ptp, model.x.T)), model.length_scales[0]
    # The thin-plate spline changes by a multiple of r², which only a linear polynomial takes up.
    if power is None or not extent or (power == 2 and degree < 1):
        return model
    unit = 2.0 ** min(np.ceil(np.log2(extent)), 1023)
    decades = np.log10(unit) - np.log10(scale)
    if abs(decades) < _MOST_DECADES and power != 2:
        return model
    with np.errstate(over="ignore", divide="ignore"):
        shift = 10 ** np.minimum(np.log10(model.shift) - power * decades, _MOST_DECADES)
    changes: dict[str, Any] = {"length_scale": float(unit)}
    return replace(model, kernel=replace(model.kernel, **changes), shift=shift)
