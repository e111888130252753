"""Matrices in files and pickles."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np

from . import _cpu
from ._custom import CustomKernel, EntryKernel
from ._kernels import Kernel, describe
from ._matrix import _FLOAT32_TOL, HMatrix, backends
from ._options import native_options
from ._progress import progress_bar


class FileFormatError(ValueError):
    """A file is not a saved matrix, or is truncated, corrupted or of a newer version."""


@contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[bytes]:
    """Yields the encoded path, and adds it to the errors of the file."""
    name = os.fspath(path)
    try:
        yield os.fsencode(name)
    except FileFormatError as error:
        raise FileFormatError(f"cannot load {name!r}: {error}") from None
    except OSError as error:
        if error.errno is not None and error.filename is None:
            error.filename = name
        raise


def save(matrix: HMatrix, path: str | os.PathLike[str]) -> None:
    flags = matrix._transposed, matrix.dtype == np.float32, isinstance(matrix._kernel, EntryKernel)
    with _naming(path) as name, progress_bar(matrix._progress) as report:
        _cpu.save_file(matrix._native, name, *flags, report)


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
    kernel : for a matrix with a custom kernel, that kernel or its function, or the function given
        to ``from_entries``. It is checked against rows in the file.
    backend, threads, progress : as for a new matrix on the host.
    store, max_memory : as saved, by default.

    Raises FileFormatError if the file is truncated, corrupted or of a newer version.
    """
    options = native_options(backend=backend, threads=threads, store=store, max_memory=max_memory)
    with progress_bar(progress) as report:
        with _naming(path) as name:
            contents = _cpu.read_file(name, report)
        saved = contents.summary()
        kernel = _as_saved(kernel, saved)
        native = contents.revive(None if kernel is None else describe(kernel), options, report)
    matrix = object.__new__(HMatrix)
    matrix._native = native
    matrix._kernel = kernel
    matrix._shape = saved["shape"]
    matrix._float32_suffices = saved["tol"] >= _FLOAT32_TOL
    narrow = saved["float32"] and matrix._float32_suffices
    matrix._dtype = np.dtype(np.float32 if narrow else np.float64)
    matrix._transposed = saved["transposed"]
    matrix._progress = progress
    return matrix


def _as_saved(kernel: Any, saved: dict[str, Any]) -> Any:
    """The user's function as the kind of kernel that the file was saved with."""
    if isinstance(kernel, CustomKernel):
        kernel = kernel.f
    if kernel is None or isinstance(kernel, Kernel):
        return kernel
    return (EntryKernel if saved["takes_indices"] else CustomKernel)(kernel, saved["symmetric"])


def reduce(matrix: HMatrix) -> tuple[Any, ...]:
    """A pickle holds the bytes of a file, and beside them the kernel with any function of its."""
    native = matrix._native
    state = {name: value for name, value in vars(matrix).items() if name != "_native"}
    options = {"backend": matrix.stats["backend"], "threads": _cpu.thread_limit(native) or None}
    return _unpickle, (type(matrix), _cpu.to_bytes(native), state, options)


def _revive(data: bytes, kernel: Kernel, options: dict[str, Any]) -> _cpu.Matrix:
    # Asking for the back ends would start the CUDA driver, which a host matrix has no need of.
    wanted = options["backend"]
    backend = wanted if wanted != "cuda" or wanted in backends() else None
    native: _cpu.Matrix = _cpu.from_bytes(data).revive(
        describe(kernel) if isinstance(kernel, CustomKernel) else None,
        native_options(backend=backend, threads=options["threads"]),
        None,
    )
    return native


# Pickles name this function, so its name and its arguments must stay.
def _unpickle(cls: Any, data: bytes, state: dict[str, Any], options: dict[str, Any]) -> HMatrix:
    revive = functools.partial(_revive, data, state["_kernel"], options)
    if isinstance(state["_kernel"], CustomKernel):
        # Its function cannot be called yet: it may be a method of an object that holds this matrix,
        # and that gets its attributes only afterwards.
        cls, state = _deferred(cls), {**state, "_revive": functools.cache(revive)}
    else:
        state = {**state, "_native": revive()}
    matrix: HMatrix = object.__new__(cls)
    vars(matrix).update(state)
    return matrix


@functools.cache
def _deferred(cls: Any) -> Any:
    """A subclass whose instances turn into `cls` when they are first used."""

    def native(self: Any) -> Any:
        attributes = vars(self)
        if revive := attributes.get("_revive"):
            attributes["_native"] = revive()
            attributes.pop("_revive", None)
        self.__class__ = cls
        return attributes["_native"]

    return type(cls.__name__, (cls,), {"_native": property(native)})
