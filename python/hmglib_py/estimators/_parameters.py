"""A model as a function of a vector of free parameters, and its covariance's derivatives.

The vector holds logarithms, but for the angles of rotations. Multiplied out, the covariance is

    C = Σ_t w_t K_t + diag(noise).

A derivative is the central difference of that sum, in which equal K_t are collected first. So those
by variances and noise lose no digits, the others evaluate only the terms that hold the parameter,
and no family of kernels needs code of its own.
"""

from __future__ import annotations

import copy
import itertools
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.linalg
from scipy.spatial import KDTree

from .._records import KernelDescription
from ..interop._placement import Floats
from ..kernels import _structure
from ..kernels._base import Kernel
from ..kernels._scikit_learn import smooth_part, white_noise
from ._columns import SMALLEST_UNIT
from ._model import Model

# These are choices, not calibrations. Wider ranges cost evaluations, and narrower ones lose maxima.
# A length scale or a period stays between these multiples of the points' spacing and of their
# extent, where the likelihood has long been flat.
_SHORTEST, _LONGEST = 1e-2, 1e5
# A parameter without a unit, such as the rational quadratic's alpha, stays within this factor of
# the given one.
_SHAPE_RANGE = 1e5
# The range of the mean noise as a share of the variance. Below it, rounding swamps the likelihood.
_NOISE_RANGE = (1e-11, 1e5)
# The given share is moved into this range, so that the search does not start on a plateau.
_START_RANGE = (1e-6, 1e2)
# About so many points measure the spacing, which counts as at least this share of the extent.
_SPACING_SAMPLE, _LEAST_SPACING = 1000, 1e-12
# About so many points measure the variance of a kernel that is not stationary.
_VARIANCE_SAMPLE = 32
# Logarithms of the terms' weights that differ by less than this differ by rounding.
_ROUNDING = 1e-8

Kind = Literal["variance", "length", "period", "shape", "angle", "noise"]
_KINDS: dict[str, Kind] = {
    **dict.fromkeys(("variance", "value", "constant_value", "noise_level"), "variance"),
    **dict.fromkeys(("period", "periodicity"), "period"),
    "length_scale": "length",
}


class Parameter(NamedTuple):
    name: str  # as for set_params
    kind: Kind
    given: float
    extent: float = math.nan  # for a length or a period, the logarithm of the points' extent
    bounds: tuple[float, float] | None = None  # if not those of its kind


class Combination(NamedTuple):
    """The matrix Σ weight · kernel(x, x) + diag(diagonal)."""

    kernels: list[tuple[float, Kernel]]
    diagonal: Floats


@dataclass(eq=False, repr=False)
class _Term(Kernel):
    factors: tuple[KernelDescription, ...]
    owner: Kernel  # keeps the functions of custom factors alive

    def _describe(self) -> KernelDescription:
        if len(self.factors) == 1:
            return self.factors[0]
        family = "product" if self.factors else "constant"
        return KernelDescription(family, (1.0,), 1.0, 0.0, parts=self.factors)


