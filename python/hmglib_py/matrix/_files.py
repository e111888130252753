"""Native matrices in files and in bytes; docs/reference/file-format.md has the format."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager

from .. import _cpu
from .._errors import FileFormatError
from .._progress import Report
from .._records import KernelDescription, Options
from ..kernels._base import Kernel, complex_parts, describe
from ..kernels._complex import SharedBlocks
from . import _parts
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


def revive(
    saved: list[tuple[complex | None, _cpu.Contents]],
    kernel: Kernel | None,
    options: Options,
    report: Report | None,
) -> _parts.Terms:
    """The parts of a matrix. `kernel` is the one that the user has given, if any."""
    options = _parts.share_memory(options, len(saved))
    with closing(SharedBlocks(options.max_memory)) as shared:
        given: Sequence[KernelDescription | None] = [None, None]
        if kernel is not None and saved[0][0] is not None:
            given = [part.description for part in complex_parts(kernel, shared)]
        elif kernel is not None and kernel._is_complex:
            raise ValueError("the matrix was saved with a real kernel, but this one is complex")
        elif kernel is not None:
            given = [describe(kernel)]
        return [
            (coefficient, contents.revive(description, options, report))
            for (coefficient, contents), description in zip(saved, given, strict=False)
        ]


def from_bytes(
    files: list[tuple[complex | None, bytes]],
    kernel: Kernel | None,
    backend: str,
    threads: int | None,
) -> _parts.Terms:
    """The parts of a pickled matrix, on the back end that it had if that is usable here."""
    # Asking for the back ends would start the CUDA driver, which a host matrix has no need of.
    usable = backend != "cuda" or backend in backends()
    return revive(
        [(coefficient, _cpu.from_bytes(data)) for coefficient, data in files],
        kernel if kernel is not None and kernel._has_function else None,
        native_options(backend=backend if usable else None, threads=threads),
        None,
    )
