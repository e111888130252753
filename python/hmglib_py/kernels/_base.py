"""What all kernels share, and their sums, products and powers."""

import contextlib
import copy
import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from .. import _cpu
from .._pickling import State, Versioned
from .._public import public
from .._records import KernelDescription
from .._warn import warn
from ..interop import _arrays, _checks
from ..interop._labels import Labels
from . import _metric
from ._complex import OBLIQUE, ComplexBlockError, Part, SharedBlocks, Split, require_real

_T = TypeVar("_T")

# The families whose length scale changes their size alone.
_SCALE_FREE = ("thin_plate_spline", "linear", "cubic", "quintic")
_NO_WIDTH = (*_SCALE_FREE, "inverse_distance", "log_distance", "constant", "custom", "helmholtz")
# Choices: the cost of an entry grows with both.
LARGEST_EXPONENT, _MOST_TERMS = 64, 1024


@public
@dataclass(eq=False, repr=False)
class Kernel(Versioned):
    """The base of all kernels. Parameters can be read and set as on a scikit-learn kernel.

    A built-in kernel is φ(x, y) = variance · f(r), where r = ‖(x - y) R / length_scale‖ and R is
    its `rotation`, if it has one. Kernels and numbers combine by ``+``, ``-`` and ``*``, entry by
    entry, and ``**`` takes a whole power.

    Examples
    --------
    >>> hm.Gaussian().set_params(length_scale=[2, 1]).get_params()
    {'length_scale': [2, 1], 'variance': 1.0}
    >>> kernel = 2 * hm.Matern(0.5, 0.1) + hm.Gaussian(3.0)
    >>> kernel([0, 1], [0]).round(4)
    array([[3.    ],
           [0.9461]])
    """

    _family: ClassVar[str]
    # The parameters that may take any positive value, and that a fit may therefore change.
    _continuous: ClassVar[tuple[str, ...]] = ("length_scale", "variance")
    # Makes NumPy leave `number * kernel` to __rmul__.
    __array_ufunc__ = None

    def __post_init__(self) -> None:
        self._describe()

    def __call__(self, x: Any, y: Any = None) -> NDArray[Any]:
        """The dense block φ(x[i], y[j]).

        Parameters
        ----------
        x, y : array_like
            Points on the host, of shape (n, d) or (n,). `y` is `x` by default.

        Returns
        -------
        ndarray
            The values in float64 or complex128, with a row for each point of `x`.

        Examples
        --------
        >>> hm.Linear()([0, 1], [0, 3])
        array([[0., 3.],
               [1., 2.]])
        """
        y = x if y is None else y
        Labels.of(y).check_columns("y", Labels.of(x), "x")
        self._check_columns(Labels.of(x), "x")
        rows, cols = _arrays.points(x, "x"), _arrays.points(y, "y")

        def block(part: Part) -> NDArray[Any]:
            out = np.empty((len(rows), len(cols)))
            capsules = _arrays.capsule(rows), _arrays.capsule(cols), _arrays.capsule(out)
            _cpu.kernel_block(part.description, *capsules, 0)
            return out if part.coefficient is None else part.coefficient * out

        return with_parts(self, lambda parts: functools.reduce(np.add, map(block, parts)))

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The arguments that made the kernel.

        Parameters
        ----------
        deep : bool
            Include those of its parts, under names such as ``k1__variance``.

        Returns
        -------
        dict
            Their values by name. A `rotation` or `dtype` of None is left out.

        Examples
        --------
        >>> (hm.Gaussian(2.0) + 1).get_params()["k1__length_scale"]
        2.0
        """
        params = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        for optional in ("rotation", "dtype"):
            if params.get(optional) is None:
                params.pop(optional, None)
        for name, part in self._parts().items() if deep else ():
            params |= {f"{name}__{key}": value for key, value in part.get_params().items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Changes parameters in place. If one of them is refused, none is changed.

        Parameters
        ----------
        **params
            New values, under the names that `get_params` gives.

        Returns
        -------
        Kernel
            The kernel itself.

        Examples
        --------
        >>> hm.Matern().set_params(nu=0.5)
        Matern(nu=0.5, length_scale=1.0, variance=1.0)
        """
        own: dict[str, Any] = {}
        nested: dict[str, dict[str, Any]] = {}
        fields, parts = {field.name for field in dataclasses.fields(self)}, self._parts()
        for key, value in params.items():
            name, _, rest = key.partition("__")
            if key in fields:
                own[key] = value
            elif rest and name in parts:
                nested.setdefault(name, {})[rest] = value
            else:
                raise ValueError(f"{type(self).__name__} has no parameter {key!r}")
        for name, changes in nested.items():
            own[name] = copy.copy(own.get(name, parts[name])).set_params(**changes)
        vars(self).update(vars(dataclasses.replace(self, **own)))
        return self

    def __repr__(self) -> str:
        params = (f"{name}={value!r}" for name, value in self.get_params(deep=False).items())
        return f"{type(self).__qualname__}({', '.join(params)})"

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Kernel)
            and type(other) is type(self)
            and other._describe() == self._describe()
        )

    def __add__(self, other: "Kernel | complex") -> "Kernel":
        return copy.copy(self) if _is_zero(other) else Sum(self, _operand(other))

    def __radd__(self, other: complex) -> "Kernel":
        return copy.copy(self) if _is_zero(other) else Sum(_operand(other), self)

    def __neg__(self) -> "Kernel":
        return self._times(-1.0)

    def __sub__(self, other: "Kernel | complex") -> "Kernel":
        return copy.copy(self) if _is_zero(other) else self + -_operand(other)

    def __rsub__(self, other: complex) -> "Kernel":
        return other + -self

    def __mul__(self, other: "Kernel | complex") -> "Kernel":
        if isinstance(other, Kernel):
            return Product(self, other)
        return self._times(_number(other))

    def __rmul__(self, other: complex) -> "Kernel":
        return self._times(_number(other))

    def __truediv__(self, other: complex) -> "Kernel":
        _warn_if_tracked(other)
        return self._times(1 / _nonzero("a kernel's divisor", other))

    def __pow__(self, exponent: int) -> "Kernel":
        return Power(self, exponent)

    def _times(self, number: complex) -> "Kernel":
        """A positive multiple only changes the variance, if there is one."""
        _nonzero("a kernel's multiplier", number)
        if (
            not isinstance(number, complex)
            and number > 0
            and "variance" in self.get_params(deep=False)
        ):
            return copy.copy(self).set_params(variance=number * self._describe().variance)
        return Product(Constant(number), self)

    def _parts(self) -> "dict[str, Kernel]":
        """The kernels that it is composed of, by their parameters' names."""
        return {}

    def _leaves(self) -> "Iterator[Kernel]":
        """The kernels in it that are not composed, from left to right."""
        for part in self._parts().values():
            yield from part._leaves()
        if not self._parts():
            yield self

    @property
    def _has_width(self) -> bool:
        """Whether a length scale changes its shape, and not just its size."""
        return any(leaf._describe().family not in _NO_WIDTH for leaf in self._leaves())

    @property
    def _has_function(self) -> bool:
        """Whether it calls a function of the user's, which no file can hold."""
        return any(getattr(leaf, "_family", None) == "custom" for leaf in self._leaves())

    @property
    def _is_complex(self) -> bool:
        """Whether that is known without calling a function of the user's."""
        return any(part._is_complex for part in self._parts().values())

    def _split(self, shared: SharedBlocks) -> Split:
        """As real kernels. A Python function counts as complex unless it is declared real."""
        return Split(1, self._describe())

    def _export(self) -> State:
        return {"version": 3} if self._is_complex else {}

    def _check_columns(self, points: Labels, name: str) -> None:
        """That labelled length scales name the columns of these points, in their order."""
        for leaf in self._leaves():
            for key in ("length_scale", "period"):
                Labels.per_column(getattr(leaf, key, None)).check_columns(key, points, name)

    def _white_noise(self, x: NDArray[Any]) -> NDArray[np.float64] | None:
        """What the kernel adds to the diagonal at these points, but to no block, if anything."""
        return None

    def _shape(self) -> float:
        return 0.0

    def _scales(self) -> tuple[float, ...]:
        return _metric.scales("length_scale", getattr(self, "length_scale", 1.0))

    def _describe(self) -> KernelDescription:
        """The checked parameters, as the native code takes them."""
        scales = self._scales()
        return KernelDescription(
            family=self._family,
            length_scale=scales,
            variance=_checks.positive("variance", getattr(self, "variance", 1.0)),
            shape=self._shape(),
            rotation=_metric.rotation(getattr(self, "rotation", None), len(scales)),
        )


