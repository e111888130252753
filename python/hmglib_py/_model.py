"""A kernel expansion on scattered points: its matrices, and its values at other points."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import _arrays, _cpu
from ._kernels import Kernel, describe
from ._matrix import HMatrix, direct
from ._options import native_options
from ._placement import Floats
from ._preconditioner import Preconditioner

# Up to this many rows or columns, summing directly is faster than compressing first.
_DIRECT_POINTS = 4096
# A fit makes few products, so that storing more bytes than this would gain little.
_STORED = 4 * 2**30
_OPTIONS = {"backend", "threads", "max_memory", "store", "format", "eta", "leaf_size", "split"}


@dataclass(frozen=True, eq=False)
class Model:
    """The matrix A + diag(shift) of a kernel on the points `x`, before anything is built."""

    kernel: Kernel
    x: Floats
    shift: Floats
    shift_name: str  # what the user calls the shift
    options: dict[str, Any]  # for HMatrix
    progress: bool

    def __post_init__(self) -> None:
        unknown = sorted(self.options.keys() - _OPTIONS)
        if unknown:
            raise ValueError(f"matrix_options takes {sorted(_OPTIONS)}, but not {unknown[0]!r}")
        if (self.shift < 0).any():
            raise ValueError(f"{self.shift_name} must not be negative")

    @property
    def threads(self) -> int:
        """0 for the default."""
        return int(native_options(threads=self.options.get("threads")).get("threads", 0))

    def block(self, rows: Floats, cols: Floats) -> Floats:
        """Exact kernel values, without the shift."""
        out = np.empty((len(rows), len(cols)))
        _cpu.kernel_block(
            describe(self.kernel), *map(_arrays.capsule, (rows, cols, out)), self.threads
        )
        return out

    def dense(self, indices: Any = slice(None)) -> Floats:
        """The shifted matrix on some of the points."""
        matrix = self.block(self.x[indices], self.x[indices])
        matrix.flat[:: len(matrix) + 1] += self.shift[indices]
        return matrix

    def compress(self, tol: float) -> HMatrix:
        options: dict[str, Any] = {"tol": tol, "progress": self.progress, **self.options}
        if not {"store", "max_memory"} & options.keys() and _cpu.available_memory() > 2 * _STORED:
            # What the matrix cannot do without may be more.
            with contextlib.suppress(MemoryError):
                return HMatrix(self.kernel, self.x, max_memory=_STORED, **options)
        return HMatrix(self.kernel, self.x, **options)

    def preconditioner(self) -> Preconditioner:
        return Preconditioner._from_points(
            describe(self.kernel), self.x, self.shift, self.threads, self.progress
        )

    def evaluate(self, targets: Floats, weights: Floats, tol: float) -> Floats:
        """The sum over the points of kernel(target, point) times the point's row of `weights`."""
        if min(len(targets), len(self.x)) <= _DIRECT_POINTS:
            where = {name: self.options.get(name) for name in ("backend", "threads")}
            values = direct(self.kernel, targets, weights, self.x, progress=self.progress, **where)
        else:
            # For a single product, storing blocks would only cost memory.
            options: dict[str, Any] = {**self.options, "store": "none", "progress": self.progress}
            values = HMatrix(self.kernel, targets, self.x, tol=tol, **options) @ weights
        return np.asarray(values)

    def reject_repeats(self) -> None:
        """Raises LinAlgError if two points without a shift coincide."""
        rows = np.flatnonzero(self.shift == 0)
        rows = rows[np.lexsort(self.x[rows].T)]
        repeats = np.flatnonzero((self.x[rows[1:]] == self.x[rows[:-1]]).all(axis=1))
        if len(repeats):
            first, second = rows[repeats[0] : repeats[0] + 2]
            raise np.linalg.LinAlgError(
                f"Singular matrix: {len(repeats)} repeated points have no {self.shift_name}, such "
                f"as rows {first} and {second}; merge them, or increase {self.shift_name}"
            )
