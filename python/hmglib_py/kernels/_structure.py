"""What the estimators may ask of any kernel, composed or not.

Its terms. Multiplied out, a kernel is

    φ(x, y) = Σ_t coefficient_t Π_f φ_tf(x, y),

where each factor φ_tf is a custom kernel or a built-in one of variance 1. A constant has no factor.

Its parameters. `parameters` lists those that may take any positive value: length scales, periods,
variances, the rational quadratic's alpha, and the size of a Constant, whose sign stays. Matérn's
nu, Wendland's k, exponents and rotations are not listed. Only the product of the variances in one
term matters, so the list can have more entries than the kernel has degrees of freedom.
"""

import copy
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._records import KernelDescription
from ._base import Kernel

# The most axes on which a family is positive definite. Each has the value 1 at r = 0.
_DEFINITE_UP_TO = {
    "gaussian": math.inf,
    "matern": math.inf,
    "rational_quadratic": math.inf,
    "inverse_multiquadric": math.inf,
    "periodic": math.inf,
    "radial_periodic": 1,
    "spherical": 3,
    "wendland": 3,
}


class Term(NamedTuple):
    coefficient: float
    factors: tuple[KernelDescription, ...]


class Parameters(NamedTuple):
    names: list[str]  # as for set_params, with the axis after one of several: k1__length_scale[0]
    values: NDArray[np.float64]


def terms(kernel: Kernel) -> list[Term]:
    """The terms, in an order that does not depend on the parameters' values."""
    return _expand(kernel._describe())


def _expand(kernel: KernelDescription) -> list[Term]:
    if kernel.family == "sum":
        return [term for part in kernel.parts for term in _expand(part)]
    if kernel.family == "product":
        return [
            Term(math.prod(t.coefficient for t in chosen), sum((t.factors for t in chosen), ()))
            for chosen in itertools.product(*map(_expand, kernel.parts))
        ]
    factors = () if kernel.family == "constant" else (kernel._replace(variance=1.0),)
    return [Term(kernel.variance, factors)]


def _continuous(kernel: Kernel, prefix: str = "") -> Iterator[tuple[str, Any]]:
    own = kernel.get_params(deep=False)
    yield from ((prefix + name, own[name]) for name in kernel._continuous if name in own)
    for name, part in kernel._parts().items():
        yield from _continuous(part, f"{prefix}{name}__")


def parameters(kernel: Kernel) -> Parameters:
    """All positive parameters as one vector, from the leftmost part to the rightmost."""
    names: list[str] = []
    values: list[float] = []
    for name, value in _continuous(kernel):
        names += [f"{name}[{axis}]" for axis in range(len(value))] if np.ndim(value) else [name]
        values += np.abs(np.asarray(value, np.float64)).ravel().tolist()
    return Parameters(names, np.array(values))


def with_parameters(kernel: Kernel, values: ArrayLike) -> Kernel:
    """A kernel of the same form, with these values in the order of `parameters`."""
    rest = np.asarray(values, np.float64)
    if rest.shape != (count := len(parameters(kernel).names),):
        raise ValueError(f"the kernel has {count} parameters, but values has shape {rest.shape}")
    changes = {}
    for name, old in _continuous(kernel):
        new, rest = np.split(rest, [np.size(old)])
        changes[name] = (new.reshape(np.shape(old)) * np.sign(np.asarray(old, float))).tolist()
    return copy.copy(kernel).set_params(**changes)


def diagonal(kernel: Kernel) -> float | None:
    """φ(x, x), or None if a custom factor may make it depend on x."""
    if kernel._has_function:
        return None
    ones = {*_DEFINITE_UP_TO, "multiquadric"}
    return math.fsum(
        term.coefficient for term in terms(kernel) if {f.family for f in term.factors} <= ones
    )


def is_definite(kernel: Kernel, axes: int) -> bool:
    """Whether it is known to be positive semidefinite, by Schur's product theorem."""
    return all(
        term.coefficient > 0 and all(axes <= _DEFINITE_UP_TO.get(f.family, 0) for f in term.factors)
        for term in terms(kernel)
    )


def may_be_definite(kernel: Kernel) -> bool:
    """Whether it may be a covariance: it is symmetric, bounded, and positive on the diagonal."""
    at_zero = diagonal(kernel)
    return (at_zero is None or at_zero > 0) and all(
        getattr(leaf, "symmetric", leaf._describe().family in (*_DEFINITE_UP_TO, "constant"))
        for leaf in kernel._leaves()
    )


def leading_factor(kernel: Kernel) -> KernelDescription:
    """A factor whose distance says which points are close.

    It is the one with the shortest length scales, each shortened further to that of any factor on
    the same axes. Periodic factors count only if there are no others.
    """

    def rank(factor: KernelDescription) -> tuple[bool, bool]:
        return factor.family in ("custom", "constant"), "periodic" in factor.family

    factors = [leaf._describe() for leaf in kernel._leaves()]
    first = min(factors, key=lambda f: (rank(f), float(np.mean(np.log(f.length_scale)))))
    scales = np.array(first.length_scale)
    for factor in factors:
        own = factor.length_scale
        same_axes = factor.rotation == first.rotation and len(scales) in (1, len(own))
        if rank(factor) == rank(first) and (same_axes or len(own) == 1):
            scales = np.minimum(scales, own)
    return first._replace(length_scale=tuple(scales.tolist()))


def in_length_scales(kernel: Kernel, x: NDArray[np.float64]) -> NDArray[np.float64]:
    """Points of shape (n, d) in coordinates whose Euclidean distance is the leading factor's r."""
    factor = leading_factor(kernel)
    if factor.rotation:
        x = x @ np.reshape(factor.rotation, (math.isqrt(len(factor.rotation)), -1))
    return x / np.array(factor.length_scale, np.float64)
