"""The native module; see cpp/bindings. A thread count or a stream of 0 is the default."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias, type_check_only

import numpy as np
from numpy.typing import NDArray
from typing_extensions import CapsuleType

from ._records import (
    BackendStatus,
    Blocks,
    Factors,
    FileSummary,
    KernelDescription,
    KrylovRun,
    MatrixFacts,
    Options,
    PreconditionerFacts,
    Presentation,
    RankStats,
    SampledProduct,
    SolveOutcome,
    SolveTask,
    Stats,
    VecchiaSums,
)

_Array: TypeAlias = CapsuleType  # DLPack's
_Floats: TypeAlias = NDArray[np.float64]
_Progress: TypeAlias = Callable[[str, float], None] | None
_Messages: TypeAlias = list[tuple[int, memoryview]]  # each with its peer

@type_check_only
class _Bound(type):
    """pybind11's metaclass."""

simd: str
version: str

def backends() -> list[str]: ...
def describe_backends() -> list[BackendStatus]: ...
def available_memory() -> int: ...
def default_threads() -> int: ...

class DeviceMemory(metaclass=_Bound):
    def __init__(self, device: int, shape: tuple[int, ...], item_size: int, /) -> None: ...
    def upload(self, values: bytes, /) -> None: ...
    def download(self) -> bytes: ...
    def export(self, versioned: bool, /) -> _Array: ...

# Kernels

def python_source(
    block: Callable[[bytearray, bytearray, int, int], _Floats],
    takes_indices: bool,
    symmetric: bool,
    /,
) -> CapsuleType: ...
def compiled_source(
    owner: object, address: int, takes_indices: bool, symmetric: bool, weight: complex, /
) -> CapsuleType: ...
def principal_blocks(
    matrix: Matrix,
    x: _Array,
    y: _Array,
    out: _Array,
    threads: int,
    count: int,
    indices: NDArray[np.int64],
    /,
) -> None: ...
def conditioning_sets(
    x: _Array, neighbours: int, threads: int, /
) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.int64]]: ...
def kernel_block(
    kernel: KernelDescription | Matrix, x: _Array, y: _Array, out: _Array, threads: int, /
) -> None: ...
def kernel_blocks(
    kernel: KernelDescription,
    x: _Array,
    y: _Array,
    out: _Array,
    threads: int,
    count: int,
    axis: int,
    /,
) -> None: ...
def direct(
    kernel: KernelDescription,
    x: _Array,
    y: _Array | None,
    v: _Array,
    out: _Array,
    options: Options,
    progress: _Progress,
    stream: int,
    /,
) -> None: ...
def sum_once(
    kernel: KernelDescription,
    x: _Array,
    y: _Array,
    v: _Array,
    out: _Array,
    options: Options,
    progress: _Progress,
    /,
) -> None: ...

# Matrices

class Matrix(metaclass=_Bound):
    def __init__(
        self,
        kernel: KernelDescription,
        x: _Array,
        y: _Array | None,
        options: Options,
        progress: _Progress,
        stream: int,
        /,
    ) -> None: ...
    def multiply(
        self, v: _Array, out: _Array, transposed: bool, progress: _Progress, stream: int, /
    ) -> None: ...
    def gradient(
        self, v: _Array, out: _Array, transposed: bool, progress: _Progress, stream: int, /
    ) -> None: ...
    def axes(self) -> int: ...
    def estimate_error(self, rows: int, progress: _Progress, /) -> float: ...
    def stats(self) -> Stats: ...
    def blocks(self) -> Blocks: ...

class Gradient(metaclass=_Bound):
    def __init__(
        self,
        kernel: KernelDescription,
        x: _Array,
        y: _Array | None,
        vectors: float,
        options: Options,
        progress: _Progress,
        stream: int,
        /,
    ) -> None: ...
    def gradient(
        self, v: _Array, out: _Array, transposed: bool, progress: _Progress, stream: int, /
    ) -> None: ...
    def attempts(self) -> int: ...
    def is_spectral(self) -> bool: ...

def matrix_facts(matrix: Matrix, /) -> MatrixFacts: ...
def row_points(matrix: Matrix, /) -> _Floats: ...
def sample_product(matrix: Matrix, v: _Array, transposed: bool, /) -> SampledProduct: ...

