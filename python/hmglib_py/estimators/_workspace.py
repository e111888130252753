"""What is built for a model, and kept for its next use: compression, preconditioner, factors."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from .._errors import ToleranceError
from .._records import SampledProduct
from ..interop._placement import Floats
from ..linalg._covariance import DENSE_POINTS as DENSE_POINTS
from ..linalg._operator import Operator, operator_of
from ..linalg._preconditioner import Preconditioner
from ..matrix._hmatrix import HMatrix
from ..matrix._options import TIGHTEST_TOL
from ._columns import heaviest, root_mean_square
from ._factorisations import Cholesky, Nystrom, factorise, fits_in_memory
from ._model import CHEAPEST_EXACT_TOL, Model
from ._rbf_kernels import Basis

# The least shift per row_norm that float64 resolves. Derived: it is 45 times a product's rounding,
# so that a step of iterative refinement gains about that factor.
SOUND_SHIFT = 1e-14
# A preconditioner with `breadth` times the neighbours takes as long as breadth² times so many of
# LAPACK's operations per point, with its iterations, and has breadth times so many entries.
# Measured for Gaussians on 10,000 to 50,000 points in 2D and 3D.
_WIDE_OPERATIONS, _WIDE_ENTRIES = 4e5, 170

# These are choices, not calibrations. They trade time and memory, and no accuracy.
# The most operations that a last resort may take: a few minutes on two cores.
MOST_OPERATIONS = 1e13
# A failed factorisation is tried again only with this factor more, so its cost hardly counts.
_RETRY_FACTOR = 4
# Compressions to try, each this much looser than one that could not keep its tol.
_COMPRESSIONS, _LOOSENING = 4, 10
# The rows and columns that estimate the matrix's norm.
_NORM_SAMPLE = (256, 2048)
# The preconditioner's breadths. Each costs about ten times the last, so a failed one hardly counts.
_BREADTHS = (4, 12)
# Beyond this condition, the first takes over after so many iterations, unless for a spline.
_ILL_CONDITIONED, _HASTY_ITERATIONS = 1e8, 40
# The second takes over after the iterations that cost as much as its build. Measured in the plane,
# and in space, where a product costs more.
_ITERATIONS_IN_PLANE, _ITERATIONS_IN_SPACE = 400, 100


class Widening(NamedTuple):
    breadth: int
    operations: float


class Workspace:
    """All of it belongs to `model`: the given one divided by `unit`, so that nothing overflows."""

    def __init__(self, model: Model) -> None:
        self.model, self.unit = model.normalised()
        self.is_dense = len(model.x) <= DENSE_POINTS
        self.tol = 1.0  # of the last compression
        self.tightest = TIGHTEST_TOL  # that may still succeed
        self._matrix: HMatrix | None = None
        self._factorisation: Cholesky | Nystrom | None = None
        self._operations_tried = 0.0

    @property
    def can_eliminate(self) -> bool:
        """Whether there is time and memory for a dense LU factorisation."""
        n = len(self.model.x)
        return 2 * n**3 / 3 <= MOST_OPERATIONS and fits_in_memory(2 * n * n)

    @property
    def is_spline(self) -> bool:
        """Whether the kernel has no scale, so that only close points make its matrix singular."""
        return isinstance(self.model.kernel, Basis) and not self.model.kernel._has_width

    def free_matrix(self) -> None:
        self._matrix = None

    @cached_property
    def preconditioner(self) -> Preconditioner:
        return self.precondition(self.model, 1)

    def precondition(self, model: Model, breadth: int) -> Preconditioner:
        """For this model or one with a nugget. It does not invert what rounding hides."""
        shift = np.maximum(model.shift, self.least_shift)
        return replace(model, shift=shift).preconditioner(breadth)

    def widening(self, breadth: int) -> Widening | None:
        """The next breadth after this one, if there is time and memory for it."""
        n = len(self.model.x)
        wider = next((b for b in _BREADTHS if b > breadth), 0)
        operations = _WIDE_OPERATIONS * wider**2 * n
        possible = operations <= MOST_OPERATIONS and fits_in_memory(_WIDE_ENTRIES * wider * n)
        return Widening(wider, operations) if wider and self.least_shift and possible else None

    def patience(self, breadth: int, usual: int) -> int:
        """The iterations before this breadth gives way to the next, or the usual ones."""
        if not self.widening(breadth):
            return usual
        if breadth > 1:
            return _ITERATIONS_IN_PLANE if self.model.x.shape[1] <= 2 else _ITERATIONS_IN_SPACE
        hard = not self.is_spline and self.condition > _ILL_CONDITIONED
        return min(usual, _HASTY_ITERATIONS) if hard else usual

    @cached_property
    def least_shift(self) -> float:
        """What rounding hides of a matrix that may be definite, or conditionally so. Else 0."""
        model = self.model
        definite = model.may_be_definite and model.diagonal(model.x[:1])[0] > 0
        return SOUND_SHIFT * self.row_norm if definite or isinstance(model.kernel, Basis) else 0.0

    def rounding(self, weights: Floats) -> Floats:
        """The root mean square rounding error of a product with the weights."""
        return np.finfo(float).eps * self.row_norm * root_mean_square(weights)

    @cached_property
    def row_norm(self) -> float:
        """‖A‖_F / √n, from a sample. Others divide by it, so it is 1 for a kernel of 0."""
        x, random = self.model.x, np.random.default_rng(0)
        rows, cols = (x[random.integers(len(x), size=min(most, len(x)))] for most in _NORM_SAMPLE)
        entries = self.model.block(rows, cols)
        others = scipy.linalg.norm(entries.ravel()) * (len(x) / entries.size) ** 0.5
        return float(np.hypot(others, self.model.diagonal(rows[:1])[0])) or 1.0

    @cached_property
    def inverse_root(self) -> float:
        """√(trace((A + D)⁻¹) / n), from the preconditioner and one random vector."""
        z = np.random.default_rng(0).choice([-1.0, 1.0], (len(self.model.x), 1))
        return float(root_mean_square(self.preconditioner._transposed_factor(z))[0])

    @property
    def condition(self) -> float:
        """A row's norm times the mean eigenvalue of the inverse."""
        return self.row_norm * self.inverse_root**2

    def matrix(self, tol: float) -> HMatrix:
        """The compressed matrix, at least this accurate if any is."""
        for _ in range(_COMPRESSIONS):
            tol = max(tol, self.tightest)
            if self._matrix is not None and tol >= self.tol:
                return self._matrix
            self._matrix = None
            try:
                self._matrix, self.tol = self.model.compress(tol), tol
                return self._matrix
            except ToleranceError:
                self.tightest = _LOOSENING * tol
        raise ToleranceError(f"the matrix cannot be compressed to a relative error of {tol:.1g}")

    def affordable(self, tol: float) -> float:
        """`tol`, or a looser one where exact products cost less than so tight a compression."""
        return max(tol, CHEAPEST_EXACT_TOL) if self.model.sums_exactly(tol) else tol

    def operator(self, tol: float) -> Operator:
        """A, at least this accurate if that can be had: compressed or exact."""
        return self.model.exact() if self.model.sums_exactly(tol) else operator_of(self.matrix(tol))

    def sharpened(self, weights: Floats, share: float) -> Operator | None:
        """A with so many exact columns that this share of the weights is left, if there is time."""
        model, heavy = self.model, heaviest(weights, share)
        if not 0 < 2 * len(heavy) <= len(weights):
            return model.exact() if model.sums_exactly(0) else None
        if not model.sums_exactly(0, len(heavy)):
            return None
        return _PartlyExact(operator_of(self.matrix(self.tol)), model, heavy, share)

    def factorisation(self, operations: float) -> Cholesky | Nystrom | None:
        """One that exists already, or that takes at most so many operations."""
        operations = min(operations, MOST_OPERATIONS)
        worth_trying = operations > self._operations_tried and (
            operations > _RETRY_FACTOR * self._operations_tried or operations == MOST_OPERATIONS
        )
        if self._factorisation is None and worth_trying and self.model.may_be_definite:
            self._operations_tried = operations
            self._factorisation = factorise(self.model, operations)
        return self._factorisation


class _PartlyExact(Operator):
    """A compressed matrix whose heavy columns are summed directly."""

    def __init__(
        self, compressed: Operator, model: Model, heavy: NDArray[np.intp], share: float
    ) -> None:
        facts = compressed.facts._replace(tol=compressed.facts.tol * share)
        super().__init__(compressed.size, compressed.rows, facts)
        self._compressed, self._model, self._heavy = compressed, model, heavy

    def apply(self, v: Floats) -> Floats:
        light, model = v.copy(), self._model
        light[self._heavy] = 0
        product: Floats = self._compressed.apply(light)
        return product + model.on(self._heavy).sum(model.x, v[self._heavy])

    def sample(self, v: Floats) -> SampledProduct:
        return self._compressed.sample(v)
