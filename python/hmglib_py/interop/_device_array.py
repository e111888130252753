"""Values on a CUDA device, for the self-check and the report, which need no array library."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._devices import _Result


class DeviceArray(_Result):
    """A float64 copy of `values` on device 0. It can be points, a vector or a product's `out`."""

    def __init__(self, values: NDArray[Any]) -> None:
        super().__init__(values.shape, np.dtype(np.float64), 0)
        self._memory.upload(values.astype(np.float64).tobytes())

    def get(self) -> NDArray[np.float64]:
        """A copy on the host."""
        return np.frombuffer(self._memory.download()).reshape(self.shape)
