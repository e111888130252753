"""What sets torch, CuPy and JAX apart. None is imported here: the caller's array shows it is in."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

# DLPack's device types that the host can read.
_HOST, _PINNED = 1, 3
# Those that a product takes as they are.
NATIVE_DTYPES = ("float32", "float64", "complex64", "complex128")
_TABLES = ("pandas", "polars", "pyarrow", "xarray")


def library_of(array: Any) -> str:
    """The name of the array's library if it needs special care, also for a subclass's instance."""
    for name, kind in (("torch", "Tensor"), ("cupy", "ndarray"), ("jax", "Array")):
        if isinstance(array, getattr(sys.modules.get(name), kind, ())):
            return name
    return ""


def table_library_of(array: Any) -> str:
    """The same for the libraries of tables and labelled arrays."""
    packages = (kind.__module__.partition(".")[0] for kind in type(array).__mro__)
    return next((name for name in packages if name in _TABLES), "")


def refuse_pandas_product(matrix: object) -> Any:
    """As `__array_interface__`, gives `table @ matrix` a message. To all else it does not exist.

    pandas never leaves a product to __rmatmul__. It calls numpy.asarray on the matrix, and then
    fails on an index. An __array__ that refused all callers would break arrays of matrices.
    """
    caller = sys._getframe(1)
    if caller.f_code.co_name == "dot" and caller.f_globals["__name__"].startswith("pandas."):
        raise TypeError("pandas cannot multiply by an HMatrix; write v.to_numpy() @ K")
    raise AttributeError("__array_interface__")


def speaks_dlpack(array: Any) -> bool:
    """Whether this is an array of a library other than NumPy, and not a table's column."""
    if isinstance(array, np.ndarray) or table_library_of(array):
        return False
    return hasattr(array, "__dlpack__")


def is_masked_tensor(array: Any) -> bool:
    return hasattr(type(array), "get_mask") and library_of(array) == "torch"


def on_device(array: Any) -> bool:
    array = array.get_data() if is_masked_tensor(array) else array
    locate = getattr(array, "__dlpack_device__", None) if speaks_dlpack(array) else None
    return locate is not None and locate()[0] not in (_HOST, _PINNED)


def selected(array: Any) -> contextlib.AbstractContextManager[object]:
    """Makes the array's device the current one, whose stream torch and CuPy go by."""
    library = library_of(array)
    if library == "torch":
        return sys.modules["torch"].cuda.device(array.device)  # type: ignore[no-any-return]
    if library == "cupy":
        return sys.modules["cupy"].cuda.Device(array.device.id)  # type: ignore[no-any-return]
    return contextlib.nullcontext()


def dtype_name(array: Any) -> str:
    return str(array.dtype).rpartition(".")[2]


def lacks_float64(array: Any) -> bool:
    """Whether the array's library rounds 64 bits to 32, as JAX does without jax_enable_x64."""
    if library_of(array) != "jax":
        return False
    return bool(sys.modules["jax"].dtypes.canonicalize_dtype(np.float64) != np.float64)


def with_float64(array: Any) -> contextlib.AbstractContextManager[object]:
    """Lets the array's library make float64 arrays on this thread."""
    if not lacks_float64(array):
        return contextlib.nullcontext()
    jax = sys.modules["jax"]
    owner = jax if hasattr(jax, "enable_x64") else jax.experimental
    return owner.enable_x64(True)  # type: ignore[no-any-return]


def importer_of(array: Any) -> Callable[[Any], Any] | None:
    """The from_dlpack of the array's library, unless NumPy's arrays are the right answer."""
    if not speaks_dlpack(array):
        return None
    if library_of(array) == "torch":
        library = sys.modules["torch"]
    elif hasattr(array, "__array_namespace__"):
        library = array.__array_namespace__()
    else:
        return None
    return getattr(library, "from_dlpack", None)


def plain_tensor(tensor: Any) -> Any:
    """A torch tensor whose memory holds its values, in a dtype that NumPy has."""
    tensor = tensor.get_data() if is_masked_tensor(tensor) else tensor
    tensor, given = tensor.detach().resolve_conj().resolve_neg(), dtype_name(tensor)
    if given in NATIVE_DTYPES:
        return tensor
    if "float" in given or "complex" in given:
        return tensor.to(
            getattr(sys.modules["torch"], "float32" if "float" in given else "complex64")
        )
    return tensor


def download(array: Any) -> Any:
    """A device's array as a NumPy array."""
    if hasattr(array, "cpu"):
        return plain_tensor(array).cpu().numpy()
    return array.get() if hasattr(array, "get") else np.asarray(array)
