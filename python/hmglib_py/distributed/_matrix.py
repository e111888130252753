"""The kernel matrix of which each rank has a share."""

from __future__ import annotations

import copy
import inspect
import zlib
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from .. import _cpu
from .._progress import progress_bar
from .._public import public
from .._records import KernelDescription, Options
from ..interop import _arrays, _checks, _devices
from ..interop._placement import to_host
from ..kernels._base import Kernel, describe
from ..kernels._custom import EntryKernel
from ..kernels._scikit_learn import for_matrix
from ..matrix import _hmatrix
from ..matrix._options import float32_suffices, native_options
from ..matrix._points import Points
from . import _node
from ._communicator import communicator_of
from ._layout import Layout
from ._operator import DistributedOperator
from ._preconditioner import Preconditioner

if TYPE_CHECKING:
    from typing_extensions import CapsuleType

# These may differ from rank to rank.
_OWN_OPTIONS = ("threads", "max_memory", "store")


@public
class HMatrix:
    """As ``hmglib_py.HMatrix``, but each rank of `comm` builds and stores only its share.

    All ranks pass the same kernel, points and options, and then make the same calls in the same
    order. A rank holds the rows `col_indices` of a vector that K multiplies, and the rows
    `row_indices` of the product. An exception on one rank is raised on all.

    Parameters
    ----------
    kernel, x, y
        As for ``hmglib_py.HMatrix``, with all the points.
    comm : mpi4py.MPI.Intracomm, optional
        The ranks, by default ``COMM_WORLD``.
    progress : bool
        Show a bar on rank 0 during long work.
    **options
        Those of ``hmglib_py.HMatrix``, but for format "spectral". `threads` and `max_memory` are
        per rank, and by default the ranks of a node share it equally. With backend "cuda", its i-th
        rank uses GPU i.

    Examples
    --------
    >>> from hmglib_py import distributed
    >>> K = distributed.HMatrix(hm.Linear(), [0, 1, 3])
    >>> K.gather(K @ K.scatter(np.ones(3)), root=None)
    array([4., 3., 5.])
    """

    def __init__(
        self,
        kernel: Kernel | Any,
        x: Any,
        y: Any = None,
        *,
        comm: MPI.Intracomm | None = None,
        progress: bool = False,
        **options: Any,
    ) -> None:
        self._communicator = communicator = communicator_of(comm)
        communicator.matrices += 1
        self._number = communicator.matrices
        self._progress = progress and communicator.rank == 0
        self._transposed = False
        with self._call("HMatrix"), progress_bar(self._progress) as report:
            inspect.signature(_hmatrix.HMatrix).bind(kernel, x, y, **options)
            kernel = for_matrix(kernel, y is None)
            description, checked = describe(kernel), native_options(**options)
            points = Points(kernel, to_host(x), None if y is x else to_host(y))
            _check_equal(communicator.collect(_fingerprints(description, points, checked)))
            self._native = _cpu.DistributedMatrix(
                communicator.rank,
                communicator.size,
                communicator.exchange,
                description,
                *points.capsules(0),
                _node.claim(communicator, checked),
                report,
            )
            self._kernel = copy.copy(kernel)
            self._float32_suffices = float32_suffices(checked.tol)
            self._dtype = points.dtype if self._float32_suffices else np.dtype(np.float64)
            self._rows = self._cols = self._layout(columns=False)
            if points.y is not None:
                self._cols = self._layout(columns=True)

    @classmethod
    def from_entries(
        cls, f: Any, x: Any, y: Any = None, *, symmetric: bool = False, **options: Any
    ) -> HMatrix:
        """The matrix whose block of given rows and columns is f(rows, cols).

        Parameters
        ----------
        f, x, y, symmetric
            As for ``hmglib_py.HMatrix.from_entries``. Any rank may ask `f` for any entry.
        **options
            The keywords of the distributed HMatrix.

        Returns
        -------
        HMatrix
            This rank's share.

        Examples
        --------
        >>> hm.distributed.HMatrix.from_entries(np.add.outer, [0, 1, 3]).shape
        (3, 3)
        """
        with communicator_of(options.get("comm")).together("from_entries"):
            return cls(EntryKernel(f, symmetric), x, y, **options)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns of the whole matrix."""
        return self._rows.size, self._cols.size

    @property
    def dtype(self) -> np.dtype[Any]:
        """As for ``hmglib_py.HMatrix``."""
        return self._dtype

    @property
    def row_indices(self) -> NDArray[np.int64]:
        """The rows of a product that this rank gets, in the order in which it gets them."""
        return self._rows.indices

    @property
    def col_indices(self) -> NDArray[np.int64]:
        """The rows of a vector that this rank passes. Without `y` they are `row_indices`."""
        return self._cols.indices

    @property
    def nbytes(self) -> int:
        """The bytes that it takes on this rank."""
        return self._native.whole.stats().nbytes

    @property
    def stats(self) -> dict[str, Any]:
        """Those of this rank's share, with its `threads`, `peers` and `sent_bytes` per vector."""
        native = self._native
        return native.whole.stats()._asdict() | native.rank_stats(self._transposed)._asdict()

    @property
    def T(self) -> HMatrix:
        """The transpose, which shares this matrix's storage."""
        view = object.__new__(type(self))
        vars(view).update(vars(self), _transposed=not self._transposed)
        view._rows, view._cols = self._cols, self._rows
        return view

    def scatter(self, v: Any, root: int | None = 0) -> NDArray[Any]:
        """Hands each rank its part of a vector to multiply.

        Parameters
        ----------
        v : array_like
            The whole vector, of shape (m,) or (m, k). Only `root` needs to have it.
        root : int or None
            The rank that has it, or None if all do.

        Returns
        -------
        ndarray
            The rows `col_indices` of `v`.

        Examples
        --------
        >>> K = hm.distributed.HMatrix(hm.Linear(), [0, 1, 3])
        >>> np.array_equal(K.scatter(np.arange(3)), K.col_indices)
        True
        """
        with self._call("scatter"):
            part: NDArray[Any] = self._cols.scatter(v, root)
            return part

    def gather(self, v: Any, root: int | None = 0) -> NDArray[Any] | None:
        """Puts a product together from its parts.

        Parameters
        ----------
        v : array_like
            This rank's part, which has the rows `row_indices`.
        root : int or None
            The rank that gets the whole, or None for all.

        Returns
        -------
        ndarray or None
            The whole, in the order of the points. Other ranks than `root` get None.

        Examples
        --------
        >>> K = hm.distributed.HMatrix(hm.Linear(), [0, 1, 3])
        >>> K.gather(10.0 * K.row_indices, root=None)
        array([ 0., 10., 20.])
        """
        with self._call("gather"):
            whole: NDArray[Any] | None = self._rows.gather(v, root)
            return whole

    def matvec(self, v: Any, out: Any = None) -> Any:
        """This rank's part of K v, which ``K @ v`` gives too.

        Parameters
        ----------
        v : array_like
            This rank's part of one or several vectors, as from `scatter`.
        out : array, optional
            Where to write the result.

        Returns
        -------
        array
            The rows `row_indices` of the product.

        Examples
        --------
        >>> K = hm.distributed.HMatrix(hm.Linear(), [0, 1, 3])
        >>> K.gather(K.matvec(K.scatter([1, 0, 0])), root=None)
        array([0., 1., 3.])
        """
        shape = len(self.row_indices), len(self.col_indices)
        with self._call("a product"), progress_bar(self._progress) as report:
            vectors = _arrays.numbers(v, "v")
            if len(vectors) != shape[1]:
                rank = self._communicator.rank
                raise ValueError(
                    f"v has shape {vectors.shape}, but rank {rank} has {shape[1]} of "
                    f"the matrix's {self.shape[1]} columns; scatter gives each rank its part"
                )
            kind = "complex" if vectors.dtype.kind == "c" else "real"
            self._communicator.specify(f"with {kind} rows of shape {vectors.shape[1:]}")

            def multiply(v: CapsuleType, out: CapsuleType) -> None:
                self._native.multiply(v, out, self._transposed, report)

            return _devices.product_on_host(
                multiply, shape, self._dtype, v, vectors, out, self._float32_suffices
            )

    __matmul__ = matvec

    def rmatvec(self, v: Any, out: Any = None) -> Any:
        """This rank's part of Kᵀ v.

        Parameters
        ----------
        v : array_like
            This rank's part of one or several vectors, as from ``K.T.scatter``.
        out : array, optional
            Where to write the result.

        Returns
        -------
        array
            The rows `col_indices` of the product.

        Examples
        --------
        >>> K = hm.distributed.HMatrix(hm.Linear(), [0, 1, 3])
        >>> K.T.gather(K.rmatvec(K.T.scatter([0, 1, 0])), root=None)
        array([1., 0., 2.])
        """
        return self.T.matvec(v, out)

    def estimate_error(self, rows: int = 256) -> float:
        """Estimates the error of the whole matrix from exact rows.

        Parameters
        ----------
        rows : int
            How many rows to sample.

        Returns
        -------
        float
            ‖A - K‖_F / ‖A‖_F on those rows.

        Examples
        --------
        >>> K = hm.distributed.HMatrix(hm.Linear(), [0, 1, 3])
        >>> K.estimate_error() < 1e-6
        True
        """
        with self._call("estimate_error"), progress_bar(self._progress) as report:
            rows = _checks.count("rows", rows)
            self._communicator.specify(f"with {rows} rows")
            return self._native.whole.estimate_error(rows, report)

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError("a distributed matrix cannot be pickled or copied; build it again")

    def __repr__(self) -> str:
        size = f"{self.shape[0]} x {self.shape[1]}"
        rank, ranks = self._communicator.rank, self._communicator.size
        here = f"rank {rank} of {ranks} has {self.nbytes / 2**20:.1f} MiB"
        return f"<distributed HMatrix {size}, {self.dtype}, {here}>"

    def _operator(self) -> DistributedOperator:
        return DistributedOperator(
            self._native,
            self._rows,
            self._transposed,
            matvec=self.matvec,
            call=self._call,
            precondition=lambda shift, progress: Preconditioner(self, shift, progress=progress),
        )

    def _call(self, name: str) -> AbstractContextManager[None]:
        matrix = f"matrix {self._number}{'.T' if self._transposed else ''}"
        return self._communicator.together(f"{name} ({matrix})")

    def _layout(self, columns: bool) -> Layout:
        return Layout(self._communicator, self._native.indices(columns))


def _fingerprints(
    description: KernelDescription, points: Points, options: Options
) -> dict[str, Any]:
    def of_points(array: Any) -> Any:
        return None if array is None else (array.shape, zlib.crc32(array.tobytes()))

    def of_kernel(kernel: KernelDescription) -> KernelDescription:
        return kernel._replace(source=None, parts=tuple(map(of_kernel, kernel.parts)))

    shared = {name: value for name, value in options._asdict().items() if name not in _OWN_OPTIONS}
    kernel = of_kernel(description)
    return {"kernel": kernel, "x": of_points(points.x), "y": of_points(points.y), **shared}


def _check_equal(fingerprints: list[dict[str, Any]]) -> None:
    first = fingerprints[0]
    for rank, own in enumerate(fingerprints):
        for name in first | own:
            # Unlike the values, their texts are equal if they are NaN.
            if repr(first.get(name)) != repr(own.get(name)):
                raise ValueError(
                    f"{name} differs between rank 0 and rank {rank}; every rank must pass the same "
                    "kernel, the same options and all the points"
                )
