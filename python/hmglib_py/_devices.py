"""Arrays on a CUDA device: in by DLPack on the caller's stream, and out in the caller's type."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from . import _arrays, _cpu

# DLPack's device types, and its number for CUDA's default stream.
_HOST, _CUDA, _PINNED, _MANAGED = 1, 2, 3, 13
_DEFAULT_STREAM = 1


def on_device(array: Any) -> bool:
    locate = getattr(array, "__dlpack_device__", None)
    return locate is not None and locate()[0] not in (_HOST, _PINNED)


def _library(array: Any) -> str:
    """The name of the array's library if it needs special care, also for a subclass's instance."""
    for name, kind in (("torch", "Tensor"), ("cupy", "ndarray"), ("jax", "Array")):
        if isinstance(array, getattr(sys.modules.get(name), kind, ())):
            return name
    return ""


def _selected(array: Any) -> contextlib.AbstractContextManager[object]:
    """Makes the array's device the current one, whose stream torch and CuPy go by."""
    library = _library(array)
    if library == "torch":
        return sys.modules["torch"].cuda.device(array.device)  # type: ignore[no-any-return]
    if library == "cupy":
        return sys.modules["cupy"].cuda.Device(array.device.id)  # type: ignore[no-any-return]
    return contextlib.nullcontext()


def stream_for(*arrays: Any) -> int:
    """The current stream of the first array that is on a CUDA device, or 0 if none is."""
    for array in arrays:
        if not on_device(array):
            continue
        if array.__dlpack_device__()[0] not in (_CUDA, _MANAGED):
            raise ValueError("an array is on a device that is not a CUDA GPU; copy it to the host")
        library, stream = _library(array), 0
        with _selected(array):
            if library == "torch":
                stream = sys.modules["torch"].cuda.current_stream().cuda_stream
            elif library == "cupy":
                stream = sys.modules["cupy"].cuda.get_current_stream().ptr
        # DLPack forbids 0, and torch refuses 2, the per-thread default stream.
        return int(stream) if stream > 2 else _DEFAULT_STREAM
    return 0


def capsule(array: Any, stream: int) -> object:
    """The capsule of an array, wherever it lives. Its producer makes `stream` wait for it."""
    if not on_device(array):
        return _arrays.capsule(array)
    with _selected(array):
        return _arrays.capsule(array, stream=stream)


def _dtype_name(array: Any) -> str:
    return str(array.dtype).rpartition(".")[2]


def dtype_of(array: Any) -> np.dtype[Any]:
    return np.dtype(_dtype_name(array))


def numbers(array: Any, name: str) -> Any:
    """As _arrays.numbers, in the array's own library and on its device."""
    if len(array.shape) not in (1, 2):
        raise ValueError(f"{name} must have one or two axes, not shape {tuple(array.shape)}")
    library, given = _library(array), _dtype_name(array)
    if library == "torch":
        array = array.detach().resolve_conj().resolve_neg()
    if given in ("float32", "float64", "complex64", "complex128"):
        return array
    wanted = "complex64" if "complex" in given else "float32" if "float" in given else "float64"
    if library == "torch":
        return array.to(getattr(sys.modules["torch"], wanted))
    if not hasattr(array, "astype"):
        raise TypeError(f"{name} must hold float32 or float64, not {given}")
    with _selected(array):
        return array.astype(wanted)


class _Result:
    """A product in memory of our own, for libraries whose arrays cannot be written to."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype[Any], device: int) -> None:
        self.shape, self.dtype, self._device = shape, dtype, device
        self._memory = _cpu.DeviceMemory(device, shape, dtype.itemsize)

    def __dlpack_device__(self) -> tuple[int, int]:
        return _CUDA, self._device

    def __dlpack__(
        self,
        *,
        stream: int | None = None,
        max_version: tuple[int, int] | None = None,
        dl_device: tuple[int, int] | None = None,
        copy: bool | None = None,
    ) -> object:
        """No stream has to wait, since a product is complete when it returns."""
        if copy or dl_device not in (None, self.__dlpack_device__()):
            raise BufferError("this array can be exported only where it is, without a copy")
        return self._memory.export(max_version is not None and max_version[0] >= 1)


def _allocate(like: Any, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Any:
    library = _library(like)
    if library == "torch":
        return like.new_empty(shape, dtype=getattr(sys.modules["torch"], dtype.name))
    if library == "cupy":
        with _selected(like):
            return sys.modules["cupy"].empty(shape, dtype)
    return _Result(shape, dtype, like.__dlpack_device__()[1])


def product(
    multiply: Callable[[object, object], None],
    shape: tuple[int, int],
    dtype: np.dtype[Any],
    v: Any,
    out: Any,
    narrow_out: bool,
    stream: int,
) -> Any:
    """As _arrays.product, for `v` on a device or on the host."""
    if out is not None and hasattr(out, "__dlpack__") and on_device(out) != on_device(v):
        raise ValueError("out and v must both be on the host, or both on a device")
    if not on_device(v):
        return _arrays.product(multiply, shape, dtype, v, out, narrow_out)
    vectors = numbers(v, "v")
    result_shape = _arrays.product_shape(shape, tuple(vectors.shape))
    result_dtype = np.result_type(dtype, dtype_of(vectors))
    if out is not None:
        _arrays.check_out(out)
        if _library(out) == "jax":
            raise ValueError("out is read-only")
        if _dtype_name(out) not in ("float32", "float64", "complex64", "complex128"):
            raise TypeError(f"out has dtype {out.dtype}, but the product has dtype {result_dtype}")
        _arrays.check_fit(tuple(out.shape), dtype_of(out), result_shape, result_dtype, narrow_out)

    def real_product(part: Any, target: Any = None) -> Any:
        if target is None:
            target = _allocate(v, result_shape, np.finfo(result_dtype).dtype)
        multiply(capsule(part, stream), capsule(target, stream))
        return _arrays.like(v, target) if isinstance(target, _Result) else target

    if result_dtype.kind != "c" and (out is None or dtype_of(out).kind != "c"):
        return real_product(vectors, out)
    with _selected(v):
        if result_dtype.kind == "c":
            result = real_product(vectors.real) + 1j * real_product(vectors.imag)
        else:
            result = real_product(vectors)
        if out is None:
            return result
        out[...] = result
    return out
