"""How small a fit's residual must be for its predictions to be right.

`rtol` bounds the residual relative to the norm of the data. That says little about the variation of
data with a large offset, or about the small values of data that span decades. So a fit aims at
`rtol` times the least of three scales: the data's size, their spread, and their small values.
In each column, with rms for the root mean square and q for the 5% quantile of the nonzero |b|,

    rms(b - (A + D) w) ≤ rtol min(rms(b), std(b), 30 q).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._errors import ConvergenceWarning
from .._pickling import State
from .._warn import warn
from ..interop._placement import Floats
from ._columns import root_mean_square
from ._model import CHEAPEST_EXACT_TOL, Model

# These are choices, not calibrations. Tighter aims cost iterations, and less slack more warnings.
# A missed aim is worth a warning beyond this factor: 1e-4 of the spread at the default rtol.
SLACK = 100
# One missed by less than this factor is not worth exact products.
_NEAR_MISS = 3
# The small values are the smallest 5%, and count as data 30 times their size would. The factor is
# derived: in data that cross zero linearly it gives more than their root mean square, so that these
# get no tighter aim.
_SMALL_SHARE, _SMALL_FACTOR = 0.05, 30
# Beside the largest value, anything below this share, some 50 eps, is the rounding of a zero.
_ZERO = 1e-14
# No aim is below this share of the data, some 5 eps.
DATA_ROUNDING = 1e-15


@dataclass(frozen=True, eq=False)
class Goals:
    """Each array has a root mean square per column."""

    size: Floats  # of what the polynomial leaves of the data
    spread: Floats  # of that about its mean
    small: Floats  # what the small values count as
    floor: Floats
    rtol: float

    @classmethod
    def of(cls, b: Floats, rest: Floats, misfit: Floats | None, rtol: float) -> Goals:
        """For data `b`, of which a polynomial leaves `rest`.

        `misfit` is how far the shift lets the fit pass from each datum, or None if that is not
        known yet. A value smaller than its misfit is not meant to be met.
        """
        size, largest = root_mean_square(rest), np.abs(b).max(axis=0)
        # The mean of a long constant column has rounding errors, which must not count as a spread.
        spread, small = (rest - rest[:1]).std(axis=0), np.full(len(size), np.inf)
        if misfit is not None:
            for k, values in enumerate(np.maximum(np.abs(b), np.abs(misfit)).T):
                low = np.quantile(values[values > 0], _SMALL_SHARE) if values.any() else 0.0
                small[k] = _SMALL_FACTOR * low if low > _ZERO * largest[k] else np.inf
        spread = np.where(spread > _ZERO * largest, spread, size)
        return cls(size, spread, small, DATA_ROUNDING * size, rtol)

    @property
    def aim(self) -> Floats:
        scale = np.minimum(self.spread, self.small)
        return np.minimum(self.rtol * self.size, np.maximum(self.rtol * scale, self.floor))

    @property
    def limit(self) -> Floats:
        """The largest residual that is worth no complaint."""
        scale = np.minimum(self.spread, self.small)
        return np.minimum(self.rtol * self.size, SLACK * self.rtol * scale)

    @property
    def enough(self) -> Floats:
        """A residual that misses the aim by too little to be worth exact products."""
        return np.minimum(self.limit, _NEAR_MISS * self.aim)

    def are_met(self, residuals: Floats) -> bool:
        return not self.complaint(residuals)[0]

    def relative(self, residuals: Floats) -> float:
        """The worst column's residual as a share of its size."""
        return float(np.max(residuals / np.where(self.size > 0, self.size, 1)))

    def complaint(self, residuals: Floats) -> tuple[str, list[str]]:
        """What these residuals miss, if anything, and the cures that lie in the data."""
        if not self.relative(residuals) <= self.rtol:
            return f"the residual is {self.relative(residuals):.2g}, above rtol={self.rtol:.2g}", []
        if (residuals > SLACK * self.rtol * self.spread).any():
            share = np.max(residuals / np.where(self.size > 0, self.spread, 1))
            cause = f"the data's offset leaves a residual of {share:.2g} of their spread"
            return cause, ["subtract their mean"]
        if (residuals > SLACK * self.rtol * self.small).any():
            share = _SMALL_FACTOR * np.max(residuals / self.small)
            cause = f"the data span many decades, and the small ones have errors of {share:.1%}"
            return cause, ["fit their logarithm"]
        return "", []


@dataclass(frozen=True, eq=False)
class Doubt:
    """The rounding errors of a fit's weights, where these may show in a prediction.

    They hardly show at the points, but under a small shift they grow by decades away from them.
    """

    weights: Floats  # one more step of iterative refinement, which is as large as the errors
    spread: Floats  # of the data, per column
    rtol: float
    cures: list[str]  # those that lie in the data

    def export(self) -> State:
        """Pickles hold the fields by name."""
        return dict(vars(self))

    @classmethod
    def restore(cls, data: State) -> Doubt:
        return cls(**data)

    def check(self, model: Model, targets: Floats, cures: list[str]) -> None:
        """Warns unless the predictions at the targets are right, beside the data's spread."""
        errors = np.abs(model.evaluate(targets, self.weights, CHEAPEST_EXACT_TOL)) / self.spread
        if count := np.count_nonzero((errors > SLACK * self.rtol).any(axis=1)):
            cause = (
                f"at {count} of {len(targets)} targets, rounding causes errors of up to "
                f"{errors.max():.1g} of the data's spread"
            )
            warn(cause, [*self.cures, *cures], ConvergenceWarning)
