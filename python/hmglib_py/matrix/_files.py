"""Native matrices in files and in bytes; docs/reference/file-format.md has the format."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager

from .. import _cpu
from .._errors import FileFormatError
from ..kernels._base import Kernel, describe
from ._backends import backends
from ._options import native_options


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[bytes]:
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


def from_bytes(
    data: bytes, kernel: Kernel | None, backend: str, threads: int | None
) -> _cpu.Matrix:
    """The matrix in the bytes of a file, on the back end that it had if that is usable here."""
    # Asking for the back ends would start the CUDA driver, which a host matrix has no need of.
    usable = backend != "cuda" or backend in backends()
    return _cpu.from_bytes(data).revive(
        describe(kernel) if kernel is not None and kernel._has_function else None,
        native_options(backend=backend if usable else None, threads=threads),
        None,
    )
