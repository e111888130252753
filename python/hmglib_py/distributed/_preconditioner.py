"""Additive Schwarz: M = Σ_r R_rᵀ M_r R_r, over the ranks r.

R_r picks a rank's own rows and its halo, and M_r is the serial preconditioner on those points. This
is the symmetric variant that PETSc's manual page PCASMType calls basic. But a kernel couples all
points, so a rank's own block alone would need hundreds of iterations, and the halo is no thin
layer. Its points thin out with distance, so that each rank sees the whole problem, coarsely.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .._public import public
from ..interop._arrays import diagonal
from ..interop._placement import Floats, Placement, to_host
from ..kernels._structure import leading_factor
from ..linalg import _preconditioner
from ._layout import Halo
from ._operator import DistributedOperator

# Choices, not calibrations: a larger halo saves iterations, and costs setup and messages. It has
# so many neighbours of each own point, in samples that are each this much thinner than the last,
# and all of the first sample that has at most so many points.
_NEIGHBOURS, _THINNING, _COARSEST = 24, 4, 512


@public
class Preconditioner(_preconditioner.Preconditioner):
    """As ``hmglib_py.Preconditioner``, for a distributed matrix. All calls are collective.

    It is additive Schwarz, M = Σ_r R_rᵀ M_r R_r: R_r picks the rows of rank r and a halo of
    others, and M_r is the serial preconditioner there.

    Parameters
    ----------
    K : distributed.HMatrix
        A matrix that was built without `y`.
    shift : float or array_like
        A number, or one for each of this rank's points.
    progress : bool
        Show a bar on rank 0 during long work.

    References
    ----------
    PETSc's manual page PCASMType, on PC_ASM_BASIC.

    Examples
    --------
    >>> from hmglib_py import distributed
    >>> K = distributed.HMatrix(hm.Gaussian(), np.arange(100), tol=1e-10)
    >>> M = distributed.Preconditioner(K, shift=0.1)
    >>> hm.solve(K, K.scatter(np.ones(100)), shift=0.1, preconditioner=M).converged
    True
    """

    def __init__(self, K: Any, shift: Any = 0.0, *, progress: bool = False) -> None:
        if not hasattr(K, "_communicator"):
            raise TypeError(f"K must be a distributed HMatrix, not {type(K).__name__}")
        self._communicator, layout = K._communicator, K._rows
        with K._call("Preconditioner"):
            operator: DistributedOperator = K._operator()
            shifts = diagonal(shift, operator.rows)
            points = layout.concatenate(K._native.points(), range(self._communicator.size))
            positions = np.arange(*layout.own)
            # Without symmetry the preconditioner is diagonal.
            if operator.facts.symmetric and 0 < len(positions) < len(points):
                positions = _with_halo(points / leading_factor(K._kernel).length_scale, positions)
            self._halo = halo = Halo(layout, positions)
            kernel = K._native.kernel_for(halo.spread(layout.indices))
            shown = progress and self._communicator.rank == 0
            self._build(
                kernel, points[positions], halo.spread(shifts), operator.facts.threads, shown
            )
            self.shape = (operator.rows, operator.rows)

    def matvec(self, v: Any) -> Any:
        """This rank's part of M v, which ``M @ v`` gives too.

        Parameters
        ----------
        v : array_like
            This rank's part of one or several vectors.

        Returns
        -------
        array
            The same rows of the product, in float64.

        Examples
        --------
        >>> K = hm.distributed.HMatrix(hm.Gaussian(), [0, 100])
        >>> M = hm.distributed.Preconditioner(K, shift=1)
        >>> M.matvec(K.scatter([2, 4])).shape == K.row_indices.shape
        True
        """
        with self._communicator.together("a preconditioner"):
            return super().matvec(v)

    __matmul__ = matmat = rmatvec = rmatmat = matvec

    def _apply(self, v: Any) -> Any:
        with self._communicator.together(f"a preconditioner with {v.shape[1]} columns"):
            result = super()._apply(self._halo.spread(to_host(v)))
            return Placement.of(v).put(self._halo.fold(result))


def _with_halo(points: Floats, own: NDArray[np.int64]) -> NDArray[np.int64]:
    """`own` with their neighbours in ever thinner samples of the points, in tree order."""
    found, step = [own], 1
    while len(points) > _COARSEST * step:
        sample = points[::step]
        nearest = KDTree(sample).query(points[own[::step]], _NEIGHBOURS)[1]
        is_near = np.zeros(len(sample) + 1, bool)  # the last stands for a missing neighbour
        is_near[nearest] = True
        found.append(step * np.flatnonzero(is_near[:-1]))
        step *= _THINNING
    return np.unique(np.concatenate([*found, np.arange(0, len(points), step)]))
