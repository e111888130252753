"""Linear systems with a shifted kernel matrix."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._errors import ConvergenceWarning
from .._pickling import Versioned
from .._public import public
from .._warn import warn
from ..interop import _checks
from ..interop._placement import Placement
from ..interop._reading import read
from ..matrix._hmatrix import HMatrix
from ._operator import Operator, operator_of, shifts_for
from ._preconditioner import Preconditioner
from ._system import System

# A choice: the default limit of a solve, which logdet and sample keep too.
MOST_ITERATIONS = 1000
_COMPLEX_INVERSE = "the preconditioner is complex, but K and shift are real; pass a complex shift"


@public
@dataclass(frozen=True, eq=False)
class Solution(Versioned):
    """What ``solve`` found.

    Attributes
    ----------
    x : array
        The solution in float64 or complex128, with the shape and array type of b. It is a NumPy
        array if b is JAX's and jax_enable_x64 is off.
    iterations : int
        The steps of the Krylov methods.
    residual : float
        ‖b - (A + shift) x‖ / ‖b‖ in the worst column, for the exact matrix A, estimated from
        sampled rows.
    converged : bool
        Whether that is at most `rtol`.

    Examples
    --------
    >>> hm.solve(hm.HMatrix(hm.Gaussian(), [0.0]), [3.0], shift=1).x
    array([1.5])
    """

    x: Any = field(repr=False)
    iterations: int
    residual: float
    converged: bool


def checked_rtol(rtol: Any) -> float:
    value = _checks.real("rtol", rtol)
    if not 0 < value < 1:
        raise ValueError(f"rtol must lie between 0 and 1, not {rtol!r}")
    return value


@public
def solve(
    K: Any,
    b: Any,
    *,
    shift: Any = 0.0,
    rtol: float = 1e-6,
    x0: Any = None,
    max_iterations: int = MOST_ITERATIONS,
    preconditioner: Any = None,
    progress: bool = False,
) -> Solution:
    """Solves (A + diag(shift)) x = b, where K approximates A, and checks x on exact rows of A.

    It runs preconditioned conjugate gradients on K, or restarted GMRES if the system is not
    real and positive definite, until in each column

        ‖b - (K + diag(shift)) x‖² + ‖(A - K) x‖² ≤ rtol² ‖b‖².

    The second term is estimated from sampled rows. If the sum stays too large, a ConvergenceWarning
    says why. Usually K needs a `tol` far below `rtol`.

    Parameters
    ----------
    K : HMatrix
        A square matrix, which may be distributed.
    b : array_like
        Real or complex, of shape (n,) or (n, k). Each column must converge. If `b` is on a device,
        the iteration stays there.
    shift : float, complex or array_like
        Added to the diagonal: a number, or one per point.
    rtol : float
        The residual wanted, relative to each column of `b`.
    x0 : array_like, optional
        A first guess, of the shape of `b`.
    max_iterations : int
        The most iterations to run.
    preconditioner : Preconditioner, operator or False, optional
        A Preconditioner to reuse, any other M with ``M @ v``, or False for none.
    progress : bool
        Show a bar during long work.

    Returns
    -------
    Solution
        The solution and its residual, also if it has not converged.

    References
    ----------
    NAG Library, introduction to chapter F11, "Large scale linear systems".

    Examples
    --------
    >>> x = np.random.default_rng(0).random((500, 2))
    >>> K = hm.HMatrix(hm.Matern(1.5, 0.1), x, tol=1e-10)
    >>> hm.solve(K, x[:, 0], shift=0.01).converged
    True
    """
    operator = operator_of(K)
    with operator.together():
        rtol = checked_rtol(rtol)
        max_iterations = _checks.count("max_iterations", max_iterations)
        if isinstance(K, HMatrix):
            K.T._check_rows(b, "b")
            K._check_rows(x0, "x0")
        placement = Placement.of(b)
        shifts = shifts_for(K, operator, shift)
        is_complex = shifts.dtype.kind == "c"
        columns = placement.columns(b, "b", operator.rows, is_complex)
        guess = None if x0 is None else placement.columns(x0, "x0", operator.rows, is_complex)
        if guess is not None and guess.shape != columns.shape:
            raise ValueError("x0 must have the shape of b, and be complex only if b is")
        inverse, repeats = _choose_inverse(preconditioner, operator, shifts, progress)
        if operator.size == 0 or columns.shape[1] == 0:
            return Solution(placement.like(b, columns * 0), 0, 0.0, True)
        outcome = System(operator, shifts, inverse, placement).solve(
            columns,
            guess,
            rtol=rtol,
            max_iterations=max_iterations,
            repeats=repeats,
            progress=progress,
        )
    if outcome.complaint:
        warn(outcome.complaint, category=ConvergenceWarning)
    x = placement.like(b, outcome.x)
    return Solution(x, outcome.iterations, outcome.residual, not outcome.complaint)


def _choose_inverse(
    given: Any, operator: Operator, shifts: NDArray[Any], progress: bool
) -> tuple[Callable[[Any], Any], int]:
    """The function that preconditions, and the number of repeated points that it knows of."""
    if given is None or given is True:
        given = operator.own_preconditioner(shifts, progress)
    if given is None:
        given = object.__new__(Preconditioner)
        given = given._build_for(operator, shifts, progress) and given
    if given is False:
        return lambda v: v, 0
    if not hasattr(given, "__matmul__"):
        raise TypeError(f"preconditioner must be an operator, None or False, not {given!r}")
    shape = (operator.rows, operator.rows)
    if tuple(getattr(given, "shape", shape)) != shape:
        raise ValueError(f"preconditioner has shape {given.shape}, but must have shape {shape}")
    if isinstance(given, Preconditioner):
        if given.dtype.kind == "c" and shifts.dtype.kind != "c":
            raise TypeError(_COMPLEX_INVERSE)
        return given._apply, given._repeats

    def apply(v: Any) -> Any:
        if not isinstance(v, np.ndarray):
            return given @ v
        result = read(given @ v, "the preconditioner's result")
        if result.dtype.kind == "c" and v.dtype.kind != "c":
            raise TypeError(_COMPLEX_INVERSE)
        return np.asarray(result, v.dtype)

    return apply, 0
