"""The unknown polynomial in the mean of universal kriging. Its degree is 0 in ordinary kriging."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np

from ..interop._placement import Floats
from ._monomials import Monomials


class Trend:
    """The polynomials up to a degree, in a basis that is orthonormal on the points."""

    def __init__(self, x: Floats, degree: Any) -> None:
        if isinstance(degree, bool) or not isinstance(degree, numbers.Integral):
            raise TypeError(f"trend must be None or a polynomial's degree, not {degree!r}")
        degree = int(degree)
        if degree < 0:
            raise ValueError(f"trend must be None or a degree of at least 0, not {degree!r}")
        terms = math.comb(degree + x.shape[1], x.shape[1])
        if terms > len(x):
            raise ValueError(
                f"trend={degree} has {terms} terms, but X has only {len(x)} sample(s); lower it"
            )
        self.monomials = Monomials(x, degree)
        self.basis, triangle = np.linalg.qr(self.monomials(x))
        if complaint := self.monomials.require_full_rank(triangle, "a trend"):
            raise np.linalg.LinAlgError(complaint)
        self._inverse = np.linalg.inv(triangle)

    def basis_at(self, points: Floats) -> Floats:
        values: Floats = self.monomials(points) @ self._inverse
        return values

    def coefficients(self, values: Floats) -> Floats:
        """Of the monomials, in the least-squares fit to values at the points."""
        found: Floats = self._inverse @ (self.basis.T @ values)
        return found
