"""A matrix as the sum of coefficient · part over its real, native parts; see kernels/_complex.py.

A real matrix is one part, whose coefficient is None.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from .. import _cpu
from .._progress import Report
from .._records import Options, Stats
from ..interop import _arrays

Terms: TypeAlias = list[tuple[complex | None, _cpu.Matrix]]
_Part = TypeVar("_Part")

# A choice: the random vectors that weigh the parts against each other.
_PROBES = 4


def dtype(terms: Sequence[tuple[complex | None, object]], real: np.dtype[Any]) -> np.dtype[Any]:
    return real if terms[0][0] is None else np.result_type(real, np.complex64)


def action(
    terms: Sequence[tuple[complex | None, _Part]], multiply: Callable[[_Part, Any, Any], None]
) -> _arrays.Action:
    """From multiply(part, v, out)."""
    if terms[0][0] is None:
        return functools.partial(multiply, terms[0][1])
    return [(c or 0, functools.partial(multiply, part)) for c, part in terms]


def share_memory(options: Options, parts: int) -> Options:
    """The options of each part."""
    if options.max_memory is None:
        return options
    return options._replace(max_memory=max(options.max_memory // parts, 1))


def stats(terms: Terms) -> Stats:
    """Counts are added up. Settings are the first part's, and a name that differs shows both."""
    first, *others = (part.stats() for _, part in terms)
    if not others:
        return first
    both = {name: (getattr(first, name), getattr(others[0], name)) for name in Stats._fields}
    merged: dict[str, Any] = {}
    for name in ("near_blocks", "far_blocks", "near_entries", "far_entries", "nbytes"):
        merged[name] = sum(both[name])
    for name in ("depth", "max_rank", "attempts"):
        merged[name] = max(both[name])
    for name in ("format", "store"):
        merged[name] = "+".join(dict.fromkeys(both[name]))
    ranks = float(np.dot(both["mean_rank"], both["far_blocks"]))
    return first._replace(**merged, mean_rank=ranks / max(merged["far_blocks"], 1))


def estimate_error(terms: Terms, shape: tuple[int, int], rows: int, report: Report | None) -> float:
    """With the parts' relative errors e, it is √(Σ e² ‖part‖_F² / Σ ‖part‖_F²)."""
    errors = [part.estimate_error(rows, report) for _, part in terms]
    if len(terms) == 1 or not any(errors):
        return errors[0]
    # ‖part z‖ is in proportion to ‖part‖_F.
    z, out = (
        np.random.default_rng(0).normal(size=(shape[1], _PROBES)),
        np.empty((shape[0], _PROBES)),
    )
    norms = []
    for _, part in terms:
        part.multiply(_arrays.capsule(z), _arrays.capsule(out), False, report, 0)
        norms.append(np.hypot.reduce(out, axis=None))
    whole = np.hypot(*norms)
    return float(np.hypot(*np.multiply(errors, norms)) / whole) if whole else max(errors)
