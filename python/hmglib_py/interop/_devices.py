"""Arrays on a CUDA device: in by DLPack on the caller's stream, and out in the caller's type."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .. import _cpu
from . import _arrays, _missing, _out
from ._libraries import (
    NATIVE_DTYPES,
    dtype_name,
    importer_of,
    lacks_float64,
    library_of,
    on_device,
    plain_tensor,
    selected,
    with_float64,
)

if TYPE_CHECKING:
    from typing_extensions import CapsuleType

# DLPack's device types, and its number for CUDA's default stream.
_CUDA, _MANAGED = 2, 13
_DEFAULT_STREAM = 1


def stream_for(*arrays: Any) -> int:
    """The current stream of the first array that is on a CUDA device, or 0 if none is."""
    for array in arrays:
        if not on_device(array):
            continue
        if array.__dlpack_device__()[0] not in (_CUDA, _MANAGED):
            raise ValueError("an array is on a device that is not a CUDA GPU; copy it to the host")
        library, stream = library_of(array), 0
        with selected(array):
            if library == "torch":
                stream = sys.modules["torch"].cuda.current_stream().cuda_stream
            elif library == "cupy":
                stream = sys.modules["cupy"].cuda.get_current_stream().ptr
        # DLPack forbids 0, and torch refuses 2, the per-thread default stream.
        return int(stream) if stream > 2 else _DEFAULT_STREAM
    return 0


def capsule(array: Any, stream: int) -> CapsuleType:
    """The capsule of an array, wherever it lives. Its producer makes `stream` wait for it."""
    if not on_device(array):
        return _arrays.capsule(array)
    with selected(array):
        return _arrays.capsule(array, stream=stream)


def dtype_of(array: Any) -> np.dtype[Any]:
    return np.dtype(dtype_name(array))


def numbers(array: Any, name: str) -> Any:
    """As _arrays.numbers, in the array's own library and on its device."""
    if len(array.shape) not in (1, 2):
        raise ValueError(f"{name} must have one or two axes, not shape {tuple(array.shape)}")
    _missing.check_container(array, name)
    library = library_of(array)
    array = plain_tensor(array) if library == "torch" else array
    given = dtype_name(array)
    if given in NATIVE_DTYPES:
        return array
    wanted = "complex64" if "complex" in given else "float32" if "float" in given else "float64"
    if library == "torch":
        return array.to(getattr(sys.modules["torch"], wanted))
    if not hasattr(array, "astype"):
        raise TypeError(f"{name} must hold float32 or float64, not {given}")
    with selected(array), with_float64(array):
        return array.astype(wanted)


def namespace_of(array: Any) -> Any:
    """The module that makes arrays like this one."""
    if hasattr(array, "__array_namespace__"):
        return array.__array_namespace__()
    return sys.modules[library_of(array) or type(array).__module__.partition(".")[0]]


def upload(values: Any, namespace: Any, device: Any) -> Any:
    """Host values as an array on a device, of the dtype that NumPy gives them."""
    if namespace.__name__ == "cupy":
        with device:
            return namespace.asarray(values)
    return namespace.asarray(np.array(values), device=device)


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
    library = library_of(like)
    if library == "torch":
        return like.new_empty(shape, dtype=getattr(sys.modules["torch"], dtype.name))
    if library == "cupy":
        with selected(like):
            return sys.modules["cupy"].empty(shape, dtype)
    return _Result(shape, dtype, like.__dlpack_device__()[1])


def product_on_host(
    multiply: _arrays.Action,
    shape: tuple[int, int],
    dtype: np.dtype[Any],
    v: Any,
    vectors: NDArray[Any],
    out: Any,
    narrow_out: bool,
) -> Any:
    """As _arrays.product, with `vectors` for the host's copy of `v`. `out` may be on a device."""
    if on_device(out):
        result_shape = _arrays.product_shape(shape, vectors.shape)
        _out.check(out, result_shape, np.result_type(dtype, vectors.dtype), narrow_out)
        result = _arrays.product(multiply, shape, dtype, vectors)
        out[...] = upload(result, namespace_of(out), out.device)
        return out
    if out is not None:
        return _arrays.product(multiply, shape, dtype, vectors, out, narrow_out)
    result = _arrays.product(multiply, shape, dtype, vectors)
    if not on_device(v):
        return _arrays.like(v, result, narrow_out)
    kept = _arrays.kept_by(v, result, narrow_out)
    return result if kept is None else upload(kept, namespace_of(v), v.device)


def product(
    multiply: _arrays.Action,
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
        _out.check(out, result_shape, result_dtype, narrow_out)
        _out.announce_write(out)
    if lacks_float64(v) and np.finfo(result_dtype).bits == 64:
        on_host = _arrays.numbers(v, "v")
        return product_on_host(multiply, shape, dtype, v, on_host, out, narrow_out)

    def real_product(multiply: _arrays.Multiply, part: Any, target: Any = None) -> Any:
        if target is None:
            target = _allocate(v, result_shape, np.finfo(result_dtype).dtype)
        multiply(capsule(part, stream), capsule(target, stream))
        from_dlpack = importer_of(v) if isinstance(target, _Result) else None
        return from_dlpack(target) if from_dlpack else target

    def new_product(multiply: _arrays.Multiply) -> Any:
        if dtype_of(vectors).kind != "c":
            return real_product(multiply, vectors)
        return real_product(multiply, vectors.real) + 1j * real_product(multiply, vectors.imag)

    writable = out is None or (dtype_of(out).kind != "c" and not _out.is_lazy(out))
    if not isinstance(multiply, list) and result_dtype.kind != "c" and writable:
        return real_product(multiply, vectors, out)
    with selected(v):
        if isinstance(multiply, list):
            first, *others = (c * new_product(part) for c, part in multiply)
            result = sum(others, first)
        else:
            result = new_product(multiply)
        if out is None:
            return result
        out[...] = result
    return out
