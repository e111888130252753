"""A kernel expansion on scattered points: its matrices, and its values at other points.

The expansion is s(t) = Σ_j φ(t, x[j]) w[j], and its weights solve a system with A + diag(shift).
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _cpu
from .._pickling import State
from .._progress import progress_bar
from .._records import MatrixFacts, SampledProduct
from ..interop import _arrays
from ..interop._placement import Floats
from ..kernels import _structure
from ..kernels._base import Kernel, describe
from ..kernels._complex import require_real
from ..kernels._custom import CustomKernel
from ..linalg._covariance import DEFINITE_SAMPLE, is_indefinite, telling_rows
from ..linalg._operator import Operator
from ..linalg._preconditioner import Preconditioner
from ..matrix._direct import direct
from ..matrix._gradient import Gradient
from ..matrix._hmatrix import HMatrix
from ..matrix._options import TIGHTEST_TOL, native_options
from ._columns import heaviest

# These are choices, not calibrations. They trade time and memory, and no accuracy.
# Below this tol, a compression is taken to cost more than a few exact products of up to so many
# entries, which take some ten seconds on two cores.
CHEAPEST_EXACT_TOL, _EXACT_ENTRIES = 1e-12, 2**34
# A fit makes few products, so that storing more bytes than this would gain little.
_STORED = 4 * 2**30
# A custom kernel's diagonal comes from blocks of this side: fewer calls against wasted entries.
_DIAGONAL_BLOCK = 64

_OPTIONS = {"backend", "threads", "max_memory", "store", "format", "eta", "leaf_size", "split"}


@dataclass(frozen=True, eq=False)
class Model:
    """The matrix A + diag(shift) of a kernel on the points `x`, before anything is built."""

    kernel: Kernel
    x: Floats
    shift: Floats
    shift_name: str  # what the user calls the shift
    options: dict[str, Any]  # for HMatrix
    progress: bool

    def __post_init__(self) -> None:
        unknown = sorted(self.options.keys() - _OPTIONS)
        if unknown:
            raise ValueError(f"matrix_options takes {sorted(_OPTIONS)}, but not {unknown[0]!r}")
        if (self.shift < 0).any():
            raise ValueError(f"{self.shift_name} must not be negative")

    def export(self) -> State:
        return {
            "kernel": self.kernel,
            "points": self.x,
            "shift": self.shift,
            "shift_name": self.shift_name,
            "options": self.options,
            "progress": self.progress,
        }

    @classmethod
    def restore(cls, data: State) -> Model:
        keys = ("kernel", "points", "shift", "shift_name", "options", "progress")
        return cls(*(data[key] for key in keys))

    @property
    def threads(self) -> int:
        """0 for the default."""
        return native_options(threads=self.options.get("threads")).threads or 0

    @property
    def length_scales(self) -> Floats:
        return np.array(_structure.leading_factor(self.kernel).length_scale)

    @property
    def is_definite(self) -> bool:
        """Whether the kernel is known to be positive definite."""
        return _structure.is_definite(self.kernel, self.x.shape[1])

    @property
    def may_be_definite(self) -> bool:
        return _structure.may_be_definite(self.kernel)

    @property
    def cures(self) -> list[str]:
        """For a matrix that is close to singular, in the words of the user's call."""
        cures = [f"increase {self.shift_name}", "merge close points"]
        if self.kernel._has_width:
            spline = self.shift_name == "smoothing"
            cures.insert(1, "increase epsilon" if spline else "shorten the length scale")
        return cures

    def normalised(self) -> tuple[Model, float]:
        """The model with a kernel of variance 1, and the factor that was taken out."""
        if "variance" not in self.kernel.get_params():
            return self, 1.0
        variance = describe(self.kernel).variance
        with np.errstate(over="ignore"):
            shift = self.shift / variance
        if not np.isfinite(shift).all():
            raise ValueError(f"{self.shift_name} / variance overflows float64")
        changes: dict[str, Any] = {"variance": 1.0}
        return replace(self, kernel=replace(self.kernel, **changes), shift=shift), variance

    def with_white_noise(self) -> Model:
        """Moves the noise of scikit-learn's WhiteKernel, which f(X, Y) lacks, to the shift."""
        kernel = self.kernel
        if (noise := kernel._white_noise(self.x)) is None or not isinstance(kernel, CustomKernel):
            return self
        return replace(self, kernel=replace(kernel, f=kernel.f.__call__), shift=self.shift + noise)

    def on(self, indices: NDArray[np.intp]) -> Model:
        """The model on some of its points."""
        return replace(self, x=self.x[indices], shift=self.shift[indices], progress=False)

    def block(self, rows: Floats, cols: Floats) -> Floats:
        """Exact kernel values, without the shift."""
        out = np.empty((len(rows), len(cols)))
        capsules = _arrays.capsule(rows), _arrays.capsule(cols), _arrays.capsule(out)
        _cpu.kernel_block(describe(self.kernel), *capsules, self.threads)
        return out

    def blocks(self, rows: Floats, cols: Floats, axis: int = -1) -> Floats:
        """A block for each pair of sets of points, which are stacked along the first axis.

        Given an axis, the entries are the derivatives along it at the rows' points.
        """
        out = np.empty((len(rows), rows.shape[1], cols.shape[1]))
        x, y, to = (_arrays.capsule(a.reshape(-1, a.shape[2])) for a in (rows, cols, out))
        _cpu.kernel_blocks(describe(self.kernel), x, y, to, self.threads, len(rows), axis)
        return out

    def diagonal(self, points: Floats) -> Floats:
        """kernel(t, t) at each of the points."""
        if (value := _structure.diagonal(self.kernel)) is not None:
            return np.full(len(points), value)
        pieces = np.array_split(points, len(points) // _DIAGONAL_BLOCK + 1)
        return np.concatenate([self.block(piece, piece).diagonal() for piece in pieces])

    def dense(self) -> Floats:
        """The shifted matrix."""
        matrix = self.block(self.x, self.x)
        matrix.flat[:: len(matrix) + 1] += self.shift
        return matrix

    def sums_exactly(self, tol: float, rows: int | None = None) -> bool:
        """Whether products of this accuracy are best taken exactly, for all points or some rows."""
        entries = len(self.x) * (len(self.x) if rows is None else rows)
        return tol < CHEAPEST_EXACT_TOL and entries <= _EXACT_ENTRIES

    def exact(self) -> Operator:
        return _Exact(self)

    def sum(self, targets: Floats, weights: Floats, gradient: bool = False) -> Floats:
        """As `evaluate`, exactly."""
        if gradient:
            return self._gradient(targets, weights, 0, None)
        where = {name: self.options.get(name) for name in ("backend", "threads")}
        values = direct(self.kernel, targets, weights, self.x, progress=self.progress, **where)
        require_real("the kernel", values.dtype.kind == "c")
        return np.asarray(values)

    def compress(self, tol: float) -> HMatrix:
        options: dict[str, Any] = {"tol": tol, "progress": self.progress, **self.options}
        if not {"store", "max_memory"} & options.keys() and _cpu.available_memory() > 2 * _STORED:
            # What the matrix cannot do without may be more.
            with contextlib.suppress(MemoryError):
                return _Compressed(self.kernel, self.x, max_memory=_STORED, **options)
        return _Compressed(self.kernel, self.x, **options)

    def preconditioner(self, breadth: int = 1) -> Preconditioner:
        return Preconditioner._from_points(
            describe(self.kernel), self.x, self.shift, self.threads, self.progress, breadth
        )

    def evaluate(
        self, targets: Floats, weights: Floats, tol: float, gradient: bool = False
    ) -> Floats:
        """The sum over the points of kernel(target, point) times the point's row of `weights`.

        Or its gradient, whose second axis is the targets' too.
        """
        if tol <= CHEAPEST_EXACT_TOL:
            # The heavy weights are summed exactly, which leaves a looser tol for the light ones.
            # Weights that are mostly 0 are all heavy.
            heavy = heaviest(weights, tol / CHEAPEST_EXACT_TOL if tol < CHEAPEST_EXACT_TOL else 0)
            part = self.on(heavy)
            if 0 < 2 * len(heavy) <= len(weights) and part.sums_exactly(0, len(targets)):
                light, values = weights.copy(), part.sum(targets, weights[heavy], gradient)
                light[heavy] = 0
                if light.any():
                    values += self.evaluate(targets, light, CHEAPEST_EXACT_TOL, gradient)
                return values
        if self.sums_exactly(tol, len(targets)):
            return self.sum(targets, weights, gradient)
        if gradient:
            return self._gradient(targets, weights, weights[0].size, max(tol, TIGHTEST_TOL))
        options = native_options(**self.options, tol=max(tol, TIGHTEST_TOL))
        values = np.empty((len(targets), *weights.shape[1:]))
        x, y, v, out = map(_arrays.capsule, (targets, self.x, weights, values))
        with progress_bar(self.progress) as report:
            _cpu.sum_once(describe(self.kernel), x, y, v, out, options, report)
        return values

    def _gradient(
        self, targets: Floats, weights: Floats, vectors: int, tol: float | None
    ) -> Floats:
        options = native_options(**self.options, tol=tol)
        with progress_bar(self.progress) as report:
            gradient = Gradient(self.kernel, targets, self.x, vectors, options, report)
            return np.asarray(gradient(weights))

    def reject_indefinite(self, most: int = DEFINITE_SAMPLE) -> None:
        """Raises LinAlgError if so many points show that the kernel is no covariance."""
        if self.is_definite:
            return
        offsets = _structure.in_length_scales(self.kernel, self.x - self.x[len(self.x) // 2])
        if is_indefinite(self.on(telling_rows(offsets, most)).dense()):
            raise np.linalg.LinAlgError(
                f"the kernel {self.kernel} is not positive definite on these points, so it is no "
                "covariance; choose another kernel"
            ) from None

    def reject_repeats(self) -> None:
        """Raises LinAlgError if two points without a shift coincide."""
        rows = np.flatnonzero(self.shift == 0)
        # Points whose sums differ need no sorting by each axis.
        with np.errstate(all="ignore"):
            sums = np.sort(sum(np.cos(k) * axis[rows] for k, axis in enumerate(self.x.T)))
        if (sums[1:] > sums[:-1]).all():
            return
        rows = rows[np.lexsort(self.x[rows].T)]
        repeats = np.flatnonzero((self.x[rows[1:]] == self.x[rows[:-1]]).all(axis=1))
        if len(repeats):
            first, second = rows[repeats[0] : repeats[0] + 2]
            raise np.linalg.LinAlgError(
                f"Singular matrix: {len(repeats)} repeated points have no {self.shift_name}, such "
                f"as rows {first} and {second}; merge them, or increase {self.shift_name}"
            )


class _Compressed(HMatrix):
    """A matrix whose user chose neither its tol nor, perhaps, its length scale."""

    def __init__(self, kernel: Kernel, x: Floats, **options: Any) -> None:
        super().__init__(kernel, x, **options)
        require_real("the kernel", self._is_complex)

    def _cures_for_cost(self, has_tol: bool) -> list[str]:
        return ["a wider kernel"] * self._kernel._has_width + ["a looser rtol"]


class _Exact(Operator):
    """A model's matrix without its shift, summed directly."""

    def __init__(self, model: Model) -> None:
        facts = MatrixFacts(
            tol=0.0,
            threads=model.threads,
            square=True,
            symmetric=model.may_be_definite,
            semidefinite=model.is_definite,
        )
        super().__init__(len(model.x), len(model.x), facts)
        self._model = model

    def apply(self, v: Floats) -> Floats:
        return self._model.sum(self._model.x, v)

    def sample(self, v: Floats) -> SampledProduct:
        """No row needs a check."""
        return SampledProduct(np.empty(0, np.int64), v[:0])
