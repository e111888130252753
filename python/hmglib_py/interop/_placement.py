"""Where a solve's vectors live: in NumPy arrays, or on a device in the caller's own library."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from . import _arrays, _devices
from ._libraries import download, lacks_float64, on_device

Floats: TypeAlias = NDArray[np.float64]


def to_host(array: Any) -> Any:
    return download(array) if on_device(array) else array


@dataclass(frozen=True)
class Placement:
    """An array library and one of its devices."""

    library: Any = np
    device: Any = None

    @classmethod
    def of(cls, array: Any) -> Placement:
        """The host, also for an array whose library would compute in float32."""
        if not on_device(array) or lacks_float64(array):
            return cls()
        return cls(_devices.namespace_of(array), array.device)

    @property
    def host(self) -> bool:
        return self.library is np

    def put(self, values: Any) -> Any:
        """Host values as an array here, of the dtype that NumPy gives them."""
        if self.host:
            return np.asarray(values)
        return _devices.upload(values, self.library, self.device)

    def columns(self, array: Any, name: str, rows: int, is_complex: bool = False) -> Any:
        """The float64 array here with two axes. A complex column becomes two real ones.

        If `is_complex`, it is the complex128 array instead.
        """
        if self.host or not on_device(array):
            array = _arrays.numbers(array, name)
        elif (
            _devices.dtype_of(array := _devices.numbers(array, name)).kind == "c" and not is_complex
        ):
            raise TypeError(f"{name} is complex; on a device, pass its two parts as columns")
        if array.shape[0] != rows:
            raise ValueError(f"{name} has shape {tuple(array.shape)}, but there are {rows} rows")
        array = array[:, None] if array.ndim == 1 else array
        if isinstance(array, np.ndarray) and is_complex:
            return self.put(np.ascontiguousarray(array, np.complex128))
        if isinstance(array, np.ndarray):
            wide = np.ascontiguousarray(array, np.result_type(array, np.float64))
            return self.put(wide.view(np.float64))
        wanted = self.library.complex128 if is_complex else self.library.float64
        return self.library.asarray(array, dtype=wanted)

    def like(self, original: Any, columns: Any) -> Any:
        """Undoes `columns`, for a result that is to resemble `original`."""
        if not self.host:
            return columns.reshape(original.shape)
        model = _arrays.numbers(original, "the vector")
        if model.dtype.kind == "c":
            columns = np.ascontiguousarray(columns).view(np.complex128)
        return _arrays.like(original, columns.reshape(model.shape))
