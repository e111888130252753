"""What the solvers ask of a matrix."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias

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

    def __init__(self, size: int, rows: int, facts: MatrixFacts) -> None:
        self.size, self.rows, self.facts = size, rows, facts

    def apply(self, v: Any) -> Any:
        """K v for float64 columns, wherever they live."""
        raise NotImplementedError

    def sample(self, v: Floats) -> SampledProduct:
        """Some of this process's rows, spread evenly, and there the exact matrix times v."""
        raise NotImplementedError

    def diagonal_block(self) -> tuple[NativeKernel, Floats] | None:
        """The kernel and this process's points, or None unless rows and columns share points."""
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
        super().__init__(*matrix.shape, _cpu.matrix_facts(matrix._native))
        self._matrix = matrix

    def apply(self, v: Any) -> Any:
        return self._matrix.matvec(v)

    def sample(self, v: Floats) -> SampledProduct:
        matrix = self._matrix
        return _cpu.sample_product(matrix._native, _arrays.capsule(v), matrix._transposed)

    def diagonal_block(self) -> tuple[NativeKernel, Floats] | None:
        native = self._matrix._native
        return (native, _cpu.row_points(native)) if self.facts.square else None


def operator_of(matrix: Any) -> Operator:
    if hasattr(matrix, "_operator"):
        own: Operator = matrix._operator()
        return own
    if not isinstance(matrix, HMatrix):
        raise TypeError(f"K must be an HMatrix, not {type(matrix).__name__}")
    return _Whole(matrix)
