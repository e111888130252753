"""Arrays on the host: in by DLPack, and back out in the caller's own type."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from . import _out
from ._libraries import importer_of, lacks_float64
from ._reading import read

if TYPE_CHECKING:
    from typing_extensions import CapsuleType

# Writes the product with the vectors in its first argument to its second.
Multiply: TypeAlias = "Callable[[CapsuleType, CapsuleType], None]"
# That of a real matrix, or for a complex one, the coefficients and products of its real parts.
Action: TypeAlias = "Multiply | list[tuple[complex, Multiply]]"

# JAX takes host memory without a copy only on this boundary.
_ALIGNMENT = 64
# A vector whose largest entry lies between these loses only rounding in float32.
_FLOAT32_SMALLEST, _FLOAT32_LARGEST = 1e-30, float(np.finfo(np.float32).max)


def capsule(array: Any, **keywords: int) -> CapsuleType:
    """The array's DLPack capsule, versioned where its library can do that."""
    export: Callable[..., CapsuleType] = array.__dlpack__
    try:
        return export(max_version=(1, 0), **keywords)
    except TypeError:
        return export(**keywords)


def numbers(array: Any, name: str) -> NDArray[Any]:
    """A float32, float64 or complex array of one or two axes: a view, wherever one will do."""
    result = read(array, name)
    kind, size = result.dtype.kind, result.dtype.itemsize
    if result.ndim not in (1, 2):
        raise ValueError(f"{name} must have one or two axes, not shape {result.shape}")
    if kind == "c":
        dtype: type = np.complex64 if size == 8 else np.complex128
    else:
        dtype = np.float32 if kind == "f" and size <= 4 else np.float64
    return result if _is_native(result, dtype) else np.array(result, dtype, order="C")


def _is_native(array: NDArray[Any], dtype: Any) -> bool:
    whole_strides = all(stride % array.itemsize == 0 for stride in array.strides)
    return bool(array.dtype == dtype and array.flags.aligned and whole_strides)


def points(array: Any, name: str) -> NDArray[Any]:
    result = numbers(array, name)
    check_real(result.dtype, name)
    return result


def check_real(dtype: np.dtype[Any], name: str) -> None:
    if dtype.kind == "c":
        raise TypeError(f"{name} is complex; pass the real and imaginary parts as two axes")


def diagonal(shift: Any, rows: int, name: str = "shift", *, real: bool = True) -> NDArray[Any]:
    """A number, or one per point, as a new array with an entry per point."""
    values = numbers(np.atleast_1d(read(shift, name)), name)
    if real and values.dtype.kind == "c":
        raise TypeError(f"{name} must be real")
    if values.shape not in ((1,), (rows,)):
        raise ValueError(f"{name} must be a number or of shape ({rows},), not {values.shape}")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} has a NaN or infinite value")
    return np.array(np.broadcast_to(values, rows), np.result_type(values, np.float64))


def kept_by(original: Any, result: NDArray[Any], narrow: bool) -> NDArray[Any] | None:
    """`result` as the library of `original` can hold it, or None if digits would be lost.

    `narrow` says whether the precision of float32 is enough. Its range may still not be.
    """
    if not lacks_float64(original) or np.finfo(result.dtype).bits == 32:
        return result
    if not narrow:
        return None
    sizes = np.abs(result).max(axis=0, initial=0.0)
    if ((sizes > _FLOAT32_LARGEST) | ((sizes > 0) & (sizes < _FLOAT32_SMALLEST))).any():
        return None
    return result.astype(np.complex64 if result.dtype.kind == "c" else np.float32)


def like(original: Any, result: NDArray[Any], narrow: bool = False) -> Any:
    """`result` in the array type of `original`, unless that would lose digits."""
    from_dlpack, kept = importer_of(original), kept_by(original, result, narrow)
    return result if from_dlpack is None or kept is None else from_dlpack(kept)


def _allocate(shape: tuple[int, ...], dtype: np.dtype[Any], original: Any) -> NDArray[Any]:
    if not importer_of(original):
        return np.empty(shape, dtype)
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def product_shape(matrix: tuple[int, int], v: tuple[int, ...]) -> tuple[int, ...]:
    if v[0] != matrix[1]:
        raise ValueError(f"v has shape {v}, but the matrix has shape {matrix}")
    return (matrix[0], *v[1:])


def _real_columns(array: NDArray[Any]) -> NDArray[Any]:
    """Complex vectors as twice as many real ones."""
    columns = np.ascontiguousarray(array[:, None] if array.ndim == 1 else array)
    return columns.view(array.real.dtype)


def product(
    multiply: Action,
    shape: tuple[int, int],
    dtype: np.dtype[Any],
    v: Any,
    out: Any = None,
    narrow_out: bool = True,
) -> Any:
    """Calls multiply(v, out) on real capsules, for a matrix of this shape and dtype.

    `narrow_out` says whether rounding the result to float32 keeps the tolerance.
    """
    vectors = numbers(v, "v")
    result_shape = product_shape(shape, vectors.shape)
    result_dtype = np.result_type(dtype, vectors.dtype)
    target = None
    if out is not None:
        _out.check(out, result_shape, result_dtype, narrow_out)
        target = None if _out.is_lazy(out) else _out.host_view(out)
        _out.announce_write(out)
    is_complex = result_dtype.kind == "c"
    if target is None or is_complex or not _is_native(target, result_dtype):
        result = _allocate(result_shape, result_dtype, v)
    else:
        result = target
    if isinstance(multiply, list):
        wide = np.dtype(np.float64)
        with np.errstate(all="ignore"):  # a real matrix hands on NaN and infinity silently too
            result[...] = sum(c * product(part, shape, wide, vectors) for c, part in multiply)
    elif is_complex:
        multiply(capsule(_real_columns(vectors)), capsule(_real_columns(result)))
    else:
        multiply(capsule(vectors), capsule(result))
    if out is None:
        return like(v, result, narrow_out)
    if target is None:
        out[...] = like(out, result)
    elif result is not target:
        target[...] = result
    _out.unmask(out)
    return out
