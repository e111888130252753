"""Kernels whose entries come from the user's function."""

import copy
import ctypes
import functools
import sys
import weakref
from _ctypes import CFuncPtr
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from .. import _cpu
from .._public import public
from .._records import KernelDescription
from ..interop import _arrays
from ._base import Kernel

# A choice: white noise is read off blocks of this side, and counts from this share, some 5 eps, up.
NOISE_BLOCK, _NOISE_ROUNDING = 64, 1e-15

_DOUBLES = ctypes.POINTER(ctypes.c_double)
_COUNT = ctypes.c_int64
_INDICES = ctypes.POINTER(_COUNT)


@public
@dataclass(eq=False)
class CustomKernel(Kernel):
    """The kernel whose block for points X of shape (m, d) and Y of shape (n, d) is f(X, Y).

    Parameters
    ----------
    f : callable
        Returns real numbers of shape (m, n). It is called from several threads, for as long as the
        matrix lives, and must give the same values each time. It may also be a ``numba.cfunc`` or a
        ctypes function, ``void f(double *x, int64 m, double *y, int64 n, int64 d, double *out)``
        with row-major arrays, which runs without the GIL.
    symmetric : bool
        Promises that f(X, Y) equals f(Y, X).T, which halves the work on a square matrix.

    Examples
    --------
    >>> kernel = hm.CustomKernel(lambda X, Y: (1 + X @ Y.T) ** 2, symmetric=True)
    >>> hm.direct(kernel, [0, 1, 2], [1], y=[1])
    array([1., 4., 9.])
    """

    _family = "custom"
    _takes_indices: ClassVar[bool] = False
    _arguments: ClassVar[tuple[Any, ...]] = (_DOUBLES, _COUNT, _DOUBLES, _COUNT, _COUNT, _DOUBLES)
    _prototype: ClassVar[str] = "double *x, int64 m, double *y, int64 n, int64 d, double *out"

    f: Any
    symmetric: bool = False

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    # Copies share f, as they would a plain function: compiled code cannot be copied.
    def __deepcopy__(self, memo: object = None) -> Self:
        return copy.copy(self)

    __sklearn_clone__ = __deepcopy__

    def _describe(self) -> KernelDescription:
        if not isinstance(self.symmetric, bool | np.bool_):
            raise TypeError(f"symmetric must be True or False, not {self.symmetric!r}")
        flags = self._takes_indices, bool(self.symmetric)
        address = self._address()
        if address is not None:
            source = _cpu.compiled_source(self.f, address, *flags, 0)
        elif callable(self.f):
            dtype = np.int64 if self._takes_indices else np.float64
            block = functools.partial(_block, _reference(self.f), dtype, np.geterr())
            source = _cpu.python_source(block, *flags)
        else:
            raise TypeError(f"f must be a function, not {self.f!r}")
        return super()._describe()._replace(source=source)

    def _white_noise(self, x: NDArray[Any]) -> NDArray[np.float64] | None:
        """What a scikit-learn kernel has on the diagonal of f(X) but not of f(X, X), if any."""
        base = getattr(sys.modules.get("sklearn.gaussian_process.kernels"), "Kernel", ())
        if not isinstance(self.f, base) or not len(x):
            return None
        pieces = np.array_split(x, len(x) // NOISE_BLOCK + 1)
        whole, smooth = (
            np.concatenate([self.f(piece, piece if both else None).diagonal() for piece in pieces])
            for both in (False, True)
        )
        noise: NDArray[np.float64] = np.maximum(whole - smooth, 0)
        return noise if (noise > _NOISE_ROUNDING * np.abs(whole)).any() else None

    def _address(self) -> int | None:
        """Where the code of a compiled `f` lies."""
        function = self.f.ctypes if hasattr(self.f, "native_name") else self.f
        if not isinstance(function, CFuncPtr):
            return None
        if tuple(function.argtypes or ()) != self._arguments:
            raise TypeError(f"a compiled f must be declared as void f({self._prototype})")
        address = ctypes.cast(function, ctypes.c_void_p).value
        if address is None:
            raise ValueError("f is a null pointer")
        return address


class EntryKernel(CustomKernel):
    """The kernel whose block of given rows and columns is f(rows, cols)."""

    _takes_indices = True
    _arguments = (_INDICES, _COUNT, _INDICES, _COUNT, _DOUBLES)
    _prototype = "int64 *rows, int64 m, int64 *cols, int64 n, double *out"


def _reference(f: Any) -> Callable[[], Any]:
    """The garbage collector cannot see what native code holds, so that must not keep `f` alive.

    The matrix's own copy of the kernel does.
    """
    try:
        return weakref.ref(f)
    except TypeError:
        return lambda: f


def _block(
    reference: Callable[[], Any],
    dtype: type,
    errors: Any,
    rows: bytearray,
    cols: bytearray,
    m: int,
    n: int,
) -> NDArray[np.float64]:
    """What the native code calls. NumPy's error state is per thread, so it is handed on."""
    f = reference()
    if f is None:
        raise ReferenceError("the kernel's function has been deleted")
    x: NDArray[Any] = np.frombuffer(rows, dtype)
    y: NDArray[Any] = np.frombuffer(cols, dtype)
    if dtype is np.float64:
        x, y = x.reshape(m, -1), y.reshape(n, -1)
    with np.errstate(**errors):
        block = f(x, y)
    if type(block) is not np.ndarray or block.dtype != np.float64 or block.shape != (m, n):
        block = _converted(block, (m, n))
    return np.ascontiguousarray(block, np.float64)


def _converted(block: Any, shape: tuple[int, int]) -> NDArray[Any]:
    if block is None:
        raise TypeError(f"the kernel's function returned None, not a block of shape {shape}")
    found = getattr(block, "shape", None)
    if found is None or tuple(found) == shape:
        block = _arrays.numbers(block, "the kernel's block")
        found = block.shape
    if tuple(found) != shape:
        raise ValueError(
            f"the kernel's function returned shape {tuple(found)} "
            f"for {shape[0]} rows and {shape[1]} columns"
        )
    if block.dtype.kind == "c":
        raise TypeError("the kernel's block is complex; build a matrix for each of its two parts")
    return np.asarray(block)
