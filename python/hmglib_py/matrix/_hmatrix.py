"""The compressed kernel matrix."""

from __future__ import annotations

import copy
import functools
import os
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from .. import _cpu
from .._pickling import State, Versioned
from .._progress import progress_bar
from .._public import public
from .._records import Presentation
from ..interop import _checks, _devices
from ..interop._labels import Labels
from ..interop._libraries import refuse_pandas_product, speaks_dlpack
from ..interop._reading import read
from ..kernels._base import Kernel, with_parts
from ..kernels._complex import Part, require_real
from ..kernels._custom import CustomKernel, EntryKernel
from ..kernels._scikit_learn import for_matrix
from . import _cost, _files, _gradient, _parts
from ._options import float32_suffices, native_options
from ._plot import plot_blocks
from ._points import Points


@public
class HMatrix(Versioned):
    """A hierarchical matrix K that approximates A[i, j] = kernel(x[i], y[j]) within `tol`:

        ‖A - K‖_F ≤ tol ‖A‖_F.

    A tree of clusters cuts A into blocks. Those between near clusters I and J are dense. The
    others are of low rank: U Vᵀ by adaptive cross approximation in an H-matrix (format "h"), or
    U_I A[Î, Ĵ] V_Jᵀ with nested bases on skeletons Î and Ĵ in an H²-matrix (format "h2").
    Format "spectral" splits the kernel instead, into plane waves for each size of box and a short
    near field, which needs next to no setup. Memory and the time of a product grow about linearly
    with the points.

    It keeps its own copy of the points and never changes, so threads may share it.

    Parameters
    ----------
    kernel : Kernel
        Such as ``Matern(nu=1.5, length_scale=0.1)``, or one of scikit-learn's.
    x, y : array_like
        The points of the rows and of the columns, of shape (n, d) or (n,). Without `y` the matrix
        is square.
    tol : float, optional
        The relative error, from 1e-14 up and 1e-6 by default. It is checked on exact rows.
    rank : int, optional
        A fixed maximum rank, in place of `tol`. Nothing is then promised, and nothing is checked.
    eta : float, optional
        Two clusters are far apart if a diameter is at most `eta` times their distance: the smaller
        diameter in format "h", and the larger in "h2". Format "spectral" takes none. By default it
        is 8 in "h"; 3 on surfaces and 2 in volumes in "h2"; and 1.5 with `rank`.
    leaf_size : int, optional
        The most points in a leaf of the tree. By default it suits the format, and the dimension of
        the set that the points fill.
    split : {"prefix", "median"}
        Halve clusters in space, or by count.
    store : {"auto", "none", "factors", "all"}
        Keep as many blocks as fit in `max_memory`, none, the far ones, or all. A product computes
        the others anew. Format "spectral" stores no blocks.
    max_memory : float, optional
        The bytes that the matrix may take. By default it takes at most half of the free memory for
        blocks that it could compute anew, and 90% in all.
    format : {"auto", "spectral", "h2", "h"}
        By default what is cheapest for a setup and 20 products. On a GPU that is "spectral"
        wherever it can serve.
    backend : str, optional
        One of ``backends()``. By default, where the points live.
    threads : int, optional
        By default all cores that the process may use, and at most ``OMP_NUM_THREADS``.
    progress : bool
        Show a bar during long work.
    batching : bool
        Whether the back ends "cuda" and "thrust-host" work on many blocks at once.
    bs_aca, bs_dense : int, optional
        On those back ends, the rows per batch of far blocks and the entries per batch of dense
        ones.

    Raises
    ------
    ToleranceError
        If `tol` cannot be kept.
    MemoryError
        If the matrix does not fit in memory, or in `max_memory`.

    References
    ----------
    Zaspel, "Algorithmic patterns for H-matrices on many-core processors", section 2.

    Jiang and Greengard, "A dual-space multilevel kernel-splitting framework for discrete and
    continuous convolution".

    Examples
    --------
    >>> x = np.random.default_rng(0).random((500, 2))
    >>> K = hm.HMatrix(hm.Matern(1.5, 0.1), x, tol=1e-6)
    >>> (K @ np.ones((500, 3))).shape
    (500, 3)
    >>> K.estimate_error() < 1e-6
    True
    """

    # Makes NumPy leave `v @ K` to __rmatmul__.
    __array_ufunc__ = None
    __array_interface__ = property(refuse_pandas_product)
    _exported = (
        "_built",
        "_kernel",
        "_shape",
        "_dtype",
        "_float32_suffices",
        "_transposed",
        "_conjugated",
        "_dimensions",
        "_progress",
    )

    def __init__(
        self,
        kernel: Kernel | Any,
        x: Any,
        y: Any = None,
        *,
        tol: float | None = None,
        rank: int | None = None,
        eta: float | None = None,
        leaf_size: int | None = None,
        split: Literal["prefix", "median"] = "prefix",
        store: Literal["auto", "none", "factors", "all"] = "auto",
        max_memory: float | None = None,
        format: Literal["auto", "h", "h2", "spectral"] = "auto",
        backend: str | None = None,
        threads: int | None = None,
        progress: bool = False,
        batching: bool = True,
        bs_aca: int | None = None,
        bs_dense: int | None = None,
    ) -> None:
        kernel = for_matrix(kernel, y is None)
        options = native_options(
            tol=tol,
            rank=rank,
            eta=eta,
            leaf_size=leaf_size,
            split=split,
            store=store,
            max_memory=max_memory,
            format=format,
            backend=backend,
            threads=threads,
            batching=batching,
            bs_aca=bs_aca,
            bs_dense=bs_dense,
        )
        points = Points(kernel, x, y)
        stream = _devices.stream_for(x, y)
        warned = _cost.warn_of_short_waves(kernel, points, options)

        def build(parts: list[Part]) -> _parts.Terms:
            each = _parts.share_memory(options, len(parts))
            return [
                (coefficient, _cpu.Matrix(part, *points.capsules(stream), each, report, stream))
                for coefficient, part in parts
            ]

        with progress_bar(progress) as report:
            terms = with_parts(kernel, build, options.max_memory)
        self._built: _parts.Terms | Callable[[], _parts.Terms] = terms
        self._kernel = copy.copy(kernel)
        self._shape = points.shape
        self._dimensions = points.dimensions  # xarray's names for the rows and the columns, or ""
        self._float32_suffices = float32_suffices(options.tol)
        real = points.dtype if self._float32_suffices else np.dtype(np.float64)
        self._dtype = _parts.dtype(terms, real)
        self._transposed = self._conjugated = False
        self._progress = progress
        if not warned:
            _cost.warn_if_dense(terms, points, self._cures_for_cost(rank is None))

    @classmethod
    def from_entries(
        cls,
        f: Any,
        x: Any,
        y: Any = None,
        *,
        symmetric: bool = False,
        dtype: Any = None,
        **options: Any,
    ) -> HMatrix:
        """The matrix whose block of given rows and columns is f(rows, cols).

        Parameters
        ----------
        f : callable
            Gets two arrays of indices into `x` and `y`, and is otherwise as for CustomKernel. A
            compiled one is ``void f(int64 *rows, int64 m, int64 *cols, int64 n, double *out)``.
        x, y : array_like
            Where each row and each column lies. Without `y` the matrix is square.
        symmetric : bool
            Promises that f(rows, cols) equals f(cols, rows).T.
        dtype : {None, complex, float}
            As for CustomKernel.
        **options
            The keywords of HMatrix.

        Returns
        -------
        HMatrix
            The compressed matrix, which keeps `f`.

        Examples
        --------
        >>> x = np.arange(3.0)
        >>> hm.HMatrix.from_entries(lambda rows, cols: np.outer(x[rows], x[cols]), x) @ x
        array([ 0.,  5., 10.])
        """
        return cls(EntryKernel(f, symmetric, dtype=dtype), x, y, **options)

    def _cures_for_cost(self, has_tol: bool) -> list[str]:
        wider = ["a longer length scale"] if self._kernel._has_width else []
        return [*wider, "a looser tol" if has_tol else "a lower rank"]

    @property
    def _is_complex(self) -> bool:
        return self._dtype.kind == "c"

    @property
    def _terms(self) -> _parts.Terms:
        """They are conjugated if this view is, but not transposed."""
        built = self._built
        if not isinstance(built, list):
            built = self._built = built()
        return [(c and c.conjugate(), part) for c, part in built] if self._conjugated else built

    @property
    def _native(self) -> _cpu.Matrix:
        """Of a real matrix."""
        require_real("the matrix", self._is_complex)
        return self._terms[0][1]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return (self._shape[1], self._shape[0]) if self._transposed else self._shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """float32 if the points are, and if its rounding is within `tol`; else float64.

        A complex kernel makes that complex64 or complex128.
        """
        return self._dtype

    @property
    def nbytes(self) -> int:
        """The bytes that the matrix takes, with the waves of one product in format "spectral"."""
        return _parts.stats(self._terms).nbytes

    @property
    def stats(self) -> dict[str, Any]:
        """How the matrix was built.

        The settings in use are `backend`, `format`, `store`, `symmetric`, `eta` and `leaf_size`.
        The sizes are the tree's `depth`, `near_blocks`, `far_blocks`, `near_entries`,
        `far_entries`, `max_rank`, `mean_rank` and `nbytes`. `attempts` counts the compressions
        until the check on exact rows passed.

        In format "spectral", a rank is a number of waves, `far_entries` counts waves and moments,
        and `eta` and `leaf_size` only describe the boxes.
        """
        return _parts.stats(self._terms)._asdict()

    @property
    def T(self) -> HMatrix:
        """The transpose, which shares this matrix's storage."""
        view = object.__new__(type(self))
        vars(view).update(vars(self), _transposed=not self._transposed)
        return view

    @property
    def H(self) -> HMatrix:
        """The conjugate transpose, which shares this matrix's storage."""
        view = self.T
        view._conjugated = not self._conjugated
        return view

    def matvec(self, v: Any, out: Any = None) -> Any:
        """The product K v, which ``K @ v`` and `matmat` give too.

        Parameters
        ----------
        v : array_like
            Real or complex, of shape (m,) or (m, k), on the host or on the matrix's device.
        out : array, optional
            Where to write the product. It may overlap `v`.

        Returns
        -------
        array
            `out`, or else a new array of shape (n,) or (n, k) in the array type of `v`.

        Examples
        --------
        >>> hm.HMatrix(hm.Linear(), [0, 1, 3]).matvec([1, 1, 1]).round(3)
        array([4., 3., 5.])
        """
        self._check_rows(v, "v")
        stream = _devices.stream_for(v)
        with progress_bar(self._progress) as report:

            def multiply(part: _cpu.Matrix, v: Any, out: Any) -> None:
                part.multiply(v, out, self._transposed, report, stream)

            return _devices.product(
                _parts.action(self._terms, multiply),
                self.shape,
                self._dtype,
                v,
                out,
                self._float32_suffices,
                stream,
            )

    def rmatvec(self, v: Any, out: Any = None) -> Any:
        """The product Kᴴ v, as in SciPy, which `rmatmat` gives too. For a real K it is Kᵀ v.

        Parameters
        ----------
        v : array_like
            Of shape (n,) or (n, k).
        out : array, optional
            Where to write the product.

        Returns
        -------
        array
            As for `matvec`, of shape (m,) or (m, k).

        Examples
        --------
        >>> hm.HMatrix(hm.Linear(), [0, 1, 3], [0]).rmatvec([1, 1, 1]).round(3)
        array([4.])
        """
        return self.H.matvec(v, out)

    # SciPy's aslinearoperator looks for these names.
    matmat = matvec
    rmatmat = rmatvec

    def __matmul__(self, v: Any) -> Any:
        return self.matvec(v)

    def __rmatmul__(self, v: Any) -> Any:
        if Labels.of(v).dimensions:
            self.T._check_rows(v.T, "v.T")
        if not speaks_dlpack(v) or not hasattr(v, "shape"):
            v = read(v, "v")
        return self.T.matvec(v) if len(v.shape) == 1 else self.T.matvec(v.T).T

    def gradient(self, v: Any) -> Any:
        """The gradient of the field Σ_j kernel(x, y[j]) v[j] at each row's point x.

        It needs a built-in kernel. A point y[j] adds nothing to the gradient at y[j] itself. The
        derivatives keep `tol` in the same sense as the entries do, or 1e-6 if there is a `rank`.
        The first call builds and checks what they need.

        Parameters
        ----------
        v : array_like
            Real or complex, of shape (m,) or (m, k), on the host or on the matrix's device.

        Returns
        -------
        array_like
            Of shape (n, d) or (n, d, k), in the array type of `v`.

        Examples
        --------
        >>> hm.HMatrix(hm.InverseDistance(), [[0, 0], [0, 2]]).gradient([4, 8])
        array([[ 0.,  2.],
               [ 0., -1.]])
        """
        self._check_rows(v, "v")
        stream, axes = _devices.stream_for(v), self._terms[0][1].axes()
        with progress_bar(self._progress) as report:

            def differentiate(part: _cpu.Matrix, v: Any, out: Any) -> None:
                part.gradient(v, out, self._transposed, report, stream)

            return _gradient.take(
                _parts.action(self._terms, differentiate),
                self.shape,
                axes,
                self._dtype,
                v,
                self._float32_suffices,
                stream,
            )

    def _check_rows(self, v: Any, name: str) -> None:
        """That a labelled array to multiply by is not transposed."""
        if dimension := self._dimensions[not self._transposed]:
            Labels.of(v).check_rows(name, dimension, "the points")

    def estimate_error(self, rows: int = 256) -> float:
        """Estimates the error from exact rows, which are drawn anew for this purpose.

        Parameters
        ----------
        rows : int
            How many rows to sample. Each costs a kernel value per column.

        Returns
        -------
        float
            ‖A - K‖_F / ‖A‖_F on those rows.

        Examples
        --------
        >>> x = np.random.default_rng(0).random((1000, 2))
        >>> hm.HMatrix(hm.Matern(1.5, 0.1), x, rank=2).estimate_error() > 1e-3
        True
        """
        with progress_bar(self._progress) as report:
            return _parts.estimate_error(
                self._terms, self._shape, _checks.count("rows", rows), report
            )

    def plot(self, ax: Any = None) -> Any:
        """Draws the blocks in tree order, coloured by rank. It needs matplotlib.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default it makes a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that it drew on.

        Examples
        --------
        >>> K = hm.HMatrix(hm.LogDistance(), np.arange(1000), format="h")
        >>> K.plot().figure.savefig("blocks.png")
        """
        return plot_blocks(self._terms[0][1], self.shape, self._transposed, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the matrix to a file, for `load`. If that fails, an older file stays intact.

        Parameters
        ----------
        path : str or path-like
            The file to write or replace.

        Examples
        --------
        >>> hm.HMatrix(hm.Gaussian(), [0, 1], [0, 1, 2]).T.save("transpose.hm")
        >>> hm.load("transpose.hm").shape
        (3, 2)
        """
        presentation = Presentation(
            transposed=self._transposed,
            float32=np.finfo(self.dtype).bits == 32,
            takes_indices=isinstance(self._kernel, EntryKernel),
        )
        with _files.naming(path) as name, progress_bar(self._progress) as report:
            _cpu.save_file(self._terms, name, presentation, report)

    def _export(self) -> State:
        kernel, takes_indices = self._kernel, isinstance(self._kernel, EntryKernel)
        if isinstance(kernel, EntryKernel):
            kernel = CustomKernel(kernel.f, kernel.symmetric, dtype=kernel.dtype)
        files = [(coefficient, _cpu.to_bytes(part)) for coefficient, part in self._terms]
        first = self._terms[0][1]
        return {
            **({"version": 3, "parts": files} if self._is_complex else {"file": files[0][1]}),
            "kernel": kernel,
            "takes_indices": takes_indices,
            "shape": self._shape,
            "dtype": self._dtype.name,
            "float32_suffices": self._float32_suffices,
            "transposed": self._transposed,
            "dimensions": self._dimensions,
            "progress": self._progress,
            "backend": first.stats().backend,
            "threads": _cpu.thread_limit(first) or None,
        }

    def _restore(self, data: State) -> None:
        kernel = data["kernel"]
        if data["takes_indices"]:
            kernel = EntryKernel(kernel.f, kernel.symmetric, dtype=kernel.dtype)
        self._kernel, self._progress = kernel, data["progress"]
        self._shape, self._dimensions = data["shape"], data["dimensions"]
        self._dtype, self._float32_suffices = np.dtype(data["dtype"]), data["float32_suffices"]
        self._transposed, self._conjugated = data["transposed"], False
        files = data.get("parts") or [(None, data["file"])]
        revive = functools.partial(
            _files.from_bytes, files, kernel, data["backend"], data["threads"]
        )
        # A custom kernel cannot be called yet: its function may be a method of an object that holds
        # this matrix, and that gets its attributes only afterwards.
        is_custom = kernel is not None and kernel._has_function
        self._built = functools.cache(revive) if is_custom else revive()

    def __repr__(self) -> str:
        stats = self.stats
        chosen = ", ".join(f"{key}={stats[key]!r}" for key in ("format", "store", "backend"))
        size = f"{self.shape[0]} x {self.shape[1]}"
        return f"<HMatrix {size}, {self.dtype}, {chosen}, {stats['nbytes'] / 2**20:.1f} MiB>"
