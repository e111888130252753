"""What the solvers ask of a matrix."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .. import _cpu
from .._records import KernelDescription, MatrixFacts, SampledProduct
from ..interop import _arrays
from ..interop._placement import Floats
from ..matrix._hmatrix import HMatrix

# A kernel, or a native matrix that has it.
NativeKernel: TypeAlias = "KernelDescription | _cpu.Matrix"


class Operator:
    """A square matrix, of whose vectors this process holds `rows` of the `size` rows.

    A matrix that is spread over processes returns its own from a method `_operator()`. Every
    process then calls `apply`, `sample` and `total` in the same sequence.
    """

    is_complex = False

    def __init__(self, size: int, rows: int, facts: MatrixFacts) -> None:
        self.size, self.rows, self.facts = size, rows, facts

    def apply(self, v: Any) -> Any:
        """K v for float64 or complex128 columns, wherever they live."""
        raise NotImplementedError

    def sample(self, v: Floats) -> SampledProduct:
        """Some of this process's rows, spread evenly, and there the exact matrix times v."""
        raise NotImplementedError

    def diagonal_block(self) -> tuple[NativeKernel, Floats] | None:
        """The kernel and this process's points, or None unless rows and columns share points."""
        raise NotImplementedError

    def principal_blocks(self) -> Callable[[NDArray[np.int64]], NDArray[Any]]:
        """What gives the exact A[s, s] for each row s of some indices. Only an HMatrix has it."""
        raise NotImplementedError

    def own_preconditioner(self, shift: Floats, progress: bool) -> Any:
        """One that serves better than that of the diagonal block, or None."""
        return None

    def total(self, values: Floats) -> Floats:
        """The sum over all processes, which must be the same on each to the last bit."""
        return values

    def together(self) -> AbstractContextManager[Any]:
        """Wraps local work, so that an exception in it can be raised on every process."""
        return nullcontext()


class _Whole(Operator):
    def __init__(self, matrix: HMatrix) -> None:
        if matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"K must be square, not of shape {matrix.shape}")
        facts = _cpu.matrix_facts(matrix._terms[0][1])
        self._matrix, self.is_complex = matrix, matrix._is_complex
        if self.is_complex:
            facts = facts._replace(symmetric=False, semidefinite=False)
        super().__init__(*matrix.shape, facts)

    def apply(self, v: Any) -> Any:
        return self._matrix.matvec(v)

    def sample(self, v: Floats) -> SampledProduct:
        total, matrix = None, self._matrix
        columns = np.ascontiguousarray(v).view(np.float64)
        for coefficient, part in matrix._terms:
            # The rows depend on their number alone.
            rows, values = _cpu.sample_product(part, _arrays.capsule(columns), matrix._transposed)
            values = values.view(v.dtype) * (1 if coefficient is None else coefficient)
            total = values if total is None else total + values
        assert total is not None
        return SampledProduct(rows, total)

    def diagonal_block(self) -> tuple[NativeKernel, Floats] | None:
        native = self._matrix._terms[0][1]
        return (native, _cpu.row_points(native)) if self.facts.square else None

    def principal_blocks(self) -> Callable[[NDArray[np.int64]], NDArray[Any]]:
        # Each part has its own points, which it may have turned.
        terms = [(c, part, _cpu.row_points(part)) for c, part in self._matrix._terms]

        def blocks(sets: NDArray[np.int64]) -> NDArray[Any]:
            indices, (count, size) = sets.ravel(), sets.shape
            total, out = np.zeros((count, size, size), complex), np.empty((count * size, size))
            for coefficient, part, x in terms:
                some = x[indices]
                arrays = _arrays.capsule(some), _arrays.capsule(some), _arrays.capsule(out)
                _cpu.principal_blocks(part, *arrays, self.facts.threads, count, indices)
                total += (1 if coefficient is None else coefficient) * out.reshape(total.shape)
            return total.swapaxes(1, 2) if self._matrix._transposed else total

        return blocks


def shifts_for(matrix: Any, operator: Operator, shift: Any) -> NDArray[Any]:
    """One per point, in the dtype of the system."""
    shifts = _arrays.diagonal(shift, operator.rows, real=not isinstance(matrix, HMatrix))
    return shifts.astype(np.complex128) if operator.is_complex else shifts


def operator_of(matrix: Any) -> Operator:
    if hasattr(matrix, "_operator"):
        own: Operator = matrix._operator()
        return own
    if not isinstance(matrix, HMatrix):
        raise TypeError(f"K must be an HMatrix, not {type(matrix).__name__}")
    return _Whole(matrix)
