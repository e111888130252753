"""An approximate inverse of a shifted kernel matrix."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _cpu
from .._progress import progress_bar
from .._public import public
from .._records import Factors
from ..interop import _arrays, _devices
from ..interop._placement import Floats, Placement
from ._device_copy import DeviceCopy
from ._inverse_lu import adjoint, inverse_lu
from ._operator import NativeKernel, Operator, operator_of, shifts_for


@public
class Preconditioner:
    """A positive definite approximation M = CᵀC of (A + diag(shift))⁻¹, from K's kernel and points.

    At its core C is a sparse inverse Cholesky factor, as in Vecchia's approximation: a row predicts
    one point from its nearest predecessors in a maximin ordering. Crowded points are pooled first,
    and a very smooth kernel gives up a low-rank part. A complex system gets complex factors
    M = U L with the same pattern, unless K is positive definite: then it takes the shift's
    modulus.

    ``solve`` builds one unless it is given one. Build it yourself to reuse it, or to pass it as
    `M` to SciPy's solvers. It never changes, so threads may share it.

    Parameters
    ----------
    K : HMatrix
        A matrix that was built without `y`.
    shift : float, complex or array_like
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

    @property
    def dtype(self) -> np.dtype[Any]:
        """float64 or complex128."""
        return np.dtype(np.complex128 if self._lu else np.float64)

    def __init__(self, K: Any, shift: Any = 0.0, *, progress: bool = False) -> None:
        operator = operator_of(K)
        with operator.together():
            if not self._build_for(operator, shifts_for(K, operator, shift), progress):
                raise ValueError("a preconditioner needs a matrix that was built without y")

    def _build_for(self, operator: Operator, shift: NDArray[Any], progress: bool) -> bool:
        """Returns whether there is one."""
        block, threads = operator.diagonal_block(), operator.facts.threads
        if block is None:
            return False
        if shift.dtype.kind != "c":
            self._build(*block, shift, threads, progress)
        elif operator.facts.semidefinite:
            self._build(*block, np.abs(shift), threads, progress)
        else:
            with progress_bar(progress) as report, np.errstate(all="ignore"):
                lu = inverse_lu(operator.principal_blocks(), block[1], shift, threads, report)
            self._lu: Factors | None = lu  # it has either these or a native part
            self.shape = (len(shift), len(shift))
            self._copies: list[DeviceCopy] = []
        return True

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
        self._lu, self._copies = None, []

    @property
    def _repeats(self) -> int:
        return 0 if self._lu else self._native.facts().repeats

    def matvec(self, v: Any) -> Any:
        """The product M v, which ``M @ v`` and `matmat` give too.

        Parameters
        ----------
        v : array_like
            Of shape (n,) or (n, k).

        Returns
        -------
        array
            The product in float64 or complex128, where `v` lives if it can be.

        Examples
        --------
        >>> M = hm.Preconditioner(hm.HMatrix(hm.Gaussian(), [0, 100]), shift=1)
        >>> M.matvec([2, 4]).round(3)
        array([1., 2.])
        """
        placement = Placement.of(v)
        columns = placement.columns(v, "v", self.shape[0], self._lu is not None)
        return placement.like(v, self._apply(columns))

    def rmatvec(self, v: Any) -> Any:
        """The product Mᴴ v, which `rmatmat` gives too. For a real M it is M v.

        Parameters
        ----------
        v : array_like
            Of shape (n,) or (n, k).

        Returns
        -------
        array
            As for `matvec`.

        Examples
        --------
        >>> M = hm.Preconditioner(hm.HMatrix(hm.Helmholtz(1.0), [0]), shift=1 + 1j)
        >>> M.rmatvec([2]).round(3)
        array([1.+1.j])
        """
        return self._adjoint.matvec(v) if self._lu else self.matvec(v)

    __matmul__ = matmat = matvec
    rmatmat = rmatvec

    @functools.cached_property
    def _adjoint(self) -> Preconditioner:
        twin = copy.copy(self)
        twin._lu, twin._copies = self._lu and adjoint(self._lu), []
        return twin

    def __repr__(self) -> str:
        if self._lu:
            return f"<Preconditioner of {self.shape[0]} points: complex>"
        facts = self._native.facts()
        factor = f"{facts.inducing_points} inducing points, {facts.width} entries each"
        return f"<Preconditioner of {self.shape[0]} points: {factor}, rank {facts.rank}>"

    def _apply(self, v: Any) -> Any:
        placement = Placement.of(v)
        if not self._lu and _devices.dtype_of(v).kind == "c":
            return self._apply(v.real) + 1j * self._apply(v.imag)
        if not self._lu and placement.host:
            return self._apply_part(v, self._native.apply)
        for known in self._copies:
            if known.placement == placement:
                return known.apply(v)
        self._copies.append(DeviceCopy(self._lu or self._native.factors(), placement))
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
