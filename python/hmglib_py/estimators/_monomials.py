"""The polynomial that is added to a kernel expansion."""

from __future__ import annotations

import itertools

import numpy as np

from ..interop._placement import Floats

# A choice: monomials are dependent if a singular value is below this share, some 500 eps.
RANK_RTOL = 1e-13


class Monomials:
    """The monomials up to a degree, in coordinates that map some points' box to [-1, 1].

    Points have the shape (n, d), or (sets, n, d) for many sets with a box each.
    """

    def __init__(self, points: Floats, degree: int) -> None:
        self.degree = degree
        low, high = points.min(axis=-2, keepdims=True), points.max(axis=-2, keepdims=True)
        self._centre, self._half = (low + high) / 2, np.where(high > low, (high - low) / 2, 1.0)
        factors = [
            axes
            for power in range(degree + 1)
            for axes in itertools.combinations_with_replacement(range(points.shape[-1]), power)
        ]
        self._rows = {axes: row for row, axes in enumerate(factors)}

    def __call__(self, points: Floats) -> Floats:
        """A column per monomial."""
        unit = (points - self._centre) / self._half
        values = np.ones((len(self._rows), *points.shape[:-1]))
        for axes, row in self._rows.items():
            if axes:
                np.multiply(values[self._rows[axes[:-1]]], unit[..., axes[-1]], out=values[row])
        return values.transpose(*range(1, values.ndim), 0)

    def gradient(self, points: Floats) -> Floats:
        """Of shape (..., d, monomials) for points of shape (..., d)."""
        values = self(points)
        gradient = np.zeros((*points.shape, len(self._rows)))
        for axes, row in self._rows.items():
            for place, axis in enumerate(axes):
                gradient[..., axis, row] += values[
                    ..., self._rows[axes[:place] + axes[place + 1 :]]
                ]
        scaled: Floats = gradient / self._half[..., None]
        return scaled

    def require_full_rank(self, values: Floats) -> None:
        """Raises LinAlgError if the columns of the values, or of any set of them, are dependent."""
        terms = len(self._rows)
        rank = np.min(np.linalg.matrix_rank(values, rtol=RANK_RTOL)) if values.size else terms
        if rank < terms:
            raise np.linalg.LinAlgError(
                f"Singular matrix: the points do not determine a polynomial of degree "
                f"{self.degree} (rank {rank}/{terms}), as if they lay on a line or a plane; lower "
                "the degree, or drop a coordinate"
            )
