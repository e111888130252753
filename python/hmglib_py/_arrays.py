"""Arrays as people bring them: in by DLPack, and back out in the caller's own type."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

# JAX takes host memory without a copy only on this boundary.
_ALIGNMENT = 64


def capsule(array: Any, **keywords: int) -> object:
    """The array's DLPack capsule, versioned where its library can do that."""
    try:
        return array.__dlpack__(max_version=(1, 0), **keywords)
    except TypeError:
        return array.__dlpack__(**keywords)


def _is_torch(array: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(array, torch.Tensor)


def _as_numpy(array: Any, name: str) -> NDArray[Any]:
    if "numpy.ma" in sys.modules and isinstance(array, np.ma.MaskedArray) and array.mask.any():
        row = np.nonzero(np.atleast_1d(array.mask))[0][0]
        raise ValueError(f"{name} has a masked value in row {row}")
    if _is_torch(array):
        array = array.detach().resolve_conj().resolve_neg()
        if array.is_floating_point() and array.element_size() < 4:
            array = array.float()
    if hasattr(array, "__dlpack__") and not isinstance(array, np.ndarray):
        return np.from_dlpack(array)
    if hasattr(array, "toarray"):
        raise TypeError(f"{name} is sparse; pass {name}.toarray()")
    try:
        result = np.asarray(array)
        if result.dtype == object:
            # A table with missing values, or with columns of several types.
            missing = array.isna() if hasattr(array, "isna") else False
            return np.where(missing, np.nan, result).astype(float)
        return result
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must be a rectangular array of numbers: {error}") from None


def numbers(array: Any, name: str) -> NDArray[Any]:
    """A float32, float64 or complex array of one or two axes: a view, wherever one will do."""
    result = _as_numpy(array, name)
    kind, size = result.dtype.kind, result.dtype.itemsize
    if kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {result.dtype}")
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


def _library_of(array: Any) -> Callable[[Any], Any] | None:
    """The from_dlpack of the array's library, unless NumPy's arrays are the right answer."""
    if isinstance(array, np.ndarray) or not hasattr(array, "__dlpack__"):
        return None
    if _is_torch(array):
        library = sys.modules["torch"]
    elif hasattr(array, "__array_namespace__"):
        library = array.__array_namespace__()
    else:
        return None
    return getattr(library, "from_dlpack", None)


def like(original: Any, result: Any) -> Any:
    """`result` in the array type of `original`, without a copy."""
    from_dlpack = _library_of(original)
    return from_dlpack(result) if from_dlpack else result


def _allocate(shape: tuple[int, ...], dtype: np.dtype[Any], original: Any) -> NDArray[Any]:
    if not _library_of(original):
        return np.empty(shape, dtype)
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def product_shape(matrix: tuple[int, int], v: tuple[int, ...]) -> tuple[int, ...]:
    if v[0] != matrix[1]:
        raise ValueError(f"v has shape {v}, but the matrix has shape {matrix}")
    return (matrix[0], *v[1:])


def check_out(out: Any) -> None:
    if not hasattr(out, "__dlpack__"):
        raise TypeError(f"out must be an array, not {type(out).__name__}")
    if getattr(out, "requires_grad", False):
        raise ValueError("out requires a gradient, so it cannot be written in place")


def check_fit(
    out_shape: tuple[int, ...],
    out_dtype: np.dtype[Any],
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    narrow: bool,
) -> None:
    """That `out` can hold a product of this shape and dtype."""
    if out_shape != shape:
        raise ValueError(f"out has shape {out_shape}, but the product has shape {shape}")
    if not np.can_cast(np.result_type(np.float32, 1j if dtype.kind == "c" else 1), out_dtype):
        raise TypeError(f"out has dtype {out_dtype}, but the product has dtype {dtype}")
    if not narrow and not np.can_cast(np.float64, out_dtype):
        raise TypeError(f"out has dtype {out_dtype}, whose rounding would exceed the tolerance")


def _writable(out: Any, shape: tuple[int, ...], dtype: np.dtype[Any], narrow: bool) -> NDArray[Any]:
    """A NumPy view of the caller's `out`."""
    check_out(out)
    target = np.asarray(out) if isinstance(out, np.ndarray) else np.from_dlpack(out)
    check_fit(target.shape, target.dtype, shape, dtype, narrow)
    if not target.flags.writeable:
        raise ValueError("out is read-only")
    return target


def _real_columns(array: NDArray[Any]) -> NDArray[Any]:
    """Complex vectors as twice as many real ones."""
    columns = np.ascontiguousarray(array[:, None] if array.ndim == 1 else array)
    return columns.view(array.real.dtype)


def product(
    multiply: Callable[[object, object], None],
    shape: tuple[int, int],
    dtype: np.dtype[Any],
    v: Any,
    out: Any = None,
    narrow_out: bool = True,
) -> Any:
    """Calls multiply(v, out) on real capsules, for a matrix of this shape and dtype.

    `narrow_out` says whether `out` may be float32.
    """
    vectors = numbers(v, "v")
    result_shape = product_shape(shape, vectors.shape)
    result_dtype = np.result_type(dtype, vectors.dtype)
    target = None if out is None else _writable(out, result_shape, result_dtype, narrow_out)
    is_complex = result_dtype.kind == "c"
    if target is None or is_complex or not _is_native(target, result_dtype):
        result = _allocate(result_shape, result_dtype, v)
    else:
        result = target
    if is_complex:
        multiply(capsule(_real_columns(vectors)), capsule(_real_columns(result)))
    else:
        multiply(capsule(vectors), capsule(result))
    if target is None:
        return like(v, result)
    if result is not target:
        target[...] = result
    return out
