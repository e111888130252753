"""Kernels whose entries come from the user's function."""

import contextlib
import copy
import ctypes
import functools
import sys
import weakref
from _ctypes import CFuncPtr
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .. import _cpu
from .._pickling import State
from .._public import public
from .._records import KernelDescription
from ..interop import _arrays, _checks
from ..interop._placement import Floats
from ._base import Kernel
from ._complex import OBLIQUE, ONLY_REAL, ComplexBlockError, SharedBlocks, Split

# A choice: white noise is read off blocks of this side, and counts from this share, some 5 eps, up.
NOISE_BLOCK, _NOISE_ROUNDING = 64, 1e-15

_DOUBLES = ctypes.POINTER(ctypes.c_double)
_COUNT = ctypes.c_int64
_INDICES = ctypes.POINTER(_COUNT)
_Call = Callable[[bytearray, bytearray, int, int], NDArray[Any]]


@public
@dataclass(eq=False, repr=False)
class CustomKernel(Kernel):
    """The kernel whose block for points X of shape (m, d) and Y of shape (n, d) is f(X, Y).

    Parameters
    ----------
    f : callable
        Returns real or complex numbers of shape (m, n). It is called from several threads, for as
        long as the matrix lives, and must give the same values each time. It may also be a
        ``numba.cfunc`` or a ctypes function with row-major arrays, which runs without the GIL:
        ``void f(double *x, int64 m, double *y, int64 n, int64 d, double *out)``.
    symmetric : bool
        Promises that f(X, Y) equals f(Y, X).T, which halves the work on a square matrix.
    dtype : {None, complex, float}
        By default the kernel is complex if `f` returns a complex array while a matrix is built. A
        compiled `f` is real by default. A complex one writes each entry as its real and its
        imaginary part, so that `out` has the shape (m, n, 2).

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
    dtype: DTypeLike | None = field(default=None, kw_only=True)
    _exported = ("dtype",)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, CustomKernel) or type(other) is not type(self):
            return False
        return vars(other) | {"dtype": other._kind()} == vars(self) | {"dtype": self._kind()}

    def _export(self) -> State:
        return {} if self.dtype is None else {"version": 3, "dtype": self.dtype}

    def _restore(self, data: State) -> None:
        self.dtype = data.get("dtype")

    # Copies share f, as they would a plain function: compiled code cannot be copied.
    def __deepcopy__(self, memo: object = None) -> Self:
        return copy.copy(self)

    __sklearn_clone__ = __deepcopy__

    def _kind(self) -> str:
        """NumPy's letter for `dtype`, or "" if there is none."""
        if self.dtype is None:
            return ""
        with contextlib.suppress(TypeError):
            if (kind := np.dtype(self.dtype).kind) in "fc":
                return kind
        raise TypeError(f"dtype must be complex, float or None, not {self.dtype!r}")

    @property
    def _is_complex(self) -> bool:
        return self._kind() == "c"

    def _describe(self) -> KernelDescription:
        return self._source(functools.partial(_real_block, declared=bool(self._kind())), 0)

    def _split(self, shared: SharedBlocks) -> Split:
        if self._kind() == "f" or (not self._kind() and self._address() is not None):
            return super()._split(shared)
        # f = OBLIQUE (P + i Q), so P = Re(f / OBLIQUE) and Q = Re(f / (i OBLIQUE)).
        block = functools.partial(_complex_block, shared=shared, owner=object())
        real = self._source(functools.partial(block, imag=False), 1 / OBLIQUE)
        imag = self._source(functools.partial(block, imag=True), -1j / OBLIQUE)
        return Split(OBLIQUE, real, imag)

    def _source(self, block: Callable[..., Floats], weight: complex) -> KernelDescription:
        """Entries are block(...), or if f is compiled, Re(weight f); a weight of 0 gives f."""
        flags = self._takes_indices, _checks.flag("symmetric", self.symmetric)
        address = self._address()
        if address is not None:
            source = _cpu.compiled_source(self.f, address, *flags, weight)
        elif callable(self.f):
            dtype = np.int64 if self._takes_indices else np.float64
            call = functools.partial(_call, _reference(self.f), dtype, np.geterr())
            source = _cpu.python_source(functools.partial(block, call), *flags)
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


def _real_block(call: _Call, *arguments: Any, declared: bool) -> Floats:
    """What the native code calls."""
    block = call(*arguments)
    if block.dtype.kind != "c":
        return np.ascontiguousarray(block, np.float64)
    if declared:
        raise TypeError("the kernel's block is complex, but its dtype is declared to be real")
    raise ComplexBlockError(
        f"the kernel's block is complex, {ONLY_REAL}. If the function returns real arrays for "
        "other blocks, declare it with dtype=complex"
    )


def _complex_block(
    call: _Call,
    rows: bytearray,
    cols: bytearray,
    m: int,
    n: int,
    *,
    imag: bool,
    shared: SharedBlocks,
    owner: object,
) -> Floats:
    """What it calls for either part of a complex function, which `owner` stands for."""
    key = owner, bytes(rows), bytes(cols)
    if (waiting := shared.take((key, imag))) is not None:
        return waiting
    block = call(rows, cols, m, n)
    with np.errstate(all="ignore"):  # the native code names the entry that is not finite
        turned = np.divide(block, OBLIQUE, dtype=np.complex128)
    shared.offer((key, not imag), turned.real if imag else turned.imag, len(rows) + len(cols))
    return np.ascontiguousarray(turned.imag if imag else turned.real)


def _call(
    reference: Callable[[], Any],
    dtype: type,
    errors: Any,
    rows: bytearray,
    cols: bytearray,
    m: int,
    n: int,
) -> NDArray[Any]:
    """The function's checked block. NumPy's error state is per thread, so it is handed on."""
    f = reference()
    if f is None:
        raise ReferenceError("the kernel's function has been deleted")
    x: NDArray[Any] = np.frombuffer(rows, dtype)
    y: NDArray[Any] = np.frombuffer(cols, dtype)
    if dtype is np.float64:
        x, y = x.reshape(m, -1), y.reshape(n, -1)
    with np.errstate(**errors):
        block = f(x, y)
    if type(block) is not np.ndarray or block.dtype.char not in "dD" or block.shape != (m, n):
        return _converted(block, (m, n))
    return block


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
    return np.asarray(block)