class DistributedMatrix(metaclass=_Bound):
    def __init__(
        self,
        rank: int,
        size: int,
        exchange: Callable[[_Messages, _Messages], None],
        kernel: KernelDescription,
        x: _Array,
        y: _Array | None,
        options: Options,
        progress: _Progress,
        /,
    ) -> None: ...
    @property
    def whole(self) -> Matrix: ...
    def multiply(
        self, v: _Array, out: _Array, transposed: bool, progress: _Progress, /
    ) -> None: ...
    def sample_product(self, v: _Array, transposed: bool, /) -> SampledProduct: ...
    def indices(self, columns: bool, /) -> NDArray[np.int64]: ...
    def points(self) -> _Floats: ...
    def kernel_for(self, indices: NDArray[np.int64], /) -> Matrix: ...
    def rank_stats(self, transposed: bool, /) -> RankStats: ...

# Files

class Contents(metaclass=_Bound):
    def summary(self) -> FileSummary: ...
    def revive(
        self, kernel: KernelDescription | None, options: Options, progress: _Progress, /
    ) -> Matrix: ...

def save_file(
    terms: list[tuple[complex | None, Matrix]],
    path: bytes,
    presentation: Presentation,
    progress: _Progress,
    /,
) -> None: ...
def read_file(path: bytes, progress: _Progress, /) -> list[Contents]: ...
def to_bytes(matrix: Matrix, /) -> bytes: ...
def from_bytes(data: bytes, /) -> Contents: ...
def thread_limit(matrix: Matrix, /) -> int: ...

# Linear systems

@type_check_only
class _System(Protocol):
    """See krylov.hpp and checked_solve.hpp in cpp/src/krylov."""

    rows: int
    def apply(self, v: Any, /) -> Any: ...
    def precondition(self, v: Any, /) -> Any: ...
    def combine(self, a: list[complex], u: Any, b: list[complex], v: Any, /) -> Any: ...
    def dot(self, u: Any, v: Any, /) -> list[float]: ...
    def complex_dot(self, u: Any, v: Any, /) -> list[complex]: ...
    def sizes(self, v: Any, /) -> list[float]: ...
    def sampled_errors(self) -> _Floats: ...
    def total(self, values: list[float], /) -> list[float]: ...
    def report(self, done: float, /) -> None: ...

def checked_solve(system: _System, b: Any, guess: Any, task: SolveTask, /) -> SolveOutcome: ...
def checked_complex_solve(
    system: _System, b: Any, guess: Any, task: SolveTask, /
) -> SolveOutcome: ...
def deviation(system: _System, /) -> list[float]: ...
def conjugate_gradients(
    system: _System, x: Any, r: Any, goals: Sequence[float], max_iterations: int, /
) -> KrylovRun: ...

class Preconditioner(metaclass=_Bound):
    def __init__(
        self,
        kernel: KernelDescription | Matrix,
        x: _Array,
        shift: _Array,
        breadth: int,
        threads: int,
        progress: _Progress,
        /,
    ) -> None: ...
    def apply(self, v: _Array, out: _Array, threads: int, /) -> None: ...
    def apply_factor(self, v: _Array, out: _Array, threads: int, /) -> None: ...
    def apply_transposed_factor(self, v: _Array, out: _Array, threads: int, /) -> None: ...
    def factors(self) -> Factors: ...
    def facts(self) -> PreconditionerFacts: ...
    def log_determinant(self) -> float: ...

# Likelihoods

class Vecchia(metaclass=_Bound):
    def __init__(self, points: _Array, neighbours: int, threads: int, /) -> None: ...
    def sums(
        self,
        points: _Array,
        kernels: Sequence[Sequence[tuple[float, KernelDescription]]],
        diagonals: _Array,
        data: _Array,
        trend_terms: int,
        threads: int,
        /,
    ) -> VecchiaSums: ...

# Kriging

def krige(
    kernel: KernelDescription,
    x: _Array,
    shift: _Array,
    data: _Array,
    targets: _Array,
    members: bytes,
    member_ends: bytes,
    target_ends: bytes,
    with_weights: bool,
    out: _Array,
    threads: int,
    /,
) -> None: ...
