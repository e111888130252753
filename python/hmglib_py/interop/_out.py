"""The caller's `out`: whether it can hold a product, and how it is written."""

from __future__ import annotations

import ctypes
import sys
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._libraries import NATIVE_DTYPES, dtype_name, library_of, on_device, speaks_dlpack

# In a DLManagedTensorVersioned: where the flags lie, and those for read-only and for copied.
_FLAGS_OFFSET, _NOT_IN_PLACE = 8 + 2 * ctypes.sizeof(ctypes.c_void_p), 0b11
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def check(out: Any, shape: tuple[int, ...], dtype: np.dtype[Any], narrow: bool) -> None:
    """That `out` can hold a product of this shape and dtype; `narrow` allows float32."""
    if not isinstance(out, np.ndarray) and not speaks_dlpack(out):
        raise TypeError(f"out must be an array, not {type(out).__name__}")
    if getattr(out, "requires_grad", False):
        raise ValueError("out requires a gradient, so it cannot be written in place")
    if library_of(out) == "jax":
        raise ValueError("out is read-only, as all JAX arrays are")
    if getattr(out, "hardmask", False) and out.mask.any():
        raise ValueError("out has a hard mask, which would hide the product")
    if speaks_dlpack(out) and not library_of(out) and not on_device(out):
        out = np.from_dlpack(out)
    if tuple(out.shape) != shape:
        raise ValueError(f"out has shape {tuple(out.shape)}, but the product has shape {shape}")
    if isinstance(out, np.ndarray):
        own = out.dtype if out.dtype.kind in "fc" else None
    else:
        own = np.dtype(dtype_name(out)) if dtype_name(out) in NATIVE_DTYPES else None
    if own is None or not np.can_cast(np.complex64 if dtype.kind == "c" else np.float32, own):
        raise TypeError(f"out has dtype {out.dtype}, but the product has dtype {dtype}")
    if not narrow and not np.can_cast(np.float64, own):
        raise TypeError(f"out has dtype {own}, whose rounding would exceed the tolerance")


def is_lazy(out: Any) -> bool:
    """Whether torch conjugates or negates the memory of `out` whenever it is read."""
    return library_of(out) == "torch" and bool(out.is_conj() or out.is_neg())


def announce_write(out: Any) -> None:
    """Tells autograd, which would else use the new values for a gradient that needs the old."""
    if library_of(out) == "torch":
        sys.modules["torch"].autograd.graph.increment_version(out)


def unmask(out: Any) -> None:
    if "numpy.ma" in sys.modules and isinstance(out, np.ma.MaskedArray) and out.mask.any():
        out.mask = False


def host_view(out: Any) -> NDArray[Any]:
    """A writable NumPy view of an `out` on the host."""
    view = np.asarray(out) if isinstance(out, np.ndarray) else np.from_dlpack(out)
    if view.flags.writeable:
        return view
    if library_of(out) != "torch" and not _exports_writable(out):
        raise ValueError("out is read-only")
    # Before NumPy 2.2.5, from_dlpack makes every array read-only.
    interface = {**view.__array_interface__, "data": (view.ctypes.data, False)}
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=view))


def _exports_writable(out: Any) -> bool:
    """Only a versioned capsule says so."""
    if isinstance(out, np.ndarray):
        return False
    try:
        capsule = out.__dlpack__(max_version=(1, 0))
        managed = _capsule_pointer(capsule, b"dltensor_versioned")
    except (TypeError, ValueError):
        return False
    return not ctypes.c_uint64.from_address(managed + _FLAGS_OFFSET).value & _NOT_IN_PLACE
