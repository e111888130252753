"""A matrix from a file."""

from __future__ import annotations

import os
from typing import Any, Literal

import numpy as np

from .. import _cpu
from .._progress import progress_bar
from .._public import public
from .._records import FileSummary
from ..kernels._base import Kernel
from ..kernels._custom import CustomKernel, EntryKernel
from . import _parts
from ._files import naming, revive
from ._hmatrix import HMatrix
from ._options import float32_suffices, native_options


@public
def load(
    path: str | os.PathLike[str],
    *,
    kernel: Any = None,
    backend: str | None = None,
    threads: int | None = None,
    store: Literal["auto", "none", "factors", "all"] | None = None,
    max_memory: float | None = None,
    progress: bool = False,
) -> HMatrix:
    """The matrix that ``HMatrix.save`` wrote. Nothing in the file is executed.

    Parameters
    ----------
    path : str or path-like
        The file.
    kernel : Kernel or callable, optional
        For a matrix with a custom kernel: that kernel or its function, or the function given to
        ``from_entries``. It is checked against rows in the file.
    backend, threads, progress
        As for a new matrix on the host.
    store, max_memory
        As for HMatrix. By default they are as saved.

    Returns
    -------
    HMatrix
        The matrix.

    Raises
    ------
    FileFormatError
        If the file is truncated, corrupted or of a newer version.

    Examples
    --------
    >>> hm.HMatrix(hm.Gaussian(), np.arange(100)).save("matrix.hm")
    >>> hm.load("matrix.hm").shape
    (100, 100)
    """
    options = native_options(backend=backend, threads=threads, store=store, max_memory=max_memory)
    with progress_bar(progress) as report:
        with naming(path) as name:
            parts = _cpu.read_file(name, report)
        saved = parts[0].summary()
        kernel = _as_saved(kernel, saved)
        terms = revive([(p.summary().coefficient, p) for p in parts], kernel, options, report)
    matrix = object.__new__(HMatrix)
    matrix._built = terms
    matrix._kernel = kernel
    matrix._shape = saved.rows, saved.cols
    matrix._float32_suffices = float32_suffices(saved.tol)
    narrow = saved.presentation.float32 and matrix._float32_suffices
    matrix._dtype = _parts.dtype(terms, np.dtype(np.float32 if narrow else np.float64))
    matrix._transposed = saved.presentation.transposed
    matrix._conjugated = False
    matrix._dimensions = ("", "")
    matrix._progress = progress
    return matrix


def _as_saved(kernel: Any, saved: FileSummary) -> Any:
    """The user's function as the kind of kernel that the file was saved with."""
    dtype = None if saved.coefficient is None else complex
    if isinstance(kernel, CustomKernel):
        kernel, dtype = kernel.f, kernel.dtype or dtype
    if kernel is None or isinstance(kernel, Kernel):
        return kernel
    kind = EntryKernel if saved.presentation.takes_indices else CustomKernel
    return kind(kernel, saved.symmetric_kernel, dtype=dtype)
