"""A distributed matrix as the solvers see it."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .. import _arrays, _cpu
from .._operator import Operator
from .._placement import Floats

if TYPE_CHECKING:
    from ._matrix import HMatrix

# An answer is checked on about so many rows in all, and on at least so many of each rank.
_CHECKED_ROWS, _CHECKED_ROWS_PER_RANK = 512, 8


class SharedOperator(Operator):
    def __init__(self, matrix: HMatrix) -> None:
        facts = _cpu.matrix_facts(matrix._native.whole)
        if not facts["square"]:
            raise ValueError("K must be built without y, so that x and b lie on the same ranks")
        self.size, self.rows = matrix.shape[0], len(matrix.row_indices)
        self.tol, self.threads = facts["tol"], facts["threads"]
        self.symmetric, self.semidefinite = facts["symmetric"], facts["semidefinite"]
        self._matrix, self._dimension = matrix, facts["dimension"]

    def apply(self, v: Any) -> Any:
        return self._matrix.matvec(v)

    def sample(self, v: Floats) -> tuple[NDArray[np.int64], Floats]:
        matrix = self._matrix
        with matrix._call("a check of exact rows"):
            count = max(_CHECKED_ROWS * self.rows // self.size, _CHECKED_ROWS_PER_RANK)
            edges = np.unique(np.arange(count + 1) * self.rows // count)
            rows = np.random.default_rng(matrix._team.rank).integers(edges[:-1], edges[1:])
            exact = matrix._native.exact_rows(rows, _arrays.capsule(v), matrix._transposed)
            return rows, np.array(exact).reshape(len(rows), v.shape[1])

    def points(self) -> Floats:
        axes = np.frombuffer(self._matrix._native.points()).reshape(self._dimension, -1)
        return axes[:, : self.rows].T

    def diagonal_block(self) -> tuple[object, Floats]:
        return self._matrix._native.kernel_for(self._matrix.row_indices), self.points()

    def own_preconditioner(self, shift: Floats, progress: bool) -> Any:
        from ._preconditioner import Preconditioner

        return Preconditioner(self._matrix, shift, progress=progress)

    def total(self, values: Floats) -> Floats:
        total: Floats = self._matrix._team.total(values)
        return total

    def together(self) -> AbstractContextManager[None]:
        return self._matrix._call("a solve")