@public
@dataclass(eq=False, repr=False)
class Constant(Kernel):
    """The same value for all pairs of points. A number in a sum or a product becomes one.

    Parameters
    ----------
    value : float or complex
        Any finite number but 0. The kernel is positive semidefinite if it is positive.

    Examples
    --------
    >>> hm.Gaussian() + 2 == hm.Gaussian() + hm.Constant(2)
    True
    """

    _family = "constant"
    _continuous = ("value",)
    value: complex = 1.0

    @property
    def _is_complex(self) -> bool:
        return isinstance(_nonzero("value", self.value), complex)

    def _times(self, number: complex) -> Kernel:
        return Constant(_nonzero("a kernel's multiplier", number) * _nonzero("value", self.value))

    def _describe(self) -> KernelDescription:
        value = _nonzero("value", self.value)
        if isinstance(value, complex):
            return super()._describe()._replace(variance=abs(value), complex_value=value)
        return super()._describe()._replace(variance=value)

    def _split(self, shared: SharedBlocks) -> Split:
        own = self._describe()
        return Split(own.complex_value / own.variance if own.complex_value else 1, own)


class _Composed(Kernel):
    """It owns copies of its parts, so that a change to one kernel changes no other."""

    _continuous = ()
    _part_names: ClassVar[tuple[str, ...]] = ("k1", "k2")

    def __post_init__(self) -> None:
        for name, part in self._parts().items():
            if not isinstance(part, Kernel):
                raise TypeError(f"{name} must be a kernel, not {part!r}")
            setattr(self, name, copy.copy(part))
        if _count_terms(self._describe()) > _MOST_TERMS:
            raise ValueError(f"multiplied out, the kernel has over {_MOST_TERMS} terms")

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), **{name: copy.copy(k) for name, k in self._parts().items()})
        return twin

    def __sklearn_clone__(self) -> Self:
        return copy.deepcopy(self)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def _parts(self) -> dict[str, Kernel]:
        return {name: getattr(self, name) for name in self._part_names}

    def _white_noise(self, x: NDArray[Any]) -> None:
        if any(part._white_noise(x) is not None for part in self._parts().values()):
            raise ValueError(
                "a CustomKernel with a WhiteKernel cannot be part of a sum or a product; "
                "leave the WhiteKernel out, and give its level as the noise"
            )

    def _describe(self) -> KernelDescription:
        parts = tuple(part._describe() for part in self._parts().values())
        return KernelDescription(self._family, (1.0,), 1.0, 0.0, parts=parts)


