"""The vector operations that the native Krylov methods call; see cpp/src/krylov/krylov.hpp."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _cpu
from .._progress import Report, progress_bar
from .._records import SolveOutcome, SolveTask
from ..interop._placement import Floats, Placement, to_host
from ._operator import Operator


class System:
    """K + diag(shift), on (rows, k) arrays of the shift's dtype. It serves one solve at a time."""

    def __init__(
        self,
        operator: Operator,
        shift: NDArray[Any],
        inverse: Callable[[Any], Any],
        placement: Placement,
    ) -> None:
        self.operator, self.rows = operator, operator.rows
        self._shift = placement.put(shift[:, None]) if shift.any() else None
        self._is_complex = shift.dtype.kind == "c"
        self._negative_shifts = np.count_nonzero(shift.real < 0)
        self._inverse = inverse
        self._placement = placement
        self._last: tuple[Any, Any] = (None, None)
        self._errors: Floats | None = None
        self._report: Report | None = None

    def solve(
        self,
        b: Any,
        guess: Any,
        *,
        rtol: float,
        max_iterations: int,
        repeats: int,
        progress: bool,
    ) -> SolveOutcome:
        operator = self.operator
        all_repeats, negative = operator.total(np.array([repeats, self._negative_shifts], float))
        task = SolveTask(
            size=operator.size,
            symmetric=operator.facts.symmetric and not self._is_complex,
            semidefinite=operator.facts.semidefinite and not negative and not self._is_complex,
            tol=operator.facts.tol,
            repeats=int(all_repeats),
            rtol=rtol,
            max_iterations=max_iterations,
        )
        # A singular system can overflow. The verdict reports that.
        with progress_bar(progress) as self._report, np.errstate(all="ignore"):
            run = _cpu.checked_complex_solve if self._is_complex else _cpu.checked_solve
            return run(self, b, guess, task)

    def apply(self, v: Any) -> Any:
        product = self.operator.apply(v)
        self._last, self._errors = (v, product), None
        return product if self._shift is None else product + self._shift * v

    def precondition(self, v: Any) -> Any:
        return self._inverse(v)

    def combine(self, a: Sequence[complex], u: Any, b: Sequence[complex], v: Any) -> Any:
        if not any(b):
            return self._placement.put(a) * u
        result = self._placement.put(b) * v
        result += u if all(factor == 1 for factor in a) else self._placement.put(a) * u
        return result

    def dot(self, u: Any, v: Any) -> list[float]:
        if self._is_complex:
            return [value.real for value in self.complex_dot(u, v)]
        return self.total(self._placement.library.einsum("ij,ij->j", u, v))

    def complex_dot(self, u: Any, v: Any) -> list[complex]:
        """Complex systems are never spread over processes."""
        sums = self._placement.library.einsum("ij,ij->j", u.conj(), v)
        return [complex(value) for value in to_host(sums)]

    def sizes(self, v: Any) -> list[float]:
        return self.total(abs(v).sum(0))

    def sampled_errors(self) -> Floats:
        """(A - K) v on sampled rows, for the v of the last product; its moduli if it is complex."""
        if self._errors is None:
            v, product = self._last
            rows, exact = self.operator.sample(to_host(v))
            errors = exact - to_host(product[self._placement.put(rows)])
            self._errors = np.abs(errors) if self._is_complex else errors
        return self._errors

    def deviation(self) -> Floats:
        """An estimate of ‖(A - K) v‖ in each column, for the same v."""
        return np.array(_cpu.deviation(self))

    def total(self, values: Any) -> list[float]:
        return [float(value) for value in self.operator.total(np.asarray(to_host(values)))]

    def report(self, done: float) -> None:
        if self._report:
            self._report("solving", done)
