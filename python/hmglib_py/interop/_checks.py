"""Checks of scalar arguments, with errors that name them."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np

from ._reading import read


def _scalar(name: str, value: Any) -> Any:
    is_array = getattr(value, "ndim", None) == 0 and not isinstance(value, float)
    return read(value, name).item() if is_array else value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def real(name: str, value: Any) -> float:
    """A real number, or an array that holds one and has no axes."""
    value = _scalar(name, value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    return float(value)


def number(name: str, value: Any) -> float | complex:
    """As `real`, or a complex number."""
    value = _scalar(name, value)
    return value if isinstance(value, complex) else real(name, value)


def positive(name: str, value: Any) -> float:
    number = real(name, value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value!r}")
    return number


def count(name: str, value: Any, most: int = 2**62) -> int:
    """A whole number from 1 up. Anything above `most` is as good as `most`."""
    number = real(name, value)
    if not number >= 1 or (number < most and not number.is_integer()):
        raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}")
    return most if number >= most else int(number)
