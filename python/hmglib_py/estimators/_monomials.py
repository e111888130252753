"""The polynomial that is added to a kernel expansion."""

from __future__ import annotations

import itertools

import numpy as np

from ..interop._placement import Floats

# These are choices. Monomials are dependent if a singular value is below this share, some 500 eps.
_RANK_RTOL = 1e-13
# Those whose Gram matrix has no eigenvalue below this share of the largest need no SVD to tell.
_SURELY_INDEPENDENT = 1e-12
# A coordinate is taken to be uncertain by so many units in its last place.
_ROUNDINGS = 4
# Numbers that float32 holds may be exact, as on a grid. So its rounding counts only against a line
# or a plane, and only up to this share of the box.
_MOST_SINGLE_BLUR = 1e-3


class Monomials:
    """The monomials up to a degree, in coordinates that map some points' box to [-1, 1].

    Points have the shape (n, d), or (sets, n, d) for many sets with a box each.
    """

    def __init__(self, points: Floats, degree: int) -> None:
        self.degree, self._points = degree, points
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

    def require_full_rank(self, values: Floats, what: str = "a polynomial") -> str:
        """Raises LinAlgError if the monomials are dependent on the points, or on any set of them.

        Returns a complaint if only the rounding of the coordinates makes them independent, and else
        "". `values` are those at the points, or the triangle of their QR factorisation.
        """
        if self.degree < 1:
            return ""
        points = self._points.reshape(-1, *self._points.shape[-2:])
        values, linear = values.reshape(-1, *values.shape[-2:]), 1 + points.shape[2]

        # Rounding moves a point by up to this share of the box, and a singular value with it.
        centres, halves = np.abs(self._centre[..., 0, :]), self._half[..., 0, :]
        ulp = np.atleast_2d(np.spacing(centres + halves) / (2 * halves)).max(axis=1)
        with np.errstate(over="ignore"):
            is_single = (points.astype(np.float32) == points).all(axis=(1, 2))
        blur = _ROUNDINGS * self.degree * ulp
        single_blur = is_single * np.minimum(2.0 ** (53 - 24) * ulp, _MOST_SINGLE_BLUR)

        spectrum = np.linalg.eigvalsh(values.swapaxes(1, 2) @ values)
        least = _SURELY_INDEPENDENT + np.maximum(blur, single_blur) ** 2
        doubtful = spectrum[:, 0] < least * spectrum[:, -1]
        if not doubtful.any():
            return ""

        values, terms = values[doubtful], len(self._rows)
        cause = f"the points do not determine {what} of degree {self.degree}"
        cures = "lower the degree, or drop a coordinate"
        if (rank := np.linalg.matrix_rank(values, rtol=_RANK_RTOL).min()) < terms:
            raise np.linalg.LinAlgError(
                f"Singular matrix: {cause} (rank {rank}/{terms}), as if they lay on a line or a "
                f"plane; {cures}"
            )
        rank = np.linalg.matrix_rank(values, rtol=blur[doubtful]).min()
        linear_rank = np.linalg.matrix_rank(values[..., :linear], rtol=single_blur[doubtful]).min()
        if rank == terms and linear_rank == linear:
            return ""
        return (
            f"{cause}: only the rounding of their coordinates moves them off a line, a plane or a "
            f"curve of that degree, so values beside it mean nothing; {cures}"
        )
