"""The keywords of a matrix, as the native code takes them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._records import Options
from ..interop import _checks

# The tightest tol that a matrix accepts.
TIGHTEST_TOL = 1e-14
# Derived: rounding a result to float32 errs by at most 6e-8, well within a tolerance from here up.
_FLOAT32_TOL = 2e-7


def _text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{name} must be a string, not {value!r}")
    return value


def _bytes(name: str, value: Any) -> int:
    number = _checks.real(name, value)
    return _checks.count(name, number // 1 if 1 <= number < 2**62 else number)


_CONVERTERS: dict[str, Callable[[str, Any], Any]] = {
    "tol": _checks.real,
    "rank": _checks.count,
    "eta": _checks.real,
    "leaf_size": _checks.count,
    "split": _text,
    "store": _text,
    "max_memory": _bytes,
    "format": _text,
    "backend": _text,
    "threads": lambda name, value: _checks.count(name, value, most=2**20),
    "batching": lambda name, value: bool(value),
    "bs_aca": _checks.count,
    "bs_dense": _checks.count,
}


def native_options(**keywords: Any) -> Options:
    """Checks the types."""
    given = {name: value for name, value in keywords.items() if value is not None}
    return Options(**{name: _CONVERTERS[name](name, value) for name, value in given.items()})


def float32_suffices(tol: float | None) -> bool:
    """Whether a product may be rounded to float32."""
    return tol is None or tol >= _FLOAT32_TOL
