"""Least squares on a few centres, for a kernel so flat that its matrix has a low numerical rank.

The centres S are the pivots of _pivoted_cholesky.py, so A[:, S] spans all that float64 can tell of
A. With A[S, S] = Uᵀ U and the tail P, the weights on S minimise

    ‖A[:, S] w + P c - b‖² + δ ‖U w‖²,

which gives the function that the nugget δ gives on all points. Gaussian processes know it as the
subset of regressors. One QR factorisation serves every δ. It forms no normal equations, so δ may be
far smaller than in a solve with A + δ I.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack, solve_triangular

from .._progress import progress_bar
from ..interop._placement import Floats
from ..kernels._base import describe
from ._columns import project, root_mean_square
from ._constrained import Iterate
from ._factorisations import most_rank
from ._model import Model
from ._pivoted_cholesky import pivoted_cholesky
from ._rbf_kernels import Basis

# The rows that join the QR factorisation at once, and the columns of its panels. Choices, which
# keep a panel in the second cache.
_ROWS, _PANEL = 2048, 32
# Measured: the pivots and the QR factorisation take this many times as long as Nyström's factors.
_DEARER = 4


class Centres:
    def __init__(
        self, model: Model, tail: Floats, b: Floats, centres: NDArray[np.intp], root: Floats
    ) -> None:
        self._model, self._tail, self._b, self._centres = model, tail, b, centres
        self._penalty = np.c_[np.zeros((len(root), tail.shape[1])), root]
        # [P, A[:, S]] = Q R, and Qᵀb
        size = self._penalty.shape[1]
        self._reduced = np.zeros((size, size), order="F"), np.zeros((size, b.shape[1]), order="F")
        with progress_bar(model.progress) as report:
            for first in range(0, len(b), _ROWS):
                if report:
                    report("factorising", first / len(b))
                rows = slice(first, first + _ROWS)
                block = np.r_[tail[rows].T, model.block(model.x[centres], model.x[rows])].T
                self._reduced = _append_rows(*self._reduced, block, b[rows])

    @classmethod
    def of(cls, model: Model, tail: Floats, b: Floats, operations: float) -> Centres | None:
        """None unless it takes about so many operations at most. The shift must be negligible."""
        guide, description = model.kernel, describe(model.kernel)
        if description.family == "multiquadric":
            # It has no Cholesky factor. Its inverse has, with a spectrum that falls no faster.
            guide = Basis("inverse_multiquadric", length_scale=description.length_scale[0])
        elif not model.may_be_definite:
            return None
        n = len(b)
        exhaustive = replace(model, kernel=guide, shift=np.full(n, np.finfo(float).eps))
        if (found := pivoted_cholesky(exhaustive, most_rank(n, operations / _DEARER))) is None:
            return None
        centres, root = found[1], np.tril(found[0][found[1]]).T
        del found
        return cls(model, tail, b, centres, root)

    def solve(self, nugget: float, columns: NDArray[np.intp]) -> Iterate:
        """For these columns of b."""
        model = self._model
        weights = self._spread(self._minimise(nugget, self._reduced[1][:, columns]))
        values = model.evaluate(model.x, weights, 0.0) + model.shift[:, None] * weights
        residuals = root_mean_square(project(self._tail, self._b[:, columns] - values))
        return Iterate(weights, values, residuals, 0 * residuals, iterations=1)

    def free_step(self, nugget: float, columns: NDArray[np.intp]) -> Floats:
        """The weights that fit the residual of `solve` in the same way, without a polynomial."""
        triangle, right = self._reduced[0], self._reduced[1][:, columns]
        r = right - triangle @ self._minimise(nugget, right)
        return self._spread(self._minimise(nugget, r, self._tail.shape[1]))

    def _minimise(self, nugget: float, right: Floats, first: int = 0) -> Floats:
        """The z = [c; w] of least ‖R z - right‖² + δ ‖U w‖², without its first few."""
        triangle, count = self._reduced[0][:, first:], len(self._centres)
        rows = np.r_[triangle[:first], nugget**0.5 * self._penalty[:, first:]]
        data = np.r_[right[:first], np.zeros((count, right.shape[1]))]
        reduced = _append_rows(triangle[first:], right[first:], rows, data, count)
        z: Floats = solve_triangular(*reduced, check_finite=False)
        return z

    def _spread(self, z: Floats) -> Floats:
        """The weights among z, with a row for every point."""
        weights = np.zeros((len(self._b), z.shape[1]))
        weights[self._centres] = z[-len(self._centres) :]
        return weights


def _append_rows(
    triangle: Floats, right: Floats, rows: Floats, data: Floats, trapezoidal: int = 0
) -> tuple[Floats, Floats]:
    """R and Qᵀb with more equations, of which the last few may be zero below their diagonal."""
    panel = min(_PANEL, len(triangle))
    triangle, reflectors, factors, _ = lapack.dtpqrt(trapezoidal, panel, triangle, rows)
    return triangle, lapack.dtpmqrt(trapezoidal, reflectors, factors, right, data, trans="T")[0]
