"""Norms, scales and projections of arrays, each column by itself."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..interop._placement import Floats

# Beyond this and its inverse, a unit leaves too little of float64's range for values' own decades.
SMALLEST_UNIT = 1e-290


def squares(columns: Floats) -> Floats:
    """The squared norms."""
    sums: Floats = np.einsum("ij,ij->j", columns, columns)
    return sums


def root_mean_square(columns: Floats) -> Floats:
    return np.sqrt(squares(columns) / len(columns))


def binary_sizes(columns: Floats) -> Floats:
    """Powers of 2 near the largest entries. Over these, squares neither overflow nor vanish."""
    sizes: Floats = np.ldexp(1.0, np.frexp(np.abs(columns).max(axis=0))[1] - 1)
    return sizes


def mean_and_spread(columns: Floats) -> tuple[Floats, Floats]:
    """Without overflow or underflow. A constant column has a spread of 1."""
    size = binary_sizes(columns)
    unit = columns / size
    return unit.mean(axis=0) * size, np.where(np.ptp(unit, axis=0), unit.std(axis=0) * size, 1.0)


def project(basis: Floats, v: Floats) -> Floats:
    """Removes the part along orthonormal columns. BLAS would leave threads spinning."""
    if not basis.size:
        return v
    along: Floats = np.einsum("iq,qk->ik", basis, np.einsum("iq,ik->qk", basis, v))
    return v - along


def heaviest(weights: Floats, share: float) -> NDArray[np.intp]:
    """The fewest rows without which each column keeps only this share of its norm.

    The heaviest comes first.
    """
    sizes = np.abs(weights.reshape(len(weights), -1))
    squares = (sizes / np.maximum(sizes.max(axis=0), SMALLEST_UNIT)) ** 2
    parts = np.max(squares / np.maximum(squares.sum(axis=0), 1), axis=1)
    order = np.argsort(parts)
    return order[np.cumsum(parts[order]) > share**2][::-1]
