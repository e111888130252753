"""An approximate inverse of a shifted kernel matrix."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _cpu
from .._progress import progress_bar
from .._public import public
from ..interop import _arrays
from ..interop._arrays import diagonal
from ..interop._placement import Floats, Placement
from ._device_copy import DeviceCopy
from ._operator import NativeKernel, operator_of


@public
class Preconditioner:
    """A positive definite approximation M = CᵀC of (A + diag(shift))⁻¹, from K's kernel and points.

    At its core C is a sparse inverse Cholesky factor, as in Vecchia's approximation: a row predicts
    one point from its nearest predecessors in a maximin ordering. Crowded points are pooled first,
    and a very smooth kernel gives up a low-rank part.

    ``solve`` builds one unless it is given one. Build it yourself to reuse it, or to pass it as
    `M` to SciPy's solvers. It never changes, so threads may share it.

    Parameters
    ----------
    K : HMatrix
        A matrix that was built without `y`.
    shift : float or array_like
        Added to the diagonal: a number, or one per point.
    progress : bool
        Show a bar during long work.

    References
    ----------
    Schäfer, Katzfuss and Owhadi, "Sparse Cholesky factorization by Kullback-Leibler
    minimization", SIAM J. Sci. Comput. 43 (2021), arXiv:2004.14455.

    Examples
    --------
    >>> x = np.random.default_rng(0).random((500, 2))
    >>> K = hm.HMatrix(hm.Matern(1.5, 0.1), x, tol=1e-10)
    >>> M = hm.Preconditioner(K, shift=0.01)
    >>> [hm.solve(K, b, shift=0.01, preconditioner=M).converged for b in x.T]
    [True, True]
    """

    dtype = np.dtype(np.float64)

    def __init__(self, K: Any, shift: Any = 0.0, *, progress: bool = False) -> None:
        operator = operator_of(K)
        with operator.together():
            block = operator.diagonal_block()
            if block is None:
                raise ValueError("a preconditioner needs a matrix that was built without y")
            self._build(*block, diagonal(shift, operator.rows), operator.facts.threads, progress)

    @classmethod
    def _from_points(
        cls,
        kernel: NativeKernel,
        x: Floats,
        shift: Floats,
        threads: int,
        progress: bool,
        breadth: int = 1,
    ) -> Preconditioner:
        result = object.__new__(cls)
        result._build(kernel, x, shift, threads, progress, breadth)
        return result

    def _build(
        self,
        kernel: NativeKernel,
        x: Floats,
        shift: Floats,
        threads: int,
        progress: bool,
        breadth: int = 1,
    ) -> None:
        arrays = _arrays.capsule(x), _arrays.capsule(shift)
        with progress_bar(progress) as report:
            self._native = _cpu.Preconditioner(kernel, *arrays, breadth, threads, report)
        self.shape = (len(x), len(x))
        self._threads = threads
        self._copies: list[DeviceCopy] = []

    def matvec(self, v: Any) -> Any:
        """The product M v, which ``M @ v``, `matmat`, `rmatvec` and `rmatmat` give too.

        Parameters
        ----------
        v : array_like
            Of shape (n,) or (n, k).

        Returns
        -------
        array
            The product in float64, where `v` lives if it can be.

        Examples
        --------
        >>> M = hm.Preconditioner(hm.HMatrix(hm.Gaussian(), [0, 100]), shift=1)
        >>> M.matvec([2, 4]).round(3)
        array([1., 2.])
        """
        placement = Placement.of(v)
        return placement.like(v, self._apply(placement.columns(v, "v", self.shape[0])))

    __matmul__ = matmat = rmatvec = rmatmat = matvec

    def __repr__(self) -> str:
        facts = self._native.facts()
        factor = f"{facts.inducing_points} inducing points, {facts.width} entries each"
        return f"<Preconditioner of {self.shape[0]} points: {factor}, rank {facts.rank}>"

    def _apply(self, v: Any) -> Any:
        placement = Placement.of(v)
        if placement.host:
            return self._apply_part(v, self._native.apply)
        for copy in self._copies:
            if copy.placement == placement:
                return copy.apply(v)
        self._copies.append(DeviceCopy(self._native.factors(), placement))
        return self._apply(v)

    def _factor(self, v: Floats) -> Floats:
        """C v, where M = CᵀC."""
        return self._apply_part(v, self._native.apply_factor)

    def _transposed_factor(self, v: Floats) -> Floats:
        return self._apply_part(v, self._native.apply_transposed_factor)

    def _apply_part(self, v: Floats, part: Callable[[Any, Any, int], None]) -> Floats:
        out = np.empty(v.shape)
        part(_arrays.capsule(v), _arrays.capsule(out), self._threads)
        return out