class Parameters:
    """`build` makes a kernel and its shift of the listed parameters.

    With a `noise` to fit, one more follows them: its mean, as a share of the kernel's variance.
    """

    def __init__(
        self,
        model: Model,
        listed: list[Parameter],
        build: Callable[[Floats], tuple[Kernel, Floats]],
        noise: Floats | None,
    ) -> None:
        self.base, self._build, self._count = model, build, len(listed)
        self.spacing = _spacing(model.x, any(p.name.endswith("]") for p in listed))
        self._pattern = None
        if noise is not None:
            mean = float(np.mean(noise / len(noise)) * len(noise))
            self._pattern = noise / mean if mean else np.ones(len(noise))
            share = np.clip(mean / self.variance(model.kernel), *_START_RANGE)
            listed = [*listed, Parameter("noise", "noise", math.log(share))]
        self.names, self.kinds = [p.name for p in listed], np.array([p.kind for p in listed])
        self.bounds = np.reshape([p.bounds or _bounds(p, self.spacing) for p in listed], (-1, 2))
        self.given = self.clip(np.array([p.given for p in listed]))
        self.extents = np.array([p.extent for p in listed])

    def clip(self, point: Floats) -> Floats:
        return np.clip(point, self.bounds[:, 0], self.bounds[:, 1])

    def model(self, point: Floats) -> Model:
        kernel, shift = self._build(point[: self._count])
        if self._pattern is not None:
            shift = shift + math.exp(point[-1]) * self.variance(kernel) * self._pattern
        return replace(self.base, kernel=kernel, shift=shift)

    def variance(self, kernel: Kernel) -> float:
        """The mean of kernel(x, x), or 1 if that is 0."""
        sample = self.base.x[:: len(self.base.x) // _VARIANCE_SAMPLE + 1]
        return float(np.mean(np.abs(replace(self.base, kernel=kernel).diagonal(sample)))) or 1.0

    def widths(self, point: Floats) -> Floats:
        """The changes that alter the covariance by about its own size.

        A change of a period adds up over all its repeats within the points.
        """
        return np.exp(np.where(self.kinds == "period", np.minimum(point - self.extents, 0), 0))

    def scaling(self) -> Floats | None:
        """The direction in which a step of t multiplies the covariance by exp(t), if any does."""
        slopes = _slopes(self._build, self.given[: self._count], self.kinds == "variance")
        if self._pattern is None or not slopes.size:
            return None
        direction = np.linalg.lstsq(slopes, np.ones(len(slopes)))[0]
        direction[np.abs(direction) < _ROUNDING] = 0
        return np.r_[direction, 0] if np.abs(slopes @ direction - 1).max() < _ROUNDING else None

    def derivatives(self, point: Floats, step: float, unit: float) -> list[Combination]:
        """Of the covariance over `unit`, from points that are `step` widths to either side."""
        return [
            combine([(0.5 / h / unit, ahead), (-0.5 / h / unit, behind)])
            for h, change in zip(step * self.widths(point), np.eye(len(point)), strict=True)
            for ahead, behind in [(self.model(point + h * change), self.model(point - h * change))]
        ]


def combine(models: list[tuple[float, Model]]) -> Combination:
    """A linear combination of models' matrices, without the terms that cancel."""
    weights: dict[tuple[KernelDescription, ...], list[float]] = defaultdict(list)
    owners = {}
    for factor, model in models:
        for term in _structure.terms(model.kernel):
            weights[term.factors].append(factor * term.coefficient)
            owners[term.factors] = model.kernel
    totals = {key: math.fsum(parts) for key, parts in weights.items()}
    return Combination(
        [(total, _Term(key, owners[key])) for key, total in totals.items() if total],
        np.sum([factor * model.shift for factor, model in models], axis=0),
    )


def own_parameters(model: Model) -> Parameters:
    """Those of a kernel of ours, and the noise.

    Of variances that act only through their product, the first is free.
    """
    kernel, x = model.kernel, model.x
    names, values = _structure.parameters(kernel)
    if not names:
        raise ValueError(
            "optimize needs a kernel with a length_scale or a variance; a CustomKernel has "
            "neither, but scikit-learn's kernels can be passed as they are"
        )
    no_noise = np.zeros(len(x))

    def build_all(logarithms: Floats) -> tuple[Kernel, Floats]:
        return _structure.with_parameters(kernel, np.exp(logarithms)), no_noise

    every = [_parameter(kernel, x, *pair) for pair in zip(names, np.log(values), strict=True)]
    is_variance = np.array([p.kind == "variance" for p in every])
    slopes = _slopes(build_all, np.log(values), is_variance)
    ranks = [np.linalg.matrix_rank(slopes[:, : j + 1], _ROUNDING) for j in range(len(every))]
    free = ~is_variance | (np.diff(ranks, prepend=0) > 0)
    listed = list(itertools.compress(every, free))
    count, rotations = len(listed), _rotations(kernel)
    for name, matrix in rotations.items():
        listed += [Parameter(name, "angle", 0)] * math.comb(len(matrix), 2)

    def build(point: Floats) -> tuple[Kernel, Floats]:
        logarithms, angles = np.log(values), iter(point[count:])
        logarithms[free] = point[:count]
        turned = {
            name: _turned(kernel.get_params()[name], matrix, angles)
            for name, matrix in rotations.items()
        }
        return build_all(logarithms)[0].set_params(**turned), no_noise

    return Parameters(model, listed, build, model.shift)


def scikit_learn_parameters(model: Model, kernel: Any, noise: Floats, fit: bool) -> Parameters:
    """The theta of a scikit-learn kernel within its bounds, and the further noise if `fit`."""
    free = [p for p in kernel.hyperparameters if not p.fixed]
    names = [
        f"{p.name}[{axis}]" if p.n_elements > 1 else p.name
        for p in free
        for axis in range(p.n_elements)
    ]
    listed = [
        _parameter(kernel, model.x, name, value)._replace(bounds=(low, high))
        for name, value, (low, high) in zip(names, kernel.theta, kernel.bounds, strict=True)
    ]
    changed = copy.deepcopy(kernel)

    def build(theta: Floats) -> tuple[Kernel, Floats]:
        changed.theta = theta
        return smooth_part(changed), white_noise(changed, model.x) + (0 if fit else noise)

    return Parameters(model, listed, build, noise if fit else None)


def _spacing(x: Floats, per_axis: bool) -> float:
    """The median distance to the nearest point, as a share of the extent or of each axis's."""
    sides = np.ptp(x, axis=0)
    sides = sides if per_axis else sides.max(keepdims=True)
    points = np.unique((x - x[0]) / np.where(sides > 0, sides, 1), axis=0)
    if len(points) < 2:
        return 1.0
    sample = points[:: len(points) // _SPACING_SAMPLE + 1]
    distances = KDTree(points, balanced_tree=False).query(sample, 2)[0][:, 1]
    return float(np.clip(np.median(distances), _LEAST_SPACING, 1))


def _owner(kernel: Any, name: str) -> Any:
    """The part of a kernel, ours or scikit-learn's, that has this parameter."""
    for part in name.split("__")[:-1]:
        kernel = getattr(kernel, part)
    return kernel


def _parameter(kernel: Any, x: Floats, name: str, given: float) -> Parameter:
    path, _, axis = name.rstrip("]").partition("[")
    owner, key = _owner(kernel, path), path.rpartition("__")[2]
    kind = _KINDS.get(key, "shape")
    if kind == "length" and (hasattr(owner, "period") or hasattr(owner, "periodicity")):
        kind = "shape"
    if kind not in ("length", "period"):
        return Parameter(name, kind, given)
    sides, count = np.ptp(x, axis=0), np.size(getattr(owner, key))
    if count not in (1, len(sides)):
        raise ValueError(f"{key} has {count} entries, but the points have {len(sides)} axes")
    aligned = count > 1 and getattr(owner, "rotation", None) is None
    side = sides[int(axis)] if aligned else sides.max()
    return Parameter(name, kind, given, math.log(side) if side else given)


def _bounds(parameter: Parameter, spacing: float) -> Floats:
    match parameter.kind:
        case "variance":
            return np.log([SMALLEST_UNIT, 1 / SMALLEST_UNIT])
        case "noise":
            return np.log(_NOISE_RANGE)
        case "shape":
            return parameter.given + np.log([1 / _SHAPE_RANGE, _SHAPE_RANGE])
        case "angle":
            return np.array([-math.inf, math.inf])
    return parameter.extent + np.log([_SHORTEST * spacing, _LONGEST])


def _slopes(build: Callable[[Floats], tuple[Kernel, Floats]], point: Floats, used: Any) -> Floats:
    """The derivatives of log |w_t|, and of the shift's if there is one, by the used parameters."""

    def logarithms(at: Floats) -> Floats:
        kernel, shift = build(at)
        weights = [term.coefficient for term in _structure.terms(kernel)]
        return np.log(np.abs([*weights, shift.max()] if shift.any() else weights))

    start = logarithms(point)
    slopes = np.zeros((len(start), len(point)))
    for j in np.flatnonzero(used[: len(point)]):
        slopes[:, j] = logarithms(point + np.eye(len(point))[j]) - start
    return slopes


def _rotations(kernel: Kernel) -> dict[str, Floats]:
    """By name, the given rotations that matter, as matrices."""
    found = {}
    for name in kernel.get_params():
        if name.rpartition("__")[2] == "rotation":
            part = _owner(kernel, name)._describe()
            if len(part.length_scale) > 1 or part.family == "periodic":
                found[name] = np.reshape(part.rotation, (math.isqrt(len(part.rotation)), -1))
    return found


def _turned(given: Any, matrix: Floats, angles: Any) -> Any:
    """R exp(S), where the skew matrix S has the next angles below its diagonal."""
    if isinstance(given, int | float | np.number):
        return float(given + next(angles))
    lower = np.zeros(matrix.shape)
    for i, j in zip(*np.tril_indices(len(matrix), -1), strict=True):
        lower[i, j] = next(angles)
    return matrix @ scipy.linalg.expm(lower - lower.T)
