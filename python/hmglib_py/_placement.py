"""Where a solve's vectors live: in NumPy arrays, or on a device in the caller's own library."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from . import _arrays, _devices
from ._devices import on_device

Floats: TypeAlias = NDArray[np.float64]


def to_host(array: Any) -> Any:
    if isinstance(array, np.ndarray) or not on_device(array):
        return array
    if hasattr(array, "cpu"):
        return array.detach().cpu().numpy()
    return array.get() if hasattr(array, "get") else np.asarray(array)


@dataclass(frozen=True)
class Placement:
    """An array library and one of its devices."""

    library: Any = np
    device: Any = None

    @classmethod
    def of(cls, array: Any) -> Placement:
        if isinstance(array, np.ndarray) or not on_device(array):
            return cls()
        if hasattr(array, "__array_namespace__"):
            return cls(array.__array_namespace__(), array.device)
        return cls(sys.modules[type(array).__module__.partition(".")[0]], array.device)

    @property
    def host(self) -> bool:
        return self.library is np

    def put(self, values: Any) -> Any:
        """Host values as an array here, of the dtype that NumPy gives them."""
        if self.host:
            return np.asarray(values)
        if self.library.__name__ == "cupy":
            with self.device:
                return self.library.asarray(values)
        return self.library.asarray(np.array(values), device=self.device)

    def columns(self, array: Any, name: str, rows: int) -> Any:
        """The float64 array here with two axes. A complex column becomes two real ones."""
        if self.host or not on_device(array):
            array = _arrays.numbers(to_host(array), name)
        elif _devices.dtype_of(array := _devices.numbers(array, name)).kind == "c":
            raise TypeError(f"{name} is complex; on a device, pass its two parts as columns")
        if array.shape[0] != rows:
            raise ValueError(f"{name} has shape {tuple(array.shape)}, but there are {rows} rows")
        array = array[:, None] if array.ndim == 1 else array
        if isinstance(array, np.ndarray):
            wide = np.ascontiguousarray(array, np.result_type(array, np.float64))
            return self.put(wide.view(np.float64))
        return self.library.asarray(array, dtype=self.library.float64)

    def like(self, original: Any, columns: Any) -> Any:
        """Undoes `columns`, for a result that is to resemble `original`."""
        if not self.host:
            return columns.reshape(original.shape)
        model = _arrays.numbers(original, "the vector")
        if model.dtype.kind == "c":
            columns = np.ascontiguousarray(columns).view(np.complex128)
        return _arrays.like(original, columns.reshape(model.shape))