@public
@dataclass(eq=False, repr=False)
class Sum(_Composed):
    """k1(x, y) + k2(x, y), which ``k1 + k2`` makes. It is positive definite if both are.

    Parameters
    ----------
    k1, k2 : Kernel
        Kernels, which it copies.

    Examples
    --------
    >>> (hm.Gaussian() + hm.Matern()).set_params(k2__nu=0.5).k2
    Matern(nu=0.5, length_scale=1.0, variance=1.0)
    """

    _family = "sum"
    k1: Kernel
    k2: Kernel

    def __repr__(self) -> str:
        return f"{self.k1!r} + {_bracketed(self.k2, Sum)}"

    def _times(self, number: complex) -> Kernel:
        return Sum(self.k1._times(number), self.k2._times(number))

    def _split(self, shared: SharedBlocks) -> Split:
        return self.k1._split(shared).plus(self.k2._split(shared))


@public
@dataclass(eq=False, repr=False)
class Product(_Composed):
    """k1(x, y) · k2(x, y), which ``k1 * k2`` makes. It is positive definite if both are.

    A singular factor is 0 where two points coincide, and so is then the product.

    Parameters
    ----------
    k1, k2 : Kernel
        Kernels, which it copies.

    Examples
    --------
    >>> (hm.Linear() * hm.Cubic())([0, 2], [0])
    array([[ 0.],
           [16.]])
    """

    _family = "product"
    k1: Kernel
    k2: Kernel

    def __repr__(self) -> str:
        return f"{_bracketed(self.k1, Sum)} * {_bracketed(self.k2, (Sum, Product))}"

    def _times(self, number: complex) -> Kernel:
        return Product(self.k1._times(number), self.k2)

    def _split(self, shared: SharedBlocks) -> Split:
        return self.k1._split(shared).times(self.k2._split(shared))


