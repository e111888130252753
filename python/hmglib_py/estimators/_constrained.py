"""The system (A + D) w + P c = b with Pᵀw = 0, where P has orthonormal columns.

With the projection Π = I - P Pᵀ it is Π (A + D) w = Π b on the null space of Pᵀ. A conditionally
definite kernel is definite there, so projected conjugate gradients apply, with no basis of that
space: Gould, Hribar and Nocedal, "On the solution of equality constrained quadratic programming
problems arising in optimization", SIAM J. Sci. Comput. 23 (2001). P is called the tail.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..interop._placement import Floats, Placement
from ..linalg._operator import Operator
from ..linalg._system import System
from ._columns import project, root_mean_square

_PER_COLUMN = ("weights", "values", "residuals", "deviations")


@dataclass(frozen=True, eq=False)
class Iterate:
    weights: Floats
    values: Floats
    residuals: Floats  # against the exact matrix: a root mean square per column
    deviations: Floats  # their part that comes from compression
    tol: float = 0.0  # of that compression
    iterations: int = 0
    indefinite: bool = False
    exhausted: bool = False  # it stopped at the limit on iterations
    rounding: Floats | None = None  # the weights' errors, if refinement ended on them
    smoothed: bool = False  # by a nugget, which the values and residuals leave out

    def part(self, columns: NDArray[Any]) -> Iterate:
        arrays = {name: getattr(self, name)[..., columns] for name in _PER_COLUMN}
        return replace(self, rounding=None, **arrays)

    def with_part(self, columns: NDArray[np.intp], part: Iterate) -> Iterate:
        """A copy in which these columns are replaced."""
        if len(columns) in (0, len(self.residuals)):
            return part if len(columns) else self
        arrays = {name: getattr(self, name).copy() for name in _PER_COLUMN}
        for name, array in arrays.items():
            array[..., columns] = getattr(part, name)
        return replace(self, tol=min(self.tol, part.tol), rounding=None, **arrays)


class ConstrainedSystem(System):
    """The system on the vectors that are orthogonal to the orthonormal columns of `tail`."""

    def __init__(
        self, operator: Operator, shift: Floats, inverse: Callable[[Floats], Floats], tail: Floats
    ) -> None:
        super().__init__(operator, shift, inverse, Placement())
        self._tail = tail

    def apply(self, v: Floats) -> Floats:
        self._input = v
        self._unprojected: Floats = super().apply(v)
        return project(self._tail, self._unprojected)

    def judge(self, x: Floats, b: Floats) -> Iterate:
        """For the x of which the last product took a scaled copy."""
        sizes = np.abs(self._input).max(axis=0)
        factors = np.abs(x).max(axis=0) / np.where(sizes > 0, sizes, 1)
        values, deviations = self._unprojected * factors, factors * self.deviation() / len(x) ** 0.5
        residuals = true_residuals(self._tail, b - values, deviations)
        return Iterate(x, values, residuals, deviations, self.operator.facts.tol)


def true_residuals(tail: Floats, misfit: Floats, deviations: Floats) -> Floats:
    """Against the exact matrix, from b - (K + D) w and the errors of K. NaN becomes infinite."""
    return np.nan_to_num(np.hypot(root_mean_square(project(tail, misfit)), deviations), nan=np.inf)
