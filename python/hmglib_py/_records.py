"""What crosses to and from the native module, which reads and fills these by field name."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

_Floats: TypeAlias = NDArray[np.float64]
_Indices: TypeAlias = NDArray[np.int64]


class KernelDescription(NamedTuple):
    """hmglib::Kernel."""

    family: str
    length_scale: tuple[float, ...]  # one, or one per axis
    variance: float
    shape: float  # Matérn's nu, the rational quadratic's alpha, and so on
    source: object = None  # a capsule, for the family "custom"
    rotation: tuple[float, ...] = ()  # row by row
    parts: tuple[Any, ...] = ()  # the descriptions in a "sum" or a "product"
    complex_value: complex | None = None  # of a kernel that the native code gets only in parts


class Options(NamedTuple):
    """hmglib::Options. The native code checks the values and names, and fills in what is None."""

    tol: float | None = None
    rank: int | None = None
    eta: float | None = None
    leaf_size: int | None = None
    split: str | None = None
    store: str | None = None
    max_memory: int | None = None
    format: str | None = None
    backend: str | None = None
    threads: int | None = None
    batching: bool | None = None
    bs_aca: int | None = None
    bs_dense: int | None = None


class Stats(NamedTuple):
    """hmglib::Stats. The fields are the public keys of ``HMatrix.stats``."""

    backend: str
    format: str
    store: str
    symmetric: bool
    eta: float
    leaf_size: int
    depth: int
    near_blocks: int
    far_blocks: int
    near_entries: int
    far_entries: int
    max_rank: int
    mean_rank: float
    nbytes: int
    attempts: int


class RankStats(NamedTuple):
    """The further keys of a distributed matrix."""

    threads: int
    sent_bytes: int
    peers: int


class Blocks(NamedTuple):
    """hmglib::BlockInfo, with an entry per block in each array."""

    row_begin: _Indices
    row_end: _Indices
    col_begin: _Indices
    col_end: _Indices
    rank: _Indices  # -1 for a dense block


class BackendStatus(NamedTuple):
    name: str
    obstacle: str  # empty if it is usable
    details: str


class Presentation(NamedTuple):
    """What a file keeps for Python alone."""

    transposed: bool
    float32: bool
    takes_indices: bool


class FileSummary(NamedTuple):
    coefficient: complex | None  # of a part of a complex matrix
    rows: int
    cols: int
    tol: float  # 1 if the file has none
    symmetric_kernel: bool
    presentation: Presentation


class MatrixFacts(NamedTuple):
    tol: float  # 0 if the rank is fixed
    threads: int
    square: bool  # rows and columns share their points
    symmetric: bool
    semidefinite: bool


class SampledProduct(NamedTuple):
    rows: _Indices
    values: NDArray[Any]  # those rows of the exact matrix, times the vectors


class SolveTask(NamedTuple):
    """See cpp/src/krylov/checked_solve.hpp."""

    size: int
    symmetric: bool
    semidefinite: bool
    tol: float
    repeats: int
    rtol: float
    max_iterations: int


class SolveOutcome(NamedTuple):
    x: Any
    iterations: int
    residual: float
    indefinite: bool
    complaint: str  # empty if the solve converged


class KrylovRun(NamedTuple):
    x: Any
    alphas: _Floats  # the coefficients of conjugate gradients, with a row per iteration
    betas: _Floats
    converged: bool


class PreconditionerFacts(NamedTuple):
    inducing_points: int
    width: int  # entries per row of the sparse factor
    rank: int
    repeats: int  # points that coincide with an earlier one, with no shift on either


class SparseMatrix(NamedTuple):
    shape: tuple[int, int]
    rows: _Indices
    cols: _Indices
    values: NDArray[Any]


class Step(NamedTuple):
    """vector[target] += matrices[matrix] @ vector[source], or the same with the transpose."""

    matrix: int
    transposed: bool
    source: int
    target: int


class Factors(NamedTuple):
    """A linear map from vector 0 to the last step's target. The other vectors start at zero."""

    matrices: list[SparseMatrix | _Floats]
    steps: list[Step]


class VecchiaSums(NamedTuple):
    """hmglib::VecchiaSums, with each array flat."""

    log_determinant: _Floats
    products: _Floats
    information: _Floats