@public
@dataclass(eq=False, repr=False)
class Power(_Composed):
    """kernel(x, y) to a whole power, which ``kernel ** exponent`` makes.

    Parameters
    ----------
    kernel : Kernel
        A kernel, which it copies. The power is positive definite if the kernel is.
    exponent : int
        A whole number from 1 to 64.

    Examples
    --------
    >>> (hm.Linear() ** 2)([3], [0])
    array([[9.]])
    """

    _family = "product"
    _part_names = ("kernel",)
    kernel: Kernel
    exponent: int

    def __repr__(self) -> str:
        return f"{_bracketed(self.kernel, _Composed)} ** {self.exponent!r}"

    def _describe(self) -> KernelDescription:
        count = _checks.count("exponent", self.exponent)
        if count > LARGEST_EXPONENT:
            raise ValueError(f"exponent must be at most {LARGEST_EXPONENT}, not {self.exponent!r}")
        once = super()._describe()
        return once._replace(parts=once.parts * count)

    def _split(self, shared: SharedBlocks) -> Split:
        return self.kernel._split(shared).power(len(self._describe().parts))


def _count_terms(kernel: KernelDescription) -> int:
    counts = [_count_terms(part) for part in kernel.parts]
    return sum(counts) if kernel.family == "sum" else math.prod(counts)


def _bracketed(kernel: Kernel, looser: type | tuple[type, ...]) -> str:
    return f"({kernel!r})" if isinstance(kernel, looser) else repr(kernel)


def _nonzero(name: str, value: Any) -> float | complex:
    number = _checks.number(name, value)
    if not 0 < abs(number) < math.inf:
        raise ValueError(f"{name} must be finite and not 0, not {value!r}")
    return number


def _is_zero(value: object) -> bool:
    """As the start of Python's `sum` is."""
    return isinstance(value, numbers.Complex) and value == 0


def _warn_if_tracked(value: Any) -> None:
    if getattr(value, "requires_grad", False):
        warn(
            "a kernel keeps only the value of a tensor, so that gets no gradient",
            ["apply it to the result of matvec", "detach it"],
        )


def _number(value: Any) -> complex:
    """NotImplemented would not do: another library's kernel may take ours for a constant."""
    _warn_if_tracked(value)
    try:
        return _checks.number("value", value)
    except TypeError:
        raise TypeError(
            f"a kernel combines with a number or a kernel of hmglib_py, not with {value!r}"
        ) from None


def _operand(value: Any) -> Kernel:
    return value if isinstance(value, Kernel) else Constant(_number(value))


def describe(kernel: object) -> KernelDescription:
    """Of a real kernel."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a kernel such as hmglib_py.Gaussian(), not {kernel!r}")
    require_real("the kernel", kernel._is_complex)
    return kernel._describe()


def complex_parts(kernel: Kernel, shared: SharedBlocks) -> list[Part]:
    kernel._describe()
    split = kernel._split(shared)
    return (split.with_phase(OBLIQUE) if kernel._has_function else split).parts()


def with_parts(kernel: Kernel, work: Callable[[list[Part]], _T], room: int | None = None) -> _T:
    """work(parts), which starts again with a complex kernel's if a function turns out complex.

    Meanwhile, blocks of up to `room` bytes are shared between the parts.
    """
    if not kernel._is_complex:
        with contextlib.suppress(ComplexBlockError):
            return work([Part(None, describe(kernel))])
    with contextlib.closing(SharedBlocks(room)) as shared:
        return work(complex_parts(kernel, shared))
