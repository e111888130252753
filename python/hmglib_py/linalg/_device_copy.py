"""A preconditioner in an array library, applied by gathering, multiplying and summing alone."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from .._records import Factors, SparseMatrix
from ..interop._placement import Placement

# A choice: longer chunks take fewer rounds, and more padding.
_CHUNK = 8


class _Sparse:
    """A matrix or its transpose. A row can be long, so its terms are summed in rounds of chunks."""

    def __init__(self, placement: Placement, matrix: SparseMatrix, transposed: bool) -> None:
        size = matrix.shape[transposed]
        rows, cols = (matrix.cols, matrix.rows) if transposed else (matrix.rows, matrix.cols)
        by_row = np.argsort(rows, kind="stable")
        cols, values = cols[by_row], matrix.values[by_row]
        counts = np.bincount(rows, minlength=size)
        width = int(np.clip(counts.max(initial=0), 1, _CHUNK))
        self._rounds: list[tuple[Any, Any]] = []
        while not self._rounds or len(cols) > size:
            chunks = np.maximum(-(-counts // width), 1)
            gaps = chunks * width - counts
            slots = np.arange(len(cols)) + np.repeat(np.cumsum(gaps) - gaps, counts)
            shape = (int(chunks.sum()), width)
            index, factors = np.zeros(shape, np.int64), np.zeros(shape, values.dtype)
            index.flat[slots], factors.flat[slots] = cols, values
            self._rounds.append((placement.put(index), placement.put(factors)))
            cols, values, counts = np.arange(len(index)), np.ones(len(index)), chunks

    def __call__(self, v: Any) -> Any:
        for index, factors in self._rounds:
            v = (v[index] * factors).sum(1)
        return v


class DeviceCopy:
    """Runs the steps that cpp/src/preconditioner/factors.cpp lists."""

    def __init__(self, factors: Factors, placement: Placement) -> None:
        self.placement, self._steps = placement, factors.steps
        self._products: dict[tuple[int, bool], Callable[[Any], Any]] = {}
        for number, matrix in enumerate(factors.matrices):
            dense: Any = None if isinstance(matrix, SparseMatrix) else placement.put(matrix)
            for transposed in {step.transposed for step in self._steps if step.matrix == number}:
                self._products[number, transposed] = (
                    _Sparse(placement, matrix, transposed)
                    if isinstance(matrix, SparseMatrix)
                    else functools.partial(operator.matmul, dense.T if transposed else dense)
                )

    def apply(self, v: Any) -> Any:
        columns = [self._apply_to_column(v[:, k]) for k in range(v.shape[1])]
        return self.placement.library.stack(columns, 1) if columns else v

    def _apply_to_column(self, v: Any) -> Any:
        vectors = {0: v}
        for matrix, transposed, source, target in self._steps:
            product = self._products[matrix, transposed](vectors[source])
            vectors[target] = vectors[target] + product if target in vectors else product
        return vectors[self._steps[-1].target]
